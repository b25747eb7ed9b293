"""LIML's errors, HFUL, UJIVE and the jackknife AR test, against dense versions."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmm as jg
from tests.models.remedies import dense

pytestmark = pytest.mark.filterwarnings("ignore:UJIVE depends")
CASES = [("plain", 1), ("weighted", 2), ("absorbed", 1)]


@pytest.mark.parametrize(("kind", "p"), CASES)
@pytest.mark.parametrize(("estimator", "alpha"), [("liml", 0), ("fuller", 1)])
def test_many_errors_are_hansen_hausman_and_neweys(kind, p, estimator, alpha):
    case = dense.case(kind, p=p)
    fit = case.model(jg, "homoskedastic").fit(estimator, errors="many")
    params, cov = dense.hhn(*case.dense(), alpha)
    m = len(fit.params)
    assert_allclose(fit.params, params[:m], rtol=1e-9)
    assert_allclose(fit.cov, cov[:m, :m], rtol=1e-8)
    statistic, p_value = dense.modified_cragg_donald(*case.dense())
    assert_allclose([fit.j_test.statistic, fit.j_test.p_value], [statistic, p_value], rtol=1e-8)


@pytest.mark.parametrize(("kind", "p"), CASES)
@pytest.mark.parametrize(("estimator", "alpha"), [("hlim", None), ("hful", None), ("hful", 4)])
def test_hlim_and_hful(kind, p, estimator, alpha):
    case = dense.case(kind, p=p)
    fit = case.model(jg).fit(estimator, alpha=alpha)
    beta, cov = dense.hful(*case.dense(), alpha or estimator == "hful")
    assert_allclose(fit.params[:p], beta, rtol=1e-9)
    assert_allclose(fit.cov[:p, :p], cov, rtol=1e-8)
    assert_allclose(fit.j_test.statistic, dense.jackknife_j(*case.dense(), beta), rtol=1e-8)
    assert fit.j_test.df == 5 - p and fit.j_test.name == "Jackknife J"


def test_hful_has_one_variance_under_either_covariance():
    case = dense.case()
    assert_allclose(case.model(jg, "homoskedastic").fit("hful").cov, case.model(jg).fit("hful").cov)


def judges(kind, p):
    """Rows 0 to 2 have leverage one: in a chain, so that each is alone once the last has gone."""
    case = dense.case(kind, p=p)
    chain = np.zeros((len(case.y), 3))
    chain[[0, 0, 2, 2, 3], [0, 1, 1, 2, 2]] = 1
    return case._replace(
        z=np.column_stack([case.z, chain[:, :2]]),
        controls=np.column_stack([case.controls, chain[:, 2]]),
    )


@pytest.mark.parametrize(("kind", "p"), CASES)
def test_ujive_drops_rows_of_leverage_one_and_counts_them(kind, p):
    case = judges(kind, p)
    beta, robust, misspecified, kept = dense.ujive(*case.dense())
    assert case.rows.sum() - kept == 3
    with pytest.warns(jg.JaxgmmWarning, match="Dropped 3 rows of leverage one"):
        fit, other = (case.model(jg).fit("ujive", errors=e) for e in ("sandwich", "misspecified"))
    assert (fit.n, fit.dropped, len(fit.names)) == (kept, 3, p + 2 + (kind != "absorbed"))
    assert "3 rows of leverage one dropped" in str(fit)
    assert_allclose(fit.params[:p], beta, rtol=1e-9)
    assert_allclose(fit.cov[:p, :p], robust, rtol=1e-8)
    assert_allclose(other.cov[:p, :p], misspecified, rtol=1e-8)
    y, x, _, *controls = left = dense.without_leverage_one(*case.dense())
    gamma = np.linalg.lstsq(np.column_stack(controls), y - x @ beta)[0]
    assert_allclose(fit.params[p : p + 2], gamma[:2], rtol=1e-8)
    assert_allclose(fit.j_test.statistic, dense.jackknife_j(*left, beta), rtol=1e-8)


def test_ujive_warns_if_the_level_of_y_moves_it():
    case = dense.case()
    with pytest.warns(jg.JaxgmmWarning, match="Subtract their means"):
        case._replace(y=case.y + 10).model(jg).fit("ujive")
    with warnings.catch_warnings(action="error"):
        case._replace(y=case.y - case.y.mean(), x=case.x - case.x.mean()).model(jg).fit("ujive")
        case._replace(y=case.y + 10).model(jg).fit("ujive", errors="misspecified")


def test_the_modified_j_has_a_p_value_beyond_the_range_of_the_finite_sum():
    case = dense.case(n=700, q=280)
    batch = jg.IV(*(np.stack([a] * 2) for a in case[:4]), dtype="float32")
    expected = dense.modified_cragg_donald(*case.dense())[1]
    assert_allclose(batch.fit("liml", errors="many").j_test.p_value, expected, atol=0.01)


@pytest.mark.parametrize(("kind", "p"), CASES)
def test_the_jackknife_ar_test(kind, p):
    case, value = dense.case(kind, p=p), np.array([0.7, 1.2])[:p]
    y, x, *rest = case.dense()
    test = case.model(jg).test(value[::-1], "jackknife-ar", target=range(p)[::-1])
    statistic = dense.jackknife_statistic(y - x @ value, *rest)
    assert_allclose([test.statistic, test.p_value], [statistic, stats.norm.sf(statistic)], 1e-8)


@pytest.mark.parametrize("kind", ["plain", "absorbed"])
@pytest.mark.parametrize("equal_rows", [True, False])
def test_the_pretest_with_many_rows_pools_equal_ones_or_takes_blocks(kind, equal_rows):
    case = dense.case(kind, n=700, q=10)
    if equal_rows:
        cells = np.arange(700) % 24
        weights = None if case.weights is None else 1 + cells % 2.0
        case = case._replace(z=case.z[cells], controls=case.controls[cells], weights=weights)
    _, x, *rest = case.dense()
    found = case.model(jg).diagnostics()
    assert_allclose(found.jackknife_f, dense.jackknife_statistic(x[:, 0], *rest), rtol=1e-8)
    assert found.to_frame().value["Jackknife F"] == found.jackknife_f
    assert "jackknife F is" in " ".join(str(found).split())


def test_the_pretest_is_left_out_with_few_instruments_unless_it_is_asked_for():
    case = dense.case()
    _, x, *rest = case.dense()
    assert case.model(jg).diagnostics().jackknife_f is None
    asked = case.model(jg).diagnostics(pretest=True)
    assert_allclose(asked.jackknife_f, dense.jackknife_statistic(x[:, 0], *rest), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*data sets failed")
def test_a_value_is_in_the_jackknife_set_exactly_when_the_test_accepts_it(weak):
    model = jg.IV(*weak(q=8), cov="robust")
    found = model.confidence_set("jackknife-ar", 0.9)
    good = found.status == 0
    assert good.mean() > 0.8 and found.bounded.any() and np.isinf(found.width).any()
    for value in [*np.linspace(-2, 4, 13), -300, 1e6]:
        accepts = model.test(value, "jackknife-ar").p_value >= 0.1
        assert (found.contains(value) == accepts)[good].all()
    finite = np.isfinite(ends := found.intervals[:, 0, 1])
    assert_allclose(model.test(np.where(finite, ends, 0), "jackknife-ar").p_value[finite], 0.1)


def test_a_jackknife_variance_that_is_not_positive_is_a_status():
    rng = np.random.default_rng(0)
    y, x, z = rng.normal(size=(300, 9)), rng.normal(size=(300, 9)), rng.normal(size=(300, 9, 5))
    with np.errstate(invalid="ignore"):
        ones, none = np.ones((9, 1)), np.zeros((9, 0))
        bad = np.isnan(
            [dense.jackknife_statistic(v, own, ones, none) for v, own in zip(y, z, strict=True)]
        )
    with pytest.warns(jg.JaxgmmWarning, match="VARIANCE_NOT_POSITIVE"):
        test = jg.IV(y, x, z, intercept=True).test(0, "jackknife-ar")
    assert 0 < bad.sum() < 300 and ((test.status == jg.Status.VARIANCE_NOT_POSITIVE) == bad).all()
    with pytest.raises(jg.EstimationError, match="variance is not positive"):
        jg.IV(*(a[bad][0] for a in (y, x, z))).confidence_set("jackknife-ar")


def test_many_controls_get_a_warning_from_the_jackknife_test():
    case = dense.case(q=12)
    many = case._replace(controls=np.random.default_rng(0).normal(size=(90, 20)))
    with pytest.warns(jg.JaxgmmWarning, match="Move dummies to `absorb`"):
        many.model(jg).test(1.0, "jackknife-ar")


@pytest.mark.parametrize(
    ("cov", "remedy"),
    [("homoskedastic", '"liml", errors="many"'), ("robust", '"hful"'), ("hac", '"cue", errors')],
)
def test_many_weak_instruments_get_a_warning_that_names_the_remedy(cov, remedy):
    case = dense.case(q=12)
    model = case._replace(z=np.random.default_rng(1).normal(size=(90, 12))).model(jg, cov)
    with pytest.warns(jg.JaxgmmWarning, match=f"many instruments.*{remedy}"):
        model.fit("liml")
    assert remedy in " ".join(str(model.diagnostics()).split())
    case.model(jg, cov).fit("liml")  # strong ones get none
