"""What the verbs return. Every array has the batch axes in front."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxgmm.display import Result, Summary, summarise
from jaxgmm.errors import InputError
from jaxgmm.kernels.status import Status
from jaxgmm.models.frames import across, failure_notes, frame
from jaxgmm.models.inputs import as_floats, check_level, positions


@dataclass(frozen=True, repr=False, eq=False)
class Test(Result):
    """A hypothesis test: chi-squared(df), or F(df, df_denominator) if that is given."""

    name: str
    statistic: Any
    df: Any
    status: Any
    df_denominator: Any = None
    _tail: Any = None  # the p-value of a statistic with neither distribution

    @property
    def p_value(self) -> Any:
        """The upper tail probability of the statistic."""
        if self._tail is not None:
            return self._tail
        statistic = np.maximum(self.statistic, 0)
        if self.df_denominator is None:
            return special.chdtrc(self.df, statistic)
        return special.fdtrc(self.df, self.df_denominator, statistic)

    def to_frame(self) -> pd.DataFrame:
        """One row for each data set."""
        return frame(
            self.status, None, None, statistic=self.statistic, df=self.df, p_value=self.p_value
        )

    def _line(self) -> str:
        if self.status == Status.NOT_APPLICABLE:
            return f"{self.name}: not applicable"
        if self.status != Status.OK:
            return f"{self.name}: not available, as {self.status.reason}"
        law = f"chi2({self.df:g})" if self._tail is None else "statistic"
        if self.df_denominator is not None:
            law = f"F({self.df:g}, {self.df_denominator:g})"
        return f"{self.name}: {law} = {self.statistic:.4f}, p = {self.p_value:.4f}"

    def summary(self) -> Summary:
        notes = failure_notes(self.status) if np.ndim(self.status) else [self._line()]
        return summarise(self.name, self.to_frame(), notes)


@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceSet(Result):
    """A confidence set for one coefficient."""

    method: str
    target: str
    level: float
    intervals: np.ndarray  # (..., pieces, 2) ascending; infinite ends for rays, NaN rows pad
    status: Any

    @property
    def width(self) -> Any:
        """The pieces' total length: 0 if empty, infinite if unbounded, NaN if failed."""
        total = np.nansum(self.intervals[..., 1] - self.intervals[..., 0], axis=-1)
        return np.where(np.asarray(self.status) == 0, total, np.nan)[()]

    def contains(self, value: Any) -> Any:
        """Whether `value`, which broadcasts against the batch, is in the set; False if failed."""
        at = np.asarray(value)[..., None]
        return ((self.intervals[..., 0] <= at) & (at <= self.intervals[..., 1])).any(axis=-1)

    def to_frame(self) -> pd.DataFrame:
        """One row for each data set and piece."""
        lower, upper = np.moveaxis(self.intervals, -1, 0)
        return frame(self.status, "piece", range(lower.shape[-1]), lower=lower, upper=upper)

    @property
    def empty(self) -> Any:
        """Whether the test rejects every value; False if failed."""
        return np.isnan(self.intervals).all(axis=(-2, -1)) & (np.asarray(self.status) == 0)

    @property
    def bounded(self) -> Any:
        """Whether the set stays away from infinity; False if failed."""
        return np.isfinite(self.width)

    def _text(self) -> str:
        pieces = self.intervals[~np.isnan(self.intervals[:, 0])]
        text = " U ".join(f"[{lower:.6g}, {upper:.6g}]" for lower, upper in pieces)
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
            notes += failure_notes(self.status)
            return summarise(f"{title}, over {self.status.size} data sets", table, notes)
        notes = []
        if self.empty:
            notes = ["Every value is rejected, which casts doubt on the instruments' validity."]
        elif not self.bounded:
            notes = [
                "The set is unbounded: the instruments are too weak to confine the coefficient."
            ]
        return summarise(title, pd.DataFrame({"set": [self._text()]}), notes)


