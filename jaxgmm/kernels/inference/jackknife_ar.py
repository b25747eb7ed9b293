"""The jackknife Anderson-Rubin test and its pretest (Mikusheva and Sun 2022).

They hold with many weak instruments and heteroskedasticity. With P0 the projection P without its
diagonal, and M = I - P, both rest on

    T(v) = v' P0 v / sqrt(2 sum over i != j of w_ij s_i s_j),

where s_i = v_i (M v)_i and w_ij = P_ij^2 / (M_ii M_jj + P_ij^2). Absorbing effects mixes the rows'
errors. P0 then loses the diagonal that keeps the numerator's mean at zero, and M removes them too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxgmm.kernels.core.confidence_sets import search_line
from jaxgmm.kernels.core.gram import Projection
from jaxgmm.kernels.core.leverage import Effects, effects_leverage, leverage, unbiasing_diagonal
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.core.wald import Intervals
from jaxgmm.kernels.diagnostics.strength import Measure
from jaxgmm.kernels.inference.null_hypothesis import (
    RobustTest,
    line_scale,
    residual_weights,
    usable,
)
from jaxgmm.kernels.numerics.distributions import normal_below
from jaxgmm.kernels.numerics.groups import group_sums
from jaxgmm.kernels.numerics.linalg import cholesky, reciprocal
from jaxgmm.kernels.numerics.products import mm, quadratic

_PAIRS_AT_ONCE = 2**18


class Cells(NamedTuple):
    """Sets of rows that are equal in the instruments, controls, effects and weights."""

    codes: Array  # (n,) each row's cell, from 0
    examples: Array  # (cells,) a row of each. A cell that holds no row may have any.


class Jackknifed(NamedTuple):
    """All that T needs, for any combination of the columns of w. Build it with `jackknifed`."""

    numerator: Array  # (p + 1, p + 1), in the orthonormal basis of w
    variance: Array  # of the products of each pair of weights on that basis
    root: Array  # from weights on w to those on the basis
    projection: Projection

    def statistic(self, weights: Array) -> Array:
        """T of w @ weights. It is NaN unless its variance is positive."""
        a = mm(self.root, weights)
        a = a / jnp.linalg.norm(a)
        left, right = np.triu_indices(a.size)
        variance = quadratic(self.variance, a[left] * a[right])
        return quadratic(self.numerator, a) / jnp.sqrt(jnp.where(variance > 0, variance, jnp.nan))


def _pair_weights(products: Array, free: Array) -> Array:
    squares = products**2
    return squares * reciprocal(free + squares, free + squares > 0)


def _over_all_pairs(basis: Array, free: Array, columns: Array) -> Array:
    """The sum over all i and j of w_ij columns_i columns_j', a few rows at a time."""
    n = len(basis)
    blocks = -(-n * n // _PAIRS_AT_ONCE)
    size = -(-n // min(blocks, n // 16 + 1))

    def part(rows: tuple[Array, Array, Array]) -> Array:
        own_basis, own_free, own_columns = rows
        weights = _pair_weights(own_basis @ basis.T, own_free * free.T)
        return own_columns.T @ (weights @ columns)

    if size == n:
        return part((basis, free, columns))
    split = [
        jnp.pad(a, ((0, -n % size), (0, 0))).reshape(-1, size, a.shape[1])
        for a in (basis, free, columns)
    ]
    return jax.lax.map(part, tuple(split)).sum(axis=0)


def jackknifed(sample: Sample, effects: Effects | None, cells: Cells | None) -> Jackknifed:
    """Reduce a sample. The time grows with the square of the number of cells, or else of rows."""
    on, basis = sample.projection, sample.instruments.basis
    factor = cholesky(on.total)
    w, coordinates = (mm(a, factor.whitener.T) for a in (sample.w, sample.instruments.coordinates))
    own = leverage(basis)
    absorbed = effects_leverage(effects)
    removed = own if effects is None else unbiasing_diagonal(own, effects.rest, effects)
    numerator = mm(coordinates.T, coordinates) - (w.T * removed) @ w

    rest, free = w - mm(basis, coordinates), jnp.maximum(1 - own - absorbed, 0)[:, None]
    pairs = zip(*np.triu_indices(on.p + 1), strict=True)
    columns = jnp.column_stack(
        [(w[:, i] * rest[:, j] + w[:, j] * rest[:, i]) / (2 if i == j else 1) for i, j in pairs]
    )
    alone = (columns.T * _pair_weights(own, free[:, 0] ** 2)) @ columns
    if cells is not None:
        basis, free = basis[cells.examples], free[cells.examples]
        columns = group_sums(columns, cells.codes, len(basis))
    return Jackknifed(
        numerator, 2 * (_over_all_pairs(basis, free, columns) - alone), factor.root, on
    )


def _status(evidence: Jackknifed, statistic: Array) -> Array:
    positive = require(~jnp.isnan(statistic), Status.VARIANCE_NOT_POSITIVE)
    return first_failure(usable(evidence.projection), positive)


def jackknife_f(evidence: Jackknifed) -> Measure:
    """The pretest statistic T(x) for one regressor."""
    statistic = evidence.statistic(jnp.array([1, 0], evidence.root.dtype))
    status = _status(evidence, statistic)
    return Measure(blank(status, statistic), status)


def jackknife_ar_test(evidence: Jackknifed, value: Array) -> RobustTest:
    """Test that the p coefficients equal `value`, by the normal upper tail of T(y - x value)."""
    on = evidence.projection
    statistic = evidence.statistic(residual_weights(on, value))
    finite = require(jnp.isfinite(value).all(), Status.NON_FINITE)
    status = first_failure(on.status, finite, _status(evidence, statistic))
    statistic = blank(status, statistic)
    return RobustTest(statistic, on.q, normal_below(-statistic), status)


def jackknife_ar_set(evidence: Jackknifed, level: ArrayLike) -> Intervals:
    """The values of the one coefficient that the test accepts. It fails if a test fails."""
    on = evidence.projection
    critical = ndtri(jnp.asarray(level, on.n.dtype))

    def judge(value: Array) -> tuple[Array, Array]:
        statistic = evidence.statistic(residual_weights(on, value))
        return critical - statistic, statistic

    return search_line(judge, *line_scale(on, 0), usable(on), Status.VARIANCE_NOT_POSITIVE)
