"""The jackknife IV estimator, which leaves a row or a cluster out of its own first stage."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxgmm.kernels.core.covariance import (
    Covariance,
    cluster_codes,
    cluster_sums,
    independent_units,
    units_status,
)
from jaxgmm.kernels.core.gram import first_stage
from jaxgmm.kernels.core.leverage import is_free, leverage
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.status import Status, first_failure, require
from jaxgmm.kernels.numerics.linalg import inverse
from jaxgmm.kernels.numerics.products import mm

_MAX_STEPS = 1000


def _without_each_row(sample: Sample) -> tuple[Array, Array]:
    """Each row's fit of x from the other rows, (n, p), and whether there is one for every row."""
    span, x = sample.instruments, sample.w[:, :-1]
    own = leverage(span.basis)[:, None]
    fitted = (mm(span.basis, span.coordinates[:, :-1]) - own * x) / (1 - own)
    return fitted, is_free(jnp.max(own))


def _without_each_cluster(sample: Sample, cov: Covariance) -> tuple[Array, Array]:
    """Each row's fit of x from the other clusters, and whether there is one for every cluster.

    In the orthonormal basis z, cluster g's coefficients solve (I - z_g' z_g) pi_g = z'x - z_g' x_g.
    Conjugate gradients solve all those systems at once, without a (q, q) matrix for each.
    """
    z, codes = sample.instruments.basis, cluster_codes(cov)
    eps = jnp.finfo(z.dtype).eps

    def fit(coefficients: Array) -> Array:
        return jnp.sum(z * coefficients[codes], axis=1)

    def others_products(coefficients: Array) -> Array:
        return coefficients - cluster_sums(z * fit(coefficients)[:, None], cov)

    def solve(right: Array) -> tuple[Array, Array]:
        found, _ = cg(others_products, right, tol=100 * float(eps), maxiter=_MAX_STEPS)
        size = jnp.linalg.norm(right)
        solved = jnp.linalg.norm(others_products(found) - right) <= eps**0.5 * size
        return found, solved & (jnp.linalg.norm(found) <= eps**-0.5 * size)

    columns = []
    for x in sample.w[:, :-1].T:
        own = cluster_sums(z * x[:, None], cov)
        columns.append(fit(solve(own.sum(axis=0) - own)[0]))
    # Those systems can be solved even if they are singular. One with any other right side cannot.
    probe = jnp.broadcast_to(jnp.cos(jnp.arange(z.shape[1], dtype=z.dtype)), own.shape)
    return jnp.column_stack(columns), solve(probe)[1]


def jackknife(sample: Sample, cov: Covariance) -> tuple[Array, Array, Array]:
    """JIVE: the coefficients, the (n, p) rows h with beta = h' y, and the status.

    Row i's instrument is its first-stage fit from all other rows (Angrist, Imbens and Krueger
    1999), after the controls are partialled out (Ackerberg and Devereux 2009). The errors of a
    cluster are correlated, so the whole of row i's cluster is left out.
    """
    if cov.kind == "cluster":
        fitted, possible = _without_each_cluster(sample, cov)
    else:
        fitted, possible = _without_each_row(sample)
    controls, x = sample.controls.basis, sample.w[:, :-1]
    fitted -= mm(controls, controls.T @ fitted)
    rows = mm(fitted, inverse(fitted.T @ x).T)
    beta = rows.T @ sample.w[:, -1]
    status = first_failure(
        first_stage(sample.projection)[1],
        units_status(independent_units(cov, sample.gram.n, sample.present), jnp.asarray(True)),
        require(possible, Status.UNIT_LEVERAGE),
        require(jnp.isfinite(beta).all(), Status.UNIDENTIFIED),
    )
    return beta, rows, status
