import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.inputs.fixed_effects import FixedEffects
from tests import reference

RNG = np.random.default_rng(0)
FIRM, YEAR = np.arange(80) // 5, RNG.integers(0, 4, 80)


def dummies(*effects):
    return np.column_stack([pd.get_dummies(labels, dtype=float) for labels in effects])


@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_absorbing_equals_dummies(cov, draw):
    y, x, z = draw()
    weights = 10 ** np.linspace(-2, 2, 80) * (np.arange(80) != 3)
    options = {"cov": cov, "weights": weights, "small_sample": True}
    absorbed = jg.IV(y, x, z[:, 1:], z[:, 0], absorb=[FIRM, YEAR], **options)
    controls = np.column_stack([z[:, 0], dummies(FIRM, YEAR)[:, :-1]])
    plain = jg.IV(y, x, z[:, 1:], controls, intercept=False, **options)
    a, b = absorbed.fit("liml"), plain.fit("liml")
    assert a.names == ("x", "control1") and a.df_resid == b.df_resid == 79 - 2 - 19
    assert_allclose([a.params, a.std_errors], [b.params[:2], b.std_errors[:2]], rtol=1e-9)
    assert_allclose(absorbed.test(0.5, "ar").p_value, plain.test(0.5, "ar").p_value, rtol=1e-9)


def test_effects_within_clusters_are_not_counted_and_a_batch_shares_them(draw):
    y, x, z = draw((3,))
    options = {"cov": "cluster", "clusters": FIRM}
    each = options | {"clusters": np.tile(FIRM, (3, 1))}
    fit = jg.IV(y, x, z, absorb=FIRM, small_sample=True, **each).fit()
    plain = jg.IV(y[1], x[1], z[1], dummies(FIRM), intercept=False, **options).fit()
    assert_allclose(fit.cov[1, 0, 0], plain.cov[0, 0] * 16 / 15 * 79 / 78, rtol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_the_rank_and_residuals_are_those_of_thinly_linked_dummies(seed):
    rng = np.random.default_rng(seed)
    effects = [rng.integers(0, levels, 60) for levels in (40, 30, 5)[: 2 + seed % 2]]
    found, matrix = FixedEffects(effects, 60, None), dummies(*effects)
    values = rng.normal(size=(60, 2))
    assert found.rank == np.linalg.matrix_rank(matrix)
    expected = values - matrix @ np.linalg.lstsq(matrix, values)[0]
    assert_allclose(found.remove(values), expected, atol=1e-10)


def test_a_regressor_that_the_effects_absorb_is_named(draw):
    y, _, z = draw()
    with pytest.raises(jg.EstimationError, match=r"constant or collinear.*'x'"):
        jg.IV(y, FIRM * 0.1 + YEAR, z, absorb=[FIRM, YEAR]).fit()


@pytest.mark.parametrize("cov", ["homoskedastic", "robust", "cluster"])
def test_effects_outside_clusters_are_taken_from_n_in_every_statistic(cov, draw):
    y, x, z = draw()
    pairs = np.arange(80) % 40
    options = {"cov": cov, "clusters": FIRM if cov == "cluster" else None, "intercept": False}
    absorbed = jg.IV(y, x, z, absorb=pairs, **options)
    demeaned = jg.IV(*(reference.residual(a, dummies(pairs)) for a in (y, x, z)), **options)
    ours, plain = absorbed.fit("two-step"), demeaned.fit("two-step")
    assert ours.n == 80
    assert_allclose([ours.params[0], ours.cov[0, 0] / 2], [plain.params[0], plain.cov[0, 0]])
    ours, plain = absorbed.diagnostics("z4"), demeaned.diagnostics("z4")
    for name in ("j_test", "c_test", "durbin_wu_hausman", "kleibergen_paap_lm"):
        assert_allclose(2 * getattr(ours, name).statistic, getattr(plain, name).statistic)


def test_hac_counts_effects_only_as_far_as_its_window_misses_them(draw):
    y, x, z = draw()
    for pairs, factor in [(np.arange(80) // 2, 80 / (80 - 40 / 4)), (np.arange(80) % 40, 2)]:
        options = {"cov": "hac", "lags": 3, "intercept": False}  # neighbours have the weight 3 / 4
        plain = jg.IV(*(reference.residual(a, dummies(pairs)) for a in (y, x, z)), **options)
        assert_allclose(jg.IV(y, x, z, absorb=pairs, **options).fit().cov, factor * plain.fit().cov)


@pytest.mark.parametrize("small_sample", [False, True])
def test_effects_within_and_across_clusters_equal_the_model_in_differences(small_sample, draw):
    y, x, z = draw(n=400)
    i = np.arange(400)
    options = {"cov": "cluster", "clusters": i // 2, "absorb": [i // 2, i // 4 * 2 + i % 2]}
    ours = jg.IV(y, x, z, small_sample=small_sample, **options).fit()
    changes = (a[1::2] - a[::2] for a in (y, x, z))
    plain = jg.IV(*changes, cov="robust", absorb=i[:200] // 2, small_sample=small_sample).fit()
    assert_allclose(ours.j_test.statistic, plain.j_test.statistic)
    # The two small-sample factors differ by terms of the order 1 / n.
    assert_allclose(ours.cov, plain.cov, rtol=0.01 if small_sample else 1e-9)


@pytest.mark.parametrize("options", [{"cov": "robust"}, {"cov": "hac", "lags": 2}, {}])
def test_rows_that_are_alone_in_their_level_change_nothing(options, draw):
    data, i = draw(n=160), np.arange(160)
    options = options | {"centered": False, "small_sample": True}
    ours = jg.IV(*data, absorb=np.where(i < 80, i // 4, i), **options).fit()
    plain = jg.IV(*(a[:80] for a in data), absorb=i[:80] // 4, **options).fit()
    assert_allclose(ours.cov, plain.cov)
    assert_allclose(ours.j_test.statistic, plain.j_test.statistic)


def test_clusters_of_such_rows_get_a_warning(draw):
    labels = np.minimum(np.arange(80), 40)
    with pytest.warns(jg.JaxgmmWarning, match="40 of 41 clusters hold only rows that are alone"):
        jg.IV(*draw(), absorb=labels, cov="cluster", clusters=labels)


def test_each_level_counts_as_far_as_it_crosses_clusters(draw):
    y, x, z = draw((2,))
    pairs, clusters = np.arange(80) // 2, np.tile(np.arange(80) // 4, (2, 1))
    clusters[0, 0], clusters[1, :40:2] = 1, 19  # they split 1 pair and 20 pairs
    options = {"cov": "cluster", "clusters": clusters}
    ours = jg.IV(y, x, z, absorb=pairs, **options).fit()
    net = ([reference.residual(one, dummies(pairs)) for one in a] for a in (y, x, z))
    plain = jg.IV(*map(np.array, net), intercept=False, **options).fit()
    assert_allclose((plain.cov / ours.cov).ravel(), [1 - 1 / 80, 1 - 20 / 80])


def test_jive_says_how_much_bias_the_effects_leave(draw):
    with pytest.warns(jg.JaxgmmWarning, match="JIVE keeps about 50% of the bias"):
        jg.IV(*draw(q=8), absorb=np.arange(80) // 2).fit("jive")
