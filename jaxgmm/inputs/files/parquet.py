"""Parquet files, column by column, in pandas types that lose nothing."""

import re
from contextlib import suppress
from typing import IO, TYPE_CHECKING

import pandas as pd

from jaxgmm.inputs.containers import as_column
from jaxgmm.inputs.files.header import Wanted, in_use, named, under_header
from jaxgmm.inputs.files.size import Allowance

if TYPE_CHECKING:
    from pyarrow import ChunkedArray
    from pyarrow.parquet import ParquetFile

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_SAMPLE = 100  # rows that show how long the texts are
_COPIES = 2  # one in Arrow and one in pandas


def _series(column: "ChunkedArray", is_label: bool) -> pd.Series:
    import pyarrow as pa

    if pa.types.is_decimal(column.type):
        with suppress(pa.ArrowInvalid):  # unless some have fractions, or are too long
            column = column.cast(pa.int64())
    if pa.types.is_decimal(column.type):
        exact = column.to_pandas()
        floats = exact.astype(float)
        merges = floats.nunique() < exact.nunique()
        if merges and (is_label or column.type.scale == 0):
            return exact.map(str, na_action="ignore")
        return floats
    return as_column(column)


def _check_size(file: "ParquetFile", stored: list[str], count: int) -> None:
    """Refuse `count` columns, among them those `stored`, if they are too large once unpacked."""
    allowance, n = Allowance(), file.metadata.num_rows
    allowance.check(_COPIES * 8 * n * max(count, 1))
    if stored and n:
        sample = next(file.iter_batches(_SAMPLE, columns=stored))
        # A dictionary is held once, however many rows refer to it.
        size = sum(getattr(column, "indices", column).nbytes for column in sample.columns)
        allowance.check(_COPIES * size * n / len(sample))


def read_parquet(source: IO[bytes], wanted: Wanted) -> pd.DataFrame:
    """The table in a Parquet file. An index that pandas stored under a name is a column."""
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    pa.array(pd.array([], "period[D]"))  # makes pandas teach Arrow its periods and intervals
    file = ParquetFile(source)
    n, saved = file.metadata.num_rows, file.schema_arrow.pandas_metadata or {}
    fields = [name for name in file.schema_arrow.names if not _UNNAMED_INDEX.fullmatch(name)]
    # Of an evenly spaced index, only the ends and the step are stored.
    ranges = {
        str(index["name"]): pd.RangeIndex(index["start"], index["stop"], index["step"])
        for index in saved.get("index_columns", ())
        if isinstance(index, dict) and index["name"] is not None
    }
    ranges = {name: at for name, at in ranges.items() if name not in fields and len(at) == n}
    names = [*ranges, *fields]
    used, labels = in_use(names, wanted.words), named(names, wanted.labels)
    stored = [name for name in used if name not in ranges]
    _check_size(file, stored, len(used))

    table = file.read(columns=stored)
    columns = {name: _series(table[name], name in labels) for name in stored}
    for column in saved.get("columns", ()):  # Arrow restores categories only if they are text
        if column["pandas_type"] == "categorical" and column["name"] in columns:
            columns[column["name"]] = columns[column["name"]].astype("category")
    columns |= {name: pd.Series(ranges[name]) for name in used if name in ranges}
    return under_header(names, columns, pd.RangeIndex(1, n + 1))
