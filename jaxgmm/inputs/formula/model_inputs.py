"""From a formula, a table and the options that name its columns to the arguments of `IV`."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxgmm.engine.traced import is_traced
from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.arrays import label_columns
from jaxgmm.inputs.containers import Container, is_dated, shared_index
from jaxgmm.inputs.formula.coding import code
from jaxgmm.inputs.formula.expressions import Evaluated, Memory, evaluate
from jaxgmm.inputs.formula.new_rows import Recipe
from jaxgmm.inputs.formula.operations import missing_rows, take
from jaxgmm.inputs.formula.parts import INTERCEPT, Parts, parse
from jaxgmm.inputs.formula.table import Table
from jaxgmm.inputs.formula.traced_table import traced_inputs
from jaxgmm.inputs.text_columns import check_numbers

_SEVERAL = {"absorb", "clusters"}  # the options that may have several columns


def _names_in(options: Iterable[Container]) -> list[str]:
    """The text among some options, which may name columns."""
    listed = [part for one in options if isinstance(one, list | tuple) for part in one]
    return list(dict.fromkeys(part for part in [*options, *listed] if isinstance(part, str)))


def _labels(role: str, value: Container, table: Table) -> list[pd.Series]:
    """The columns of an option in `_SEVERAL`."""
    if isinstance(value, str):
        value = [value]
    elif not isinstance(value, list | tuple) or len(value) in (0, len(table)):
        shared_index({"data": pd.Series(0, table.index), role: value})
        return label_columns(role, value, len(table))
    return [table.option(role, one) for one in value]


def _warn_of_shared_variables(parts: Parts, factors: Mapping[Factor, Evaluated]) -> None:
    """Warn if all that y or an endogenous term reads is read by the exogenous terms too."""

    def variables(term: Term) -> set[str]:
        return {name for f in term.factors if f in factors for name in factors[f].variables}

    exogenous = {term: variables(term) for term in parts.controls + parts.z}
    read = set().union(*exogenous.values())
    for term in parts.y + parts.x:
        own = variables(term)
        repeated = term in parts.x and term in exogenous  # the model says more about that
        if own and own <= read and not repeated:
            inside = ", ".join(str(other) for other, used in exogenous.items() if used & own)
            role = "outcome" if term in parts.y else "endogenous term"
            warn(f"The {role} {term} is inside {inside}, which the model takes as exogenous.")


def _complete_rows(columns: Mapping[str, Container], n: int) -> np.ndarray:
    gaps = {name: missing_rows(column, n) for name, column in columns.items()}
    complete = ~np.any([np.zeros(n, bool), *gaps.values()], axis=0)
    if not complete.any():
        empty = "".join(f" Column {name!r} is empty." for name, rows in gaps.items() if rows.all())
        raise InputError(f"There are no rows without a missing value.{empty}")
    if dropped := n - int(complete.sum()):
        warn(f"Dropped {dropped} of {n} rows with missing values.")
    return complete


def formula_inputs(
    formula: str,
    data: Container,
    options: Mapping[str, Container],
    caller: Mapping[str, object],
    hac: bool,
    from_file: bool = False,
) -> tuple[dict[str, Container], Recipe | None]:
    """The arguments of `IV`, and how to make its columns for new rows.

    A row in which any term or option is missing is dropped from all.

    Args:
        options: `clusters`, `weights`, `absorb`, `time` and `entity`: names, values or None.
        caller: the variables and functions that the formula may use beside the table's columns.
        hac: whether the covariance needs the rows' order in time.
        from_file: whether the columns' types were guessed from a file, and so are less trusted.
    """
    parts = parse(formula)
    if isinstance(data, Mapping) and is_traced(list(data.values())):
        return traced_inputs(parts, data, options), None
    words = " ".join([formula, *_names_in(list(options.values()))])
    table = Table(data, words, from_file, options["time"], options["entity"])
    if not (n := len(table)):
        raise InputError("There are no rows.")
    if isinstance(options["weights"], str) and table.matches(options["weights"]):
        check_numbers(table.labelled(options["weights"]))
    by_row = {
        role: _labels(role, value, table) if role in _SEVERAL else table.option(role, value)
        for role, value in options.items()
        if value is not None
    }
    memory = Memory({}, {})
    factors = {factor: evaluate(factor, table, caller, memory) for factor in parts.factors}
    _warn_of_shared_variables(parts, factors)
    columns = {factor.expr: found.value for factor, found in factors.items()}
    for name, column in columns.items():
        if from_file and type(column) is pd.Series and is_dated(column):
            warn(f"{name!r} holds dates, and counts days. Write C({name}) for one effect a date.")

    needed = columns | {f"`{role}`": column for role, column in by_row.items()}
    if hac:
        needed["the time"] = np.where(table.timeline.known, 0, np.nan)
    rows = _complete_rows(needed, n)
    complete = {factor: take(found.value, rows) for factor, found in factors.items()}
    blocks, levels = code(parts, complete, rows.sum())
    if blocks["y"].shape[1] != 1:
        raise InputError(
            f"The left side, {formula.split('~')[0].strip()!r}, must be one numeric column."
        )

    index = table.index[rows]
    inputs: dict[str, Container] = {role: block.set_axis(index) for role, block in blocks.items()}
    if "weights" in by_row:
        inputs["weights"] = by_row["weights"][rows].set_axis(index)
    for role in by_row.keys() & _SEVERAL:
        inputs[role] = [column[rows].set_axis(index) for column in by_row[role]]
    if len(inputs.get("clusters", ())) == 1:
        (inputs["clusters"],) = inputs["clusters"]
    if hac:
        inputs["time"] = table.timeline.keeping(rows)
    order = [options[r] if isinstance(options[r], str) else None for r in ("time", "entity")]
    return inputs | {"intercept": INTERCEPT in parts.controls}, Recipe(
        formula, memory, levels, *order
    )
