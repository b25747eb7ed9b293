"""Families of moment subsets. They are static: build them outside `jit`, or from constants."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.errors import InputError

Positions = tuple[int, ...]


@dataclass(frozen=True)
class Candidates:
    """The subsets of q moments that a search visits. Each is `keep` plus some of `groups`.

    `kind` says which: any union of groups, the first few groups, or exactly one group.
    """

    q: int
    kind: Literal["unions", "nested", "listed"]
    groups: tuple[Positions, ...]
    keep: Positions = ()

    @property
    def count(self) -> int:
        """How many subsets there are, counting any that are too small to identify a model."""
        groups = len(self.groups)
        return {"unions": 2**groups, "nested": groups + 1, "listed": groups}[self.kind]


def _positions(q: int, positions: Iterable[int], without: Positions = ()) -> Positions:
    found = sorted({operator.index(j) for j in positions})
    if found and not (found[0] >= 0 and found[-1] < q):
        raise InputError(f"Positions must lie between 0 and {q - 1}, not {found}.")
    return tuple(j for j in found if j not in without)


def block_unions(q: int, blocks: Iterable[Iterable[int]], keep: Iterable[int] = ()) -> Candidates:
    """Every union of disjoint blocks of positions. Other moments are unused unless kept."""
    kept = _positions(q, keep)
    groups = tuple(group for block in blocks if (group := _positions(q, block, kept)))
    members = [j for group in groups for j in group]
    if len(set(members)) < len(members):
        shared = sorted({j for j in members if members.count(j) > 1})
        raise InputError(f"Blocks must not overlap, but positions {shared} are in more than one.")
    return Candidates(q, "unions", groups, kept)


def all_subsets(q: int, keep: Iterable[int] = ()) -> Candidates:
    """All 2^q subsets, or all those that hold the positions in `keep`."""
    return block_unions(q, [[j] for j in range(q)], keep)


def nested_subsets(q: int, keep: Iterable[int] = ()) -> Candidates:
    """`keep`, then with it the first other moment, the first two others, and so on."""
    singles = all_subsets(q, keep)
    return Candidates(q, "nested", singles.groups, singles.keep)


def listed_subsets(masks: Iterable[Sequence[bool]], keep: Iterable[int] = ()) -> Candidates:
    """The rows of an (m, q) boolean matrix, each with `keep` added."""
    rows = [list(row) for row in masks]
    if not rows or any(len(row) != len(rows[0]) for row in rows):
        raise InputError("A list of candidates must be a non-empty (m, q) boolean matrix.")
    q = len(rows[0])
    kept = _positions(q, keep)
    groups = tuple(_positions(q, (j for j in range(q) if row[j]), kept) for row in rows)
    return Candidates(q, "listed", groups, kept)


def candidate_masks(candidates: Candidates, indices: Array | None = None) -> Array:
    """The (m, q) masks of the candidates at `indices`, or of all of them.

    Among unions, bit g of an index says whether group g is taken.
    """
    index = (jnp.arange(candidates.count) if indices is None else indices)[:, None]
    kept = _indicator(candidates.q, candidates.keep)
    if candidates.kind == "listed":
        return jnp.asarray(membership(candidates))[index[:, 0]] | kept
    group = np.zeros(candidates.q, np.int32)
    for g, members in enumerate(candidates.groups):
        group[list(members)] = g
    taken = (index >> group) & 1 == 1 if candidates.kind == "unions" else index > group
    return taken & membership(candidates).any(axis=0) | kept


def _indicator(q: int, positions: Positions) -> np.ndarray:
    return np.isin(np.arange(q), positions)


def membership(candidates: Candidates) -> np.ndarray:
    """(groups, q) bool: the moments in each group."""
    rows = [_indicator(candidates.q, group) for group in candidates.groups]
    return np.array(rows, bool).reshape(len(rows), candidates.q)
