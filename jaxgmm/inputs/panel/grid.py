"""A table's terms, laid out as units by periods."""

import ast
from collections.abc import Mapping

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.arrays import check_room
from jaxgmm.inputs.formula.coding import code
from jaxgmm.inputs.formula.expressions import Memory, evaluate
from jaxgmm.inputs.formula.operations import missing_rows, take
from jaxgmm.inputs.formula.parts import Parts, as_python
from jaxgmm.inputs.formula.table import Table, has_rows
from jaxgmm.inputs.timeline import Timeline

LaidOut = dict[str, np.ndarray]  # by name, each (units, periods)
_RENUMBER = "Give `time` as dates, or number the periods 1, 2, 3 and so on."


def _labels(timeline: Timeline) -> pd.Series:
    """The user's name for each period that has a row."""
    assert timeline.labels is not None
    first = timeline.labels[timeline.known].groupby(timeline.periods[timeline.known]).first()
    return first.astype(str).str.removesuffix(".0")


def _in_its_own_steps(timeline: Timeline) -> Timeline:
    """Times such as 1970, 1975 and 1980 as adjacent periods."""
    step = np.gcd.reduce(timeline.periods[timeline.known])
    if step < 2:
        return timeline
    warn(f"The times have a step of {step}, which counts as one period and as one lag.")
    return timeline._replace(periods=timeline.periods // step)


def _check_empty_periods(timeline: Timeline) -> None:
    """Warn of periods without any row. If they are most, the times are mistyped or are codes."""
    labels = _labels(timeline)
    empty = np.diff(labels.index) - 1
    if empty.any():
        before, after = labels.iloc[empty.argmax() :].iloc[:2]
        problem = f"No unit has a row between {before} and {after}, a gap of {empty.max():,}"
        if empty.sum() > len(labels):
            raise InputError(f"{problem} periods. Is a time mistyped? {_RENUMBER}")
        warn(f"{problem} in the periods. No lag or change reaches across it.")


class Grid:
    """Evaluates terms on a table, and lays their columns out as units by periods."""

    def __init__(self, table: Table, caller: Mapping[str, object]) -> None:
        self._table, self._caller, self._memory = table, caller, Memory({}, {})
        timeline = table.timeline
        if not timeline.dated or timeline.entities.max() < 1:
            raise InputError(
                "A panel needs `entity` and `time`, or an index of the two, and several units."
            )
        if unknown := np.count_nonzero(~timeline.known):
            warn(f"Dropped {unknown} of {len(table)} rows without a unit or a time.")
        self._timeline = table.timeline = timeline = _in_its_own_steps(timeline)
        self.shape = units, periods = timeline.entities.max() + 1, timeline.periods.max() + 1
        _check_empty_periods(timeline)
        things = f"{units:,} units in {periods:,} periods"
        check_room(80 * int(units) * int(periods), things, _RENUMBER)

    def columns(self, parts: Parts) -> dict[str, LaidOut]:
        """The columns of each part by name. They are NaN in a row in which any term is missing."""
        given = self._table, self._caller, self._memory
        values = {factor: evaluate(factor, *given).value for factor in parts.factors}
        gaps = {f.expr: missing_rows(value, len(self._table)) for f, value in values.items()}
        rows = self._timeline.known & ~np.any(list(gaps.values()), axis=0)
        if not rows.any():
            empty = "".join(
                f" {name} is always missing." for name, own in gaps.items() if own.all()
            )
            raise InputError(
                "There are too few periods, or too many missing values: no row has all of "
                f"{', '.join(gaps)}.{empty}"
            )
        blocks, _ = code(parts, {f: take(value, rows) for f, value in values.items()}, rows.sum())
        places = self._timeline.entities[rows], self._timeline.periods[rows]

        def laid_out(column: pd.Series) -> np.ndarray:
            grid = np.full(self.shape, np.nan)
            grid[places] = column
            return grid

        return {role: {k: laid_out(v) for k, v in block.items()} for role, block in blocks.items()}

    def series(self, what: str, terms: list[Term]) -> tuple[str, np.ndarray]:
        """The name and the values of one numeric term, wherever it is observed."""
        found = self.columns(Parts(terms, [], [], []))["y"]
        if len(found) != 1:
            raise InputError(f"{what} must be one numeric column.")
        return found.popitem()

    def reads(self, terms: list[Term]) -> set[str]:
        """The columns and variables from which some terms are computed."""
        found = set()
        for factor in (factor for term in terms for factor in term.factors):
            names = [factor.expr]
            if factor.eval_method.value == "python":
                nodes = list(ast.walk(ast.parse(as_python(factor.expr))))
                names = [ast.unparse(n) for n in nodes if isinstance(n, ast.Name | ast.Attribute)]
                names += [str(n.value) for n in nodes if isinstance(n, ast.Constant)]
            for name in names:
                if headers := self._table.matches(name):
                    found.add(headers[0])
                elif has_rows(self._caller.get(name)):
                    found.add(name)
        return found

    def labels(self) -> tuple[str, ...]:
        """The user's name for each period."""
        texts = _labels(self._timeline)
        return tuple(texts.get(period, "") for period in range(self.shape[1]))
