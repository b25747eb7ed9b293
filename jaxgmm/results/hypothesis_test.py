"""The result of a hypothesis test."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import namespace
from jaxgmm.inputs.options import check_level
from jaxgmm.kernels.core.status import Status
from jaxgmm.results.display import Summary
from jaxgmm.results.failures import as_status
from jaxgmm.results.frames import failure_notes, frame
from jaxgmm.results.model_result import ModelResult
from jaxgmm.results.traceable import laws
from jaxgmm.results.traceable.pytrees import FIXED
from jaxgmm.results.traceable.scores import scored


@dataclass(frozen=True, repr=False, eq=False)
class Test(ModelResult):
    """A hypothesis test: chi-squared(df), or F(df, df_denominator) if that is given."""

    name: str = field(metadata=FIXED)
    statistic: Any
    df: Any
    status: Any
    df_denominator: Any = None
    _tail: Any = None  # the p-value of a statistic with neither distribution
    chosen: np.ndarray | None = None  # (..., q) bool: the instruments of the selected CLR test

    @property
    def p_value(self) -> Any:
        """The upper tail probability of the statistic."""
        if self._tail is not None:
            return self._tail
        return laws.tail(self.statistic, self.df, self.df_denominator)

    def rejects(self, size: float = 0.05) -> Any:
        """1 if the p-value is below `size` and 0 if not. NaN if failed, which a sweep counts."""
        size, p_value = check_level(size, "size"), self.p_value
        xp = namespace(size, p_value)
        return scored(self.status, xp.where(xp.isnan(p_value + size), np.nan, p_value < size))

    def to_frame(self) -> pd.DataFrame:
        """One row for each data set."""
        return frame(
            self.status, None, (), statistic=self.statistic, df=self.df, p_value=self.p_value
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
        if self.chosen is not None and not np.ndim(self.status):
            notes.append(
                f"It uses {self.chosen.sum()} of {self.chosen.size} instruments: see `chosen`."
            )
        return self._summarise(self.name, self.to_frame(), notes)


def as_test(
    name: str, found: PyTree, denominator: PyTree = None, tail: PyTree = None, chosen: PyTree = None
) -> Test:
    """The result for a kernel's statistic, degrees of freedom and status, of any batch shape."""
    statistic, df, status = found
    return Test(name, statistic[()], df[()], as_status(status), denominator, tail, chosen)
