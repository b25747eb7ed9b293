"""Where each row lies in time, for lags and for the HAC covariance."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.arrays import label_codes
from jaxgmm.inputs.containers import Container, as_column, float_column, holds_numbers, is_dated

_TIME_NAMES = ("t", "time", "date", "period", "wave", "year", "quarter", "month", "week", "day")
# Text that can mean only one period, and how many such periods a year has.
_PERIOD_TEXTS = {r"(\d{4})[-: ]?[qQ]([1-4])": 4, r"(\d{4})[mM](1[0-2]|0?[1-9])": 12}
_DATE_CODE = re.compile(r"(1[89]|2[01])\d\d([1-4]|(0[1-9]|1[0-2])([0-3]\d)?)")  # such as 200112
_USUAL = 1 / 3  # the share of all gaps
_GRID_ERROR = 0.05  # of a step, so that 2000.083 is a month after 2000
_MOST_SLOTS_PER_ROW, _FEW_SLOTS = 30, 10**6


class Timeline(NamedTuple):
    """Each row's entity and period, as (n,) whole numbers from 0; -1 where it is missing."""

    entities: np.ndarray
    periods: np.ndarray
    dated: bool  # if not, the periods only count each entity's rows

    @classmethod
    def undated(cls, entities: np.ndarray) -> "Timeline":
        """Each entity's rows follow each other as they stand."""
        return cls(entities, pd.Series(entities).groupby(entities).cumcount().to_numpy(), False)

    @property
    def known(self) -> np.ndarray:
        """(n,) bool: the rows that have both."""
        return (self.entities >= 0) & (self.periods >= 0)

    def earlier_rows(self, lag: int) -> np.ndarray:
        """For each row, the position of its entity's row `lag` periods before, or -1."""
        rows = np.flatnonzero(self.known)
        places = pd.MultiIndex.from_arrays([self.entities[rows], self.periods[rows]])
        found = places.get_indexer(pd.MultiIndex.from_arrays([self.entities, self.periods - lag]))
        return np.where(self.known, np.append(rows, -1)[found], -1)

    def keeping(self, rows: np.ndarray) -> "Timeline":
        """The timeline of the rows in a mask, for HAC. The others leave gaps if it is dated."""
        if self.dated:
            return Timeline(self.entities[rows], self.periods[rows], True)
        self.warn_of_closed_gaps(rows)
        return Timeline.undated(self.entities[rows])

    def warn_of_closed_gaps(self, rows: np.ndarray) -> None:
        """Warn if, of the rows in a mask, some become neighbours only as others are left out."""
        if (pd.Series(self.periods[rows]).groupby(self.entities[rows]).diff() > 1).any():
            warn(
                "HAC takes the rows on either side of a dropped row as neighbours, which closes a "
                "gap. Pass `time` to keep it."
            )

    def on_grid(self) -> tuple[np.ndarray, tuple[int, int]]:
        """Each row's flat position in a grid of entities by periods, and the grid's shape."""
        if not self.known.all():
            row = np.argmin(self.known)
            role = "entity" if self.entities[row] < 0 else "time"
            raise InputError(f"`{role}` has a missing value in row {row}.")
        entities = pd.factorize(self.entities)[0]
        periods = self.periods - pd.Series(self.periods).groupby(entities).transform("min")
        shape = (int(entities.max()) + 1, int(periods.max()) + 1)
        if shape[0] * shape[1] > max(_MOST_SLOTS_PER_ROW * entities.size, _FEW_SLOTS):
            raise InputError(
                f"{entities.size:,} rows are spread over {shape[1]:,} periods, nearly all of them "
                "gaps. Give `time` as dates, or number the periods 1, 2, 3 and so on."
            )
        if (self.earlier_rows(1) < 0).all():
            warn(
                "No two rows are one period apart, as a skipped number in `time` is a gap. If "
                "there is none, number the periods 1, 2, 3 and so on."
            )
        return (entities * shape[1] + periods.to_numpy()).astype(np.int32), shape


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
    return np.arange(values.size)


def _date_periods(dates: pd.DatetimeIndex) -> np.ndarray:
    """Ascending, distinct dates as periods. Without weekends, days are only ranked."""
    local = dates.tz_localize(None)
    months = (12 * local.year + local.month).to_numpy()
    if (np.diff(months) > 0).all():
        return _steps(months.astype(float))
    days = float_column(pd.Series(local)).to_numpy()
    if (days % 1 != 0).any():  # within a day, count by the clock that never jumps
        return _steps((dates - dates[0]).total_seconds().to_numpy())
    if np.median(np.diff(days)) == 1 and local.day_of_week.max() < 5:
        return np.arange(days.size)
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
    if time.dtype.kind == "m" or (values % 1 != 0).any():
        return _steps(values)[codes]
    if np.diff(values).max(initial=0) > 1 and all(_DATE_CODE.fullmatch(f"{v:.0f}") for v in values):
        warn(
            f"Times such as {values[0]:.0f} are taken as whole numbers, so there is a gap at each "
            "turn of a year. If they are dates, give them as dates."
        )
    return (values - values[0]).astype(np.int64)[codes]


def _periods(time: pd.Series) -> np.ndarray:
    periods, known = np.full(len(time), -1), time.notna().to_numpy()
    if known.any():
        periods[known] = _known_periods(time[known])
    return periods


def _looks_like_time(level: pd.Index) -> bool:
    return is_dated(pd.Series(level)) or str(level.name).lower() in _TIME_NAMES


def _from_index(index: pd.Index | None) -> tuple[pd.Index | None, pd.Index | None]:
    """The time and the entity that an index holds. A panel's has the entity first, by default."""
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(j) for j in range(index.nlevels)]
        timed = [j for j, level in enumerate(levels) if _looks_like_time(level)]
        if len(timed) > 1 and not any(is_dated(pd.Series(level)) for level in levels):
            return None, None  # such as year and quarter, which are no panel
        time = levels.pop(timed[-1] if timed else -1)
        return time, pd.Index(pd.MultiIndex.from_arrays(levels).factorize()[0]) if levels else None
    if index is not None and is_dated(as_column(index)):
        return index, None
    return None, None


def _one_for_each_row(role: str, value: Container, n: int) -> pd.Series:
    if isinstance(value, str) or np.shape(value) != (n,):
        raise InputError(f"`{role}` must hold one value for each of the {n} rows.")
    return as_column(value)


def timeline_of(time: Container, entity: Container, index: pd.Index | None, n: int) -> Timeline:
    """The timeline from `time` and `entity`, and from the rows' `index` for either that is None."""
    if isinstance(time, Timeline):
        return time
    index_time, index_entity = _from_index(index)
    entity = index_entity if entity is None else entity
    entities = np.zeros(n, int)
    if entity is not None:
        entities = label_codes("entity", _one_for_each_row("entity", entity, n))
    if time is None and index_time is None:
        return Timeline.undated(entities)
    times = _one_for_each_row("time", index_time if time is None else time, n)
    found = Timeline(entities, _periods(times), True)
    repeated = pd.MultiIndex.from_arrays(found[:2]).duplicated() & found.known
    if not repeated.any():
        return found
    problem = f"The time {times.iloc[repeated.argmax()]} stands in more than one row"
    problem += ": for a panel, pass `entity`." if entity is None else " of an entity."
    if time is not None:
        raise InputError(problem)
    warn(f"{problem} The rows are taken in the order in which they stand.")
    return Timeline.undated(entities)
