"""Identification-robust tests, sets and regions of the nonlinear model."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxgmm import kernels as k
from jaxgmm.engine.computation import per_member, shared
from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import is_traced
from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.arrays import as_floats, hypothesis
from jaxgmm.inputs.names import Values
from jaxgmm.kernels.core.confidence_sets import with_slopes
from jaxgmm.kernels.core.status import Status
from jaxgmm.kernels.inference.gmm_tests import GmmMethod, search_range
from jaxgmm.models.nonlinear.inputs import MomentInputs, Problem
from jaxgmm.models.runner import Job, attempt, run
from jaxgmm.results.confidence_sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.failures import as_status
from jaxgmm.results.hypothesis_test import Test, as_test
from jaxgmm.results.traceable.scores import scored

_NAMES = {"s": "Stock-Wright S", "k": "Kleibergen K", "clr": "CLR"}


class _Searched(NamedTuple):
    intervals: jax.Array
    within: jax.Array
    status: jax.Array


def _test(
    at: Problem, method: GmmMethod, targets: tuple[int, ...], value: jax.typing.ArrayLike
) -> k.RobustTest:
    given = at.moments, value, at.start, method, targets, at.cov
    return k.gmm_test(*given, bounds=at.box, mask=at.chosen, differentiable=at.differentiable)


class _TestJob(Job[Problem, k.RobustTest]):
    method: GmmMethod
    targets: tuple[int, ...]
    values: np.ndarray = per_member()  # (points, targets)

    def __call__(self, problem: Problem) -> k.RobustTest:
        automatic = problem.cov.kind == "hac" and problem.cov.bandwidth is None
        some_free = len(self.targets) < problem.start.size
        at = problem.near_solution() if automatic or some_free else problem
        test = partial(_test, at, self.method, self.targets)
        if len(self.values) == 1:  # loops take far longer to trace under `vmap`
            return jax.tree.map(lambda part: part[None], test(self.values[0]))
        return jax.vmap(test)(self.values)


class _SetJob(Job[Problem, _Searched]):
    method: GmmMethod
    target: int
    joint: int
    level: float = shared()
    within: PyTree = shared()

    def __call__(self, problem: Problem) -> _Searched:
        at, within, target = problem.near_solution(), self.within, self.target
        if within is None:
            within = search_range(at.moments, at.start, target, at.box)[1]
        within = jnp.clip(within, at.box[0][target], at.box[1][target])
        given = at.moments, at.start, self.method, self.level, target, at.cov
        found = k.gmm_set(*given, bounds=at.box, within=within, joint=self.joint, mask=at.chosen)
        if at.differentiable and self.joint == 1:
            test = partial(_test, at, self.method, (target,))
            found = with_slopes(found, lambda end: test(end).p_value + self.level)
        return _Searched(found.intervals, within, found.status)


@dataclass(frozen=True)
class GmmInference:
    """One robust method, applied to some parameters."""

    inputs: MomentInputs
    method: GmmMethod
    targets: tuple[int, ...]

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(self.inputs.names[j] for j in self.targets)

    def _tests(self, values: np.ndarray) -> PyTree:
        return attempt(self.inputs.for_options(values), _TestJob(self.method, self.targets, values))

    def test(self, value: Values) -> Test:
        """Test that the targets equal `value`."""
        values = hypothesis(value, self.inputs.batch, self._names)[..., None, :]
        statistic, df, p_value, status = (part[..., 0] for part in self._tests(values))
        name = f"{_NAMES[self.method]} test of {', '.join(self._names)}"
        self.inputs.report(f"compute the {name}", status)
        tail = p_value[()] if self.method == "clr" else None
        return as_test(name, (statistic, df, status), tail=tail)

    def confidence_set(
        self, level: float, within: ArrayLike | None = None, target: int = 0
    ) -> ConfidenceSet:
        """The set for one target, or with several the projection of their region."""
        inputs, name = self.inputs.for_options(level, within), _NAMES[self.method]
        if within is not None:
            within = as_floats("within", within)
            if within.shape != (2,) or not (is_traced(within) or within[0] < within[1]):
                raise InputError("`within` must be two ascending numbers, which may be infinite.")
        job = _SetJob(self.method, self.targets[target], len(self.targets), level, within)
        found: PyTree = run(inputs, f"compute the {name} set", job)
        intervals, searched, status = found
        curve = (lambda at: self._tests(at).p_value) if len(self.targets) == 1 else None
        return ConfidenceSet(
            name, self._names[target], level, intervals, as_status(status), searched, curve
        )

    def _accepts(self, level: float, points: np.ndarray) -> np.ndarray:
        found = self._tests(points)
        if not is_traced(found) and (count := np.sum(found.status == Status.NOT_CONVERGED)):
            warn(f"The test did not converge at {count} points, which count as outside.")
        return scored(found.status, found.p_value >= 1 - level)

    def region(self, level: float) -> ConfidenceRegion:
        """The joint region of the targets. Only that of S has projections."""
        accepts = partial(self._accepts, level)
        project = partial(self.confidence_set, level, None) if self.method == "s" else None
        return ConfidenceRegion(
            _NAMES[self.method], level, self._names, self.inputs.batch, accepts, project
        )
