"""Summaries of results, as text, HTML and LaTeX."""

from collections.abc import Sequence
from html import escape
from typing import Any

import pandas as pd

_MAX_ROWS = 60
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # either of these after a line break would be read as its argument
    "*": "{*}",
}


def number(value: float) -> str:
    """Four decimals, or four digits and an exponent."""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def _latex(value: object, missing: str = "") -> str:
    if isinstance(value, float):
        return missing if pd.isna(value) else number(value).replace("-", "$-$")
    return "".join(_LATEX.get(character, character) for character in str(value))


class Summary(str):
    """A table as plain text, which notebooks show as HTML."""

    _parts: tuple[str, pd.DataFrame, Sequence[str], dict[str, Any]]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        title, frame, notes, options = self._parts
        lines = "<br>".join(escape(note) for note in notes)
        return f"<p><b>{escape(title)}</b></p>{frame.to_html(**options)}<p>{lines}</p>"

    def to_latex(self) -> str:
        """A `table` environment with every row. It needs the booktabs package."""
        title, frame, notes, options = self._parts
        labels = frame.index.to_frame(index=False).to_numpy().tolist() if options["index"] else None
        names = [name or "" for name in frame.index.names] if labels is not None else []
        rows = [
            [*(labels[i] if labels else []), *row]
            for i, row in enumerate(frame.itertuples(index=False))
        ]
        head, *body = (
            " & ".join(_latex(cell, options["na_rep"]) for cell in row) + r" \\"
            for row in [[*names, *frame.columns], *rows]
        )
        return "\n".join([
            r"\begin{table}", r"\centering", rf"\caption{{{_latex(title)}}}",
            rf"\begin{{tabular}}{{{'l' * len(names)}{'r' * frame.shape[1]}}}",
            r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}",
            *(rf"\par\footnotesize {_latex(note)}" for note in notes), r"\end{table}",
        ])  # fmt: skip


def summarise(
    title: str, frame: pd.DataFrame, notes: Sequence[str] = (), missing: str = "NaN"
) -> Summary:
    """A title, a table and lines of notes. A default integer index is not shown."""
    if "p_value" in frame and frame["p_value"].dtype.kind == "f":
        frame = frame.assign(p_value=frame["p_value"].map("{:.4f}".format).replace("nan", missing))
    long = isinstance(frame.index, pd.RangeIndex) or len(frame) > 5 * _MAX_ROWS
    options = {
        "index": not isinstance(frame.index, pd.RangeIndex),
        "float_format": number,
        "na_rep": missing,
        "max_rows": _MAX_ROWS if str(frame.index.names[0]).startswith("member") or long else None,
    }
    table = frame.to_string(**options)
    rule = "-" * max(len(line) for line in [title, *table.splitlines()])
    summary = Summary("\n".join([title, rule, table, rule, *notes]))
    summary._parts = (title, frame, notes, options)
    return summary


class Result:
    """Base class of results: the summary is also the repr."""

    def summary(self) -> Summary:
        """A readable table."""
        raise NotImplementedError

    def to_latex(self) -> str:
        """The summary as LaTeX."""
        return self.summary().to_latex()

    def __getstate__(self) -> dict[str, object]:
        """A pickled result keeps its numbers, but not the way back to its model or experiment."""
        return self.__dict__ | dict.fromkeys(self.__dict__.keys() & {"_experiment", "_rerun"})

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
