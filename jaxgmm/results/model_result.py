"""What the results of every verb share: they say which covariance they rest on."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgmm.errors import warn
from jaxgmm.kernels.core.covariance import Covariance
from jaxgmm.results.display import Result, Summary, summarise
from jaxgmm.results.frames import failure_notes

# With fewer clusters than either, a 5% Anderson-Rubin test rejects about 10% of the time or more.
_FEW_CLUSTERS, _FEW_FOR_EACH_MOMENT = 30, 10


class CovarianceFacts(NamedTuple):
    """The number of clusters, the centring of the moments, and those two in words."""

    clusters: int | np.ndarray | None = None
    centered: bool | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, cov: Covariance, weights: ArrayLike | None, moments: int) -> "CovarianceFacts":
        """Those of a model. It warns if the clusters are few."""
        if cov.kind == "homoskedastic":
            return cls()
        centring = "centred" if cov.centered else "not centred"
        notes = [f"The moments are {centring} in efficient weights, J and robust tests."]
        if cov.clusters is None:
            return cls(None, cov.centered, tuple(notes))
        codes = np.sort(np.where(True if weights is None else weights != 0, cov.clusters, -1))
        counts = np.count_nonzero(np.diff(codes, prepend=-1), axis=-1)
        least, most = np.min(counts), np.max(counts)
        count = f"{least:,} clusters" if least == most else f"{least:,} to {most:,} clusters"
        notes.insert(0, f"There are {count}.")
        if least < max(_FEW_CLUSTERS, _FEW_FOR_EACH_MOMENT * moments):
            notes[0] = f"Only {count}: tests can reject too often, and intervals be too short."
            warn(notes[0])
        return cls(counts if np.ndim(counts) else int(counts), cov.centered, tuple(notes))


@dataclass(frozen=True, repr=False, eq=False)
class ModelResult(Result):
    """The result of a model's verb."""

    _facts: CovarianceFacts = field(default=CovarianceFacts(), kw_only=True)

    @property
    def clusters(self) -> int | np.ndarray | None:
        """The number of clusters, which for a batch broadcasts against it. None without any."""
        return self._facts.clusters

    @property
    def centered(self) -> bool | None:
        """Whether the covariance centres the moments. None under homoskedasticity."""
        return self._facts.centered

    def _summarise(
        self, title: str, frame: pd.DataFrame, notes: Sequence[str] = (), missing: str = "NaN"
    ) -> Summary:
        return summarise(title, frame, [*notes, *self._facts.notes], missing)

    def _summarise_batch(
        self, title: str, status: np.ndarray, frame: pd.DataFrame, notes: Sequence[str] = ()
    ) -> Summary:
        title = f"{title}, over {status.size} data sets"
        return self._summarise(title, frame, [*notes, *failure_notes(status)])


Described = TypeVar("Described", bound=ModelResult)


def described(result: Described, facts: CovarianceFacts) -> Described:
    """The result, and the results within it, with the facts of their covariance."""
    parts = {part.name: getattr(result, part.name) for part in fields(result)}
    inner: dict[str, Any]
    inner = {k: described(v, facts) for k, v in parts.items() if isinstance(v, ModelResult)}
    return replace(result, _facts=facts, **inner)


def can_pickle(value: object) -> bool:
    """Whether a value can be pickled, which a lambda or a local function cannot."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
