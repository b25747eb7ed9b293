"""Columns of objects or text that were meant to be numbers."""

import numbers
import re

import numpy as np
import pandas as pd

from jaxgmm.errors import InputError
from jaxgmm.models.reporting import warn

_CURRENCY = "[$\u20ac\u00a3\u00a5]"
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_DRESSED = re.compile(rf"[-+(<>\s]*{_CURRENCY}?[-\s]*\d[\d.,\s]*(%|{_CURRENCY})?[)*\s]*")
_STRAY_SHARE = 0.1


def numbers_in(column: pd.Series) -> pd.Series:
    """A column of objects that are all numbers or missing, as floats. Any other is unchanged."""
    if column.dtype != object:
        return column
    if all(isinstance(value, numbers.Number | np.bool_) for value in column.dropna().unique()):
        return column.where(column.notna(), np.nan).astype(float)
    return column


def check_text(column: pd.Series, strict: bool) -> None:
    """Refuse text that is numbers but for a few words. Unless `strict`, a doubtful case warns."""
    if not pd.api.types.is_string_dtype(column.dtype):
        return
    counts = column.value_counts()
    plain, dressed = (
        np.array([bool(pattern.fullmatch(str(value))) for value in counts.index], bool)
        for pattern in (_NUMBER, _DRESSED)
    )
    numeric = plain | dressed
    if not numeric.any() or (numeric.mean() < 0.5 and counts[numeric].sum() < counts.sum() / 2):
        return
    found = "holds numbers as text"
    if not plain.all():
        odd = column[column.isin(counts.index[~plain])]
        found = f"has {odd.iloc[0]!r} in row {odd.index[0]}, which is not a number"
    message = f"Column {column.name!r} {found}: mend it, or write C({column.name}) for categories."
    if strict or 0 < counts[~plain].sum() < _STRAY_SHARE * counts.sum():
        raise InputError(message)
    warn(message)
