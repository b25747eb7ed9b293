import jax
import numpy as np
import pytest

from jaxgmm.kernels.numerics.order_statistics import largest_but, quantile_error

pytestmark = pytest.mark.usefixtures("float64")


def test_order_statistics_are_exact_and_their_error_is_right():
    draws = np.random.default_rng(0).normal(size=(400, 1000))
    draws[0] = draws[0].round()
    ours = jax.jit(jax.vmap(lambda row: (largest_but(row, 25.0), quantile_error(row, 25.0))))(draws)
    np.testing.assert_array_equal(ours[0], np.sort(draws)[:, -26])
    assert float(ours[1].mean() / ours[0].std()) == pytest.approx(1, abs=0.15)
