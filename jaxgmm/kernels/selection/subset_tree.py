"""The projections on many subsets of the instruments, by shared elimination.

At each level every partial Schur complement either drops the next instrument or sweeps it out, so
the batch doubles while the matrices shrink: O(2^q) in all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.kernels.core.gram import Gram, Projection, bordered, pivot_floors, projection_of
from jaxgmm.kernels.numerics.linalg import eliminate, sweep_first
from jaxgmm.kernels.selection.candidates import Candidates, candidate_masks

# Beyond a few levels, the tree's last ones are not joined: that saves its largest copies.
_FEW_LEVELS = 6
_UNJOINED_LEVELS = 2


class _Branch(NamedTuple):
    """s subsets of the instruments that have been decided so far.

    The subsets lie along the last axis, so that the arithmetic vectorises across them.

    Attributes:
        matrices: (r, r, s) each one's Schur complement, for the undecided instruments and w.
        ranks: (s,) how many linearly independent instruments each has taken.
    """

    matrices: Array
    ranks: Array


def _root(
    gram: Gram, fixed: list[int], free: list[int], mask: Array | None
) -> tuple[Array, Array, Array]:
    """Sweep out those of `fixed` in `mask`: the matrix left for `free`, their floors, the rank."""
    q = gram.zz.shape[0]
    order = fixed + free
    matrix = bordered(gram)
    floors = pivot_floors(gram)
    if order != list(range(q)):
        both = np.array(order + list(range(q, matrix.shape[0])))
        matrix = matrix[both][:, both]
        floors = floors[both[: len(order)]]
    first = floors[: len(fixed)]
    if mask is not None:
        first = jnp.where(mask[np.array(fixed, int)], first, jnp.inf)
    matrix, pivots = eliminate(matrix, first)
    return matrix, floors[len(fixed) :], jnp.sum(pivots > 0, dtype=matrix.dtype)


def _evaluate(
    gram: Gram, function: Callable[[Projection], Array], corners: Array, ranks: Array
) -> Array:
    """The (s,) values of s subsets, from their (p + 1, p + 1, s) corners -w' P_z w and ranks."""

    def value(corner: Array, rank: Array) -> Array:
        return function(projection_of(gram, -corner, rank))

    return jax.vmap(value, in_axes=(2, 0))(corners, ranks)


def on_tree(
    gram: Gram,
    function: Callable[[Projection], Array],
    candidates: Candidates,
    inner: int,
    start: Array | int,
) -> Array:
    """The values of the 2^inner unions from index `start`, which fixes the later groups."""
    free = [j for group in candidates.groups[:inner] for j in group]
    fixed = [*candidates.keep, *(j for group in candidates.groups[inner:] for j in group)]
    mask = candidate_masks(candidates, jnp.asarray(start)[None])[0]
    matrix, floors, rank = _root(gram, fixed, free, mask)
    branches = [_Branch(matrix[:, :, None], rank[None])]
    column = 0
    for level, group in enumerate(candidates.groups[:inner]):
        size = len(group)
        taken = []
        for swept, ranks in branches:
            for j in range(column, column + size):
                swept, kept = sweep_first(swept, floors[j])
                ranks = ranks + kept
            taken.append(_Branch(swept, ranks))
        dropped = [_Branch(branch.matrices[size:, size:], branch.ranks) for branch in branches]
        branches = dropped + taken
        column += size
        if level < max(inner - _UNJOINED_LEVELS, _FEW_LEVELS):
            branches = [jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *branches)]
    return jnp.concatenate([_evaluate(gram, function, *branch) for branch in branches])


def on_chain(gram: Gram, function: Callable[[Projection], Array], candidates: Candidates) -> Array:
    """The values of nested subsets: the one branch of the tree that sweeps at every level."""
    free = [j for (j,) in candidates.groups]
    matrix, floors, rank = _root(gram, list(candidates.keep), free, None)
    r = gram.ww.shape[0]
    corners = [matrix[-r:, -r:]]
    ranks = [rank]
    for column in range(len(free)):
        matrix, kept = sweep_first(matrix, floors[column])
        corners.append(matrix[-r:, -r:])
        ranks.append(ranks[-1] + kept)
    return _evaluate(gram, function, jnp.stack(corners, axis=2), jnp.stack(ranks))
