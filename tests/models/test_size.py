"""Every test rejects a true hypothesis, and every interval misses, as often as it says.

The sweep runs under each covariance, with and without weights and absorbed effects.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxgmm as jg

pytestmark = [pytest.mark.slow, pytest.mark.simulates]
REPLICATIONS, SIZE = 1000, 0.05
MARGIN = 4 * np.sqrt(SIZE * (1 - SIZE) / REPLICATIONS)
FEW = 16  # data sets on which a set must be the values that its test accepts
# The tests are asymptotic. A HAC variance is the slowest to settle: with 1,200 rows it is 5% low.
ROWS = {"homoskedastic": 600, "robust": 1200, "cluster": 1200, "hac": 2048}
CLUSTER = 3  # rows
ESTIMATORS = ["2sls", "liml", "fuller", "b2sls", "jive", "two-step", "iterated", "cue", "el", "et"]


def noise(rng, cov, count):
    """(count, replications, n) draws that depend on each other as the covariance allows."""
    draws = rng.normal(size=(count, REPLICATIONS, ROWS[cov]))
    if cov == "cluster":
        shared = rng.normal(size=(count, REPLICATIONS, ROWS[cov] // CLUSTER))
        return (draws + np.repeat(shared, CLUSTER, axis=-1)) / 2**0.5
    return signal.lfilter([0.91**0.5], [1, -0.3], draws) if cov == "hac" else draws


def effects(cov, rows):
    if cov == "cluster":
        across = np.random.default_rng(1).permutation(rows) % 101
        return [rows // CLUSTER, across]
    return [rows // (4 if cov == "hac" else 2)]


class Design:
    """y = x + w + u, with three instruments.

    The instruments are signs. With normal ones the moments have heavy tails, and the noise in their
    estimated covariance alone would raise the sizes to about 6%.
    """

    def __init__(self, cov, weighted, absorbed):
        rng, n = np.random.default_rng(0), ROWS[cov]
        labels = effects(cov, np.arange(n))
        *z, self.w, self.u, self.v = noise(rng, cov, 6)
        self.z = np.sign(np.stack(z, axis=-1))
        if cov != "homoskedastic":
            self.u *= np.sqrt(1 + 0.6 * self.z[..., 0] * self.z[..., 1])
        # Equal weights are no weights, and share the compilations.
        weights = np.exp(rng.uniform(-1, 1, n)) if weighted else np.ones(n)
        self.u, self.v = self.u / np.sqrt(weights), self.v / np.sqrt(weights)
        self.effects = rng.normal(size=n)[labels[-1]] if absorbed else 0
        self.options = {
            "cov": cov,
            "weights": weights,
            "absorb": labels if absorbed else None,
        }
        if cov == "cluster":
            self.options["clusters"] = np.arange(n) // CLUSTER
        if cov == "hac":
            self.options["kernel"] = "quadratic-spectral"

    def model(self, strength, rho, direct=0.0, count=REPLICATIONS):
        x = strength * self.z.sum(axis=-1) + rho * self.u + np.sqrt(1 - rho**2) * self.v
        y = x + self.w + self.u + self.effects + direct * self.z[..., 2]
        columns = (y, x + self.effects, self.z, self.w)
        return jg.IV(*(column[:count] for column in columns), **self.options)


def rejections(test):
    assert not np.any(test.status)
    return np.mean(test.p_value < SIZE)


def misses(interval, truth=1.0):
    assert not np.any(interval.status)
    return 1 - np.mean(interval.contains(truth))


def check(exact, conservative):
    wrong = {name: rate for name, rate in exact.items() if abs(rate - SIZE) > MARGIN}
    assert wrong | {n: rate for n, rate in conservative.items() if rate > SIZE + MARGIN} == {}


def linear_rates(design, cov):
    strong, exogenous = design.model(0.5, 0.6), design.model(0.5, 0.0)
    irrelevant = design.model(0.0, 0.6)
    exact, conservative = {}, {}
    for estimator in ESTIMATORS:
        fit = strong.fit(estimator)
        inside = np.abs(fit.params[:, :2] - 1) < 1.96 * fit.std_errors[:, :2]
        exact[estimator], exact[f"{estimator}, control"] = 1 - inside.mean(axis=0)
        exact[f"{estimator}, J"] = rejections(fit.j_test)
    exact["ols"] = misses(exogenous.confidence_set(estimator="ols"))
    if cov != "homoskedastic":  # whose textbook variance is too large for such a kappa
        fixed = exogenous.fit("k-class", kappa=0.5)
        exact["k-class"] = np.mean(np.abs(fixed.params[:, 0] - 1) > 1.96 * fixed.std_errors[:, 0])
    exact["wald"] = rejections(strong.test([1.0, 1.0], target=["x", "control1"]))
    report = strong.diagnostics("z3")
    exact["C"] = rejections(report.c_test)
    exact["Durbin-Wu-Hausman"] = rejections(exogenous.diagnostics("z3").durbin_wu_hausman)
    found = irrelevant.diagnostics("z3")
    exact["rank LM"] = rejections(found.kleibergen_paap_lm)
    exact["rank Wald"] = rejections(found.kleibergen_paap_wald)
    methods = {"ar": exact, "k": exact, "clr": exact, "wang-zivot": conservative}
    if cov == "homoskedastic":
        methods["bonferroni"] = conservative
        conservative["Hahn-Hausman"] = rejections(report.hahn_hausman)
    for method, rates in methods.items():
        test = irrelevant.test(1.0, method)
        rates[method] = rejections(test)
        rates[f"{method}, strong"] = rejections(strong.test(1.0, method))
        if design.options["absorb"] is not None:  # then the set's coverage is the test's size
            found = design.model(0.0, 0.6, count=FEW).confidence_set(method, 0.5)
            np.testing.assert_array_equal(found.contains(1.0), test.p_value[:FEW] >= 0.5)
    region = irrelevant.confidence_region("ar", target=["x", "control1"])
    exact["AR region"] = 1 - np.mean(region.contains([1.0, 1.0]))
    valid = strong.fmsc("z3")
    for name, choice in {
        "valid": valid,
        "slightly invalid": design.model(0.5, 0.6, 2 / ROWS[cov] ** 0.5).fmsc("z3"),
        "invalid": design.model(0.5, 0.6, 0.5).fmsc("z3"),
        "regressor": strong.fmsc("x"),
    }.items():
        conservative[f"two-step, {name}"] = misses(choice.interval("two-step"))
    exact["known tau"] = misses(valid.interval("known-tau", tau=0.0))
    return exact, conservative


@pytest.mark.parametrize("absorbed", [False, True], ids=["no effects", "effects"])
@pytest.mark.parametrize("cov", ["homoskedastic", "robust", "cluster", "hac"])
def test_the_linear_model(cov, absorbed):
    for weighted in (False, True):
        check(*linear_rates(Design(cov, weighted, absorbed), cov))


def test_intervals_after_an_average_cover():
    """At the true tau they are exact. The two-step interval spans them over a region for tau."""
    design, exact = Design("cluster", True, True), {}
    for drift in (0, 4):
        choice = design.model(0.5, 0.6, drift / ROWS["cluster"] ** 0.5).fmsc("z3")
        for weights in ("exponential", "min-amse"):
            found = choice.average(weights).interval("known-tau", draws=4000, tau=choice.tau.mean())
            exact[weights, drift] = misses(found)
    check(exact, {})


def moments(theta, data):
    return data["z"] * (data["y"] - jnp.exp(theta[0]) * data["x"])[:, None]


@pytest.mark.parametrize("cov", ["robust", "cluster", "hac"])
def test_the_nonlinear_model(cov):
    design = Design(cov, False, False)
    options = {k: v for k, v in design.options.items() if k not in ("weights", "absorb")}

    def model(strength, rho, suspect_x=False):
        x = strength * design.z.sum(axis=-1) + rho * design.u + np.sqrt(1 - rho**2) * design.v
        z = np.dstack([design.z[..., :2], x]) if suspect_x else design.z
        return jg.GMM(moments, {"y": x + design.u, "x": x, "z": z}, 0.0, batch_ndim=1, **options)

    strong, irrelevant = model(0.5, 0.6), model(0.0, 0.6)
    found = strong.diagnostics("m3")
    exact = {"wald": rejections(strong.test(0.0)), "J": rejections(found.j_test)}
    exact["C"] = rejections(found.c_test)
    exact |= {method: rejections(irrelevant.test(0.0, method)) for method in ("s", "k", "clr")}
    conservative = {
        f"two-step, rho {rho}": misses(model(0.25, rho, True).fmsc("m3").interval(), 0.0)
        for rho in (0.1, 0.25, 0.8)
    }
    check(exact, conservative)
