"""The limit distribution after a choice of one of two estimators (DiTraglia 2016, section 4.4)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxgmm.kernels.focused.rules import Rule
from jaxgmm.kernels.numerics.distributions import legendre, normal_below
from jaxgmm.kernels.numerics.products import mm, quadratic

_NODES = 24
_REACH = 6.5
_MAX_STEPS = 80
_GRID = 17
_SECTIONS = 15


def _density(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def golden_section(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """A local minimum of `function` between two bounds, to a 1,000th of their distance."""

    def advance(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, best, least = state
        trial = jnp.where(least < jnp.inf, low + high - best, best)
        value = function(trial)
        best, worse = jnp.where(value < least, trial, best), jnp.where(value < least, best, trial)
        low, high = jnp.where(worse < best, worse, low), jnp.where(worse > best, worse, high)
        return low, high, best, jnp.minimum(value, least)

    start = low + (high - low) * (3 - math.sqrt(5)) / 2
    return jax.lax.fori_loop(0, _SECTIONS, advance, (low, high, start, start + jnp.inf))[2]


def _least(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where a function with a few wide valleys is least: a grid finds the valley."""
    grid = jnp.linspace(low, high, _GRID)
    best, step = grid[jnp.argmin(jax.vmap(function)(grid))], grid[1] - grid[0]
    return golden_section(function, jnp.maximum(best - step, low), jnp.minimum(best + step, high))


