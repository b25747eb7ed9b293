"""A whole linear fit: any estimator under any covariance, with the controls' coefficients and J."""

from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from jaxgmm.errors import InputError, check_option
from jaxgmm.kernels.core.covariance import (
    HOMOSKEDASTIC,
    Covariance,
    fix_bandwidth,
    independent_units,
    moment_covariance,
)
from jaxgmm.kernels.core.gram import contrast, first_stage
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.core.wald import Estimate, Statistic
from jaxgmm.kernels.estimators import linear_gmm
from jaxgmm.kernels.estimators.k_class import (
    b2sls_kappa,
    error_variance,
    fuller_kappa,
    liml_kappa,
    sargan,
    solve_k_class,
)
from jaxgmm.kernels.estimators.linear_cue_gel import updated_estimate
from jaxgmm.kernels.numerics.linalg import diagonal, orthonormalize, tolerance
from jaxgmm.kernels.numerics.products import mm

LinearEstimator = Literal[
    "ols",
    "2sls",
    "liml",
    "fuller",
    "b2sls",
    "k-class",
    "jive",
    "one-step",
    "two-step",
    "iterated",
    "cue",
    "el",
    "et",
]


class LinearFit(NamedTuple):
    """The result of `linear_fit`."""

    params: Array  # (p + k,) endogenous, then controls; NaN for a dropped control
    cov: Array  # (p + k, p + k)
    j: Statistic  # Sargan's under homoskedasticity, otherwise Hansen's; it has its own status
    sigma2: Array  # variance of the residuals
    kappa: Array  # NaN outside the k-class
    bandwidth: Array  # NaN unless HAC
    steps: Array  # efficient GMM steps taken
    n: Array
    df_resid: Array  # n - p - k, or clusters - 1: the degrees of freedom of t and F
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


def linear_fit(
    sample: Sample,
    estimator: LinearEstimator = "2sls",
    cov: Covariance = HOMOSKEDASTIC,
    *,
    small_sample: bool = False,
    kappa: ArrayLike | None = None,
    alpha: ArrayLike = 1.0,
    weight: Array | None = None,
    max_steps: int = 200,
    tol: float | None = None,
) -> LinearFit:
    """Estimate y = x beta + controls gamma + u.

    Args:
        sample: from `prepare`, or from `restrict` for a subset of the instruments.
        estimator: under homoskedasticity, "two-step" and "iterated" are 2SLS, and "cue" is LIML.
        cov: the covariance, for standard errors, J and efficient weights.
        small_sample: scale the covariance by n / (n - p - k), or with G clusters by
            G (n - 1) / ((G - 1)(n - p - k)).
        kappa: for "k-class".
        alpha: Fuller's constant.
        weight: the first weight matrix of the GMM estimators; see `weighted_step`.
        max_steps, tol: for "iterated"; see `iterate`. `tol` defaults to 1.8e-12 in float64.
    """
    check_option("estimator", estimator, get_args(LinearEstimator))
    if (kappa is None) == (estimator == "k-class"):
        raise InputError('`kappa` goes with the estimator "k-class", which needs it.')
    sample, undo = _separate_columns(sample)
    projection, homoskedastic = sample.projection, cov.kind == "homoskedastic"
    if homoskedastic and estimator in ("two-step", "iterated"):
        estimator = "2sls"
    if homoskedastic and estimator == "cue":
        estimator = "liml"

    pilot = _k_class(sample, 0.0 if estimator == "ols" else 1.0, estimator == "ols")
    if not homoskedastic:
        u = linear_gmm.residuals(sample, pilot.beta)
        moving = sample.w[:, :-1] if estimator == "ols" else sample.instruments.basis
        cov = fix_bandwidth(cov, moving * u[:, None], sample.present)

    step = None
    if estimator in ("ols", "2sls"):
        solution = pilot
    elif estimator == "liml":
        solution = _k_class(sample, liml_kappa(projection))
    elif estimator == "fuller":
        solution = _k_class(sample, fuller_kappa(projection, alpha))
    elif estimator == "b2sls":
        solution = _k_class(sample, b2sls_kappa(projection))
    elif kappa is not None:
        solution = _k_class(sample, kappa)
    elif estimator == "jive":
        solution = Solution(*linear_gmm.jackknife(sample))
    elif estimator in ("cue", "el", "et"):
        solution, step = _updated(sample, cov, estimator, max_steps)
    else:
        last, steps = linear_gmm.weighted_step(sample, weight), jnp.int32(0)
        if estimator == "two-step":
            first = linear_gmm.residuals(sample, last.beta, last.spill)
            step = linear_gmm.efficient_step(sample, first, cov)
            step, steps = step._replace(status=first_failure(last.status, step.status)), steps + 1
        elif estimator == "iterated":
            limit = tolerance(sample.w) if tol is None else tol
            step, steps = linear_gmm.iterate(sample, last, cov, max_steps, limit)
        solution = from_step(sample, last if step is None else step)._replace(steps=steps)

    if estimator == "ols":
        nothing = jnp.zeros_like(projection.n)
        j = Statistic(nothing + jnp.nan, nothing, jnp.int32(Status.NOT_APPLICABLE))
    elif homoskedastic and step is None:  # J is chi-squared only at an efficient estimate
        j = sargan(projection, (pilot if solution.bread is None else solution).beta)
    else:
        step = linear_gmm.efficient_step(sample, u, cov) if step is None else step
        j = linear_gmm.hansen_j(sample, step)
    fit = complete_fit(sample, solution, j, cov, small_sample)
    return fit if undo is None else _rejoin(fit, undo)


