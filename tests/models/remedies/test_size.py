"""Each remedy has about its size in a design where the plain method is far from it.

The methods are asymptotic, so a 5% test passes between 3 and 7%, unless a test says otherwise. The
standard error of a rate is 0.35 points.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgmm as jg

pytestmark = [
    pytest.mark.slow,
    pytest.mark.simulates,
    pytest.mark.filterwarnings("ignore:.*data sets failed", "ignore:.*outputs are NaN"),
]
R = 4000


def rate(test):
    """The share of rejections, from a test or its verdicts. Nearly every data set must give one."""
    verdicts = test if isinstance(test, np.ndarray) else test.rejects(0.05)
    assert np.isnan(verdicts).mean() < 0.01
    return np.nanmean(verdicts)


def check(plain, *remedies, least=0.03, most=0.07):
    rates = [rate(test) for test in (plain, *remedies)]
    print(np.round(rates, 3))
    assert rates[0] > 0.1 or rates[0] < 0.02
    assert all(least <= found <= most for found in rates[1:])


def errors(rng, shape, rho=0.5):
    u, v = rng.normal(size=(2, *shape))
    return u, rho * u + np.sqrt(1 - rho**2) * v


def groups(sizes):
    """Each row's group, and the dummies of all groups but the first, which a batch shares."""
    labels = np.repeat(range(len(sizes)), sizes)
    return labels, np.equal.outer(labels, range(1, len(sizes)))[None] * 1.0


def test_liml_and_fuller_with_many_instruments_and_skewed_errors():
    rng, (labels, z) = np.random.default_rng(0), groups([2] * 70 + [10] * 26)
    u = rng.exponential(size=(R, 400)) - 1
    x = 0.6 * rng.normal(size=96)[labels] + 0.3 * u + rng.normal(size=(R, 400))
    model = jg.IV(x + u, x, z)
    remedies = [model.test(1.0, estimator=name, errors="many") for name in ("liml", "fuller")]
    check(model.test(1.0, estimator="liml"), *remedies)


def test_the_modified_j_allows_for_heavy_tails_and_uneven_leverage():
    rng, (labels, z) = np.random.default_rng(0), groups([1] * 100 + [12] * 20)
    u = rng.laplace(size=(R, 340))
    x = 2 * rng.normal(size=120)[labels] + 0.3 * u + rng.normal(size=(R, 340))
    j = jg.IV(x + u, x, z).fit("liml", errors="many").j_test
    check(stats.chi2.sf(j.statistic, j.df) < 0.05, j)


@pytest.fixture(scope="module")
def uneven():
    """Many instruments. Small groups have errors that are larger, and more endogenous."""
    rng, (labels, z) = np.random.default_rng(0), groups([3] * 60 + [14] * 30)
    small = np.arange(600) < 180
    u, v = errors(rng, (R, 600), np.where(small, 0.9, 0))
    u *= np.where(small, 1.5, 1)
    return labels, z, rng.normal(size=90)[labels], u, v


def test_hlim_hful_and_their_j_with_many_instruments_and_heteroskedasticity(uneven):
    _, z, signal, u, v = uneven
    x = 0.6 * signal + v
    model = jg.IV(x + u, x, z, cov="robust")
    plain = jg.IV(x + u, x, z).test(1.0, estimator="liml", errors="many")
    check(plain, *(model.test(1.0, estimator=name) for name in ("hlim", "hful")))
    check(jg.IV(x + u, x, z).fit("liml", errors="many").j_test, model.fit("hful").j_test)


@pytest.mark.parametrize("absorbed", [False, True])
def test_the_jackknife_ar_with_many_weak_instruments(uneven, absorbed):
    """Its normal limit is slow to set in: it rejects 7 to 9% here, as its dense version does."""
    _, z, signal, u, v = uneven
    x, absorb = 0.05 * signal + v, np.arange(600) % 151 if absorbed else None
    model = jg.IV(x + u, x, z, absorb=absorb)
    check(model.test(1.0, "ar"), model.test(1.0, "jackknife-ar"), most=0.1)


