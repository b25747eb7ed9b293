"""Minimise an `Objective`: damped Gauss-Newton, several starts, and optax as a fallback.

Lengths in theta are measured by how much they change the rows of moments, relative to the rows'
own size. So the damping, the starts and the test of convergence do not depend on units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm.kernels.core.status import Status, first_failure, require
from jaxgmm.kernels.estimators.bilinear_objective import half_sphere
from jaxgmm.kernels.estimators.objectives import Moments, Objective
from jaxgmm.kernels.numerics.linalg import cholesky, diagonal, inverse, inverse_sqrt, tolerance
from jaxgmm.kernels.numerics.products import mm, quadratic, row_products, row_sums

Box = tuple[
    Array, Array
]  # lower and upper bounds, (p,) each; where they meet, a parameter is fixed

_FAR = 20.0  # a solve that has gone this far without converging is drifting
_TOO_FAR = 1e7
_DESCENTS = 3
_ROUGH = 0.1


class Solved(NamedTuple):
    """The last iterate of a solve, whatever its status."""

    theta: Array
    value: Array
    gradient_norm: Array  # of the objective, in the parameters that no bound holds
    steps: Array
    status: Array


class _Local(NamedTuple):
    """The objective near a point. Its derivatives are halved."""

    value: Array
    gradient: Array
    gauss: Array  # Gauss-Newton's part of the Hessian, which is never negative
    hessian: Array
    metric: Array


def unbounded(start: Array) -> Box:
    """No bounds."""
    return jnp.full_like(start, -jnp.inf), jnp.full_like(start, jnp.inf)


def derivatives(rows: Moments, theta: Array) -> tuple[Array, Array]:
    """The rows, (n, q), and their derivatives, (p, n, q)."""
    identity = jnp.eye(theta.size, dtype=theta.dtype)
    return jax.vmap(lambda t: jax.jvp(rows, (theta,), (t,)), out_axes=(None, 0))(identity)


def _metric(f: Array, slopes: Array) -> Array:
    (squares,) = row_sums(f * f)
    return row_products(slopes * inverse_sqrt(squares * (squares > 0).sum(), squares > 0))


def metric(rows: Moments, theta: Array) -> Array:
    """The (p, p) matrix in which a step of length 1 changes the moments by their own size."""
    return _metric(*derivatives(rows, theta))


def _local(objective: Objective, theta: Array, curved: bool) -> _Local:
    f, slopes = derivatives(objective.rows, theta)
    value, multipliers, whitener = objective.dual(f)
    along = mm(slopes, multipliers)
    weights, bend = jax.linearize(jax.grad(objective.psi), mm(f, multipliers))
    bent = jax.vmap(bend)(along)

    def slopes_along(at: Array) -> Array:
        return derivatives(lambda inner: mm(objective.rows(inner), multipliers), at)[1]

    second = derivatives(slopes_along, theta)[1] if curved else 0
    gradient, cross, rest = row_sums(
        (weights * along).T,
        jnp.moveaxis(weights[:, None] * slopes + bent[..., None] * f, 1, 0),
        jnp.moveaxis(weights * second + bent[:, None] * along, 2, 0),
    )
    white = mm(cross, whitener.T) / 2
    gauss = mm(white, white.T)
    value = jnp.where(jnp.isfinite(gradient).all() & (value >= 0), value, jnp.inf)
    return _Local(value, gradient / 2, gauss, gauss + rest / 2, _metric(f, slopes))


def _free(theta: Array, gradient: Array, box: Box) -> Array:
    return ((theta > box[0]) | (gradient < 0)) & ((theta < box[1]) | (gradient > 0))


def _inverse(a: Array, free: Array) -> tuple[Array, Array]:
    factor = cholesky(a, jnp.where(free, tolerance(a) * jnp.abs(diagonal(a)), jnp.inf))
    return factor.inverse, jnp.all(factor.kept == free)


def _step(at: _Local, free: Array, damping: Array) -> Array:
    """Levenberg and Marquardt's step. It has the full Hessian where that is positive definite."""
    curvature = jnp.where(_inverse(at.hessian, free)[1], at.hessian, at.gauss)
    size = jnp.sum(_inverse(at.metric, free)[0] * curvature)
    return -mm(_inverse(curvature + damping * size * at.metric, free)[0], at.gradient)


