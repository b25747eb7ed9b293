"""Delimited text: find the separator, and split lines into cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import IO

import pandas as pd

from jaxgmm.errors import InputError
from jaxgmm.inputs.files.cells import Row
from jaxgmm.inputs.files.encoding import Lines
from jaxgmm.inputs.files.header import Wanted, find_header
from jaxgmm.inputs.files.table import Grid, read_table

_SEPARATORS = (",", ";", "\t", "|", " ")
_SAMPLE = 100_000  # characters; less than the longest cell that `csv` accepts


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        lines = (re.sub(r"(?<! ) +$", "", line) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} is not valid: {error}. Is a quote left open?"
        ) from None


def _rows(lines: Lines, separator: str) -> Iterator[Row]:
    """The rows. A cell may span lines, unless those lines look like rows themselves."""
    previous = 0
    for row, cells in _split(lines, separator):
        if row > previous + 1 and separator != " ":
            inside = [line for cell in cells for line in cell.split("\n")[1:]]
            if any(line.count(separator) >= max(len(cells) - 1, 1) for line in inside):
                raise InputError(f"A quote in row {previous + 1} is left open, and swallows rows.")
        previous = row
        yield row, cells


def _best_separator(lines: Lines, words: str) -> str:
    """The separator under which the top of the file has the best header."""
    sample, room = [], _SAMPLE
    for line in lines:
        sample.append(line[:room])
        room -= len(line)
        if room <= 0:
            break
    return max(_SEPARATORS, key=lambda option: find_header(_split(sample, option), words)[0])


def read_text(
    source: IO[bytes],
    size: int,
    wanted: Wanted,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
) -> pd.DataFrame:
    """The table in a text file of about `size` bytes."""
    lines = Lines(source, encoding)
    mark = separator.replace("\\t", "\t") if separator else _best_separator(lines, wanted.words)
    if len(mark) != 1:
        raise InputError("--separator must be one character.")
    grid = Grid(
        rows=lambda: _rows(lines, mark),
        share_read=lambda: min(source.tell() / size, 1),
        ragged=False,
        usual_decimal="." if mark == "," else None,
    )
    frame = read_table(grid, wanted, decimal)
    lines.warn_of_guesses()
    return frame
