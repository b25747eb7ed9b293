"""Focused selection and its sensitivity analysis, for the linear model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm import kernels as k
from jaxgmm.errors import InputError
from jaxgmm.inputs.arrays import as_floats
from jaxgmm.inputs.names import ParameterFunction, Values, by_name
from jaxgmm.inputs.suspects import (
    FocusTarget,
    SuspectLabels,
    Suspects,
    SuspectSets,
    as_blocks,
    read_target,
    risk_weight,
    suspects,
)
from jaxgmm.kernels.core.status import blank
from jaxgmm.kernels.estimators.sandwich import small_sample_scale
from jaxgmm.kernels.focused.linear_focus import moment_scales
from jaxgmm.models.linear_runner import LinearRunner
from jaxgmm.models.procedure import Procedure, outputs
from jaxgmm.results.failures import as_status
from jaxgmm.results.focused import Focused
from jaxgmm.results.rule_spec import RuleSpec, outcome
from jaxgmm.results.sensitivity import Sensitivity


class _Found(NamedTuple):
    focus: k.Focus
    parts: Any
    status: jax.Array


@dataclass(frozen=True)
class _Reordered:
    """A function of the parameters, for the kernels' order. Equal ones share a compilation."""

    function: ParameterFunction
    order: tuple[int, ...]

    def __call__(self, params: jax.Array) -> jax.typing.ArrayLike:
        return self.function(params[np.array(self.order)])


def _fmsc_job(
    sample: k.Sample, cov: k.Covariance, extra: Any, *, spec: RuleSpec, **static: Any
) -> _Found:
    focus = k.linear_focus(sample, cov=cov, **extra, **static)
    found = outcome(focus, spec=spec)
    return _Found(focus, (found, small_sample_scale(sample, cov)), found["status"])


def _sensitivity_job(sample: k.Sample, cov: k.Covariance, extra: Any, **static: Any) -> _Found:
    masks, correlations, level = extra
    focus = k.linear_focus(
        sample, cov=cov, masks=masks, reference=jnp.ones_like(masks[0]), **static
    )
    found = k.sensitivity(
        focus, correlations * moment_scales(sample.gram)[np.array(static["suspect"])], level
    )
    return _Found(focus, (blank(found.status, focus.fitted.estimates[:, 0]), found), found.status)


class FocusRequest(NamedTuple):
    """A checked request. Build it with `prepare`."""

    runner: LinearRunner  # with the baseline first, so that a collinear suspect is what is dropped
    suspects: Suspects
    masks: np.ndarray  # in the runner's order, with the batch's axes
    targets: tuple[str, ...]
    static: dict[str, Any]

    @classmethod
    def prepare(
        cls,
        runner: LinearRunner,
        order: list[int],
        suspect: SuspectLabels,
        target: FocusTarget,
        candidates: SuspectSets,
    ) -> "FocusRequest":
        """`order` lists where the kernels hold each of the user's parameters."""
        names = runner.x_names + runner.control_names
        names, p, q = tuple(names[j] for j in order), len(runner.x_names), len(runner.z_names)
        given, targets = read_target(target, names, p)
        aim = _Reordered(given, tuple(order)) if callable(given) else tuple(order[j] for j in given)

        # A suspect regressor is a further instrument, for itself.
        blocks = as_blocks(suspect, "instrument", runner.z_names + runner.x_names)
        own = sorted(j - q for block in blocks.values() for j in block if j >= q)
        runner = runner.self_instrumenting(own) if own else runner
        place = {j: j for j in range(q)} | {q + j: q + i for i, j in enumerate(own)}
        blocks = {name: tuple(place[j] for j in block) for name, block in blocks.items()}
        found = suspects(blocks, candidates, "instrument", runner.z_names)
        columns = np.array([*np.flatnonzero(found.baseline), *found.suspect])
        masks = found.masks[:, columns].reshape((1,) * len(runner.batch) + found.masks.shape)
        static = {"suspect": tuple(range(found.baseline.sum(), len(columns))), "target": aim}
        return cls(runner.reordered(columns), found, masks, targets, static)

    def _run(self, task: str, job: Callable[..., _Found], extra: Any, **static: Any) -> _Found:
        runner, target = self.runner, self.static["target"]
        found, checks = runner.run(task, job, extra, **self.static, **static)
        for j, name in enumerate(runner.control_names):
            involved = callable(target) or len(runner.x_names) + j in target
            if involved and checks.dropped[..., j].all():
                raise InputError(
                    f"The control {name!r} has no coefficient: leave it out for this target."
                )
        return found

    def _fmsc_request(
        self, positive_part: bool, weight: Values | None
    ) -> tuple[str, Any, RuleSpec]:
        baseline = self.suspects.check_baseline(len(self.runner.x_names), "instruments")
        extra = {"masks": self.masks}
        if weight is not None:
            matrix = risk_weight(weight, self.targets)
            extra["weight"] = matrix.reshape((1,) * len(self.runner.batch) + matrix.shape)
        return baseline, extra, RuleSpec(positive_part=bool(positive_part))

    def fmsc(self, positive_part: bool, weight: Values | None, small_sample: bool) -> Focused:
        """Fit every candidate, and choose by the FMSC."""
        baseline, extra, spec = self._fmsc_request(positive_part, weight)
        task = f"compute the FMSC from the baseline ({baseline})"
        focus, (found, correction), _ = self._run(task, _fmsc_job, extra, spec=spec)
        return Focused(
            self.targets, self.suspects, focus, spec, found, correction if small_sample else None
        )

    def procedure(self, positive_part: bool, weight: Values | None) -> Procedure:
        """The same choice, for the bootstrap."""
        _, extra, spec = self._fmsc_request(positive_part, weight)

        def apply(sample: k.Sample, cov: k.Covariance) -> dict[str, jax.Array]:
            traced = jax.tree.map(jnp.asarray, extra)
            found = _fmsc_job(sample, cov, traced, spec=spec, **self.static).parts[0]
            return outputs(
                found["status"], found["estimate"], traced["masks"][found["weights"].argmax()]
            )

        return self.runner.procedure(apply, self.targets)

    def sensitivity(self, bound: Values, level: float) -> Sensitivity:
        """The range of each candidate's AMSE."""
        rank, count = len(self.runner.batch), len(self.suspects.suspect)
        bounds = as_floats("bound", by_name("bound", bound, self.suspects.suspect_names))
        if bounds.shape not in ((), (count,)) or not ((bounds >= 0) & (bounds <= 1)).all():
            raise InputError(f"`bound` must be a correlation from 0 to 1, or {count} of them.")
        bounds = np.broadcast_to(bounds, (1,) * rank + (count,))
        extra = (self.masks, bounds, np.full((1,) * rank, float(level)))
        result = self._run("bound the AMSE", _sensitivity_job, extra)
        estimates, (least, greatest, status) = result.parts
        labels, masks = self.suspects.labels, self.suspects.masks
        return Sensitivity(
            self.targets[0], labels, masks, estimates, least, greatest, as_status(status)
        )
