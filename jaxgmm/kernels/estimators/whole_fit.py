"""A linear fit with any kind of standard errors, and what a model reports beside it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxgmm.kernels.core.covariance import intersection, is_two_way, with_positive_variances
from jaxgmm.kernels.core.status import blank
from jaxgmm.kernels.estimators import linear_gmm
from jaxgmm.kernels.estimators.linear_fit import Solved, finish
from jaxgmm.kernels.estimators.sandwich import (
    LinearFit,
    coefficient_map,
    small_sample_scale,
    solution_residuals,
)
from jaxgmm.kernels.estimators.variances.choices import Errors
from jaxgmm.kernels.estimators.variances.estimated_weights import (
    Dependence,
    FirstStep,
    Near,
    corrected_scores,
    many_moments_variance,
)
from jaxgmm.kernels.estimators.variances.high_leverage import cluster_variance, row_variance
from jaxgmm.kernels.estimators.variances.many_instruments import (
    hhn_variance,
    jackknife_j,
    modified_cragg_donald,
)
from jaxgmm.kernels.numerics.products import mm


class WholeFit(NamedTuple):
    """A `LinearFit`, and what only some estimators, errors and covariances add to it."""

    fit: LinearFit
    j_tail: Array | None = None  # the p-value of J, if its law is not chi-squared
    df_params: Array | None = None  # (p + k,) each coefficient's own degrees of freedom
    replaced: Array | None = None  # (p + k,) which two-way variances were not positive
    dropped: Array | None = None  # the number of rows of leverage one
    drift: Array | None = None  # as in `Ujive`
    strength: Array | None = None  # the Cragg-Donald F, which the model adds if it may warn

    @property
    def status(self) -> Array:
        """That of the fit."""
        return self.fit.status


def _near(solved: Solved, u: Array) -> Near:
    """The moments of the instruments and the controls, in beta and the controls' coordinates."""
    sample, controls = solved.sample, solved.sample.controls.basis
    z = jnp.concatenate([sample.instruments.basis, controls], axis=1)
    return Near.linear(z, jnp.concatenate([sample.w[:, :-1], controls], axis=1), u)


def _dependence(solved: Solved) -> Dependence:
    spans = solved.sample.instruments, solved.sample.controls
    mask = jnp.concatenate([span.factor.kept for span in spans])
    return Dependence(solved.cov, mask, solved.sample.present)


def _first_step(solved: Solved) -> FirstStep:
    sample, first, given = solved.sample, solved.first, solved.weight
    assert first is not None
    at = _near(solved, linear_gmm.residuals(sample, first.beta, first.spill))
    z = jnp.concatenate([sample.instruments.basis, sample.controls.basis], axis=1)
    weight = jnp.eye(z.shape[1], dtype=z.dtype)
    # The weight is the inverse of the data's own cross-products, in all that the user leaves open.
    fixed = 0 if given is None else len(given)
    if given is not None:
        weight = block_diag(linear_gmm.weight_in_bases(sample, given), weight[fixed:, fixed:])

    def weight_rows(a: Array, multipliers: Array) -> Array:
        return mm(z[:, fixed:], a[fixed:]) * mm(z, multipliers)[:, None]

    return FirstStep(at, weight, weight_rows)


def _corrected_scores(solved: Solved, misspecified: bool) -> Array:
    sample, solution = solved.sample, solved.solution
    u = solution_residuals(sample, solution)
    if solved.estimator in ("one-step", "two-step", "iterated"):
        first = None if solved.estimator == "iterated" else _first_step(solved)
        last = None if solved.estimator == "one-step" else _near(solved, u)
        return corrected_scores(first, last, _dependence(solved), misspecified)
    misfit = solution.misfit
    if misfit is None:  # of 2SLS: the first stage's residuals times the fit of the structural ones
        assert solution.bread is not None
        basis = sample.instruments.basis
        noise = sample.w[:, :-1] - mm(basis, sample.instruments.coordinates[:, :-1])
        misfit = mm(noise * mm(basis, u @ basis)[:, None], solution.bread)
    return jnp.hstack([solution.rows * u[:, None] + misfit, sample.controls.basis * u[:, None]])


def whole_fit(solved: Solved, errors: Errors, small_sample: bool, differentiable: bool) -> WholeFit:
    """Finish an estimate with errors that are defined for its estimator and covariance."""
    sample, solution, cov, effects = solved.sample, solved.solution, solved.cov, solved.effects
    j, j_tail, df_params = solved.j, None, None
    if errors in ("hc2", "hc3"):
        variance = row_variance(sample, solution, effects, 1 if errors == "hc2" else 2)
        solution = solution._replace(variance=variance, corrected=True)
    elif errors in ("cr2", "cr3"):
        coefficients = coefficient_map(sample.controls, sample.controls.coordinates)
        if solved.change is not None:
            p = sample.projection.p
            coefficients = coefficients.at[:p, :p].set(solved.change[:p, :p])
        variance, df = cluster_variance(
            sample,
            solution,
            cov,
            effects,
            1 if errors == "cr2" else 2,
            coefficients,
            differentiable,
        )
        solution = solution._replace(variance=variance, corrected=True)
        df_params = df if errors == "cr2" else None
    elif errors == "many" and solved.estimator in ("liml", "fuller"):
        variance = hhn_variance(sample, solution.beta, effects)
        solution = solution._replace(variance=variance, corrected=True)
        j, j_tail = modified_cragg_donald(sample, effects)
    elif errors == "many" and solved.estimator == "cue":
        at = _near(solved, solution_residuals(sample, solution))
        solution = solution._replace(variance=many_moments_variance(at, _dependence(solved)))
        j = jackknife_j(sample, solution.beta, effects) if cov.kind == "robust" else j
    elif errors in ("windmeijer", "misspecified"):
        solution = solution._replace(scores=_corrected_scores(solved, errors == "misspecified"))

    solved = solved._replace(solution=solution, j=j)
    fit, replaced = finish(solved, small_sample), None
    if is_two_way(cov):
        shared = finish(solved._replace(cov=intersection(cov, len(sample.w))), False).cov
        shared = shared * small_sample_scale(sample, cov)[0] if small_sample else shared
        covariance, replaced = with_positive_variances(fit.cov, shared)
        fit = fit._replace(cov=covariance)
    if df_params is not None:
        df_params = jnp.where(jnp.isnan(fit.params), jnp.nan, df_params)
        fit = fit._replace(df_resid=df_params[: sample.projection.p].min())
    j_tail = blank(fit.j.status, j_tail)
    return WholeFit(fit, j_tail, df_params, replaced, solved.dropped, solved.drift)
