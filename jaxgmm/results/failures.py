"""From statuses to errors for one data set, and to one warning for a batch."""

import numpy as np

from jaxgmm.errors import EstimationError, warn
from jaxgmm.kernels.core.status import Status

Statuses = Status | np.ndarray  # for one data set, or as codes for a batch


def as_status(codes: np.ndarray) -> Statuses:
    """A `Status` for one data set, or the array of codes for a batch."""
    return Status(int(codes)) if np.ndim(codes) == 0 else codes


def failures(status: Statuses) -> str:
    """How many members of a batch failed, and why; empty if none did."""
    codes = np.asarray(status)
    if not codes.any():
        return ""
    counts = zip(*np.unique(codes[codes != 0], return_counts=True), strict=True)
    causes = "; ".join(f"{n} {Status(c).name}: {Status(c).reason}" for c, n in counts)
    return f"{np.count_nonzero(codes)} of {codes.size} data sets failed and are NaN ({causes})."


def report(status: np.ndarray, task: str, detail: str = "") -> None:
    """Raise if one data set failed, or warn if members of a batch did."""
    if status.ndim == 0 and status != 0:
        raise EstimationError(f"Cannot {task}: {Status(int(status)).reason}{detail}.")
    if message := failures(status):
        warn(message)
