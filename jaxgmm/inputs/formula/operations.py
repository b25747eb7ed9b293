"""One operator or function of a formula, applied to whole columns.

Two things must hold that NumPy and pandas do not promise. Arithmetic on whole numbers and truth
values gives what it would on floats. And a result is missing where its input is, although a
comparison or a category has no NaN to show it.
"""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues

from jaxgmm.errors import warn
from jaxgmm.inputs.containers import as_column, float_column, holds_numbers, is_dated, nullable

Value = Any  # whatever a part of an expression gives: a column, a number, a function

# These read missing values or take values from other rows, and so say themselves what is missing.
_ABOUT_MISSING = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num", "fillna"),
    *("ffill", "bfill", "interpolate", "combine_first", "roll", "replace"),
}
_EXACT_FLOATS = 2**53  # above this, whole numbers are labels that floats would merge


def _map_columns(function: Callable[[Value], Value], value: Value, n: int) -> Value:
    """`value`, with the function applied to each part of it that has n rows."""
    if isinstance(value, FactorValues):
        inner = _map_columns(function, value.__wrapped__, n)
        return FactorValues(inner, metadata=value.__formulaic_metadata__)
    if isinstance(value, pd.Series | pd.DataFrame | pd.Categorical | np.ndarray):
        return function(value) if value.shape[:1] == (n,) else value
    if type(value) is dict:
        return {key: _map_columns(function, part, n) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_map_columns(function, part, n) for part in value)
    return value


def _columns_in(value: Value, n: int) -> list[Value]:
    found: list[Value] = []
    _map_columns(found.append, value, n)
    return found


def missing_rows(value: Value, n: int, kinds: str | None = None) -> np.ndarray:
    """(n,) bool: the rows that are missing in any column of `value`, or in any of some `kinds`."""
    rows = np.zeros(n, bool)
    for column in _columns_in(value, n):
        if kinds is None or _kind(column) in kinds:
            rows |= np.asarray(pd.isna(column)).reshape(n, -1).any(axis=1)
    return rows


def take(value: Value, rows: np.ndarray) -> Value:
    """`value` in the rows of a mask."""

    def one(column: Value) -> Value:
        part = column[rows]
        if isinstance(part, pd.Series):
            return as_column(part.reset_index(drop=True))
        return part.reset_index(drop=True) if isinstance(part, pd.DataFrame) else part

    return _map_columns(one, value, rows.size)


def gather(value: Value, positions: np.ndarray, n: int) -> Value:
    """The rows of `value`, of which there are n, at some positions. -1 gives a missing row."""

    def one(column: Value) -> Value:
        if isinstance(column, np.ndarray) and column.ndim > 1:
            return np.where(positions[:, None] < 0, np.nan, column[positions])
        table = column if isinstance(column, pd.DataFrame) else nullable(as_column(column))
        return table.reset_index(drop=True).reindex(positions).reset_index(drop=True)

    return _map_columns(one, value, n)


def _kind(value: Value) -> str:
    """NumPy's letter for the type of a column; "O" for anything else."""
    if isinstance(value, FactorValues):
        value = value.__wrapped__
    if isinstance(value, Mapping | pd.DataFrame):
        return "f"
    return getattr(getattr(value, "dtype", None), "kind", "O")


def _widened(column: Value) -> Value:
    if isinstance(column, pd.Series) and is_dated(column):
        return float_column(column)
    return column.astype(np.float64) if _kind(column) in "biu" else column


def _as_with_floats(function: Callable[..., Value], arguments: Value, n: int) -> Value:
    """The result that floats give, in whole numbers if those give the same.

    A function that fails on floats, such as one that needs an index or a date, gets the columns as
    they are.
    """
    wide = _map_columns(_widened, arguments, n)
    columns = _columns_in(arguments, n)
    if all(a is b for a, b in zip(columns, _columns_in(wide, n), strict=True)):
        return function(*arguments)
    try:
        exact = function(*arguments)
    except Exception:  # whatever the function raises; if floats fail too, that error is shown
        return function(*wide)
    dated = any(isinstance(column, pd.Series) and is_dated(column) for column in columns)
    lost_dates = dated and (isinstance(exact, np.ndarray) or pd.api.types.is_object_dtype(exact))
    if _kind(exact) not in "biuf" and not lost_dates:
        return exact
    try:
        found = function(*wide)
    except Exception:
        return exact
    if _kind(exact) in "iu" and np.shape(exact) == np.shape(found):
        same = np.allclose(exact.astype(float), found, rtol=1e-12, atol=0, equal_nan=True)
        return exact if same else found
    long = any(_kind(c) in "iu" and np.nanmax(np.abs(_widened(c))) > _EXACT_FLOATS for c in columns)
    return exact if long and _kind(found) == "b" else found


