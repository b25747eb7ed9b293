"""The linear model's fit: its arguments, its job and its result."""

from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxgmm.engine.computation import per_member, shared
from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import is_traced, namespace
from jaxgmm.errors import InputError, check_option, warn
from jaxgmm.inputs import options
from jaxgmm.inputs.arrays import check_room
from jaxgmm.inputs.options import check_count
from jaxgmm.kernels.core.covariance import lost_rows
from jaxgmm.kernels.core.leverage import Effects
from jaxgmm.kernels.diagnostics.strength import cragg_donald
from jaxgmm.kernels.estimators.linear_fit import (
    JACKKNIFED,
    LinearEstimator,
    check_independent_rows,
    solve,
)
from jaxgmm.kernels.estimators.variances.choices import Errors, check_errors, check_one_way
from jaxgmm.kernels.estimators.whole_fit import WholeFit, whole_fit
from jaxgmm.models.linear.effects import absorbed_part, effects_of
from jaxgmm.models.linear.equation import LinearEquation, Specification, in_use
from jaxgmm.models.linear.inputs import LinearInputs
from jaxgmm.models.linear.padding import widest_controls
from jaxgmm.models.linear.sources import Linear
from jaxgmm.models.runner import Job, Reads
from jaxgmm.results.diagnostics import MANY_INSTRUMENTS, many_instruments_remedy
from jaxgmm.results.failures import as_status, warn_of_replaced_variances
from jaxgmm.results.fit import Fit
from jaxgmm.results.hypothesis_test import as_test

_ITERATIVE = ("jive", "iterated", "cue", "el", "et", *JACKKNIFED)
_GMM = ("one-step", "two-step", "iterated")
_HARMLESS_INSTRUMENTS = 2  # spare ones, whose bias in 2SLS needs no warning
_BIASED_BY_MANY = ("2sls", "one-step", "two-step", "iterated")
_TOO_SHORT_WITH_MANY = ("liml", "fuller", "b2sls", "jive", "cue", "el", "et")
_STRONG = 10  # a Cragg-Donald F above which many instruments cost about a tenth of a variance
_HARMLESS_DRIFT = 0.1  # of the variance, which takes a 5% test to 6%


def _warn_of_absorbed_bias(inputs: LinearInputs) -> None:
    """Absorbing mixes a row's error into its level's other rows, which JIVE does not leave out."""
    share = lost_rows(inputs.absorbed, inputs.cov.nested) / inputs.data.y.shape[-1]
    if share * (len(inputs.z_names) - len(inputs.x_names)) > _HARMLESS_INSTRUMENTS:
        warn(
            f"With these absorbed effects, JIVE keeps about {share:.0%} of the bias of 2SLS. "
            "Cluster by their levels, so that it leaves out whole levels. Or use LIML, or "
            "without clusters UJIVE."
        )


def _reads(estimator: str, errors: str, inputs: LinearInputs) -> Reads:
    """What an estimator needs. Under homoskedasticity, two of these are in the k-class."""
    closed_form = inputs.cov.kind == "homoskedastic" and estimator in ("iterated", "cue")
    if rows_often := estimator in _ITERATIVE and not closed_form:
        inputs.need_rows(f"The estimator {estimator!r}")
    if errors != "sandwich":
        inputs.need_rows(f'errors="{errors}"')
    if estimator in ("jive", *JACKKNIFED) and inputs.resampled:
        warn(f"On resampled rows, {estimator.upper()} has the bias of 2SLS. Wild draws do not.")
    return Reads(controls=True, rows_often=rows_often or errors != "sandwich")


def _effects(estimator: str, errors: str, inputs: LinearInputs) -> Effects | None:
    """The absorbed effects, for the methods that need their leverage."""
    if estimator in JACKKNIFED:
        return effects_of(inputs, f"The estimator {estimator!r}")
    by_rows = errors == "many" and inputs.cov.kind in ("homoskedastic", "robust")
    if by_rows or errors in ("hc2", "hc3", "cr2", "cr3"):
        return effects_of(inputs, f'errors="{errors}"')
    return None


