import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.simulation.summaries import Tally

pytestmark = pytest.mark.usefixtures("either_plan")


def experiment(key, *, n=2, shift=0.0):
    return {"mean": jax.random.normal(key, (n,)).mean() + shift}


def test_draws_depend_on_the_seed_and_index_alone():
    grid = {"n": [2, 5], "shift": [0, 1.5]}
    draws = jg.sweep(experiment, grid, 1000, seed=3).draws("mean")
    assert_allclose(jg.sweep(experiment, grid, 50, 3, chunk_size=7).draws("mean"), draws[:, :50])
    with jax.enable_x64():
        alone = experiment(jax.random.fold_in(jax.random.key(3), 999), n=5, shift=1.5)
    assert_allclose(draws[3, 999], alone["mean"])
    assert_allclose(draws[1], draws[0] + 1.5)
    apart = jg.sweep(experiment, grid, 1000, seed=3, independent=True).draws("mean")
    assert abs(np.corrcoef(apart[:2])[0, 1]) < 4 / 1000**0.5


def test_floats_share_one_trace():
    chex.clear_trace_counter()
    once = chex.assert_max_traces(experiment, n=1)
    result = jg.sweep(once, {"shift": np.linspace(0, 1, 30)}, 10, keep_draws=False)
    assert_allclose(np.diff(result.to_frame()["mean"]), 1 / 29)
    with pytest.raises(jg.InputError, match="keep_draws"):
        result.draws("mean")


def test_nan_fails_and_infinity_is_a_value():
    def awkward(key):
        u = jax.random.uniform(key)
        return {"width": jnp.where(u < 0.1, jnp.nan, jnp.where(u > 0.8, jnp.inf, u))}

    with pytest.warns(jg.JaxgmmWarning, match="NaN"):
        result = jg.sweep(awkward, replications=999)
    draws, row = result.draws("width"), result.to_frame().iloc[0]
    assert row["failed"] == np.isnan(draws).sum() > 0
    assert row["median"] == np.nanmedian(draws) and row["mean"] == np.inf


def test_standard_errors_match_the_spread_of_the_summaries():
    samples = np.random.default_rng(0).gamma(4, size=(1000, 2000))
    rows = [Tally.of(sample).summary() for sample in samples]
    assert_allclose(rows[0]["sd"], samples[0].std(ddof=1))
    assert_allclose(rows[0]["rmse"], np.sqrt(np.mean(samples[0] ** 2)))
    for name in ("mean", "sd", "rmse", "median"):
        claimed = np.mean([row[f"{name}_se"] for row in rows])
        assert_allclose(claimed, np.std([row[name] for row in rows]), rtol=4 / 2000**0.5)


def test_an_experiment_may_call_lapack():
    def solve(key):
        a = jax.random.normal(key, (8, 8))
        return {"one": jnp.linalg.solve(a, a[:, 0])[0]}

    assert_allclose(jg.sweep(solve, replications=100_000).draws("one"), 1)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("no values", (experiment, {"n": []})),
        ("rho", (experiment, {"rho": [0.1]})),
        ("replications", (experiment, None, 0)),
        ("dict", (jax.random.normal,)),
    ],
)
def test_mistakes_are_named(message, arguments):
    with pytest.raises(jg.InputError, match=message):
        jg.sweep(*arguments)


def test_failures_are_listed_and_replayed_and_differences_are_paired():
    def logs(key, *, shift):
        draw = jax.random.normal(key)
        seen.append(draw)
        return {"log": jnp.log(draw + shift), "a": draw, "b": draw + 0.01 * draw**2}

    seen = []
    with pytest.warns(jg.JaxgmmWarning, match="failures"):
        result = jg.sweep(logs, {"shift": [9.0, 2.0]}, 500, independent=True)
    failures = result.failures()
    assert set(failures.point) == {1}
    assert list(failures.replication) == list(np.flatnonzero(result.draws("a")[1] < -2))
    again = result.replay(failures.replication[0], point=1)
    assert np.isnan(again["log"]) and float(seen[-1]) == again["a"] < -2
    gaps = np.diff([result.draws("a"), result.draws("b")], axis=0)[0]
    assert_allclose(result.difference("b", "a").mean_se, gaps.std(1, ddof=1) / 500**0.5)


def test_float32_and_requests_that_cannot_fit():
    assert (
        jg.sweep(experiment, {"shift": [1.0]}, 10, dtype="float32").draws("mean").dtype
        == np.float32
    )
    with pytest.raises(jg.InputError, match="keep_draws=False"):
        jg.sweep(lambda key: {"many": jax.random.normal(key, (10_000,))}, replications=10**9)
    with pytest.raises(jg.InputError, match="real numbers"):
        jg.sweep(lambda key: {"word": "yes"})
    with pytest.raises(ZeroDivisionError) as caught:
        jg.sweep(lambda key, n: {"ratio": 1 / n}, {"n": [1, 0]}, 10**9, keep_draws=False)
    assert "{'n': 0}" in caught.value.__notes__[0]
