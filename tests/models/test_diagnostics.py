import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linearmodels.iv import IV2SLS
from scipy import linalg, stats

import jaxgmm as jg
from jaxgmm import kernels as k
from tests import reference
from tests.peers import ivmodels
from tests.reference import residual


def wald(y, z, weights, lm=False):
    u = y if lm else residual(y, z)
    f = z * u[:, None]
    return y @ z @ np.linalg.solve(f.T @ weights @ f, z.T @ y)


def test_one_regressor_under_heteroskedasticity_matches_linearmodels_and_plain_formulas():
    y, x, z, c = reference.draw()
    found = jg.IV(y, x, z, c[:, 1], cov="robust").diagnostics(suspect=[1, "z3"])
    theirs = IV2SLS(y, c, x, z).fit(cov_type="robust")
    first = theirs.first_stage.diagnostics.iloc[0]
    assert found.first_stage_f[0] == pytest.approx(first["f.stat"] / 5 * 63 / 70)
    assert found.partial_r2[0] == pytest.approx(first["partial.rsquared"])
    assert found.kleibergen_paap == pytest.approx(found.first_stage_f[0])
    assert found.durbin_wu_hausman.statistic == pytest.approx(theirs.wooldridge_score.stat)

    y, x, z = reference.partialled(y, x, z, c)
    basis, x = np.linalg.qr(z)[0], x[:, 0]
    v, e = (basis * residual(a, z)[:, None] for a in (x, y))
    assert found.effective_f == pytest.approx(np.sum((basis.T @ x) ** 2) / np.sum(v**2) * 63 / 70)

    def nagar(beta):
        link = (e - beta * v).T @ v
        worst = np.abs(np.trace(link) - np.linalg.eigvalsh(link + link.T)).max()
        return worst / np.sqrt(np.sum((e - beta * v) ** 2) * np.sum(v**2))

    bound, w = max(map(nagar, np.tan(np.linspace(-1.5707, 1.5707, 4000)))) / 0.1, v.T @ v
    df = np.trace(w) ** 2 * (1 + 2 * bound)
    df /= np.sum(w**2) + 2 * bound * np.trace(w) * np.linalg.eigvalsh(w)[-1]
    critical = found.effective_f_critical_values.loc[("tsls", 0.1), "critical_value"]
    assert critical == pytest.approx(stats.ncx2.ppf(0.95, df, bound * df) / df, 1e-5)

    fitted = x - residual(x, z)
    f = z * (y - x * (fitted @ y) / (fitted @ x))[:, None]
    s = np.cov(f.T, bias=True) * 70

    def j(used):
        white = np.linalg.inv(np.linalg.cholesky(s[np.ix_(used, used)])) @ z[:, used].T
        return np.sum(residual(white @ y, (white @ x)[:, None]) ** 2)

    assert found.c_test.statistic == pytest.approx(j([0, 1, 2, 3, 4]) - j([0, 3, 4]))
    assert found.c_test.df == 2 and list(found.unavailable) == ["hahn_hausman"]


