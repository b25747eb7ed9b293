"""The search over subsets of moments, which every selection criterion plugs into.

A criterion of the mask alone costs O(q^3) a subset. One that needs only the subset's
`Projection` runs on the tree of `subset_tree.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.errors import InputError
from jaxgmm.kernels.core.gram import Gram, Projection, project
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.numerics.linalg import diagonal
from jaxgmm.kernels.numerics.products import total
from jaxgmm.kernels.selection.candidates import Candidates, candidate_masks, membership
from jaxgmm.kernels.selection.subset_tree import on_chain, on_tree

MAX_TREE_LEVELS = 30
MAX_MASKED_LEVELS = 24
# Larger searches loop over prefixes, with 2^levels subsets in memory at a time.
_TREE_LEVELS = 12
_MASKED_LEVELS = 6


class Criterion(NamedTuple):
    """A number to minimise over subsets. NaN or +inf rules a subset out."""

    of_mask: Callable[[Array], Array]  # (q,) bool -> value
    usable: Array | None = None  # (q,) bool; other moments are treated as absent
    status: Array | None = None  # of the data behind it
    tree: tuple[Gram, Callable[[Projection], Array]] | None = None


class Masks(NamedTuple):
    """Subsets that are judged together."""

    columns: Array  # (q, s) bool
    periods: tuple[int, ...] | None = None  # after how many columns each row repeats, if known

    @property
    def sizes(self) -> Array:
        """(s,) the number of moments in each."""
        return total(self.columns.astype(jnp.int32))


@dataclass(frozen=True)
class Vectorised:
    """A criterion's `of_mask`, from a function that takes many masks at once."""

    of_masks: Callable[[Masks], Array]

    def __call__(self, mask: Array) -> Array:
        return self.of_masks(Masks(mask[:, None]))[0]


def _at_masks(criterion: Criterion, masks: Array, periods: tuple[int, ...] | None = None) -> Array:
    function = criterion.of_mask
    if isinstance(function, Vectorised) and len(masks) <= 2**_MASKED_LEVELS:
        return function.of_masks(Masks(masks.T, periods))
    return jax.lax.map(function, masks, batch_size=2**_MASKED_LEVELS)


class Search(NamedTuple):
    """The result of `search`."""

    chosen: Array  # (q,) bool; all False on failure
    value: Array
    top_masks: Array  # (top, q) the best subsets, in order; all False where there are no more
    top_values: Array  # (top,) NaN where there are no more
    status: Array


class _Ranking(NamedTuple):
    values: Array
    sizes: Array
    indices: Array


def projection_criterion(gram: Gram, function: Callable[[Projection], Array]) -> Criterion:
    """A criterion that needs only a subset's `Projection`, and so runs on the tree."""
    usable = diagonal(gram.zz) > 0
    return Criterion(
        lambda mask: function(project(gram, mask)), usable, gram.status, (gram, function)
    )


def search(
    criterion: Criterion | Callable[[Array], Array], candidates: Candidates, top: int = 1
) -> Search:
    """Minimise a criterion, or any function of a (q,) mask, over the candidates.

    A tie goes to the smaller subset, then to the earlier one. If every subset is ruled out the
    status is `UNIDENTIFIED`. More than 2^30 subsets on the tree, or 2^24 off it, are refused.
    """
    if not isinstance(criterion, Criterion):
        criterion = Criterion(criterion)
    check_search_size(candidates, criterion.tree is not None)
    usable = jnp.ones(candidates.q, bool) if criterion.usable is None else criterion.usable
    if usable.shape != (candidates.q,):
        raise InputError(f"The candidates are for {candidates.q} moments, not {usable.size}.")
    run = _search_unions if candidates.kind == "unions" else _search_list
    best = run(criterion, candidates, usable, top)
    return _report(best, candidate_masks(candidates, best.indices) & usable, criterion.status)


def best_of(values: Array, masks: Array, top: int = 1, status: Array | None = None) -> Search:
    """The result of a search whose (m,) values, for the (m, q) masks, are already known."""
    best = _best(values, masks.sum(axis=1), jnp.arange(len(masks), dtype=jnp.int32), top)
    return _report(best, masks[best.indices], status)


def _report(best: _Ranking, masks: Array, given: Array | None) -> Search:
    status = require(best.values[0] < jnp.inf, Status.UNIDENTIFIED)
    status = status if given is None else first_failure(given, status)
    found = (best.values < jnp.inf) & (status == 0)
    masks, values = masks & found[:, None], blank(status, jnp.where(found, best.values, jnp.nan))
    return Search(masks[0], values[0], masks, values, status)


