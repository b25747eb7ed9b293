"""RMSC's best subset when there is one regressor, which is the usual search of a simulation.

It ranks exp(RMSC), so no subset takes a logarithm. And the tree's last levels are written out entry
by entry, so that one loop computes their leaves, keeps the best, and stores nothing else.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.kernels.core.gram import Gram, Projection, strength_floor
from jaxgmm.kernels.numerics.lanes import across, on_lanes, stored
from jaxgmm.kernels.numerics.linalg import reciprocal
from jaxgmm.kernels.numerics.logarithm import log
from jaxgmm.kernels.selection.candidates import Candidates, union_groups, union_sizes
from jaxgmm.kernels.selection.subset_tree import chain, grow, root

_WRITTEN_OUT = 4  # instruments, at most
# Of a deeper tree, too few data sets fit the cache to fill a vector. Its subsets do that instead.
_LEVELS_ON_LANES = 10
_TIED = 8  # machine epsilons


def _variance(ww: Array, xx: Array, xy: Array, has_rows: Array) -> Array:
    """u'u / x' P_z x for 2SLS, from x' P_z x and x' P_z y; infinite if unidentified."""
    floor = strength_floor(xx, ww[0, 0])
    identified = (xx > floor) & has_rows
    inverse = 1 / jnp.maximum(xx, floor)  # with `where`, XLA would make a loop of each leaf
    beta = xy * inverse
    squares = jnp.maximum(ww[1, 1] + beta * (beta * ww[0, 0] - 2 * ww[0, 1]), 0)
    return jnp.where(identified, squares * inverse, jnp.inf)


@dataclass(frozen=True)
class OneRegressor:
    """RMSC as a function of a `Projection`. `search` knows it, and takes the quicker way."""

    price: Array

    def __call__(self, on: Projection) -> Array:
        variance = _variance(on.total, on.explained[0, 0], on.explained[0, 1], on.status == 0)
        return log(variance) + (on.q - 1) * self.price


class _Subsets(NamedTuple):
    """s subsets, with each entry of their Schur complements' upper triangles apart."""

    entries: dict[tuple[int, int], Array]
    ranks: Array
    weights: Array  # exp(rank price), or infinite for a subset that is ruled out

    def without(self, column: int) -> "_Subsets":
        return self._replace(entries={at: a for at, a in self.entries.items() if at[0] > column})

    def taking(self, column: int, floor: Array, factor: Array) -> "_Subsets":
        """As in `sweep_first`. An instrument that is kept multiplies the weight by `factor`."""
        kept = self.entries[column, column] > floor
        scale = reciprocal(self.entries[column, column], kept)
        entries = {
            (i, j): entry - self.entries[column, i] * scale * self.entries[column, j]
            for (i, j), entry in self.without(column).entries.items()
        }
        return _Subsets(entries, self.ranks + kept, self.weights * jnp.where(kept, factor, 1))


def _leaves(
    start: _Subsets, sizes: Sequence[int], floors: Array, factor: Array, idle: Array
) -> list[_Subsets]:
    """All unions of groups of these sizes, in the order of their indices."""
    leaves, first = [start], 0
    for size, is_idle in zip(sizes, idle, strict=True):
        taken = [
            leaf._replace(weights=jnp.where(is_idle, jnp.inf, leaf.weights)) for leaf in leaves
        ]
        for column in range(first, first + size):
            leaves = [leaf.without(column) for leaf in leaves]
            taken = [leaf.taking(column, floors[column], factor) for leaf in taken]
        leaves, first = leaves + taken, first + size
    return leaves


def _power(factor: Array, ranks: Array, most: int) -> Array:
    """factor^ranks, rounded as `_Subsets.taking` rounds it, so that a tie stays one."""
    power = jnp.ones_like(ranks)
    for j in range(most):
        power = power * jnp.where(ranks > j, factor, 1)
    return power


