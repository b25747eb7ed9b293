"""The result of a hypothesis test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxgmm.kernels.core.status import Status
from jaxgmm.results.display import Summary
from jaxgmm.results.frames import failure_notes, frame
from jaxgmm.results.model_result import ModelResult


@dataclass(frozen=True, repr=False, eq=False)
class Test(ModelResult):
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
        return self._summarise(self.name, self.to_frame(), notes)
