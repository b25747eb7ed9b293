"""Weak-instrument-robust tests, sets and regions of the linear model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxgmm import kernels as k
from jaxgmm.errors import check_option
from jaxgmm.inputs.arrays import hypothesis
from jaxgmm.inputs.names import Values
from jaxgmm.kernels.core.status import first_failure
from jaxgmm.kernels.inference.anderson_rubin import f_denominator
from jaxgmm.kernels.inference.null_hypothesis import Evidence, usable
from jaxgmm.models.linear_runner import LinearRunner
from jaxgmm.results.confidence_sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.failures import as_status
from jaxgmm.results.hypothesis_test import Test

Method = Literal["wald", "ar", "s", "k", "clr", "wang-zivot", "bonferroni"]
CriticalValues = Literal["f", "chi2"]


class _Procedure(NamedTuple):
    name: str
    test: Callable[..., k.RobustTest]
    invert: Callable[..., k.Intervals]


_PROCEDURES = {
    "ar": _Procedure("Anderson-Rubin", k.ar_test, k.ar_set),
    "k": _Procedure("Kleibergen K", k.k_test, k.k_set),
    "clr": _Procedure("CLR", k.clr_test, k.clr_set),
    "wang-zivot": _Procedure("Wang-Zivot", k.wang_zivot_test, k.wang_zivot_set),
    "bonferroni": _Procedure(
        "Bonferroni",
        lambda on, value, _: k.bonferroni_test(on, value),
        lambda on, level, _: k.bonferroni_set(on, level),
    ),
}


class _Tested(NamedTuple):
    tests: k.RobustTest  # one for each value
    denominator: Any
    status: Any


def _evidence(sample: k.Sample, cov: k.Covariance, small_sample: bool) -> Evidence:
    if cov.kind == "homoskedastic":
        return sample.projection
    return k.linear_moments(sample, cov, small_sample)


def _test_job(
    sample: k.Sample,
    cov: k.Covariance,
    values: jax.Array,
    *,
    method: str,
    target: tuple[int, ...],
    small_sample: bool,
    **form: bool,
) -> _Tested:
    evidence = _evidence(sample, cov, small_sample)
    tests = jax.vmap(lambda at: _PROCEDURES[method].test(evidence, at, target, **form))(values)
    denominator = f_denominator(evidence, form.get("f_form", False))
    return _Tested(tests, denominator, first_failure(usable(evidence), tests.status.max()))


def _set_job(
    sample: k.Sample,
    cov: k.Covariance,
    level: jax.Array,
    *,
    method: str,
    target: int,
    small_sample: bool,
    **options: Any,
) -> k.Intervals:
    return _PROCEDURES[method].invert(
        _evidence(sample, cov, small_sample), level, target, **options
    )


@dataclass(frozen=True)
class RobustInference:
    """One method, applied to some coefficients. Build it with `prepare`."""

    runner: LinearRunner  # in which every target is among the endogenous regressors
    targets: tuple[int, ...]
    static: dict[str, Any]

    @classmethod
    def prepare(
        cls,
        runner: LinearRunner,
        method: str,
        targets: tuple[int, ...],
        small_sample: bool,
        critical_values: CriticalValues | None,
    ) -> "RobustInference":
        """`targets` are positions in the kernels' order: endogenous regressors, then controls."""
        static: dict[str, Any] = {"method": "ar" if method == "s" else method}
        if critical_values is not None:
            check_option("critical_values", critical_values, ("f", "chi2"))
        exact = runner.cov.kind == "homoskedastic"
        if static["method"] == "ar":
            default = exact or small_sample
            static["f_form"] = default if critical_values is None else critical_values == "f"
            small_sample = static["f_form"]
        p = len(runner.x_names)
        controls = [j - p for j in targets if j >= p]
        moved = tuple(j if j < p else p + controls.index(j - p) for j in targets)
        static["small_sample"] = small_sample and not exact
        return cls(runner.as_endogenous(controls) if controls else runner, moved, static)

    @property
    def _name(self) -> str:
        return _PROCEDURES[self.static["method"]].name

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(self.runner.x_names[j] for j in self.targets)

    def _run(self, values: np.ndarray) -> _Tested:
        task = f"compute the {self._name} test"
        return self.runner.run(task, _test_job, values, target=self.targets, **self.static)[0]

    def test(self, value: Values) -> Test:
        """Test that the targets equal `value`."""
        values = hypothesis(value, self.runner.batch, self._names)[..., None, :]
        tests, denominator, status = self._run(values)
        statistic, df, p_value = (part[..., 0][()] for part in tests[:3])
        own_law = self.static["method"] in ("clr", "bonferroni")
        return Test(
            f"{self._name} test of {', '.join(self._names)}",
            statistic,
            df,
            as_status(status),
            None if denominator is None else denominator[()],
            p_value if own_law else None,
        )

    def confidence_set(self, level: float, target: int = 0, **options: int) -> ConfidenceSet:
        """The set for one of the targets."""
        (intervals, status), _ = self.runner.run(
            f"compute the {self._name} set",
            _set_job,
            np.full((1,) * len(self.runner.batch), float(level)),
            target=self.targets[target],
            **self.static,
            **options,
        )
        curve = self._p_values if len(self.targets) == 1 else None
        return ConfidenceSet(
            self._name, self._names[target], level, intervals, as_status(status), None, curve
        )

    def _p_values(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self._run(points).tests.p_value)

    def _accepts(self, level: float, points: np.ndarray) -> np.ndarray:
        return self._p_values(points) >= 1 - level

    def region(self, level: float) -> ConfidenceRegion:
        """The joint Anderson-Rubin region of the targets."""
        accepts = partial(self._accepts, level)
        project = partial(self.confidence_set, level, joint=len(self.targets))
        return ConfidenceRegion(self._name, level, self._names, self.runner.batch, accepts, project)
