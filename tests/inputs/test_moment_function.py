from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxgmm as jg

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"gdp": RNG.integers(10**12, 10**13, 40), "g": np.arange(40) % 2})
FRAME["d"] = RNG.random(40) < 0.5


def mean_of(value):
    return lambda theta, data: (value(data) - theta[0])[:, None]


def estimate(moments, data=FRAME):
    return jg.GMM(moments, data, [0.0]).fit("one-step").params[0]


def mixed(data):
    """A product that would wrap round, beside an index and a truth value."""
    return data["gdp"] * data["gdp"] / 1e25 + jnp.array([3.0, 5.0])[data["g"]] + ~data["d"]


MIXED = mean_of(mixed)


@pytest.mark.parametrize("data", [FRAME, dict(FRAME), FRAME.convert_dtypes(), pl.DataFrame(FRAME)])
def test_whole_numbers_are_floats_unless_they_are_needed_whole(data):
    expected = np.mean(FRAME.gdp.astype(float) ** 2 / 1e25 + 3 + 2 * FRAME.g + ~FRAME.d)
    assert estimate(MIXED, data) == pytest.approx(expected, 1e-10)


def test_a_caret_is_refused():
    with pytest.raises(jg.InputError, match=r"write `\*\*`"):
        estimate(mean_of(lambda data: data["g"] ^ 2))


def test_a_mask_is_a_missing_value():
    column = np.ma.masked_equal(np.arange(40), 7)
    with pytest.raises(jg.EstimationError, match="row 7"):
        estimate(mean_of(lambda data: data["a"]), {"a": column})


@dataclass
class Scaled:
    scale: float

    def __call__(self, theta, data):
        return (self.scale * data["g"] - theta[0])[:, None]


@dataclass(slots=True)
class Multiple:
    factor: jax.Array

    def __call__(self, params):
        return self.factor * params[0]


def test_any_callable_serves_and_a_change_to_it_counts():
    moments, target = Scaled(2.0), Multiple(np.array(2.0))
    for scale in (2.0, 6.0):
        moments.scale, target.factor = scale, np.array(scale)
        fit = jg.GMM(moments, FRAME, [0.0]).fit("one-step")
        assert fit.params[0] == pytest.approx(scale / 2)
        assert fit.transform(target).params[0] == pytest.approx(scale**2 / 2)
    instrumented = jg.instrument_moments(Scaled(4.0), lambda data: jnp.ones_like(data["g"]))
    assert estimate(instrumented) == pytest.approx(2)


def test_logic_that_would_give_a_wrong_number_is_named():
    with pytest.raises(jg.InputError, match="adds truth values"):
        estimate(mean_of(lambda data: 1.0 * (data["d"] + ~data["d"])))
    with pytest.warns(jg.JaxgmmWarning, match="write `1 - a`"):
        estimate(mean_of(lambda data: 1.0 * ~data["g"]))


def test_text_labels_in_a_dict_or_an_index_can_be_clusters():
    data, labels = {"d": FRAME.d}, np.repeat(list("abcdefghij"), 4)
    for table in (data | {"id": labels}, pd.DataFrame(data).set_axis(pd.Index(labels, name="id"))):
        model = jg.GMM(mean_of(lambda data: data["d"]), table, 0.0, "cluster", clusters="id")
        assert model.fit("one-step").clusters == 10
