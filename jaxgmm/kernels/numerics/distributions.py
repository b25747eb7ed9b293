"""Tail probabilities and quantiles of the null distributions of tests.

`jax.scipy` has no quantiles for these, and its incomplete gamma and beta functions cost more
on the CPU than all the rest of a test. Every argument is a scalar; use `vmap` for more.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, gammaln, ndtri
from jax.typing import ArrayLike

from jaxgmm.kernels.numerics.loops import short_loop

_MAX_FRACTIONS = 1000
_MAX_NEWTON = 100
_TERMS_AT_A_TIME, _FRACTIONS_AT_A_TIME, _STEPS_AT_A_TIME = 8, 16, 2  # as in `short_loop`
_NODES = 40  # of the quadrature in `chi2_below`
_REACH = 6.5  # a chi variable is this far from the root of its df with probability below 1e-10
_HUGE = 1e30  # these two stand in for infinity and zero, and float32 holds both
_TINY = 1e-30
_FRACTION_ROUNDING = 50  # a factor this many machine epsilons from 1 ends a continued fraction
_NEWTON_POWER = 0.45  # after a step below eps to this power, the error is about eps^0.9
_MAX_LOG_STEP = 2  # of Newton's method for a quantile, in ln x
_LEAST_CUBE_ROOT = 0.1  # keeps the start of that method positive


class _Series(NamedTuple):
    """The state of the sum in `chi2_tail`."""

    added: Array  # how many terms
    total: Array
    term: Array  # the next one to add


class _Fraction(NamedTuple):
    """The state of Lentz's method for a continued fraction."""

    m: Array  # the number of the next pair of terms
    c: Array  # the last convergent's numerator over the one before
    d: Array  # the denominator before over the last one
    value: Array
    change: Array  # the factor by which the last pair of terms changed the value


class _Newton(NamedTuple):
    """The state of Newton's method for a scalar."""

    x: Array
    change: Array
    steps: Array


def normal_below(x: ArrayLike) -> Array:
    """The standard normal distribution function; `ndtr` is three times slower."""
    return erfc(-jnp.asarray(x) / math.sqrt(2)) / 2


def chi2_tail(df: ArrayLike, x: ArrayLike) -> Array:
    """P(chi2(df) > x) for whole df, which is a finite sum. `x` may be an array."""
    return _chi2_sum(df, x) if isinstance(df, int) else _chi2_tail(df, x)