def descend(
    objective: Objective, start: Array, box: Box, max_steps: int, rough: bool = False
) -> Solved:
    """Damped Gauss-Newton on the exact gradient, until an undamped step is negligible.

    A `rough` descent only finds a start: it stops early, and takes the rows as linear at each step.
    """
    eps, start = float(jnp.finfo(start.dtype).eps), jnp.clip(start, *box)
    State = tuple[Array, _Local, Array, Array, Array, Array, Array]

    def advance(state: State) -> State:
        theta, at, trial, damping, first, _, count = state
        new = _local(objective, trial, not rough)
        better = (new.value <= at.value * (1 + 1e3 * eps) + eps**2) & (new.value < jnp.inf)
        theta, at = jax.tree.map(lambda a, b: jnp.where(better, a, b), (trial, new), (theta, at))
        damping = jnp.where(better, damping / 10, jnp.maximum(10 * damping, 1e-3))
        free = _free(theta, at.gradient, box)
        full, damped = jax.vmap(lambda d: _step(at, free, d))(jnp.stack([0 * damping, damping]))
        settled = (quadratic(at.metric, full) <= (_ROUGH**2 if rough else eps)) | (
            jnp.abs(full) <= 100 * eps * jnp.abs(theta)
        ).all()
        trial = jnp.clip(theta + jnp.where(settled, full, damped), *box)
        return (
            theta,
            at,
            trial,
            damping,
            jnp.where(count < 0, new.metric, first),
            settled,
            count + 1,
        )

    def travelled(state: State) -> Array:
        return jnp.sqrt(quadratic(state[4], state[0] - start))

    def unfinished(state: State) -> Array:
        going = (
            ~state[5]
            & (state[1].value < jnp.inf)
            & (state[3] < 1 / eps)
            & (travelled(state) < _TOO_FAR)
        )
        return (state[6] < 0) | going & (state[6] < max_steps)

    zero, square = jnp.zeros((), start.dtype), jnp.outer(start, start) * 0
    nothing = _Local(zero + jnp.inf, 0 * start, square, square, square)
    state = (start, nothing, start, zero, square, jnp.asarray(False), jnp.int32(-1))
    theta, at, trial, _, _, settled, count = state = jax.lax.while_loop(unfinished, advance, state)
    free = _free(theta, at.gradient, box)
    # Where the objective is flat, a step of zero is no sign of a minimum.
    isolated = _inverse(at.hessian, free)[1]
    status = first_failure(
        require(at.value < jnp.inf, Status.NON_FINITE),
        require(settled & isolated | (travelled(state) < _FAR), Status.DIVERGED),
        require(settled, Status.NOT_CONVERGED),
        require(isolated, Status.UNIDENTIFIED),
    )
    norm = 2 * jnp.linalg.norm(jnp.where(free, at.gradient, 0))
    return Solved(jnp.where(status == 0, trial, theta), at.value, norm, count, status)


def scatter(rows: Moments, centre: Array, box: Box) -> Array:
    """Points around `centre` in the free parameters, out to where they alone drive the moments."""
    m, free = metric(rows, centre), box[0] < box[1]
    whitener = cholesky(m, jnp.where(free, tolerance(m) * diagonal(m), jnp.inf)).whitener
    directions = half_sphere(centre.size + 1)[1:]
    offsets = directions[:, 1:] / (directions[:, :1] + 0.01)
    return jnp.clip(centre + jnp.asarray(offsets, m.dtype) @ whitener, *box)


def descend_from_several(
    objective: Objective, start: Array, box: Box, max_steps: int, extra: Array | None = None
) -> Solved:
    """The lowest of the descents from `start`, from the best points around it, and from `extra`."""
    start = jnp.clip(start, *box)
    points = scatter(objective.rows, start, box)
    values = jax.lax.map(
        lambda at: objective.dual(objective.rows(at)).value,
        points,
        batch_size=len(points) // start.size,
    )
    starts = [
        start[None],
        points[jax.lax.top_k(-values, _DESCENTS)[1]],
        *([] if extra is None else [extra]),
    ]
    found = jax.vmap(lambda at: descend(objective, at, box, max_steps))(jnp.concatenate(starts))
    # Among descents that end equally low, one that converged wins, and then the first.
    rows, least = objective.rows(start), found.value.min()
    scale = jnp.nan_to_num(jnp.sum(mm(rows, objective.dual(rows).whitener.T) ** 2), posinf=1)
    near = found.value <= least + tolerance(start) ** 0.5 * (jnp.minimum(scale, 1) + least)
    best = jnp.argmax(near * (1 + (found.status == 0)))
    return jax.tree.map(lambda part: part[best], found)


def run_optimizer(
    objective: Objective, start: Array, box: Box, max_steps: int, optimizer: Any
) -> tuple[Array, Array]:
    """The best point that an optax optimiser visits, and its steps.

    It works in the coordinates of `metric`, on the objective over the number of rows.
    """
    import optax

    optimizer, start = optax.with_extra_args_support(optimizer), jnp.clip(start, *box)
    whitener, rows = cholesky(metric(objective.rows, start)).whitener, len(objective.rows(start))

    def place(u: Array) -> Array:
        return jnp.clip(start + mm(u, whitener), *box)

    def function(u: Array) -> Array:
        return objective(place(u)) / rows

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        u, inner, best, least, _, count = state
        value, gradient = jax.value_and_grad(function)(u)
        updates, inner = optimizer.update(
            gradient, inner, u, value=value, grad=gradient, value_fn=function
        )
        moving = jnp.linalg.norm(gradient) > tolerance(u) * 100
        return (
            u + updates,
            inner,
            jnp.where(value < least, u, best),
            jnp.fmin(value, least),
            moving,
            count + 1,
        )

    zero = jnp.zeros_like(start)
    state = (zero, optimizer.init(zero), zero, zero[0] + jnp.inf, jnp.asarray(True), jnp.int32(0))
    state = jax.lax.while_loop(lambda s: s[4] & (s[5] < max_steps), advance, state)
    return place(state[2]), state[5]


def implicit(objective: Callable[[Array], Objective], solved: Solved, box: Box) -> Solved:
    """The solution, with its derivative in all that `objective(theta)` closes over.

    By the implicit function theorem that is -inv(Hessian) times the gradient's derivative. The
    objective may itself depend on theta, as the weight of iterated GMM does.
    """
    solved = jax.lax.stop_gradient(solved)
    free = (solved.theta > box[0]) & (solved.theta < box[1])

    def gradient(theta: Array) -> Array:
        rows, dual, psi = objective(theta)
        f, pull = jax.vjp(rows, theta)
        multipliers = dual(f).multipliers
        weights = jax.grad(psi)(mm(f, multipliers))
        return jnp.where(free, pull(weights[:, None] * multipliers)[0], theta - solved.theta)

    def solve_linear(linear: Any, right: Array) -> Array:
        return mm(inverse(jax.jacfwd(linear)(jnp.zeros_like(right))), right)

    theta = jax.lax.custom_root(gradient, solved.theta, lambda _, at: at, solve_linear)
    return solved._replace(theta=theta)
