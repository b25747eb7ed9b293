"""Results as data frames, for one data set or a batch."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgmm.results.failures import Statuses, failures


def frame(
    status: Statuses, label: str | None, labels: Sequence[Hashable], **columns: ArrayLike
) -> pd.DataFrame:
    """One row for each data set and label. A batch gets `member` index levels and a status."""
    batch = np.shape(status)
    levels: dict[str, Sequence[Hashable]] = {
        "member" if len(batch) == 1 else f"member{i}": range(n) for i, n in enumerate(batch)
    }
    if label is not None:
        levels[label] = labels
    if batch:
        columns["status"] = status if label is None else np.asarray(status)[..., None]
    shape = tuple(len(level) for level in levels.values())
    index = pd.MultiIndex.from_product(levels.values(), names=list(levels)) if levels else None
    if index is not None and index.nlevels == 1:
        index = pd.Index(index.get_level_values(0).to_list(), name=index.names[0])
    return pd.DataFrame({k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()}, index)


def across(values: np.ndarray, status: np.ndarray, names: tuple[str, ...]) -> pd.DataFrame:
    """The distribution over a batch of (..., m) values."""
    good = pd.DataFrame(values[status == 0], columns=list(names))
    return good.describe(percentiles=[0.05, 0.5, 0.95]).T.drop(columns=["count", "min", "max"])


def failure_notes(status: Statuses) -> list[str]:
    """A line on a batch's failed members, if there are any."""
    return [message] if np.ndim(status) and (message := failures(status)) else []
