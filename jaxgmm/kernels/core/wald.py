"""Wald tests and intervals, and the result types that every test and confidence set shares."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.numerics.linalg import cholesky
from jaxgmm.kernels.numerics.products import mm


class Estimate(NamedTuple):
    """Coefficients and their estimated covariance."""

    params: Array  # (p,)
    cov: Array  # (p, p)
    status: Array


class Statistic(NamedTuple):
    """A test statistic that is chi-squared under its null hypothesis."""

    statistic: Array
    df: Array
    status: Array


class Intervals(NamedTuple):
    """A confidence set for one coefficient."""

    intervals: Array  # (pieces, 2) ascending; infinite ends for rays, NaN rows as padding
    status: Array

    @property
    def width(self) -> Array:
        """The pieces' total length: 0 if empty, infinite if unbounded, NaN if failed."""
        return blank(self.status, jnp.nansum(self.intervals[..., 1] - self.intervals[..., 0], -1))

    def covers(self, value: ArrayLike) -> Array:
        """1.0 if `value` is in the set and 0.0 if not. NaN if failed, which a sweep counts."""
        at = jnp.asarray(value)[..., None]
        inside = ((self.intervals[..., 0] <= at) & (at <= self.intervals[..., 1])).any(-1)
        return blank(self.status, inside.astype(self.intervals.dtype))


def delta_method(estimate: Estimate, function: Callable[[Array], Array]) -> Estimate:
    """A differentiable function of the coefficients, with the covariance J V J'."""

    def flat(params: Array) -> Array:
        return jnp.ravel(jnp.asarray(function(params)))

    value, slope = flat(estimate.params), jax.jacfwd(flat)(estimate.params)
    cov = mm(slope, estimate.cov, slope.T)
    finite = require(jnp.isfinite(value).all() & jnp.isfinite(cov).all(), Status.NON_FINITE)
    status = first_failure(estimate.status, finite)
    return blank(status, Estimate(value, cov, status))


def wald_test(estimate: Estimate, value: ArrayLike) -> Statistic:
    """(b - value)' inv(V) (b - value), with one degree of freedom for each coefficient."""
    factor = cholesky(estimate.cov)
    gap = estimate.params - value
    status = first_failure(
        estimate.status,
        require(jnp.isfinite(gap).all(), Status.NON_FINITE),
        require(factor.kept.all(), Status.SINGULAR_COVARIANCE),
    )
    statistic = jnp.sum(mm(factor.whitener, gap) ** 2)
    return Statistic(blank(status, statistic), jnp.asarray(gap.size, gap.dtype), status)


def wald_interval(
    estimate: Estimate, level: ArrayLike = 0.95, target: int = 0, critical: ArrayLike | None = None
) -> Intervals:
    """b +- critical * se for coefficient `target`; `critical` defaults to the normal quantile."""
    centre = estimate.params[target]
    if critical is None:
        critical = ndtri((1 + jnp.asarray(level, centre.dtype)) / 2)
    half = critical * jnp.sqrt(estimate.cov[target, target])
    status = first_failure(estimate.status, require(jnp.isfinite(half), Status.NON_FINITE))
    return Intervals(blank(status, jnp.stack([centre - half, centre + half])[None]), status)
