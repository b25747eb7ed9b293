"""The nonlinear model's diagnostics, and what they say in plain words."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.kernels.core.status import Status
from jaxgmm.results.display import Summary
from jaxgmm.results.frames import failure_notes, frame
from jaxgmm.results.hypothesis_test import Test
from jaxgmm.results.model_result import ModelResult


@dataclass(frozen=True, repr=False, eq=False)
class GmmDiagnostics(ModelResult):
    """Tests of identification and of the moments' validity, at the two-step estimate."""

    wright: Test  # its hypothesis is that the parameters are not identified
    j_test: Test
    c_test: Test | None  # None unless moments were named as suspect
    status: Any

    def _tests(self) -> list[Test]:
        return [test for test in (self.wright, self.j_test, self.c_test) if test is not None]

    def to_frame(self) -> pd.DataFrame:
        """One row for each data set and test."""
        tests, fields = self._tests(), {"value": "statistic", "df": "df", "p_value": "p_value"}
        columns = {c: np.stack([getattr(t, name) for t in tests], -1) for c, name in fields.items()}
        return frame(self.status, "statistic", [test.name for test in tests], **columns)

    def summary(self) -> Summary:
        notes = failure_notes(self.status)
        if not np.ndim(self.status):
            notes = [test._line() for test in self._tests() if test.status != Status.OK]
            if self.wright.p_value < 0.05:
                notes.append("The rank test rejects, but identification may still be weak.")
            else:
                notes.append("The parameters may be unidentified: do not rely on standard errors.")
            notes.append('confidence_set("s") holds at any strength.')
        return self._summarise("Diagnostics", self.to_frame(), notes)
