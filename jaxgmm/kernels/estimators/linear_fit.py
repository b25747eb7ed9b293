"""A whole linear fit: any estimator under any covariance, with the controls' coefficients and J."""

from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.errors import InputError, check_option
from jaxgmm.kernels.core.covariance import (
    HOMOSKEDASTIC,
    Covariance,
    count_rows,
    fix_bandwidth,
    with_absorbed,
    with_overlap,
)
from jaxgmm.kernels.core.gram import first_stage
from jaxgmm.kernels.core.leverage import Effects
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.status import Status, first_failure
from jaxgmm.kernels.core.wald import Statistic
from jaxgmm.kernels.estimators import linear_gmm
from jaxgmm.kernels.estimators.hful import hful
from jaxgmm.kernels.estimators.jackknife import jackknife
from jaxgmm.kernels.estimators.k_class import (
    b2sls_kappa,
    fuller_kappa,
    liml_kappa,
    sargan,
    solve_k_class,
)
from jaxgmm.kernels.estimators.linear_cue_gel import updated_estimate
from jaxgmm.kernels.estimators.sandwich import LinearFit, Solution, complete_fit
from jaxgmm.kernels.estimators.ujive import ujive
from jaxgmm.kernels.estimators.variances.many_instruments import jackknife_j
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
    "ujive",
    "hlim",
    "hful",
]
JACKKNIFED = ("ujive", "hlim", "hful")  # they leave out one row at a time


