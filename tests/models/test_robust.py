import numpy as np
import pytest
from scipy import optimize, stats

import jaxgmm as jg
from tests import reference
from tests.peers import ivmodels

CONTROLS = ["black", "smsa", "south"]
TESTS = {
    "ar": lambda *a, **o: ivmodels().anderson_rubin_test(*a, critical_values="f", **o),
    "k": lambda *a, **o: ivmodels().lagrange_multiplier_test(*a, **o),
    "clr": lambda *a, **o: ivmodels().conditional_likelihood_ratio_test(
        *a, critical_values="moreira2003conditional", tol=1e-10, **o
    ),
}
SETS = {
    "ar": lambda *a, **o: ivmodels("confidence_set").ConfidenceSet.from_quadric(
        ivmodels().inverse_anderson_rubin_test(*a, critical_values="f", **o)
    ),
    "k": lambda *a, **o: ivmodels().inverse_lagrange_multiplier_test(*a, tol=1e-9, **o),
    "clr": lambda *a, **o: ivmodels().inverse_conditional_likelihood_ratio_test(*a, tol=1e-9, **o),
}


def pieces(intervals):
    intervals = np.reshape(intervals, (-1, 2))
    return intervals[~np.isnan(intervals[:, 0])]


def check_duality(model, method, **options):
    """Random values, and values just either side of each end, are in the set iff accepted."""
    found = model.confidence_set(method, 0.9, **options)
    ends = found.intervals.reshape(len(found.status), -1).T[:6]
    ends = np.where(np.isfinite(ends), ends, 1e5)
    nudge = 1e-6 * (1 + np.abs(ends))
    values = [*(ends - nudge), *(ends + nudge)]
    values += list(1 + np.random.default_rng(0).standard_cauchy((30, ends.shape[1])))
    for value in values:
        accepted = model.test(value, method, **options).p_value >= 0.1
        np.testing.assert_array_equal(found.contains(value), accepted)
    return found


@pytest.mark.parametrize("method", TESTS)
@pytest.mark.slow
@pytest.mark.engine
def test_every_shape_of_set_matches_ivmodels_and_the_test(method, weak):
    y, x, z = weak()
    model = jg.IV(y, x, z)
    found, test = check_duality(model, method), model.test(0.5, method)
    shapes = {
        (len(pieces(s)), bool(b)) for s, b in zip(found.intervals, found.bounded, strict=True)
    }
    expected = {"ar": {(0, True), (1, True)}, "k": {(2, True), (3, False)}, "clr": {(1, True)}}
    assert shapes >= expected[method] | {(1, False)} | ({(2, False)} if method != "k" else set())
    assert "the whole line" in str(found)
    for i in range(0, len(y), 1 if method == "ar" else 3):
        theirs = TESTS[method](z[i], x[i], y[i], np.array([0.5]))
        np.testing.assert_allclose([test.statistic[i], test.p_value[i]], theirs, 1e-6, 1e-9)
        ours, ends = pieces(found.intervals[i]), SETS[method](z[i], x[i], y[i], 0.1).boundaries
        if method == "k":  # their search can miss a narrow piece, which the duality covers
            assert all(np.isclose(end, ours, 1e-6, 1e-6).any() for end in np.ravel(ends))
        else:
            np.testing.assert_allclose(ours, pieces(ends), 1e-6, 1e-6)


@pytest.mark.parametrize("method", TESTS)
@pytest.mark.slow
@pytest.mark.engine
def test_one_coefficient_of_three_on_card_whose_residuals_are_collinear(method, card):
    frame = card.astype(dict.fromkeys([*CONTROLS, "educ", "exper", "expersq", "age"], float))
    x, z = frame[["educ", "exper", "expersq"]], frame[["nearc2", "nearc4", "age", "agesq"]]
    model = jg.IV(frame.lwage, x, z, frame[CONTROLS])
    data = (z.to_numpy(float), x.to_numpy()[:, :1], frame.lwage.to_numpy())
    more = {"W": x.to_numpy()[:, 1:], "C": frame[CONTROLS].to_numpy()}
    test = model.test(0.05, method, "educ")
    theirs = TESTS[method](*data, np.array([0.05]), **more)
    np.testing.assert_allclose([test.statistic, test.p_value], theirs, 1e-6)
    ours = pieces(model.confidence_set(method, target="educ").intervals)
    if method == "k":  # their set relies on an optimiser, so check our ends with their test
        p_values = [TESTS[method](*data, np.array([end]), **more)[1] for end in ours[-1]]
        np.testing.assert_allclose(p_values, 0.05, 1e-5)
    else:
        np.testing.assert_allclose(ours, SETS[method](*data, **more).boundaries, 1e-6)


