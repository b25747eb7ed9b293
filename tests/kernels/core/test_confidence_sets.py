import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm import Status
from jaxgmm import kernels as k
from jaxgmm.kernels.core.confidence_sets import search_line

pytestmark = pytest.mark.usefixtures("float64")


def test_the_search_finds_narrow_pieces_far_ends_and_too_many_pieces():
    def judge(case, b):
        narrow = 1e-10 - ((b - 3) / (1 + b**2)) ** 2 * (1 + b**2)
        margins = [
            narrow,
            -narrow,
            1 - (b / 1e7) ** 2,
            jnp.sin(20 * jnp.arctan(b) + 1),
            b * jnp.nan,
        ]
        return jnp.stack(margins)[case], 0 * b

    def search(case):
        return search_line(lambda b: judge(case, b), jnp.zeros(()), jnp.ones(()), jnp.int32(0))

    sets, status = jax.jit(jax.vmap(search))(jnp.arange(5))
    ends = np.sort(np.roots([1 - 1e-10, -6, 9 - 1e-10]))
    np.testing.assert_allclose(sets[0, :2], [ends, [np.nan] * 2], 1e-9)
    np.testing.assert_allclose(sets[1, :2], [[-np.inf, ends[0]], [ends[1], np.inf]], 1e-9)
    np.testing.assert_allclose(sets[2, 0], [-1e7, 1e7], 1e-7)
    assert list(status) == [0, 0, 0, Status.TOO_MANY_PIECES, Status.SINGULAR_COVARIANCE]


def test_either_pads_the_shorter_set():
    one = k.Intervals(jnp.array([[0.0, 1.0]]), jnp.int32(0))
    two = k.Intervals(jnp.array([[2.0, 3.0], [4.0, 6.0]]), jnp.int32(0))
    assert (k.either(True, one, two).width, k.either(False, one, two).width) == (1, 3)
