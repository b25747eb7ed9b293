"""From times as users hold them, such as years, dates or text, to whole-number periods."""

import re

import numpy as np
import pandas as pd

from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.containers import as_column, float_column, holds_numbers

# Text that can mean only one period, and how many such periods a year has.
_PERIOD_TEXTS = {r"(\d{4})[-: ]?[qQ]([1-4])": 4, r"(\d{4})[mM](1[0-2]|0?[1-9])": 12}
_DATE_CODE = re.compile(r"(1[89]|2[01])\d\d([1-4]|(0[1-9]|1[0-2])([0-3]\d)?)")  # such as 200112
_DECIMAL_CODE = re.compile(r"(1[89]|2[01])\d\d\.([1-4]0|0[1-9]|1[0-2])")  # such as 2001.4
_LONG_GAP = 8  # times the median one
_USUAL = 1 / 3  # the share of all gaps
_GRID_ERROR = 0.05  # of a step, so that 2000.083 is a month after 2000


def _steps(values: np.ndarray) -> np.ndarray:
    """Ascending, distinct values as periods: steps of their grid if they have one, else ranks.

    They have a grid if the least gap between them is a usual one, and the others are its multiples.
    """
    gaps = np.diff(values)
    single = gaps <= (1 + _GRID_ERROR) * gaps.min(initial=np.inf)
    if gaps.size and single.mean() >= _USUAL:
        steps = gaps / gaps[single].mean()
        if np.abs(steps - np.rint(steps)).max() <= _GRID_ERROR:
            return np.append(0, np.cumsum(np.rint(steps))).astype(np.int64)
    return _ranks(values)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Ascending, distinct values as periods that follow each other."""
    gaps = np.diff(values)
    if gaps.size and (longest := gaps.max() / np.median(gaps)) > _LONG_GAP:
        warn(
            "The times have no regular step, so each follows the one before, even across a gap "
            f"of {longest:,.0f} times the usual one. To keep gaps, give `time` as whole numbers."
        )
    return np.arange(values.size)


def _date_periods(dates: pd.DatetimeIndex) -> np.ndarray:
    """Ascending, distinct dates as periods. Without weekends, days are only ranked."""
    local = dates.tz_localize(None)
    months = (12 * local.year + local.month).to_numpy()
    if (np.diff(months) > 0).all():
        return _steps(months.astype(float))
    days = float_column(pd.Series(local.normalize())).to_numpy()
    if (np.diff(days) == 0).any():  # within a day, count by the clock that never jumps
        return _steps((dates - dates[0]).total_seconds().to_numpy())
    weekdays = set(local.day_of_week)  # in another time zone, the weekend moves by a day
    has_no_weekends = any(not weekdays & {day, (day + 1) % 7} for day in (4, 5, 6))
    if np.median(np.diff(days)) == 1 and has_no_weekends:
        return _ranks(days)
    return _steps(days)


def _from_text(texts: pd.Series) -> pd.Series:
    """Text as numbers or dates, where it has only one reading."""
    texts = texts.astype(str).str.strip()
    for pattern, per_year in _PERIOD_TEXTS.items():
        if texts.str.fullmatch(pattern).all():
            parts = texts.str.extract(pattern).astype(int)
            return (parts[0] - 1970) * per_year + parts[1]
    if pd.to_numeric(texts, errors="coerce").notna().all():
        return pd.to_numeric(texts)
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        raise InputError(
            f"The time {texts[dates.isna()].iloc[0]!r} has no certain order. Give `time` as "
            "numbers or dates, or as text such as 2001-12-31, 2001m12 or 2001q4."
        )
    return dates


def _known_periods(time: pd.Series) -> np.ndarray:
    if isinstance(time.dtype, pd.CategoricalDtype):
        if time.cat.ordered and time.cat.categories.dtype.kind == "O":
            return time.cat.codes.to_numpy(np.int64)
        time = as_column(time.astype(time.cat.categories.dtype))
    if pd.api.types.is_object_dtype(time.dtype) and not holds_numbers(time):
        time = _from_text(time)
    if time.dtype.kind == "M":
        codes, dates = pd.factorize(time, sort=True)
        return _date_periods(dates)[codes]
    values, codes = np.unique(float_column(time), return_inverse=True)
    if not np.isfinite(values).all():
        raise InputError("`time` must be finite.")
    if time.dtype.kind == "m":
        return _steps(values)[codes]
    whole = (values % 1 == 0).all()
    periods = (values - values[0]).astype(np.int64) if whole else _steps(values)
    code, digits = (_DATE_CODE, 0) if whole else (_DECIMAL_CODE, 2)
    if periods[-1] >= values.size and all(code.fullmatch(f"{v:.{digits}f}") for v in values):
        warn(
            f"Times such as {values[0]:.10g} are taken as plain numbers, so there is a gap at each "
            "turn of a year. If they are dates, give them as dates."
        )
    return periods[codes]


def periods_of(time: pd.Series) -> np.ndarray:
    """Each time as a period counted from 0, or -1 where it is missing."""
    periods, known = np.full(len(time), -1), time.notna().to_numpy()
    if known.any():
        periods[known] = _known_periods(time[known])
    return periods