class Solved(NamedTuple):
    """An estimate without its covariance. `finish` makes a `LinearFit` of it."""

    estimator: LinearEstimator  # the one that was computed, which may be a simpler equivalent
    sample: Sample  # as the estimator saw it
    cov: Covariance  # for that sample
    effects: Effects | None  # likewise
    solution: Solution
    j: Statistic
    change: Array | None  # from `_separate_columns`
    first: linear_gmm.Step | None = None  # of GMM
    weight: Array | None = None  # of that step
    dropped: Array | None = None  # the number of rows that UJIVE dropped
    drift: Array | None = None  # as in `Ujive`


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
    differentiable: bool = False,
) -> LinearFit:
    """Estimate y = x beta + controls gamma + u, with the coefficients' covariance and J.

    With g the mean of the moments [z, controls] u and S their covariance, the estimators are:

        "ols", "2sls", "liml", "fuller", "b2sls", "k-class":  see `k_class` and its relatives.
        "jive":      each row's instrument is its first-stage fit from the other rows (Angrist,
                     Imbens and Krueger 1999), after the controls are partialled out. With
                     clusters, it is the fit from the other clusters.
        "ujive":     the same, but unbiased with many controls too. It drops rows of leverage one.
        "hlim", "hful":  LIML and Fuller without the diagonal of P_z (Hausman, Newey, Woutersen,
                     Chao and Swanson 2012). Their variance holds with many instruments.
        "one-step":  minimises n g' W g (Hansen 1982), where W is `weight`.
        "two-step":  W is inv(S) at the one-step residuals.
        "iterated":  W is inv(S) at the previous residuals, until they stop moving.
        "cue":       W is inv(S) at the coefficients themselves.
        "el", "et":  empirical likelihood and exponential tilting, as in `gmm_fit`.

    Under homoskedasticity, "two-step" and "iterated" are 2SLS, and "cue" is LIML. Under the other
    covariances, standard errors come from the sandwich at the final residuals. For "ols" and
    "k-class" its middle uses the estimator's own instrument, (I - kappa M_z) x. For the rest of the
    k-class, whose kappa tends to 1, it uses P_z x. "ujive", "hlim" and "hful" need independent
    rows, and their J is that of Chao, Hausman, Newey, Swanson and Woutersen (2014).

    Args:
        sample: from `prepare`, or from `restrict` for a subset of the instruments.
        estimator: one of the names above.
        cov: the covariance, for standard errors, J and efficient weights. An automatic bandwidth is
            chosen once, at the residuals of 2SLS, or for "ols" at its own.
        small_sample: whether to scale the covariance by n / (n - p - k), or with G clusters by
            G (n - 1) / ((G - 1)(n - p - k + cov.nested)). It is static.
        kappa: a scalar, which "k-class" needs. With any other estimator it raises an `InputError`.
        alpha: the constant of "fuller" and "hful", a scalar.
        weight: the first W of "one-step", "two-step" and "iterated", positive definite. It is
            (q, q) for the instruments net of the controls, or (q + k, q + k) for the instruments
            as given and then the controls. The default makes the first step 2SLS.
        max_steps: the most efficient steps of "iterated", and the most steps of the descent for
            "el", "et", and "cue" with more than 12 controls.
        tol: "iterated" stops once the residuals move by no more than this share of their length.
            The default is 1.8e-12 in float64.
        differentiable: whether "iterated", "cue", "el" and "et" are to work under `grad`, which
            makes them slower to trace. The other estimators always do.

    Returns:
        A `LinearFit`. Its status is that of the sample if that failed, `UNIDENTIFIED` if x' P_z x
        is singular (except for OLS), or `SINGULAR_COVARIANCE` if a weight is singular or there is
        one cluster. "jive" can also give `UNIT_LEVERAGE`, and "iterated" `NOT_CONVERGED`. "cue",
        "el" and "et" can give `NOT_CONVERGED` or `DIVERGED`, and the last two `NO_WEIGHTS`.
        "hlim" and "hful" can give `VARIANCE_NOT_POSITIVE`.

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
    given = kappa, alpha, weight, max_steps, tol, differentiable
    return finish(solve(sample, estimator, cov, *given), small_sample)


def check_independent_rows(what: str, cov: Covariance) -> None:
    """Refuse a method that leaves out one row at a time, if rows depend on each other."""
    if cov.kind in ("cluster", "hac"):
        raise InputError(
            f"{what} leaves out one row at a time, so it needs independent rows, and is not "
            f'defined for cov="{cov.kind}".'
        )


def solve(
    sample: Sample,
    estimator: LinearEstimator,
    cov: Covariance,
    kappa: ArrayLike | None,
    alpha: ArrayLike,
    weight: Array | None,
    max_steps: int,
    tol: float | None,
    differentiable: bool,
    effects: Effects | None = None,
    absorbed_part: Array | None = None,
) -> Solved:
    """The estimate and J. The last two arguments are as in `ujive`, the rest as in `linear_fit`."""
    check_option("estimator", estimator, get_args(LinearEstimator))
    if (kappa is None) == (estimator == "k-class"):
        raise InputError('`kappa` goes with the estimator "k-class", which needs it.')
    sample, change = _separate_columns(sample)
    cov = with_absorbed(cov, sample.absorbed)
    if estimator in JACKKNIFED:
        if absorbed_part is not None and change is not None:
            absorbed_part = absorbed_part @ change
        return _jackknifed(sample, estimator, cov, alpha, effects, absorbed_part, change)
    projection = sample.projection
    homoskedastic = cov.kind == "homoskedastic"
    if homoskedastic and estimator in ("two-step", "iterated"):
        estimator = "2sls"
    if homoskedastic and estimator == "cue":
        estimator = "liml"

    pilot = _k_class(sample, 0.0, fixed=True) if estimator == "ols" else _k_class(sample, 1.0)
    if not homoskedastic:
        u = linear_gmm.residuals(sample, pilot.beta)
        moving = sample.w[:, :-1] if estimator == "ols" else sample.instruments.basis
        cov = fix_bandwidth(cov, moving * u[:, None], sample.present)

    step = first = None
    if estimator in ("ols", "2sls"):
        solution = pilot
    elif estimator == "liml":
        solution = _k_class(sample, liml_kappa(projection))
    elif estimator == "fuller":
        solution = _k_class(sample, fuller_kappa(projection, alpha))
    elif estimator == "b2sls":
        solution = _k_class(sample, b2sls_kappa(projection))
    elif kappa is not None:
        solution = _k_class(sample, kappa, fixed=True)
    elif estimator == "jive":
        solution = Solution(*jackknife(sample, cov))
    elif estimator in ("cue", "el", "et"):
        solution, step = _updated(sample, cov, estimator, max_steps, differentiable)
    else:
        first = linear_gmm.weighted_step(sample, weight)
        steps = jnp.int32(0)
        if estimator == "two-step":
            at_first = linear_gmm.residuals(sample, first.beta, first.spill)
            step = linear_gmm.efficient_step(sample, at_first, cov)
            step = step._replace(status=first_failure(first.status, step.status))
            steps = steps + 1
        elif estimator == "iterated":
            limit = tolerance(sample.w) if tol is None else tol
            step, steps = linear_gmm.iterate(sample, first, cov, max_steps, limit)
            step = linear_gmm.as_fixed_point(sample, step, cov) if differentiable else step
        solution = from_step(sample, first if step is None else step)._replace(steps=steps)

    if estimator == "ols":
        nothing = jnp.zeros_like(projection.n)
        j = Statistic(nothing + jnp.nan, nothing, jnp.int32(Status.NOT_APPLICABLE))
    elif homoskedastic and step is None:  # J is chi-squared only at an efficient estimate
        j = sargan(projection, (pilot if solution.bread is None else solution).beta)
    else:
        step = linear_gmm.efficient_step(sample, u, cov, spills=False) if step is None else step
        j = linear_gmm.hansen_j(sample, step)
    return Solved(estimator, sample, cov, effects, solution, j, change, first, weight)


def finish(solved: Solved, small_sample: bool) -> LinearFit:
    """Add the controls' coefficients and the covariance."""
    fit = complete_fit(solved.sample, solved.solution, solved.j, solved.cov, small_sample)
    return fit if solved.change is None else _rejoin(fit, solved.change)