def _beats(score: Array, other: Array) -> Array:
    """Whether a score is lower by more than rounding, which XLA does otherwise in each loop."""
    return score < other * (1 - _TIED * float(jnp.finfo(score.dtype).eps))


def _least(scores: Array, order: Array, worst: float) -> tuple[Array, Array]:
    """The logarithm of the least score along the first axis, and the least `order` that has it."""
    least = scores.min(axis=0)
    first = jnp.where(_beats(least, scores), jnp.iinfo(order.dtype).max, order).min(axis=0)
    return jnp.where(least < worst, log(least), jnp.inf), first


def _best_union(
    gram: Gram, price: Array, mask: Array, idle: Array, *, candidates: Candidates, inner: int
) -> tuple[Array, Array]:
    lanes, sizes = price.shape, [len(group) for group in candidates.groups[:inner]]
    levels = next(j for j in range(inner + 1) if sum(sizes[j:]) <= _WRITTEN_OUT)
    start, floors = root(gram, candidates, inner, mask)
    start = start._replace(matrices=start.matrices[:-1])  # y' P_z y is never read
    ((matrices, ranks),) = grow(start, floors, candidates.groups[:levels], joined=levels)

    takes = across(union_groups(levels), lanes)
    ruled_out = (takes & idle[:levels, None]).any(axis=0)
    matrices, x, factor = stored(matrices), len(matrices) - 1, jnp.exp(price)
    weights = stored(jnp.where(ruled_out, jnp.inf, _power(factor, ranks, candidates.q - x)))
    entries = {(i, j): matrices[i, j] for i in range(x + 1) for j in range(i, x + 2)}
    subsets = _Subsets(entries, ranks, weights)
    leaves = _leaves(subsets, sizes[levels:], floors[len(floors) - x :], factor, idle[levels:])

    # One number breaks ties by size and then by index. It is a sum of two parts of the union.
    count, worst = 2**inner, float(jnp.finfo(weights.dtype).max)
    order = union_sizes(sizes) * count + np.arange(count, dtype=np.int32)
    early, late = order[: 2**levels], order[:: 2**levels]
    best, place = jnp.full_like(weights, worst), jnp.zeros_like(weights)
    for j in np.argsort(late):
        own, rank, weight = leaves[j]
        score = _variance(gram.ww, -own[x, x], -own[x, x + 1], gram.n > rank + gram.k) * weight
        wins = _beats(score, best)
        best, place = jnp.where(wins, score, best), jnp.where(wins, late[j], place)
    both = stored(jax.lax.complex(best, place))  # a loop has one result, so this holds the two
    value, first = _least(both.real, both.imag.astype(jnp.int32) + across(early, lanes), worst)
    return value - price, first % count


_on_lanes = on_lanes(_best_union)
_across_subsets = jax.jit(_best_union, static_argnames=("candidates", "inner"))


def best_union(
    gram: Gram, price: Array, mask: Array, idle: Array, candidates: Candidates, inner: int
) -> tuple[Array, Array]:
    """The least RMSC among the unions of the first `inner` groups, and that union's index.

    The (q,) mask decides on the other groups, and no union may take one of the (inner,) `idle`.
    A tie goes to the smaller union, and then to the earlier one.
    """
    kernel = _on_lanes if inner <= _LEVELS_ON_LANES else _across_subsets
    return kernel(gram, price, mask, idle, candidates=candidates, inner=inner)


@on_lanes
def best_nested(
    gram: Gram, price: Array, idle: Array, *, candidates: Candidates
) -> tuple[Array, Array]:
    """The least RMSC among the nested subsets that are not `idle`, and that subset's index."""
    corners, ranks = chain(gram, candidates)
    variances = _variance(gram.ww, -corners[0, 0], -corners[0, 1], gram.n > ranks + gram.k)
    scores = variances * jnp.exp((ranks - 1) * price)
    scores = stored(jnp.where(idle | jnp.isnan(scores), jnp.inf, scores))
    return _least(scores, across(jnp.arange(len(scores), dtype=jnp.int32), price.shape), np.inf)
