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
    """Wang and Zivot's test at `null`."""
    on = projection_in(evidence)
    df = on.q - on.p + null.tested
    return null.result(null.plain_score, df, chi2_tail(df, null.plain_score))


def wang_zivot_test(evidence: Evidence, value: ArrayLike, target: Target = None) -> RobustTest:
    """Wang and Zivot's (1998) score test that m endogenous coefficients equal `value`.

    This is the usual GMM score statistic, with its variance estimated under the hypothesis. With
    u = y - x beta, its homoskedastic form is n u' P u / u'u, where P projects on P_z x. Its robust
    form is the part of `ar_test`'s S that lies along the Jacobian z'x. Asymptotically it is at most
    S, so it is compared with that test's chi2(q - p + m), which is conservative.

    The untested coefficients take the values that minimise S. What `ar_test` says of their strength
    applies here too.

    Args:
        evidence: the data, reduced to what the test needs. Pass a `Projection`, from
            `project(gram)` or `prepare(data).projection`, for the homoskedastic form. Pass
            `linear_moments(prepare(data), cov)` for the robust, cluster or HAC form.
        value: the hypothesised coefficients, (m,) in the order of `target`, or one scalar for all.
        target: the static position, or m positions, of the endogenous coefficients under test. None
            means all p of them.

    Returns:
        A `RobustTest`. Its status is that of `evidence`, `UNIDENTIFIED` if q < p, `NON_FINITE` if
        `value` is not finite, `SINGULAR_COVARIANCE` if w is collinear or the moments' variance is
        singular, or `NOT_CONVERGED` if the robust form's search over the other coefficients fails.
    """
    return _wang_zivot(evidence, at_null(evidence, value, target))


def wang_zivot_set(evidence: Evidence, level: ArrayLike = 0.95, target: int = 0) -> Intervals:
    """The confidence set of the values of one coefficient that `wang_zivot_test` accepts.

    It holds the values at which Wang and Zivot's (1998) statistic is at most the `level` quantile
    of chi2(q - p + 1), and comes from a search of the whole line.

    Args:
        evidence: the data, reduced to what the test needs. Pass a `Projection`, from
            `project(gram)` or `prepare(data).projection`, for the homoskedastic form. Pass
            `linear_moments(prepare(data), cov)` for the robust, cluster or HAC form.
        level: the confidence level, a scalar between 0 and 1.
        target: the static position of the coefficient among the endogenous regressors.

    Returns:
        `Intervals`. Its status is that of `evidence`, `UNIDENTIFIED` if q < p, or
        `SINGULAR_COVARIANCE` if w is collinear. A search also gives `SINGULAR_COVARIANCE` if the
        test fails at a value that it tries, and `TOO_MANY_PIECES` for more than twelve ends.
    """
    return invert(
        lambda null: _wang_zivot(evidence, null), evidence, level, target, guide="plain_score"
    )