@pytest.mark.parametrize("kind", ["homoskedastic", "cluster"])
@pytest.mark.engine
def test_two_regressors_on_the_same_mix_of_instruments(kind):
    rng, n = np.random.default_rng(0), 200
    z, labels = rng.normal(size=(n, 4)), np.arange(n) // 4
    x = z.sum(1, keepdims=True) + rng.normal(size=(n, 2))
    y = x.sum(1) + rng.normal(size=n)
    settings = {"clusters": labels} if kind == "cluster" else {}
    found = jg.IV(y, x, z, cov=kind, **settings).diagnostics()
    assert found.first_stage_f.min() > 100 and found.conditional_f.max() < 4 and found.weak
    assert "The instruments are weak" in str(found)

    y, x, z = (a - a.mean(0) for a in (y, x, z))
    fitted = x - residual(x, z)
    left = x[:, 0] - x[:, 1] * (fitted[:, 1] @ x[:, 0]) / (fitted[:, 1] @ x[:, 1])
    if kind == "homoskedastic":
        unexplained = np.sum(residual(left, z) ** 2)
        assert found.conditional_f[0] == pytest.approx((left @ left / unexplained - 1) * 195 / 3)
        assert found.kleibergen_paap == pytest.approx(found.cragg_donald)
        both = np.sum(residual(y, np.hstack([x, fitted])) ** 2) / np.sum(residual(y, x) ** 2)
        assert found.durbin_wu_hausman.statistic == pytest.approx(n * (1 - both))
        assert found.stock_yogo.loc[("tsls_size", 0.1)].tolist() == [16.87, "weak"]
        return
    same = np.equal.outer(labels, labels)
    assert found.conditional_f[0] == pytest.approx(wald(left, z, same) / 3 * 195 / 199 * 49 / 50)
    # Kleibergen and Paap's own route, through the singular values of the normalised first stage.
    basis, white = np.linalg.qr(z)[0], np.linalg.qr(x)[0]
    u, _, vt = np.linalg.svd(basis.T @ white)
    combination, tested = white @ vt[-1], basis @ u[:, 1:]
    assert found.kleibergen_paap_lm.statistic == pytest.approx(
        wald(combination, tested, same, True)
    )
    f = tested * residual(combination, z)[:, None]
    theirs = combination @ tested @ linalg.solve(f.T @ same @ f, tested.T @ combination)
    assert (found.kleibergen_paap_wald.statistic, found.kleibergen_paap_wald.df) == (
        pytest.approx(theirs),
        3,
    )
    assert found.cragg_donald * 4 == pytest.approx(ivmodels().rank_test(z, x)[0])


def test_what_the_data_cannot_support_is_explained_and_the_rest_comes_back():
    rng = np.random.default_rng(0)
    labels, (y, x, other) = np.arange(80) % 2, rng.normal(size=(3, 2, 80))
    # In the second data set the one instrument marks a cluster, so every cluster sum cancels.
    z = np.stack([other[0], labels])
    with pytest.warns(jg.JaxgmmWarning, match="No C test: the other instruments must identify"):
        found = jg.IV(y, x, z, cov="cluster", clusters=labels).diagnostics(suspect=0)
    assert "too few clusters" in found.unavailable["first_stage_f"]
    assert "exactly identified" in found.unavailable["j_test"]
    assert np.isfinite(found.first_stage_f[0, 0]) and np.isfinite(found.cragg_donald).all()
    assert np.isnan([found.first_stage_f[1, 0], found.effective_f[1]]).all() and found.weak[1]
    assert "No Overidentification J" in str(found) and len(found.stock_yogo) == 32


def test_hahn_hausman_has_its_size_with_strong_instruments():
    def experiment(key):
        on = k.project(jg.designs.LinearIV(500, jnp.full(10, 0.5), 1.0, 0.5).gram(key))
        rejected = k.hahn_hausman(on).statistic > 3.8415
        return {"rejected": rejected, "mu2": k.concentration(on), "f": k.cragg_donald(on)}

    result = jg.sweep(experiment, replications=4000)
    rejected, mu2, f = (result.draws(name)[0] for name in ("rejected", "mu2", "f"))
    assert abs(rejected.mean() - 0.05) < 4 * np.sqrt(0.05 * 0.95 / rejected.size)
    np.testing.assert_allclose(mu2, 10 * (f - 1), 1e-12)
    # F is noncentral, with 10 and 490 degrees of freedom and a mean noncentrality of 500 * 2.5.
    assert abs(f.mean() - (1 + 125) * 490 / 488) < 4 * f.std() / np.sqrt(f.size)


@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_an_exact_fit_has_no_tests_of_its_residuals(cov, draw):
    for seed in range(8):
        _, x, z = draw(seed=seed)
        with pytest.warns(jg.JaxgmmWarning, match="No C test"):
            found = jg.IV(2 * x[:, 0] + 1, x, z, cov=cov).diagnostics(suspect=[3])
        tests = found.j_test, found.c_test, found.durbin_wu_hausman, found.hahn_hausman
        assert np.isnan([test.statistic for test in tests]).all()


