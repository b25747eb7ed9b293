"""Windmeijer's, the misspecified and the many-moment errors, against numerical derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxgmm as jg
from jaxgmm.kernels.estimators import linear_cue_gel
from tests.models.remedies import dense

N = 120


def false_moments(kind="plain", p=1):
    case = dense.case(kind, n=N, q=3, p=p, groups=25)
    return case._replace(y=case.y + 0.5 * case.z[:, 1], clusters=np.arange(N) // 3)


def whole(case):
    """y, and all the regressors and instruments. Absorbed effects are partialled out."""
    y, x, z, c, effects = case.dense()
    net = np.eye(len(y)) - effects @ effects.T
    return net @ y, net @ np.column_stack([x, c]), net @ np.column_stack([z, c])


def dependence(case, cov, centered=False):
    rows = np.flatnonzero(case.rows)
    found = {
        "robust": np.eye(rows.size),
        "cluster": np.equal.outer(case.clusters[rows], case.clusters[rows]) * 1.0,
        "hac": np.maximum(1 - abs(np.subtract.outer(rows, rows)) / 3, 0),
    }[cov]
    centre = np.eye(rows.size) - centered / rows.size
    return centre @ found @ centre


def settings(cov):
    return {"lags": 2} if cov == "hac" else {}


@pytest.mark.parametrize(
    ("kind", "p", "cov", "centered", "weight"),
    [
        ("plain", 1, "robust", True, None),
        ("weighted", 2, "cluster", False, None),
        ("plain", 1, "hac", True, np.eye(6)),
        ("absorbed", 1, "robust", True, None),
    ],
)
def test_windmeijers_correction(kind, p, cov, centered, weight):
    case = false_moments(kind, p)
    y, X, Z = whole(case)
    first = np.linalg.inv(Z.T @ Z) if weight is None else weight
    share = 1 - case.dense()[4].shape[1] / len(y)
    params, expected = dense.windmeijer(y, X, Z, first, dependence(case, cov, centered) / share)
    model = case.model(jg, cov, centered=centered, **settings(cov))
    fit = model.fit("two-step", errors="windmeijer", weight_matrix=weight)
    assert_allclose(fit.params, params, rtol=1e-9)
    assert_allclose(fit.cov, expected, rtol=1e-7)


def efficient_weight(f, weights, units, centered):
    """inv(S) when each unit counts `weights` times."""
    member = dense.dummies(units)
    sums = member.T @ (f - centered * weights @ f / weights.sum())
    return np.linalg.inv(sums.T * (weights @ member / member.sum(0)) @ sums)


@pytest.mark.parametrize(
    ("estimator", "kind", "cov", "centered", "first"),
    [
        ("2sls", "weighted", "robust", True, None),
        ("2sls", "plain", "cluster", True, None),
        ("one-step", "plain", "robust", True, "whole"),
        ("one-step", "plain", "cluster", True, "partialled"),
        ("two-step", "weighted", "robust", False, None),
        ("two-step", "plain", "cluster", True, None),
        ("two-step", "plain", "robust", True, "partialled"),
        ("iterated", "plain", "robust", True, None),
    ],
)
def test_misspecified_errors_are_the_infinitesimal_jackknife(estimator, kind, cov, centered, first):
    case = false_moments(kind)
    y, X, Z = whole(case)
    units = (case.clusters if cov == "cluster" else np.arange(N))[case.rows]
    given = {None: None, "whole": np.diag(np.arange(1.0, 7)), "partialled": np.diag([1.0, 5, 2])}

    def estimate(weights):
        def minimum(weight):
            zx, zy = Z.T * weights @ X, Z.T * weights @ y
            return np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight @ zy)

        zz = Z.T * weights @ Z
        weight = np.linalg.inv(zz) if first is None else given[first]
        if first == "partialled":
            net = np.eye(6)
            net[:3, 3:] = -zz[:3, 3:] @ np.linalg.inv(zz[3:, 3:])
            weight = net.T @ np.diag([1.0, 5, 2, 1, 1, 1]) @ net
        theta = minimum(weight)
        for _ in range({"two-step": 1, "iterated": 60}.get(estimator, 0)):
            f = Z * (y - X @ theta)[:, None]
            theta = minimum(efficient_weight(f, weights, units, centered))
        return theta

    model = case.model(jg, cov, centered=centered)
    fit = model.fit(estimator, errors="misspecified", weight_matrix=given[first])
    assert_allclose(fit.params, estimate(np.ones(len(y))), rtol=1e-8)
    assert_allclose(fit.cov, dense.infinitesimal_jackknife(estimate, units), rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "cov"), [("weighted", "robust"), ("plain", "cluster"), ("plain", "hac")]
)
def test_newey_and_windmeijers_variance_of_the_cue(kind, cov):
    case = dense.case(kind, n=N, q=3)._replace(clusters=np.arange(N) // 3)
    y, X, Z = whole(case)
    fit = case.model(jg, cov, **settings(cov)).fit("cue", errors="many")
    expected = dense.newey_windmeijer(
        lambda theta: Z * (y - X @ theta)[:, None], fit.params, dependence(case, cov)
    )
    assert_allclose(fit.cov, expected, rtol=1e-6)
    assert (fit.j_test.name == "Jackknife J") == (cov == "robust")


@pytest.mark.parametrize("cov", ["robust", "cluster"])
def test_the_cue_of_large_data_with_many_controls_takes_a_lean_way_to_the_same_minimum(
    cov, monkeypatch, float64
):
    case = dense.case("weighted", n=400, q=3)
    controls = np.column_stack(
        [np.ones(400), np.random.default_rng(1).normal(size=(400, 14)), np.zeros(400)]
    )
    sample = jg.kernels.prepare(jg.kernels.Data(*case[:3], controls, case.weights), careful=True)
    given = {"clusters": np.arange(400) // 3, "groups": 134} if cov == "cluster" else {}

    def fit():
        return jax.jit(
            lambda: jg.kernels.linear_fit(sample, "cue", jg.kernels.Covariance(cov, **given))
        )()

    general = fit()
    monkeypatch.setattr(linear_cue_gel, "_MOST_SLOPES", 0)
    monkeypatch.setattr(linear_cue_gel.solver, "descend", None)
    lean = fit()
    assert lean.status == general.status == 0
    assert_allclose(lean.params, general.params, atol=1e-7)
    assert_allclose(lean.j.statistic, general.j.statistic, rtol=1e-10)


def test_under_homoskedasticity_the_cue_has_limls_errors():
    model = dense.case().model(jg, "homoskedastic")
    assert_allclose(model.fit("cue", errors="many").cov, model.fit("liml", errors="many").cov)


def residuals(theta, data, xp=jnp):
    return data["y"] - xp.exp(theta[0] + theta[1] * data["x"])


def curved(theta, data, xp=jnp):
    return data["z"] * residuals(theta, data, xp)[:, None]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    z = np.column_stack([np.ones(N), rng.uniform(-1, 1, (N, 3))])
    x = z[:, 1:].sum(1) / 2 + 0.3 * rng.normal(size=N)
    return {"y": np.exp(0.5 * x) + 0.2 * z[:, 1] + 0.4 * rng.normal(size=N), "x": x, "z": z}


def minimum(data, weight, weights):
    def condition(theta):
        slopes = (residuals(theta, data, np) - data["y"])[:, None] * np.c_[np.ones(N), data["x"]]
        return slopes.T * weights @ data["z"] @ weight @ (weights @ curved(theta, data, np))

    return optimize.root(condition, [0, 0.5], tol=1e-14).x


@pytest.mark.parametrize(
    ("estimator", "cov", "instruments"),
    [
        ("one-step", "robust", True),
        ("two-step", "cluster", True),
        ("two-step", "robust", False),
        ("iterated", "cluster", False),
    ],
)
def test_misspecified_errors_of_nonlinear_gmm(data, estimator, cov, instruments):
    units, z = np.arange(N) // (3 if cov == "cluster" else 1), data["z"]

    def estimate(weights):
        theta = minimum(
            data, np.linalg.inv(z.T * weights @ z) if instruments else np.eye(4), weights
        )
        for _ in range({"two-step": 1, "iterated": 30}.get(estimator, 0)):
            weight = efficient_weight(curved(theta, data, np), weights, units, True)
            theta = minimum(data, weight, weights)
        return theta

    moments = jg.instrument_moments(residuals, "z") if instruments else curved
    model = jg.GMM(moments, data, [0, 0], cov, clusters=units if cov == "cluster" else None)
    fit = model.fit(estimator, errors="misspecified")
    assert_allclose(fit.cov, dense.infinitesimal_jackknife(estimate, units), rtol=1e-6)


@pytest.mark.parametrize("estimator", ["two-step", "iterated"])
def test_windmeijers_errors_of_nonlinear_gmm_follow_a_shift_of_the_moments(data, estimator):
    """The estimate's derivative in the moments' sum, with the first step's effect on the weight."""

    def steps(shift):
        def solve(weight):
            def condition(theta):
                jacobian = dense.slopes(lambda at: curved(at, data, np).sum(0), theta, 1e-3)
                return jacobian.T @ weight @ (curved(theta, data, np).sum(0) + shift)

            return optimize.root(condition, [0, 0.5], tol=1e-14).x

        found = [solve(np.eye(4))]
        for _ in range(1 if estimator == "two-step" else 20):
            f = curved(found[-1], data, np)
            found.append(solve(efficient_weight(f, np.ones(N), np.arange(N), True)))
        return found

    influence = dense.slopes(lambda shift: steps(shift)[-1], np.zeros(4), 0.03)
    variance = N * np.cov(curved(steps(0)[-2], data, np).T, bias=True)
    fit = jg.GMM(curved, data, [0, 0]).fit(estimator, errors="windmeijer")
    assert_allclose(fit.cov, influence @ variance @ influence.T, rtol=1e-6)


def test_many_moment_errors_of_nonlinear_cue(data):
    model = jg.GMM(curved, data, [0, 0])
    fit = model.fit("cue", errors="many")
    expected = dense.newey_windmeijer(lambda at: curved(at, data, np), fit.params, np.eye(N))
    assert_allclose(fit.cov, expected, rtol=1e-6)
    found = model.confidence_set(target=1, estimator="cue", errors="many")
    assert_allclose(found.pieces[0], fit.conf_int()[1])
