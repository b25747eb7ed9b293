"""HLIM and HFUL, the jackknife forms of LIML and Fuller's estimator, and their variance.

They are those of Hausman, Newey, Woutersen, Chao and Swanson (2012), after the controls are
partialled out. P0 is the projection on the instruments with its diagonal set to zero.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.kernels.core.covariance import Covariance, residual_share
from jaxgmm.kernels.core.gram import apart_from, contrast, first_stage
from jaxgmm.kernels.core.leverage import leverage
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.status import Status, first_failure, require
from jaxgmm.kernels.estimators.sandwich import Solution
from jaxgmm.kernels.numerics.eigen import eigh
from jaxgmm.kernels.numerics.linalg import cholesky, inverse
from jaxgmm.kernels.numerics.products import mm, row_products


def pair_sums(basis: Array, columns: Array) -> Array:
    """For (n, r) columns a, the sum over i != j of P_ij^2 a_i a_j', with P = basis @ basis'."""
    squares = jnp.stack([(basis.T * column) @ basis for column in columns.T])
    return row_products(squares) - row_products(columns.T * leverage(basis))


def hful(sample: Sample, cov: Covariance, alpha: ArrayLike) -> Solution:
    """The estimate inv(H) x'(P0 - a I) y, with H = x'(P0 - a I) x. An `alpha` of 0 gives HLIM.

    HLIM's a is the least eigenvalue of inv(w'w) w'P0 w. HFUL's is (a - c) / (1 - c), where
    c = alpha (1 - a) / n.
    """
    on, span, w = sample.projection, sample.instruments, sample.w
    own = leverage(span.basis)
    jackknifed = on.explained - (w.T * own) @ w
    whole = cholesky(on.total)
    least = eigh(mm(whole.whitener, jackknifed, whole.whitener.T))[0][0]
    shift = alpha * (1 - least) / on.n
    a = jackknifed - (least - shift) / (1 - shift) * on.total
    bread = inverse(a[:-1, :-1])
    beta = mm(bread, a[:-1, -1])

    weights = contrast(beta)
    e, apart = mm(w, weights), apart_from(on.total, weights)
    x = mm(w, apart)
    rows = mm(mm(span.basis, mm(span.coordinates, apart)) - own[:, None] * x, bread)
    pairs = pair_sums(span.basis, x * e[:, None]) / residual_share(w, cov, sample.present) ** 2
    status = first_failure(
        first_stage(on)[1],
        require(whole.kept.all(), Status.SINGULAR_COVARIANCE),
        require(jnp.isfinite(beta).all(), Status.UNIDENTIFIED),
    )
    variance = jnp.pad(mm(bread, pairs, bread), (0, sample.controls.basis.shape[1]))
    scores = jnp.concatenate([rows, sample.controls.basis], axis=1) * e[:, None]
    return Solution(beta, rows, status, scores=scores, variance=variance)
