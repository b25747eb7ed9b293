"""The limit distribution after a choice of one of two estimators (DiTraglia 2016, section 4.4)."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxgmm.kernels.focused.rules import Rule
from jaxgmm.kernels.numerics.distributions import legendre, normal_below
from jaxgmm.kernels.numerics.lanes import on_lanes, stored
from jaxgmm.kernels.numerics.loops import short_loop
from jaxgmm.kernels.numerics.platforms import by_platform
from jaxgmm.kernels.numerics.products import mm, quadratic

_NODES = 24  # of the Gauss-Legendre rule
_REACH = 6.5  # standard deviations, beyond which a normal tail counts as empty
_STEPS_AT_A_TIME, _MAX_STEPS = 2, 80  # of Newton's method for a quantile
_GRID = 17  # points at which a search looks for the deepest valley
_SECTIONS = 15  # steps of the golden section search
_LEAST_TAIL_SHARE = 1e-4  # of 1 - level, that each tail of a shortest interval keeps


class _Section(NamedTuple):
    """A golden section search: its bracket, the best point in it, and the value there."""

    low: Array
    high: Array
    best: Array
    least: Array


class _Newton(NamedTuple):
    """Newton's method for a quantile: the point, a bracket, the last step and the steps taken."""

    x: Array
    low: Array
    high: Array
    step: Array
    steps: Array