@pytest.mark.parametrize("method", TESTS)
@pytest.mark.engine
def test_joint_hypotheses_match_ivmodels(method, weak):
    y, x, z = weak(4, q=4, p=2)
    test = jg.IV(y, x, z).test([1.0, 0.5], method)
    theirs = [TESTS[method](*at, np.array([1, 0.5])) for at in zip(z, x, y, strict=True)]
    np.testing.assert_allclose(np.transpose([test.statistic, test.p_value]), theirs, 1e-6, 1e-9)


@pytest.mark.engine
def test_a_joint_region_with_a_control_matches_ivmodels(card):
    formula = "lwage ~ black + smsa + [educ ~ nearc2 + nearc4]"
    region = jg.IV.from_formula(formula, card).confidence_region(target=["educ", "black"])
    columns = [card[c].to_numpy(float) for c in (["nearc2", "nearc4"], ["educ"], "lwage")]
    more = {"C": card[["smsa"]].to_numpy(float), "D": card[["black"]].to_numpy(float)}
    quadric = ivmodels().inverse_anderson_rubin_test(*columns, critical_values="f", **more)
    for j, name in enumerate(region.targets):
        theirs = (
            ivmodels("confidence_set").ConfidenceSet.from_quadric(quadric.project([j])).boundaries
        )
        np.testing.assert_allclose(pieces(region.project(name).intervals), theirs, 1e-6)
    points = np.random.default_rng(0).normal([0.15, 0], 0.1, (200, 2))
    np.testing.assert_array_equal(region.contains(points), quadric(points) <= 0)
    assert 0 < region.contains(points).sum() < 200 and "black" in str(region)


def kleibergen_2005(y, x, z, beta, weights):
    """S, K and the rank statistic for centred data, with an n-by-n matrix of dependence."""
    n, f, q = len(y), z * (y - x @ beta)[:, None], [z * column[:, None] for column in x.T]

    def cov(a, b):
        return (a - a.mean(0)).T @ weights @ (b - b.mean(0)) / n

    inverse, g = np.linalg.inv(cov(f, f)), f.mean(0)
    d = np.column_stack([part.mean(0) - cov(part, f) @ inverse @ g for part in q])
    score = d.T @ inverse @ g
    rest = cov(q[0], q[0]) - cov(q[0], f) @ inverse @ cov(f, q[0])
    rank = n * d[:, 0] @ np.linalg.solve(rest, d[:, 0])
    return n * g @ inverse @ g, n * score @ np.linalg.solve(d.T @ inverse @ d, score), rank


def centred(*arrays):
    return [a - a.mean(0) for a in arrays]


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("ar", {"cov": "cluster", "clusters": np.arange(60) // 2}),
        ("k", {"cov": "hac", "bandwidth": 3}),
        ("clr", {"cov": "robust"}),
    ],
    ids=["ar-cluster", "k-hac", "clr-robust"],
)
@pytest.mark.slow
def test_robust_forms_match_plain_formulas_and_their_sets(method, settings, weak):
    y, x, z = weak(32)
    model = jg.IV(y, x, z, **settings)
    check_duality(model, method)
    test = model.test(np.full(32, 0.5), method)
    cov = jg.kernels.Covariance(settings["cov"], settings.get("clusters"), 30, bandwidth=3)
    for i in (0, 15, 31):
        s, k, r = kleibergen_2005(*centred(y[i], x[i], z[i]), [0.5], reference.dependence(cov, 60))
        ratio = (s - r + np.sqrt((s + r) ** 2 - 4 * (s - k) * r)) / 2
        assert test.statistic[i] == pytest.approx({"ar": s, "k": k, "clr": ratio}[method], 1e-9)