def narrow(criterion: Criterion, candidates: Candidates, mask: Array) -> Criterion:
    """The criterion for those candidates that lie within `mask`, itself one of them."""
    if candidates.kind != "listed":
        return criterion._replace(
            usable=mask if criterion.usable is None else criterion.usable & mask
        )
    value = criterion.of_mask
    return criterion._replace(
        of_mask=lambda own: jnp.where((own & ~mask).any(), jnp.inf, value(own))
    )


def check_search_size(candidates: Candidates, has_tree: bool) -> None:
    """Refuse a search that would not finish in reasonable time."""
    limit = MAX_TREE_LEVELS if has_tree else MAX_MASKED_LEVELS
    if candidates.kind == "unions" and len(candidates.groups) > limit:
        raise InputError(
            f"2^{len(candidates.groups)} subsets are too many: the limit for this criterion and "
            f"covariance is 2^{limit}. Search nested subsets, unions of blocks or a given list of "
            "candidates, or keep some instruments in every subset with `keep`."
        )


def _best(values: Array, sizes: Array, indices: Array, top: int) -> _Ranking:
    """The `top` least values, by repeated minima: `top_k` and `sort` are slow on the CPU."""
    count = values.size
    order = sizes.astype(jnp.int32) * count + jnp.arange(count, dtype=jnp.int32)

    def pick(values: Array, _: None) -> tuple[Array, _Ranking]:
        least = values.min()
        key = jnp.where(values == least, order, jnp.iinfo(jnp.int32).max).min()
        found = _Ranking(least, key // count, indices[key % count])
        return jnp.where(order == key, jnp.inf, values), found

    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    if top == 1:
        return _Ranking(*(part[None] for part in pick(values, None)[1]))
    return jax.lax.scan(pick, values, length=top)[1]


def _search_list(criterion: Criterion, candidates: Candidates, usable: Array, top: int) -> _Ranking:
    masks = candidate_masks(candidates)
    if criterion.tree is not None and candidates.kind == "nested":
        values = on_chain(*criterion.tree, candidates)
    else:
        values = _at_masks(criterion, masks & usable)
    if candidates.kind == "nested":  # an unusable moment would repeat the subset before it
        adds = (membership(candidates) & usable).any(axis=1)
        values = jnp.where(jnp.concatenate([jnp.ones(1, bool), adds]), values, jnp.inf)
    return _best(values, masks.sum(axis=1), jnp.arange(candidates.count, dtype=jnp.int32), top)


def _search_unions(
    criterion: Criterion, candidates: Candidates, usable: Array, top: int
) -> _Ranking:
    groups = len(candidates.groups)
    inner = min(groups, _MASKED_LEVELS if criterion.tree is None else _TREE_LEVELS)
    lengths = np.array([len(group) for group in candidates.groups], np.int32)
    leaves = np.arange(2**inner, dtype=np.int32)
    leaf_sizes = (leaves[:, None] >> np.arange(inner) & 1) @ lengths[:inner]
    bits = np.arange(groups, dtype=np.int32)
    # A group with no usable moment would repeat the union without it.
    idle = jnp.sum(~(membership(candidates) & usable).any(axis=1) << bits, dtype=jnp.int32)

    levels = {j: g + 1 for g, group in enumerate(candidates.groups[:inner]) for j in group}
    periods = tuple(2 ** levels.get(j, 0) for j in range(candidates.q))

    def block(start: Array | int) -> _Ranking:
        indices = jnp.asarray(start + leaves)
        if criterion.tree is None:
            values = _at_masks(criterion, candidate_masks(candidates, indices) & usable, periods)
        else:
            values = on_tree(*criterion.tree, candidates, inner, start)
        sizes = jnp.sum((start >> bits & 1) * lengths) + leaf_sizes
        return _best(jnp.where(indices & idle == 0, values, jnp.inf), sizes, indices, top)

    if inner == groups:
        return block(0)

    def merge(prefix: Array, best: _Ranking) -> _Ranking:
        both = zip(best, block(jnp.int32(prefix) << inner), strict=True)
        values, sizes, indices = (jnp.concatenate(pair) for pair in both)
        return _best(values, sizes, indices, top)

    shapes = jax.eval_shape(block, 0)
    empty = jnp.zeros(top, jnp.int32)
    nothing = _Ranking(jnp.full(top, jnp.inf, shapes.values.dtype), empty, empty)
    return jax.lax.fori_loop(0, 2 ** (groups - inner), merge, nothing)
