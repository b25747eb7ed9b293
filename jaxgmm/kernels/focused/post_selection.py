"""Confidence intervals after a `Rule` (DiTraglia 2016, algorithms 4.1 to 4.3).

After the FMSC or a pretest between two candidates with one suspect moment, they use the exact limit
distribution. Otherwise, or if `exact=False`, they simulate it with `draws` draws from `key`. A
batch saves time by passing (d, J) standard normals as `draws`. Levels and counts are Python
numbers, and `target` picks one of several targets.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxgmm.errors import InputError
from jaxgmm.kernels.core.status import blank
from jaxgmm.kernels.core.wald import Intervals
from jaxgmm.kernels.focused.rules import Rule
from jaxgmm.kernels.focused.selection_limit import SelectionLimit
from jaxgmm.kernels.numerics import global_maximum
from jaxgmm.kernels.numerics.distributions import chi2_quantile
from jaxgmm.kernels.numerics.linalg import cholesky
from jaxgmm.kernels.numerics.order_statistics import (
    count,
    largest_but,
    quantile_error,
    shortest_span,
)
from jaxgmm.kernels.numerics.products import mm, quadratic

_LEAST_TAIL = 5  # draws beyond each end
_UNROLLED = 16  # candidates
_BLOCK = 2**17  # draws at a time, over values of tau
_MAX_ELEMENTS = 2**28
_MAX_ROUNDS = 50
_SECTIONS = 8

Sampler = Callable[[Array], Array]  # from tau to draws of Lambda(tau)


class Bounds(NamedTuple):
    """An interval, and the simulation error of its ends."""

    lower: Array
    upper: Array
    lower_se: Array
    upper_se: Array
    status: Array

    @property
    def width(self) -> Array:
        """NaN if failed."""
        return self.upper - self.lower

    def covers(self, value: ArrayLike) -> Array:
        """1.0 if `value` is inside and 0.0 if not; NaN if failed."""
        ends = jnp.stack([self.lower, self.upper], axis=-1)[..., None, :]
        return Intervals(ends, self.status).covers(value)


def _bounds(rule: Rule, target: int, ends: Array, errors: Array | None = None) -> Bounds:
    """From the ends of an interval for root n times the error."""
    root, estimate = jnp.sqrt(rule.focus.n), rule.estimate[target]
    errors = jnp.zeros_like(ends) if errors is None else errors / root
    lower, upper = estimate - ends[::-1] / root
    return blank(rule.status, Bounds(lower, upper, errors[1], errors[0], rule.status))


def naive_interval(
    rule: Rule, level: ArrayLike = 0.95, target: int = 0, critical: ArrayLike | None = None
) -> Bounds:
    """The textbook interval, which takes the choice or the weights as given, and so undercovers."""
    fitted, weights = rule.focus.fitted, rule.weights
    variance = fitted.textbook[jnp.argmax(weights), target]
    if rule.weigh is not None:
        variance = quadratic(rule.focus.omega, mm(weights, fitted.influence[:, target]))
    if critical is None:
        critical = ndtri((1 + jnp.asarray(level, variance.dtype)) / 2)
    return _bounds(rule, target, jnp.array([-1, 1]) * critical * jnp.sqrt(variance))


def _skipped(draws: int, alpha: float, shortest: bool) -> int:
    """How many draws lie beyond each end, or beyond the two together for the shortest interval."""
    tail = draws * alpha / 2 + 1e-6
    if tail < _LEAST_TAIL:
        needed = int(2 * _LEAST_TAIL / alpha + 0.999)
        raise InputError(f"{draws} draws are too few for this level: use at least {needed:,}.")
    return int(2 * tail if shortest else tail)


def _normals(rule: Rule, key: Array, draws: int | Array) -> Array:
    omega = rule.focus.omega
    if isinstance(draws, int):
        draws = jax.random.normal(key, (len(omega), draws), omega.dtype)
    if (size := math.prod(rule.forms.shape[:2]) * draws.shape[1]) > _MAX_ELEMENTS:
        raise InputError(
            f"This simulation needs {size / 2**27:.0f} GB: use fewer draws or candidates."
        )
    return draws


def _fuses(rule: Rule) -> bool:
    return rule.weigh is None and len(rule.forms) <= _UNROLLED


def _sampler(rule: Rule, normals: Array, target: int) -> Sampler:
    """Step 2 of algorithm 4.1, with the same draws of M for every tau."""
    focus, influence = rule.focus, rule.focus.fitted.influence[:, target]
    root = cholesky(focus.omega).root
    errors, noise = mm(influence, root.T) @ normals, mm(rule.forms, root.T) @ normals
    shifts = mm(influence, focus.embed), mm(rule.forms, focus.embed)

    def one(tau: Array, parts: tuple[Array, ...]) -> tuple[Array, Array]:
        error, noise, bias, drift, constants = parts
        square = sum((row + shift) ** 2 for row, shift in zip(noise, mm(drift, tau), strict=True))
        return error + mm(bias, tau), rule.score(jnp.asarray(square), constants)

    parts = (errors, noise, *shifts, rule.constants)
    if not _fuses(rule):

        def weighted(tau: Array) -> Array:
            values, scores = jax.vmap(partial(one, tau))(parts)
            return jnp.sum(values * jax.vmap(rule.weights_at, 1, 1)(scores), axis=0)

        return weighted

    each = [jax.tree.map(lambda a, j=j: a[j], parts) for j in range(len(errors))]

    def selected(tau: Array) -> Array:  # written out, so that it fuses into one pass
        value, least = one(tau, each[0])
        for other, score in map(partial(one, tau), each[1:]):
            value, least = jnp.where(score < least, other, value), jnp.minimum(score, least)
        return value

    return selected


def _ends(sample: Sampler, points: Array, skipped: int, shortest: bool) -> tuple[Array, Array]:
    """The lower end at the first of two points and the upper at the second, and their errors."""
    pair = jax.lax.map(sample, points)  # outside a loop, XLA recomputes the rule for every draw
    if shortest:  # its ends converge at the cube-root rate, which scales the spread over sections
        size = pair.shape[1] // _SECTIONS
        sections = pair[:, : size * _SECTIONS].reshape(2, _SECTIONS, size)
        parts = jax.vmap(jax.vmap(partial(shortest_span, skipped=skipped // _SECTIONS)))(sections)
        ends = jax.vmap(partial(shortest_span, skipped=skipped))(pair)
        return jnp.diagonal(ends), jnp.diagonal(parts.std(axis=1, ddof=1)) / _SECTIONS ** (1 / 3)
    signs, rank = jnp.array([-1, 1], pair.dtype), jnp.asarray(skipped, pair.dtype)
    turned = signs[:, None] * pair
    ends = jax.vmap(largest_but, (0, None))(turned, rank)
    return signs * ends, jax.vmap(quantile_error, (0, None))(turned, rank)


def known_tau_interval(
    rule: Rule,
    tau: Array,
    key: Array,
    level: float = 0.95,
    draws: int | Array = 10_000,
    *,
    shortest: bool = False,
    target: int = 0,
    exact: bool = True,
) -> Bounds:
    """The interval that would be exact in the limit if `tau`, (s,), were the true bias."""
    if exact and rule.cut is not None:
        return _bounds(
            rule, target, SelectionLimit.after(rule, target).between(level, tau[0], shortest)
        )
    normals = _normals(rule, key, draws)
    skipped = _skipped(normals.shape[1], 1 - level, shortest)
    return _bounds(
        rule,
        target,
        *_ends(_sampler(rule, normals, target), jnp.stack([tau, tau]), skipped, shortest),
    )


def one_step_interval(
    rule: Rule,
    key: Array,
    level: float = 0.95,
    draws: int | Array = 10_000,
    *,
    shortest: bool = False,
    target: int = 0,
    exact: bool = True,
) -> Bounds:
    """`known_tau_interval` at tau-hat. It has no guarantee, but usually covers close to `level`."""
    tau = rule.focus.tau
    return known_tau_interval(
        rule, tau, key, level, draws, shortest=shortest, target=target, exact=exact
    )


def _over(function: Callable[[Array], Array], points: Array, size: int) -> Array:
    """`function` at each point, in blocks. `size` is how many elements one point needs."""
    size = max(min(_BLOCK // size, len(points)), 1)
    padded = jnp.pad(points, ((0, -len(points) % size), (0, 0)))
    found = jax.lax.map(jax.vmap(function), padded.reshape(-1, size, points.shape[1]))
    return found.reshape(-1, *found.shape[2:])[: len(points)]


def _extreme_points(sample: Sampler, points: Array, size: int, skipped: int) -> tuple[Array, Array]:
    """The two points with the lowest and the highest quantile, and those quantiles.

    A point beats the best so far only if more of its draws lie beyond that quantile. So a few
    rounds of counting find the extremes exactly, without a quantile at every point.
    """
    signs, rank = jnp.array([-1, 1], points.dtype), jnp.asarray(skipped, points.dtype)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        index, _, _, rounds = state
        ends = signs * jax.vmap(lambda at, sign: largest_but(sign * sample(at), rank))(
            points[index], signs
        )

        def beyond(point: Array) -> Array:
            found = sample(point)
            return count(found < ends[0], found > ends[1])

        counts = _over(beyond, points, size)
        best = counts.argmax(axis=0).astype(index.dtype)
        better = (counts.max(axis=0) > skipped) & (best != index)
        return jnp.where(better, best, index), ends, better.any(), rounds + 1

    state: tuple[Array, ...] = (jnp.zeros(2, jnp.int32), 0 * signs, jnp.asarray(True), jnp.int32(0))
    index, ends, _, _ = jax.lax.while_loop(lambda s: s[2] & (s[3] < _MAX_ROUNDS), advance, state)
    return points[index], ends


def two_step_interval(
    rule: Rule,
    key: Array,
    level: float = 0.95,
    draws: int | Array = 10_000,
    *,
    split: float = 0.25,
    shortest: bool = False,
    target: int = 0,
    exact: bool = True,
    points: Array | None = None,
) -> Bounds:
    """The union of known-tau intervals over a region for tau. It covers at least `level`.

    The share `split` of 1 - level goes to the region, and the rest to each interval. The region is
    searched globally or, if given, at `points`, (P, s), of the unit ball that maps onto it.
    """
    focus, alpha = rule.focus, (1 - level) * (1 - split)
    factor = cholesky(focus.tau_variance)
    rank = jnp.maximum(factor.kept.sum(dtype=focus.n.dtype), 1)
    axes = factor.root * jnp.sqrt(chi2_quantile(1 - (1 - level) * split, rank))
    if exact and rule.cut is not None and points is None:
        low, high = focus.tau[0] - axes[0, 0], focus.tau[0] + axes[0, 0]
        return _bounds(
            rule,
            target,
            SelectionLimit.after(rule, target).extremes(1 - alpha, low, high, shortest),
        )

    normals = _normals(rule, key, draws)
    skipped, at_tau = _skipped(normals.shape[1], alpha, shortest), _sampler(rule, normals, target)
    size = normals.shape[1] * (1 if _fuses(rule) else len(rule.forms))
    search = points is None and focus.tau.size > 1
    if points is None:
        points = global_maximum.spread(mm(focus.fitted.influence[:, target], focus.embed, axes.T))
    points = jnp.asarray(points, axes.dtype)

    def sample(point: Array) -> Array:
        return at_tau(focus.tau + mm(point, axes))

    if shortest:

        def reach(points: Array) -> Array:
            return _over(lambda at: shortest_span(sample(at), skipped), points, size) * jnp.array(
                [-1, 1]
            )

        points = global_maximum.climb(reach, points) if search else points
        best = points[reach(points).argmax(axis=0)]
    else:
        best, ends = _extreme_points(sample, points, size, skipped)
        if search:  # counts beyond the ends so far, each along a ramp so that there are no ties

            def beyond(point: Array) -> Array:
                excess = jnp.stack([ends[0] - sample(point), sample(point) - ends[1]])
                return jnp.clip(20 * excess / (ends[1] - ends[0]), -1, 1).sum(axis=1)

            found = global_maximum.climb(lambda points: _over(beyond, points, size), points)
            best, ends = _extreme_points(sample, jnp.concatenate([best, found]), size, skipped)
    again, errors = _ends(sample, best, skipped, shortest)
    return _bounds(rule, target, again if shortest else ends, errors)
