"""With irrelevant instruments, each test rejects a true value as often as it says."""

import jax.numpy as jnp
import pytest

import jaxgmm as jg
from jaxgmm import kernels as k

pytestmark = pytest.mark.simulates
EXACT = {"ar": k.ar_test, "k": k.k_test, "clr": k.clr_test}


def rejections(evidence, **more):
    tests = EXACT | {"wang-zivot": k.wang_zivot_test} | more
    return {name: test(evidence, 0.0).p_value < 0.05 for name, test in tests.items()}


def rates(experiment, replications):
    """How often each test rejects, and four standard errors of a rate of 5%."""
    found = jg.sweep(experiment, replications=replications).to_frame().set_index("output")["mean"]
    return found, 4 * (0.05 * 0.95 / replications) ** 0.5


@pytest.mark.slow
def test_homoskedastic_size():
    def experiment(key):
        on = k.project(jg.designs.LinearIV(1000, jnp.zeros(3), rho=0.9).gram(key))
        wald = 1 - k.wald_interval(k.tsls(on)).covers(0.0)
        return rejections(on, bonferroni=k.bonferroni_test) | {"wald": wald}

    found, reach = rates(experiment, 8000)
    assert (abs(found[list(EXACT)] - 0.05) < reach).all()
    assert 0.005 < found["wang-zivot"] < 0.05 and 0.005 < found["bonferroni"] < 0.05
    assert found["wald"] > 0.5


@pytest.mark.parametrize("kind", ["robust", "cluster", "hac"])
@pytest.mark.slow
def test_robust_size_under_the_errors_that_it_is_meant_for(kind):
    def experiment(key):
        errors = {"robust": {"heteroskedasticity": 1.0}, "hac": {"autocorrelation": 0.5}}
        n = {"robust": 600, "cluster": 300, "hac": 1000}[kind]
        data = jg.designs.LinearIV(n, jnp.zeros(2), rho=0.9, **errors.get(kind, {})).rows(key)
        # Bartlett's window understates this variance by 7%, which a smoother window avoids.
        cov = k.Covariance(
            "hac" if kind == "hac" else "robust", None, None, "quadratic-spectral", 5.0
        )
        if kind == "cluster":  # each cluster is one row, twice
            data = k.Data(*(jnp.concatenate([part, part]) for part in data[:3]))
            cov = k.Covariance(kind, jnp.arange(2 * n) % n, n)
        sample = k.prepare(data)
        plain = k.ar_test(sample.projection, 0.0).p_value < 0.05
        return rejections(k.linear_moments(sample, cov)) | {"plain": plain}

    found, reach = rates(experiment, 3000)
    assert (abs(found[list(EXACT)] - 0.05) < reach).all()
    assert found["wang-zivot"] < found["ar"] and found["plain"] > 0.12
