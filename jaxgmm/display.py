"""Summaries of results, as text and as HTML."""

from collections.abc import Sequence
from html import escape

import pandas as pd

_MAX_ROWS = 60


def _number(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


class Summary(str):
    """A table as plain text, which notebooks show as HTML."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(
    title: str, frame: pd.DataFrame, notes: Sequence[str] = (), missing: str = "NaN"
) -> Summary:
    """A title, a table and lines of notes. A default integer index is not shown."""
    options = {
        "index": not isinstance(frame.index, pd.RangeIndex),
        "float_format": _number,
        "na_rep": missing,
        "max_rows": _MAX_ROWS,
    }
    table = frame.to_string(**options)
    rule = "-" * max(len(line) for line in [title, *table.splitlines()])
    summary = Summary("\n".join([title, rule, table, rule, *notes]))
    lines = "<br>".join(escape(note) for note in notes)
    summary._html = f"<p><b>{escape(title)}</b></p>{frame.to_html(**options)}<p>{lines}</p>"
    return summary


class Result:
    """Base class of results: the summary is also the repr."""

    def summary(self) -> Summary:
        """A readable table."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
