"""The wild cluster bootstrap of the Anderson-Rubin and Wald tests, with the hypothesis imposed.

Both start from sums within clusters, so a draw costs the same for any number of rows (Roodman,
MacKinnon, Nielsen and Webb 2019). Z and C are orthonormal bases of the instruments and controls.
In every array of draws, those are on the last axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.kernels.core.covariance import (
    Covariance,
    cluster_products,
    cluster_sums,
    units_status,
)
from jaxgmm.kernels.core.gram import Projection, contrast, first_stage
from jaxgmm.kernels.core.leverage import Effects, controls_basis
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.core.wald import Intervals
from jaxgmm.kernels.estimators.k_class import tsls
from jaxgmm.kernels.inference.null_hypothesis import RobustTest, residual_weights, usable
from jaxgmm.kernels.inference.wild_signs import (
    SignKind,
    Signs,
    accepted_set,
    draw_signs,
    line_nodes,
)
from jaxgmm.kernels.numerics.linalg import diagonal, eliminate, tolerance, with_border
from jaxgmm.kernels.numerics.products import mm, quadratic

_SPREAD = 2  # standard errors, for the scale of the search
_FINE_NODES = 257


class ClusterSums(NamedTuple):
    """All that the two bootstraps need. Build it with `by_cluster`. Each reads only some of it."""

    data: Array  # (G, q + k, p + 1), [Z, C]' w in each cluster
    fitted: Array  # the same for the instruments' fit of w
    zz: Array  # (G, q, q), Z' Z in each cluster
    zc: Array  # (G, q, k)
    kept: Array  # (q,) the instruments in use
    signs: Signs
    units: Array  # the number of clusters that hold a row
    projection: Projection


def by_cluster(
    sample: Sample, cov: Covariance, effects: Effects | None, key: Array, kind: SignKind, draws: int
) -> ClusterSums:
    """Reduce a sample, and draw the signs. Absorbed effects across clusters count as controls."""
    z, controls = sample.instruments.basis, controls_basis(sample, effects)
    rows = jnp.ones_like(z[:, 0]) if sample.present is None else sample.present.astype(z.dtype)
    sizes = cluster_sums(rows, cov)
    data, fitted = (
        jnp.concatenate([cluster_products(basis, w, cov) for basis in (z, controls)], axis=1)
        for w in (sample.w, mm(z, sample.instruments.coordinates))
    )
    return ClusterSums(
        data,
        fitted,
        cluster_products(z, z, cov),
        cluster_products(z, controls, cov),
        sample.instruments.factor.kept,
        draw_signs(key, sizes, kind, draws, z.shape[1]),
        jnp.sum(jnp.sign(sizes)),
        sample.projection,
    )


def _observed(sums: ClusterSums, statistic: Callable[[Array], Array]) -> Array:
    return statistic(jnp.ones_like(sums.data[:, :1, 0]))[0]


def _ar_statistic(sums: ClusterSums, value: Array) -> Callable[[Array], Array]:
    """From signs on y - x value to the cluster Wald statistic of its regression on Z and C."""
    own = mm(sums.data, residual_weights(sums.projection, value))
    overlap, q = jnp.concatenate([sums.zz, sums.zc], axis=2), sums.kept.size

    def statistic(signs: Array) -> Array:
        coefficients = own.T @ signs
        scores = own[:, :q, None] * signs[:, None] - overlap @ coefficients
        variance = jnp.einsum("gid,gjd->ijd", scores, scores)
        size = jnp.maximum(diagonal(variance).max(axis=0), jnp.sum(own[:, :q] ** 2) / q)
        floors = jnp.where(sums.kept[:, None], tolerance(own) * size, jnp.inf)
        corner, pivots = eliminate(with_border(variance, coefficients[:q, None]), floors)
        return jnp.where(
            jnp.all((pivots > 0) == sums.kept[:, None], axis=0), -corner[0, 0], jnp.inf
        )

    return statistic


def _wald_statistic(sums: ClusterSums, value: Array) -> Callable[[Array], Array]:
    """From signs on both equations' residuals to the cluster t statistic of 2SLS.

    The first stage is Davidson and MacKinnon's (2010) efficient one. It regresses x on Z, C and the
    structural residuals u, and keeps the part that u fits in its own residuals v.
    """
    on, q = sums.projection, sums.kept.size
    weights = residual_weights(on, value)
    slope = mm(on.residual, weights)[0] / quadratic(on.residual, weights)
    apart = jnp.array([1, 0], weights.dtype) - slope * weights
    u, signal = mm(sums.data, weights), mm(sums.fitted, apart)
    v = sums.data[..., 0] - signal

    def statistic(signs: Array) -> Array:
        def net(errors: Array) -> tuple[Array, Array]:
            """Z' times the signed errors, in all and in each cluster net of the controls."""
            total = errors.T @ signs
            return total[:q], errors[:, :q, None] * signs[:, None] - sums.zc @ total[q:]

        (of_u, u_scores), (of_v, v_scores) = net(u), net(v)
        stage = signal[:, :q].sum(axis=0)[:, None] + of_v
        numerator = jnp.sum(stage * of_u, axis=0)
        error = numerator / jnp.sum(stage**2, axis=0)
        scores = u_scores - error * (signal[:, :q, None] + v_scores)
        return numerator / jnp.linalg.norm(jnp.sum(stage * scores, axis=1), axis=0)

    return statistic


def _status(sums: ClusterSums, wald: bool) -> Array:
    on = sums.projection
    enough = units_status(sums.units, sums.units > (1 if wald else on.q))
    return first_failure(usable(on), first_stage(on)[1] if wald else on.status, enough)


def wild_test(sums: ClusterSums, value: Array, wald: bool) -> RobustTest:
    """Test that the p coefficients equal `value`, by Wald's test for one, or else Anderson-Rubin's.

    Wald's p-value is twice the lesser share of draws on one side of t. The other's is the share
    above its statistic.
    """
    statistic = (_wald_statistic if wald else _ar_statistic)(sums, value)
    observed = _observed(sums, statistic)
    above, below = sums.signs.shares(statistic, observed)
    status = first_failure(
        _status(sums, wald),
        require(jnp.isfinite(value).all(), Status.NON_FINITE),
        require(jnp.isfinite(observed), Status.SINGULAR_COVARIANCE),
    )
    df = jnp.ones_like(observed) if wald else sums.projection.q
    observed, p_value = blank(status, (observed, 2 * jnp.minimum(above, below) if wald else above))
    return RobustTest(observed, df, p_value, status)


def wild_set(sums: ClusterSums, level: ArrayLike, wald: bool) -> Intervals:
    """The values of the one coefficient that `wild_test` accepts. They have no derivative."""
    sums, level = jax.lax.stop_gradient((sums, jnp.asarray(level, sums.units.dtype)))
    on, q = sums.projection, sums.kept.size
    fit = tsls(on)
    stage = sums.data[:, :q, 0].sum(axis=0)
    scores = mm(sums.data[:, :q], contrast(fit.params)) @ stage / (stage @ stage)
    centre = fit.params[0]
    scale = _SPREAD * jnp.sqrt(jnp.maximum(scores @ scores, fit.cov[0, 0]))
    if not wald:  # a nearly empty set lies around the least statistic
        values = centre + scale * jnp.tan(line_nodes(_FINE_NODES, centre)[1:-1])
        found = jax.vmap(lambda value: _observed(sums, _ar_statistic(sums, value)))(values)
        centre = values[jnp.argmin(found)]
    status = first_failure(_status(sums, wald), fit.status)
    return accepted_set(lambda at: wild_test(sums, at, wald).p_value, level, centre, scale, status)
