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
    """Coefficients and their estimated covariance.

    Attributes:
        params: (p,), the coefficients.
        cov: (p, p), their covariance, whose diagonal holds the squared standard errors.
        status: a code of `Status`. Unless it is `OK`, `params` and `cov` are NaN.
    """

    params: Array
    cov: Array
    status: Array


class Statistic(NamedTuple):
    """A test statistic that is asymptotically chi-squared under its null hypothesis.

    Attributes:
        statistic: its value, a scalar.
        df: its degrees of freedom, as a float.
        status: a code of `Status`. Unless it is `OK`, `statistic` is NaN.
    """

    statistic: Array
    df: Array
    status: Array


class Intervals(NamedTuple):
    """A confidence set for one coefficient: a union of disjoint closed intervals.

    Attributes:
        intervals: (pieces, 2), the lower and upper end of each piece, in ascending order. A ray has
            an infinite end. Rows of NaN pad the array to a fixed shape, so an empty set is all NaN.
        status: a code of `Status`. Unless it is `OK`, `intervals` is all NaN too, so only the
            status tells a failure from an empty set.
    """

    intervals: Array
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


def delta_method(estimate: Estimate, function: Callable[[Array], ArrayLike]) -> Estimate:
    """Estimate a function g of the coefficients b, with the delta method's covariance J V J'.

    V is the covariance of b, and J is the Jacobian of g at b, by automatic differentiation.

    Args:
        estimate: b and V.
        function: g, a differentiable JAX function from (p,) coefficients to a scalar or an array.

    Returns:
        An `Estimate` of the m elements of g(b), flattened to (m,). Its status is that of `estimate`
        if that failed, and otherwise `NON_FINITE` if g(b) or its covariance is not finite.
    """

    def flat(params: Array) -> Array:
        return jnp.ravel(jnp.asarray(function(params)))

    value = flat(estimate.params)
    slope = jax.jacfwd(flat)(estimate.params)
    cov = mm(slope, estimate.cov, slope.T)
    finite = require(jnp.isfinite(value).all() & jnp.isfinite(cov).all(), Status.NON_FINITE)
    status = first_failure(estimate.status, finite)
    return blank(status, Estimate(value, cov, status))


def wald_test(estimate: Estimate, value: ArrayLike) -> Statistic:
    """Test that the coefficients equal `value`, by Wald's (b - value)' inv(V) (b - value).

    To test only some coefficients, or a function of them, apply `delta_method` first.

    Args:
        estimate: the coefficients b and their covariance V.
        value: (p,), the coefficients under the null hypothesis, or one scalar for all of them.

    Returns:
        A `Statistic` with p degrees of freedom. Its status is that of `estimate` if that failed,
        `NON_FINITE` if b - value is not finite, or `SINGULAR_COVARIANCE` if V is singular.
    """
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
    """The Wald confidence interval for one coefficient: b +- critical * its standard error.

    Args:
        estimate: the coefficients and their covariance.
        level: the coverage, between 0 and 1. It is ignored if `critical` is given.
        target: the position of the coefficient in `estimate.params`.
        critical: a scalar critical value, such as a quantile of t. The default is the normal
            quantile at (1 + level) / 2.

    Returns:
        `Intervals` with one piece. Its status is that of `estimate` if that failed, and otherwise
        `NON_FINITE` if the width is not finite.
    """
    centre = estimate.params[target]
    if critical is None:
        critical = ndtri((1 + jnp.asarray(level, centre.dtype)) / 2)
    half = critical * jnp.sqrt(estimate.cov[target, target])
    status = first_failure(estimate.status, require(jnp.isfinite(half), Status.NON_FINITE))
    return Intervals(blank(status, jnp.stack([centre - half, centre + half])[None]), status)