def _jackknifed(
    sample: Sample,
    estimator: LinearEstimator,
    cov: Covariance,
    alpha: ArrayLike,
    effects: Effects | None,
    absorbed_part: Array | None,
    change: Array | None,
) -> Solved:
    check_independent_rows(f"The estimator {estimator!r}", cov)
    if sample.absorbed is not None and effects is None:
        raise InputError(f"The estimator {estimator!r} needs absorbed effects' labels: use `IV`.")
    dropped = drift = None
    if estimator == "ujive":
        rows = count_rows(sample.w, sample.present)
        sample, effects, solution, drift = ujive(sample, effects, absorbed_part)
        dropped = rows - count_rows(sample.w, sample.present)
        cov = with_absorbed(with_overlap(cov, None), sample.absorbed)  # no singleton is left
    else:
        solution = hful(sample, cov, alpha if estimator == "hful" else 0.0)
    j = jackknife_j(sample, solution.beta, effects)
    return Solved(
        estimator, sample, cov, effects, solution, j, change, dropped=dropped, drift=drift
    )


def from_step(sample: Sample, step: linear_gmm.Step) -> Solution:
    """The `Solution` of a GMM step."""
    rows = mm(sample.instruments.basis, step.influence.T)
    return Solution(step.beta, rows, step.status, step.spill)


def _updated(
    sample: Sample,
    cov: Covariance,
    kind: Literal["cue", "el", "et"],
    max_steps: int,
    differentiable: bool,
) -> tuple[Solution, linear_gmm.Step]:
    """The estimate, with efficient GMM's influence at its residuals, and its objective as J."""
    plain = cov.kind == "homoskedastic"
    beta, offset, value, status = updated_estimate(
        sample,
        replace(cov, kind="robust", centered=True) if plain else cov,
        kind,
        max_steps,
        differentiable,
    )
    u = linear_gmm.residuals(sample, beta) + mm(sample.controls.basis, offset)
    step = linear_gmm.weighted_step(sample) if plain else linear_gmm.efficient_step(sample, u, cov)
    step = step._replace(
        beta=beta,
        objective=value,
        status=first_failure(first_stage(sample.projection)[1], status, step.status),
    )
    return from_step(sample, step)._replace(offset=offset), step


def _k_class(sample: Sample, kappa: ArrayLike, fixed: bool = False) -> Solution:
    """Unless it is `fixed`, kappa tends to 1, and so the instrument tends to P_z x."""
    beta, bread, status = solve_k_class(sample.projection, kappa)
    span = sample.instruments
    instrument = mm(span.basis, span.coordinates[:, :-1])
    if fixed:
        instrument = kappa * instrument + (1 - kappa) * sample.w[:, :-1]
    return Solution(beta, mm(instrument, bread), status, bread=bread, kappa=kappa)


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
