"""A formula's regressors for rows that the model has not seen."""

import copy
import warnings
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pandas as pd

from jaxgmm.errors import InputError, JaxgmmWarning
from jaxgmm.inputs.containers import Container, can_pickle
from jaxgmm.inputs.formula.coding import Levels, code_again
from jaxgmm.inputs.formula.expressions import Memory, evaluate
from jaxgmm.inputs.formula.operations import missing_rows, take
from jaxgmm.inputs.formula.parts import parse
from jaxgmm.inputs.formula.table import Table


@dataclass(frozen=True)
class Recipe:
    """A formula, with what it learnt from the model's own rows."""

    formula: str
    memory: Memory
    levels: Levels
    time: str | None
    entity: str | None

    def __getstate__(self) -> dict[str, object]:
        """A model can be pickled even if the variables of its formula cannot."""
        kept = {
            name: value
            for name, value in self.memory.variables.items()
            if not isinstance(value, ModuleType) and can_pickle(value)
        }
        return self.__dict__ | {"memory": self.memory._replace(variables=kept)}

    def columns(self, data: Container) -> pd.DataFrame:
        """The columns of x and the controls. A row with a missing value is NaN."""
        with warnings.catch_warnings(action="ignore", category=JaxgmmWarning):  # as given before
            parts = parse(self.formula)._replace(y=[], z=[])
        words = " ".join(filter(None, [self.formula, self.time, self.entity]))
        table = Table(data, words, False, self.time, self.entity)
        memory = Memory(copy.copy(self.memory.states), {})
        values = {f: evaluate(f, table, self.memory.variables, memory).value for f in parts.factors}
        rows = ~np.any([missing_rows(value, len(table)) for value in values.values()], axis=0)
        if not rows.any():
            raise InputError("There are no rows without a missing value.")
        complete = {factor: take(value, rows) for factor, value in values.items()}
        blocks = code_again(parts, complete, int(rows.sum()), self.levels)
        found = pd.concat(blocks.values(), axis=1).set_axis(np.flatnonzero(rows))
        return found.reindex(range(len(table))).set_axis(table.index)