@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceRegion(Result):
    """A joint confidence region for several coefficients."""

    method: str
    level: float
    projections: tuple[ConfidenceSet, ...]  # they cover their coefficients all at once
    status: Any
    _accepts: Callable[[np.ndarray], np.ndarray]

    @property
    def targets(self) -> tuple[str, ...]:
        """The coefficients' names."""
        return tuple(part.target for part in self.projections)

    @property
    def empty(self) -> Any:
        """Whether the test rejects every point; False if failed."""
        return np.all([part.empty for part in self.projections], axis=0)

    @property
    def bounded(self) -> Any:
        """Whether the region stays away from infinity; False if failed."""
        return np.all([part.bounded for part in self.projections], axis=0)

    def project(self, target: str | int) -> ConfidenceSet:
        """The values that one coefficient takes in the region."""
        return self.projections[positions("coefficient", [target], self.targets)[0]]

    def contains(self, value: Any) -> Any:
        """Whether points are in the region. The last axis of `value` runs over the coefficients.

        The others broadcast against the batch, so a grid of points is fine for one data set.
        """
        points, batch, count = as_floats("value", value), np.shape(self.status), len(self.targets)
        ends = zip(points.shape[-2::-1], batch[::-1], strict=False)
        if points.shape[-1:] != (count,) or any(size not in (1, n) for size, n in ends):
            raise InputError(f"`value` has shape {points.shape}; it must end in {(*batch, count)}.")
        shape = np.broadcast_shapes(points.shape[:-1], batch)
        points = np.broadcast_to(points, (*shape, count)).reshape(-1, *batch, count)
        return np.moveaxis(self._accepts(np.moveaxis(points, 0, -2)), -1, 0).reshape(shape)[()]

    def to_frame(self) -> pd.DataFrame:
        """One row for each coefficient, data set and piece of a projection."""
        return pd.concat(
            {part.target: part.to_frame() for part in self.projections}, names=["target"]
        )

    def summary(self) -> Summary:
        title = f"{100 * self.level:g}% joint {self.method} confidence region, by its projections"
        if np.ndim(self.status):
            shares = pd.DataFrame({part.target: part._shapes() for part in self.projections})
            return summarise(title, shares, failure_notes(self.status))
        texts = {part.target: part._text() for part in self.projections}
        return summarise(title, pd.Series(texts).to_frame("set"))


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """Estimates, in the order endogenous regressors, controls, intercept."""

    estimator: str
    cov_type: str
    outcome: str
    names: tuple[str, ...]
    params: np.ndarray  # (..., m)
    cov: np.ndarray  # (..., m, m)
    j_test: Test
    sigma2: Any  # variance of the residuals
    kappa: Any  # NaN outside the k-class
    bandwidth: Any  # NaN unless HAC
    steps: Any  # efficient GMM steps
    n: Any
    df_resid: Any  # degrees of freedom of t and F under small_sample, otherwise None
    status: Any

    @property
    def std_errors(self) -> np.ndarray:
        """The roots of the diagonal of `cov`; NaN where that is negative."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def t_statistics(self) -> np.ndarray:
        """`params` over `std_errors`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.std_errors

    @property
    def p_values(self) -> np.ndarray:
        """Two-sided p-values of each coefficient against zero."""
        tail = -np.abs(self.t_statistics)
        if self.df_resid is None:
            return 2 * special.ndtr(tail)
        return 2 * special.stdtr(np.asarray(self.df_resid)[..., None], tail)

    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """Wald intervals for all coefficients, (..., m, 2)."""
        check_level(level)
        upper = (1 + level) / 2
        df = self.df_resid
        critical = special.ndtri(upper) if df is None else special.stdtrit(df, upper)
        half = np.asarray(critical)[..., None] * self.std_errors
        return np.stack([self.params - half, self.params + half], axis=-1)

    def to_frame(self) -> pd.DataFrame:
        """One row for each data set and coefficient, with 95% intervals."""
        lower, upper = np.moveaxis(self.conf_int(), -1, 0)
        return frame(
            self.status,
            "parameter",
            self.names,
            estimate=self.params,
            std_error=self.std_errors,
            t=self.t_statistics,
            p_value=self.p_values,
            lower=lower,
            upper=upper,
        )

    def summary(self) -> Summary:
        title = f"{self.estimator.upper()} estimates for {self.outcome}, {self.cov_type} covariance"
        if np.ndim(self.status):
            table = across(self.params, self.status, self.names)
            return summarise(
                f"{title}, over {self.status.size} data sets", table, failure_notes(self.status)
            )
        facts = f"n = {self.n}; 95% intervals"
        if np.isfinite(self.bandwidth):
            facts += f"; bandwidth = {self.bandwidth:.4g}"
        return summarise(title, self.to_frame().rename_axis(None), [facts, self.j_test._line()])


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Result):
    """The subset of instruments that minimises a criterion, and the fit that uses it."""

    criterion: str
    penalty: str
    instruments: tuple[str, ...]
    chosen: np.ndarray  # (..., q) bool
    value: Any
    top_masks: np.ndarray  # (..., top, q) the best candidates, in order
    top_values: np.ndarray  # (..., top) NaN where there are no more
    fit: Fit  # its standard errors take the chosen set as given
    status: Any

    def to_frame(self) -> pd.DataFrame:
        """One row for each data set and each of its best candidates."""
        masks = self.top_masks.reshape(-1, len(self.instruments))
        distinct, where = np.unique(masks, axis=0, return_inverse=True)
        labels = np.array([", ".join(np.array(self.instruments)[mask]) for mask in distinct])
        table = frame(
            self.status,
            "rank",
            range(1, self.top_values.shape[-1] + 1),
            instruments=labels[where.ravel()].reshape(self.top_values.shape),
            size=self.top_masks.sum(axis=-1),
            value=self.top_values,
        )
        return table if np.ndim(self.status) else table[table["size"] > 0]

    def summary(self) -> Summary:
        title = f"Instrument selection by {self.criterion.upper()}"
        title += f" ({self.penalty.upper()} penalty)" * (self.criterion != "downward-j")
        if np.ndim(self.status):
            share = pd.DataFrame(self.chosen[self.status == 0], columns=list(self.instruments))
            title = f"{title}, over {self.status.size} data sets"
            return summarise(
                title, share.mean().to_frame("share chosen"), failure_notes(self.status)
            )
        name, estimate, error = self.fit.names[0], self.fit.params[0], self.fit.std_errors[0]
        notes = [
            f"Offered: {', '.join(self.instruments)}",
            f"{self.fit.estimator.upper()} on the chosen set: {name} = {estimate:.4g} "
            f"(standard error {error:.4g}, which ignores the selection)",
        ]
        return summarise(title, self.to_frame(), notes)


@dataclass(frozen=True, repr=False, eq=False)
class Relevance(Result):
    """How much the instruments say about the coefficients, together and one by one."""

    instruments: tuple[str, ...]
    canonical_correlations: np.ndarray  # (..., p) descending
    entropy: Any  # of the efficient estimator's limit distribution
    contribution: np.ndarray  # (..., q) rise in entropy without the instrument; 0 if redundant
    partial_r2: np.ndarray  # (..., q) of each instrument in the first stage, given the others
    status: Any

    def to_frame(self) -> pd.DataFrame:
        """One row for each data set and instrument."""
        return frame(
            self.status,
            "instrument",
            self.instruments,
            contribution=self.contribution,
            partial_r2=self.partial_r2,
        )

    def summary(self) -> Summary:
        title = "Each instrument's contribution, given the others"
        if np.ndim(self.status):
            table = across(self.contribution, self.status, self.instruments)
            return summarise(title, table, failure_notes(self.status))
        correlations = ", ".join(f"{r:.4f}" for r in self.canonical_correlations)
        notes = [f"Canonical correlations: {correlations}", f"Entropy: {self.entropy:.4f}"]
        return summarise(title, self.to_frame(), notes)
