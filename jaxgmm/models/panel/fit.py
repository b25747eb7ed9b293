"""A dynamic panel's fit and diagnostics: their arguments, their jobs and their results."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.engine.computation import shared
from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import is_traced
from jaxgmm.errors import InputError, check_option
from jaxgmm.inputs.names import Names
from jaxgmm.inputs.options import check_count
from jaxgmm.kernels.core.status import blank
from jaxgmm.kernels.core.wald import Statistic
from jaxgmm.kernels.panel.checks import differences_in_hansen, serial_test
from jaxgmm.kernels.panel.equations import Equations
from jaxgmm.kernels.panel.fit import Method, PanelErrors, PanelEstimator, fit_panel
from jaxgmm.models.panel.inputs import Counts, PanelInputs
from jaxgmm.models.runner import Job, attempt
from jaxgmm.results.failures import as_status
from jaxgmm.results.hypothesis_test import Test, as_test
from jaxgmm.results.model_result import described
from jaxgmm.results.panel.diagnostics import PanelDiagnostics
from jaxgmm.results.panel.fit import STORED_ORDERS, PanelFit
from jaxgmm.results.traceable import laws

# The errors of each estimator, with the default first.
_ERRORS: dict[str, tuple[PanelErrors, ...]] = {
    "one-step": ("sandwich",),
    "two-step": ("windmeijer", "sandwich"),
    "iterated": ("windmeijer", "sandwich"),
    "cue": ("sandwich", "many"),
}
MAX_STEPS = 500


def checked_method(
    inputs: PanelInputs,
    estimator: PanelEstimator,
    errors: PanelErrors | None = None,
    max_steps: int = MAX_STEPS,
) -> Method:
    """The method for the arguments of `DynamicPanel.fit`."""
    check_option("estimator", estimator, get_args(PanelEstimator))
    check_count("max_steps", max_steps, 1)
    errors = _ERRORS[estimator][0] if errors is None else errors
    check_option("errors", errors, get_args(PanelErrors))
    if errors not in _ERRORS[estimator]:
        choices = " or ".join(f'"{name}"' for name in _ERRORS[estimator])
        raise InputError(f'The estimator "{estimator}" takes the errors {choices}, not "{errors}".')
    return Method(estimator, errors, int(max_steps), inputs.differentiable)


class _Fitted(NamedTuple):
    params: Array
    cov: Array
    sigma2: Array
    j: Statistic
    serial: list[Statistic]
    differences: Statistic | None
    kept: Array
    steps: Array
    n: Array
    counts: Counts
    status: Array


class _FitJob(Job[Equations, _Fitted]):
    method: Method
    orders: tuple[int, ...] = tuple(range(1, STORED_ORDERS + 1))
    groups: np.ndarray | None = shared(default=None)  # (m, q) for the differences in Hansen's J

    def __call__(self, panel: Equations) -> _Fitted:
        fit, live = fit_panel(panel, self.method, panel.used), panel.live
        params = jnp.where(live, fit.params, jnp.nan)
        cov = jnp.where(live & live[:, None], fit.cov, jnp.nan)
        return _Fitted(
            *blank(fit.status, (params, cov, fit.sigma2)),
            fit.j,
            [serial_test(panel, fit, order) for order in self.orders],
            None if self.groups is None else differences_in_hansen(panel, jnp.asarray(self.groups)),
            fit.kept,
            fit.steps,
            panel.n.astype(int),
            Counts.of(panel),
            fit.status,
        )


def _run(inputs: PanelInputs, task: str, job: _FitJob, reported: PyTree = False) -> PyTree:
    found: PyTree = attempt(inputs, job)
    if not is_traced(found):
        inputs.report(task, np.where(reported, 0, found.status))
        inputs.warn_of_instruments(found.counts, found.kept, found.status == 0)
    return found


def _serial_tests(job: _FitJob, found: PyTree) -> tuple[Test, ...]:
    def test(order: int, own: PyTree) -> Test:
        return as_test(f"Arellano-Bond AR({order})", own, tail=laws.normal_tails(own.statistic)[()])

    return tuple(map(test, job.orders, found.serial))


def _higher_order(inputs: PanelInputs, method: Method, order: int) -> Test:
    job = _FitJob(method, (int(order),))
    return _serial_tests(job, attempt(inputs, job))[0]


def fit(inputs: PanelInputs, method: Method, reported: PyTree = False) -> PanelFit:
    """The fit of each panel. Failures that are not yet `reported` now are."""
    job, layout, nothing = _FitJob(method), inputs.layout, np.full(inputs.batch, np.nan)[()]
    found = _run(inputs, "fit the model", job, reported)
    result = PanelFit(
        estimator=method.estimator,
        cov_type="cluster",
        outcome=inputs.variables.outcome,
        names=inputs.names,
        params=found.params,
        cov=found.cov,
        j_test=as_test("Hansen's J", found.j),
        sigma2=found.sigma2[()],
        kappa=nothing,
        bandwidth=nothing,
        steps=found.steps[()],
        n=found.n[()],
        df_resid=None,
        status=as_status(found.status),
        errors=method.errors,
        instruments=found.kept.sum(axis=-1),
        _equations="system" if layout.system else "difference",
        _orthogonal=layout.orthogonal,
        _exogenous=tuple(inputs.variables.own),
        _targets=inputs.default_targets,
        _serial=_serial_tests(job, found),
        _rerun=partial(_higher_order, inputs, method),
    )
    return described(result, found.counts.facts(inputs.dtype))


def diagnose(inputs: PanelInputs, suspect: Names | Mapping[str, Names] | None) -> PanelDiagnostics:
    """The tests at the two-step fit, with a difference in J for each group or for the `suspect`."""
    blocks = inputs.blocks
    groups = blocks.groups if suspect is None else blocks.named(suspect)
    job = _FitJob(checked_method(inputs, "two-step"), groups=blocks.masks(groups.values()))
    found = _run(inputs, "compute the diagnostics", job)
    differences = tuple(
        as_test(f"Difference in J: {name}", Statistic(*(a[..., j] for a in found.differences)))
        for j, name in enumerate(groups)
    )
    tests = as_test("Hansen's J", found.j), _serial_tests(job, found), tuple(groups), differences
    result = PanelDiagnostics(found.kept.sum(axis=-1), *tests, as_status(found.status))
    return described(result, found.counts.facts(inputs.dtype))
