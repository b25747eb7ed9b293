"""The exceptions and warnings, and the helpers with which every folder words them."""

import inspect
import re
import warnings
from collections.abc import Iterable
from difflib import get_close_matches

__all__ = ["CheckpointError", "EstimationError", "InputError", "JaxgmmError", "JaxgmmWarning"]

# C0, DEL and C1; marks that break lines or set their direction; and halves of surrogate pairs.
_CONTROLS = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)


class JaxgmmError(ValueError):
    """Base class of the errors that jaxgmm raises for a request it cannot answer."""

    def __str__(self) -> str:
        return printable(super().__str__())  # it may quote a label from a file


class InputError(JaxgmmError):
    """An argument has the wrong shape, type or value."""


class EstimationError(JaxgmmError):
    """The data cannot support the statistic that was asked for."""


class CheckpointError(JaxgmmError):
    """A folder is in use, holds another sweep, or cannot be read."""


class JaxgmmWarning(UserWarning):
    """Rows or columns were dropped, or members of a batch failed."""


def check_option(name: str, value: object, valid: Iterable[str]) -> None:
    """Raise an `InputError` that lists the valid choices unless `value` is one of them."""
    choices = list(valid)
    if isinstance(value, str) and value in choices:
        return
    spelt = {choice.lower(): choice for choice in choices}
    near = get_close_matches(str(value).lower(), spelt, n=1)
    hint = f" Did you mean {spelt[near[0]]!r}?" if near else ""
    raise InputError(f"Unknown {name} {value!r}: choose from {', '.join(choices)}.{hint}")


def warn(message: str) -> None:
    """Warn, pointing at the nearest caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxgmm."):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), JaxgmmWarning, stacklevel=level)


def printable(text: str, encoding: str = "utf-8") -> str:
    """Text in which control codes, and characters that `encoding` lacks, are shown as escapes."""
    text = _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
    return text.encode(encoding, "backslashreplace").decode(encoding)
