import jax
import numpy as np
import pytest
from scipy import special

from jaxgmm.kernels.numerics.order_statistics import largest_but, quantile_error

pytestmark = pytest.mark.usefixtures("float64")


def test_order_statistics_are_exact_and_their_error_is_right():
    draws = np.random.default_rng(0).normal(size=(400, 1000))
    draws[0] = draws[0].round()
    ours = jax.jit(jax.vmap(lambda row: (largest_but(row, 25.0), quantile_error(row, 25.0))))(draws)
    np.testing.assert_array_equal(ours[0], np.sort(draws)[:, -26])
    # The 26th largest of 1,000 uniform draws is Beta(975, 26).
    exact = special.ndtri(special.betaincinv(975, 26, (np.arange(2000) + 0.5) / 2000)).std()
    errors = np.asarray(ours[1])[1:]
    assert abs(errors.mean() - exact) < 4 * errors.std() / np.sqrt(errors.size)
