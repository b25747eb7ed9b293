"""Weak-instrument-robust tests, sets and regions of the linear model."""

from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm import kernels as k
from jaxgmm.engine.computation import per_member, shared
from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import is_traced, may_be_differentiated
from jaxgmm.errors import InputError
from jaxgmm.inputs.arrays import hypothesis
from jaxgmm.inputs.names import Values
from jaxgmm.kernels.core.confidence_sets import with_slopes
from jaxgmm.models.linear.forms import CriticalValues, Form, MomentsForm, SelectedForm
from jaxgmm.models.linear.inputs import LinearInputs
from jaxgmm.models.linear.jackknife_ar import JackknifeForm, cells_of
from jaxgmm.models.linear.sources import Linear
from jaxgmm.models.linear.wild import WildForm, WildOptions
from jaxgmm.models.runner import Found, Inputs, Job, Reads, run
from jaxgmm.results.confidence_sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.failures import as_status
from jaxgmm.results.hypothesis_test import Test, as_test
from jaxgmm.results.traceable.scores import scored

Method = Literal[
    "wald",
    "ar",
    "s",
    "k",
    "clr",
    "selected-clr",
    "wang-zivot",
    "bonferroni",
    "jackknife-ar",
    "wild-wald",
    "wild-ar",
]
RegionMethod = Literal["ar", "s", "k", "clr", "selected-clr", "wald"]
WILD = ("wild-wald", "wild-ar")


class _Tested(NamedTuple):
    tests: k.RobustTest  # one for each value
    denominator: jax.Array | None
    chosen: jax.Array | None  # at the first value
    status: jax.Array


class _FormJob(Job[Linear, Found]):
    form: Form = shared()

    @property
    def reads(self) -> Reads:
        return self.form.reads


class _TestJob(_FormJob[_Tested]):
    targets: tuple[int, ...]
    values: np.ndarray = per_member()  # (points, targets)

    def __call__(self, subject: Linear) -> _Tested:
        evidence = self.form.evidence(subject)
        test: PyTree = partial(self.form.test, evidence, targets=self.targets)
        in_turn = self.form.is_bootstrap and len(self.values) > 1
        tests = jax.lax.map(test, self.values) if in_turn else jax.vmap(test)(self.values)
        chosen = self.form.chosen(evidence, jnp.asarray(self.values[0]), self.targets)
        return _Tested(tests, self.form.denominator(evidence), chosen, tests.status.max())


class _SetJob(_FormJob[k.Intervals]):
    target: int
    joint: int  # if above 1, the set is the projection of a region for so many coefficients
    differentiable: bool
    level: float = shared()

    def __call__(self, subject: Linear) -> k.Intervals:
        form, evidence = self.form, self.form.evidence(subject)
        found = form.invert(evidence, self.level, self.target, self.joint)
        if not self.differentiable or self.joint > 1 or form.is_bootstrap:
            return found
        return with_slopes(found, lambda end: form.margin(evidence, end, self.level, self.target))


class Regressors(Inputs[PyTree], Protocol):
    """A model's inputs, whose subject a `Form` reduces to its evidence."""

    @property
    def x_names(self) -> tuple[str, ...]:
        """The regressors in that evidence."""

    @property
    def differentiable(self) -> bool:
        """Whether the result of a verb may have its derivative taken."""


@dataclass(frozen=True)
class RobustInference:
    """One method, applied to some coefficients. Build it with `prepare`."""

    inputs: Regressors  # in which every target is among the endogenous regressors
    targets: tuple[int, ...]
    form: Form

    @classmethod
    def prepare(
        cls,
        inputs: LinearInputs,
        method: str,
        targets: tuple[int, ...],
        small_sample: bool,
        critical_values: CriticalValues | None,
        wild: WildOptions,
    ) -> "RobustInference":
        """`targets` are positions in the kernels' order: endogenous regressors, then controls."""
        p = len(inputs.x_names)
        if method in ("selected-clr", "jackknife-ar", *WILD) and sorted(targets) != list(range(p)):
            raise InputError(
                f'The test "{method}" is defined for all the endogenous coefficients together, and '
                "for no others. So its set needs a model with one."
            )
        if method == "selected-clr":
            return cls(inputs, targets, SelectedForm(small_sample))
        if method in WILD:
            return cls(inputs, targets, WildForm.checked(inputs, method, wild))
        if method == "jackknife-ar":
            what = f'The test "{method}"'
            return cls(inputs, targets, JackknifeForm.checked(inputs, cells_of(inputs), what))
        controls = [j - p for j in targets if j >= p]
        moved = tuple(j if j < p else p + controls.index(j - p) for j in targets)
        exact = inputs.cov.kind == "homoskedastic"
        form = MomentsForm.checked(method, exact, small_sample, critical_values)
        return cls(inputs.as_endogenous(controls) if controls else inputs, moved, form)

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(self.inputs.x_names[j] for j in self.targets)

    def _run(self, values: np.ndarray) -> PyTree:
        task = f"compute the {self.form.name} test"
        return run(self.inputs, task, _TestJob(self.form, self.targets, values))

    def test(self, value: Values) -> Test:
        """Test that the targets equal `value`."""
        values = hypothesis(value, self.inputs.batch, self._names)[..., None, :]
        tests, denominator, chosen, status = self._run(values)
        statistic, df, p_value = (part[..., 0] for part in tests[:3])
        return as_test(
            f"{self.form.name} test of {', '.join(self._names)}",
            (statistic, df, status),
            None if denominator is None else denominator[()],
            p_value[()] if self.form.has_own_law else None,
            chosen,
        )

    def confidence_set(self, level: float, target: int = 0) -> ConfidenceSet:
        """The set for one target, or with several the projection of their region."""
        slopes = self.inputs.differentiable or (is_traced(level) and may_be_differentiated())
        job = _SetJob(self.form, self.targets[target], len(self.targets), slopes, level)
        found: PyTree = run(self.inputs, f"compute the {self.form.name} set", job)
        intervals, status = found
        curve = self._p_values if len(self.targets) == 1 else None
        return ConfidenceSet(
            self.form.name, self._names[target], level, intervals, as_status(status), None, curve
        )

    def _p_values(self, points: np.ndarray) -> np.ndarray:
        return self._run(points).tests.p_value

    def _accepts(self, level: float, points: np.ndarray) -> np.ndarray:
        tests = self._run(points).tests
        return scored(tests.status, tests.p_value >= 1 - level)

    def region(self, level: float) -> ConfidenceRegion:
        """The joint region of the targets. Of several, only that of AR has projections."""
        accepts = partial(self._accepts, level)
        projects = self.form.projects or len(self.targets) == 1
        project = partial(self.confidence_set, level) if projects else None
        return ConfidenceRegion(
            self.form.name, level, self._names, self.inputs.batch, accepts, project
        )
