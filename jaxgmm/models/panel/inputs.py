"""A dynamic panel's checked inputs, and the report on what went wrong with them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.engine.computation import per_member
from jaxgmm.engine.devices import Precision, PyTree
from jaxgmm.engine.traced import is_traced, may_be_differentiated
from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.arrays import batch_shape
from jaxgmm.inputs.panel.variables import FEWER_INSTRUMENTS, Variables
from jaxgmm.kernels.core.status import Status
from jaxgmm.kernels.numerics.linalg import diagonal
from jaxgmm.kernels.panel.equations import Equations, equations
from jaxgmm.kernels.panel.layout import Layout
from jaxgmm.models.linear.padding import step_up
from jaxgmm.models.panel.blocks import Blocks
from jaxgmm.models.runner import Checks, Job, Reads, Source, attempt
from jaxgmm.results.failures import report
from jaxgmm.results.model_result import CovarianceFacts

_LEAST_UNITS = 256  # to which one panel is padded, so that panels of similar size share programs
_MOST_NAMED = 10  # instruments in one warning
_NOTES = ("Errors are clustered by unit, and the moments are not centred.",)


class _Panel(Source[Equations]):
    layout: Layout
    series: list[np.ndarray] = per_member()
    used: np.ndarray | None = per_member()
    dtype: Precision

    @property
    def precision(self) -> Precision:
        return self.dtype

    def __call__(self) -> tuple[Equations, None]:
        used = None if self.used is None else jnp.asarray(self.used)
        return equations(self.layout, [jnp.asarray(one, float) for one in self.series], used), None


class Counts(NamedTuple):
    """What a panel's equations show of its variables."""

    units: PyTree
    live: Array
    removed: Array
    filled: Array  # (q,) the instruments in use that are not zero throughout
    status: Array

    @classmethod
    def of(cls, panel: Equations) -> "Counts":
        """Those of one panel."""
        filled = panel.used & (diagonal(panel.first_variance) > 0)
        return cls(panel.units.astype(int), panel.live, panel.removed, filled, panel.status)

    def facts(self, dtype: Precision) -> CovarianceFacts:
        """The facts of the covariance, for a result."""
        return CovarianceFacts(self.units[()], False, _NOTES, dtype=dtype)


class _CountJob(Job[Equations, Counts]):
    def __call__(self, panel: Equations) -> Counts:
        return Counts.of(panel)


def _padded(series: np.ndarray) -> np.ndarray:
    """One panel's series with more units, which are never observed."""
    more = step_up(len(series), _LEAST_UNITS) - len(series)
    return np.pad(series, ((0, more), (0, 0)), constant_values=np.nan)


def _check_finite(name: str, series: np.ndarray, periods: tuple[str, ...]) -> None:
    infinite = np.isinf(series).any(axis=0)
    if infinite.any():
        raise InputError(
            f"{name!r} is infinite for a unit in period {periods[infinite.argmax()]}. Make it "
            "missing, or fill it in."
        )


