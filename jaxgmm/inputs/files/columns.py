"""From the cells of one column to its type: whole numbers, floats, dates or text."""

import math
from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.files.cells import clean, value_of
from jaxgmm.inputs.files.dates import date_of, is_doubtful_date

_EXACT = 2**53  # up to here, a float holds every whole number
_SHORTENED = 1e11  # from here, a spreadsheet saves a number as 1.23457E+11


def _numbers(values: Sequence[int | float]) -> pd.Series:
    """Integers if all are whole and fit 64 bits, and otherwise floats."""
    floats = np.array(values, float)
    missing = np.isnan(floats)
    if missing.all() or not (missing | (floats == np.round(floats))).all():
        return pd.Series(floats)
    large = np.abs(floats) >= _EXACT
    whole = np.where(missing | large, 0, floats).astype(np.int64)
    for j in np.flatnonzero(large).tolist():
        if not isinstance(values[j], int) or not -(2**63) <= values[j] < 2**63:
            return pd.Series(floats)
        whole[j] = values[j]
    return pd.Series(pd.arrays.IntegerArray(whole, missing) if missing.any() else whole)


def _check_doubtful_dates(name: str, texts: list[str]) -> None:
    doubtful = list(filter(is_doubtful_date, texts))
    if 2 * len(doubtful) > len(texts):
        warn(
            f"Column {name!r} has dates such as {doubtful[0]!r}, which can be read in several ways "
            f"and stay text: save them as year-month-day, or write C({name}) for categories."
        )


def _date_column(dates: list[datetime | None]) -> pd.Series:
    return pd.Series(np.array([date and date.replace(tzinfo=None) for date in dates], "M8[us]"))


def _dates(name: str, texts: pd.Series, codes: np.ndarray, rows: pd.Index) -> pd.Series | None:
    """The distinct `texts` as dates, or None unless most of the column's cells are dates."""
    present = (texts.notna() & (texts != "NaT")).to_numpy()
    dates = [date_of(text) if there else None for text, there in zip(texts, present, strict=True)]
    valid = np.array([date is not None for date in dates])
    if 2 * valid[codes].sum() <= present[codes].sum():
        _check_doubtful_dates(name, texts[present].tolist())
        return None

    def first(flags: np.ndarray) -> str:
        at = flags[codes].argmax()
        return f"{texts[codes[at]]!r} in row {rows[at]}"

    if (present & ~valid).any():
        raise InputError(
            f"Column {name!r} has {first(present & ~valid)}, which is not a date like its others: "
            f"mend it, or write C({name}) for categories."
        )
    zoned = np.array([date is not None and date.tzinfo is not None for date in dates])
    if zoned.any() and (valid & ~zoned).any():
        raise InputError(
            f"Column {name!r} has a time zone for {first(zoned)}, but none for "
            f"{first(valid & ~zoned)}: give one for all, or for none."
        )
    return _date_column(dates)


def _label_dates(texts: pd.Series) -> pd.Series | None:
    """The distinct labels as dates, or None unless all are dates, with time zones or without."""
    dates = [date_of(text) if isinstance(text, str) else None for text in texts]
    zones = [date.tzinfo for date in dates if date is not None]
    return _date_column(dates) if len(zones) == texts.count() and len(set(zones)) == 1 else None


def _check_labels(name: str, texts: pd.Series, values: Sequence[int | float | str]) -> None:
    """Warn of the two ways in which saving a file merges or splits groups that are numbered."""
    for text, value in zip(texts, values, strict=True):
        if isinstance(value, float) and abs(value) >= _SHORTENED and "e+" in text.lower():
            warn(
                f"Column {name!r} has the label {text!r}. A spreadsheet rounds long identifiers "
                "in this way, which merges groups: save them as text."
            )
            break
    spelt = set(texts.dropna())
    if twice := [text for text in spelt if f"{text}.0" in spelt]:
        text = min(twice)
        warn(f"Column {name!r} has the labels {text!r} and '{text}.0', which count as two groups.")


def _are_long_identifiers(values: Sequence[int | float], numbers: pd.Series) -> bool:
    """Whether all are whole, and were written out with more digits than `numbers` could keep."""
    if numbers.dtype.kind != "f" or not numbers.abs().max() >= _EXACT:
        return False
    return all(isinstance(value, int) or value == 0 or math.isnan(value) for value in values)


def to_column(
    name: str, cells: list[object], rows: pd.Index, decimal: str, is_label: bool, is_category: bool
) -> pd.Series:
    """A column in the type that loses nothing. Labels that differ as text stay different."""
    codes, distinct = pd.factorize(np.array(cells, object), use_na_sentinel=False)
    values = [value_of(cell, decimal) for cell in distinct]
    numeric = [value for value in values if not isinstance(value, str)]
    column = _numbers(numeric) if len(numeric) == len(values) else None
    if column is not None and _are_long_identifiers(numeric, column):
        column = None
    if column is None or is_label:
        pairs = zip(distinct, values, strict=True)
        texts = pd.Series([np.nan if pd.isna(v) else clean(c) for c, v in pairs], dtype=object)
        if not is_label:
            dates = _dates(name, texts, codes, rows)
            column = texts if dates is None else dates
        else:
            _check_labels(name, texts, values)
            if column is None and not is_category:
                column = _label_dates(texts)
            # As numbers, the labels 1.1 and 1.10 would be one.
            if column is None or texts.nunique() > column.nunique():
                column = texts
    return column.take(codes).set_axis(rows)