def _is_all_missing(value: Value, n: int) -> bool:
    if isinstance(value, float | np.ndarray) and np.shape(value)[:1] != (n,):
        return bool(np.all(pd.isna(value)))
    return bool(missing_rows(value, n).all())


def apply(
    name: str, function: Callable[..., Value], arguments: tuple[Value, ...], n: int, widen: bool
) -> Value:
    """`function(*arguments)`, for columns of n rows.

    A function that a missing value spoils altogether, such as `center` or `np.median`, is applied
    to the complete rows.
    """

    def on(arguments: Value, n: int) -> Value:
        return _as_with_floats(function, arguments, n) if widen else function(*arguments)

    gaps = missing_rows(arguments, n)
    if not gaps.any() or gaps.all() or name in _ABOUT_MISSING:
        return on(arguments, n)
    try:
        result = on(arguments, n)
        spoilt = _is_all_missing(result, n)
    except Exception:  # if the missing values are not its cause, it is raised again below
        spoilt = True
    if spoilt:
        count = int(np.sum(~gaps))
        return gather(
            on(take(arguments, ~gaps), count), np.where(gaps, -1, np.cumsum(~gaps) - 1), count
        )
    if _kind(result) == "f":  # NaN passes through floats, but not through a condition
        gaps = missing_rows(arguments, n, "b")
    return gather(result, np.where(gaps, -1, np.arange(n)), n) if gaps.any() else result


def where(condition: Value, if_true: Value, if_false: Value, *, n: int) -> Value:
    """NumPy's `where`, which is missing where its condition is, or the value that it takes."""
    if np.shape(condition) != (n,) or np.ndim(if_true) > 1 or np.ndim(if_false) > 1:
        return apply("where", np.where, (condition, if_true, if_false), n, widen=True)
    unknown = missing_rows(condition, n)
    holds = np.where(unknown, False, np.asarray(condition, object)).astype(bool)
    chosen = np.where(holds, _listed(if_true), _listed(if_false))
    chosen[unknown | pd.isna(chosen)] = None
    column = as_column(chosen.tolist())
    is_mixed = column.dtype == object and holds_numbers(column)  # truth values and numbers
    return float_column(column) if is_mixed else column


def _listed(value: Value) -> np.ndarray:
    """Objects, which keep their types when they are mixed."""
    return np.asarray(value.astype(object) if isinstance(value, pd.Series) else value, object)


def dates_as_numbers(name: str, operands: tuple[Value, ...]) -> tuple[Value, ...]:
    """An operator's operands, with dates as days or periods where they meet plain numbers."""

    def is_number(value: Value) -> bool:
        return isinstance(value, numbers.Real) or _kind(value) in "biuf"

    def is_period(value: Value) -> bool:
        return isinstance(getattr(value, "dtype", value), pd.PeriodDtype | pd.Period)

    if name == "sub" and all(map(is_period, operands)):
        return tuple(getattr(part, "ordinal", _widened(part)) for part in operands)
    if name in ("add", "sub") or not any(map(is_number, operands)):
        return operands
    return tuple(part if is_number(part) else _widened(part) for part in operands)


def warn_of_hidden_gaps(name: str, arguments: Value, result: Value, n: int) -> None:
    """Warn where a user's function makes a number of a missing value, as a comparison does."""
    if np.shape(result)[:1] != (n,):
        return
    if count := np.sum(missing_rows(arguments, n) & ~missing_rows(result, n)):
        warn(f"`{name}` gives a value in {count} rows where its input is missing. They are kept.")
