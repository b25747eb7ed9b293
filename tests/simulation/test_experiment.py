"""An experiment's usual mistakes, and data that it gets from NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxgmm as jg

DESIGN = jg.designs.LinearIV(50, [0.5, 0.5])


@pytest.mark.parametrize(
    ("body", "remedy"),
    [
        (lambda m: {"b": 1 if m.fit().j_test.rejects() else 0}, r"`if`.*jnp\.where"),
        (lambda m: {"b": np.log(m.fit().params)}, r"Use jax\.numpy.*result\.draws"),
        (lambda m: {"b": float(m.fit().params[0])}, r"Use jax\.numpy"),
        (lambda m: {"b": pd.Series(m.fit().params).mean()}, r"pandas.*result\.draws"),
        (lambda m: {"b": pd.DataFrame({"b": m.fit().params})}, r"pandas.*result\.draws"),
        (lambda m: {"b": m.fit().to_frame()}, r"`to_frame` needs values.*against"),
        (lambda m: {"a": {"liml": m.fit("liml")}}, r"'a\.liml' is a Fit.*fit\.against\(truth\)"),
        (lambda m: m.test(0.0), r"not a Test.*rejects\(0\.05\)"),
        (lambda m: m.fit("jive").against(0), r"'jive' needs the rows.*rows=True"),
        (lambda m: {"u": m.fit().residuals}, r"`residuals` needs the rows.*rows=True"),
        (lambda m: {"a.b": 1, "a": {"b": 2}}, r"Two outputs have the name 'a\.b'"),
    ],
)
def test_a_usual_mistake_gets_its_remedy(body, remedy):
    with pytest.raises((jg.InputError, TypeError), match=remedy) as caught:
        jg.sweep(lambda key: body(DESIGN.model(key)))
    assert "The experiment raised this" not in str(caught.value).splitlines()[0]


def test_a_mistake_keeps_the_type_that_jax_gave_it():
    with pytest.raises(jax.errors.TracerBoolConversionError, match=r"^Inside an experiment"):
        jg.sweep(lambda key: {"a": bool(jax.random.normal(key))})


def test_a_level_from_the_grid_is_checked_like_any_other():
    def experiment(key, size):
        return {"rejects": DESIGN.model(key).test(0.0).rejects(size)}

    with pytest.raises(jg.InputError, match=r"`size` must lie between 0 and 1.*'size': 5\.0"):
        jg.sweep(experiment, {"size": [0.05, 5.0]}, 2)


def test_a_mix_up_of_keys_generators_and_frames_is_named():
    with pytest.raises(AttributeError, match="pass `draw=`"):
        jg.sweep(lambda rng: {"x": rng.normal()})
    with pytest.raises(AttributeError, match=r"dict of its numeric columns"):
        jg.sweep(lambda data: {"x": data.x}, draw=lambda rng: frame(rng, 3, 1))
    with pytest.raises(jg.InputError, match="draws from a JAX key"):
        DESIGN.model(0)


def frame(rng, n, scale):
    return pd.DataFrame({"x": rng.gamma(2, scale, n), "g": rng.integers(9, size=n)})


def first_row(data):
    return {"x": data["x"][0], "g": data["g"][0]}


GRID = {"n": [3, 5], "scale": [1.0, 2.0]}


def test_numpy_draws_depend_on_the_seed_and_the_replication_alone(tmp_path):
    result = jg.sweep(first_row, GRID, 200, seed=2**40 + 1, draw=frame)
    for j, point in enumerate(result.points):
        for r in (0, 199):
            rng = np.random.default_rng(np.random.SeedSequence(2**40 + 1, spawn_key=(r,)))
            assert result.draws("x")[j, r] == frame(rng, **point).x[0]
    assert result.replay(5, 3)["g"] == result.draws("g")[3, 5]
    with pytest.raises(jg.InputError, match="must be a position"):
        result.replay(5, result.points[3])
    for count in (90, 200):
        again = jg.sweep(first_row, GRID, count, 2**40 + 1, 7, checkpoint=tmp_path, draw=frame)
    assert_array_equal(again.draws("x"), result.draws("x"))
    apart = jg.sweep(first_row, GRID, 20, independent=True, draw=frame).draws("g")
    assert (result.draws("g")[0] == result.draws("g")[1]).all() and (apart[0] != apart[1]).any()


def test_a_checkpoint_refuses_another_draw(tmp_path):
    def run(shape):
        jg.sweep(lambda x: {"x": x}, {}, 50, checkpoint=tmp_path, draw=lambda rng: rng.gamma(shape))

    run(2)
    with pytest.raises(jg.CheckpointError, match="holds another experiment"):
        run(3)


def test_a_draw_that_does_not_use_its_generator_is_named():
    def run(draw):
        return jg.sweep(lambda x: {"x": x}, {}, 5, draw=draw).draws("x")

    with pytest.warns(jg.JaxgmmWarning, match="other data for the same generator") as caught:
        run(lambda rng: np.random.normal())
    assert len(caught) == 1
    with pytest.raises(jg.InputError, match="same data in each replication"):
        run(lambda rng: np.random.default_rng(1).normal())
    assert not run(lambda rng: 1.0 * (rng.random() < 1e-9)).any()  # a rare event is no fault


@pytest.mark.parametrize(
    ("draw", "grid", "message"),
    [
        (lambda rng: np.ones(rng.integers(1, 4)), {}, r"in replication \d+ .*weight of zero"),
        (lambda rng: None, {}, "must return arrays"),
        (lambda rng, n: rng.normal(), {"m": [1]}, "does not fit `draw`'s arguments"),
        (lambda rng: rng.normal(), {"m": [1]}, "does not fit the experiment's arguments"),
    ],
)
def test_a_bad_draw_is_named(draw, grid, message):
    with pytest.raises(jg.InputError, match=message):
        jg.sweep(lambda x: {"x": x.sum()}, grid, 50, draw=draw)
