"""The Anderson-Rubin test and its confidence sets (Stock, Wright and Yogo 2002, eqs. 8 and 11)."""

from jax import Array
from jax.typing import ArrayLike

from jaxgmm.kernels.core.confidence_sets import from_ends
from jaxgmm.kernels.core.gram import Projection
from jaxgmm.kernels.core.spectrum import ends_below
from jaxgmm.kernels.core.wald import Intervals
from jaxgmm.kernels.inference.null_hypothesis import (
    Evidence,
    Null,
    RobustTest,
    Target,
    at_null,
    invert,
    positions,
    projection_in,
    usable,
    whole_spectrum,
)
from jaxgmm.kernels.numerics.distributions import chi2_quantile, chi2_tail, f_quantile, f_tail


def f_denominator(evidence: Evidence, f_form: bool | None) -> Array | None:
    """The F form's second degrees of freedom, or None if the test takes the chi-squared form."""
    if isinstance(evidence, Projection):
        return None if f_form is False else evidence.df
    return evidence.df_denominator if f_form else None


def _judge(evidence: Evidence, null: Null, tested: int, f_form: bool | None) -> RobustTest:
    """The AR test at `null`, with the degrees of freedom for `tested` fixed coefficients."""
    on = projection_in(evidence)
    denominator = f_denominator(evidence, f_form)
    df = on.q - on.p + tested
    if denominator is None:
        return null.result(null.objective, df, chi2_tail(df, null.objective))
    return null.result(null.objective / df, df, f_tail(df, denominator, null.objective / df))


def ar_test(
    evidence: Evidence, value: ArrayLike, target: Target = None, *, f_form: bool | None = None
) -> RobustTest:
    """The Anderson-Rubin test that m endogenous coefficients equal `value`.

    With u = y - x beta, the homoskedastic statistic is S = (n - q - k) u' P_z u / u' M_z u.
    Otherwise S is the continuously updated objective u'z inv(V) z'u, where V is the variance of z'u
    estimated at the same beta (Stock, Wright and Yogo 2002, eqs. 8 and 11). S is minimised over the
    untested coefficients, and compared with chi2(d) for d = q - p + m. The test also has power
    against invalid instruments.

    A test of all p coefficients holds at any strength of the instruments. A test of fewer needs no
    strength in the others only under homoskedasticity or a Kronecker covariance (Guggenberger,
    Kleibergen and Mavroeidis 2024). Otherwise the safe route is the projection of the joint region,
    which is `ar_set` with `joint` equal to p.

    Args:
        evidence: the data, reduced to what the test needs. Pass a `Projection`, from
            `project(gram)` or `prepare(data).projection`, for the homoskedastic form. Pass
            `linear_moments(prepare(data), cov)` for the robust, cluster or HAC form.
        value: the hypothesised coefficients, (m,) in the order of `target`, or one scalar for all.
        target: the static position, or m positions, of the endogenous coefficients under test. None
            means all p of them.
        f_form: whether the statistic is S / d, against F(d, n - q - k), or F(d, G - q) with G
            clusters. None means yes for a `Projection`, and no otherwise.

    Returns:
        A `RobustTest`. Its status is that of `evidence`, `UNIDENTIFIED` if q < p, `NON_FINITE` if
        `value` is not finite, `SINGULAR_COVARIANCE` if w is collinear or the moments' variance is
        singular, or `NOT_CONVERGED` if the robust form's search over the other coefficients fails.

    Example:
        >>> import jax, jaxgmm as jg
        >>> from jaxgmm import kernels as k
        >>> design = jg.designs.LinearIV(500, [0.8, 0.4, 0.0], beta=1.0, rho=0.5)
        >>> with jax.enable_x64():
        ...     sample = k.prepare(design.rows(jax.random.key(0)))
        ...     plain = k.ar_test(sample.projection, 1.0)
        ...     robust = k.ar_test(k.linear_moments(sample, k.Covariance("robust")), 1.0)
        >>> print(f"{plain.p_value:.2f} {robust.p_value:.2f}")
        0.84 0.88
    """
    null = at_null(evidence, value, target)
    return _judge(evidence, null, null.tested, f_form)


def ar_set(
    evidence: Evidence,
    level: ArrayLike = 0.95,
    target: int = 0,
    *,
    f_form: bool | None = None,
    joint: int = 1,
) -> Intervals:
    """The confidence set of the values of one coefficient that `ar_test` accepts.

    It holds the values at which S, minimised over the other coefficients, is at most its critical
    value with q - p + `joint` degrees of freedom (Anderson and Rubin 1949). Under homoskedasticity
    that is a quadratic inequality, so the set is an interval, two rays, the whole line or empty.
    Otherwise it comes from a search of the whole line.

    Args:
        evidence: the data, reduced to what the test needs. Pass a `Projection`, from
            `project(gram)` or `prepare(data).projection`, for the homoskedastic form. Pass
            `linear_moments(prepare(data), cov)` for the robust, cluster or HAC form.
        level: the confidence level, a scalar between 0 and 1.
        target: the static position of the coefficient among the endogenous regressors.
        f_form: whether the critical value comes from F or from chi-squared, as in `ar_test`.
        joint: from 1 to p. Above 1, the set is the projection of the joint region for that many
            coefficients. With p, it needs no strength in the others under any covariance.

    Returns:
        `Intervals`. Its status is that of `evidence`, `UNIDENTIFIED` if q < p, or
        `SINGULAR_COVARIANCE` if w is collinear. A search also gives `SINGULAR_COVARIANCE` if the
        test fails at a value that it tries, and `TOO_MANY_PIECES` for more than twelve ends.
    """
    if not isinstance(evidence, Projection):
        return invert(lambda null: _judge(evidence, null, joint, f_form), evidence, level, target)
    df = evidence.q - evidence.p + joint
    if f_denominator(evidence, f_form) is None:
        critical = chi2_quantile(level, df)
    else:
        critical = df * f_quantile(level, df, evidence.df)
    (position,) = positions(evidence.p, target)
    ends, unbounded = ends_below(whole_spectrum(evidence), critical / evidence.df, position)
    return from_ends(ends, unbounded, usable(evidence))
