"""Workbooks: choose the sheet, and read its rows."""

import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from typing import IO, TYPE_CHECKING

import pandas as pd

from jaxgmm.errors import InputError, check_option
from jaxgmm.inputs.files.cells import Row
from jaxgmm.inputs.files.header import Wanted, find_header
from jaxgmm.inputs.files.size import Allowance, size_of
from jaxgmm.inputs.files.table import Grid, read_table
from jaxgmm.inputs.names import spellings

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

Sheets = Mapping[str, Callable[[], Iterator[Row]]]

# Bytes of memory for each byte of a workbook's unpacked parts.
_STREAMED = 2  # the sheets of an xlsx file, at worst with every column in use
_LOADED = 8  # its shared texts and styles, and all of any other kind of workbook


def _parts(source: IO[bytes]) -> dict[str, int]:
    """The unpacked size of each part. An xls file is one part."""
    if source.read(2) != b"PK":
        return {"": size_of(source)}
    with zipfile.ZipFile(source) as archive:
        parts = {part.filename.lower(): part.file_size for part in archive.infolist()}
    if not any(name.startswith("xl") or name == "content.xml" for name in parts):
        raise InputError("The file is a zip archive, but no workbook: unpack it first.")
    return parts


def _memory_for(part: str, size: int) -> int:
    if part.startswith("xl/worksheets/") and part.endswith(".xml"):
        return _STREAMED * size
    is_skipped = part.startswith(("xl/media/", "xl/pivotcache/", "xl/calcchain"))
    return 0 if is_skipped else _LOADED * size


def _streamed_rows(sheet: "Worksheet") -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly
    for row, cells in enumerate(sheet.rows, 1):
        values = (math.nan if cell.data_type == "e" else cell.value for cell in cells)
        yield row, ["" if value is None else value for value in values]


def _loaded_rows(cells: pd.DataFrame) -> Iterator[Row]:
    return enumerate(cells.itertuples(index=False, name=None), 1)


def _chosen(sheets: Sheets, words: str, sheet: str | None) -> str:
    """The sheet that was asked for, in any letter case, or else the one with the wanted names."""
    if sheet is not None:
        sheet = next(iter(spellings(sheet, sheets)), sheet)
        check_option("sheet", sheet, sheets)
        return sheet
    headers = {name: find_header(rows(), words)[0] for name, rows in sheets.items()}
    scores = {name: (score.found, score.exact) for name, score in headers.items()}
    best = [name for name in sheets if scores[name] == max(scores.values())]
    if len(best) > 1 and headers[best[0]].found:
        raise InputError(f"The sheets {', '.join(best)} have these columns: pass --sheet.")
    return best[0]


def read_workbook(
    source: IO[bytes], wanted: Wanted, sheet: str | None, decimal: str | None
) -> pd.DataFrame:
    """The table on one sheet. A cell with an error, such as #DIV/0!, is missing."""

    def table(sheets: Sheets) -> pd.DataFrame:
        rows = sheets[_chosen(sheets, wanted.words, sheet)]
        grid = Grid(rows, share_read=lambda: 1.0, ragged=True, usual_decimal=".")
        return read_table(grid, wanted, decimal)

    parts = _parts(source)
    Allowance().check(sum(map(_memory_for, parts, parts.values())), "The unpacked workbook")
    source.seek(0)
    if "xl/workbook.xml" not in parts:
        loaded = pd.read_excel(source, sheet_name=None, header=None, dtype=object, na_filter=False)
        return table({name: partial(_loaded_rows, cells) for name, cells in loaded.items()})

    from openpyxl import load_workbook

    with closing(load_workbook(source, read_only=True, data_only=True, keep_links=False)) as book:
        return table({page.title: partial(_streamed_rows, page) for page in book.worksheets})
