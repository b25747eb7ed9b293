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
    close_gaps,
    count_rows,
    factor_covariance,
    independent_units,
    moment_covariance,
)
from jaxgmm.kernels.numerics.linalg import cholesky, diagonal, tolerance
from jaxgmm.kernels.numerics.products import mm, row_sums

Moments = Callable[[Array], Array]  # from (p,) parameters to (n, q) rows
ROBUST = Covariance("robust")
_MAX_STEPS = 60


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
        n = count_rows(f, present)
        s, units = moment_covariance(f, cov, present), independent_units(cov, n, present)
        factor, status = factor_covariance(s, mask, cov, units)
        return _quadratic_dual(f, factor.whitener / jnp.sqrt(n), status == 0)

    def psi(v: Array) -> Array:
        return (
            2 * v.sum() - count_rows(v, present) * moment_covariance(v[:, None], cov, present)[0, 0]
        )

    return Objective(masked(moments, mask), dual, psi)


def cu_objective(moments: Array, cov: Covariance = ROBUST, mask: Array | None = None) -> Array:
    """The continuously updated objective of (n, q) moments, or of those in `mask`.

    It is NaN if their covariance is singular. Use `vmap` for many parameter values or subsets.
    """
    mask = jnp.ones(moments.shape[1], bool) if mask is None else mask
    objective = continuously_updated(lambda f: f, cov, mask)
    value = objective.dual(objective.rows(moments)).value
    return jnp.where(value < jnp.inf, value, jnp.nan)


def _smoothed(f: Array, bandwidth: Array) -> tuple[Array, Array]:
    """Moving averages over `bandwidth` rows, and the factor that makes the objective chi-squared.

    Their variance is about that of Bartlett's window with the same bandwidth (Smith 2011).
    """
    size = 1 << (2 * len(f) - 1).bit_length()
    lag = jnp.arange(size, dtype=f.dtype)
    weights = jnp.clip((bandwidth + 1) / 2 - jnp.minimum(lag, size - lag), 0, 1)
    weights /= weights.sum()
    smooth = jnp.fft.irfft(jnp.fft.rfft(f.T, size) * jnp.fft.rfft(weights).real, size)
    return smooth[:, : len(f)].T, jnp.sum(weights**2)


def likelihood(
    moments: Moments,
    cov: Covariance,
    mask: Array,
    kind: Literal["el", "et"],
    present: Array | None = None,
) -> Objective:
    """2 max sum rho(f l), with rho(v) = ln(1 + v) for "el" and 1 - exp(-v) for "et".

    The units are rows, clusters' sums, or under HAC moving averages of rows.
    """

    def units(theta: Array) -> Array:
        f = masked(moments, mask)(theta)
        if cov.kind == "cluster":
            return jax.ops.segment_sum(f, cov.clusters, cov.groups)  # type: ignore[arg-type]
        if cov.kind != "hac":
            return f
        smooth = _smoothed(close_gaps(f, present), jnp.asarray(cov.bandwidth))[0]
        return jnp.where(jnp.arange(len(f))[:, None] < count_rows(f, present), smooth, 0)

    def psi(v: Array) -> Array:
        scale = _smoothed(v[:, None], jnp.asarray(cov.bandwidth))[1] if cov.kind == "hac" else 1
        if kind == "et":
            return -2 * scale * jnp.expm1(-v).sum()
        # Owen's logarithm, which is quadratic where a unit's probability would exceed 1.
        edge = 1 / v.size - 1
        beyond = jnp.minimum(v - edge, 0) * v.size
        return 2 * scale * jnp.sum(jnp.log1p(jnp.where(v > edge, v, edge)) + beyond - beyond**2 / 2)

    def dual(rows: Array) -> Dual:
        f, eps = jax.lax.stop_gradient(rows), jnp.finfo(rows.dtype).eps

        def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
            at, value, step, whitener, gain, count = state
            v = mm(f, at + step)
            slope, curve = jax.jvp(jax.grad(psi), (v,), (jnp.ones_like(v),))
            factor = cholesky((f.T * -curve / 2) @ f)
            white = mm(factor.whitener, slope @ f / 2)
            promise = jnp.where(jnp.all(factor.kept == mask), jnp.sum(white**2), jnp.nan)
            new = (at + step, psi(v), mm(white, factor.whitener), factor.whitener, promise)
            better = new[1] >= value - 1e3 * eps * (1 + jnp.abs(value))
            old = (at, value, step / 2, whitener, gain)
            return (*(jnp.where(better, a, b) for a, b in zip(new, old, strict=True)), count + 1)

        zero, one = jnp.zeros_like(f[0]), jnp.ones((), f.dtype)
        state: tuple[Array, ...] = (zero, -one, zero, jnp.outer(zero, zero), one, jnp.int32(0))
        state = jax.lax.while_loop(
            lambda s: (s[4] > eps**1.25) & (s[5] < _MAX_STEPS), advance, state
        )
        # If zero lies outside the moments' convex hull, the multipliers run off in some direction.
        found = (state[4] <= eps**1.25) & ((mm(f, state[0]).min() < 0) | (state[1] < 1))
        at, value, _, whitener = jax.lax.stop_gradient(state[:4])
        # One more Newton step gives the multipliers their derivative in the rows.
        at += mm(whitener.T, whitener, jax.grad(psi)(mm(rows, at)) @ rows / 2)
        return Dual(jnp.where(found, jnp.maximum(value, 0), jnp.inf), at, whitener)

    return Objective(units, dual, psi)
