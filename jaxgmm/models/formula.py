"""From `y ~ controls + [endogenous ~ instruments]` and a data frame to a model's inputs."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from jaxgmm.errors import InputError, check_option
from jaxgmm.models.reporting import warn

_SHAPE = "Write the formula as 'y ~ controls + [endogenous ~ instruments]'"


def _split(formula: str) -> dict[str, str]:
    """The formula's four parts. Brackets and tildes inside calls or quotes are left alone."""
    stack: list[tuple[str, int]] = []
    tildes: list[int] = []
    block, quote = None, ""
    for i, character in enumerate(formula):
        if quote or character in "'\"`":
            quote = "" if character == quote else quote or character
        elif character in "([{":
            stack.append((character, i))
        elif character in ")]}" and stack:
            opening, start = stack.pop()
            if opening == "[" and not stack and tildes and tildes[-1] > start:
                block = (start, i)
        elif character == "~" and [opening for opening, _ in stack] in ([], ["["]):
            tildes.append(i)
    if block is None or len(tildes) != 2 or tildes[0] > block[0]:
        raise InputError(f"{_SHAPE}, not {formula!r}.")
    before, after = formula[tildes[0] + 1 : block[0]].strip(), formula[block[1] + 1 :].strip()
    if (before and before[-1] != "+") or (after and after[0] not in "+-"):
        raise InputError(f"{_SHAPE}, joining the bracket with '+', not {formula!r}.")
    return {
        "y": formula[: tildes[0]],
        "controls": f"{before[:-1] or '1'} {after}",
        "x": formula[block[0] + 1 : tildes[1]],
        "z": formula[tildes[1] + 1 : block[1]],
    }


def formula_inputs(formula: str, data: Any, **by_row: Any) -> dict[str, Any]:
    """The arguments of `IV`. `by_row` holds column names or arrays, such as the clusters.

    A row with a missing value in any input is dropped from all of them.
    """
    frame = data if isinstance(data, pd.DataFrame) else pd.DataFrame(dict(_items(data)))
    extras = {role: _column(role, v, frame) for role, v in by_row.items() if v is not None}
    frame = frame.reset_index(drop=True)
    parts = _split(formula)
    used: set[str] = set()
    try:
        controls = Formula(parts["controls"])
        intercept = "1" in controls
        # With an intercept anywhere in the model, categories everywhere lose one level.
        specs = {role: Formula(f"{int(intercept)} + {parts[role]}") for role in ("x", "z")}
        specs |= {"y": Formula(f"0 + {parts['y']}"), "controls": controls}
        used = {str(name) for spec in specs.values() for name in spec.required_variables}
        complete = frame[[c for c in frame.columns if c in used]].notna().all(axis=1).to_numpy()
        for values in extras.values():
            complete = complete & ~pd.isna(values)
        if not complete.any():
            raise InputError("There are no rows without a missing value.")
        blocks = {role: _matrix(spec, frame[complete]) for role, spec in specs.items()}
    except (FormulaicError, SyntaxError) as error:
        for name in sorted(used):
            check_option("column", name, map(str, frame.columns))
        raise InputError(f"Cannot evaluate {formula!r}: {str(error).splitlines()[0]}") from None
    if blocks["y"].shape[1] != 1:
        raise InputError(f"The left side, {parts['y'].strip()!r}, must be one numeric column.")
    # A transformation, such as the log of a negative number, can make further values missing.
    valid = np.all([block.notna().all(axis=1) for block in blocks.values()], axis=0)
    if dropped := len(frame) - int(valid.sum()):
        warn(f"Dropped {dropped} of {len(frame)} rows with missing values.")
    inputs = {role: block[valid] for role, block in blocks.items()}
    return (
        inputs | {role: v[complete][valid] for role, v in extras.items()} | {"intercept": intercept}
    )


def _items(data: Any) -> list[tuple[str, Any]]:
    if not hasattr(data, "columns") and not hasattr(data, "keys"):
        raise InputError("A formula needs a data frame, or a dict of columns.")
    return [(name, np.asarray(data[name])) for name in getattr(data, "columns", data)]


def _matrix(spec: Any, frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    matrix = pd.DataFrame(spec.get_model_matrix(frame, na_action="ignore"))
    return matrix.drop(columns="Intercept") if "1" in spec else matrix


def _column(role: str, value: Any, frame: pd.DataFrame) -> np.ndarray:
    if isinstance(value, str):
        check_option("column", value, map(str, frame.columns))
        value = frame[value]
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        raise InputError(f"`{role}` and the data have different indexes: align them first.")
    if np.shape(value) != (len(frame),):
        raise InputError(f"`{role}` must be a column name or hold one value for each row.")
    return np.asarray(value)
