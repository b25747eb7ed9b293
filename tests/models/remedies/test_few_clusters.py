"""Leverage, two-way clusters and the wild bootstraps, against dense versions."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmm as jg
from tests.models.remedies import dense

CASES = [("plain", 1), ("weighted", 2), ("absorbed", 1)]


@pytest.mark.parametrize(("kind", "p"), CASES)
@pytest.mark.parametrize("errors", ["hc2", "hc3", "cr2", "cr3"])
def test_residuals_are_enlarged_by_leverage(kind, p, errors):
    case, by_row = dense.case(kind, p=p), errors[0] == "h"
    units = (np.arange(len(case.y)) if by_row else case.clusters)[case.rows]
    cov, df = dense.leverage_adjusted(case.dense(), units, -0.5 if errors[2] == "2" else -1)
    fit = case.model(jg, "robust" if by_row else "cluster", small_sample=p == 2).fit(errors=errors)
    m = len(fit.params)
    assert_allclose(fit.cov, cov[:m, :m], rtol=1e-8)
    law = {"cr2": stats.t(df[:m]), "cr3": stats.t(8)}.get(errors)
    law = law or (stats.t(case.rows.sum() - m) if p == 2 else stats.norm)
    assert_allclose(fit.p_values, 2 * law.sf(abs(fit.t_statistics)), rtol=1e-6)
    assert_allclose(fit.conf_int()[:, 1], fit.params + law.ppf(0.975) * fit.std_errors, rtol=1e-7)


def test_tests_and_sets_take_the_errors_and_their_degrees_of_freedom():
    model = dense.case().model(jg, "cluster")
    fit = model.fit(errors="cr2")
    assert_allclose(model.test(0, target=1, errors="cr2").p_value, fit.p_values[1])
    assert_allclose(model.confidence_set(errors="cr2").pieces[0], fit.conf_int()[0])
    region = model.confidence_region("wald", target=[2], errors="cr2")
    assert_allclose(region.projections[0].pieces[0], fit.conf_int()[2])
    assert model.test([0, 0], target=[0, 1], errors="cr2").df_denominator == fit.df_params[:2].min()


@pytest.mark.parametrize("errors", ["hc3", "cr2", "cr3"])
def test_dummies_that_fit_a_row_or_a_cluster_exactly_are_as_good_as_absorbed(errors):
    case = dense.case()
    labels = np.where(np.arange(90) == 0, 9, case.clusters)
    cov = "robust" if errors == "hc3" else "cluster"
    explicit = case._replace(
        controls=np.column_stack([case.controls, dense.dummies(labels)[:, 1:]])
    )
    fits = [c.model(jg, cov).fit(errors=errors) for c in (explicit, case._replace(absorb=labels))]
    assert_allclose(fits[0].p_values[:3], fits[1].p_values, rtol=1e-7)
    assert_allclose(fits[0].cov[:3, :3], fits[1].cov, rtol=1e-8)


def test_ols_takes_its_own_leverage():
    case = dense.case()
    y, x, _, *rest = case.dense()
    expected = dense.leverage_adjusted((y, x, x, *rest), case.clusters, -0.5)[0]
    assert_allclose(case.model(jg, "cluster").fit("ols", errors="cr2").cov, expected, rtol=1e-8)


def two_way(kind="plain", seed=0):
    case = dense.case(kind, n=300, q=2, groups=30, seed=seed)
    return case._replace(clusters=np.column_stack([case.clusters, np.arange(300) % 21]))


def linked(clusters):
    return np.any([np.equal.outer(labels, labels) for labels in clusters.T], axis=0) * 1.0


@pytest.mark.parametrize("kind", ["plain", "weighted"])
def test_two_way_clusters_link_rows_that_share_either(kind):
    case = two_way(kind)
    y, x, z, c, _ = data = case.dense()
    _, projected, e = dense.tsls(*data)
    scores, dependence = np.linalg.pinv(projected) * e, linked(case.clusters[case.rows])
    model = case.model(jg, "cluster", centered=False)
    assert_allclose(model.fit().cov, scores @ dependence @ scores.T, rtol=1e-8)
    assert model.fit().clusters == 21 and "30 by 21 clusters" in str(model.fit())
    small = case.model(jg, "cluster", small_sample=True).fit()
    factor = 21 / 20 * (len(y) - 1) / (len(y) - 4)
    assert_allclose(small.cov, factor * model.fit().cov, rtol=1e-10)
    assert small.df_resid == 20
    net = dense.annihilator(c)
    f = net @ z * (net @ (y - x[:, 0]))[:, None]
    statistic = f.sum(0) @ np.linalg.solve(f.T @ dependence @ f, f.sum(0))
    assert_allclose(model.test(1.0, "ar").statistic, statistic, rtol=1e-8)


def test_a_two_way_covariance_that_is_not_positive_gives_no_strength_and_says_so(card):
    frame = card.assign(region=card.filter(regex="reg66").idxmax(axis=1))
    formula = "lwage ~ exper + expersq + black + smsa + south + [educ ~ nearc2 + nearc4]"
    model = jg.IV.from_formula(formula, frame, cov="cluster", clusters=["region", "age"])
    assert_allclose(model.test(0, "clr").p_value, model.test(0, "ar").p_value, rtol=1e-6)
    with pytest.raises(jg.EstimationError, match="fail to be positive definite: use a Wald test"):
        model.confidence_set("ar")


def test_effects_within_either_clustering_cost_nothing():
    case = two_way()
    case = case._replace(absorb=case.clusters)
    _, projected, e = dense.tsls(*case.dense())
    scores = (np.linalg.pinv(projected) * e)[:3]
    assert_allclose(case.model(jg, "cluster").fit().cov, scores @ linked(case.clusters) @ scores.T)


def test_two_clusterings_may_come_in_any_container():
    case = two_way()
    expected, (g, h) = case.model(jg, "cluster").fit().cov[0, 0], case.clusters.T
    frame = pd.DataFrame(np.column_stack(case[:4]), columns=["y", "x", "a", "b", "c", "d"])
    frame = frame.assign(g=g, h=[f"year {label}" for label in h])
    formula, columns = "y ~ c + d + [x ~ a + b]", frame[["g", "h"]]
    models = [
        *(case.model(jg, "cluster", clusters=c) for c in ([g, h], (h, g), columns, columns.values)),
        *(
            jg.IV.from_formula(formula, frame, cov="cluster", clusters=c)
            for c in (["g", "h"], columns)
        ),
    ]
    assert_allclose([model.fit().cov[0, 0] for model in models], expected)
    batch = [np.stack([a] * 3) for a in case[:4]]
    for clusters in (case.clusters, np.stack([case.clusters] * 3)):
        assert_allclose(
            jg.IV(*batch, cov="cluster", clusters=clusters).fit().cov[:, 0, 0], expected
        )
    for clusters in ({"g": g, "h": h}, pd.MultiIndex.from_frame(columns), [g, h]):
        assert_allclose(
            jg.IV(*batch, cov="cluster", clusters=clusters).fit().cov[:, 0, 0], expected
        )
    with pytest.warns(jg.JaxgmmWarning, match="each of the two data sets its own clusters"):
        pair = jg.IV(*(a[:2] for a in batch), cov="cluster", clusters=[g, h])
    assert list(pair.fit().clusters) == [30, 21]
    assert "two-way" in str(jg.table([models[0].fit()]))
    with pytest.raises(jg.InputError, match="3 columns, and may have one or two"):
        case.model(jg, "cluster", clusters=[g, h, g])


def test_a_two_way_variance_that_is_not_positive_is_the_sum_of_the_one_way_ones():
    rng = np.random.default_rng(0)
    z, u, v = rng.normal(size=(3, 60, 36))
    ways, y, x = np.column_stack(np.divmod(range(36), 6)), z + v + u, 2 * z + v
    first, second, cells = (
        jg.IV(y, x, z, cov="cluster", clusters=labels).fit().std_errors ** 2
        for labels in (*ways.T, np.arange(36))
    )
    expected = np.where(first + second > cells, first + second - cells, first + second)
    assert 5 < np.sum(first + second < cells) < 60
    with pytest.warns(
        jg.JaxgmmWarning, match="two-way variance of x, Intercept is not positive in"
    ):
        fit = jg.IV(y, x, z, cov="cluster", clusters=ways).fit()
    assert_allclose(fit.std_errors**2, expected)

    def moments(theta, data):
        e = data["y"] - theta[0] * data["x"] - theta[1]
        return jnp.column_stack([data["z"] * e, e])

    model = jg.GMM(moments, {"y": y, "x": x, "z": z}, [0, 0], "cluster", 1, clusters=ways)
    with pytest.warns(jg.JaxgmmWarning, match="two-way variance of"):
        assert_allclose(model.fit("one-step").std_errors ** 2, expected, rtol=1e-6)


@pytest.mark.parametrize(("kind", "p"), CASES)
@pytest.mark.parametrize("method", ["wild-wald", "wild-ar"])
def test_the_wild_tests_equal_refitting_under_every_pattern_of_signs(kind, p, method):
    p = 1 if method == "wild-wald" else p
    case, value = dense.case(kind, q=3, p=p, groups=8), np.array([0.8, 1.1])[:p]
    slow = dense.wild_wald if method == "wild-wald" else dense.wild_ar
    expected = slow(case.dense(), case.clusters[case.rows], value.squeeze(), dense.all_signs(8))
    test = case.model(jg, "cluster").test(value, method)
    assert 0 < expected[1] < 1
    assert_allclose([test.statistic, test.p_value], expected, rtol=1e-9)


@pytest.mark.parametrize("method", ["wild-wald", "wild-ar"])
def test_webbs_signs_are_listed_for_very_few_clusters(method):
    case = dense.case(n=40, q=1, groups=4)
    values = [sign * size**0.5 for sign in (1, -1) for size in (0.5, 1, 1.5)]
    slow = dense.wild_wald if method == "wild-wald" else dense.wild_ar
    expected = slow(case.dense(), case.clusters, 0.5, dense.all_signs(4, values))[1]
    model = case.model(jg, "cluster")
    assert_allclose(model.test(0.5, method, signs="webb").p_value, expected)
    with pytest.warns(jg.JaxgmmWarning, match='only 16 patterns.*signs="webb"'):
        model.test(0.5, method)


def test_random_signs_are_seeded_and_near_the_listed_ones():
    model = dense.case(q=2, groups=14).model(jg, "cluster")
    listed = model.test(0.7, "wild-ar", draws=2**14).p_value
    drawn = [model.test(0.7, "wild-ar", seed=seed).p_value for seed in [*range(20), 0]]
    error = np.sqrt(listed * (1 - listed) / 999)
    assert drawn[0] == drawn[-1] and abs(np.mean(drawn) - listed) < error
    assert 0.5 * error < np.std(drawn) < 1.6 * error
    assert model.test(0.7, "wild-ar", draws=2**14, seed=5).p_value == listed


def test_a_cluster_without_weight_changes_no_draw():
    case = dense.case(q=2, groups=16)
    rows = case.clusters != 5
    fewer = dense.Case(*(None if a is None else a[rows] for a in case))
    weighted = case._replace(weights=rows * 1.0)
    first, second = (c.model(jg, "cluster").test(0.7, "wild-wald") for c in (fewer, weighted))
    assert first.p_value == second.p_value > 0


def test_without_clusters_each_row_has_a_sign():
    case = dense.case("absorbed", q=2)
    by_row = case.model(jg, "cluster", clusters=np.arange(90)).test(0.8, "wild-wald")
    assert case.model(jg).test(0.8, "wild-wald").p_value == by_row.p_value > 0


@pytest.mark.parametrize("method", ["wild-wald", "wild-ar"])
def test_a_value_is_in_a_wild_set_when_the_test_accepts_it(weak, method):
    model = jg.IV(*weak(count=32, q=2), cov="cluster", clusters=np.arange(60) % 9)
    found = model.confidence_set(method, 0.9)
    assert found.bounded.any() and np.isinf(found.width).any()
    values = [*np.linspace(-2, 4, 25), -300, 1e5]
    agrees = [found.contains(at) == (model.test(at, method).p_value >= 0.1) for at in values]
    assert np.mean(agrees) > 0.99  # near an end, the steps of the p-value can cross several times
    finite = np.isfinite(ends := found.intervals[:, 0, 1])
    ends = np.where(finite, ends, 0)
    inside, outside = (model.test(ends + step * (1 + ends**2), method) for step in (-1e-8, 1e-8))
    assert ((inside.p_value >= 0.1) & (outside.p_value < 0.1))[finite].all()


def test_a_wild_set_is_found_far_from_a_wild_estimate():
    rng, clusters = np.random.default_rng(0), np.arange(100) // 10
    z, u, v = rng.normal(size=(3, 40, 10))[..., clusters] + rng.normal(size=(3, 40, 100))
    x = 0.8 * u + 0.6 * v
    z -= (
        x
        * (np.sum(z * x, axis=1) - z.sum(1) * x.mean(1) - 0.01)[:, None]
        / (100 * x.var(axis=1))[:, None]
    )
    model = jg.IV(u, x, z, cov="cluster", clusters=clusters)
    accepts = model.test(0, "wild-wald", draws=199).p_value >= 0.05
    assert np.median(model.fit().std_errors[:, 0]) > 1e4 and accepts.mean() > 0.5
    assert (model.confidence_set("wild-wald", draws=199).contains(0) == accepts).all()


def test_the_wild_ar_test_needs_more_clusters_than_instruments():
    model = dense.case(q=9).model(jg, "cluster")
    assert model.test(1.0, "wild-wald").status == 0
    with pytest.raises(jg.EstimationError, match="too few clusters"):
        model.test(1.0, "wild-ar")


def test_the_warning_on_few_clusters_names_the_remedies():
    with pytest.warns(jg.JaxgmmWarning, match='Only 9 clusters.*"wild-ar".*errors="cr2"'):
        dense.case().model(jg, "cluster")
