"""How much of what absorbing does to the residuals a covariance still sees.

The results are arrays for `with_overlap`. An effect of a levels leaves the share 1 - a / n of the
variance in the squared residuals. The rest has moved into the products of rows in one level, so
each level gives back the share of its pairs of rows that the covariance sees.
"""

import numpy as np
import pandas as pd

from jaxgmm.errors import warn
from jaxgmm.inputs.fixed_effects import FixedEffects, for_each_member, joint_rank, lies_within
from jaxgmm.kernels.core.covariance import lost_rows

_MOST_LAGS = 200  # a level whose rows lie further apart takes a negligible share of them
_NEGLIGIBLE = 0.02  # a change of the variance that moves a 5% test's size by 0.2 points
_MOST_IDLE = 0.1  # the share of the clusters


def _shared_levels(effects: FixedEffects) -> tuple[np.ndarray, list[np.ndarray]]:
    """The positions of the rows that no level fits exactly, and each effect's codes in them."""
    rows, codes = np.flatnonzero(effects.rows), effects.codes
    while (alone := np.any([np.bincount(c)[c] == 1 for c in codes], axis=0)).any():
        rows, codes = rows[~alone], [c[~alone] for c in codes]
    return rows, [pd.factorize(c)[0] for c in codes]


def _gain(seen: np.ndarray | float, levels: int, n: int) -> np.ndarray | float:
    return seen / max(n - levels, 1)


def _of_singletons(effects: FixedEffects, shared: np.ndarray) -> float:
    """A row that is alone in its level has no residual, and takes nothing from the others."""
    return effects.rows.sum() / max(shared.size, 1) - 1


def hac_overlap(effects: FixedEffects, slots: np.ndarray, periods: int) -> np.ndarray:
    """The overlap of rows that `slots` places in a grid of entities by `periods`."""
    rows, effect_codes = _shared_levels(effects)
    found = np.zeros((len(effect_codes) + 1, min(periods, _MOST_LAGS + 1)))
    found[-1, 0] = _of_singletons(effects, rows)
    for seen, codes in zip(found, effect_codes, strict=False):
        sizes = np.bincount(codes)
        share = np.append(2 / (sizes * (sizes - 1)), 0)  # a gap has none
        grid = np.full((slots.max() // periods + 1, periods), -1)
        grid.flat[slots[rows]] = codes
        for lag in range(1, seen.size):
            later = grid[:, lag:]
            seen[lag] = _gain(share[later[later == grid[:, :-lag]]].sum(), sizes.size, rows.size)
    return found


def _within_clusters(codes: np.ndarray, clusters: np.ndarray) -> float:
    """The sum over levels of the share of their pairs of rows that lie in one cluster."""
    sizes, groups = np.bincount(codes), int(clusters.max(initial=0)) + 1
    cells, counts = np.unique(codes * groups + clusters, return_counts=True)
    pairs = np.bincount(cells // groups, counts * (counts - 1), sizes.size)
    return float(np.sum(pairs / (sizes * (sizes - 1))))


def _within_either(codes: np.ndarray, ways: np.ndarray) -> float:
    """The same for pairs that share a cluster of one or the other of up to two clusterings."""
    seen = sum(_within_clusters(codes, clusters) for clusters in ways)
    if len(ways) == 1:
        return seen
    return seen - _within_clusters(codes, np.unique(ways, return_inverse=True, axis=1)[1])


def _warn_of_idle_clusters(used: np.ndarray, telling: np.ndarray) -> None:
    count = np.unique(used).size
    if (idle := count - np.unique(telling).size) > _MOST_IDLE * count:
        warn(
            f"{idle:,} of {count:,} clusters hold only rows that are alone in their level of "
            "`absorb`. They count as clusters, but tell nothing: drop those rows."
        )


def row_overlap(
    effects: FixedEffects, clusters: np.ndarray | None, nested: int
) -> np.ndarray | None:
    """The overlap of a robust or cluster covariance, or None where the usual count will do.

    The usual count, that of `lost_rows`, gives the digits of other packages. It is far off with
    many singletons, with levels that lie nearly within clusters, or with many levels both within
    and across them. `clusters` is (..., ways, n).
    """
    n, (rows, effect_codes) = int(effects.rows.sum()), _shared_levels(effects)
    if effects.rank >= n or not rows.size:
        return None
    plain, usual = 1 - effects.rank / n, 1 - lost_rows(effects.rank, nested) / n

    def share(clusters: np.ndarray | None) -> float:
        found = plain * (1 + _of_singletons(effects, rows))
        if clusters is not None:
            inside = []  # these may overlap, as firms and their industries do
            for codes in effect_codes:
                if any(lies_within(codes, way) for way in clusters[:, rows]):
                    inside.append(codes)
                else:
                    seen = _within_either(codes, clusters[:, rows])
                    found *= 1 + _gain(seen, int(codes.max()) + 1, rows.size)
            rank = joint_rank(inside)
            found *= 1 + _gain(rank, rank, rows.size)
        found = min(found, 1.0)
        return usual if abs(found / usual - 1) < _NEGLIGIBLE else found

    if clusters is None:
        shares = np.asarray(share(None))
    else:
        first = clusters.reshape(-1, clusters.shape[-1])[0]
        _warn_of_idle_clusters(first[effects.rows], first[rows])
        shares = for_each_member(share, clusters)
    return None if (shares == usual).all() else (shares / plain - 1)[..., None, None]
