"""Stata files, with the numbers that Stata stores: codes for value labels, and counts for dates."""

import math
from typing import IO

import pandas as pd
from pandas.io.stata import StataReader

from jaxgmm.errors import InputError
from jaxgmm.inputs.files.header import Wanted, in_use, under_header
from jaxgmm.inputs.files.size import Allowance, size_of
from jaxgmm.inputs.names import spellings

# pandas loads whole rows before it picks columns, so the rows are read in pieces. It reads all
# the long strings (strL) again for each piece, so the pieces are few.
_PIECE = 2**24  # bytes
_MOST_PIECES = 32
_COPIES = 2  # of a piece as it is unpacked, and of the columns as the pieces are joined
_DATE_UNITS = {("%td", "%d"): "D", ("%tc", "%tC"): "ms"}


def _with_missing_text(column: pd.Series) -> pd.Series:
    """Stata's missing string is the empty one."""
    if pd.api.types.is_string_dtype(column.dtype):
        return column.mask(column.str.strip() == "")
    return column


def read_stata(source: IO[bytes], wanted: Wanted) -> pd.DataFrame:
    """The table in a Stata file. `.` and `.a` to `.z` are missing."""
    allowance, size = Allowance(), size_of(source)
    count = min(1 + size // _PIECE, _MOST_PIECES)
    with StataReader(source, convert_dates=False, convert_categoricals=False) as reader:
        names = list(reader.variable_labels())
        used = in_use(names, wanted.words)
        # pandas has no public names for these.
        n, formats = reader._nobs, dict(zip(names, reader._fmtlist, strict=True))
        if n == 0:
            raise InputError("The file has no rows under its header.")
        allowance.check(_COPIES * (size / count + 8 * n * len(used)))
        pieces, kept, step = [], 0, math.ceil(n / count)
        for start in range(0, n if used else 0, step):
            pieces.append(reader.read(step, columns=used).copy())  # a view would keep whole rows
            kept += pieces[-1].memory_usage(deep=True).sum()
            allowance.check(_COPIES * kept * n / min(start + step, n))
    columns = {name: _with_missing_text(pd.concat([p[name] for p in pieces])) for name in used}
    table = under_header(names, columns, pd.RangeIndex(1, n + 1))
    table.attrs["date_units"] = {
        name: unit
        for name, shown in formats.items()
        for starts, unit in _DATE_UNITS.items()
        if shown.replace("-", "", 1).startswith(starts)
    }
    return table


def as_time(table: pd.DataFrame, name: str) -> pd.Series | str:
    """A column that Stata shows as days or clock times, as dates. Any other stays a name."""
    units = table.attrs.get("date_units", {})
    found = spellings(name, table.columns)
    if len(found) != 1 or found[0] not in units:
        return name
    return pd.to_datetime(table[found[0]], unit=units[found[0]], origin="1960-01-01")