def from_step(sample: Sample, step: linear_gmm.Step) -> Solution:
    """The `Solution` of a GMM step."""
    rows = mm(sample.instruments.basis, step.influence.T)
    return Solution(step.beta, rows, step.status, step.spill)


def _updated(
    sample: Sample, cov: Covariance, kind: Literal["cue", "el", "et"], max_steps: int
) -> tuple[Solution, linear_gmm.Step]:
    """The estimate, with efficient GMM's influence at its residuals, and its objective as J."""
    plain = cov.kind == "homoskedastic"
    beta, offset, value, status = updated_estimate(
        sample, Covariance("robust") if plain else cov, kind, max_steps
    )
    u = linear_gmm.residuals(sample, beta) + mm(sample.controls.basis, offset)
    step = linear_gmm.weighted_step(sample) if plain else linear_gmm.efficient_step(sample, u, cov)
    step = step._replace(
        beta=beta,
        objective=value,
        status=first_failure(first_stage(sample.projection)[1], status, step.status),
    )
    return from_step(sample, step)._replace(offset=offset), step


def _k_class(sample: Sample, kappa: ArrayLike, least_squares: bool = False) -> Solution:
    beta, bread, status = solve_k_class(sample.projection, kappa)
    span = sample.instruments
    fitted = sample.w[:, :-1] if least_squares else mm(span.basis, span.coordinates[:, :-1])
    if not least_squares and not (isinstance(kappa, float) and kappa == 1):
        fitted = jnp.where(kappa == 0, sample.w[:, :-1], fitted)
    return Solution(beta, mm(fitted, bread), status, bread=bread, kappa=kappa)


def small_sample_scale(sample: Sample, cov: Covariance) -> tuple[Array, Array]:
    """The factor on the covariance under `small_sample`, and the degrees of freedom of t and F."""
    n = sample.gram.n
    units, free = independent_units(cov, n, sample.present), n - sample.projection.p - sample.gram.k
    scale = units / (units - 1) * (n - 1) / (free + cov.nested)
    return scale, units - 1 if cov.kind == "cluster" else free


