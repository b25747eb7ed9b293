"""The nonlinear model's fit: its arguments, its job, its further attempts and its result."""

from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxgmm import kernels as k
from jaxgmm.engine.computation import per_member, shared
from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import Effort, is_traced, namespace
from jaxgmm.errors import InputError, check_option, warn
from jaxgmm.inputs import options
from jaxgmm.inputs.arrays import as_floats
from jaxgmm.inputs.names import by_name
from jaxgmm.kernels.core.covariance import intersection, is_two_way, with_positive_variances
from jaxgmm.kernels.core.status import Status
from jaxgmm.kernels.estimators.gmm_fit import GmmErrors, GmmEstimator
from jaxgmm.kernels.estimators.solver import Optimizer
from jaxgmm.models.nonlinear.inputs import MomentInputs, Problem
from jaxgmm.models.runner import Job, Reads, again, attempt
from jaxgmm.results.failures import as_status, warn_of_replaced_variances
from jaxgmm.results.fit import Fit
from jaxgmm.results.hypothesis_test import as_test

_QUICK_STEPS = 25
_UPDATED = ("cue", "el", "et")
_UNFINISHED = (Status.NOT_CONVERGED, Status.DIVERGED, Status.UNIDENTIFIED, Status.NO_WEIGHTS)


def check_takes_weight(estimator: GmmEstimator) -> None:
    """Refuse a weight matrix for an estimator that has none."""
    if estimator in _UPDATED:
        raise InputError(f"`weight_matrix` does not apply to the estimator {estimator!r}.")


class FitJob(Job[Problem, k.GmmFit]):
    """One attempt to fit a data set."""

    estimator: GmmEstimator
    max_steps: int = 100
    several_starts: bool = True
    optimizer: Optimizer | None = None  # the user's
    errors: GmmErrors = "sandwich"
    lbfgs: str = ""  # the version of optax whose L-BFGS goes first, if it is to
    starts: np.ndarray | None = shared(default=None)  # the user's, beside the solver's own
    weight: np.ndarray | None = per_member(default=None)
    mask: PyTree = per_member(default=None)
    resume: np.ndarray | None = per_member(default=None)

    @classmethod
    def checked(
        cls,
        inputs: MomentInputs,
        estimator: GmmEstimator,
        weight_matrix: ArrayLike | None,
        max_steps: int,
        starts: ArrayLike | None,
        optimizer: Optimizer | None,
        errors: GmmErrors,
    ) -> "FitJob":
        """The job for the arguments of `GMM.fit`."""
        check_option("estimator", estimator, get_args(GmmEstimator))
        check_option("errors", errors, get_args(GmmErrors))
        options.check_count("max_steps", max_steps, 1)
        weight = points = None
        if weight_matrix is not None:
            check_takes_weight(estimator)
            weight = options.weight_matrix(weight_matrix, inputs.moment_names, (), inputs.batch)
        if starts is not None:
            points, p = (
                as_floats("starts", by_name("starts", starts, inputs.names)),
                len(inputs.names),
            )
            finite = is_traced(points) or np.isfinite(points).all()
            if points.ndim != 2 or points.shape[1] != p or not finite:
                raise InputError(f"`starts` must be finite, with shape (s, {p}).")
        if optimizer is not None and not hasattr(optimizer, "update"):
            raise InputError("`optimizer` must be an optax optimiser, such as optax.lbfgs().")
        return cls(
            estimator,
            int(max_steps),
            optimizer=optimizer,
            errors=errors,
            starts=points,
            weight=weight,
        )

    @property
    def reads(self) -> Reads:
        return Reads(weight_rows=self.errors == "misspecified")

    def __call__(self, problem: Problem) -> k.GmmFit:
        optimizer = self.optimizer
        if self.lbfgs:
            import optax  # slow to import, and seldom needed

            optimizer = optax.lbfgs()
        given = self.starts, self.weight, self.mask, self.resume
        starts, weight, mask, resume = jax.tree.map(jnp.asarray, given)
        if problem.chosen is not None:
            mask = problem.chosen if mask is None else problem.chosen & mask
        return k.gmm_fit(
            problem.moments,
            problem.start,
            self.estimator,
            problem.cov,
            mask=mask,
            weight=weight,
            first_variance=problem.first_variance,
            bounds=problem.box,
            max_steps=self.max_steps,
            several_starts=self.several_starts if starts is None else starts,
            optimizer=optimizer,
            resume=resume,
            differentiable=problem.differentiable,
            errors=self.errors,
            first_rows=problem.first_rows,
        )


