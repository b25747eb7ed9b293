"""Identification-robust tests, sets and regions of the nonlinear model, and its diagnostics."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgmm import kernels as k
from jaxgmm.display import Result, Summary, summarise
from jaxgmm.errors import InputError
from jaxgmm.kernels.core.status import Status
from jaxgmm.kernels.focused.gmm_subsets import gmm_c_test
from jaxgmm.kernels.inference.gmm_tests import search_range
from jaxgmm.models import inputs
from jaxgmm.models.frames import failure_notes, frame
from jaxgmm.models.moment_runner import MomentRunner, Problem
from jaxgmm.models.reporting import as_status, warn
from jaxgmm.models.results import Test
from jaxgmm.models.sets import ConfidenceRegion, ConfidenceSet

_NAMES = {"s": "Stock-Wright S", "k": "Kleibergen K", "clr": "CLR"}


class _Searched(NamedTuple):
    intervals: Any
    within: Any
    status: Any


def _test_job(
    problem: Problem, values: Any, *, method: Any, target: tuple[int, ...]
) -> k.RobustTest:
    automatic = problem.cov.kind == "hac" and problem.cov.bandwidth is None
    at = problem.near_solution() if automatic or len(target) < problem.start.size else problem
    test = partial(
        k.gmm_test,
        at.moments,
        centre=at.start,
        method=method,
        target=target,
        cov=at.cov,
        bounds=at.box,
    )
    return jax.vmap(test)(values)


def _set_job(problem: Problem, extra: Any, *, method: Any, target: int, joint: int) -> _Searched:
    at, (level, within) = problem.near_solution(), extra
    if within is None:
        within = search_range(at.moments, at.start, target, at.box)[1]
    within = jnp.clip(within, at.box[0][target], at.box[1][target])
    found = k.gmm_set(
        at.moments,
        at.start,
        method,
        level,
        target,
        at.cov,
        bounds=at.box,
        within=within,
        joint=joint,
    )
    return _Searched(found.intervals, within, found.status)


@dataclass(frozen=True)
class GmmInference:
    """One robust method, applied to some parameters."""

    runner: MomentRunner
    method: str
    targets: tuple[int, ...]

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(self.runner.names[j] for j in self.targets)

    def _tests(self, values: np.ndarray) -> Any:
        return self.runner.attempt(_test_job, values, method=self.method, target=self.targets)

    def test(self, value: Any) -> Test:
        """Test that the targets equal `value`."""
        values = inputs.hypothesis(value, self.runner.batch, len(self.targets))[..., None, :]
        statistic, df, p_value, status = (part[..., 0] for part in self._tests(values))
        name = f"{_NAMES[self.method]} test of {', '.join(self._names)}"
        self.runner.report(f"compute the {name}", status)
        tail = p_value[()] if self.method == "clr" else None
        return Test(name, statistic[()], df[()], as_status(status), None, tail)

    def confidence_set(self, level: float, within: Any = None, target: int = 0) -> ConfidenceSet:
        """The set for one target, or with several the projection of their region."""
        runner, name = self.runner, _NAMES[self.method]
        if within is not None:
            within = inputs.as_floats("within", within)
            if within.shape != (2,) or not within[0] < within[1]:
                raise InputError("`within` must be two ascending numbers, which may be infinite.")
        extra = (runner.shared(float(level)), None if within is None else runner.shared(within))
        static = {"method": self.method, "target": self.targets[target], "joint": len(self.targets)}
        intervals, searched, status = runner.run(
            f"compute the {name} set", _set_job, extra, **static
        )
        curve = (lambda at: self._tests(at).p_value) if len(self.targets) == 1 else None
        return ConfidenceSet(
            name, self._names[target], level, intervals, as_status(status), searched, curve
        )

    def region(self, level: float) -> ConfidenceRegion:
        """The joint region of the targets. Only that of S has projections."""

        def accepts(points: np.ndarray) -> Any:
            found = self._tests(points)
            if count := np.count_nonzero(found.status == Status.NOT_CONVERGED):
                warn(f"The test did not converge at {count} points, which count as outside.")
            return found.p_value >= 1 - level

        project = partial(self.confidence_set, level, None) if self.method == "s" else None
        return ConfidenceRegion(
            _NAMES[self.method], level, self._names, self.runner.batch, accepts, project
        )


def _diagnostics_job(problem: Problem, extra: Any) -> dict[str, k.Statistic]:
    theta, bandwidth, suspect = extra
    moments, cov = problem.moments, problem.with_bandwidth(bandwidth)
    tests = {"wright": k.wright_test(moments, theta, cov, bounds=problem.box)}
    if suspect is not None:
        tests["c_test"] = gmm_c_test(moments, theta, suspect, cov, bounds=problem.box)
    return tests


@dataclass(frozen=True, repr=False, eq=False)
class GmmDiagnostics(Result):
    """Tests of identification and of the moments' validity, at the two-step estimate."""

    wright: Test  # its hypothesis is that the parameters are not identified
    j_test: Test
    c_test: Test | None  # None unless moments were named as suspect
    status: Any

    def _tests(self) -> list[Test]:
        return [test for test in (self.wright, self.j_test, self.c_test) if test is not None]

    def to_frame(self) -> pd.DataFrame:
        """One row for each data set and test."""
        tests, fields = self._tests(), {"value": "statistic", "df": "df", "p_value": "p_value"}
        columns = {c: np.stack([getattr(t, name) for t in tests], -1) for c, name in fields.items()}
        return frame(self.status, "statistic", [test.name for test in tests], **columns)

    def summary(self) -> Summary:
        notes = failure_notes(self.status)
        if not np.ndim(self.status):
            notes = [test._line() for test in self._tests() if test.status != Status.OK]
            if self.wright.p_value < 0.05:
                notes.append("The rank test rejects, but identification may still be weak.")
            else:
                notes.append("The parameters may be unidentified: do not rely on standard errors.")
            notes.append('confidence_set("s") holds at any strength.')
        return summarise("Diagnostics", self.to_frame(), notes)


def diagnose(runner: MomentRunner, fit: Any, suspect: tuple[int, ...]) -> GmmDiagnostics:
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
