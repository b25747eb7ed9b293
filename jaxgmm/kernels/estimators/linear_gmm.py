"""Linear GMM with a given or an efficient weight matrix, and Hansen's J.

The moments are taken in the orthonormal bases of a `Sample`, instruments first, then controls.
The controls' moments are exactly identified, so only the instruments' block is ever inverted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm.kernels.core.covariance import (
    Covariance,
    factor_covariance,
    fix_bandwidth,
    independent_units,
    product_covariance,
    with_absorbed,
)
from jaxgmm.kernels.core.gram import contrast, first_stage
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.core.wald import Statistic
from jaxgmm.kernels.estimators.k_class import residuals_status, tsls
from jaxgmm.kernels.numerics.linalg import as_root, cholesky
from jaxgmm.kernels.numerics.products import mm


class Step(NamedTuple):
    """One weighted solution of the moment conditions."""

    beta: Array  # (p,)
    influence: Array  # (p, q) beta = influence @ (the instruments' coordinates of y)
    spill: Array  # (k, q) the controls' moments equal spill @ (the instruments' moments)
    objective: Array  # n g' W g
    status: Array


def residuals(sample: Sample, beta: Array, spill: Array | None = None) -> Array:
    """y less the fit of x and the controls, (n,)."""
    u = mm(sample.w, contrast(beta))
    if spill is None:
        return u
    return u + mm(sample.controls.basis, spill, sample.instruments.coordinates, contrast(beta))


def pilot_bandwidth(sample: Sample, cov: Covariance) -> Covariance:
    """`cov` for this sample, with an automatic bandwidth chosen at the 2SLS residuals."""
    cov = with_absorbed(cov, sample.absorbed)
    u = residuals(sample, tsls(sample.projection).params)
    return fix_bandwidth(cov, sample.instruments.basis * u[:, None], sample.present)


def _step(sample: Sample, whitener: Array, spill: Array, status: Array) -> Step:
    """Minimise g' W g for the instruments' moments, where W = whitener' whitener."""
    white = mm(whitener, sample.instruments.coordinates)
    jacobian = white[:, :-1]
    factor = cholesky(mm(jacobian.T, jacobian))
    solver = mm(factor.inverse, jacobian.T)
    beta = mm(solver, white[:, -1])
    objective = jnp.sum(mm(white, contrast(beta)) ** 2) / sample.gram.n
    status = first_failure(
        first_stage(sample.projection)[1], status, require(factor.kept.all(), Status.UNIDENTIFIED)
    )
    return Step(beta, mm(solver, whitener), spill, objective, status)


def weight_in_bases(sample: Sample, weight: Array) -> Array:
    """A weight matrix as in `weighted_step`, for the moments of the orthonormal bases."""
    z, c = sample.instruments.factor, sample.controls.factor
    root = z.root * z.kept
    if len(weight) > len(root):
        corner = jnp.zeros_like(sample.z_on_controls.T)
        root = jnp.block([[root, corner], [sample.z_on_controls * z.kept, c.root * c.kept]])
    return mm(root, weight, root.T)


def weighted_step(sample: Sample, weight: Array | None = None) -> Step:
    """GMM with a given positive definite weight matrix; without one, 2SLS.

    `weight` is (q, q) for the partialled instruments, or (q + k, q + k) for the instruments as
    given and then the controls.
    """
    z, c = sample.instruments.factor, sample.controls.factor
    q, k = z.pivots.size, c.pivots.size
    spill = jnp.zeros((k, q), z.root.dtype)
    if weight is None:
        return _step(sample, jnp.eye(q, dtype=z.root.dtype), spill, jnp.int32(Status.OK))
    w = weight_in_bases(sample, weight)
    if weight.shape[0] > q:  # concentrate the controls' coefficients out of the objective
        spill = -mm(cholesky(w[q:, q:]).inverse, w[q:, :q])
        w = w[:q, :q] + mm(w[:q, q:], spill)
    factor = cholesky(w)
    status = require(jnp.all(factor.kept == z.kept), Status.SINGULAR_COVARIANCE)
    return _step(sample, factor.root, spill, status)


def efficient_step(sample: Sample, u: Array, cov: Covariance, spills: bool = True) -> Step:
    """GMM weighted by the inverse of the moment covariance at the residuals u.

    Without `spills` it leaves out the controls' moments, which neither beta nor J needs.
    """
    q = sample.z.shape[1]
    bases = [sample.instruments.basis, sample.controls.basis]
    s = product_covariance(bases if spills else bases[:1], u[:, None], cov, sample.present)
    units = independent_units(cov, sample.gram.n, sample.present)
    factor, status = factor_covariance(s[:q, :q], sample.instruments.factor.kept, cov, units)
    return _step(sample, factor.whitener, mm(s[q:, :q], factor.inverse), status)


class _Iteration(NamedTuple):
    """The state of `iterate`."""

    step: Step  # the latest
    u: Array  # its residuals
    done: Array
    steps: Array


def iterate(
    sample: Sample, start: Step, cov: Covariance, max_steps: int, tol: Array | float
) -> tuple[Step, Array]:
    """Repeat `efficient_step` until the residuals move by less than `tol` of their length.

    Returns the last step and the number taken. Only forward-mode derivatives pass the loop.
    """

    def advance(state: _Iteration) -> _Iteration:
        step = efficient_step(sample, state.u, cov)
        u = residuals(sample, step.beta, step.spill)
        done = jnp.sum((u - state.u) ** 2) <= tol**2 * jnp.sum(u**2)
        return _Iteration(step, u, done, state.steps + 1)

    def unfinished(state: _Iteration) -> Array:
        return ~state.done & (state.steps < max_steps) & (state.step.status == 0)

    u = residuals(sample, start.beta, start.spill)
    first = _Iteration(start, u, done=jnp.asarray(False), steps=jnp.int32(0))
    last = jax.lax.while_loop(unfinished, advance, first)
    status = first_failure(last.step.status, require(last.done, Status.NOT_CONVERGED))
    return last.step._replace(status=status), last.steps


def as_fixed_point(sample: Sample, last: Step, cov: Covariance) -> Step:
    """The last step of `iterate` again, with the derivative of the point at which it settles."""
    p = last.beta.size

    def state_of(step: Step) -> Array:
        """Beta, and the controls' moments."""
        offset = mm(step.spill, sample.instruments.coordinates, contrast(step.beta))
        return jnp.concatenate([step.beta, offset])

    def step_from(state: Array) -> Step:
        u = residuals(sample, state[:p]) + mm(sample.controls.basis, state[p:])
        return efficient_step(sample, u, cov)

    state = as_root(lambda at: state_of(step_from(at)) - at, state_of(last))
    return step_from(state)._replace(status=last.status)


def hansen_j(sample: Sample, step: Step) -> Statistic:
    """Hansen's J: the objective of an efficient step, with q - p degrees of freedom."""
    df = sample.projection.q - sample.projection.p
    status = first_failure(
        require(df > 0, Status.NOT_APPLICABLE),
        step.status,
        residuals_status(sample.projection, step.beta),
    )
    return Statistic(blank(status, step.objective), df, status)