@cache
def _optax_version() -> str:
    return version("optax")


def fit_in_passes(inputs: MomentInputs, job: FitJob) -> k.GmmFit:
    """The fit of each member, in up to three passes, so that no member holds up the rest.

    All take a few steps from one start. Those that are unfinished, or so weakly identified that
    other minima are likely, get several starts. What is still unconverged goes to L-BFGS.
    """
    inputs = inputs.for_options(job)
    updated, q = job.estimator in _UPDATED, len(inputs.moment_names)
    alone = not inputs.batch and not inputs.traced
    found: PyTree
    if job.starts is not None or job.optimizer is not None or (updated and alone):
        found = attempt(inputs, job)
    else:
        steps = min(job.max_steps, _QUICK_STEPS)
        found = attempt(inputs, replace(job, several_starts=False, max_steps=steps))
        weak = updated & (found.status == 0) & ~(found.margin > 10 + 2 * q)
        unfinished = namespace(found).isin(found.status, np.array(_UNFINISHED))
        found = again(inputs, job, found, unfinished | weak, Effort.CAREFUL)
    stuck = found.status == Status.NOT_CONVERGED
    if job.optimizer is not None or job.max_steps < _QUICK_STEPS:
        return found
    steps = found.steps * stuck
    job = replace(job, several_starts=False, starts=None, resume=found.last, lbfgs=_optax_version())
    found = again(inputs, job, found, stuck, Effort.UTMOST)
    return found._replace(steps=found.steps + steps)


def _report(inputs: MomentInputs, found: PyTree, reported: ArrayLike) -> None:
    detail = ""
    if not inputs.batch:
        last = ", ".join(f"{n} = {v:.6g}" for n, v in zip(inputs.names, found.last, strict=True))
        detail = f" ({found.steps} steps, gradient norm {found.gradient_norm:.3g}, at {last})"
    inputs.report("fit the model", np.where(reported, 0, found.status), detail=detail)
    held = ((found.params <= inputs.box[0]) | (found.params >= inputs.box[1])).reshape(
        -1, len(inputs.names)
    )
    if names := [name for name, flags in zip(inputs.names, held.T, strict=True) if flags.any()]:
        warn(f"A bound holds {', '.join(names)}, so standard errors and J do not apply.")


class _TwoWay(NamedTuple):
    cov: jax.Array
    replaced: jax.Array
    status: jax.Array


class _TwoWayJob(Job[Problem, _TwoWay]):
    """Apply the rule for two-way variances that are not positive."""

    fit: k.GmmFit = per_member()

    def __call__(self, problem: Problem) -> _TwoWay:
        fit = jax.tree.map(jnp.asarray, self.fit)
        f = problem.moments(fit.params)
        scores = jnp.where(fit.influence.any(axis=0), f, 0) @ fit.influence.T
        of_cells = k.moment_covariance(scores, intersection(problem.cov, len(f))) / len(f)
        return _TwoWay(*with_positive_variances(fit.cov, of_cells), fit.status)


def as_fit(inputs: MomentInputs, found: PyTree, job: FitJob, reported: ArrayLike = False) -> Fit:
    """The user's result from each data set's `GmmFit`. Failures not yet `reported` now are."""
    if not is_traced(found):
        _report(inputs, found, reported)
    if is_two_way(inputs.cov):
        mended = attempt(inputs, _TwoWayJob(found))
        found = found._replace(cov=mended.cov)
        warn_of_replaced_variances(inputs.names, mended.replaced)
    nothing, j = np.full(inputs.batch, np.nan)[()], found.j
    return Fit(
        estimator=job.estimator,
        cov_type=inputs.cov.kind,
        outcome=f"{len(inputs.moment_names)} moments",
        names=inputs.names,
        params=found.params,
        cov=found.cov,
        j_test=as_test("Likelihood ratio" if job.estimator in ("el", "et") else "Hansen's J", j),
        sigma2=nothing,
        kappa=nothing,
        bandwidth=found.bandwidth[()],
        steps=found.steps[()],
        n=np.full(inputs.batch, inputs.n)[()],
        df_resid=None,
        status=as_status(found.status),
        objective=found.objective[()],
        gradient_norm=found.gradient_norm[()],
        errors=job.errors,
    )
