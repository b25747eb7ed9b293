"""From `y ~ controls + [endogenous ~ instruments]` and a data frame to a model's inputs."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from jaxgmm.errors import InputError, check_option, warn
from jaxgmm.inputs.arrays import as_frame, is_frame
from jaxgmm.inputs.text_columns import check_numbers, check_text, numbers_in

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


def _specs(parts: dict[str, str]) -> dict[str, SimpleFormula]:
    def parsed(text: str) -> SimpleFormula:
        if not isinstance(spec := Formula(text), SimpleFormula):
            raise InputError(f"{_SHAPE}, without '|'. Fixed effects go in `absorb`.")
        return spec

    controls = parsed(parts["controls"])
    # With an intercept anywhere in the model, categories everywhere lose one level.
    specs = {role: parsed(f"{int('1' in controls)} + {parts[role]}") for role in ("x", "z")}
    return specs | {"y": parsed(f"0 + {parts['y']}"), "controls": controls}


def _variables(specs: dict[str, SimpleFormula], columns: list[str]) -> list[str]:
    """The names that may be columns. formulaic's own list lacks `w` in `poly(w)`, and `exp`."""
    found = []
    for factor in (factor for spec in specs.values() for term in spec for factor in term.factors):
        if factor.eval_method.value == "lookup":
            check_option("column", factor.expr, columns)
            found.append(factor.expr)
        elif factor.eval_method.value == "python":
            found += re.findall(r"`([^`]*)`", factor.expr)
            nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "None", factor.expr).strip())))
            called = [node.func for node in nodes if isinstance(node, ast.Call)]
            found += [n.id for n in nodes if isinstance(n, ast.Name) and n not in called]
    return list(dict.fromkeys(found))


def categorical_terms(formula: str) -> list[str]:
    """The text of each `C(...)`, up to its first closing bracket."""
    return re.findall(r"\bC\([^)]*", formula)


def formula_inputs(
    formula: str, data: Any, clusters: Any, weights: Any, absorb: Any, strict: bool = False
) -> dict[str, Any]:
    """The arguments of `IV`. Clusters, weights and fixed effects are column names or arrays.

    A row with a missing value in any input is dropped from all of them.
    `strict` is for `check_text`.
    """
    frame = as_frame(data)
    if not len(frame):
        raise InputError("There are no rows.")
    if isinstance(weights, str) and weights in frame:
        check_numbers(frame[weights])
    by_row = {"clusters": clusters, "weights": weights}
    extras = {role: _column(role, v, frame) for role, v in by_row.items() if v is not None}
    if absorb is not None:
        extras["absorb"] = _effects(absorb, frame)
    parts, used = _split(formula), []
    try:
        specs = _specs(parts)
        used = _variables(specs, list(map(str, frame.columns)))
        table = frame.reset_index(drop=True)
        for name in (present := [name for name in used if name in frame]):
            table[name] = _widened(frame, name, formula, strict).reset_index(drop=True)
        complete = table[present].notna().all(axis=1).to_numpy()
        for values in extras.values():
            complete = complete & ~pd.isna(values).reshape(len(frame), -1).any(axis=1)
        if not complete.any():
            empty = "".join(f" Column {c!r} is empty." for c in present if table[c].isna().all())
            raise InputError(f"There are no rows without a missing value.{empty}")
        rows = table[complete]
        blocks = {role: _matrix(spec, rows) for role, spec in specs.items()}
    except (FormulaicError, SyntaxError) as error:
        for name in used:
            if repr(name) in str(error):
                check_option("column", name, map(str, frame.columns))
        raise InputError(f"Cannot evaluate {formula!r}: {str(error).splitlines()[0]}") from None
    if blocks["y"].shape[1] != 1:
        raise InputError(f"The left side, {parts['y'].strip()!r}, must be one numeric column.")
    # A transformation, such as the log of a negative number, can make further values missing.
    valid = np.all([block.notna().all(axis=1) for block in blocks.values()], axis=0)
    if dropped := len(frame) - int(valid.sum()):
        warn(f"Dropped {dropped} of {len(frame)} rows with missing values.")
    inputs = {
        role: block[valid].set_axis(frame.index[complete][valid]) for role, block in blocks.items()
    }
    return (
        inputs
        | {role: v[complete][valid] for role, v in extras.items()}
        | {"intercept": "1" in specs["controls"]}
    )


def _widened(frame: pd.DataFrame, name: str, formula: str, strict: bool) -> pd.Series:
    """A column in a type whose powers and products neither overflow nor round."""
    if isinstance(column := frame[name], pd.DataFrame):
        raise InputError(f"The data have more than one column {name!r}.")
    if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", " ".join(categorical_terms(formula))):
        return column
    numbers = numbers_in(column)
    if strict or (numbers is not column and (numbers % 1 > 0).any()):  # objects may be codes
        column = numbers
    check_text(column, strict)
    kind = "O" if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype.kind
    if kind == "f" or (kind in "iu" and ("**" in formula or column.hasnans)):
        return column.astype(float)
    return column.astype(np.int64) if kind in "iu" else column


def _effects(absorb: Any, frame: pd.DataFrame) -> np.ndarray:
    if is_frame(absorb):
        absorb = [absorb[name] for name in absorb.columns]
    elif isinstance(absorb, np.ndarray) and absorb.ndim == 2:
        absorb = list(absorb.T)
    several = isinstance(absorb, list | tuple) and 0 < len(absorb) != len(frame)
    columns = [_column("absorb", one, frame) for one in (absorb if several else [absorb])]
    return np.column_stack([np.where(pd.isna(c), np.nan, pd.factorize(c)[0]) for c in columns])


def _matrix(spec: SimpleFormula, frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    with np.errstate(all="ignore"):  # values that are not finite are reported later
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
