"""The Bonferroni test and its sets (Stock, Wright and Yogo 2002, section 5.3)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.errors import InputError
from jaxgmm.kernels.core.gram import Projection
from jaxgmm.kernels.core.status import first_failure
from jaxgmm.kernels.core.wald import Intervals
from jaxgmm.kernels.estimators.k_class import tsls
from jaxgmm.kernels.inference.null_hypothesis import (
    Evidence,
    Null,
    RobustTest,
    at_null,
    invert,
)
from jaxgmm.kernels.numerics.distributions import chi2_below, chi_density, normal_below
from jaxgmm.kernels.numerics.products import mm, quadratic

_STRENGTHS = 21  # points in the grid for mu
_REACH = 4.5  # standard deviations of a normal variable that the grid and the lattice cover
_CHI_BELOW = 3  # how far the lattice for a chi variable extends from the root of its df
_CHI_ABOVE = 3.5
_LATTICE_STRIDE = 610  # this and the size are consecutive Fibonacci numbers
_LATTICE_SIZE = 987


def t_tail(q: Array, mu: Array, sin: Array, cos: Array, t: Array) -> Array:
    """The weak-instrument probability that the 2SLS t statistic exceeds t (Staiger and Stock 1997).

    The concentration parameter is mu^2, and the errors' correlation is sin(phi). Let y ~ N(mu, 1),
    r^2 = y^2 + chi2(q - 1) and tan(theta) = (N(0, 1) - tan(phi) mu y / r) / r. The statistic is
    r sin(theta + phi) / cos(phi). The last normal is integrated exactly, and the rest on a lattice.
    """
    sin = jnp.where(t < 0, -sin, sin)  # a negative t is the mirror image of a positive one
    # On the lattice, `shock` is y - mu and `across` is the root of the chi2(q - 1).
    index = jnp.arange(_LATTICE_SIZE, dtype=mu.dtype)
    shock = _REACH * (2 * (index + 0.5) / _LATTICE_SIZE - 1)
    low = jnp.maximum(jnp.sqrt(q - 1) - _CHI_BELOW, 0)
    high = jnp.sqrt(q - 1) + _CHI_ABOVE
    across = low + (high - low) * (index * _LATTICE_STRIDE % _LATTICE_SIZE + 0.5) / _LATTICE_SIZE
    weights = jnp.exp(-(shock**2) / 2) * jnp.where(q > 1, chi_density(q - 1, across), 1)
    r = jnp.sqrt((mu + shock) ** 2 + jnp.where(q > 1, across**2, 0))
    s = jnp.minimum(jnp.abs(t) * cos / r, 1)

    def beyond(c: Array) -> Array:
        """P(theta + phi exceeds the angle whose sine is s and whose cosine is c)."""
        run = c * cos + s * sin
        normal = r * (s * cos - c * sin) / run + sin / cos * mu * (mu + shock) / r
        return jnp.where(run > 0, normal_below(-normal), 0)

    c = jnp.sqrt(1 - s**2)
    tail = weights @ (beyond(c) - beyond(-c)) / weights.sum()
    return jnp.where(t < 0, 1 - tail, tail)


def _bonferroni(on: Projection, null: Null) -> RobustTest:
    """The Bonferroni test at `null`."""
    estimate = tsls(on)
    a = null.basis[:, 0]  # a positive multiple of [-value, 1]
    residual = on.residual
    t = (estimate.params[0] + a[0] / a[1]) / jnp.sqrt(estimate.cov[0, 0])
    # `sin` is the correlation of the first-stage errors with the errors at the hypothesis.
    noise = jnp.sqrt(residual[0, 0])
    spread = jnp.sqrt(quadratic(residual, a))
    sin = mm(residual[0], a) / (noise * spread)
    cos = a[1] * jnp.sqrt(residual[1, 1] - residual[0, 1] ** 2 / residual[0, 0]) / spread
    length = jnp.sqrt(on.df * on.explained[0, 0]) / noise  # the root of q F
    nodes, weights = chi2_below(on.q - 1, length**2)

    def log_p_values(mu: Array) -> Array:
        """The logs of the two-sided p-values of F and t, at the concentration parameter mu^2."""
        first = weights @ (normal_below(length * nodes - mu) - normal_below(-length * nodes - mu))
        second = t_tail(on.q, mu, sin, cos, t)
        first = jnp.where(mu == 0, jnp.maximum(first, 0.5), first)  # no F is too small for mu = 0
        both = jnp.stack([first, second])
        return jnp.log(jnp.maximum(2 * jnp.minimum(both, 1 - both), jnp.finfo(mu.dtype).eps))

    def strength(shift: float) -> Array:
        """The mu at which the mean of q F is about (length + shift)^2."""
        return jnp.sqrt(jnp.maximum(jnp.maximum(length + shift, 0) ** 2 - (on.q - 1), 0))

    grid = jnp.linspace(strength(-_REACH), strength(_REACH) + 1, _STRENGTHS)
    first, second = jax.vmap(log_p_values)(grid).T
    # The larger of the two minima at the ends of each cell, or the value where the two cross.
    lead = first - second
    share = lead[:-1] / (lead[:-1] - lead[1:])
    crossing = jnp.where(lead[:-1] * lead[1:] < 0, first[:-1] + share * jnp.diff(first), -jnp.inf)
    highest = jnp.maximum(jnp.minimum(first, second).max(), crossing.max())
    p_value = 2 * jnp.exp(highest)
    null = null._replace(status=first_failure(null.status, estimate.status))
    return null.result(t, 1, jnp.minimum(p_value, 1))


def _one_regressor(evidence: Evidence) -> Projection:
    """`evidence`, if it is a `Projection` with one endogenous regressor."""
    if not isinstance(evidence, Projection) or evidence.p > 1:
        raise InputError("The Bonferroni test needs one endogenous regressor and homoskedasticity.")
    return evidence


def bonferroni_test(projection: Projection, value: ArrayLike) -> RobustTest:
    """Staiger and Stock's (1997) test that the one endogenous coefficient equals `value`.

    The statistic is the homoskedastic 2SLS t statistic, whose law under weak instruments depends on
    the concentration parameter mu^2. Half of the size goes to an interval for mu^2, from the
    first-stage F. The test rejects if, at every point of that interval, t lies in the tails of its
    law, which hold the other half. So the p-value is twice the maximum over mu^2 of the lesser of
    the two-sided p-values of F and t, and at most 1. It is conservative, and is computed to about
    0.002.

    Args:
        projection: the regression of w on the instruments, from `project`.
        value: the hypothesised coefficient, a scalar.

    Returns:
        A `RobustTest`. Its status is the projection's, `UNIDENTIFIED` if 2SLS has no estimate,
        `NON_FINITE` if `value` is not finite, or `SINGULAR_COVARIANCE` if w is collinear or the
        instruments fit y - x value exactly.

    Raises:
        InputError: unless `projection` is a `Projection` with one endogenous regressor.
    """
    return _bonferroni(_one_regressor(projection), at_null(projection, value))


def bonferroni_set(projection: Projection, level: ArrayLike = 0.95) -> Intervals:
    """The confidence set of the values that `bonferroni_test` accepts (Staiger and Stock 1997).

    It holds the values whose p-value is at least 1 - level, and comes from a search of the whole
    line. Like the test, it is conservative.

    Args:
        projection: the regression of w on the instruments, from `project`.
        level: the confidence level, a scalar between 0 and 1.

    Returns:
        `Intervals`. Its status is the projection's, `UNIDENTIFIED` if there is no instrument,
        `SINGULAR_COVARIANCE` if w is collinear or the test fails at a value that the search tries,
        or `TOO_MANY_PIECES` for more than twelve ends.

    Raises:
        InputError: unless `projection` is a `Projection` with one endogenous regressor.
    """
    on = _one_regressor(projection)
    return invert(lambda null: _bonferroni(on, null), on, level, target=0, guide="plain_score")