def test_ujive_with_many_controls():
    """Four judges in each of 40 courts, with five cases each. The sandwich rejects 7.2% here."""
    rng, (judges, z) = np.random.default_rng(0), groups([5] * 160)
    u, v = errors(rng, (R, 800), 0.9)
    x = rng.normal(size=160)[judges] + v
    model = jg.IV(x + u, x, z[..., np.arange(1, 160) % 4 > 0], absorb=judges // 4, cov="robust")
    fits = model.fit(), model.fit("ujive", errors="misspecified")
    check(*(1 - fit.against(1.0)["covered"] for fit in fits))
    check(*(fit.j_test for fit in fits))


def test_ujives_misspecified_errors_allow_for_the_level_of_y():
    rng = np.random.default_rng(0)
    z, (u, v) = rng.standard_t(4, size=(1, 400, 40)), errors(rng, (R, 400))
    x = 0.2 * z.sum(-1) + v
    model = jg.IV(x + u + 50, x, z, cov="robust")
    with pytest.warns(jg.JaxgmmWarning, match=f"in {R} of {R} data sets"):
        plain = model.test(1.0, estimator="ujive")
    check(plain, model.test(1.0, estimator="ujive", errors="misspecified"))


def test_the_cue_with_many_weak_moments():
    rng = np.random.default_rng(0)
    z, (u, v) = rng.normal(size=(1, 500, 15)), errors(rng, (R, 500), 0.3)
    x = 0.065 * z.sum(-1) + v
    u *= np.sqrt(0.5 + 0.5 * z[..., 0] ** 2)
    model = jg.IV(x + u, x, z, cov="robust")
    check(model.test(1.0, estimator="cue"), model.test(1.0, estimator="cue", errors="many"))

    def moments(theta, data):
        return data["z"] * (data["y"] - theta[0] * data["x"])[:, None]

    model = jg.GMM(moments, {"y": x + u, "x": x, "z": z}, [1.0], batch_ndim=1)
    check(model.test(1.0, estimator="cue"), model.test(1.0, estimator="cue", errors="many"))


def test_hc2_and_hc3_with_rows_of_high_leverage():
    """HC2 is unbiased here, but its t statistic has few degrees of freedom. HC3 makes up for it."""
    rng = np.random.default_rng(0)
    z, (u, v) = rng.lognormal(size=(R, 60)), errors(rng, (R, 60))
    x = z + 0.5 * v
    model = jg.IV(x + u, x, z, cov="robust", small_sample=True)
    check(model.test(1.0), model.test(1.0, errors="hc3"))
    variances = [np.mean(model.fit(errors=e).cov[:, 0, 0]) for e in ("sandwich", "hc2")]
    true = np.var(model.fit().params[:, 0])
    assert variances[0] < 0.85 * true and 0.92 < variances[1] / true < 1.08


def clustered(strength, clusters, methods):
    """Each method's verdicts, from a sweep."""
    within = {"error_correlation": 0.3, "instrument_correlation": 0.5}
    design = jg.designs.LinearIV(400, strength, 1.0, 0.5, clusters=clusters, imbalance=3, **within)

    def experiment(key):
        model = design.model(key)
        return {"rejects": jnp.stack([model.test(1.0, **how).rejects(0.05) for how in methods])}

    return jg.sweep(experiment, replications=R, progress=False).draws("rejects")[0].T


def test_the_wild_ar_with_twenty_unequal_clusters_and_weak_instruments():
    check(*clustered([0.05] * 3, 20, [{"method": "ar"}, {"method": "wild-ar"}]))


def test_the_wild_wald_cr2_and_cr3_with_twelve_unequal_clusters():
    methods = [{}, {"method": "wild-wald"}, {"errors": "cr2"}, {"errors": "cr3"}]
    check(*clustered([0.7] * 2, 12, methods))


def test_webbs_signs_with_five_clusters():
    methods = [{}, {"method": "wild-wald", "signs": "webb"}, {"method": "wild-ar", "signs": "webb"}]
    check(*clustered([0.7], 5, methods))


def test_two_way_clusters():
    rng, (firm, year) = np.random.default_rng(0), np.divmod(range(1600), 40)
    z, u = (
        rng.normal(size=(R, 40))[:, firm]
        + rng.normal(size=(R, 40))[:, year]
        + rng.normal(size=(R, 1600))
        for _ in range(2)
    )
    x = z + 0.5 * u + rng.normal(size=(R, 1600))
    one, two = (
        jg.IV(x + u, x, z, cov="cluster", clusters=clusters, small_sample=True)
        for clusters in (firm, np.column_stack([firm, year]))
    )
    check(one.test(1.0), two.test(1.0), two.test(1.0, "ar"))


def test_windmeijers_correction_in_his_panel_design():
    """100 units and 8 periods, with skewed, heteroskedastic errors and 28 moments."""
    rng, count = np.random.default_rng(0), R // 2
    effect, scale = rng.normal(size=(count, 100)), rng.uniform(0.5, 1.5, (count, 100))
    x, v = [2 * effect], [0]
    for period in range(-20, 8):
        x.append(0.5 * x[-1] + effect + 0.5 * v[-1] + rng.normal(size=(count, 100)))
        v.append(scale * (0.5 + 0.1 * max(period, 0)) * (rng.chisquare(1, (count, 100)) - 1))
    x, v = (np.stack(series[-8:], axis=-1) for series in (x, v))
    equation, lag = np.tril_indices(7)
    z = x[..., None, lag] * (np.arange(7)[:, None] == equation)
    rows = [a.reshape(count, 700, -1) for a in (np.diff(x + v), np.diff(x), z)]
    band = 2 * np.eye(7) - np.eye(7, k=1) - np.eye(7, k=-1)
    first = np.linalg.inv(rows[2].mT @ (band @ z).reshape(count, 700, -1))

    def verdicts(model, truth):
        fits = (
            model.fit("two-step", weight_matrix=first, errors=e) for e in ("sandwich", "windmeijer")
        )
        return [1 - fit.against(truth)["covered"] for fit in fits]

    settings = {"intercept": False, "cov": "cluster", "centered": False}
    model = jg.IV(rows[0][..., 0], *rows[1:], clusters=np.arange(700) // 7, **settings)
    check(*verdicts(model, 1.0))

    def moments(theta, data):
        return data["x"][:, lag] * jnp.diff(data["y"] - jnp.exp(theta[0]) * data["x"])[:, equation]

    model = jg.GMM(moments, {"y": x + v, "x": x}, [0.0], batch_ndim=1, centered=False)
    check(*verdicts(model, 0.0))


@pytest.mark.parametrize("estimator", ["2sls", "two-step", "iterated"])
def test_misspecified_errors_when_the_instruments_identify_different_effects(estimator):
    """By symmetry, every estimator tends to the middle of the two effects, which is 1."""
    rng = np.random.default_rng(0)
    z, (u, v) = rng.choice([-1.0, 1.0], size=(R, 1000, 2)), errors(rng, (R, 1000), 0)
    x = 0.3 * z.sum(-1) + v
    y = x + 0.3 * (z[..., 0] - z[..., 1]) + u
    model = jg.IV(y, x, z, cov="robust")
    check(*(model.test(1.0, estimator=estimator, errors=e) for e in ("sandwich", "misspecified")))
    if estimator == "two-step":
        moments = jg.instrument_moments(lambda b, data: data["y"] - jnp.exp(b[0]) * data["x"], "z")
        model = jg.GMM(moments, {"y": y, "x": x, "z": z}, [0.0], batch_ndim=1)
        check(*(model.test(0.0, errors=e) for e in ("sandwich", "misspecified")))
