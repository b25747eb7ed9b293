"""From a panel's series to its equations, without the units' effects, and their instruments."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.kernels.core.status import Status, first_failure, require
from jaxgmm.kernels.numerics.lanes import stored_in_batch
from jaxgmm.kernels.numerics.linalg import cholesky, diagonal, tolerance
from jaxgmm.kernels.numerics.products import reordered, row_products
from jaxgmm.kernels.panel.instruments import Instruments, lagged_instruments
from jaxgmm.kernels.panel.layout import Column, Layout


class Equations(NamedTuple):
    """All that a panel's estimators and tests start from. A unit's missing equations are zero."""

    layout: Layout
    w: Array  # (p + 1, R, N) the regressors, and then the outcome
    differences: Array  # (p + 1, T - first - 1, N) their changes, under any transformation
    z: Instruments
    sums: Array  # (q, p + 1) z'w
    squares: Array  # (p + 1, p + 1) w'w
    first_variance: Array  # (q, q) the inverse of the first step's weight
    used: Array  # (q,) bool: the instruments on offer
    live: Array  # (p,) bool: the parameters that are not collinear with others
    removed: Array  # (p,) bool: those of which the transformation leaves nothing
    transformed: Array  # the number of transformed equations in the data, as a float
    n: Array  # that number, or in a system the number in levels
    units: Array  # the number of units that have an equation
    status: Array


def _differences(levels: Array, complete: Array) -> tuple[Array, Array]:
    """The changes, (m, L - 1, N), of some (m, L, N) levels, and where both periods are complete."""
    present = complete[1:] & complete[:-1]
    return stored_in_batch(jnp.where(present, levels[:, 1:] - levels[:, :-1], 0)), present


def _deviations(levels: Array, complete: Array) -> tuple[Array, Array]:
    """Each period less the mean of the later complete ones, scaled (Arellano and Bover 1995)."""
    after = np.triu(np.ones((len(complete),) * 2, levels.dtype), 1)[:-1]
    later = after @ complete.astype(levels.dtype)
    present, count = complete[:-1] & (later > 0), jnp.maximum(later, 1)
    found = jnp.sqrt(count / (count + 1)) * (levels[:, :-1] - after @ levels / count)
    return jnp.where(present, found, 0), present


def _independent(layout: Layout, squares: Array, removed: Array) -> Array:
    """(p,) bool. Of collinear time effects the earliest goes, and a regressor goes before any."""
    count = len(layout.regressors)
    order = np.r_[layout.p - 1 : count - 1 : -1, :count]
    floors = jnp.where(removed, jnp.inf, tolerance(squares) * diagonal(squares)[:-1])
    kept = cholesky(reordered(reordered(squares, order), order, 1), reordered(floors, order)).kept
    return reordered(kept, np.argsort(order))


def equations(layout: Layout, series: Sequence[Array], used: Array | None = None) -> Equations:
    """The equations of one panel, from its (N, T) series, which are NaN where unobserved.

    A period counts if the outcome, the regressors and the own instruments are all observed. The
    status is `NON_FINITE`, `TOO_FEW_PERIODS` if no unit has a transformed equation, or
    `RANK_DEFICIENT` if a regressor is removed or collinear. A collinear time effect is left out.
    """
    series = [stored_in_batch(one.T) for one in series]
    columns = list(dict.fromkeys([*layout.regressors, *layout.own, Column(0)]))
    given = jnp.stack([series[j][layout.first - lag : layout.periods - lag] for j, lag in columns])
    complete = ~jnp.isnan(given).any(axis=0)
    dummies = layout.dummies[..., None].astype(given.dtype) * complete
    levels = jnp.concatenate([jnp.where(complete, given, 0), dummies])
    differences, present = _differences(levels, complete)
    rows, present = _deviations(levels, complete) if layout.orthogonal else (differences, present)
    transformed = present.sum(dtype=given.dtype)

    constants = list(range(len(columns), len(levels)))
    in_w = [*map(columns.index, layout.regressors), *constants, columns.index(Column(0))]
    in_z = [*map(columns.index, layout.own), *constants]
    if layout.system:
        rows, present = jnp.concatenate([rows, levels], 1), jnp.concatenate([present, complete])
    w, own = reordered(rows, in_w), reordered(rows, np.array(in_z, int))
    if layout.system:  # the constants instrument the levels alone, which implies the rest
        is_own = np.arange(len(in_z))[:, None, None] < len(layout.own)
        own = jnp.where(is_own | (np.arange(len(present))[:, None] >= layout.transformed), own, 0)
    z = lagged_instruments(layout, series, present, own)

    squares, sums, variance = row_products(w), z.products(w), z.weighted(layout.error_covariance)
    sizes = jnp.sum(reordered(levels, in_w[:-1]) ** 2, axis=(1, 2))
    removed = diagonal(squares)[:-1] <= tolerance(sizes) ** 2 * sizes
    live = _independent(layout, squares, removed)
    status = first_failure(
        require(
            jnp.isfinite(jnp.trace(squares) + jnp.trace(variance) + sums.sum()), Status.NON_FINITE
        ),
        require(transformed > 0, Status.TOO_FEW_PERIODS),
        require(live[: len(layout.regressors)].all(), Status.RANK_DEFICIENT),
    )
    return Equations(
        layout,
        w,
        reordered(differences, in_w),
        z,
        sums,
        squares,
        variance,
        jnp.ones(layout.q, bool) if used is None else used,
        live,
        removed,
        transformed,
        complete.sum(dtype=given.dtype) if layout.system else transformed,
        present.any(axis=0).sum(dtype=given.dtype),
        status,
    )
