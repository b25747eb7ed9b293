"""Compute the nonlinear model's diagnostics."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm import kernels as k
from jaxgmm.engine.computation import per_member, shared
from jaxgmm.engine.devices import PyTree
from jaxgmm.kernels.focused.gmm_subsets import gmm_c_test
from jaxgmm.models.nonlinear.inputs import MomentInputs, Problem
from jaxgmm.models.runner import Job, attempt
from jaxgmm.results.failures import codes, fresh
from jaxgmm.results.fit import Fit
from jaxgmm.results.gmm_diagnostics import GmmDiagnostics
from jaxgmm.results.hypothesis_test import Test, as_test


class _Tests(NamedTuple):
    wright: k.Statistic
    c_test: k.Statistic | None

    @property
    def status(self) -> Array:
        return self.wright.status


class _DiagnosticsJob(Job[Problem, _Tests]):
    theta: np.ndarray = per_member()
    bandwidth: np.ndarray = per_member()
    suspect: np.ndarray | None = shared()  # (q,) bool

    def __call__(self, problem: Problem) -> _Tests:
        moments, cov, box = problem.moments, problem.with_bandwidth(self.bandwidth), problem.box
        theta, c_test = jnp.asarray(self.theta), None
        if self.suspect is not None:
            c_test = gmm_c_test(
                moments, theta, jnp.asarray(self.suspect), cov, problem.used, bounds=box
            )
        return _Tests(k.wright_test(moments, theta, cov, bounds=box, mask=problem.chosen), c_test)


def diagnose(inputs: MomentInputs, fit: Fit, suspect: tuple[int, ...]) -> GmmDiagnostics:
    """The diagnostics at a two-step `Fit`."""
    mask = np.isin(range(len(inputs.moment_names)), suspect) if suspect else None
    found = attempt(inputs, _DiagnosticsJob(fit.params, fit.bandwidth, mask))

    def test(own: PyTree, name: str) -> Test:
        statistic, df, status = own
        return as_test(name, (statistic, df, codes(fit.status) + fresh(status, fit.status)))

    c_test = test(found.c_test, "C test") if suspect else None
    return GmmDiagnostics(test(found.wright, "Wright's rank test"), fit.j_test, c_test, fit.status)
