"""The steps that an accelerator takes otherwise, carried out by the CPU."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxgmm.kernels.numerics import platforms
from jaxgmm.kernels.numerics.distributions import chi2_tail, f_quantile, f_tail
from jaxgmm.kernels.numerics.groups import group_sums
from jaxgmm.kernels.numerics.lanes import stored
from jaxgmm.kernels.numerics.loops import short_loop


@pytest.fixture(params=["cpu", "accelerator", "left to JAX"])
def either_way(request, float64):
    way = request.param
    with nullcontext() if way == "left to JAX" else platforms.traced_for(way == "accelerator"):
        yield


def halvings(x):
    return short_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, 0), rounds=4)[1]


def test_a_short_loop_ends_where_a_plain_one_does(either_way):
    x, expected = jnp.array([0.5, 2.5, 16.0, 16.5, 1e9]), [0, 2, 4, 5, 30]
    assert_array_equal(jax.vmap(halvings)(x), expected)
    assert_array_equal(jax.lax.map(halvings, x), expected)


def test_the_distributions_take_as_many_rounds_as_they_need(either_way):
    df, one = np.array([1.0, 7, 100, 199, 1000]), jnp.ones(())
    assert_allclose(jax.vmap(chi2_tail)(df, df), stats.chi2.sf(df, df))
    assert_allclose(
        jax.vmap(lambda m: f_tail(one, 1000 * m, 3 * one))(df), stats.f.sf(3, 1, 1000 * df)
    )
    assert_allclose(jax.vmap(lambda m: f_quantile(0.95, one, m))(df), stats.f.ppf(0.95, 1, df))


@pytest.mark.parametrize("count", [7, 300])
def test_sums_by_group(count, either_way):
    rng = np.random.default_rng(0)
    rows, codes = rng.normal(size=(2, 500, 3, 2)), rng.integers(-1, count + 1, (2, 500))
    expected = [
        [a[own == j].sum(axis=0) for j in range(count)] for a, own in zip(rows, codes, strict=True)
    ]
    assert_allclose(jax.vmap(lambda *a: group_sums(*a, count))(rows, codes), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("function", "only_on_the_cpu"),
    [
        (stored, "divide"),
        (lambda a: group_sums(a, jnp.arange(500) % 7, 7), "scatter"),
        (lambda a: group_sums(a, jnp.arange(500) % 300, 300), "scatter"),
    ],
)
def test_a_card_gets_no_division_and_no_sum_whose_order_varies(function, only_on_the_cpu):
    traced = jax.jit(function).trace(np.ones(500))
    texts = [traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda")]
    assert [f"stablehlo.{only_on_the_cpu}" in text for text in texts] == [True, False]
