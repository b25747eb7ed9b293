"""Fixed effects with too many levels for dummies: their removal, and the rank that they take."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import is_traced, namespace
from jaxgmm.errors import EstimationError, InputError
from jaxgmm.inputs.arrays import check_size, label_codes, label_columns
from jaxgmm.kernels.core.effects import without_effects

_TOLERANCE = 1e-14
_MAX_STEPS = 20_000
_ABSORBED = 1e-9  # a column this much smaller afterwards is rounding error
_EXACT_LEVELS = 2000
_NO_RANK = 1e-10  # an eigenvalue of the products of dummies of length 1
_COLUMNS = 64  # at a time


def _dummies(codes: np.ndarray, root: np.ndarray) -> sparse.csr_array:
    """The effect's dummies, weighted and scaled to unit length."""
    lengths = np.sqrt(np.bincount(codes, root**2))
    return sparse.csr_array((root / lengths[codes], (np.arange(codes.size), codes)))


def _rank(blocks: list[sparse.csr_array]) -> int:
    """Exact for two effects, or while all but the largest have 2,000 levels; else a bound."""
    if not blocks:
        return 0
    largest, *rest = sorted(blocks, key=lambda block: -block.shape[1])
    if len(rest) > 1 and (others := sparse.hstack(rest)).shape[1] <= _EXACT_LEVELS:
        links = largest.T @ others
        left = np.linalg.eigvalsh((others.T @ others - links.T @ links).toarray())
        return largest.shape[1] + int(np.sum(left > _NO_RANK))

    def groups(a: sparse.csr_array, b: sparse.csr_array) -> int:
        from scipy.sparse.csgraph import connected_components  # which is slow to import

        return connected_components(sparse.bmat([[None, a.T @ b], [b.T @ a, None]]))[0]

    earlier = [largest, *rest]
    return largest.shape[1] + sum(
        block.shape[1] - max(groups(block, other) for other in earlier[: j + 1])
        for j, block in enumerate(rest)
    )


def joint_rank(effects: list[np.ndarray]) -> int:
    """The rank of the dummies of several effects, each given as codes from 0."""
    return _rank([_dummies(codes, np.ones(codes.size)) for codes in effects])


def lies_within(levels: np.ndarray, clusters: np.ndarray) -> bool:
    """Whether all the rows of each level of an effect are in one cluster."""
    cluster_of_level = np.empty(levels.max() + 1, clusters.dtype)
    cluster_of_level[levels] = clusters
    return bool((cluster_of_level[levels] == clusters).all())


def for_each_member(function: Callable[[np.ndarray], float], clusters: np.ndarray) -> np.ndarray:
    """A function of each data set's cluster codes, (..., ways, n). Equal codes are read once."""
    known: dict[bytes, float] = {}
    found = []
    for codes in clusters.reshape(-1, *clusters.shape[-2:]):
        if (key := codes.tobytes()) not in known:
            known[key] = function(codes)
        found.append(known[key])
    return np.reshape(found, clusters.shape[:-2])


