from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxgmm as jg
from tests import reference

MALARIA = Path(__file__).parents[3] / "shared" / "external" / "malaria.csv"


def plain_fmsc(y, x, z, masks, suspect, gradient):
    """Section 3.3 as printed, with the controls among both the regressors and the instruments."""
    n = len(y)

    def fit(mask):
        own = z[:, mask]
        weighted = x.T @ own @ np.linalg.inv(own.T @ own)
        influence = np.zeros((x.shape[1], z.shape[1]))
        influence[:, mask] = n * np.linalg.solve(weighted @ own.T @ x, weighted)
        beta = influence @ z.T @ y / n
        return beta, influence, np.cov((z * (y - x @ beta)[:, None]).T, bias=True)

    beta, valid, _ = fit(~suspect)
    tau = z[:, suspect].T @ (y - x @ beta) / np.sqrt(n)
    psi = np.eye(len(suspect))[suspect] - z[:, suspect].T @ x / n @ valid
    bias = np.outer(tau, tau) - psi @ fit(np.ones_like(suspect))[2] @ psi.T
    rows = [(gradient(beta) @ k, omega) for _, k, omega in map(fit, masks)]
    return np.transpose(
        [(np.trace(k[:, suspect] @ bias @ k[:, suspect].T), np.trace(k @ o @ k.T)) for k, o in rows]
    )


def test_a_weighted_function_of_all_the_parameters_matches_the_printed_formulas():
    y, x, z, c = reference.draw(q=5, p=2)

    def target(b):
        return jnp.array([b[0] * b[1], b[2] - b[3]])

    model = jg.IV(y, x, z, c[:, 1], cov="robust")
    found = model.fmsc({"a": ["z1", "z4"], "b": "z3"}, target, weight=[4, 1])
    assert found.labels == ("baseline", "baseline + a", "baseline + b", "baseline + a + b")
    masks = np.pad(found.candidates, ((0, 0), (0, 2)), constant_values=True)

    def gradient(b):
        return np.array([[2 * b[1], 2 * b[0], 0, 0], [0, 0, 1, -1]])

    both = (np.hstack([x, c[:, ::-1]]), np.hstack([z, c]))
    bias, variance = plain_fmsc(y, *both, masks, ~masks[0], gradient)
    np.testing.assert_allclose([found.squared_bias, found.variance], [bias, variance], 1e-9, 1e-12)
    np.testing.assert_array_equal(found.chosen, found.candidates[np.argmin(bias + variance)])
    assert found.interval("one-step", draws=1000).to_frame().shape == (2, 4)


@pytest.mark.slow
def test_ols_against_2sls_follows_sections_3_2_and_4_2(draw):
    y, x, z = draw((40,), n=50)
    y[3, 0] = np.nan
    model = jg.IV(y, x, z, small_sample=True)
    with pytest.warns(jg.JaxgmmWarning, match="1 of 40"):
        found, ols, tsls = model.fmsc("x"), model.fit("ols"), model.fit()
    y, x, z = (np.nan_to_num(a - a.mean(1, keepdims=True)) for a in (y, x[..., 0], z))
    u = y - x * tsls.params[:, :1]
    sx, se = (x**2).mean(1), (u**2).mean(1)
    gamma = sx - [np.mean(reference.residual(*at) ** 2) for at in zip(x, z, strict=True)]
    statistic = (x * u).sum(1) ** 2 / 50 / (se * sx * (sx / gamma - 1))

    def pick(share):
        return share * ols.params[:, 0] + (1 - share) * tsls.params[:, 0]

    assert 0 < (statistic < 2).sum() < 39
    np.testing.assert_allclose(found.estimate, pick(statistic < 2))
    pretest = found.select("hausman", 0.99)
    np.testing.assert_allclose(pretest.estimate, pick(statistic < stats.chi2.ppf(0.99, 1)))
    np.testing.assert_allclose(
        found.average("min-amse").estimate, pick(1 / np.maximum(statistic, 1))
    )
    np.testing.assert_allclose(found.average(lambda v: jnp.array([3, 1.0])).estimate, pick(0.25))
    weights = np.exp(-found.values / found.variance[:, :1])
    np.testing.assert_allclose(
        found.average(kappa=2).estimate, pick(weights[:, 1] / weights.sum(1))
    )
    naive = np.where(statistic < 2, ols.conf_int()[:, 0, 0], tsls.conf_int()[:, 0, 0])
    np.testing.assert_allclose(found.interval("naive").lower, naive)
    assert not found.chosen[3].any() and "1 of 40" in str(found)


