import jax
import numpy as np
import pytest

from jaxgmm.kernels.numerics.logarithm import log


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_it_is_numpys_to_rounding(dtype):
    powers = np.random.default_rng(0).uniform(-1, 1, (3, 5000)) * [[80], [1], [1e-6]]
    x = np.append(np.exp(powers), [0, 1, -1, np.inf, np.nan]).astype(dtype)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=3 * np.finfo(dtype).eps)
    assert jax.grad(log)(dtype(4)) == 0.25
