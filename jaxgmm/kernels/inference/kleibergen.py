"""Kleibergen's K test and its confidence sets (Stock, Wright and Yogo 2002, eq. 9)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxgmm.kernels.core.confidence_sets import from_ends
from jaxgmm.kernels.core.gram import Projection
from jaxgmm.kernels.core.spectrum import ends_below, spectrum
from jaxgmm.kernels.core.wald import Intervals
from jaxgmm.kernels.inference.null_hypothesis import (
    Evidence,
    Null,
    RobustTest,
    Target,
    at_null,
    invert,
    positions,
    score_form,
    usable,
    whole_spectrum,
)
from jaxgmm.kernels.numerics.distributions import chi2_tail
from jaxgmm.kernels.numerics.linalg import tolerance
from jaxgmm.kernels.numerics.products import mm

_MAX_STEPS = 500


def _least_score(on: Projection, null: Null) -> Array:
    """K minimised over the free coefficients from LIML. Each step minimises a bound on it."""
    residual = mm(null.basis.T, on.residual, null.basis)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, score, _, count = state
        form = mm(null.basis.T, score_form(on, weights), null.basis)
        best = spectrum(form, form + residual)
        return mm(null.basis, best.vectors[:, 0]), on.df * best.roots[0], score, count + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        _, score, before, count = state
        return (before - score > tolerance(score) / 100 * (1 + score)) & (count < _MAX_STEPS)

    state: tuple[Array, ...] = (null.weights, null.score, null.score + jnp.inf, jnp.int32(0))
    return jax.lax.while_loop(unfinished, advance, state)[1]


def _judge(evidence: Evidence, null: Null) -> RobustTest:
    score = null.score
    if isinstance(evidence, Projection) and null.tested < evidence.p:
        score = _least_score(evidence, null)
    return null.result(score, null.tested, chi2_tail(null.tested, score))


def k_test(evidence: Evidence, value: ArrayLike, target: Target = None) -> RobustTest:
    """Test that the endogenous coefficients, or those at the positions in `target`, equal `value`.

    Under homoskedasticity K = (n - q - k) u' P u / u' M_z u, where P projects on P_z x~ and
    x~ = x - u (u' M_z x) / (u' M_z u). It is then minimised over the other coefficients
    (Londschien and Buehlmann 2024). The robust form is that of Kleibergen (2005).
    """
    return _judge(evidence, at_null(evidence, value, target))


def k_set(evidence: Evidence, level: ArrayLike = 0.95, target: int = 0) -> Intervals:
    """The values of one coefficient that `k_test` accepts.

    K is zero at every turning point of S, so there is often a piece far from the estimate.
    For one regressor under homoskedasticity, let S range from `low` to `high`, and t = S - low.
    Then K = t (high - low - t) / (high - t), and the set follows from two quadratics.
    """
    if not isinstance(evidence, Projection) or evidence.p > 1:
        return invert(lambda null: _judge(evidence, null), evidence, level, target)
    whole, (position,) = whole_spectrum(evidence), positions(1, target)
    low, high = evidence.df * whole.roots
    critical = ndtri((1 + jnp.asarray(level, low.dtype)) / 2) ** 2
    middle = (high - low + critical) / 2
    upper = middle + jnp.sqrt(middle**2 - critical * high)
    lower = jnp.where(jnp.isnan(upper) | (high <= critical), 2 * high, critical * high / upper)
    near, unbounded = ends_below(whole, (low + lower) / evidence.df, position)
    far, open_gap = ends_below(whole, (low + upper) / evidence.df, position)
    # The far piece shrinks to a point if exactly identified, or if z fits some combination of w.
    split = (evidence.q > 1) & (1 - whole.shares[1] > tolerance(low)) & (far[0] < jnp.inf)
    far = jnp.where(split, far, jnp.inf)
    first, second = jnp.minimum(near, far), jnp.maximum(near, far)
    inner = (jnp.minimum(first[1], second[0]), jnp.maximum(first[1], second[0]))
    ends = jnp.stack([first[0], *inner, second[1]])
    return from_ends(ends, unbounded | (split & ~open_gap), usable(evidence))