@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
@pytest.mark.slow
def test_validity_criteria_match_a_fit_of_every_subset(cov, draw):
    y, x, z = draw((12,), n=150)
    y = y + z[..., 3] * np.linspace(0, 0.6, 12)[:, None]
    model = jg.IV(y, x, z, cov=cov)
    focus = model.fmsc([1, 2, 3])
    masks, df = focus.candidates, focus.candidates.sum(1) - 1
    # A column of zeros is dropped, so one batch holds every subset of every data set.
    with pytest.warns(jg.JaxgmmWarning, match="Dropped"):
        every = jg.IV(y[:, None], x[:, None], z[:, None] * masks[:, None], cov=cov).fit("two-step")
    j = np.nan_to_num(every.j_test.statistic)
    np.testing.assert_allclose(focus.select("aic").values, j - 2 * df, 1e-8, 1e-9)
    passes = j <= np.nan_to_num(stats.chi2.ppf(0.9, df))
    best = np.argmin(np.where(passes, j - 1000 * df, np.inf), axis=1)
    downward = model.select("downward-j", keep=0, level=0.9)
    np.testing.assert_array_equal(downward.chosen, masks[best])
    np.testing.assert_allclose(downward.value, j[range(12), best], 1e-8)
    assert len(set(best)) > 1
    if cov == "homoskedastic":
        valid = masks[np.argmin(j - np.log(150) * df, axis=1)]
        for candidates in ("all", masks):
            both = model.select("msc-ccic", candidates=candidates, keep=0)
            for i, chosen in enumerate(both.chosen):
                data = [a[i] - a[i].mean(0) for a in (y, x, z)]
                inside = [m for m in masks if not (m & ~valid[i]).any()]
                value = min(reference.ccic(*data[:2], data[2][:, m], "bic") for m in inside)
                assert both.value[i] == pytest.approx(value) and not (chosen & ~valid[i]).any()


def test_sensitivity_matches_a_constrained_search_over_tau(draw):
    y, x, z = draw(n=200, q=3)
    model = jg.IV(y, x, z)
    found = model.sensitivity([0, 1, 2], bound=[0.2, 0.1, 0.05])
    y, x, z = (a - a.mean(0) for a in (y, x[:, 0], z))
    u = y - x * model.fit().params[0]
    edge = np.array([0.2, 0.1, 0.05]) * z.std(0) * u.std() * np.sqrt(200)
    white = np.linalg.inv(np.linalg.cholesky(z.T @ z / 200 * u.var()))

    def slack(share):
        moments = z.T @ u / np.sqrt(200) - share * edge
        gaps = reference.residual(white @ moments, white @ z.T @ x[:, None])
        return stats.chi2.ppf(0.95, 2) - gaps @ gaps

    def furthest(gain):
        settings = {"bounds": [(-1, 1)] * 3, "constraints": {"type": "ineq", "fun": slack}}
        best = optimize.minimize(lambda share: -gain @ share, np.zeros(3), tol=1e-10, **settings)
        binds.append(slack(best.x) < 1e-6)
        return -best.fun

    binds = []
    for mask, greatest in zip(found.candidates[1:], found.greatest[1:], strict=True):
        pi = np.zeros(3)
        pi[mask] = np.linalg.lstsq(z[:, mask], x)[0]
        explained = x @ z @ pi / 200
        bias = max(furthest(sign * edge * pi / explained) for sign in (1, -1))
        # The barrier method stops inside the region, about 1e-6 short of the greatest bias.
        assert greatest == pytest.approx(bias**2 + u.var() / explained, 1e-5)
    assert any(binds) and np.isinf(found.greatest[0])
    with pytest.raises(jg.EstimationError, match="rejects every bias"):
        jg.IV(y + z[:, 0] - z[:, 1], x, z).sensitivity([0, 1, 2], bound=0.01)