@pytest.mark.slow
def test_a_robust_subvector_test_finds_the_global_minimum(weak):
    y, x, z = weak(8, q=4, p=2)
    test = jg.IV(y, x, z, cov="robust", small_sample=True).test(0.5, "s", "x1")
    for i in range(8):

        def objective(angle, data=centred(y[i], x[i], z[i])):  # noqa: B008
            return kleibergen_2005(*data, [0.5, np.tan(angle)], np.eye(60))[0]

        start = min(np.linspace(-1.57, 1.57, 150), key=objective)
        least = optimize.minimize_scalar(objective, bounds=(start - 0.03, start + 0.03)).fun
        assert test.p_value[i] == pytest.approx(stats.f.sf(least * 55 / 60 / 3, 3, 55), 1e-6)


@pytest.mark.simulates
@pytest.mark.parametrize("method", ["wang-zivot", "bonferroni"])
@pytest.mark.slow
def test_conservative_sets_invert_their_tests(method, weak):
    y, x, z = (part[20::11] for part in weak())
    found = check_duality(jg.IV(y, x, z), method)
    assert found.bounded.any()
    if method == "wang-zivot":
        u, regressor, instruments = centred(y[0], x[0], z[0])
        explained = u - reference.residual(
            u, regressor - reference.residual(regressor, instruments)
        )
        statistic = jg.IV(y, x, z).test(np.zeros(4), method).statistic[0]
        assert statistic == pytest.approx(60 * explained @ explained / (u @ u))


def test_one_instrument_makes_the_sets_agree_and_a_bad_member_is_isolated(weak):
    y, x, z = weak(q=1)
    y[5, 0] = np.nan
    model = jg.IV(y * 1e6, x * 1e6, z)
    with pytest.warns(jg.JaxgmmWarning, match="1 of 64"):
        ar = model.confidence_set("ar", critical_values="chi2")
        score = model.confidence_set("k")
    assert np.flatnonzero(ar.status).tolist() == [5] and not ar.empty.any()
    np.testing.assert_allclose(score.intervals[:, :2], ar.intervals, 1e-8)
    assert np.isnan(score.intervals[:, 2]).all()


def test_requests_that_cannot_be_met_say_why(draw):
    y, x, z = draw(p=2)
    model = jg.IV(y, x, z)
    for call, message in [
        (lambda: model.confidence_set("ar"), "confidence_region"),
        (lambda: model.test(0, "bonferroni"), "one endogenous regressor"),
        (lambda: model.test(0, "k", critical_values="f"), "only to the method"),
        (lambda: model.test(0, "ar", estimator="liml"), "only to the method"),
        (lambda: model.test([0, 0, 0], "ar"), "does not fit"),
        (lambda: model.test(0, "ar", "x3"), "Unknown coefficient"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            call()
    with pytest.raises(jg.EstimationError, match="too few clusters"):
        jg.IV(y, x[:, 0], z, cov="cluster", clusters=np.arange(80) % 3).test(0, "ar")


@pytest.mark.parametrize("method", ["k", "clr"])
@pytest.mark.engine
def test_joint_regions_hold_what_ivmodels_accepts(weak, method):
    y, x, z = (a[40:44] for a in weak(q=4, p=2))
    points = 1 + np.random.default_rng(0).normal(size=(12, 1, 2)) / 3
    region = jg.IV(y, x, z).confidence_region(method, 0.9)
    found = region.contains(points)
    for (i, j), inside in np.ndenumerate(found):
        assert inside == (TESTS[method](z[j], x[j], y[j], points[i, 0])[1] >= 0.1)
    assert 0.2 < found.mean() < 0.8
    alone = jg.IV(y[0], x[0], z[0]).confidence_region(method, 0.9)
    assert (alone.contains(points[:, 0]) == found[:, 0]).all() and "contains" in str(alone)
    with pytest.raises(jg.InputError, match="no projections"):
        alone.project("x1")