def test_hahn_hausman_reverses_the_clearest_of_two_regressors(draw):
    y, x, z = draw(n=200, q=8, p=2)
    y = y + 2 * x[:, 1]
    found = jg.IV(y, x, z).diagnostics().hahn_hausman
    swapped = jg.IV(y, x[:, ::-1] * [1e-3, 1e3], z).diagnostics().hahn_hausman
    beta = jg.IV(y, x, z).fit("liml").params[:2]
    y, x, z = (a - a.mean(0) for a in (y, x, z))
    c = 6 / (200 - 9)

    def adjusted(left, right):
        own = right - (1 + c) * residual(right, z)
        return np.linalg.solve(own.T @ right, own.T @ left), np.linalg.inv(own.T @ right)

    (forward, bread), (reverse, _) = adjusted(y, x), adjusted(x[:, 1], np.c_[y, x[:, 0]])
    variance = 2 * c * (np.sum((y - x @ beta) ** 2) * bread[1, 1] / beta[1]) ** 2 / 199
    assert found.statistic == pytest.approx((forward[1] - 1 / reverse[0]) ** 2 / variance)
    assert swapped.statistic == pytest.approx(found.statistic) and found.df == 1


@pytest.mark.parametrize("kind", ["homoskedastic", "cluster"])
def test_each_lower_rank_has_a_test(kind, draw):
    y, x, z = draw(n=300, q=5, p=3)
    settings = {"clusters": np.arange(300) // 2} if kind == "cluster" else {}
    found = jg.IV(y, x, z, cov=kind, **settings).diagnostics()
    x, z = x - x.mean(0), z - z.mean(0)
    basis, white = np.linalg.qr(z)[0], np.linalg.qr(x)[0]
    u, correlations, vt = np.linalg.svd(basis.T @ white)
    for rank, test in enumerate(found.rank_tests):
        expected = 294 * np.sum(correlations[rank:] ** 2 / (1 - correlations[rank:] ** 2))
        if kind == "cluster":
            f = (basis @ u[:, rank:])[:, :, None] * (white @ vt[rank:].T)[:, None]
            f = f.reshape(150, 2, -1).sum(axis=1)
            expected = f.sum(0) @ np.linalg.solve(f.T @ f, f.sum(0))
        assert (test.statistic, test.df) == (pytest.approx(expected), (5 - rank) * (3 - rank))
    assert rank == 2 and "First stage of rank 1" in str(found)


@pytest.mark.slow
@pytest.mark.simulates
@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_the_tests_of_rank_and_of_two_regressors_have_their_size(cov):
    def experiment(key):
        z, (u, *v) = jnp.split(jax.random.normal(key, (16, 1500)), [12])
        scale = 1 if cov == "homoskedastic" else jnp.sqrt(0.5 + z[0] ** 2 / 2)
        v = ((jnp.array(v) + u / 2) * scale).T
        low = jg.IV(u, z[0, :, None] * jnp.array([1, 0.5, 0]) + v, z[:4].T, cov=cov).diagnostics()
        found = {f"rank {j}": test.rejects() for j, test in enumerate(low.rank_tests)}
        if cov == "homoskedastic":  # the first coefficient is 0, so it cannot be reversed
            x = z[:2].T + v[:, :2]
            test = jg.IV(x[:, 1] + u, x, z.T).diagnostics(pretest=False).hahn_hausman
            found["hahn-hausman"] = test.rejects()
        return found

    result = jg.sweep(experiment, replications=6000, progress=False)
    rates = result.to_frame().set_index("output")["mean"]
    assert rates["rank 0"] == 1 and rates["rank 2"] < 0.05
    assert (abs(rates.drop(["rank 0", "rank 2"]) - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 6000)).all()
