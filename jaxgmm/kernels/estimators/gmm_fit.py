"""Nonlinear GMM and generalised empirical likelihood: estimates, their covariance, and J."""

from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm.errors import check_option
from jaxgmm.kernels.core.covariance import (
    Covariance,
    factor_covariance,
    fix_bandwidth,
    independent_units,
    moment_covariance,
)
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.core.wald import Estimate, Statistic
from jaxgmm.kernels.estimators import objectives, solver
from jaxgmm.kernels.estimators.objectives import ROBUST, Moments, Objective
from jaxgmm.kernels.estimators.solver import Box, Solved, unbounded
from jaxgmm.kernels.numerics.linalg import cholesky, diagonal, tolerance
from jaxgmm.kernels.numerics.products import mm, quadratic, row_products, row_sums

GmmEstimator = Literal["one-step", "two-step", "iterated", "cue", "el", "et"]
_MAX_ROUNDS = 200


class GmmFit(NamedTuple):
    """The result of `gmm_fit`. The fields from `last` on are kept whatever the status."""

    params: Array  # (p,)
    cov: Array  # (p, p)
    j: Statistic  # the minimised objective, or for "one-step" that of the linearised second step
    influence: Array  # (p, q): to first order, the estimate's error is influence @ the mean moments
    information: Array  # (p, p) G' W G, with the weight W of the last step
    last: Array  # (p,) the last iterate
    objective: Array
    gradient_norm: Array
    steps: Array
    margin: Array  # how far J is below a rank statistic for G; small values warn of other minima
    bandwidth: Array  # NaN unless HAC
    status: Array

    @property
    def estimate(self) -> Estimate:
        """The parameters and their covariance, for the Wald kernels."""
        return Estimate(self.params, self.cov, self.status)


def balanced(moments: Moments, theta: Array) -> Array:
    """A first variance that does not depend on units: the moments' mean squares."""
    rows = moments(theta)
    squares = row_sums(rows * rows)[0] / len(rows)
    return jnp.diag(jnp.where(squares > 0, squares, 1))


def pilot(
    moments: Moments,
    start: Array,
    cov: Covariance,
    box: Box,
    mask: Array,
    steps: int,
    rough: bool = False,
) -> tuple[Solved, Covariance]:
    """A first-step estimate with `balanced` weights, and `cov` with its bandwidth chosen there.

    It may be `rough` if it serves only as a start.
    """
    start = jnp.clip(start, *box)
    objective = objectives.weighted(moments, balanced(moments, start), mask)
    if not rough or (cov.kind == "hac" and cov.bandwidth is None):
        first = solver.descend(objective, start, box, steps)
        first = solver.implicit(lambda _: objective, first, box)
    else:
        first = jax.lax.stop_gradient(solver.descend(objective, start, box, steps, rough=True))
    first = first._replace(theta=jnp.where(first.status == Status.DIVERGED, start, first.theta))
    return first, fix_bandwidth(cov, objectives.masked(moments, mask)(first.theta))


def gmm_fit(
    moments: Moments,
    start: Array,
    estimator: GmmEstimator = "two-step",
    cov: Covariance = ROBUST,
    *,
    mask: Array | None = None,
    weight: Array | None = None,
    first_variance: Array | None = None,
    bounds: Box | None = None,
    max_steps: int = 100,
    several_starts: bool | Array = False,
    optimizer: Any = None,
    resume: Array | None = None,
) -> GmmFit:
    """Estimate theta from E[moments(theta)] = 0. It is differentiable in the data.

    Args:
        moments: from (p,) parameters to (n, q) rows.
        mask: (q,) bool, the moments to use.
        weight: (q, q), of the first step of "one-step", "two-step" and "iterated"; the identity
            by default. A subset inverts its block of the inverse.
        first_variance: that inverse, if there is no `weight`. It may be singular outside `mask`.
        bounds: lower and upper, (p,) each.
        max_steps: for each minimisation.
        several_starts: whether to look for other minima; (s, p) further starts also mean yes.
        optimizer: an optax optimiser to run before each Gauss-Newton descent.
        resume: where the last minimisation starts, if not at the estimate before it.
    """
    check_option("estimator", estimator, get_args(GmmEstimator))
    shape = jax.eval_shape(moments, start)
    q, box = shape.shape[1], unbounded(start) if bounds is None else bounds
    moments, mask = objectives.masked(moments, mask), jnp.ones(q, bool) if mask is None else mask

    def solve(objective: Objective, at: Array) -> Solved:
        steps = jnp.int32(0)
        if optimizer is not None:
            at, steps = solver.run_optimizer(objective, at, box, max_steps, optimizer)
        if several_starts is False:
            found = solver.descend(objective, at, box, max_steps)
        else:
            extra = None if several_starts is True else several_starts
            found = solver.descend_from_several(objective, at, box, max_steps, extra)
        return found._replace(steps=found.steps + steps)

    if estimator in ("cue", "el", "et"):
        first, cov = pilot(moments, start, cov, box, mask, max_steps, rough=True)
        objective = objectives.continuously_updated(moments, cov, mask)
        if estimator != "cue":
            objective = objectives.likelihood(moments, cov, mask, estimator)
        found = solver.implicit(
            lambda _: objective, solve(objective, first.theta if resume is None else resume), box
        )
        variance = moment_covariance(moments(found.theta), cov)
    else:
        variance = jnp.eye(q, dtype=shape.dtype) if first_variance is None else first_variance
        variance = variance if weight is None else cholesky(weight).inverse
        rounds = {"one-step": 1, "two-step": 2, "iterated": min(max_steps + 1, _MAX_ROUNDS)}[
            estimator
        ]
        at = start if resume is None else resume
        found, variance, cov = _reweight(
            moments, at, variance, cov, mask, box, solve, estimator, rounds
        )
    return _complete(moments, found, variance, cov, mask, estimator == "one-step")


