"""Nonlinear GMM and generalised empirical likelihood: estimates, their covariance, and J."""

from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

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
    units_status,
)
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.core.wald import Estimate, Statistic
from jaxgmm.kernels.estimators import objectives, solver
from jaxgmm.kernels.estimators.objectives import ROBUST, Moments, Objective
from jaxgmm.kernels.estimators.solver import Box, Optimizer, Solved, unbounded
from jaxgmm.kernels.estimators.variances.choices import check_errors, check_one_way
from jaxgmm.kernels.estimators.variances.estimated_weights import (
    Dependence,
    FirstStep,
    Near,
    corrected_scores,
    many_moments_variance,
)
from jaxgmm.kernels.numerics.linalg import cholesky, diagonal, tolerance
from jaxgmm.kernels.numerics.products import mm, quadratic, row_products, row_sums

GmmEstimator = Literal["one-step", "two-step", "iterated", "cue", "el", "et"]
GmmErrors = Literal["sandwich", "many", "windmeijer", "misspecified"]
_MAX_ROUNDS = 200  # of iterated GMM
_STILL_POWER = 1.7  # it stops once a round's squared move is below `tolerance` to this power


class GmmFit(NamedTuple):
    """The result of `gmm_fit`, for p parameters and q moments.

    g is the mean of the moments, G its (q, p) Jacobian and S their covariance, all at the estimate.
    W is the weight of the last step, which is inv(S) for "cue", "el" and "et". The fields from
    `last` on keep their values whatever the status, to help in finding the cause of a failure.

    Attributes:
        params: (p,), the estimate.
        cov: (p, p), its covariance, by default the sandwich influence S influence' / n.
        j: the test of the overidentifying restrictions, which is the minimised objective. For
            "one-step" it is the minimum over d of n (g + G d)' inv(S) (g + G d). It has a status of
            its own, which is `NOT_APPLICABLE` if there are as many parameters as moments in use.
        influence: (p, q), -inv(G' W G) G' W. To first order, the estimate's error is this matrix
            times the mean moments at the true parameters.
        information: (p, p), G' W G.
        last: (p,), the last iterate.
        objective: the objective there.
        gradient_norm: the length of the objective's gradient in the parameters that no bound holds.
        steps: the solver's steps, summed over all minimisations but that for the start of "cue",
            "el" and "et".
        margin: a statistic for the rank of G, less J. A small value warns of other minima.
        bandwidth: the HAC bandwidth, or NaN under any other covariance.
        status: a code of `Status`; see `gmm_fit`.
    """

    params: Array
    cov: Array
    j: Statistic
    influence: Array
    information: Array
    last: Array
    objective: Array
    gradient_norm: Array
    steps: Array
    margin: Array
    bandwidth: Array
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
    differentiable: bool = True,
) -> tuple[Solved, Covariance]:
    """A first-step estimate with `balanced` weights, and `cov` with its bandwidth chosen there.

    It may be `rough` if it serves only as a start.
    """
    start = jnp.clip(start, *box)
    objective = objectives.weighted(moments, balanced(moments, start), mask)
    if not rough or (cov.kind == "hac" and cov.bandwidth is None):
        first = solver.descend(objective, start, box, steps)
        if differentiable:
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
    optimizer: Optimizer | None = None,
    resume: Array | None = None,
    differentiable: bool = True,
    errors: GmmErrors = "sandwich",
    first_rows: Array | None = None,
) -> GmmFit:
    """Estimate theta from E[moments(theta)] = 0, by GMM or generalised empirical likelihood.

    With f_i the rows of the moments, g their mean and S their `moment_covariance`, GMM minimises
    n g' W g (Hansen 1982). The estimators are:

        "one-step":  W is `weight`.
        "two-step":  W is inv(S) at the one-step estimate.
        "iterated":  W is inv(S) at the previous estimate, until the estimate stops moving.
        "cue":       W is inv(S) at theta itself (Stock, Wright and Yogo 2002, eq. 11).
        "el", "et":  minimise 2 max over l of sum rho(l' f_i), with rho(v) = ln(1 + v) or
                     1 - exp(-v) (Smith 1997). The f_i are then clusters' sums under "cluster",
                     and moving averages under "hac".

    The last three start from a one-step estimate that divides each moment by its size at `start`.
    The result is differentiable in the data that `moments` closes over.

    Args:
        moments: a differentiable JAX function from (p,) parameters to (n, q) rows.
        start: (p,), the parameters at which the search starts, as floats.
        estimator: one of the names above.
        cov: a robust, cluster or HAC covariance; a homoskedastic one raises an `InputError`. An
            automatic bandwidth is chosen once, at the first step's estimate.
        mask: (q,) bool, the moments to use, or None for all.
        weight: (q, q), positive definite, the first W of "one-step", "two-step" and "iterated". The
            default is the identity. A subset of the moments inverts its block of inv(weight).
        first_variance: (q, q), another way to give inv(weight), which is read only if `weight` is
            None. It may be singular outside `mask`.
        bounds: the lower and the upper bounds of the parameters, (p,) each, or None.
        max_steps: the most steps of each minimisation. "iterated" also stops after this many new
            weights, and after 200 minimisations at most.
        several_starts: whether each minimisation also starts from points around its own start, to
            look for lower minima. An (s, p) array of further starts also means yes.
        optimizer: an optax optimiser to run before each Gauss-Newton descent, or None.
        resume: (p,), a point to go on from, such as the `last` of an unfinished fit. For "cue",
            "el" and "et" it replaces the one-step estimate as the start, and otherwise `start`.
        differentiable: False makes the fit quicker to trace, and gives the estimate no derivative.
        errors: "sandwich"; "many", for "cue" with many moments (Newey and Windmeijer 2009);
            "windmeijer", for the estimated weight of "two-step" and "iterated" (Windmeijer 2005);
            or "misspecified", for those and "one-step" (Hwang, Kang and Lee 2022). Any other
            combination raises an `InputError`.
        first_rows: (n, r, q), if `first_variance` is the mean of R' R over its (r, q) blocks R,
            so that "misspecified" can allow for its noise.

    Returns:
        A `GmmFit`. Its status is `UNIDENTIFIED` if there are too few moments or the minimum is not
        isolated, `NON_FINITE` if the moments or their derivatives are not finite, `NOT_CONVERGED`,
        `DIVERGED` if the estimate drifts off, `SINGULAR_COVARIANCE`, or `NO_WEIGHTS` if no positive
        weights on the rows make the moments zero, which "el" and "et" need. Errors other than the
        sandwich can give `VARIANCE_NOT_POSITIVE`.

    Example:
        >>> import jax, jaxgmm as jg
        >>> from jaxgmm import kernels as k
        >>> design = jg.designs.LinearIV(500, [0.8, 0.4, 0.0], beta=1.0, rho=0.5)
        >>> with jax.enable_x64():
        ...     d = design.rows(jax.random.key(0))
        ...     fit = k.gmm_fit(lambda b: d.z * (d.y - d.x @ b)[:, None], jax.numpy.zeros(1))
        ...     print(f"{fit.params[0]:.2f}, J = {fit.j.statistic:.2f}")
        0.96, J = 0.18
    """
    check_option("estimator", estimator, get_args(GmmEstimator))
    check_option("errors", errors, get_args(GmmErrors))
    check_errors(errors, estimator, cov)
    if estimator in ("el", "et"):
        check_one_way(f"The estimator {estimator!r}", cov)
    shape = jax.eval_shape(moments, start)
    q = shape.shape[1]
    box = unbounded(start) if bounds is None else bounds
    moments = objectives.masked(moments, mask)
    mask = jnp.ones(q, bool) if mask is None else mask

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

    def implicit(objective: Callable[[Array], Objective], found: Solved) -> Solved:
        if differentiable:
            return solver.implicit(objective, found, box)
        return jax.lax.stop_gradient(found)

    if estimator in ("cue", "el", "et"):
        first, cov = pilot(moments, start, cov, box, mask, max_steps, True, differentiable)
        objective = objectives.continuously_updated(moments, cov, mask)
        if estimator != "cue":
            objective = objectives.likelihood(moments, cov, mask, estimator, start)
        at = first.theta if resume is None else resume
        found = implicit(lambda _: objective, solve(objective, at))
        variance = moment_covariance(moments(found.theta), cov)
    else:
        if weight is not None:
            first_variance, first_rows = cholesky(weight).inverse, None
        elif first_variance is None:
            first_variance = jnp.eye(q, dtype=shape.dtype)
        if estimator == "iterated":
            rounds = min(max_steps + 1, _MAX_ROUNDS)
        else:
            rounds = 1 if estimator == "one-step" else 2
        at = start if resume is None else resume
        found, variance, cov, origin = _reweight(
            moments, at, first_variance, cov, mask, solve, implicit, estimator, rounds
        )
    fit = _complete(moments, found, variance, cov, mask, estimator == "one-step")
    if errors == "sandwich":
        return fit
    dependence, last = Dependence(cov, mask), Near.of(moments, found.theta)
    if errors == "many":
        return _with_covariance(fit, many_moments_variance(last, dependence))
    assert first_variance is not None
    scores = corrected_scores(
        None
        if estimator == "iterated"
        else _first(moments, origin, first_variance, first_rows, mask),
        None if estimator == "one-step" else last,
        dependence,
        errors == "misspecified",
    )
    return _with_covariance(fit, dependence.uncentred().variance(scores))


