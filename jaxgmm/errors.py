"""The exceptions and warnings, and the two helpers with which every folder raises them."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches

__all__ = ["CheckpointError", "EstimationError", "InputError", "JaxgmmError", "JaxgmmWarning"]


class JaxgmmError(ValueError):
    """Base class of the errors that jaxgmm raises for a request it cannot answer."""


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
    warnings.warn(message, JaxgmmWarning, stacklevel=level)
