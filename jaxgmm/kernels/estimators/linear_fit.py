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
    """Estimate y = x beta + controls gamma + u, with the coefficients' covariance and J.

    With g the mean of the moments [z, controls] u and S their covariance, the estimators are:

        "ols", "2sls", "liml", "fuller", "b2sls", "k-class":  see `k_class` and its relatives.
        "jive":      each row's instrument is its first-stage fit from the other rows (Angrist,
                     Imbens and Krueger 1999), after the controls are partialled out.
        "one-step":  minimises n g' W g (Hansen 1982), where W is `weight`.
        "two-step":  W is inv(S) at the one-step residuals.
        "iterated":  W is inv(S) at the previous residuals, until they stop moving.
        "cue":       W is inv(S) at the coefficients themselves.
        "el", "et":  empirical likelihood and exponential tilting, as in `gmm_fit`.

    Under homoskedasticity, "two-step" and "iterated" are 2SLS, and "cue" is LIML. Under the other
    covariances, standard errors come from the sandwich at the final residuals; for the k-class
    other than OLS, its middle uses P_z x.

    Args:
        sample: from `prepare`, or from `restrict` for a subset of the instruments.
        estimator: one of the names above.
        cov: the covariance, for standard errors, J and efficient weights. An automatic bandwidth is
            chosen once, at the residuals of 2SLS, or for "ols" at its own.
        small_sample: whether to scale the covariance by n / (n - p - k), or with G clusters by
            G (n - 1) / ((G - 1)(n - p - k + cov.nested)). It is static.
        kappa: a scalar, which "k-class" needs. With any other estimator it raises an `InputError`.
        alpha: the constant of "fuller", a scalar.
        weight: the first W of "one-step", "two-step" and "iterated", positive definite. It is
            (q, q) for the instruments net of the controls, or (q + k, q + k) for the instruments
            as given and then the controls. The default makes the first step 2SLS.
        max_steps: the most efficient steps of "iterated", and the most steps of the descent for
            "el", "et", and "cue" with more than 12 controls.
        tol: "iterated" stops once the residuals move by no more than this share of their length.
            The default is 1.8e-12 in float64.

    Returns:
        A `LinearFit`. Its status is that of the sample if that failed, `UNIDENTIFIED` if x' P_z x
        is singular (except for OLS), or `SINGULAR_COVARIANCE` if a weight is singular or there is
        one cluster. "jive" can also give `UNIT_LEVERAGE`, and "iterated" `NOT_CONVERGED`. "cue",
        "el" and "et" can give `NOT_CONVERGED` or `DIVERGED`, and the last two `NO_WEIGHTS`.

    Example:
        >>> import jax, jaxgmm as jg
        >>> from jaxgmm import kernels as k
        >>> design = jg.designs.LinearIV(500, [0.8, 0.4, 0.0], beta=1.0, rho=0.5)
        >>> with jax.enable_x64():
        ...     sample = k.prepare(design.rows(jax.random.key(0)))
        ...     fit = k.linear_fit(sample, "two-step", k.Covariance("robust"))
        ...     print(f"{fit.params[0]:.2f} ({fit.cov[0, 0] ** 0.5:.2f}), J {fit.j.statistic:.2f}")
        0.96 (0.06), J 0.18
    """
    check_option("estimator", estimator, get_args(LinearEstimator))
    if (kappa is None) == (estimator == "k-class"):
        raise InputError('`kappa` goes with the estimator "k-class", which needs it.')
    sample, undo = _separate_columns(sample)
    projection = sample.projection
    homoskedastic = cov.kind == "homoskedastic"
    if homoskedastic and estimator in ("two-step", "iterated"):
        estimator = "2sls"
    if homoskedastic and estimator == "cue":
        estimator = "liml"

    if estimator == "ols":
        pilot = _k_class(sample, 0.0, least_squares=True)
    else:
        pilot = _k_class(sample, 1.0)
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
        last = linear_gmm.weighted_step(sample, weight)
        steps = jnp.int32(0)
        if estimator == "two-step":
            first = linear_gmm.residuals(sample, last.beta, last.spill)
            step = linear_gmm.efficient_step(sample, first, cov)
            step = step._replace(status=first_failure(last.status, step.status))
            steps = steps + 1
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
    units = independent_units(cov, n, sample.present)
    free = n - sample.projection.p - sample.gram.k
    scale = units / (units - 1) * (n - 1) / (free + cov.nested)
    return scale, units - 1 if cov.kind == "cluster" else free


def complete_fit(
    sample: Sample, solution: Solution, j: Statistic, cov: Covariance, small_sample: bool
) -> LinearFit:
    """Add the controls' coefficients and the sandwich covariance to an estimator's solution."""
    beta = solution.beta
    n = sample.gram.n
    controls = sample.controls
    p = beta.size
    k = controls.basis.shape[1]
    coordinates = controls.coordinates
    control_rows = controls.basis
    sigma2 = error_variance(sample.projection, beta)
    offset = solution.offset
    if solution.spill is not None:
        coordinates -= mm(solution.spill, sample.instruments.coordinates)
        control_rows -= mm(sample.instruments.basis, solution.spill.T)
        if offset is None:
            offset = mm(solution.spill, sample.instruments.coordinates, contrast(beta))
    u = linear_gmm.residuals(sample, beta)
    levels = mm(controls.coordinates, contrast(beta))
    if offset is not None:
        u = u + mm(controls.basis, offset)
        levels = levels - offset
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
        covariance = covariance * scale
        sigma2 = sigma2 * n / (n - p - sample.gram.k)
    status = first_failure(solution.status, require(units > 1, Status.SINGULAR_COVARIANCE))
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
        n=n,
        df_resid=df_resid,
        status=status,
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
