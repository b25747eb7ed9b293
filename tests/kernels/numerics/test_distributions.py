import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxgmm.kernels.numerics import distributions as d

pytestmark = pytest.mark.usefixtures("float64")


def columns(*axes):
    return np.array(list(itertools.product(*axes)), float).T


def test_quantiles_match_scipy():
    grid = columns((0.001, 0.5, 0.95, 0.999999), (1, 2, 3, 8, 31, 180), (1, 2, 5, 92, 3000, 2e6))
    np.testing.assert_allclose(jax.jit(jax.vmap(d.f_quantile))(*grid), stats.f.ppf(*grid), 1e-7)
    ours = jax.jit(jax.vmap(d.chi2_quantile))(*grid[:2])
    np.testing.assert_allclose(ours, stats.chi2.ppf(*grid[:2]), 1e-11)


def test_a_tail_out_of_range_is_missing_not_wrong():
    assert np.isnan(d.chi2_tail(400, np.float32(400)))
    assert d.chi2_tail(400, np.float64(400)) == pytest.approx(stats.chi2.sf(400, 400))


@pytest.mark.parametrize("tested", [1, 2])
def test_clr_tail_matches_adaptive_quadrature_over_the_other_variable(tested):
    def slow(surplus, z, s):
        def integrand(angle):
            k, j = z * np.cos(angle) ** 2, (z + s) * np.sin(angle) ** 2
            return z * np.sin(2 * angle) * stats.chi2.pdf(k, tested) * stats.chi2.sf(j, surplus)

        kinks = np.arcsin(np.minimum(0.99, np.sqrt(np.array([1, 4, 16]) * (surplus + 5) / (z + s))))
        area = integrate.quad(integrand, 0, np.pi / 2, points=kinks, epsabs=0, epsrel=1e-10)[0]
        return stats.chi2.sf(z, tested) + area

    grid = columns((1, 7, 180), (0.01, 4, 150), (1e-3, 40, 1e6))
    ours = jax.jit(jax.vmap(lambda *at: d.clr_tail(tested, *at)))(*grid)
    np.testing.assert_allclose(ours, [slow(*at) for at in grid.T], 1e-8)