def _check_room_for_clusters(inputs: LinearInputs, effects: Effects | None) -> None:
    """CR2 and CR3 hold several square matrices for each cluster."""
    side = len(inputs.x_names + inputs.control_names) + (effects.rest.shape[1] if effects else 0)
    groups = inputs.cov.groups or 0
    things = f"The leverages of {groups:,} clusters in {side:,} columns"
    check_room(12 * 8 * groups * side**2, things, "With so many clusters, the sandwich will do.")


class FitJob(Job[Linear, WholeFit]):
    """Fit one data set. Build it with `checked`."""

    estimator: LinearEstimator
    errors: Errors
    measures_strength: bool  # for the warning on many instruments
    small_sample: bool
    max_steps: int
    needs: Reads
    differentiable: bool
    kappa: float | None = shared()
    alpha: float = shared()
    weight: np.ndarray | None = per_member()  # if it covers the controls, it is padded like them
    effects: Effects | None = shared()
    absorbed_part: np.ndarray | None = per_member()

    @classmethod
    def checked(
        cls,
        inputs: LinearInputs,
        small_sample: bool,
        estimator: LinearEstimator,
        kappa: float | None = None,
        alpha: float | None = None,
        weight_matrix: ArrayLike | None = None,
        max_steps: int = 200,
        errors: Errors = "sandwich",
    ) -> "FitJob":
        """The job for the arguments of `IV.fit`."""
        check_option("estimator", estimator, get_args(LinearEstimator))
        check_count("max_steps", max_steps, 1)
        check_option("errors", errors, get_args(Errors))
        check_errors(errors, estimator, inputs.cov)
        if estimator in JACKKNIFED:
            check_independent_rows(f"The estimator {estimator!r}", inputs.cov)
        if estimator in ("jive", "el", "et"):
            check_one_way(f"The estimator {estimator!r}", inputs.cov)
        if alpha is not None and estimator not in ("fuller", "hful"):
            raise InputError('`alpha` applies only to the estimators "fuller" and "hful".')
        if weight_matrix is not None and estimator not in _GMM:
            raise InputError(f"`weight_matrix` applies only to the estimators {', '.join(_GMM)}.")
        if estimator == "jive":
            _warn_of_absorbed_bias(inputs)
        reads, effects = _reads(estimator, errors, inputs), _effects(estimator, errors, inputs)
        if errors in ("cr2", "cr3"):
            _check_room_for_clusters(inputs, effects)
        plain = estimator in _BIASED_BY_MANY or (
            estimator in _TOO_SHORT_WITH_MANY and errors != "many"
        )
        alone = not inputs.batch and not inputs.traced
        return cls(
            estimator,
            errors,
            plain and alone and len(inputs.z_names) >= MANY_INSTRUMENTS,
            small_sample,
            int(max_steps),
            reads,
            inputs.differentiable,
            None if kappa is None else options.check_number("kappa", kappa),
            1.0 if alpha is None else options.check_number("alpha", alpha),
            None if weight_matrix is None else _weight(inputs, weight_matrix),
            effects,
            absorbed_part(inputs) if estimator == "ujive" else None,
        )

    @property
    def reads(self) -> Reads:
        return self.needs._replace(positions=self.weight is not None)

    def __call__(self, subject: Linear) -> WholeFit:
        sample, cov = subject
        size = sum(sample.z_on_controls.shape)
        solved = solve(
            sample,
            self.estimator,
            cov,
            kappa=self.kappa,
            alpha=self.alpha,
            weight=None if self.weight is None else jnp.asarray(self.weight)[:size, :size],
            max_steps=self.max_steps,
            tol=None,
            differentiable=self.differentiable,
            effects=jax.tree.map(jnp.asarray, self.effects),
            absorbed_part=jax.tree.map(jnp.asarray, self.absorbed_part),
        )
        found = whole_fit(solved, self.errors, self.small_sample, self.differentiable)
        if not self.measures_strength:
            return found
        on = sample.projection
        return found._replace(
            strength=jnp.where(on.q < MANY_INSTRUMENTS, jnp.inf, cragg_donald(on))
        )


