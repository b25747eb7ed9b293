"""Eigenvectors of small symmetric matrices, from array operations alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.kernels.numerics.linalg import diagonal
from jaxgmm.kernels.numerics.products import mm

# Jacobi's method converges quadratically; this many sweeps reach rounding for any usual size.
_JACOBI_SWEEPS = 10
_SQUARINGS = 24  # leaves a relative error below 1e-7 in the eigenvalue, however close the next is
_SHIFT = 1.01  # makes every eigenvalue positive, once the matrix is scaled to norm 1


class _Rotated(NamedTuple):
    """The state of Jacobi's method."""

    matrix: Array  # vectors' a vectors, which tends to a diagonal matrix
    vectors: Array


def eigh(a: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and eigenvectors (columns) of a symmetric matrix (Jacobi's method)."""
    m = a.shape[0]
    identity = jnp.eye(m, dtype=a.dtype)
    if m == 1:
        return a[0], identity

    def rotate(state: _Rotated, pair: Array | tuple[int, int]) -> tuple[_Rotated, None]:
        a = state.matrix
        i, j = pair
        gap = a[j, j] - a[i, i]
        off = 2 * a[i, j]
        live = off != 0
        length = jnp.hypot(gap, jnp.where(live, off, 1))
        tangent = off / (gap + jnp.where(gap < 0, -length, length))
        cos = 1 / jnp.sqrt(1 + tangent**2)
        ei, ej = identity[i], identity[j]
        turn = identity + (cos - 1) * (jnp.outer(ei, ei) + jnp.outer(ej, ej))
        turn += cos * tangent * (jnp.outer(ei, ej) - jnp.outer(ej, ei))
        return _Rotated(mm(turn.T, a, turn), mm(state.vectors, turn)), None

    if m == 2:  # one rotation is exact
        rotated, _ = rotate(_Rotated(a, identity), (0, 1))
    else:
        pairs = np.tile(np.transpose(np.triu_indices(m, 1)), (_JACOBI_SWEEPS, 1))
        rotated, _ = jax.lax.scan(rotate, _Rotated(a, identity), jnp.asarray(pairs))
    values = diagonal(rotated.matrix)
    # Rank by comparisons: `sort` is slow on the CPU.
    index = np.arange(m)
    before = (values < values[:, None]) | ((values == values[:, None]) & (index < index[:, None]))
    order = (before.sum(1)[:, None] == index).astype(a.dtype)
    return mm(order.T, values), mm(rotated.vectors, order)


def largest_eigenvector(a: Array, mask: Array) -> Array:
    """The unit eigenvector for the largest eigenvalue of the block of `a` in `mask`.

    Repeated squaring costs a few matrix products, where `eigh` would cost many for a large matrix.
    """
    size = jnp.sqrt(jnp.sum(a * a)) + jnp.finfo(a.dtype).tiny
    shifted = (a / size + _SHIFT * jnp.eye(len(a), dtype=a.dtype)) * jnp.outer(mask, mask)
    power = jax.lax.fori_loop(0, _SQUARINGS, lambda _, m: mm(m, m) / jnp.sum(m * m), shifted)
    column = power[jnp.argmax(diagonal(power))]
    return column / jnp.linalg.norm(column)
