import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxgmm as jg
from jaxgmm import kernels as k

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.simulates]


def design(suspects, tau=1.0, n=400, **options):
    pi = jnp.array([0.25, 0.25, *[0.5] * suspects])
    direct = jnp.array([0, 0, 1, -0.5, 0.5][: 2 + suspects]) * tau / np.sqrt(n)
    return jg.designs.LinearIV(n, pi, rho=0.5, direct=direct, **options)


def test_the_exact_limit_matches_equation_17():
    for c, sigma, tau in [(1.0, 3.0, 2.0), (-0.7, 40.0, 30.0)]:
        limit, edge = k.SelectionLimit.canonical(c, 1.2, sigma), sigma * np.sqrt(2)

        def cdf(x, c=c, sigma=sigma, tau=tau, edge=edge):
            def part(low, high):
                def integrand(t):
                    return stats.norm.cdf((x + c * t) / 1.2) * stats.norm.pdf(t, 0, sigma)

                return integrate.quad(integrand, low, high, limit=200, epsabs=1e-11)[0]

            inside = np.diff(stats.norm.cdf([-edge, edge], tau, sigma))[0]
            outside = part(-9 * sigma, -edge - tau) + part(edge - tau, 9 * sigma)
            return stats.norm.cdf((x - c * tau) / 1.2) * inside + outside

        x, density = jax.jit(lambda own, t: (at := own.quantile(0.1, t), own.pdf(at, t)))(
            limit, tau
        )
        assert cdf(float(x)) == pytest.approx(0.1, abs=1e-7)
        assert density == pytest.approx((cdf(float(x) + 1e-3) - cdf(float(x) - 1e-3)) / 2e-3, 1e-4)


@pytest.mark.slow
def test_with_one_suspect_moment_the_exact_intervals_match_simulated_ones():
    @jax.jit
    def intervals(key):
        sample = k.prepare(design(1, heteroskedasticity=0.8).rows(key))
        rule = k.fmsc(k.linear_focus(sample, [2], cov=k.Covariance("robust")))
        return [
            (
                k.one_step_interval(rule, key, 0.9, 40_000, exact=exact, shortest=True),
                k.two_step_interval(rule, key, 0.9, 40_000, exact=exact),
            )
            for exact in (True, False)
        ]

    for exact, simulated in zip(*intervals(jax.random.key(0)), strict=True):
        assert exact.lower_se == 0 < simulated.lower_se < 0.02 * simulated.width
        assert abs(exact.lower - simulated.lower) < 4 * simulated.lower_se
        assert abs(exact.upper - simulated.upper) < 4 * simulated.upper_se


@pytest.mark.parametrize(("suspects", "criterion"), [(1, "aic"), (2, "fmsc")])
@pytest.mark.slow
def test_the_search_over_tau_matches_a_dense_grid_in_numpy(suspects, criterion):
    key, positions = jax.random.key(3), range(2, 2 + suspects)

    @jax.jit
    def run(key):
        focus = k.linear_focus(design(suspects).gram(key), positions)
        rule = k.fmsc(focus) if criterion == "fmsc" else k.msc_rule(focus)
        return focus, rule.estimate[0], k.two_step_interval(rule, key, 0.9, 2000)

    focus, estimate, found = jax.tree.map(np.asarray, run(key))
    influence, spread = focus.fitted.influence[:, 0], focus.psi @ focus.omega @ focus.psi.T
    m = np.linalg.cholesky(focus.omega) @ np.asarray(jax.random.normal(key, (2 + suspects, 2000)))
    axis = np.linspace(-1, 1, 1001 if suspects == 1 else 61)
    ball = np.stack(np.meshgrid(*[axis] * suspects), -1).reshape(-1, suspects)
    ball /= np.maximum(np.linalg.norm(ball, axis=1, keepdims=True), 1)
    radius = np.sqrt(stats.chi2.ppf(0.975, suspects))
    ends, b = [], influence[:, 2:]
    for tau in focus.moments[2:] + radius * ball @ np.linalg.cholesky(spread).T:
        shifted = m + np.pad(tau, (2, 0))[:, None]
        estimated = focus.psi @ shifted
        if criterion == "aic":  # the two J statistics differ by the square of tau-hat's t ratio
            chosen = (estimated[0] ** 2 / spread[0, 0] < 2).astype(int)
        else:
            rest = np.diag(influence @ focus.omega @ influence.T - b @ spread @ b.T)
            chosen = np.argmin((b @ estimated) ** 2 + rest[:, None], axis=0)
        ends.append(np.sort((influence @ shifted)[chosen, range(2000)])[[75, -76]])
    grid = estimate - np.array([np.max(ends), np.min(ends)]) / 20
    assert abs(found.lower - grid[0]) < found.lower_se / 2
    assert abs(found.upper - grid[1]) < found.upper_se / 2


@pytest.mark.parametrize("suspects", [1, 3])
@pytest.mark.slow
def test_the_two_step_interval_covers_where_the_naive_one_fails(suspects):
    def experiment(key, *, tau):
        first, second = jax.random.split(key)
        focus = k.linear_focus(design(suspects, tau, 2000).gram(first), range(2, 2 + suspects))
        rule = k.fmsc(focus)
        two = k.two_step_interval(rule, second, 0.9, 200)
        return {"naive": k.naive_interval(rule, 0.9).covers(0.0), "two": two.covers(0.0)}

    result = jg.sweep(experiment, {"tau": [0.0, 2, 4, 8]}, 300)
    assert result.draws("two").mean(1).min() >= 0.9 and result.draws("naive").mean(1).min() < 0.7


@pytest.mark.slow
def test_known_tau_intervals_are_exact_after_an_average_and_a_downward_test():
    def experiment(key):
        first, second = jax.random.split(key)
        focus = k.linear_focus(design(2, 2.0, 5000).gram(first), [2, 3])
        rules = {"average": k.exponential_average(k.fmsc(focus), 5), "j": k.downward_j_rule(focus)}
        tau = jnp.array([2.0, -1.0])
        return {
            name: k.known_tau_interval(rule, tau, jax.random.clone(second), 0.8, 500).covers(0.0)
            for name, rule in rules.items()
        }

    result = jg.sweep(experiment, replications=3000)
    error = np.sqrt(0.8 * 0.2 / result.replications)
    assert (abs(result.to_frame()["mean"] - 0.8) < 4 * error).all()
