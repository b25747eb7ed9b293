"""From the cells of a text file or a sheet to columns of numbers or labels."""

import re
import statistics
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxgmm.errors import InputError

Row = tuple[int, Sequence[object]]  # its number in the file, and its cells

_MISSING = {
    *("", ".", "..", "-", "--", "\u2013", "\u2014", "?", r"\n"),
    *("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"),
}
_FLAGS = {"true": 1.0, "false": 0.0}
_TOTALS = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_PLAIN = (
    dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))
    | dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), " ")
    | {0x2212: "-"}
    | {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}
)
_EVIDENCE_ROWS = 2000


def _pattern(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{groups} '\u2019]\d{{3}})+|\d+"
    return re.compile(
        rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def clean(cell: object) -> str:
    """A cell's text, without the spaces and marks that nobody sees."""
    text = str(cell)
    return (
        text if text.isascii() else unicodedata.normalize("NFC", text).translate(_PLAIN)
    ).strip()


def _decimal_mark(
    cells: Iterable[tuple[int, str]], usual: str | None, doubts: list[tuple[int, str]]
) -> str:
    """The mark that the file's numbers show. `doubts` are used cells that fit either mark."""
    shown: dict[str, tuple[int, str]] = {}
    for row, text in cells:
        fits = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text)]
        if len(fits) == 1:
            shown.setdefault(fits[0], (row, text))
    if len(shown) == 1:
        return next(iter(shown))
    if shown:
        places = " and ".join(f"{text!r} in row {row}" for row, text in shown.values())
        raise InputError(
            f"The file mixes decimal marks, as in {places}: mend it, or pass --decimal."
        )
    for row, text in doubts:
        if usual is None or "," in text:
            raise InputError(
                f"{text!r} in row {row} could have a decimal or a thousands mark: pass --decimal."
            )
    return "."


def _value(cell: object, decimal: str) -> float | str:
    if isinstance(cell, int | float):
        return float(cell)
    text = clean(cell)
    if _NUMBERS[decimal].fullmatch(text):
        return float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))
    if text.lower() in _MISSING or re.fullmatch(r"\.[a-z]", text):
        return np.nan
    return _FLAGS.get(text.lower(), text)


def _is_long_identifier(cell: object) -> bool:
    """Whether a cell has more digits than a float can hold."""
    return isinstance(cell, str) and len(cell) > 15 and cell.isdigit()


def _column(cells: list[object], decimal: str, label: bool) -> pd.Series:
    codes, distinct = pd.factorize(np.array(cells, object), use_na_sentinel=False)
    values = np.array([_value(cell, decimal) for cell in distinct], object)
    has_words = any(isinstance(value, str) for value in values)
    is_text = has_words or any(map(_is_long_identifier, distinct))
    if is_text or label:
        texts = [np.nan if pd.isna(v) else clean(c) for c, v in zip(distinct, values, strict=True)]
        # As numbers, the labels 1.1 and 1.10 would be one.
        if is_text or pd.Series(texts).nunique() > pd.Series(values).nunique():
            return pd.Series(np.array(texts, object)[codes], dtype=object)
    column = pd.Series(values.astype(float)[codes])
    return column.astype(int) if (column % 1 == 0).all() and column.abs().max() < 2**31 else column


def _body(rows: Sequence[Row], names: list[str]) -> list[Row]:
    """The rows under the header, without blank ones. Each must have the header's width."""
    width = max(j for j, name in enumerate(names, 1) if name)
    body = [(row, cells) for row, cells in rows if any(map(clean, cells))]
    if not body:
        raise InputError("The file has no rows under its header.")
    usual = max(statistics.mode(len(cells) for _, cells in body), width)
    for row, cells in body:
        if len(cells) != usual or any(map(clean, cells[len(names) :])):
            raise InputError(
                f"Row {row} has {len(cells)} fields, but the header has {width}: remove notes, "
                "complete the row, and quote values that hold the separator."
            )
    row, cells = body[-1]
    for j, cell in enumerate(map(clean, cells)):
        if _TOTALS.fullmatch(cell) and all(clean(other[j]) != cell for _, other in body[:-1]):
            raise InputError(f"Row {row} looks like a row of totals: remove it.")
    return body


def to_frame(
    rows: Sequence[Row], wanted: set[str], labels: set[str], decimal: str | None, usual: str | None
) -> pd.DataFrame:
    """The table whose header is the first row. Columns that are not `wanted` are left empty.

    `labels` name groups. `usual` is the decimal mark of this kind of file, if it has one.
    """
    names = [clean(cell) for cell in rows[0][1]]
    if not any(names):
        raise InputError("The file has no header row of column names.")
    if repeated := sorted(name for name in wanted if names.count(name) > 1):
        raise InputError(f"The header names {repeated[0]!r} more than once.")
    body = _body(rows[1:], names)
    columns = {
        name: [cells[j] for _, cells in body] for j, name in enumerate(names) if name in wanted
    }
    if decimal is None:

        def marked(part: Iterable[Row]) -> list[tuple[int, str]]:
            pairs = ((row, cell) for row, cells in part for cell in cells if isinstance(cell, str))
            return [(row, clean(cell)) for row, cell in pairs if "," in cell or "." in cell]

        numeric = [j for j, name in enumerate(names) if name in wanted - labels]
        used = marked((row, [cells[j] for j in numeric]) for row, cells in body)
        doubts = [
            (row, text) for row, text in used if all(p.fullmatch(text) for p in _NUMBERS.values())
        ]
        # Other columns settle it only where the used ones cannot.
        settled = len(doubts) < sum(any(p.fullmatch(t) for p in _NUMBERS.values()) for _, t in used)
        evidence = used if settled or not doubts else marked(body[:_EVIDENCE_ROWS])
        decimal = _decimal_mark(evidence, usual, doubts)
    frame = pd.DataFrame(
        {name: _column(cells, decimal, name in labels) for name, cells in columns.items()},
        range(len(body)),
    )
    frame = frame.reindex(columns=list(dict.fromkeys(filter(None, names))))
    return frame.set_axis([row for row, _ in body])
