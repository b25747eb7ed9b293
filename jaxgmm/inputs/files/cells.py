"""What one cell of a text file or a sheet holds: a number, a word, or nothing."""

import math
import re
import unicodedata
from collections.abc import Sequence

Row = tuple[int, Sequence[object]]  # its number in the file, and its cells

_MISSING = {
    *("", ".", "..", "-", "--", "\u2013", "\u2014", "?", r"\n"),
    *("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
}
_FLAGS = {"true": 1, "false": 0}
_PLAIN = (
    dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))
    | dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), " ")
    | {0x2212: "-"}
    | {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}
)


def _pattern(decimal: str, groups: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{groups} '\u2019]\d{{3}})+"
    return re.compile(
        rf"[-+]?(?=[{decimal}]?\d)(?:\d*|(?P<grouped>{grouped}))"
        rf"(?:[{decimal}](?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d+)?",
        re.ASCII,
    )


NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}  # by decimal mark


def clean(cell: object) -> str:
    """A cell's text, without the spaces and marks that nobody sees."""
    text = str(cell)
    return (
        text if text.isascii() else unicodedata.normalize("NFC", text).translate(_PLAIN)
    ).strip()


def value_of(cell: object, decimal: str) -> int | float | str:
    """A cell's number, NaN if it is missing, or else its text. Whole numbers keep every digit."""
    if isinstance(cell, int | float):
        return cell
    text = clean(cell)
    if number := NUMBERS[decimal].fullmatch(text):
        grouped, fraction, exponent = number.groups("")
        if grouped:
            text = re.sub(rf"[^-+\deE{decimal}]", "", text)
        rounded = float(text.replace(",", "."))
        if exponent or fraction.strip("0") or rounded == 0 or math.isinf(rounded):
            return rounded
        return int(text.partition(decimal)[0])
    if text.lower() in _MISSING:
        return math.nan
    return _FLAGS.get(text.lower(), text)
