"""The objectives of GMM and of generalised empirical likelihood, in one form.

With f(theta) the rows of moments, each is the maximum over multipliers l of psi(f l), less a term
that is free of theta. So its derivatives follow from those of psi, and none passes through a
matrix inverse.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm.kernels.core.covariance import (
    Covariance,
    cluster_sums,
    count_rows,
    effective_rows,
    factor_covariance,
    has_time_grid,
    independent_units,
    moment_covariance,
    moments_in_time,
    residual_share,
)
from jaxgmm.kernels.core.hac import convolve, window_at_lags
from jaxgmm.kernels.numerics.linalg import cholesky, diagonal, tolerance
from jaxgmm.kernels.numerics.products import mm, row_sums

Moments = Callable[[Array], Array]  # from (p,) parameters to (n, q) rows
ROBUST = Covariance("robust")
_MAX_STEPS = 60
_ROUNDING = 1e3  # a step that loses at most this many machine epsilons of the value is taken
_GAIN_POWER = 1.25  # the multipliers have converged once a step promises eps to this power


class Dual(NamedTuple):
    """The inner maximum at one theta."""

    value: Array  # infinite if there is none
    multipliers: Array  # (q,)
    whitener: Array  # (q, q): half the curvature in the multipliers is -inv(whitener' whitener)


class Objective(NamedTuple):
    """A function of theta to minimise."""

    rows: Moments  # zero in the columns that are not in use
    dual: Callable[[Array], Dual]  # from the rows
    psi: Callable[[Array], Array]

    def __call__(self, theta: Array) -> Array:
        """The value, whose first derivative is exact by the envelope theorem."""
        rows = self.rows(theta)
        dual = self.dual(jax.lax.stop_gradient(rows))
        live = self.psi(mm(rows, dual.multipliers))
        return dual.value + (live - jax.lax.stop_gradient(live))


def masked(moments: Moments, mask: Array | None) -> Moments:
    """The moments in `mask`, (q,) bool, with zeros for the others."""
    return moments if mask is None else lambda theta: jnp.where(mask, moments(theta), 0)


def _quadratic_dual(rows: Array, whitener: Array, good: Array) -> Dual:
    white = mm(whitener, row_sums(rows)[0])
    value = jnp.sum(white**2)
    return Dual(jnp.where(good & (value >= 0), value, jnp.inf), mm(white, whitener), whitener)


def weighted(moments: Moments, variance: Array, mask: Array) -> Objective:
    """n g' W g for the mean moments g in `mask`, where W inverts their block of `variance`."""
    factor = cholesky(variance, jnp.where(mask, tolerance(variance) * diagonal(variance), jnp.inf))
    full = jnp.all(factor.kept == mask)
    return Objective(
        masked(moments, mask),
        lambda f: _quadratic_dual(f, factor.whitener / len(f) ** 0.5, full),
        lambda v: 2 * v.sum(),
    )


def continuously_updated(
    moments: Moments, cov: Covariance, mask: Array, present: Array | None = None
) -> Objective:
    """n g' inv(S) g with S at the same theta (Stock, Wright and Yogo 2002, eq. 11)."""

    def dual(f: Array) -> Dual:
        n = effective_rows(f, cov, present)
        s = moment_covariance(f, cov, present)
        units = independent_units(cov, n, present)
        factor, status = factor_covariance(s, mask, cov, units)
        return _quadratic_dual(f, factor.whitener / jnp.sqrt(n), status == 0)

    def psi(v: Array) -> Array:
        return (
            2 * v.sum()
            - effective_rows(v, cov, present) * moment_covariance(v[:, None], cov, present)[0, 0]
        )

    return Objective(masked(moments, mask), dual, psi)


def cu_objective(moments: Array, cov: Covariance = ROBUST, mask: Array | None = None) -> Array:
    """The continuously updated GMM objective n g' inv(S) g at one parameter value.

    g is the mean of the moments, and S is their `moment_covariance` at the same value (Stock,
    Wright and Yogo 2002, eq. 11). At the true value the objective is asymptotically chi-squared,
    with one degree of freedom for each moment, however weak the identification. Use `vmap` for
    many values or subsets.

    Args:
        moments: (n, q), the moments at that value, one row for each observation.
        cov: a robust, cluster or HAC covariance; a homoskedastic one raises an `InputError`.
        mask: (q,) bool, the moments to use, or None for all.

    Returns:
        A scalar. There is no status: it is NaN if S is singular or a moment in use is not finite.
    """
    mask = jnp.ones(moments.shape[1], bool) if mask is None else mask
    objective = continuously_updated(lambda f: f, cov, mask)
    value = objective.dual(objective.rows(moments)).value
    return jnp.where(value < jnp.inf, value, jnp.nan)


