"""Tell from a file's numbers whether it has decimal points or decimal commas."""

from collections.abc import Iterable, Sequence

from jaxgmm.errors import InputError
from jaxgmm.inputs.files.cells import NUMBERS, Row, clean

Place = tuple[int, str]  # a row's number, and a cell's text


def _evidence(cells: Iterable[tuple[int, object]]) -> tuple[dict[str, Place], list[Place]]:
    """For each mark the first number that fits it alone, and numbers that fit both, as 1,234."""
    shown: dict[str, Place] = {}
    doubts: dict[bool, Place] = {}  # the first with a comma, and the first without
    for row, cell in cells:
        if not isinstance(cell, str):
            continue
        points, commas = cell.count("."), cell.count(",")
        if points + commas == 0 or (points + commas == 1 and ("." if points else ",") in shown):
            continue  # most cells: nothing new can be learnt from them
        text = clean(cell)
        fits = [mark for mark, pattern in NUMBERS.items() if pattern.fullmatch(text)]
        if len(fits) == 1:
            shown.setdefault(fits[0], (row, text))
        elif fits:
            doubts.setdefault(commas > 0, (row, text))
    return shown, list(doubts.values())


def decimal_mark(
    rows: Iterable[int], columns: Sequence[list[object]], others: Iterable[Row], usual: str | None
) -> str:
    """The mark that the numbers in `columns` show.

    The whole rows in `others` settle it only where those cannot. `usual` is the mark of this kind
    of file, if it has one.
    """
    shown, doubts = _evidence(pair for cells in columns for pair in zip(rows, cells, strict=True))
    if doubts and not shown:
        shown, _ = _evidence((row, cell) for row, cells in others for cell in cells)
    if len(shown) == 1:
        return next(iter(shown))
    if shown:
        places = " and ".join(f"{text!r} in row {row}" for row, text in sorted(shown.values()))
        raise InputError(
            f"The file mixes decimal marks, as in {places}: mend it, or pass --decimal."
        )
    for row, text in sorted(doubts):
        if usual is None or "," in text:
            raise InputError(
                f"{text!r} in row {row} could have a decimal or a thousands mark: pass --decimal."
            )
    return "."