class FixedEffects:
    """One or more sets of labels, which a whole batch shares.

    Attributes:
        rows: (n,) bool, the rows of positive weight.
        codes: each effect's levels in those rows, counted from 0.
        rank: the degrees of freedom that the effects use.
    """

    def __init__(self, labels: ArrayLike, n: int, weights: np.ndarray | None) -> None:
        if weights is not None and (weights.size != n or not (weights >= 0).all()):
            raise InputError(
                "With `absorb`, the weights must have shape (n,), and none be negative."
            )
        self.rows = np.ones(n, bool) if weights is None else weights.ravel() > 0
        self._root = np.sqrt(np.ones(n) if weights is None else weights.ravel())[self.rows]
        self.codes = [
            label_codes("absorb", column[self.rows])
            for column in label_columns("absorb", labels, n)
        ]
        for codes in self.codes:
            if (codes < 0).any():
                row = np.flatnonzero(self.rows)[np.argmax(codes < 0)]
                raise InputError(f"`absorb` has a missing label in row {row}.")
        blocks = [_dummies(codes, self._root) for codes in self.codes]
        self._dummies = sparse.hstack(blocks, format="csr")
        self.rank = _rank(blocks)

    def nested_rank(self, clusters: np.ndarray) -> int:
        """The degrees of freedom of the effects within (..., ways, n) clusters, less 1."""
        ranks = for_each_member(lambda codes: self._nested_rank(codes[:, self.rows]), clusters)
        if np.ptp(ranks):
            raise InputError(
                "The effects must lie within the clusters in all data sets, or in none."
            )
        return int(ranks.flat[0])

    def _nested_rank(self, ways: np.ndarray) -> int:
        inside = [c for c in self.codes if any(lies_within(c, clusters) for clusters in ways)]
        return max(joint_rank(inside) - 1, 0)

    def space(self, clusters: np.ndarray | None, what: str) -> tuple[np.ndarray, ...]:
        """The fields of the kernels' `Effects`, for a method that `what` names.

        The levels are those of the largest effect. With (..., n) clusters there are none, and
        `rest` is net of the effects within the clusters.
        """
        levels, entries = np.zeros(self.rows.size, np.int32), np.zeros(self.rows.size)
        if clusters is None:
            largest = max(self.codes, key=np.max)
            apart = [codes is largest for codes in self.codes]
            levels[self.rows], entries[self.rows] = largest, _dummies(largest, self._root).data
        else:
            members = np.unique(clusters.reshape(-1, self.rows.size)[:, self.rows], axis=0)
            apart = [all(lies_within(codes, own) for own in members) for codes in self.codes]
        blocks = [_dummies(codes, self._root) for codes in self.codes]
        first, others = (
            [b for b, a in zip(blocks, apart, strict=True) if a == side] for side in (1, 0)
        )
        count = sum(block.shape[1] for block in others)
        if count > _EXACT_LEVELS:
            which = "besides the largest" if clusters is None else "that cross the clusters"
            raise InputError(
                f"{what} needs a column for each level of the absorbed effects {which}. There are "
                f"{count:,}, and the limit is {_EXACT_LEVELS:,}."
            )
        check_size(self.rows.size, count, f"{what} needs them for the absorbed effects.")
        rest = np.zeros((self.rows.size, count))
        if others:
            columns = sparse.hstack(others).toarray()
            if first:
                columns = self._residuals(columns, sparse.hstack(first, format="csr"))
            values, vectors = np.linalg.eigh(columns.T @ columns)
            values, vectors = values[values > _NO_RANK], vectors[:, values > _NO_RANK]
            # The symmetric root is the same on every machine, which eigenvectors need not be.
            rest[self.rows] = columns @ (vectors / np.sqrt(values) @ vectors.T)
        return levels, entries, rest

    @staticmethod
    def _residuals(columns: np.ndarray, dummies: sparse.csr_array) -> np.ndarray:
        """Least squares on the dummies by conjugate gradients, for all the columns at once."""
        rest = columns.copy()
        limit = _TOLERANCE**2 * np.sum(columns**2, axis=0)
        direction = dummies.T @ rest
        size = np.sum(direction**2, axis=0)
        for _ in range(_MAX_STEPS):
            if not (live := size > limit).any():
                return rest
            change = dummies @ direction
            rest -= change * np.divide(size, np.sum(change**2, axis=0), out=0 * size, where=live)
            slope, before = dummies.T @ rest, size
            size = np.where(live, np.sum(slope**2, axis=0), size)
            direction = slope + direction * np.divide(size, before, out=0 * size, where=live)
        raise EstimationError(
            "Cannot absorb the fixed effects: their levels are too thinly connected."
        )

    def remove(self, values: np.ndarray) -> np.ndarray:
        """(..., n, m) columns less their weighted fit. Rows of weight zero become zero."""
        xp = namespace(values)
        moved = xp.moveaxis(values, -2, 0)
        flat = moved.reshape(len(moved), -1)
        if is_traced(values):
            rest = without_effects(flat[self.rows], self.codes, self._root**2)
            result = rest if self.rows.all() else jnp.zeros_like(flat).at[self.rows].set(rest)
        else:
            result = self._remove_on_host(flat)
        return xp.moveaxis(result.reshape(moved.shape), 0, -2)

    def _remove_on_host(self, flat: np.ndarray) -> PyTree:
        result, root = np.zeros(flat.shape), self._root[:, None]
        for start in range(0, flat.shape[1], _COLUMNS):
            # A value that is not finite spoils its column alone.
            with np.errstate(invalid="ignore"):
                columns = flat[self.rows, start : start + _COLUMNS].astype(float)
                columns = (columns - columns[0]) * root
                rest = self._residuals(columns, self._dummies)
                gone = np.sum(rest**2, axis=0) < _ABSORBED**2 * np.sum(columns**2, axis=0)
            result[self.rows, start : start + _COLUMNS] = np.where(gone, 0, rest / root)
        return result
