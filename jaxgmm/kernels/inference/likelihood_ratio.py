"""Moreira's conditional likelihood ratio test and sets (Stock, Wright and Yogo 2002, eq. 10)."""

import jax.numpy as jnp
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
from jaxgmm.kernels.numerics.distributions import clr_critical, clr_tail


def quasi_ratio(objective: Array, score: Array, strength: Array) -> Array:
    """(S - r + sqrt((S - r)^2 + 4 K r)) / 2, in a form that does not cancel when r is large."""
    gap = objective - strength
    root = jnp.sqrt(gap**2 + 4 * score * strength)
    return jnp.where(gap < 0, 2 * score * strength / (root - gap), (gap + root) / 2)


def _judge(evidence: Evidence, null: Null) -> RobustTest:
    on = projection_in(evidence)
    if isinstance(evidence, Projection):
        ratio = jnp.maximum(null.objective - on.df * whole_spectrum(on).roots[0], 0)
    else:
        ratio = quasi_ratio(null.objective, null.score, null.strength)
    return null.result(ratio, null.tested, clr_tail(null.tested, on.q - on.p, ratio, null.strength))


def clr_test(evidence: Evidence, value: ArrayLike, target: Target = None) -> RobustTest:
    """Test that the endogenous coefficients, or those at the positions in `target`, equal `value`.

    Under homoskedasticity the statistic is S less its minimum, and otherwise Kleibergen's (2005)
    combination of S, K and a rank statistic. The p-value conditions on that rank statistic.
    """
    return _judge(evidence, at_null(evidence, value, target))


def clr_set(evidence: Evidence, level: ArrayLike = 0.95, target: int = 0) -> Intervals:
    """The values of one coefficient that `clr_test` accepts.

    Under homoskedasticity the ratio and the rank statistic have a constant sum, so the test
    compares S with one threshold (Mikusheva 2010), and the set is in closed form.
    """
    if not isinstance(evidence, Projection):
        return invert(lambda null: _judge(evidence, null), evidence, level, target)
    whole, (position,) = whole_spectrum(evidence), positions(evidence.p, target)
    critical = clr_critical(level, evidence.q - evidence.p, evidence.df * whole.roots[1])
    ends = ends_below(whole, whole.roots[0] + critical / evidence.df, position)
    return from_ends(*ends, usable(evidence))
