"""From an estimator's solution to a whole fit: the controls' coefficients, and the covariance."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from jaxgmm.kernels.core.covariance import (
    Covariance,
    independent_units,
    is_two_way,
    moment_covariance,
    product_covariance,
    small_sample_factor,
    units_status,
    with_absorbed,
)
from jaxgmm.kernels.core.gram import contrast
from jaxgmm.kernels.core.sample import Sample, Span
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.core.wald import Estimate, Statistic
from jaxgmm.kernels.estimators import linear_gmm
from jaxgmm.kernels.estimators.k_class import error_variance
from jaxgmm.kernels.numerics.linalg import diagonal
from jaxgmm.kernels.numerics.products import mm


class LinearFit(NamedTuple):
    """The result of `linear_fit`, for p endogenous regressors and k columns of controls.

    Attributes:
        params: (p + k,), the coefficients of x and then of the controls. A control that a careful
            `prepare` dropped has NaN.
        cov: (p + k, p + k), their covariance, with NaN in the row and column of such a control.
        j: the test of the q - p overidentifying restrictions. Under homoskedasticity it is
            Sargan's, at the residuals of a k-class estimator and otherwise of 2SLS. Under other
            covariances it is Hansen's: the objective of an efficient estimator, or else of one
            efficient step from 2SLS. For "el" and "et" it is always their own objective. It has a
            status of its own, which is `NOT_APPLICABLE` for OLS and if q = p.
        sigma2: the residuals' sum of squares over n, or over n - p - k with `small_sample`.
        kappa: that of a k-class estimator, or NaN for any other.
        bandwidth: the HAC bandwidth, or NaN under any other covariance.
        steps: the number of efficient steps that "two-step" or "iterated" took, and otherwise 0.
        n: the number of rows, as a float.
        df_resid: the degrees of freedom of t and F, which are n - p - k, or G - 1 with G clusters.
        status: a code of `Status`; see `linear_fit`.
    """

    params: Array
    cov: Array
    j: Statistic
    sigma2: Array
    kappa: Array
    bandwidth: Array
    steps: Array
    n: Array
    df_resid: Array
    status: Array

    @property
    def estimate(self) -> Estimate:
        """The coefficients and their covariance, for the Wald kernels."""
        return Estimate(self.params, self.cov, self.status)


class Solution(NamedTuple):
    """What an estimator hands to `complete_fit`."""

    beta: Array  # (p,)
    rows: Array  # (n, p): to first order, beta less its true value is rows' u
    status: Array
    spill: Array | None = None  # as in `linear_gmm.Step`
    bread: Array | None = None  # the homoskedastic covariance over sigma^2, if not rows' rows
    kappa: ArrayLike = jnp.nan
    steps: ArrayLike = 0
    offset: Array | None = None  # (k,) the controls' moments, if `spill` does not give them
    misfit: Array | None = None  # (n, p) what false moments add to `rows` times the residuals
    # If either is given, the sum of their variances takes the place of the sandwich. Both are for
    # beta and the coordinates of the controls' fit, with x net of the controls.
    scores: Array | None = None  # (n, p + k) each row's effect on those
    variance: Array | None = None  # (p + k, p + k)
    corrected: bool = False  # whether it holds a small-sample correction of its own


def small_sample_scale(sample: Sample, cov: Covariance) -> tuple[Array, Array]:
    """The factor on the covariance under `small_sample`, and the degrees of freedom of t and F."""
    n = sample.gram.n
    units = independent_units(cov, n, sample.present)
    used = sample.projection.p + sample.gram.k
    scale = small_sample_factor(with_absorbed(cov, sample.absorbed), n, units, used)
    return scale, units - 1 if cov.kind == "cluster" else n - used


def _offset(sample: Sample, solution: Solution) -> Array | None:
    """The controls' moments at the estimate, if they are not zero."""
    if solution.offset is None and solution.spill is not None:
        return mm(solution.spill, sample.instruments.coordinates, contrast(solution.beta))
    return solution.offset


def solution_residuals(sample: Sample, solution: Solution) -> Array:
    """(n,) the residuals of the whole equation, with the controls' coefficients."""
    u, offset = linear_gmm.residuals(sample, solution.beta), _offset(sample, solution)
    return u if offset is None else u + mm(sample.controls.basis, offset)