def _density(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def golden_section(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """A local minimum of `function` between two bounds, to a 1,000th of their distance."""

    def advance(_: int, state: _Section) -> _Section:
        low, high, best, least = state
        # The first step evaluates the start. Later ones try the mirror image of the best point.
        trial = jnp.where(least < jnp.inf, low + high - best, best)
        value = function(trial)
        better = jnp.where(value < least, trial, best)
        worse = jnp.where(value < least, best, trial)
        return _Section(
            low=jnp.where(worse < better, worse, low),
            high=jnp.where(worse > better, worse, high),
            best=better,
            least=jnp.minimum(value, least),
        )

    start = low + (high - low) * (3 - math.sqrt(5)) / 2  # it cuts the bracket in the golden ratio
    first = _Section(low, high, best=start, least=start + jnp.inf)
    return jax.lax.fori_loop(0, _SECTIONS, advance, first).best


def _least(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where a function with a few wide valleys is least: a grid finds the valley."""
    grid = jnp.linspace(low, high, _GRID)
    best = grid[jnp.argmin(jax.vmap(function)(grid))]
    step = grid[1] - grid[0]
    return golden_section(function, jnp.maximum(best - step, low), jnp.minimum(best + step, high))


class SelectionLimit(NamedTuple):
    """The limit of sqrt(n) times the error of an estimator that is chosen from two.

    There is one suspect moment, with the bias tau. Let Z and N be independent standard normals.
    Then tau-hat = tau + sigma Z, estimator i is bias[i] tau + slope[i] Z + spread[i] N, and
    estimator 0 is chosen while |tau-hat| < cut sigma. The source is DiTraglia (2016, section 4.4),
    extended here to the case in which neither estimator is efficient.

    Build it with `canonical` or `after`. The methods take scalars, and give no status.

    Attributes:
        bias: (2,) each estimator's bias for a unit of tau.
        slope: (2,) each estimator's covariance with Z.
        spread: (2,) each estimator's standard deviation given Z, which must be positive.
        sigma: The standard deviation of tau-hat, a scalar.
        cut: The number of standard deviations of tau-hat at which the choice changes, a scalar.
    """

    bias: Array
    slope: Array
    spread: Array
    sigma: Array
    cut: Array

    @classmethod
    def canonical(
        cls, c: ArrayLike, eta: ArrayLike, sigma: ArrayLike, cut: ArrayLike = 2**0.5
    ) -> "SelectionLimit":
        """The limit when estimator 0 is efficient but may be biased (DiTraglia 2016, eqs. 15, 16).

        Args:
            c: The bias of estimator 0 for a unit of tau.
            eta: The standard deviation of estimator 0. The valid estimator 1 has the variance
                eta^2 + c^2 sigma^2.
            sigma: The standard deviation of tau-hat.
            cut: Estimator 0 is chosen while |tau-hat| < cut sigma. The FMSC's is sqrt(2).
        """
        c, eta, sigma, cut = (jnp.asarray(a, float) for a in (c, eta, sigma, cut))
        return cls(
            bias=jnp.stack([c, 0 * c]),
            slope=jnp.stack([0 * c, -c * sigma]),
            spread=jnp.stack([eta, eta]),
            sigma=sigma,
            cut=cut,
        )

    @classmethod
    def after(cls, rule: Rule, target: int = 0) -> "SelectionLimit":
        """The limit after a rule, under any covariance.

        Args:
            rule: A rule whose `cut` is not None: `fmsc` or `hausman_rule`, with two candidates and
                one suspect moment.
            target: The position of the target among those of the rule's `Focus`.
        """
        assert rule.cut is not None
        focus = rule.focus
        inner, cut = rule.cut
        rows = focus.fitted.influence[jnp.stack([inner, 1 - inner]), target]
        sigma = jnp.sqrt(focus.tau_variance[0, 0])
        slope = jnp.where(sigma > 0, mm(rows, focus.omega, focus.psi[0]) / sigma, 0)
        total = jax.vmap(lambda row: quadratic(focus.omega, row))(rows)
        least = jnp.finfo(total.dtype).eps * total.max()
        spread = jnp.sqrt(jnp.maximum(total - slope**2, least))
        bias = mm(rows, focus.embed[:, 0])
        return cls(bias, slope, spread, jnp.where(sigma > 0, sigma, 1), cut)

    def _with(self, at: ArrayLike, tau: ArrayLike) -> tuple["SelectionLimit", Array, Array]:
        return jax.tree.map(lambda a: jnp.asarray(a, self.slope.dtype), (self, at, tau))

    def cdf(self, x: ArrayLike, tau: ArrayLike) -> Array:
        """The distribution function at `x`, for the bias `tau` (DiTraglia 2016, eq. 17)."""
        return _distribution(*self._with(x, tau))[0]

    def pdf(self, x: ArrayLike, tau: ArrayLike) -> Array:
        """The density at `x`, for the bias `tau`."""
        return _distribution(*self._with(x, tau))[1]

    def quantile(self, probability: ArrayLike, tau: ArrayLike) -> Array:
        """The x at which `cdf(x, tau)` is `probability`, by Newton's method inside a bracket."""
        return _quantile(*self._with(probability, tau))

    def between(self, level: ArrayLike, tau: ArrayLike, shortest: bool = False) -> Array:
        """The (2,) ends of an interval that holds the limit with probability `level`, given `tau`.

        Its tails are equal, unless `shortest` asks for the shortest such interval.
        """
        alpha = 1 - jnp.asarray(level, self.sigma.dtype)

        def ends(below: Array) -> Array:
            return jax.vmap(lambda p: self.quantile(p, tau))(jnp.stack([below, below + level]))

        def width(below: Array) -> Array:
            return jnp.diff(ends(below))[0]

        if not shortest:
            return ends(alpha / 2)
        return ends(_least(width, alpha * _LEAST_TAIL_SHARE, alpha * (1 - _LEAST_TAIL_SHARE)))

    def extremes(self, level: ArrayLike, low: Array, high: Array, shortest: bool = False) -> Array:
        """(2,) the lowest and the highest end of `between`, over tau from `low` to `high`."""

        def extreme(sign: Array) -> Array:
            """The least lower end if `sign` is 1, and the greatest upper end if it is -1."""

            def end(tau: Array) -> Array:
                if shortest:
                    return sign * self.between(level, tau, True)[(sign < 0).astype(int)]
                return sign * self.quantile((1 - sign * level) / 2, tau)

            return sign * end(_least(end, low, high))

        return jax.vmap(extreme)(jnp.array([1, -1], low.dtype))


def _ramp(left: Array, right: Array, height: Array, fall: Array) -> Array:
    """P(left < Z < right and N < height - fall Z), for vectors of each."""
    nodes, weights = legendre(_NODES, jnp.zeros((), left.dtype), jnp.ones((), left.dtype))
    z = left + (right - left) * nodes[:, None]
    terms = _density(z) * normal_below(height - fall * z)
    # On an accelerator the sum fuses with the terms, which a product would have to store.
    integral = by_platform(
        weights, terms, cpu=jnp.matmul, accelerator=lambda a, b: jnp.sum(a[:, None] * b, axis=0)
    )
    return (right - left) * integral


@on_lanes
def _distribution(limit: SelectionLimit, x: Array, tau: Array) -> tuple[Array, Array]:
    """The distribution function and the density. Until the end, each estimator has its own."""
    bias, slope, spread, sigma, cut = limit
    # Estimator 0 is chosen while Z is in the window from `low` to `high`.
    low, high = (stored(jnp.clip(end - tau / sigma, -_REACH, _REACH)) for end in (-cut, cut))
    gap = x - bias * tau
    # Given Z, the distribution function is 0 or 1 except on a ramp from `left` to `right`. It may
    # be steep, so the quadrature covers only that. Z is turned to make it fall.
    size = jnp.maximum(jnp.abs(slope), jnp.finfo(slope.dtype).eps * spread)
    start, end = jnp.where(slope < 0, -high, low), jnp.where(slope < 0, -low, high)
    left, right = (
        stored(jnp.clip((gap + side * spread) / size, start, end)) for side in (-_REACH, _REACH)
    )
    ramp = _ramp(*(stored(a.ravel()) for a in (left, right, gap / spread, size / spread)))
    ramp = ramp.reshape(left.shape)

    total = jnp.sqrt(slope**2 + spread**2)
    mean, sd = slope * gap / total**2, spread / total  # of Z, given that the estimator equals x
    points = left, start, (high - mean) / sd, (low - mean) / sd, gap / total
    to_left, to_start, to_high, to_low, to_x = by_platform(
        jnp.stack(points), cpu=partial(jax.lax.map, normal_below), accelerator=normal_below
    )
    density = _density(gap / total) / total
    joint, joint_density = ramp + to_left - to_start, density * (to_high - to_low)  # in the window
    # Estimator 0 inside the window, and estimator 1 everywhere but inside it.
    return joint[0] + to_x[1] - joint[1], joint_density[0] + density[1] - joint_density[1]


@on_lanes
def _quantile(limit: SelectionLimit, probability: Array, tau: Array) -> Array:
    total = jnp.sqrt(limit.slope**2 + limit.spread**2)
    means = limit.bias * tau
    tol = jnp.finfo(total.dtype).eps ** 0.5 * total.min(axis=0)

    def is_moving(state: _Newton) -> Array:
        return jnp.abs(state.step) > tol

    def advance(state: _Newton) -> _Newton:
        x = state.x
        cdf, pdf = map(stored, _distribution(limit, x, tau))
        low = jnp.where(cdf < probability, x, state.low)
        high = jnp.where(cdf < probability, state.high, x)
        new = x - (cdf - probability) / pdf
        new = jnp.where((low <= new) & (new <= high), new, (low + high) / 2)
        new = stored(jnp.where(is_moving(state), new, x))
        return _Newton(new, low, high, step=new - x, steps=state.steps + 1)

    def unfinished(state: _Newton) -> Array:
        return is_moving(state).any() & (state.steps < _MAX_STEPS)

    # No tail is heavier than the two estimators' tails together.
    below, above, own = ndtri(jnp.stack([probability / 2, (1 - probability) / 2, probability]))
    low, high = jnp.min(means + total * below, axis=0), jnp.max(means - total * above, axis=0)
    start = jnp.clip(means[1] + total[1] * own, low, high)
    first = _Newton(start, low, high, step=high - low, steps=jnp.int32(0))
    return short_loop(unfinished, advance, first, _STEPS_AT_A_TIME).x
