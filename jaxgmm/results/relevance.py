"""The result of a measurement of what instruments or moments say about the coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.results.display import Result, Summary, summarise
from jaxgmm.results.frames import across, failure_notes, frame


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
        notes = [f"Entropy: {self.entropy:.4f}"]
        if not np.isnan(self.canonical_correlations).all():
            notes.insert(0, f"Canonical correlations: {correlations}")
        return summarise(title, self.to_frame(), notes)