def complete_fit(
    sample: Sample, solution: Solution, j: Statistic, cov: Covariance, small_sample: bool
) -> LinearFit:
    """Add the controls' coefficients and the sandwich covariance to an estimator's solution."""
    beta, n, controls = solution.beta, sample.gram.n, sample.controls
    p, k = beta.size, controls.basis.shape[1]
    coordinates, control_rows = controls.coordinates, controls.basis
    sigma2 = error_variance(sample.projection, beta)
    offset = solution.offset
    if solution.spill is not None:
        coordinates -= mm(solution.spill, sample.instruments.coordinates)
        control_rows -= mm(sample.instruments.basis, solution.spill.T)
        if offset is None:
            offset = mm(solution.spill, sample.instruments.coordinates, contrast(beta))
    u, levels = linear_gmm.residuals(sample, beta), mm(controls.coordinates, contrast(beta))
    if offset is not None:
        u, levels = u + mm(controls.basis, offset), levels - offset
        sigma2 = u @ u / n

    # The covariance of beta and the controls' moments, which `mix` turns into that of the params.
    rows = jnp.concatenate([solution.rows, control_rows], axis=1)
    if cov.kind != "homoskedastic":
        plain = cov if solution.offset is not None else replace(cov, centered=False)
        inner = n * moment_covariance(rows * u[:, None], plain, sample.present)
    elif solution.bread is None:
        inner = sigma2 * rows.T @ rows
    else:
        inner = sigma2 * block_diag(solution.bread, jnp.eye(k, dtype=n.dtype))
    back = controls.factor.whitener.T
    top = jnp.eye(p, p + k, dtype=n.dtype)
    mix = jnp.concatenate([top, jnp.concatenate([-mm(back, coordinates[:, :-1]), back], axis=1)])
    params = jnp.concatenate([beta, mm(back, levels)])
    covariance = mm(mix, inner, mix.T)

    units = independent_units(cov, n, sample.present)
    scale, df_resid = small_sample_scale(sample, cov)
    if small_sample:
        covariance, sigma2 = covariance * scale, sigma2 * n / (n - p - sample.gram.k)
    status = first_failure(solution.status, require(units > 1, Status.SINGULAR_COVARIANCE))
    kept = jnp.concatenate([jnp.ones(p, bool), controls.factor.kept]) & (status == 0)
    j_status = first_failure(status, j.status)
    return LinearFit(
        jnp.where(kept, params, jnp.nan),
        jnp.where(kept & kept[:, None], covariance, jnp.nan),
        Statistic(blank(j_status, j.statistic), j.df, j_status),
        blank(status, sigma2),
        blank(status, jnp.asarray(solution.kappa, n.dtype)),
        jnp.asarray(cov.bandwidth if cov.kind == "hac" else jnp.nan, n.dtype),
        jnp.asarray(solution.steps, jnp.int32),
        n,
        df_resid,
        status,
    )


def _separate_columns(sample: Sample) -> tuple[Sample, Array | None]:
    """For a careful sample, make the columns of w orthogonal: w becomes w @ change.

    Every estimator is equivariant to this, and it saves the digits that collinear regressors
    or a near-perfect fit would lose in w'w.
    """
    if not sample.careful:
        return sample, None
    factor = orthonormalize(sample.w)[1]
    identity = jnp.eye(factor.pivots.size, dtype=sample.w.dtype)
    change = jnp.where(factor.kept, factor.whitener.T * diagonal(factor.root), identity)
    w = sample.w @ change
    z, c = sample.instruments, sample.controls
    z = z._replace(coordinates=z.basis.T @ w)
    c = c._replace(coordinates=c.coordinates @ change)
    explained = z.coordinates.T @ z.coordinates
    projection = sample.projection._replace(explained=explained, total=w.T @ w)
    return replace(sample, w=w, instruments=z, controls=c, projection=projection), change


def _rejoin(fit: LinearFit, change: Array) -> LinearFit:
    """Undo `_separate_columns`. The controls' coefficients are the same in both."""
    p = change.shape[0] - 1
    a = change[:p, :p]
    params = fit.params.at[:p].set(a @ fit.params[:p] - change[:p, p])
    cov = fit.cov.at[:p].set(a @ fit.cov[:p])
    return fit._replace(params=params, cov=cov.at[:, :p].set(cov[:, :p] @ a.T))