def test_mistakes_get_clear_errors(draw):
    y, x, z = draw(p=2)
    model = jg.IV(y, x, z)
    for arguments, message in [
        (("z4", "x9"), "Unknown target 'x9'"),
        (("z9", "x1"), "Unknown instrument 'z9'"),
        (([], "x1"), "at least one suspect"),
        (([1, 2, 3], "x1"), r"baseline \(z1\) does not identify"),
        (({"a": [2, 3], "b": 3}, "x1"), "must not overlap"),
        (("z4",), "Name the target"),
        (("z4", lambda b: np.exp(b[0])), "jax.numpy"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            model.fmsc(*arguments)
    found = model.fmsc(["z3", "z4"], "x1", candidates=[["z3"], ["z4"]])
    with pytest.raises(jg.InputError, match=r"too few for this level: use at least 1,334"):
        found.interval("two-step", 0.99, draws=1000)
    with pytest.raises(jg.InputError, match="baseline as the first"):
        found.select("hausman")
    with pytest.raises(jg.InputError, match="needs it"):
        found.interval("known-tau")
    with pytest.raises(jg.EstimationError, match=r"baseline \(z1, z2\).*do not identify"):
        jg.IV(y, x, z * [1, 0, 1, 1]).fmsc(["z3", "z4"], "x1", candidates=[["z3"], ["z4"]])


@pytest.mark.simulates
@pytest.mark.skipif(not MALARIA.exists(), reason="the malaria data are not distributed")
@pytest.mark.slow
def test_the_malaria_application():
    blocks = {
        "a": ["frost", "humid", "latitude"],
        "b": ["coast", "trade"],
        "c": ["eurfrac", "engfrac"],
    }
    instruments = " + ".join(["lnmort", "maleco", *blocks["a"], *blocks["b"], *blocks["c"]])
    formula = f"lngdpc ~ [rule + malfal ~ {instruments}]"
    found = jg.IV.from_formula(formula, pd.read_csv(MALARIA), cov="robust").fmsc(
        blocks, "rule", True
    )
    np.testing.assert_array_equal(
        found.values.round(2), [1.27, 1, 1.21, 0.84, 0.73, 0.59, 0.75, 0.62]
    )
    one, two = found.interval("one-step", draws=10**6), found.interval(split=0.5)
    assert abs(one.lower - 0.641) < 4 * one.lower_se + 0.0005
    assert abs(one.upper - 1.201) < 4 * one.upper_se + 0.0005
    assert two.lower <= 0.47 and two.upper >= 1.38
    assert found.interval(split=0.5).lower == two.lower != found.interval(split=0.5, seed=1).lower


def test_a_suspect_regressor_or_a_clear_bias_takes_the_baselines_residuals(draw):
    y, x, z = draw(n=300)
    biased = np.column_stack([z, y - x[:, 0] + z[:, 0]])
    for model, suspect in [
        (jg.IV(y, x, z, cov="robust"), "x"),
        (jg.IV(y, x, biased, cov="robust"), "z5"),
    ]:
        found = model.fmsc(suspect)
        full = np.column_stack([z, x]) if suspect == "x" else biased
        ys, xs, zs = (a - a.mean(axis=0) for a in (y, x[:, 0], full))
        fitted = xs - reference.residual(xs, zs)
        scores = fitted * (ys - xs * found.estimates[0])
        assert found.variance[1] == pytest.approx(scores.var() / np.mean(fitted * xs) ** 2)