class SelectionLimit(NamedTuple):
    """The limit of root n times the error of the chosen estimator, for one suspect moment.

    Let tau-hat = tau + sigma Z. Estimator i is bias[i] tau + slope[i] Z + spread[i] N(0, 1), and
    estimator 0 is chosen while |tau-hat| < cut sigma. The methods take scalars.
    """

    bias: Array  # (2,)
    slope: Array  # (2,)
    spread: Array  # (2,)
    sigma: Array
    cut: Array

    @classmethod
    def canonical(
        cls, c: ArrayLike, eta: ArrayLike, sigma: ArrayLike, cut: ArrayLike = 2**0.5
    ) -> "SelectionLimit":
        """Equations 15 and 16, in which the estimator that may be biased is efficient."""
        c, eta, sigma, cut = (jnp.asarray(a, float) for a in (c, eta, sigma, cut))
        return cls(
            jnp.stack([c, 0 * c]), jnp.stack([0 * c, -c * sigma]), jnp.stack([eta, eta]), sigma, cut
        )

    @classmethod
    def after(cls, rule: Rule, target: int = 0) -> "SelectionLimit":
        """The limit for a rule that has a `cut`, under any covariance."""
        assert rule.cut is not None
        focus, (inner, cut) = rule.focus, rule.cut
        rows = focus.fitted.influence[jnp.stack([inner, 1 - inner]), target]
        sigma = jnp.sqrt(focus.tau_variance[0, 0])
        slope = jnp.where(sigma > 0, mm(rows, focus.omega, focus.psi[0]) / sigma, 0)
        total = jax.vmap(lambda row: quadratic(focus.omega, row))(rows)
        least = jnp.finfo(total.dtype).eps * total.max()
        spread = jnp.sqrt(jnp.maximum(total - slope**2, least))
        return cls(mm(rows, focus.embed[:, 0]), slope, spread, jnp.where(sigma > 0, sigma, 1), cut)

    def _window(self, tau: ArrayLike) -> tuple[Array, Array]:
        """The values of Z at which estimator 0 is chosen."""
        low, high = (
            jnp.clip(end - tau / self.sigma, -_REACH, _REACH) for end in (-self.cut, self.cut)
        )
        return low, high

    def _both(self, x: ArrayLike, tau: ArrayLike) -> tuple[Array, Array]:
        """The distribution function and the density."""
        low, high = self._window(tau)

        def parts(gap: Array, slope: Array, spread: Array) -> Array:
            """For one estimator: both functions, jointly with the window and without it."""
            # Its conditional distribution function is 0 or 1, but for a ramp that may be steep.
            size = jnp.maximum(jnp.abs(slope), jnp.finfo(slope.dtype).eps * spread)
            start, end = jnp.where(slope < 0, jnp.stack([-high, -low]), jnp.stack([low, high]))
            left, right = (
                jnp.clip((gap + side * spread) / size, start, end) for side in (-_REACH, _REACH)
            )
            z, weights = legendre(_NODES, left, right)
            ramp = jnp.sum(weights * _density(z) * normal_below((gap - size * z) / spread))
            total = jnp.sqrt(slope**2 + spread**2)
            mean, sd = slope * gap / total**2, spread / total
            inside = normal_below((high - mean) / sd) - normal_below((low - mean) / sd)
            joint, density = (
                ramp + normal_below(left) - normal_below(start),
                _density(gap / total) / total,
            )
            return jnp.array([[joint, density * inside], [normal_below(gap / total), density]])

        first, second = jax.vmap(parts)(-self.bias * tau + x, self.slope, self.spread)
        cdf, pdf = first[0] + second[1] - second[0]
        return cdf, pdf

    def cdf(self, x: ArrayLike, tau: ArrayLike) -> Array:
        """The distribution function (eq. 17)."""
        return self._both(x, tau)[0]

    def pdf(self, x: ArrayLike, tau: ArrayLike) -> Array:
        """The density."""
        return self._both(x, tau)[1]

    def quantile(self, probability: ArrayLike, tau: ArrayLike) -> Array:
        """The inverse of `cdf`, by Newton's method inside a shrinking bracket."""
        total, means = jnp.sqrt(self.slope**2 + self.spread**2), self.bias * tau
        tol = jnp.finfo(total.dtype).eps ** 0.5 * total.min()

        def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, low, high, _, count = state
            cdf, pdf = self._both(x, tau)
            low, high = jnp.where(cdf < probability, x, low), jnp.where(cdf < probability, high, x)
            new = x - (cdf - probability) / pdf
            new = jnp.where((low <= new) & (new <= high), new, (low + high) / 2)
            return new, low, high, new - x, count + 1

        # No tail is heavier than the two estimators' tails together.
        low = jnp.min(means + total * ndtri(jnp.asarray(probability, total.dtype) / 2))
        high = jnp.max(means - total * ndtri((1 - jnp.asarray(probability, total.dtype)) / 2))
        start = jnp.clip(means[1] + total[1] * ndtri(probability), low, high)
        state: tuple[Array, ...] = (start, low, high, high - low, jnp.int32(0))
        return jax.lax.while_loop(
            lambda s: (jnp.abs(s[3]) > tol) & (s[4] < _MAX_STEPS), advance, state
        )[0]

    def between(self, level: ArrayLike, tau: ArrayLike, shortest: bool = False) -> Array:
        """The two ends of an equal-tailed or the shortest interval of probability `level`."""
        alpha = 1 - jnp.asarray(level, self.sigma.dtype)

        def ends(below: Array) -> Array:
            return jax.vmap(lambda p: self.quantile(p, tau))(jnp.stack([below, below + level]))

        if not shortest:
            return ends(alpha / 2)
        return ends(_least(lambda p: jnp.diff(ends(p))[0], alpha * 1e-4, alpha * (1 - 1e-4)))

    def extremes(self, level: ArrayLike, low: Array, high: Array, shortest: bool = False) -> Array:
        """The lowest and the highest end of `between`, over tau from `low` to `high`."""

        def extreme(sign: Array) -> Array:
            def end(tau: Array) -> Array:
                if shortest:
                    return sign * self.between(level, tau, True)[(sign < 0).astype(int)]
                return sign * self.quantile((1 - sign * level) / 2, tau)

            return sign * end(_least(end, low, high))

        return jax.vmap(extreme)(jnp.array([1, -1], low.dtype))
