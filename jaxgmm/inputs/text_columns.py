"""Columns of objects or text that were meant to be numbers."""

import numbers
import re

import numpy as np
import pandas as pd

from jaxgmm.errors import InputError, warn

_CURRENCY = "[$\u20ac\u00a3\u00a5]"
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_DRESSED = re.compile(rf"[-+(<>\s]*{_CURRENCY}?[-\s]*\d[\d.,\s]*(%|{_CURRENCY})?[)*\s]*")
_MEASURED = re.compile(r"\D*\d+[.,]\d.*|\d+ ?[^\W\d]{1,3}|[^\w\s]\s*\d+")


def numbers_in(column: pd.Series) -> pd.Series:
    """A column of objects that are all numbers or missing, as floats. Any other is unchanged."""
    if column.dtype != object:
        return column
    if all(isinstance(value, numbers.Number | np.bool_) for value in column.dropna().unique()):
        return column.where(column.notna(), np.nan).astype(float)
    return column


def _matching(values: pd.Index, pattern: re.Pattern[str]) -> np.ndarray:
    return np.array([bool(pattern.fullmatch(str(value))) for value in values], bool)


def _first(column: pd.Series, words: pd.Index) -> str:
    odd = column[column.isin(words)]
    return (
        f"Column {column.name!r} has {odd.iloc[0]!r} in row {odd.index[0]}, which is not a number"
    )


def check_numbers(column: pd.Series) -> None:
    """Refuse any word in a column that can only be numbers."""
    if pd.api.types.is_string_dtype(column.dtype):
        values = numbers_in(column).value_counts().index
        if len(words := values[~_matching(values, _NUMBER)]):
            raise InputError(f"{_first(column, words)}.")


def check_text(column: pd.Series, strict: bool) -> None:
    """Object to text that is mostly numbers.

    It is refused if `strict`, or if it has words among fractions. Otherwise it only warns.
    """
    if not pd.api.types.is_string_dtype(column.dtype):
        return
    counts = column.value_counts()
    plain = _matching(counts.index, _NUMBER)
    numeric = (
        plain | _matching(counts.index, _DRESSED) | strict & _matching(counts.index, _MEASURED)
    )
    if not numeric.any() or (numeric.mean() < 0.5 and counts[numeric].sum() < counts.sum() / 2):
        return
    found = f"Column {column.name!r} holds numbers as text or objects"
    if not plain.all():
        found = _first(column, counts.index[~plain])
    message = f"{found}: mend it, or write C({column.name}) for categories."
    if strict or (not plain.all() and any(float(value) % 1 for value in counts.index[plain])):
        raise InputError(message)
    warn(message)
