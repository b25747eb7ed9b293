"""Compute the nonlinear model's diagnostics."""

from typing import Any

import numpy as np

from jaxgmm import kernels as k
from jaxgmm.kernels.focused.gmm_subsets import gmm_c_test
from jaxgmm.models.moment_runner import MomentRunner, Problem
from jaxgmm.results.failures import as_status
from jaxgmm.results.fit import Fit
from jaxgmm.results.gmm_diagnostics import GmmDiagnostics
from jaxgmm.results.hypothesis_test import Test


def _diagnostics_job(problem: Problem, extra: Any) -> dict[str, k.Statistic]:
    theta, bandwidth, suspect = extra
    moments, cov = problem.moments, problem.with_bandwidth(bandwidth)
    tests = {"wright": k.wright_test(moments, theta, cov, bounds=problem.box)}
    if suspect is not None:
        tests["c_test"] = gmm_c_test(moments, theta, suspect, cov, bounds=problem.box)
    return tests


def diagnose(runner: MomentRunner, fit: Fit, suspect: tuple[int, ...]) -> GmmDiagnostics:
    """The diagnostics at a two-step `Fit`."""
    mask = runner.shared(np.isin(range(len(runner.moment_names)), suspect)) if suspect else None
    found = runner.attempt(_diagnostics_job, (fit.params, np.asarray(fit.bandwidth), mask))

    def test(key: str, name: str) -> Test:
        statistic, df, status = found[key]
        return Test(
            name,
            statistic[()],
            df[()],
            as_status(np.where(np.asarray(fit.status) == 0, status, fit.status)),
        )

    c_test = test("c_test", "C test") if suspect else None
    return GmmDiagnostics(test("wright", "Wright's rank test"), fit.j_test, c_test, fit.status)