def coefficient_map(controls: Span, coordinates: Array) -> Array:
    """The (p + k, p + k) matrix from beta and the controls' coordinates of y to the params."""
    back, p = controls.factor.whitener.T, coordinates.shape[1] - 1
    top = jnp.eye(p, p + len(back), dtype=back.dtype)
    return jnp.concatenate([top, jnp.concatenate([-mm(back, coordinates[:, :-1]), back], axis=1)])


def _own_covariance(sample: Sample, solution: Solution, cov: Covariance) -> Array:
    """That of the params, from a solution's `scores` and `variance`."""
    parts = [] if solution.variance is None else [solution.variance]
    if solution.scores is not None:
        kind = "robust" if cov.kind == "homoskedastic" else cov.kind
        plain = replace(cov, kind=kind, centered=False)
        parts.append(sample.gram.n * moment_covariance(solution.scores, plain, sample.present))
    mix = coefficient_map(sample.controls, sample.controls.coordinates)
    return mm(mix, sum(parts[1:], parts[0]), mix.T)


def _sandwich(sample: Sample, solution: Solution, cov: Covariance, sigma2: Array) -> Array:
    """The covariance of the params, from the solution's `rows`."""
    coordinates, control_rows = sample.controls.coordinates, sample.controls.basis
    if solution.spill is not None:
        coordinates -= mm(solution.spill, sample.instruments.coordinates)
        control_rows -= mm(sample.instruments.basis, solution.spill.T)
    # The covariance of beta and the controls' moments, which `mix` turns into that of the params.
    blocks = [solution.rows, control_rows]
    if cov.kind != "homoskedastic":
        plain = cov if solution.offset is not None else replace(cov, centered=False)
        u = solution_residuals(sample, solution)
        inner = sample.gram.n * product_covariance(blocks, u[:, None], plain, sample.present)
    elif solution.bread is None:
        rows = jnp.concatenate(blocks, axis=1)
        inner = sigma2 * rows.T @ rows
    else:
        inner = sigma2 * block_diag(solution.bread, jnp.eye(len(coordinates), dtype=sigma2.dtype))
    mix = coefficient_map(sample.controls, coordinates)
    return mm(mix, inner, mix.T)


def complete_fit(
    sample: Sample, solution: Solution, j: Statistic, cov: Covariance, small_sample: bool
) -> LinearFit:
    """Add the controls' coefficients and the covariance to an estimator's solution."""
    beta, n, controls = solution.beta, sample.gram.n, sample.controls
    p = beta.size
    sigma2 = error_variance(sample.projection, beta)
    levels = mm(controls.coordinates, contrast(beta))
    if (offset := _offset(sample, solution)) is not None:
        u = solution_residuals(sample, solution)
        levels = levels - offset
        sigma2 = u @ u / n
    params = jnp.concatenate([beta, mm(controls.factor.whitener.T, levels)])
    status = solution.status
    if solution.scores is None and solution.variance is None:
        covariance = _sandwich(sample, solution, cov, sigma2)
    else:
        covariance = _own_covariance(sample, solution, cov)
        if not is_two_way(cov):  # which has its own rule
            positive = (diagonal(covariance)[:p] > 0).all()
            status = first_failure(status, require(positive, Status.VARIANCE_NOT_POSITIVE))

    units = independent_units(cov, n, sample.present)
    scale, df_resid = small_sample_scale(sample, cov)
    if small_sample:
        covariance = covariance if solution.corrected else covariance * scale
        sigma2 = sigma2 * n / (n - p - sample.gram.k)
    status = first_failure(status, units_status(units, units > 1))
    kept = jnp.concatenate([jnp.ones(p, bool), controls.factor.kept]) & (status == 0)
    j_status = first_failure(status, j.status)
    return LinearFit(
        params=jnp.where(kept, params, jnp.nan),
        cov=jnp.where(kept & kept[:, None], covariance, jnp.nan),
        j=Statistic(blank(j_status, j.statistic), j.df, j_status),
        sigma2=blank(status, sigma2),
        kappa=blank(status, jnp.asarray(solution.kappa, n.dtype)),
        bandwidth=jnp.asarray(cov.bandwidth if cov.kind == "hac" else jnp.nan, n.dtype),
        steps=jnp.asarray(solution.steps, jnp.int32),
        n=n if sample.absorbed is None else n + sample.absorbed,
        df_resid=df_resid,
        status=status,
    )
