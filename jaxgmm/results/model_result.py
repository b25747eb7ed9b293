"""What the results of every verb share: they are pytrees, and say which covariance they rest on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import wraps
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgmm.engine.devices import Precision, PyTree
from jaxgmm.engine.traced import check_precision, holds_tracer, is_traced, namespace
from jaxgmm.errors import InputError, warn
from jaxgmm.kernels.core.covariance import Covariance, second_way
from jaxgmm.kernels.core.status import Status
from jaxgmm.results.display import Result, Summary, summarise
from jaxgmm.results.frames import failure_notes
from jaxgmm.results.traceable.pytrees import SETTING, marked, register

# With fewer clusters than either, a 5% Anderson-Rubin test rejects about 10% of the time or more.
_FEW_CLUSTERS, _FEW_FOR_EACH_MOMENT = 30, 10


class CovarianceFacts(NamedTuple):
    """The number of clusters and the centring of the moments, also in words, and the precision."""

    clusters: int | np.ndarray | None = None
    centered: bool | None = None
    notes: tuple[str, ...] = ()
    two_way: bool = False
    dtype: Precision = "float64"  # as the user asked for it

    @classmethod
    def of(
        cls,
        cov: Covariance,
        weights: ArrayLike | None,
        moments: int,
        traced: bool,
        linear: bool = True,
    ) -> "CovarianceFacts":
        """Those of a model. It warns if the clusters are few, unless it is `traced` for a study."""
        if cov.kind == "homoskedastic":
            return cls()
        centring = "centred" if cov.centered else "not centred"
        notes = [f"The moments are {centring} in efficient weights, J and robust tests."]
        if cov.clusters is None:
            return cls(None, cov.centered, tuple(notes))
        second = second_way(cov)
        ways = [cov.clusters] if second is None else [cov.clusters, second.clusters]
        each = [_count(codes, weights) for codes in ways]
        counts = namespace(each).minimum(each[0], each[-1])
        if is_traced(counts):
            return cls(counts, cov.centered, tuple(notes), second is not None)
        first = [f"There are {' by '.join(map(_in_words, each))} clusters."]
        if np.min(counts) < max(_FEW_CLUSTERS, _FEW_FOR_EACH_MOMENT * moments):
            harm = "tests can reject too often, and intervals be too short"
            remedy = _few_clusters_remedy(linear, second is not None)
            first = [f"Only {_in_words(counts)} clusters: {harm}.", remedy, *first[: len(each) - 1]]
            if not traced:
                warn(" ".join(first))
        counts = counts if np.ndim(counts) else int(counts)
        return cls(counts, cov.centered, (*first, *notes), second is not None)


def _few_clusters_remedy(linear: bool, two_way: bool) -> str:
    """A sentence on what to do about few clusters."""
    if not linear:
        return 'After two-step GMM, errors="windmeijer" helps in part.'
    where = ", with one clustering" if two_way else ""
    return f'The tests "wild-ar" and "wild-wald", and errors="cr2", allow for that{where}.'


def _count(clusters: PyTree, weights: ArrayLike | None) -> PyTree:
    """The number of clusters that hold a row, in each data set."""
    xp = namespace(clusters, weights)
    codes = xp.sort(xp.where(True if weights is None else weights != 0, clusters, -1))
    return xp.count_nonzero(xp.diff(codes, prepend=-1), axis=-1)


def _in_words(counts: np.ndarray) -> str:
    least, most = np.min(counts), np.max(counts)
    return f"{least:,}" if least == most else f"{least:,} to {most:,}"


def on_host(method: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Mark a method of a result that needs the values of its arrays, as NumPy holds them."""

    @wraps(method)
    def call(result: "ModelResult", /, *arguments: object, **options: object) -> PyTree:
        if holds_tracer(marked(result, None)):
            raise InputError(
                f"`{method.__name__}` needs values, and this {type(result).__name__} is traced. "
                "Return its numbers, such as `against(truth)`, and make tables of them afterwards."
            )
        return method(_in_numpy(result), *arguments, **options)

    return call


def _in_numpy(result: PyTree) -> PyTree:
    def convert(leaf: PyTree) -> PyTree:
        if isinstance(leaf, ModelResult):
            return _in_numpy(leaf)
        return np.asarray(leaf)[()] if isinstance(leaf, jax.Array) else leaf

    parts = marked(result, None) | marked(result, "setting")
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(parts)):
        return result
    parts = jax.tree.map(convert, parts, is_leaf=lambda leaf: isinstance(leaf, ModelResult))
    if "status" in parts and not np.ndim(parts["status"]):
        parts["status"] = Status(int(parts["status"]))
    return replace(result, **parts)


@dataclass(frozen=True, repr=False, eq=False)
class ModelResult(Result):
    """The result of a model's verb. Its summary, frame and plot are `on_host`."""

    _facts: CovarianceFacts = field(default=CovarianceFacts(), kw_only=True, metadata=SETTING)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        register(cls, cls._detached)
        for name in vars(cls).keys() & {"summary", "to_frame", "plot"}:
            setattr(cls, name, on_host(getattr(cls, name)))

    def _detached(self) -> Self:
        """The result with what it must keep once its links to the model are cut."""
        return self

    def _check_precision(self, found: PyTree) -> None:
        """Refuse what a method of the result computed in float32 unasked."""
        if is_traced(found):
            check_precision(self._facts.dtype)

    def __repr__(self) -> str:
        traced = holds_tracer(marked(self, None))
        return f"{type(self).__name__}(traced)" if traced else super().__repr__()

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


def lost_model(what: str) -> InputError:
    """The error for a result that was cut from its model."""
    return InputError(
        f"`{what}` needs the model, which a result loses when it is pickled or leaves `jit`, "
        "`vmap` or a loop. Ask for it before that."
    )
