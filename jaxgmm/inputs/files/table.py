"""From a stream of rows to a frame: check the table's shape, and keep only the cells in use."""

import re
import sys
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.errors import InputError
from jaxgmm.inputs.files.cells import Row, clean
from jaxgmm.inputs.files.columns import to_column
from jaxgmm.inputs.files.decimal_mark import decimal_mark
from jaxgmm.inputs.files.header import Wanted, find_header, in_use, named, under_header
from jaxgmm.inputs.files.size import Allowance

_TOTALS = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_EVIDENCE_ROWS = 2000  # in which unused columns may show the decimal mark
_CHECK_EVERY = 500  # rows between two estimates of the memory
_BYTES_PER_CELL = 24  # beside the cell itself: its place in a list, and its number in the frame
_BYTES_PER_ROW = 120  # while one column is converted


class Grid(NamedTuple):
    """A text file or a sheet, as rows of cells."""

    rows: Callable[[], Iterator[Row]]  # starts again from the top
    share_read: Callable[[], float]  # how far the rows have come, or 1 if that is not known
    ragged: bool  # whether a row leaves out its last cells if they are empty, as in a sheet
    usual_decimal: str | None  # the decimal mark of this kind of file, if it has one


def _filled(grid: Grid, header: int) -> Iterator[Row]:
    """The rows under the header, without blank ones."""
    return (row for row in islice(grid.rows(), header + 1, None) if any(map(clean, row[1])))


def _padded(rows: Iterator[Row], width: int) -> Iterator[Row]:
    for row, cells in rows:
        yield row, [*cells, *[""] * (width - len(cells))]


def _of_equal_width(rows: Iterator[Row], names: list[str]) -> Iterator[Row]:
    """The rows, which must all be as wide as most are, with nothing beyond the header's end."""
    width = max(j for j, name in enumerate(names, 1) if name)
    counts: Counter[int] = Counter()
    first: dict[int, int] = {}  # the first row of each width
    faults = []
    for row, cells in rows:
        count = len(cells)
        counts[count] += 1
        first.setdefault(count, row)
        if count < width or (count > len(names) and any(map(clean, cells[len(names) :]))):
            faults.append((row, count))
            break
        yield row, cells
    usual = max((count for count in counts if count >= width), key=counts.__getitem__, default=0)
    faults += [(row, count) for count, row in first.items() if count != usual]
    if faults:
        row, count = min(faults)
        other = f"most rows have {usual}" if count == width else f"the header has {width}"
        raise InputError(
            f"Row {row} has {count} fields, but {other}: remove notes, "
            "complete the row, and quote values that hold the separator."
        )


def _keep(
    body: Iterator[Row], places: Mapping[str, int], share_read: Callable[[], float]
) -> tuple[pd.Index, dict[str, list[object]], Row]:
    """The rows' numbers, the cells at `places`, and the whole of the last row.

    The first rows foretell the memory that all will need, so a large file is refused early.
    """
    allowance, numbers, last = Allowance(), array("q"), None
    kept: dict[str, list[object]] = {name: [] for name in places}
    appends = [(kept[name].append, j) for name, j in places.items()]
    size = counted = 0

    def check_memory() -> None:
        nonlocal size, counted
        size += (len(numbers) - counted) * (_BYTES_PER_ROW + _BYTES_PER_CELL * len(kept))
        size += sum(sum(map(sys.getsizeof, column[counted:])) for column in kept.values())
        counted = len(numbers)
        allowance.check(size / share_read())

    for last in body:
        row, cells = last
        numbers.append(row)
        for append, j in appends:
            append(cells[j])
        if len(numbers) % _CHECK_EVERY == 0:
            check_memory()
    if last is None:
        raise InputError("The file has no rows under its header.")
    check_memory()
    return pd.Index(np.array(numbers)), kept, last


def _check_totals(last: Row, body: Iterator[Row]) -> None:
    """Refuse a last row with a word such as "Total", unless its column has that word elsewhere."""
    end, cells = last
    words = {j: text for j, text in enumerate(map(clean, cells)) if _TOTALS.fullmatch(text)}
    while words:
        row, cells = next(body)
        if row == end:
            raise InputError(f"Row {end} looks like a row of totals: remove it.")
        words = {j: text for j, text in words.items() if j >= len(cells) or clean(cells[j]) != text}


def read_table(grid: Grid, wanted: Wanted, decimal: str | None) -> pd.DataFrame:
    """The table under the grid's header."""
    _, header = find_header(grid.rows(), wanted.words)
    if (top := next(islice(grid.rows(), header, None), None)) is None:
        raise InputError("The file is empty.")
    names = [clean(cell) for cell in top[1]]
    if not any(names):
        raise InputError("The file has no header row of column names.")
    places = {name: names.index(name) for name in in_use(names, wanted.words)}
    labels, categories = named(names, wanted.labels), named(names, wanted.categories)

    body = _filled(grid, header)
    body = _padded(body, len(names)) if grid.ragged else _of_equal_width(body, names)
    index, kept, last = _keep(body, places, grid.share_read)
    _check_totals(last, _filled(grid, header))

    if decimal is None:
        numeric = [cells for name, cells in kept.items() if name not in labels]
        others = islice(_filled(grid, header), _EVIDENCE_ROWS)
        decimal = decimal_mark(index, numeric, others, grid.usual_decimal)
        del numeric  # so that each column's cells are freed once they are converted
    columns = {
        name: to_column(name, kept.pop(name), index, decimal, name in labels, name in categories)
        for name in places
    }
    return under_header(filter(None, names), columns, index)
