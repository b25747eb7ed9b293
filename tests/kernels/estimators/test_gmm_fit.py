import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxgmm as jg
from jaxgmm import kernels as k

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("estimator", ["two-step", "iterated", "el"])
def test_estimates_are_differentiable_in_the_data(estimator):
    rng = np.random.default_rng(0)
    draws, direction = rng.exponential(size=60), rng.normal(size=60)

    @jax.jit
    @jax.value_and_grad
    def estimate(draws):
        def moments(theta):
            return jnp.column_stack([draws - theta[0], draws**2 - 2 * theta[0] ** 2])

        return k.gmm_fit(moments, jnp.ones(1), estimator).params[0]

    change = estimate(draws + 1e-5 * direction)[0] - estimate(draws - 1e-5 * direction)[0]
    assert float(estimate(draws)[1] @ direction) == pytest.approx(float(change) / 2e-5, 1e-4)


@pytest.mark.simulates
@pytest.mark.slow
def test_cue_beats_a_dense_grid_under_weak_identification():
    rng = np.random.default_rng(0)
    z, (u, v) = rng.normal(size=(1000, 80, 4)), rng.normal(size=(2, 1000, 80))
    u, x = u * np.abs(z[..., 0]), 0.05 * z.sum(-1) + (0.8 * u + 0.6 * v) * np.abs(z[..., 1])
    f = np.concatenate([z * u[..., None], z * x[..., None]], axis=2)
    g, s = f.mean(1), np.stack([np.cov(member.T, bias=True) for member in f])
    least = np.inf
    for angle in np.linspace(0, np.pi, 400):
        a = np.kron([np.cos(angle), np.sin(angle)], np.eye(4))
        least = np.minimum(
            least,
            80 * np.vecdot(g @ a.T, np.linalg.solve(a @ s @ a.T, (g @ a.T)[..., None])[..., 0]),
        )

    def moments(theta, data):
        return data[2] * (data[0] - data[1] * theta[0])[:, None]

    for model in (
        jg.GMM(moments, (u, x, z), 0.0, batch_ndim=1),
        jg.IV(u, x, z, intercept=False, cov="robust"),
    ):
        assert np.mean(model.fit("cue").j_test.statistic <= least + 1e-6) >= 0.995


@pytest.mark.simulates
@pytest.mark.slow
def test_s_and_k_hold_their_size_without_identification():
    def experiment(key):
        design = jg.designs.Euler(600, persistence=0.0, correlation=-0.9)
        data, truth = design.rows(key), jnp.array([0.97, 2.0])
        tests = {
            m: k.gmm_test(lambda t: design.moments(t, data), truth, truth, m) for m in ("s", "k")
        }
        return {method: test.p_value < 0.05 for method, test in tests.items()}

    result = jg.sweep(experiment, replications=3000)
    error = np.sqrt(0.05 * 0.95 / result.replications)
    assert (abs(result.to_frame()["mean"] - 0.05) < 4 * error).all()


@pytest.mark.simulates
@pytest.mark.slow
def test_smoothed_likelihood_is_chi_squared_under_serial_correlation():
    def experiment(key):
        data = jg.designs.LinearIV(500, jnp.ones(3), autocorrelation=0.6).rows(key)
        cov = k.Covariance("hac", bandwidth=9.0)
        fit = k.gmm_fit(lambda t: data.z * (data.y - data.x @ t)[:, None], jnp.zeros(1), "et", cov)
        return {"j": fit.j.statistic}

    # Its mean would be 2, but the window understates the variance of moments that are AR(0.36).
    lags = np.abs(np.arange(-8, 9))
    expected = 2 * (1.36 / 0.64) / np.sum((1 - lags / 9) * 0.36**lags)
    found = jg.sweep(experiment, replications=1000).to_frame().iloc[0]
    assert abs(found["mean"] - expected) < 4 * found["mean_se"]


@pytest.mark.slow
def test_smoothed_likelihood_matches_nested_scipy(draw):
    y, x, z = draw(n=200, q=3)
    window = (np.abs(np.subtract.outer(range(200), range(200))) <= 4) / 9

    def moments(theta):
        return z * (y - 1 - x @ theta)[:, None]

    def objective(beta):
        f = window @ moments(np.array([beta]))
        found = optimize.minimize(
            lambda at: np.expm1(-f @ at).sum(), np.zeros(3), method="Nelder-Mead", tol=1e-11
        )
        return -2 * found.fun / 9

    cov = k.Covariance("hac", bandwidth=9.0)
    fit = jax.jit(lambda start: k.gmm_fit(moments, start, "et", cov))(jnp.ones(1))
    best = optimize.minimize_scalar(objective, bounds=(0.6, 1.4), options={"xatol": 1e-8})
    np.testing.assert_allclose([fit.params[0], fit.j.statistic], [best.x, best.fun], 1e-6)