def _chi2_sum(df: ArrayLike, x: ArrayLike) -> Array:
    h = jnp.clip(jnp.asarray(x), 0, _HUGE) / 2
    if isinstance(df, int) and df == 1:
        return erfc(jnp.sqrt(h))
    odd = (df if isinstance(df, int) else jnp.asarray(df)) % 2 == 1
    damping = jnp.exp(-h / 2)  # exp(-h) is applied in two halves, so that it underflows later

    def add(series: _Series) -> _Series:
        j, total, term = series
        return _Series(j + 1, total + term, term * h / jnp.asarray(j + 1 + odd / 2, h.dtype))

    first = damping * jnp.where(odd, 2 * jnp.sqrt(h / math.pi), 1)
    start = _Series(jnp.asarray(0), jnp.zeros_like(first), first)
    if isinstance(df, int):
        total = jax.lax.fori_loop(0, df // 2, lambda _, series: add(series), start).total
    else:
        terms = jnp.asarray(df).astype(int) // 2
        total = short_loop(lambda series: series.added < terms, add, start, _TERMS_AT_A_TIME).total
    tail = total * damping + jnp.where(odd, erfc(jnp.sqrt(h)), 0)
    # The terms leave the floating-point range above 2,000 degrees of freedom, or 250 in float32.
    return jnp.where(jnp.asarray(df) <= -2 * jnp.finfo(h.dtype).minexp, tail, jnp.nan)


def _chi2_slope(df: ArrayLike, x: Array) -> Array:
    """The density of ln chi2(df) at ln x."""
    return jnp.exp(df / 2 * jnp.log(x / 2) - x / 2 - gammaln(df / 2))


def _fall(slope: Array, x: Array, change: Array) -> Array:
    """The change in a tail, from the density of the logarithm."""
    return -jnp.where((x > 0) & (slope > 0), slope / x, 0) * change


# A loop of traced length has no reverse mode, so these two tails are given their derivative in x.
@jax.custom_jvp
def _chi2_tail(df: ArrayLike, x: ArrayLike) -> Array:
    return _chi2_sum(df, x)


@_chi2_tail.defjvp
def _chi2_tail_jvp(at: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    return _chi2_tail(*at), _fall(_chi2_slope(*at), at[1], changes[1])


def _f_tail_and_slope(df: Array, denominator: Array, x: Array) -> tuple[Array, Array]:
    """P(F > x), and the density of ln F there, by Lentz's continued fraction for the beta."""
    odds = df * x / denominator
    half, other = df / 2, denominator / 2
    beta = gammaln(half) + gammaln(other) - gammaln(half + other)  # `betaln` keeps fewer digits
    slope = jnp.exp(half * jnp.log(odds) - (half + other) * jnp.log1p(odds) - beta)
    low = odds * (other + 1) < half + 1  # the fraction converges fast for the nearer tail
    a, b = jnp.where(low, half, other), jnp.where(low, other, half)
    at = jnp.where(low, odds, 1) / (1 + odds)

    def extend(state: _Fraction) -> _Fraction:
        m, c, d, value, _ = state
        even = m * (b - m) * at / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * at / ((a + 2 * m) * (a + 2 * m + 1))
        change = jnp.ones_like(value)
        for numerator in (even, odd):
            c = 1 + numerator / c
            d = 1 / (1 + numerator * d)
            change *= c * d
        return _Fraction(m + 1, c, d, value * change, change)

    def unfinished(state: _Fraction) -> Array:
        moving = jnp.abs(state.change - 1) > _FRACTION_ROUNDING * jnp.finfo(at.dtype).eps
        return moving & (state.m < _MAX_FRACTIONS)

    first = 1 / (1 - (a + b) * at / (a + 1))
    one = jnp.ones_like(at)
    start = _Fraction(m=one, c=one, d=first, value=first, change=0 * one)
    near = slope * short_loop(unfinished, extend, start, _FRACTIONS_AT_A_TIME).value / a
    return jnp.where(low, 1 - near, near), slope


@jax.custom_jvp
def f_tail(df: Array, denominator: Array, x: Array) -> Array:
    """P(F(df, denominator) > x)."""
    return _f_tail_and_slope(df, denominator, jnp.clip(x, 0, _HUGE))[0]


@f_tail.defjvp
def _f_tail_jvp(at: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    df, denominator, x = at
    _, slope = _f_tail_and_slope(df, denominator, jnp.clip(x, 0, _HUGE))
    return f_tail(*at), _fall(slope, x, changes[2])


def _newton(step: Callable[[Array], Array], start: Array) -> Array:
    """Add `step` until it is so small that the next one would be lost in rounding."""

    def advance(state: _Newton) -> _Newton:
        change = step(state.x)
        return _Newton(state.x + change, change, state.steps + 1)

    def unfinished(state: _Newton) -> Array:
        moving = jnp.abs(state.change) > jnp.finfo(start.dtype).eps ** _NEWTON_POWER
        return moving & (state.steps < _MAX_NEWTON)

    first = _Newton(start, change=jnp.ones_like(start), steps=jnp.int32(0))
    return short_loop(unfinished, advance, first, _STEPS_AT_A_TIME).x


def _quantile(
    tail_and_slope: Callable[[Array], tuple[Array, Array]], level: Array, start: Array
) -> Array:
    """Newton's method on the log tail against ln x, which is concave, so that it converges."""

    def step(log_x: Array) -> Array:
        tail, slope = tail_and_slope(jnp.exp(log_x))
        return jnp.clip(jnp.log(tail / (1 - level)) * tail / slope, -_MAX_LOG_STEP, _MAX_LOG_STEP)

    return jnp.exp(_newton(step, jnp.log(start)))


def _wilson_hilferty(level: Array, df: Array) -> Array:
    """Roughly the quantile of chi2(df) / df."""
    variance = 2 / (9 * df)
    return jnp.maximum(1 - variance + ndtri(level) * jnp.sqrt(variance), _LEAST_CUBE_ROOT) ** 3


def chi2_quantile(level: ArrayLike, df: Array) -> Array:
    """The x with P(chi2(df) <= x) = level."""
    level = jnp.asarray(level, df.dtype)

    def tail_and_slope(x: Array) -> tuple[Array, Array]:
        return _chi2_sum(df, x), _chi2_slope(df, x)

    return _quantile(tail_and_slope, level, df * _wilson_hilferty(level, df))


def f_quantile(level: ArrayLike, df: Array, denominator: Array) -> Array:
    """The x with P(F(df, denominator) <= x) = level."""
    level = jnp.asarray(level, df.dtype)
    start = _wilson_hilferty(level, df)
    return _quantile(lambda x: _f_tail_and_slope(df, denominator, x), level, start)


def legendre(count: int, low: Array, high: Array) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights from `low` to `high`."""
    nodes, weights = (jnp.asarray(a, high.dtype) for a in np.polynomial.legendre.leggauss(count))
    half = (high - low) / 2
    return low + half * (nodes + 1), half * weights


def chi_density(df: Array, r: Array) -> Array:
    """The density of the root of chi2(df)."""
    return jnp.exp((df - 1) * jnp.log(r) - r**2 / 2 - (df / 2 - 1) * math.log(2) - gammaln(df / 2))


def chi2_below(df: Array, total: Array, stretch: ArrayLike = 1.0) -> tuple[Array, Array]:
    """A rule for integrals over J ~ chi2(df) below `total`: nodes sqrt(1 - J / total), weights.

    With J = total sin^2, and tan(angle / 2) as the variable, both ends are smooth. `stretch`
    moves the upper cut-off, for integrands that grow in the tail of J. With df = 0, J is 0.
    """
    radius = jnp.sqrt(jnp.maximum(total, _TINY))
    middle = jnp.sqrt(df)

    def tangent(r: Array) -> Array:
        sin = jnp.clip(r / radius, 0, 1)
        inside = sin < 1  # the root has no derivative at 0
        return sin / (1 + inside * jnp.sqrt(jnp.where(inside, 1 - sin**2, 1)))

    t, weights = legendre(_NODES, tangent(middle - _REACH), tangent((middle + _REACH) * stretch))
    scale = 1 / (1 + t**2)
    cos = (1 - t**2) * scale
    r = 2 * radius * t * scale
    weights *= chi_density(jnp.maximum(df, 1), r) * 2 * radius * cos * scale
    return jnp.where(df > 0, cos, 1), jnp.where(df > 0, weights, 1 / _NODES)


def clr_tail(tested: int, surplus: Array, statistic: Array, strength: Array) -> Array:
    """The p-value of a likelihood ratio z, given the instruments' strength s, by quadrature.

    It is P(K / z + J / (z + s) > 1) for independent K ~ chi2(tested) and J ~ chi2(surplus)
    (Moreira 2003; with several regressors this is an upper bound, Kleibergen 2007).
    """
    z = jnp.maximum(statistic, 0)
    s = jnp.maximum(strength, _TINY)
    cos, weights = chi2_below(surplus, z + s, jnp.sqrt(1 + z / s))
    return jnp.minimum(chi2_tail(surplus, z + s) + weights @ chi2_tail(tested, z * cos**2), 1)


def clr_critical(level: ArrayLike, surplus: Array, total: Array) -> Array:
    """The z at which `clr_tail(1, surplus, z, total - z)` is 1 - level; above `total` if none."""
    level = jnp.asarray(level, total.dtype)
    cos, weights = chi2_below(surplus, total)
    room = 1 - level - chi2_tail(surplus, total)
    limit = jnp.sqrt(total) + 1

    def step(root: Array) -> Array:  # the tail is convex in sqrt(z), so steps never overshoot
        x = root * cos / math.sqrt(2)
        slope = math.sqrt(2 / math.pi) * jnp.sum(weights * cos * jnp.exp(-(x**2)))
        change = (jnp.sum(weights * erfc(x)) - room) / slope
        return jnp.where(room > 0, jnp.minimum(change, limit - root), limit - root)

    return _newton(step, ndtri((1 + level) / 2)) ** 2
