import jax
import numpy as np
import pytest

from jaxgmm.kernels.inference.bonferroni import t_tail

pytestmark = pytest.mark.usefixtures("float64")


def test_the_weak_instrument_t_distribution_matches_simulation():
    tail = jax.jit(t_tail)
    for q, mu, rho, t in [(1, 1.5, 0.9, 2.0), (4, 3.0, -0.99, -4.0), (2, 0.0, 0.5, -0.5)]:
        v, e = np.random.default_rng(0).normal(size=(2, 400_000, q))
        x, u = v + mu * np.eye(q)[0], rho * v + np.sqrt(1 - rho**2) * e
        error = (x * u).sum(1) / (x * x).sum(1)
        draws = error * np.sqrt((x * x).sum(1) / (1 - 2 * rho * error + error**2))
        found = tail(*map(np.float64, (q, mu, rho, np.sqrt(1 - rho**2), t)))
        mc_se = np.sqrt(found * (1 - found) / draws.size)
        assert abs(found - np.mean(draws > t)) < min(4 * mc_se, 0.002)
