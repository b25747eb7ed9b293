"""Wang and Zivot's score test and its sets (Stock, Wright and Yogo 2002, section 5.3)."""

from jax.typing import ArrayLike

from jaxgmm.kernels.core.wald import Intervals
from jaxgmm.kernels.inference.null_hypothesis import (
    Evidence,
    Null,
    RobustTest,
    Target,
    at_null,
    invert,
    projection_in,
)
from jaxgmm.kernels.numerics.distributions import chi2_tail


def _wang_zivot(evidence: Evidence, null: Null) -> RobustTest:
    on = projection_in(evidence)
    df = on.q - on.p + null.tested
    return null.result(null.plain_score, df, chi2_tail(df, null.plain_score))


def wang_zivot_test(evidence: Evidence, value: ArrayLike, target: Target = None) -> RobustTest:
    """The usual GMM score test with its variance taken under the hypothesis.

    Under homoskedasticity the statistic is n u' P u / u'u, where P projects on P_z x. It is at
    most Anderson and Rubin's, so it takes that test's chi-squared critical value.
    """
    return _wang_zivot(evidence, at_null(evidence, value, target))


def wang_zivot_set(evidence: Evidence, level: ArrayLike = 0.95, target: int = 0) -> Intervals:
    """The values of one coefficient that `wang_zivot_test` accepts."""
    return invert(lambda null: _wang_zivot(evidence, null), evidence, level, target, "plain_score")
