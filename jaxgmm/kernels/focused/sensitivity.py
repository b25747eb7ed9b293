"""The range of each candidate's AMSE when no set of moments is known to be valid.

This is the analysis that appendix B of DiTraglia (2016) outlines. The overidentifying restrictions
confine tau in some directions, and bounds on its elements confine it in the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.errors import InputError
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.focused.focus import Focus
from jaxgmm.kernels.numerics.distributions import chi2_quantile
from jaxgmm.kernels.numerics.linalg import cholesky
from jaxgmm.kernels.numerics.products import mm

_MAX_STEPS = 2000
_GROWTH = 4.0


class Sensitivity(NamedTuple):
    """The least and the greatest AMSE of each candidate, (m,), over the region for tau."""

    least: Array
    greatest: Array
    status: Array


def _follow_path(
    whitened: Array, slope: Array, critical: Array, start: Array, gain: Array | None
) -> tuple[Array, Array]:
    """A barrier method on the box |v| < 1, with J(v) = |whitened - slope v|^2.

    It maximises gain' v where J < critical or, without a gain, minimises J until that holds.
    Returns the point, and whether the path was followed to its end.
    """
    end = jnp.finfo(start.dtype).eps ** -0.5 / 10

    def room(v: Array) -> Array:
        return critical - jnp.sum((whitened - mm(slope, v)) ** 2)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        v, t, count = state
        rise, curve = 2 * mm(slope.T, mm(slope, v) - whitened), 2 * mm(slope.T, slope)
        if gain is None:
            gradient, hessian = t * rise, t * curve
        else:
            gradient = rise / room(v) - t * gain
            hessian = curve / room(v) + jnp.outer(rise, rise) / room(v) ** 2
        gradient += 2 * v / (1 - v**2)
        hessian += jnp.diag(2 * (1 + v**2) / (1 - v**2) ** 2)
        step = mm(cholesky(hessian).inverse, gradient)
        decrement = jnp.sqrt(jnp.maximum(step @ gradient, 0))  # damping by it keeps v inside
        return v - step / (1 + decrement), jnp.where(decrement < 0.25, _GROWTH * t, t), count + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[1] < end) & (gain is not None or room(state[0]) <= 0)

    state: tuple[Array, ...] = (start, jnp.full_like(critical, 0.01), jnp.int32(0))
    state = jax.lax.while_loop(lambda s: unfinished(s) & (s[2] < _MAX_STEPS), advance, state)
    return state[0], ~unfinished(state)


def sensitivity(focus: Focus, bounds: Array, level: ArrayLike = 0.95) -> Sensitivity:
    """AMSE over the tau with |tau| <= `bounds`, (s,), that a J test of size 1 - level accepts.

    The `Focus` may rest on any consistent estimate, such as that from all the moments. It must
    have one target.
    """
    if len(focus.risk) > 1:
        raise InputError("The sensitivity analysis takes one target.")
    mask = (focus.jacobian != 0).any(axis=1)  # the others are absent, or belong to controls
    whitener, df = (
        focus.overidentifying(mask),
        mask.sum(dtype=bounds.dtype) - focus.jacobian.shape[1],
    )
    critical = chi2_quantile(level, jnp.maximum(df, 1))
    whitened, slope = mm(whitener, focus.moments), mm(whitener, focus.embed * bounds)
    start, _ = _follow_path(whitened, slope, critical, jnp.zeros_like(bounds), None)
    feasible = jnp.sum((whitened - mm(slope, start)) ** 2) < critical

    def furthest(gain: Array) -> tuple[Array, Array]:
        unit = gain / (jnp.abs(gain).sum() + jnp.finfo(gain.dtype).tiny)
        v, done = _follow_path(whitened, slope, jnp.where(feasible, critical, 1e30), start, unit)
        return gain @ v, done

    gains = focus.loadings[:, 0] * bounds
    (up, down), done = jax.vmap(jax.vmap(furthest))(jnp.stack([gains, -gains]))
    status = first_failure(
        focus.status,
        require(feasible, Status.EMPTY_REGION),
        require(done.all(), Status.NOT_CONVERGED),
    )
    least = focus.variance + jnp.minimum(jnp.minimum(up, down), 0) ** 2
    return blank(status, Sensitivity(least, focus.variance + jnp.maximum(up, down) ** 2, status))
