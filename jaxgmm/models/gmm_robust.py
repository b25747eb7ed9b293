"""Identification-robust tests, sets and regions of the nonlinear model."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxgmm import kernels as k
from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.arrays import as_floats, hypothesis
from jaxgmm.inputs.names import Values
from jaxgmm.kernels.core.status import Status
from jaxgmm.kernels.inference.gmm_tests import GmmMethod, search_range
from jaxgmm.models.moment_runner import MomentRunner, Problem
from jaxgmm.results.confidence_sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.failures import as_status
from jaxgmm.results.hypothesis_test import Test

_NAMES = {"s": "Stock-Wright S", "k": "Kleibergen K", "clr": "CLR"}


class _Searched(NamedTuple):
    intervals: jax.Array
    within: jax.Array
    status: jax.Array


def _test_job(
    problem: Problem, values: jax.Array, *, method: GmmMethod, target: tuple[int, ...]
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


def _set_job(
    problem: Problem, extra: Any, *, method: GmmMethod, target: int, joint: int
) -> _Searched:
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

    def test(self, value: Values) -> Test:
        """Test that the targets equal `value`."""
        values = hypothesis(value, self.runner.batch, self._names)[..., None, :]
        statistic, df, p_value, status = (part[..., 0] for part in self._tests(values))
        name = f"{_NAMES[self.method]} test of {', '.join(self._names)}"
        self.runner.report(f"compute the {name}", status)
        tail = p_value[()] if self.method == "clr" else None
        return Test(name, statistic[()], df[()], as_status(status), None, tail)

    def confidence_set(
        self, level: float, within: ArrayLike | None = None, target: int = 0
    ) -> ConfidenceSet:
        """The set for one target, or with several the projection of their region."""
        runner, name = self.runner, _NAMES[self.method]
        if within is not None:
            within = as_floats("within", within)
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

    def _accepts(self, level: float, points: np.ndarray) -> np.ndarray:
        found = self._tests(points)
        if count := np.count_nonzero(found.status == Status.NOT_CONVERGED):
            warn(f"The test did not converge at {count} points, which count as outside.")
        return found.p_value >= 1 - level

    def region(self, level: float) -> ConfidenceRegion:
        """The joint region of the targets. Only that of S has projections."""
        accepts = partial(self._accepts, level)
        project = partial(self.confidence_set, level, None) if self.method == "s" else None
        return ConfidenceRegion(
            _NAMES[self.method], level, self._names, self.runner.batch, accepts, project
        )
