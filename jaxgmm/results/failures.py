"""From statuses to errors for one data set, and to one warning for a batch."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import is_traced, namespace
from jaxgmm.errors import EstimationError, warn
from jaxgmm.kernels.core.covariance import Covariance, is_two_way
from jaxgmm.kernels.core.status import Status

Statuses = Status | np.ndarray | Array  # for one data set, or as codes for a batch


def as_status(status: np.ndarray) -> Statuses:
    """A `Status` for one data set, or the array of codes for a batch or in a trace."""
    return status if np.ndim(status) or is_traced(status) else Status(int(status))


def failures(status: Statuses) -> str:
    """How many members of a batch failed, and why; empty if none did."""
    each = np.asarray(status)
    if not each.any():
        return ""
    counts = zip(*np.unique(each[each != 0], return_counts=True), strict=True)
    causes = "; ".join(f"{n} {Status(c).name}: {Status(c).reason}" for c, n in counts)
    return f"{np.count_nonzero(each)} of {each.size} data sets failed and are NaN ({causes})."


def report(status: np.ndarray, task: str, detail: str = "") -> None:
    """Raise if one data set failed, or warn if members of a batch did. In a trace, say nothing."""
    if is_traced(status):
        return
    if status.ndim == 0 and status != 0:
        raise EstimationError(f"Cannot {task}: {Status(int(status)).reason}{detail}.")
    if message := failures(status):
        warn(message)


def two_way_detail(status: np.ndarray, cov: Covariance) -> str:
    """What to add to the reason for a failure, if two-way clusters may be its cause."""
    if not is_two_way(cov) or status != Status.SINGULAR_COVARIANCE:
        return ""
    return (
        ". A two-way covariance can also fail to be positive definite: use a Wald test, or one "
        "clustering"
    )


def codes(status: Statuses) -> np.ndarray:
    """A result's status as the kernels take it."""
    return namespace(status).asarray(status, np.int32)


def fresh(status: np.ndarray, earlier: Statuses) -> np.ndarray:
    """The failures of a step in those members that had not failed before it."""
    return namespace(status, earlier).where(codes(earlier) == 0, status, 0)


def warn_of_replaced_variances(names: Sequence[str], replaced: PyTree) -> None:
    """Name the coefficients whose two-way variance was not positive. The flags may be padded."""
    if is_traced(replaced) or not replaced.any():
        return
    flags = replaced.reshape(-1, replaced.shape[-1])
    listed = ", ".join(name for name, own in zip(names, flags.T, strict=False) if own.any())
    count = np.count_nonzero(flags.any(axis=1))
    where = f" in {count} of {len(flags)} data sets" if replaced.ndim > 1 else ""
    warn(
        f"The two-way variance of {listed} is not positive{where}. The sum of the two one-way "
        "variances takes its place."
    )
