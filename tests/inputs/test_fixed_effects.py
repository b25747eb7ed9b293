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