def _moving_averages(f: Array, cov: Covariance, present: Array | None) -> tuple[Array, Array]:
    """Averages over `bandwidth` periods, and the factor that makes the objective chi-squared.

    Their variance is about that of Bartlett's window with the same bandwidth (Smith 2011). On a
    time grid, whose series can be short, the averages that reach past an end count too.
    """
    series, bandwidth = moments_in_time(f, cov, present), jnp.asarray(cov.bandwidth)
    weights = window_at_lags(series, lambda lags: jnp.clip((bandwidth + 1) / 2 - lags, 0, 1))
    weights /= weights.sum()
    smooth = convolve(series, weights).reshape(len(series), -1).T
    if not has_time_grid(cov):
        smooth = jnp.where(
            jnp.arange(len(f))[:, None] < count_rows(f, present), smooth[: len(f)], 0
        )
    return smooth, jnp.sum(weights**2)


class _Ascent(NamedTuple):
    """The state of Newton's method for the multipliers in `likelihood`."""

    multipliers: Array  # the best so far
    value: Array  # psi there
    step: Array  # the next one to try
    whitener: Array  # as in `Dual`
    gain: Array  # the rise that a full step promises; NaN if the curvature is singular
    steps: Array


def likelihood(
    moments: Moments,
    cov: Covariance,
    mask: Array,
    kind: Literal["el", "et"],
    start: Array,
    present: Array | None = None,
) -> Objective:
    """2 max sum rho(f l), with rho(v) = ln(1 + v) for "el" and 1 - exp(-v) for "et".

    The units are rows, clusters' sums, or under HAC moving averages of rows. `start` is any
    value of the parameters.
    """

    def units(theta: Array) -> Array:
        f = masked(moments, mask)(theta)
        if cov.kind == "cluster":
            return cluster_sums(f, cov)
        return _moving_averages(f, cov, present)[0] if cov.kind == "hac" else f

    shape = jax.eval_shape(moments, start)
    ones = jnp.ones((len(shape), 1), shape.dtype)
    scale = residual_share(ones, cov, present)
    if cov.kind == "hac":
        scale *= _moving_averages(ones, cov, present)[1]

    def psi(v: Array) -> Array:
        if kind == "et":
            return -2 * scale * jnp.expm1(-v).sum()
        # Owen's logarithm, which is quadratic where a unit's probability would exceed 1.
        edge = 1 / v.size - 1
        beyond = jnp.minimum(v - edge, 0) * v.size
        return 2 * scale * jnp.sum(jnp.log1p(jnp.where(v > edge, v, edge)) + beyond - beyond**2 / 2)

    def dual(rows: Array) -> Dual:
        f = jax.lax.stop_gradient(rows)
        eps = jnp.finfo(rows.dtype).eps
        least_gain = eps**_GAIN_POWER

        def advance(state: _Ascent) -> _Ascent:
            trial = state.multipliers + state.step
            v = mm(f, trial)
            slope, curve = jax.jvp(jax.grad(psi), (v,), (jnp.ones_like(v),))
            factor = cholesky((f.T * -curve / 2) @ f)
            white = mm(factor.whitener, slope @ f / 2)
            gain = jnp.where(jnp.all(factor.kept == mask), jnp.sum(white**2), jnp.nan)
            value = psi(v)
            step = mm(white, factor.whitener)
            better = value >= state.value - _ROUNDING * eps * (1 + jnp.abs(state.value))
            return _Ascent(
                multipliers=jnp.where(better, trial, state.multipliers),
                value=jnp.where(better, value, state.value),
                step=jnp.where(better, step, state.step / 2),
                whitener=jnp.where(better, factor.whitener, state.whitener),
                gain=jnp.where(better, gain, state.gain),
                steps=state.steps + 1,
            )

        def unfinished(state: _Ascent) -> Array:
            return (state.gain > least_gain) & (state.steps < _MAX_STEPS)

        zero = jnp.zeros_like(f[0])
        one = jnp.ones((), f.dtype)
        first = _Ascent(
            multipliers=zero,
            value=-one,  # below psi(0) = 0, so that the first trial is taken
            step=zero,
            whitener=jnp.outer(zero, zero),
            gain=one,
            steps=jnp.int32(0),
        )
        last = jax.lax.stop_gradient(jax.lax.while_loop(unfinished, advance, first))
        converged = last.gain <= least_gain
        # If zero lies outside the moments' convex hull, the multipliers run off in some direction.
        found = converged & ((mm(f, last.multipliers).min() < 0) | (last.value < 1))
        # One more Newton step gives the multipliers their derivative in the rows.
        slope = jax.grad(psi)(mm(rows, last.multipliers)) @ rows / 2
        multipliers = last.multipliers + mm(last.whitener.T, last.whitener, slope)
        value = jnp.where(found, jnp.maximum(last.value, 0), jnp.inf)
        return Dual(value, multipliers, last.whitener)

    return Objective(units, dual, psi)
