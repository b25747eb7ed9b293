"""Text as people type it: words among numbers, and one label in two spellings."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.containers import holds_numbers

_CURRENCY = "[$\u20ac\u00a3\u00a5]"
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_DRESSED = re.compile(rf"[-+(<>\s]*{_CURRENCY}?[-\s]*\d[\d.,\s]*(%|{_CURRENCY})?[)*\s]*")
# Marks that carry no meaning: not those between digits, signs of numbers, or the end of "A-".
_PUNCTUATION = re.compile(r"(?<!\d)[\s.,_/]+|[\s.,_/]+(?!\d)|['\u2019\"()!?:;](?!\d)|-(?=[^\W\d])")
_MEASURED = re.compile(r"\D*\d+[.,]\d.*|\d+ ?[^\W\d]{1,3}|[^\w\s]\s*\d+")


def _matching(values: pd.Index, pattern: re.Pattern[str]) -> np.ndarray:
    return np.array([bool(pattern.fullmatch(str(value))) for value in values], bool)


def _first(column: pd.Series, words: pd.Index) -> str:
    odd = column[column.isin(words)]
    return (
        f"Column {column.name!r} has {odd.iloc[0]!r} in row {odd.index[0]}, which is not a number"
    )


def check_numbers(column: pd.Series) -> None:
    """Refuse any word in a column that can only be numbers."""
    if column.dtype == object and not holds_numbers(column):
        values = column.value_counts().index
        if len(words := values[~_matching(values, _NUMBER)]):
            raise InputError(f"{_first(column, words)}.")


def check_text(column: pd.Series, strict: bool) -> None:
    """Object to text that is mostly numbers.

    It is refused if `strict`, or if it has words among fractions. Otherwise it only warns.
    """
    if not pd.api.types.is_object_dtype(column.dtype):
        return
    counts = column.value_counts()
    plain = _matching(counts.index, _NUMBER)
    numeric = plain | _matching(counts.index, _DRESSED)
    if strict:
        numeric |= _matching(counts.index, _MEASURED)
    if not numeric.any() or (numeric.mean() < 0.5 and counts[numeric].sum() < counts.sum() / 2):
        return
    found = f"Column {column.name!r} holds numbers as text or objects"
    if not plain.all():
        found = _first(column, counts.index[~plain])
    message = f"{found}: mend it, or write C({column.name}) for categories."
    if strict or (not plain.all() and any(float(value) % 1 for value in counts.index[plain])):
        raise InputError(message)
    warn(message)


def _plain_spelling(label: str) -> str:
    """A label without its case, spaces and punctuation. That within a number or a grade stays."""
    text = unicodedata.normalize("NFKC", label).casefold()
    return _PUNCTUATION.sub("", text) or text.strip()


def check_spellings(name: str, labels: Iterable[object]) -> None:
    """Warn if distinct labels differ only in case or punctuation, or if one is blank."""
    if getattr(labels, "dtype", np.dtype(object)).kind != "O":
        return
    seen: dict[str, str] = {}
    for label in labels:
        if not isinstance(label, str):
            continue
        if not label.strip():
            warn(f"{name} has a blank label, which counts as one like any other, not as missing.")
        elif (first := seen.setdefault(_plain_spelling(label), label)) != label:
            warn(f"{name} has the labels {first!r} and {label!r}, which count as two.")
            return
