"""Confidence sets and regions. Every array has the batch axes in front."""

import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgmm.engine.traced import is_traced, namespace
from jaxgmm.errors import InputError, JaxgmmError
from jaxgmm.inputs.arrays import as_floats, hypothesis
from jaxgmm.inputs.containers import can_pickle
from jaxgmm.inputs.names import Labels, Values, by_name, check_own_targets, positions, values_of
from jaxgmm.results import plots
from jaxgmm.results.display import Summary
from jaxgmm.results.failures import as_status, codes
from jaxgmm.results.frames import failure_notes, frame
from jaxgmm.results.model_result import ModelResult, described, lost_model, on_host
from jaxgmm.results.traceable.pytrees import FIXED, LINK, SETTING
from jaxgmm.results.traceable.scores import Scores, scored, scores

_CURVE_POINTS = 401
_REGION_POINTS = 151


def _spaced(ends: np.ndarray, count: int) -> np.ndarray:
    return np.linspace(ends[0], ends[1], count)


def _window(within: ArrayLike | None, ends: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The ranges to draw: those given, or `ends` with a margin."""
    if within is None:
        margin = np.diff(ends) / 2
        within = ends + np.where(margin == 0, 1, margin) * [-1, 1]
    window = as_floats("within", within)
    if window.shape != shape or not np.isfinite(window).all() or (np.diff(window) <= 0).any():
        raise InputError("Pass `within`: two finite, ascending ends for each coefficient.")
    return window


@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceSet(ModelResult):
    """A confidence set for one coefficient."""

    method: str = field(metadata=FIXED)
    target: str = field(metadata=FIXED)
    level: float = field(metadata=SETTING)
    intervals: np.ndarray  # (..., pieces, 2) ascending; infinite ends for rays, NaN rows pad
    status: Any
    searched: np.ndarray | None = None  # (..., 2) the range of the search, if not the whole line
    # From (m, 1) values to their p-values.
    _rerun: Callable[[np.ndarray], np.ndarray] | None = field(default=None, metadata=LINK)

    @property
    def width(self) -> Any:
        """The pieces' total length: 0 if empty, infinite if unbounded, NaN if failed."""
        lengths = self.intervals[..., 1] - self.intervals[..., 0]
        return scored(self.status, namespace(lengths).nansum(lengths, axis=-1))

    def against(self, truth: Values, target: Labels | None = None) -> Scores:
        """Score the set in a study: `covered`, 1 or 0, and `width`. Both are NaN if it failed.

        Args:
            truth: the true value.
            target: if given, it must name the set's own coefficient.
        """
        check_own_targets(target, (self.target,))
        true = hypothesis(truth, np.shape(self.status), [self.target], "truth")[..., 0]
        return scores(self.status, covered=self.contains(true), width=self.width)

    def contains(self, value: Values) -> Any:
        """Whether `value`, which broadcasts against the batch, is in the set; False if failed."""
        at = values_of(value, [self.target])[..., None]
        return ((self.intervals[..., 0] <= at) & (at <= self.intervals[..., 1])).any(axis=-1)

    def to_frame(self) -> pd.DataFrame:
        """One row for each data set and piece."""
        lower, upper = np.moveaxis(self.intervals, -1, 0)
        return frame(self.status, "piece", range(lower.shape[-1]), lower=lower, upper=upper)

    @property
    def empty(self) -> Any:
        """Whether the test rejects every value; False if failed."""
        padding = namespace(self.intervals).isnan(self.intervals)
        return padding.all(axis=(-2, -1)) & (codes(self.status) == 0)

    @property
    def bounded(self) -> Any:
        """Whether the set stays away from infinity; False if failed."""
        return self.width < np.inf

    @property
    def at_edge(self) -> Any:
        """Whether the set reaches an edge of `searched`, beyond which it was not examined."""
        if self.searched is None:
            return np.zeros(np.shape(self.status), bool)[()]
        return self.contains(self.searched[..., 0]) | self.contains(self.searched[..., 1])

    def _check_single(self, what: str) -> None:
        if np.ndim(self.status):
            raise InputError(f"{what} is for one data set, not a batch.")

    @property
    @on_host
    def pieces(self) -> np.ndarray:
        """For one data set, `intervals` without its padding."""
        self._check_single("`pieces`")
        return self.intervals[~np.isnan(self.intervals[:, 0])]

    def plot(self, ax: Any = None, within: ArrayLike | None = None) -> Any:
        """The test's p-value at each value `within` two ends, with the set drawn on it."""
        self._check_single("A p-value curve")
        if self._rerun is None:
            raise InputError("A projection or an unpickled set has no p-value curve.")
        ends = np.unique(self.pieces[np.isfinite(self.pieces)])
        if within is None and ends.size < 2:  # show where the p-value turns
            wide = np.sinh(np.linspace(-25, 25, _CURVE_POINTS)) / 1e5
            wide = wide if self.searched is None else _spaced(self.searched, _CURVE_POINTS)
            found = self._rerun(wide[:, None])
            ends = np.unique([*ends, wide[np.nanargmax(found)], wide[np.nanargmin(found)]])
        values = _spaced(_window(within, ends[[0, -1]], (2,)), _CURVE_POINTS)
        curve = self._rerun(values[:, None])
        return plots.p_value_curve(
            ax, values, curve, self.pieces, self.level, self.target, self.method
        )

    @property
    @on_host
    def text(self) -> str:
        """For one data set, the set as it is written."""
        text = " U ".join(f"[{lower:.6g}, {upper:.6g}]" for lower, upper in self.pieces)
        return text.replace("[-inf", "(-inf").replace("inf]", "inf)") or "empty"

    def _shapes(self) -> dict[str, float]:
        """Each shape's share of a batch."""
        whole = (self.intervals[..., 0, :] == [-np.inf, np.inf]).all(axis=-1)
        split = (~np.isnan(self.intervals[..., 0])).sum(axis=-1) > 1
        shapes = {
            "empty": self.empty,
            "one interval": self.bounded & ~split & ~self.empty,
            "several intervals": self.bounded & split,
            "unbounded, with gaps": np.isinf(self.width) & ~whole,
            "the whole line": whole,
        }
        return {shape: flags.mean() for shape, flags in shapes.items()}

    def summary(self) -> Summary:
        title = f"{100 * self.level:g}% {self.method} confidence set for {self.target}"
        if np.ndim(self.status):
            table = pd.Series(self._shapes()).to_frame("share")
            notes = [f"Median width: {pd.Series(self.width.ravel()).median():.4g}"]
            if self.at_edge.any():
                notes.append(f"{self.at_edge.sum()} sets reach the edge of the searched range.")
            return self._summarise_batch(title, self.status, table, notes)
        notes = []
        if self.searched is not None:
            found = "the set reaches its edge" if self.at_edge else "no other values were examined"
            notes = [f"Searched [{self.searched[0]:.4g}, {self.searched[1]:.4g}]: {found}."]
        elif self.empty:
            notes = ["Every value is rejected, which casts doubt on the instruments' validity."]
        elif not self.bounded:
            notes = [
                "The set is unbounded: the instruments are too weak to confine the coefficient."
            ]
        return self._summarise(title, pd.DataFrame({"set": [self.text]}), notes)


@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceRegion(ModelResult):
    """A joint confidence region for several coefficients."""

    method: str = field(metadata=FIXED)
    level: float = field(metadata=SETTING)
    targets: tuple[str, ...] = field(metadata=FIXED)
    _batch: tuple[int, ...] = field(metadata=FIXED)
    # From (..., m, targets) points to their (..., m) verdicts: 1, 0, or NaN on failure.
    _accepts: Callable[[np.ndarray], np.ndarray] | None = field(metadata=LINK)
    _project: Callable[[int], ConfidenceSet] | None = field(metadata=LINK)
    _sets: tuple[ConfidenceSet, ...] | None = None  # the projections, once the links are cut

    def _detached(self) -> Self:
        return self if self._project is None else replace(self, _sets=self.projections)

    @property
    def _projects(self) -> bool:
        return self._project is not None or self._sets is not None

    def __getstate__(self) -> dict[str, object]:
        """A robust region is pickled with its data, or if that fails with only its projections."""
        if can_pickle((self._accepts, self._project)):
            return dict(self.__dict__)
        project = None
        with suppress(JaxgmmError):
            project = self.projections.__getitem__
        return self.__dict__ | {"_accepts": None, "_project": project}

    @cached_property
    def projections(self) -> tuple[ConfidenceSet, ...]:
        """The values that each coefficient takes in the region. They cover all at once."""
        if self._sets is not None:
            return self._sets
        if self._project is None:
            raise InputError(f"The {self.method} region has no projections: use `contains`.")
        return tuple(described(self._project(j), self._facts) for j in range(len(self.targets)))

    @property
    def status(self) -> Any:
        """That of the projections, if there are any."""
        parts = [part.status for part in self.projections] if self._projects else []
        return as_status(reduce(namespace(parts).maximum, parts, np.zeros(self._batch, np.int32)))

    @property
    def empty(self) -> Any:
        """Whether the test rejects every point; False if failed."""
        return reduce(operator.and_, [part.empty for part in self.projections])

    @property
    def bounded(self) -> Any:
        """Whether the region stays away from infinity; False if failed."""
        return reduce(operator.and_, [part.bounded for part in self.projections])

    def project(self, target: str | int) -> ConfidenceSet:
        """The values that one coefficient takes in the region."""
        return self.projections[positions("coefficient", [target], self.targets)[0]]

    def contains(self, value: Values) -> Any:
        """Whether points are in the region. The last axis of `value` runs over the coefficients.

        The others broadcast against the batch, so a grid of points is fine for one data set.
        """
        return self._verdicts(value, "contains") == 1

    def against(self, truth: Values, target: Labels | None = None) -> Scores:
        """Score the region in a study: `covered` is 1 or 0, or NaN if the test failed.

        Args:
            truth: the true point.
            target: if given, it must name the region's own coefficients.
        """
        check_own_targets(target, self.targets)
        true = hypothesis(truth, self._batch, self.targets, "truth")
        return {"covered": self._verdicts(true, "against")}

    def _verdicts(self, value: Values, what: str) -> Any:
        if self._accepts is None:
            raise lost_model(what)
        points = as_floats("value", by_name("value", value, self.targets))
        batch, count, xp = self._batch, len(self.targets), namespace(points)
        ends = zip(points.shape[-2::-1], batch[::-1], strict=False)
        if points.shape[-1:] != (count,) or any(size not in (1, n) for size, n in ends):
            raise InputError(f"`value` has shape {points.shape}; it must end in {(*batch, count)}.")
        if not is_traced(points) and not np.isfinite(points).all():
            raise InputError("The points must be finite.")
        shape = np.broadcast_shapes(points.shape[:-1], batch)
        points = xp.broadcast_to(points, (*shape, count)).reshape(-1, *batch, count)
        found = self._accepts(xp.moveaxis(points, 0, -2))
        self._check_precision(found)
        return namespace(found).moveaxis(found, -1, 0).reshape(shape)[()]

    def plot(self, ax: Any = None, within: ArrayLike | None = None) -> Any:
        """A region of two coefficients. Unless it is bounded, `within` must give their ranges."""
        if self._batch or len(self.targets) != 2:
            raise InputError("A region's plot is for one data set and two coefficients.")
        if isinstance(within, Mapping):
            within = by_name("within", within, self.targets).T
        ends = np.full((2, 2), np.nan)
        if within is None and self._projects and self.bounded and not self.empty:
            ends = np.array([part.pieces.ravel()[[0, -1]] for part in self.projections])
        axes = (_spaced(pair, _REGION_POINTS) for pair in _window(within, ends, (2, 2)))
        grid = np.stack(np.meshgrid(*axes), axis=-1)
        return plots.region(
            ax, grid, self.contains(grid), self.targets, f"{100 * self.level:g}% {self.method}"
        )

    def to_frame(self) -> pd.DataFrame:
        """One row for each coefficient, data set and piece of a projection."""
        return pd.concat(
            {part.target: part.to_frame() for part in self.projections}, names=["target"]
        )

    def summary(self) -> Summary:
        title = f"{100 * self.level:g}% joint {self.method} confidence region"
        if not self._projects:
            table = pd.DataFrame({"coefficient": self.targets})
            return self._summarise(title, table, ["Examine it with `contains`."])
        title += ", by its projections"
        if np.ndim(self.status):
            shares = pd.DataFrame({part.target: part._shapes() for part in self.projections})
            return self._summarise(title, shares, failure_notes(self.status))
        texts = {part.target: part.text for part in self.projections}
        return self._summarise(title, pd.Series(texts).to_frame("set"))
