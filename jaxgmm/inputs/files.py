"""Read a data file as its author saved it: text, Excel, Stata or Parquet."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import pandas as pd

from jaxgmm.errors import InputError, check_option, warn
from jaxgmm.inputs.cells import Row, clean, to_frame

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = (",", ";", "\t", "|", " ")
_HEAD = 50  # rows in which to look for the header


def _decode(content: bytes, encoding: str | None) -> str:
    """Without a mark, UTF-8 or else Windows-1252. Digits are the same in every such code page."""
    head = content[:2000]
    found = encoding or next(
        (name for mark, name in _MARKS.items() if content.startswith(mark)), None
    )
    if found is None and head.count(0) > len(head) / 4:
        found = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(found or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if found:
            raise InputError(
                f"Cannot read the file as {found} ({error}): pass --encoding."
            ) from None
        text = content.decode("cp1252", "backslashreplace")
        if "\0" not in text:
            warn("The file is not UTF-8, and is read as Windows-1252. If not, pass --encoding.")
    if "\0" in text.rstrip("\0"):
        raise InputError("The file is not text, Excel, Stata or Parquet.")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        text = re.sub(r" +(?=[\r\n]|$)", "", text)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        yield from ((reader.line_num, cells) for cells in reader)
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} is not valid: {error}. Is a quote left open?"
        ) from None


def _check_quotes(rows: list[tuple[int, list[str]]], separator: str) -> None:
    if separator == " ":
        return
    for row, cells in rows:
        inside = [line for cell in cells if "\n" in cell for line in cell.split("\n")[1:]]
        if any(line.count(separator) >= max(len(cells) - 1, 1) for line in inside):
            raise InputError(f"A quote in row {row - len(inside)} is left open, and swallows rows.")


def _header(rows: Iterable[Row], words: str) -> tuple[tuple[int, ...], int]:
    """The header's score and position.

    It is the row with most of the wanted names. A tie goes to one as wide as most other rows.
    """
    head = [cells for _, cells in islice(rows, _HEAD)]
    widths = Counter(len(cells) for cells in head if len(cells) > 1)
    scores = [
        (sum(_is_wanted(name, words) for name in set(names)), widths[len(cells)] > 1, len(names))
        for cells in head
        for names in [[name for name in map(clean, cells) if name and not _is_number(name)]]
    ]
    return (max(scores), scores.index(max(scores))) if scores else ((0,), 0)


def _is_number(name: str) -> bool:
    return bool(re.fullmatch(r"[-+\d.,eE]*\d[-+\d.,eE]*", name))


def _is_wanted(name: str, words: str) -> bool:
    return bool(name) and bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", words))


def _table(
    rows: Sequence[Row], words: str, labels: str, decimal: str | None, usual: str | None
) -> pd.DataFrame:
    rows = rows[_header(rows, words)[1] :]
    if not rows:
        raise InputError("The file is empty.")
    wanted = {name for name in map(clean, rows[0][1]) if _is_wanted(name, words)}
    return to_frame(rows, wanted, {n for n in wanted if _is_wanted(n, labels)}, decimal, usual)


def _read_excel(
    source: io.BytesIO, words: str, labels: str, sheet: str | None, decimal: str | None
) -> pd.DataFrame:
    book = pd.read_excel(source, sheet_name=None, header=None, dtype=object, na_filter=False)
    sheets = {name: list(enumerate(cells.to_numpy().tolist(), 1)) for name, cells in book.items()}
    if sheet is None:
        scores = {name: _header(rows, words)[0][0] for name, rows in sheets.items()}
        sheet, *others = (name for name in sheets if scores[name] == max(scores.values()))
        if others and scores[sheet]:
            raise InputError(
                f"The sheets {', '.join([sheet, *others])} have these columns: pass --sheet."
            )
    check_option("sheet", sheet, sheets)
    return _table(sheets[sheet], words, labels, decimal, ".")


def read(
    path: Path,
    words: str,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    labels: str = "",
) -> pd.DataFrame:
    """A file's table, with each row's number in the file as its index.

    `words` is text that holds the names of the columns that will be used. They help to find the
    header, and only those columns are interpreted. `labels` holds those that name groups.
    """
    content = path.read_bytes()
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        source = io.BytesIO(content)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _read_excel(source, words, labels, sheet, decimal)
        if content.startswith(b"PAR1"):
            frame = pd.read_parquet(source)
            frame = frame.reset_index(drop=frame.index.names == [None])
        elif content.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
            frame = pd.read_stata(source, convert_categoricals=False)  # as Stata, use the codes
        else:
            text = _decode(content, encoding)
            options = (separator.replace("\\t", "\t"),) if separator else _SEPARATORS
            if len(options[0]) != 1:
                raise InputError("--separator must be one character.")
            best = max(
                options, key=lambda option: _header(_split(text[:100_000], option), words)[0]
            )
            _check_quotes(rows := list(_split(text, best)), best)
            return _table(rows, words, labels, decimal, "." if best == "," else None)
    except InputError:
        raise
    except ImportError:
        raise InputError('This kind of file needs the "files" extra: install it.') from None
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"Cannot read {path}: {error}") from None
    return frame.set_axis(range(1, len(frame) + 1))