@dataclass(frozen=True)
class PanelInputs:
    """A dynamic panel's checked inputs. Every array has the batch's axes in front."""

    variables: Variables
    layout: Layout
    batch: tuple[int, ...]
    chosen: np.ndarray | None = None  # (..., q) the instruments in use, if not all
    warned: set[str] = field(default_factory=set)
    dtype: Precision = "float64"

    @classmethod
    def checked(cls, variables: Variables, layout: Layout, dtype: Precision) -> "PanelInputs":
        """The inputs, if their batch shapes match and one concrete panel has nothing infinite."""
        series, names = variables.series, {0: variables.outcome}
        for name, own in (variables.sources | variables.own | variables.regressors).items():
            names.setdefault(own.series, name)
        batch = batch_shape(series[0].ndim - 2, **{name: series[j] for j, name in names.items()})
        if not batch and not is_traced(series):
            for j, name in names.items():
                _check_finite(name, series[j], variables.periods)
        return cls(variables, layout, batch, dtype=dtype)

    @property
    def traced(self) -> bool:
        """Whether the data or the choice of instruments are."""
        return is_traced(self.variables.series, self.chosen)

    @property
    def differentiable(self) -> bool:
        """Whether the result of a verb may have its derivative taken."""
        return self.traced and may_be_differentiated()

    @property
    def blocks(self) -> Blocks:
        """The instruments' names and groups."""
        return Blocks.of(self.variables, self.layout)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the parameters."""
        constants = self.blocks.names[len(self.layout.own) :][: self.layout.constants]
        return (*self.variables.regressors, *constants)

    @property
    def default_targets(self) -> tuple[str, ...]:
        """The outcome's own lags, or without any all the regressors."""
        regressors = tuple(self.variables.regressors)
        return tuple(regressors[j] for j in self.variables.autoregressive) or regressors

    def with_only(self, mask: np.ndarray) -> "PanelInputs":
        """The model on some of its instruments."""
        return replace(self, chosen=mask if self.chosen is None else mask & self.chosen)

    def source(self, reads: Reads) -> _Panel:
        """The source for any job."""
        series = self.variables.series
        if not self.batch and not self.traced:
            series = list(map(_padded, series))
        return _Panel(self.layout, series, self.chosen, self.dtype)

    def counts(self) -> PyTree:
        """Each panel's `Counts`."""
        return attempt(self, _CountJob())

    def report(self, task: str, status: np.ndarray, checks: Checks | None = None) -> None:
        """Raise for one panel, or warn for a batch. The variables at fault are named."""
        explained = not self.batch and not is_traced(status) and status != 0
        report(status, task, self._culprits(status, self.counts()) if explained else "")

    def _culprits(self, status: np.ndarray, counts: PyTree) -> str:
        def named(flags: np.ndarray) -> str:
            pairs = zip(self.variables.regressors, flags, strict=False)
            return ", ".join(repr(name) for name, flag in pairs if flag)

        if status == Status.RANK_DEFICIENT and (removed := named(counts.removed)):
            if self.layout.system:
                return f" ({removed} is zero)"
            return (
                f". Differencing removes {removed}, which does not change within a unit: leave it "
                "out, or use system=True"
            )
        if status == Status.RANK_DEFICIENT:
            effects = " or the time effects" if self.layout.effects else ""
            return f" ({named(~counts.live)}, with earlier regressors{effects})"
        if status == Status.SINGULAR_COVARIANCE:
            return (
                f". The weight matrix has {counts.filled.sum()} instruments and {counts.units} "
                "units, and needs more units than instruments, in every period too, and an "
                f"outcome that is not fitted exactly. {FEWER_INSTRUMENTS} The estimator "
                '"one-step" needs no such weight'
            )
        if status == Status.UNIDENTIFIED:
            return (
                f" ({counts.filled.sum()} instruments are observed, for {self.layout.p} parameters)"
            )
        return ""

    def warn_of_instruments(self, counts: PyTree, kept: np.ndarray, good: np.ndarray) -> None:
        """Name the instruments that were collinear, and any variable that gave none."""
        blocks, where = self.blocks, " in some panels" if self.batch else ""
        dropped = (counts.filled & ~kept)[good].any(axis=0)
        dropped[len(self.layout.own) :][: self.layout.constants] = False
        messages = []
        if names := [repr(name) for name in np.array(blocks.names)[dropped].tolist()]:
            more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            listed = ", ".join(names[:_MOST_NAMED]) + more
            messages.append(f"Dropped {listed}{where}: collinear with earlier instruments.")
        offered = blocks.variables if self.chosen is None else {}  # a choice may leave one out
        for name, members in offered.items():
            if not counts.filled[good][:, list(members)].any(axis=1).all():
                problem = f"{name!r} gives no instrument{where}, as it is zero or never observed "
                problem += "where an equation needs it."
                if not self.batch and name in self.variables.sources:
                    raise InputError(f"The lag range of {problem}")
                messages.append(problem)
        for message in messages:
            if message not in self.warned:
                self.warned.add(message)
                warn(message)
