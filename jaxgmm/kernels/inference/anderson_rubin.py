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
    """The second degrees of freedom, or None for chi-squared: the default for robust forms."""
    if isinstance(evidence, Projection):
        return None if f_form is False else evidence.df
    return evidence.df_denominator if f_form else None


def _judge(evidence: Evidence, null: Null, tested: int, f_form: bool | None) -> RobustTest:
    on, denominator = projection_in(evidence), f_denominator(evidence, f_form)
    df = on.q - on.p + tested
    if denominator is None:
        return null.result(null.objective, df, chi2_tail(df, null.objective))
    return null.result(null.objective / df, df, f_tail(df, denominator, null.objective / df))


def ar_test(
    evidence: Evidence, value: ArrayLike, target: Target = None, *, f_form: bool | None = None
) -> RobustTest:
    """Test that the endogenous coefficients, or those at the positions in `target`, equal `value`.

    Under homoskedasticity S = (n - q - k) u' P_z u / u' M_z u, and otherwise S is the continuously
    updated objective. It is minimised over the other coefficients, and has q degrees of freedom
    less one for each. The F form, the default under homoskedasticity, divides S by them.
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
    """The values of one coefficient that `ar_test` accepts; in closed form if homoskedastic.

    With `joint` above 1, this is the projection of the joint region for that many coefficients.
    """
    if not isinstance(evidence, Projection):
        return invert(lambda null: _judge(evidence, null, joint, f_form), evidence, level, target)
    df = evidence.q - evidence.p + joint
    chi2 = f_denominator(evidence, f_form) is None
    critical = chi2_quantile(level, df) if chi2 else df * f_quantile(level, df, evidence.df)
    (position,) = positions(evidence.p, target)
    ends = ends_below(whole_spectrum(evidence), critical / evidence.df, position)
    return from_ends(*ends, usable(evidence))
