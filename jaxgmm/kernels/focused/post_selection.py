"""Confidence intervals after a `Rule` (DiTraglia 2016, algorithms 4.1 to 4.3).

After the FMSC or a pretest between two candidates with one suspect moment, they use the exact limit
distribution of `selection_limit.py`. Otherwise they use the draws of `simulated_limit.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxgmm.kernels.core.status import blank
from jaxgmm.kernels.core.wald import Intervals
from jaxgmm.kernels.focused.region_search import equal_tailed_extremes, shortest_extremes
from jaxgmm.kernels.focused.rules import Rule
from jaxgmm.kernels.focused.selection_limit import SelectionLimit
from jaxgmm.kernels.focused.simulated_limit import (
    elements_per_tau,
    ends_and_errors,
    sampler,
    skipped_draws,
    standard_normals,
)
from jaxgmm.kernels.numerics import global_maximum
from jaxgmm.kernels.numerics.distributions import chi2_quantile
from jaxgmm.kernels.numerics.linalg import cholesky
from jaxgmm.kernels.numerics.products import mm, quadratic


class Bounds(NamedTuple):
    """A confidence interval for one target, and the simulation error of its ends.

    Attributes:
        lower, upper: The ends of the interval, as scalars in the units of the target.
        lower_se, upper_se: The standard errors of the ends that come from simulation, or 0 if
            nothing was simulated.
        status: A code of `Status`. Unless it is `OK`, the other fields are NaN.
    """

    lower: Array
    upper: Array
    lower_se: Array
    upper_se: Array
    status: Array

    @property
    def width(self) -> Array:
        """The length of the interval, or NaN if it failed."""
        return self.upper - self.lower

    def covers(self, value: ArrayLike) -> Array:
        """1.0 if `value` is inside and 0.0 if not; NaN if failed."""
        ends = jnp.stack([self.lower, self.upper], axis=-1)[..., None, :]
        return Intervals(ends, self.status).covers(value)


def _bounds(rule: Rule, target: int, ends: Array, errors: Array | None = None) -> Bounds:
    """The interval for the target, from the (2,) ends of one for sqrt(n) times the error."""
    root = jnp.sqrt(rule.focus.n)
    estimate = rule.estimate[target]
    errors = jnp.zeros_like(ends) if errors is None else errors / root
    lower, upper = estimate - ends[::-1] / root  # the largest error gives the lower end
    return blank(rule.status, Bounds(lower, upper, errors[1], errors[0], rule.status))


def naive_interval(
    rule: Rule, level: ArrayLike = 0.95, target: int = 0, critical: ArrayLike | None = None
) -> Bounds:
    """The textbook interval, estimate +/- critical sqrt(V / n), which ignores the selection.

    After a choice, V is the variance that the chosen candidate's own fit reports. After an average,
    it is the variance under `focus.omega` of the average with its weights held fixed. The interval
    allows neither for bias nor for random weights, so it can cover far less often than `level`
    (DiTraglia 2016, section 4).

    Args:
        rule: The choice or the average, such as that of `fmsc`.
        level: The nominal coverage, a scalar.
        target: The position of the target among those of the rule's `Focus`.
        critical: The critical value, a scalar. By default it is the normal one for `level`.

    Returns:
        `Bounds` with the status of the rule: that of its `Focus`, or `NON_FINITE` if it has no
        finite weights. The simulation errors are 0.
    """
    fitted = rule.focus.fitted
    weights = rule.weights
    variance = fitted.textbook[jnp.argmax(weights), target]
    if rule.weigh is not None:
        variance = quadratic(rule.focus.omega, mm(weights, fitted.influence[:, target]))
    if critical is None:
        critical = ndtri((1 + jnp.asarray(level, variance.dtype)) / 2)
    return _bounds(rule, target, jnp.array([-1, 1]) * critical * jnp.sqrt(variance))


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
    """The interval that is exact in the limit if `tau` is the true bias of the suspect moments.

    Let Lambda(tau) be the limit of sqrt(n) times the error of the rule's estimate, with the choice
    or the weights as random as they are in the sample. If [a, b] holds Lambda(tau) with probability
    `level`, the interval runs from estimate - b / sqrt(n) to estimate - a / sqrt(n).

    The source is DiTraglia (2016, algorithm 4.1, and section 4.4 for the exact limit).

    Args:
        rule: The choice or the average, such as that of `fmsc`.
        tau: (s,) sqrt(n) times the true mean of the suspect moments.
        key: The JAX random key of the draws. It is unused if none have to be made.
        level: The coverage, a Python float.
        draws: The number J of draws, or the (d, J) standard normals themselves, for d moments. A
            batch saves time by sharing those.
        shortest: Whether [a, b] is the shortest interval rather than the equal-tailed one.
        target: The position of the target among those of the rule's `Focus`.
        exact: Whether to use `SelectionLimit`, and simulate nothing, if the rule has a `cut`.

    Returns:
        `Bounds` with the status of the rule: that of its `Focus`, or `NON_FINITE` if it has no
        finite weights.

    Raises:
        InputError: Fewer than 5 draws would lie in each tail, or the simulation would need more
            than 2^28 array elements.
    """
    if exact and rule.cut is not None:
        ends = SelectionLimit.after(rule, target).between(level, tau[0], shortest)
        return _bounds(rule, target, ends)
    normals = standard_normals(rule, key, draws)
    skipped = skipped_draws(normals.shape[1], 1 - level, shortest)
    at_tau = sampler(rule, normals, target)
    ends, errors = ends_and_errors(at_tau, jnp.stack([tau, tau]), skipped, shortest)
    return _bounds(rule, target, ends, errors)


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
    """The interval of `known_tau_interval`, with the estimate tau-hat in the place of tau.

    If [a, b] holds the limit Lambda(tau-hat) with probability `level`, the interval runs from
    estimate - b / sqrt(n) to estimate - a / sqrt(n). As tau-hat is not consistent, the coverage has
    no guarantee: it is often near `level`, but can be well below. `two_step_interval` has one.

    The source is DiTraglia (2016, algorithm 4.2).

    Args:
        rule: The choice or the average, such as that of `fmsc`.
        key: The JAX random key of the draws. It is unused if none have to be made.
        level: The nominal coverage, a Python float.
        draws: The number J of draws, or the (d, J) standard normals themselves, for d moments. A
            batch saves time by sharing those.
        shortest: Whether [a, b] is the shortest interval rather than the equal-tailed one.
        target: The position of the target among those of the rule's `Focus`.
        exact: Whether to use `SelectionLimit`, and simulate nothing, if the rule has a `cut`.

    Returns:
        `Bounds` with the status of the rule: that of its `Focus`, or `NON_FINITE` if it has no
        finite weights.

    Raises:
        InputError: Fewer than 5 draws would lie in each tail, or the simulation would need more
            than 2^28 array elements.
    """
    tau = rule.focus.tau
    return known_tau_interval(
        rule, tau, key, level, draws, shortest=shortest, target=target, exact=exact
    )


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
    """The interval that spans the known-tau intervals over a confidence region for tau.

    Let delta = split (1 - level) and alpha = (1 - split) (1 - level). The region holds each tau for
    which (tau-hat - tau)' inv(V) (tau-hat - tau), with V = `focus.tau_variance`, is at most the
    1 - delta quantile of chi-squared(rank V). At each such tau, [a, b] holds the limit Lambda(tau)
    of `known_tau_interval` with probability 1 - alpha. The interval runs from
    estimate - max(b) / sqrt(n) to estimate - min(a) / sqrt(n). In the limit it covers with a
    probability of at least `level`. The extremes come from a numerical search, which with several
    suspect moments can fall a little short of them.

    The source is DiTraglia (2016, algorithm 4.3 and theorem 4.4).

    Args:
        rule: The choice or the average, such as that of `fmsc`.
        key: The JAX random key of the draws. It is unused if none have to be made.
        level: The guaranteed coverage, a Python float.
        draws: The number J of draws, or the (d, J) standard normals themselves, for d moments. A
            batch saves time by sharing those. The same draws serve every tau.
        split: The share of 1 - level that goes to the region, a Python float between 0 and 1.
        shortest: Whether [a, b] is the shortest interval rather than the equal-tailed one.
        target: The position of the target among those of the rule's `Focus`.
        exact: Whether to use `SelectionLimit`, and simulate nothing, if the rule has a `cut` and
            no `points` are given.
        points: (P, s) points of the unit ball, which is mapped onto the region with its centre at
            tau-hat. If they are given, only they are tried.

    Returns:
        `Bounds` with the status of the rule: that of its `Focus`, or `NON_FINITE` if it has no
        finite weights.

    Raises:
        InputError: Fewer than 5 draws would lie in each tail, or the simulation would need more
            than 2^28 array elements.

    Example:
        >>> import jax, jaxgmm as jg
        >>> from jaxgmm import kernels as k
        >>> design, key = jg.designs.LinearIV(500, [0.4, 0.8], beta=1.0, rho=0.5), jax.random.key(0)
        >>> def interval(gram):
        ...     return k.two_step_interval(k.fmsc(k.linear_focus(gram, suspect=[1])), key)
        >>> with jax.enable_x64():
        ...     bounds = jax.jit(interval)(design.gram(key))
        >>> print(f"{bounds.lower:.2f} to {bounds.upper:.2f}")
        0.76 to 1.29
    """
    focus = rule.focus
    alpha = (1 - level) * (1 - split)
    factor = cholesky(focus.tau_variance)
    rank = jnp.maximum(factor.kept.sum(dtype=focus.n.dtype), 1)
    # The region is tau-hat + point @ axes, for the points of the unit ball.
    axes = factor.root * jnp.sqrt(chi2_quantile(1 - (1 - level) * split, rank))
    if exact and rule.cut is not None and points is None:
        low = focus.tau[0] - axes[0, 0]
        high = focus.tau[0] + axes[0, 0]
        ends = SelectionLimit.after(rule, target).extremes(1 - alpha, low, high, shortest)
        return _bounds(rule, target, ends)

    normals = standard_normals(rule, key, draws)
    skipped = skipped_draws(normals.shape[1], alpha, shortest)
    at_tau = sampler(rule, normals, target)
    size = elements_per_tau(rule, normals.shape[1])
    climb = points is None and focus.tau.size > 1  # in one dimension, the starts are a fine grid
    if points is None:
        # Among the starts are the points at which each candidate's bias is most extreme.
        directions = mm(focus.fitted.influence[:, target], focus.embed, axes.T)
        points = global_maximum.spread(directions)
    points = jnp.asarray(points, axes.dtype)

    def sample(point: Array) -> Array:
        return at_tau(focus.tau + mm(point, axes))

    extremes = shortest_extremes if shortest else equal_tailed_extremes
    ends, errors = extremes(sample, points, size, skipped, climb)
    return _bounds(rule, target, ends, errors)