def _first(
    moments: Moments, theta: Array, variance: Array, rows: Array | None, mask: Array
) -> FirstStep:
    at = Near.of(moments, theta)
    weight = cholesky(len(at.rows) * variance * mask * mask[:, None]).inverse
    if rows is None:
        return FirstStep(at, weight, None)
    return FirstStep(at, weight, lambda a, at: jnp.einsum("nrp,nr->np", rows @ a, rows @ at))


def _with_covariance(fit: GmmFit, covariance: Array) -> GmmFit:
    positive = require((diagonal(covariance) > 0).all(), Status.VARIANCE_NOT_POSITIVE)
    status = first_failure(fit.status, positive)
    j = Statistic(blank(status, fit.j.statistic), fit.j.df, first_failure(status, fit.j.status))
    params, covariance = blank(status, (fit.params, covariance))
    return fit._replace(params=params, cov=covariance, j=j, status=status)


class _Round(NamedTuple):
    """The state of `_reweight`. Each weight is the inverse of a variance."""

    found: Solved  # by the latest minimisation
    variance: Array  # that it used
    next_variance: Array  # of the moments at its estimate
    origin: Array  # the first round's estimate
    still: Array  # whether iterated GMM has stopped moving
    rounds: Array


def _reweight(
    moments: Moments,
    start: Array,
    first_variance: Array,
    cov: Covariance,
    mask: Array,
    solve: Callable[[Objective, Array], Solved],
    implicit: Callable[[Callable[[Array], Objective], Solved], Solved],
    estimator: GmmEstimator,
    rounds: int,
) -> tuple[Solved, Array, Covariance, Array]:
    """Minimise with a fixed weight, and again with the weight at each estimate, in one loop.

    Returns the last solution, the inverse of its weight, `cov` with its bandwidth, and the first.
    """
    iterated = estimator == "iterated"

    def advance(state: _Round) -> _Round:
        before = state.found
        found = solve(objectives.weighted(moments, state.next_variance, mask), before.theta)
        found = found._replace(steps=found.steps + before.steps)
        origin = jnp.where(state.rounds == 0, found.theta, state.origin)
        following = moment_covariance(moments(found.theta), fix_bandwidth(cov, moments(origin)))
        still = state.still
        if iterated:
            moved = quadratic(solver.metric(moments, found.theta), found.theta - before.theta)
            still = (state.rounds > 0) & (moved <= tolerance(start) ** _STILL_POWER)
        return _Round(found, state.next_variance, following, origin, still, state.rounds + 1)

    def unfinished(state: _Round) -> Array:
        return (state.found.status == 0) & ~state.still & (state.rounds < rounds)

    zero = jnp.zeros((), start.dtype)
    first = _Round(
        found=Solved(start, zero, zero, steps=jnp.int32(0), status=jnp.int32(Status.OK)),
        variance=first_variance,
        next_variance=first_variance,
        origin=start,
        still=jnp.asarray(False),
        rounds=jnp.int32(0),
    )
    last = jax.lax.stop_gradient(jax.lax.while_loop(unfinished, advance, first))
    units = independent_units(cov, jnp.asarray(len(moments(start)), start.dtype))
    singular = jnp.where(last.rounds > 1, factor_covariance(last.variance, mask, cov, units)[1], 0)
    status = first_failure(singular, last.found.status)
    if iterated:
        status = first_failure(status, require(last.still, Status.NOT_CONVERGED))
    found = last.found._replace(status=status)

    # Derivatives pass through the first estimate and its weight, or through the fixed point.
    origin = implicit(
        lambda _: objectives.weighted(moments, first_variance, mask),
        found._replace(theta=last.origin),
    ).theta
    cov = fix_bandwidth(cov, moments(origin))
    if estimator == "one-step":
        return found._replace(theta=origin), first_variance, cov, origin
    if iterated:

        def at_own_weight(theta: Array) -> Objective:
            return objectives.weighted(moments, moment_covariance(moments(theta), cov), mask)

        return implicit(at_own_weight, found), last.variance, cov, origin
    variance = moment_covariance(moments(origin), cov)
    found = implicit(lambda _: objectives.weighted(moments, variance, mask), found)
    return found, variance, cov, origin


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
    s = moment_covariance(f, cov)
    units = independent_units(cov, n)
    floors = jnp.where(mask, tolerance(f) * diagonal(variance), jnp.inf)
    whitener = cholesky(variance, floors).whitener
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
    # With finite moments, it is the weight or the multipliers that left the objective undefined.
    undefined = (
        (found.status == Status.NON_FINITE) & jnp.isfinite(f).all() & jnp.isfinite(slopes).all()
    )
    weighted = jnp.all((diagonal(whitener) > 0) == mask)
    cause = first_failure(
        singular, require(weighted, Status.SINGULAR_COVARIANCE), jnp.int32(Status.NO_WEIGHTS)
    )
    status = first_failure(
        require(df >= 0, Status.UNIDENTIFIED),
        jnp.where(undefined, cause, found.status).astype(jnp.int32),
        require(factor.kept.all(), Status.UNIDENTIFIED),
        units_status(units, units > 1),
    )
    j_status = first_failure(status, require(df > 0, Status.NOT_APPLICABLE))
    if one_step:  # its estimate does not need inv(S), but its J does
        j_status = first_failure(j_status, singular)
    return GmmFit(
        params=blank(status, found.theta),
        cov=blank(status, mm(influence, s, influence.T) / n),
        j=Statistic(blank(j_status, j), df, j_status),
        influence=blank(status, influence),
        information=blank(status, information),
        last=found.theta,
        objective=found.value,
        gradient_norm=found.gradient_norm,
        steps=found.steps,
        margin=margin,
        bandwidth=jnp.asarray(cov.bandwidth if cov.kind == "hac" else jnp.nan, f.dtype),
        status=status,
    )
