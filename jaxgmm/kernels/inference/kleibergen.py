"""Kleibergen's K test and its confidence sets (Stock, Wright and Yogo 2002, eq. 9)."""

from typing import NamedTuple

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
_TIGHTENING = 100  # the descent ends at a relative gain this many times below `tolerance`


class _Descent(NamedTuple):
    """The state of the minimisation of K over the untested coefficients.

    Attributes:
        weights: (p + 1,), the weights on w of the best residual so far.
        score: the last step's bound on K there.
        previous: the score one step earlier.
        steps: how many steps have been taken.
    """

    weights: Array
    score: Array
    previous: Array
    steps: Array


def _least_score(on: Projection, null: Null) -> Array:
    """K minimised over the free coefficients from LIML. Each step minimises a bound on it."""
    residual = mm(null.basis.T, on.residual, null.basis)

    def advance(state: _Descent) -> _Descent:
        form = mm(null.basis.T, score_form(on, state.weights), null.basis)
        best = spectrum(form, form + residual)
        return _Descent(
            weights=mm(null.basis, best.vectors[:, 0]),
            score=on.df * best.roots[0],
            previous=state.score,
            steps=state.steps + 1,
        )

    def unfinished(state: _Descent) -> Array:
        gain = state.previous - state.score
        falling = gain > tolerance(state.score) / _TIGHTENING * (1 + state.score)
        return falling & (state.steps < _MAX_STEPS)

    start = _Descent(null.weights, null.score, previous=null.score + jnp.inf, steps=jnp.int32(0))
    return jax.lax.while_loop(unfinished, advance, start).score


def _judge(evidence: Evidence, null: Null) -> RobustTest:
    """The K test at `null`."""
    score = null.score
    if isinstance(evidence, Projection) and null.tested < evidence.p:
        score = _least_score(evidence, null)
    return null.result(score, null.tested, chi2_tail(null.tested, score))


def k_test(evidence: Evidence, value: ArrayLike, target: Target = None) -> RobustTest:
    """Kleibergen's K test that m endogenous coefficients equal `value`.

    With u = y - x beta, the homoskedastic statistic is K = (n - q - k) u' P u / u' M_z u, where P
    projects on P_z x~ and x~ = x - u (u' M_z x) / (u' M_z u) (Stock, Wright and Yogo 2002, eq. 9).
    It is minimised over the untested coefficients (Londschien and Buehlmann 2024).

    The robust form is that of Kleibergen (2005): the part of `ar_test`'s S that lies along the
    Jacobian z'x, once that is made uncorrelated with z'u. It takes the untested coefficients from
    the continuously updated estimator, and so needs them to be well identified. Both forms are
    compared with chi2(m).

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
    return _judge(evidence, at_null(evidence, value, target))


def k_set(evidence: Evidence, level: ArrayLike = 0.95, target: int = 0) -> Intervals:
    """The confidence set of the values of one coefficient that `k_test` accepts.

    It holds the values at which Kleibergen's (2002) K is at most the `level` quantile of chi2(1). K
    is zero at every turning point of `ar_test`'s S, so there is often a piece far from the
    estimate. For one regressor under homoskedasticity, let S range from `low` to `high`, and let
    t = S - low. Then K = t (high - low - t) / (high - t), and the set follows from two quadratics.
    Otherwise it comes from a search of the whole line.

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
    if not isinstance(evidence, Projection) or evidence.p > 1:
        return invert(lambda null: _judge(evidence, null), evidence, level, target)
    whole = whole_spectrum(evidence)
    (position,) = positions(1, target)
    low, high = evidence.df * whole.roots
    critical = ndtri((1 + jnp.asarray(level, low.dtype)) / 2) ** 2
    # K equals `critical` at t = lower and t = upper, and exceeds it between them. If it never
    # does, `lower` is put beyond the range of t, so that the near piece is the whole line.
    middle = (high - low + critical) / 2
    upper = middle + jnp.sqrt(middle**2 - critical * high)
    lower = jnp.where(jnp.isnan(upper) | (high <= critical), 2 * high, critical * high / upper)
    near, unbounded = ends_below(whole, (low + lower) / evidence.df, position)
    far, open_gap = ends_below(whole, (low + upper) / evidence.df, position)
    # The far piece shrinks to a point if exactly identified, or if z fits some combination of w.
    split = (evidence.q > 1) & (1 - whole.shares[1] > tolerance(low)) & (far[0] < jnp.inf)
    far = jnp.where(split, far, jnp.inf)
    # Merge the two ascending pairs of ends.
    first = jnp.minimum(near, far)
    second = jnp.maximum(near, far)
    inner = (jnp.minimum(first[1], second[0]), jnp.maximum(first[1], second[0]))
    ends = jnp.stack([first[0], *inner, second[1]])
    return from_ends(ends, unbounded | (split & ~open_gap), usable(evidence))