def _reweight(
    moments: Moments,
    start: Array,
    variance: Array,
    cov: Covariance,
    mask: Array,
    box: Box,
    solve: Any,
    estimator: str,
    rounds: int,
) -> tuple[Solved, Array, Covariance]:
    """Minimise with a fixed weight, and again with the weight at each estimate, in one loop."""
    first, iterated = variance, estimator == "iterated"

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        before, _, variance, origin, _, count = state
        found = solve(objectives.weighted(moments, variance, mask), before.theta)
        found = found._replace(steps=found.steps + before.steps)
        origin = jnp.where(count == 0, found.theta, origin)
        following = moment_covariance(moments(found.theta), fix_bandwidth(cov, moments(origin)))
        moved = quadratic(solver.metric(moments, found.theta), found.theta - before.theta)
        still = iterated & (count > 0) & (moved <= tolerance(start) ** 1.7)
        return found, variance, following, origin, still, count + 1

    def unfinished(state: tuple[Any, ...]) -> Array:
        return (state[0].status == 0) & ~state[4] & (state[5] < rounds)

    zero, count = jnp.zeros((), start.dtype), jnp.int32(0)
    state = (
        Solved(start, zero, zero, count, count),
        variance,
        variance,
        start,
        jnp.asarray(False),
        count,
    )
    found, variance, _, origin, still, count = jax.lax.stop_gradient(
        jax.lax.while_loop(unfinished, advance, state)
    )
    units = independent_units(cov, jnp.asarray(len(moments(start)), start.dtype))
    singular = jnp.where(count > 1, factor_covariance(variance, mask, cov, units)[1], 0)
    done = require(still | (not iterated), Status.NOT_CONVERGED)
    found = found._replace(status=first_failure(singular, found.status, done))

    # Derivatives pass through the first estimate and its weight, or through the fixed point.
    origin = solver.implicit(
        lambda _: objectives.weighted(moments, first, mask), found._replace(theta=origin), box
    ).theta
    cov = fix_bandwidth(cov, moments(origin))
    if estimator == "one-step":
        return found._replace(theta=origin), first, cov
    if iterated:

        def at_own_weight(theta: Array) -> Objective:
            return objectives.weighted(moments, moment_covariance(moments(theta), cov), mask)

        return solver.implicit(at_own_weight, found, box), variance, cov
    variance = moment_covariance(moments(origin), cov)
    return (
        solver.implicit(lambda _: objectives.weighted(moments, variance, mask), found, box),
        variance,
        cov,
    )


def _complete(
    moments: Moments,
    found: Solved,
    variance: Array,
    cov: Covariance,
    mask: Array,
    one_step: bool,
) -> GmmFit:
    """The sandwich at the estimate, for the weight inv(variance)."""
    f, slopes = solver.derivatives(moments, found.theta)
    n = jnp.asarray(len(f), f.dtype)
    mean, jacobian = (total / n for total in row_sums(f, slopes.transpose(1, 2, 0)))
    s, units = moment_covariance(f, cov), independent_units(cov, n)
    whitener = cholesky(
        variance, jnp.where(mask, tolerance(f) * diagonal(variance), jnp.inf)
    ).whitener
    white = mm(whitener, jacobian)
    information = mm(white.T, white)
    factor = cholesky(information)
    influence = -mm(factor.inverse, white.T, whitener)

    own, singular = factor_covariance(s, mask, cov, units)
    both = mm(own.whitener, jnp.column_stack([jacobian, mean]))
    products = n * mm(both.T, both)
    j = cholesky(products).pivots[-1] if one_step else found.value
    # The Jacobian against its own sampling error, in its weakest direction or a little less.
    spread = mm(slopes - jacobian.T[:, None], own.whitener.T)
    noise = row_products(spread) / (n * mask.sum())
    margin = 1 / jnp.sum(cholesky(products[:-1, :-1]).inverse * noise) - j

    df = mask.sum(dtype=f.dtype) - found.theta.size
    undefined = (
        (found.status == Status.NON_FINITE) & jnp.isfinite(f).all() & jnp.isfinite(slopes).all()
    )
    status = first_failure(
        require(df >= 0, Status.UNIDENTIFIED),
        jnp.where(
            undefined, jnp.where(singular == 0, Status.NO_WEIGHTS, singular), found.status
        ).astype(jnp.int32),
        require(factor.kept.all(), Status.UNIDENTIFIED),
        require(units > 1, Status.SINGULAR_COVARIANCE),
    )
    j_status = first_failure(status, require(df > 0, Status.NOT_APPLICABLE), singular * one_step)
    return GmmFit(
        *blank(status, (found.theta, mm(influence, s, influence.T) / n)),
        Statistic(blank(j_status, j), df, j_status),
        *blank(status, (influence, information)),
        found.theta,
        found.value,
        found.gradient_norm,
        found.steps,
        margin,
        jnp.asarray(cov.bandwidth if cov.kind == "hac" else jnp.nan, f.dtype),
        status,
    )