def _weight(inputs: LinearInputs, given: ArrayLike) -> np.ndarray:
    """A user's weight matrix in the kernels' order."""
    q, controls = len(inputs.z_names), [inputs.control_names[j] for j in inputs.user_order(0)]
    weight = options.weight_matrix(given, inputs.z_names, controls, inputs.batch)
    order = np.argsort(inputs.user_order(q))[: weight.shape[-1]]
    weight = weight[..., order, :][..., order]
    if inputs.batch or len(weight) == q:
        return weight
    return namespace(weight).pad(weight, (0, widest_controls(len(controls)) - len(controls)))


def _warn_of_findings(inputs: LinearInputs, found: PyTree, job: FitJob) -> None:
    good = found.status == 0

    def where(flags: np.ndarray) -> str:
        return f" in {np.count_nonzero(flags)} of {good.size} data sets" if inputs.batch else ""

    if found.dropped is not None and (flags := good & (found.dropped > 0)).any():
        count = f"{'up to ' if inputs.batch else ''}{int(found.dropped[flags].max()):,}"
        warn(f"Dropped {count} rows of leverage one{where(flags)}: UJIVE cannot leave them out.")
    drifts = found.drift is not None and job.errors == "sandwich"
    if drifts and (flags := good & (found.drift > _HARMLESS_DRIFT)).any():
        warn(
            f"UJIVE depends on the levels of x and y, and its standard errors miss that noise"
            f'{where(flags)}. Subtract their means, and use errors="misspecified".'
        )
    if found.strength is not None and good and found.strength < _STRONG:
        harm = "is biased" if job.estimator in _BIASED_BY_MANY else "has too short intervals"
        warn(
            f"With many instruments and a Cragg-Donald F of {found.strength:.1f}, "
            f"{job.estimator.upper()} {harm}. {many_instruments_remedy(inputs.cov.kind)}"
        )
    if found.replaced is not None:
        warn_of_replaced_variances(inputs.x_names + inputs.control_names, found.replaced)


def _j_name(inputs: LinearInputs, job: FitJob) -> str:
    kind = inputs.cov.kind
    if job.estimator in JACKKNIFED or (job.errors == "many" and kind == "robust"):
        return "Jackknife J"
    if kind == "homoskedastic":
        return "Modified Cragg-Donald J" if job.errors == "many" else "Sargan's J"
    return "Hansen's J"


def as_fit(specification: Specification, found: PyTree, job: FitJob) -> Fit:
    """The user's result from each data set's `WholeFit`. It warns of what that shows."""
    inputs, outcome, small_sample, _ = specification
    fit = found.fit
    if not is_traced(found):
        _warn_of_findings(inputs, found, job)
    p, names = len(inputs.x_names), inputs.x_names + inputs.control_names
    order, params, cov = in_use(inputs.user_order(p), p, fit.params, fit.cov, fit.status)
    j, tail = fit.j, None if found.j_tail is None else found.j_tail[()]
    uses_t = small_sample or job.errors in ("cr2", "cr3")
    return Fit(
        estimator=job.estimator,
        cov_type=inputs.cov.kind,
        outcome=outcome,
        names=tuple(names[j] for j in order),
        params=params,
        cov=cov,
        j_test=as_test(_j_name(inputs, job), j, tail=tail),
        sigma2=fit.sigma2[()],
        kappa=fit.kappa[()],
        bandwidth=fit.bandwidth[()],
        steps=fit.steps[()],
        n=fit.n.astype(int)[()],
        df_resid=fit.df_resid[()] if uses_t else None,
        status=as_status(fit.status),
        errors=job.errors,
        df_params=None if found.df_params is None else found.df_params[..., np.array(order)],
        dropped=None if found.dropped is None else found.dropped.astype(int)[()],
        _endogenous=p,
        _model=LinearEquation.of(specification, order),
    )
