"""Which row is the header, which of its names are in use, and the frame that bears them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.errors import InputError
from jaxgmm.inputs.files.cells import Row, clean

HEAD = 50  # rows in which to look for the header


class Wanted(NamedTuple):
    """Texts in which the names of columns stand, such as a formula and some options."""

    words: str  # names every column in use
    labels: str  # names those whose values are groups
    categories: str  # names those labels that a result shows, as the file spells them


class Score(NamedTuple):
    """How much a row looks like the header. Earlier fields count first."""

    found: int = 0  # wanted names, in any letter case
    exact: int = 0  # those in the same case
    usual_width: bool = False  # whether another row is as wide
    names: int = 0  # cells that are neither empty nor numbers


def _mentions(name: str, words: str) -> int:
    """How often a name stands in the words, other than as a function that is called."""
    if not name or name not in words:
        return 0
    return len(re.findall(rf"(?<!\w){re.escape(name)}(?![\w(])", words))


def named(names: Iterable[str], words: str) -> list[str]:
    """The names that `words` has exactly, or in a letter case that matches no name exactly."""
    words = clean(words)
    folded = words.casefold()
    spelt = {name: clean(name) for name in names}
    exact: Counter[str] = Counter()
    for text in set(spelt.values()):
        exact[text.casefold()] += _mentions(text, words)
    return [
        name
        for name, text in spelt.items()
        if _mentions(text, words) or _mentions(text.casefold(), folded) > exact[text.casefold()]
    ]


def in_use(names: Sequence[str], words: str) -> list[str]:
    """The header's names that `words` asks for. Each must stand there only once."""
    used, counts = named(names, words), Counter(names)
    if repeated := [name for name in used if counts[name] > 1]:
        raise InputError(f"The header names {repeated[0]!r} more than once.")
    return used


def _is_number(name: str) -> bool:
    return any(map(str.isdigit, name)) and bool(re.fullmatch(r"[-+\d.,eE]+", name))


def find_header(rows: Iterable[Row], words: str) -> tuple[Score, int]:
    """The score and the position of the row that is most like a header."""
    head = [cells for _, cells in islice(rows, HEAD)]
    widths = Counter(len(cells) for cells in head if len(cells) > 1)
    words, scores = clean(words), []
    for cells in head:
        names = [name for name in map(clean, cells) if name and not _is_number(name)]
        used = named(names, words)
        found = len({name.casefold() for name in used})
        exact = sum(_mentions(name, words) > 0 for name in used)
        scores.append(Score(found, exact, widths[len(cells)] > 1, len(names)))
    return (max(scores), scores.index(max(scores))) if scores else (Score(), 0)


def under_header(
    names: Iterable[str], columns: Mapping[str, pd.Series], index: pd.Index
) -> pd.DataFrame:
    """A frame with all of `names`. Those without a column share one that takes no memory."""
    empty = pd.Series(pd.arrays.SparseArray(np.full(len(index), np.nan)), index)
    parts = {name: columns[name].set_axis(index) if name in columns else empty for name in names}
    return pd.DataFrame(parts, index, copy=False)
