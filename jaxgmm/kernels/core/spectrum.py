"""The roots of det(w' P_z w - root w' M_z w) = 0, and the sets that they give in closed form."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.kernels.core.gram import Projection
from jaxgmm.kernels.numerics.eigen import eigh
from jaxgmm.kernels.numerics.linalg import cholesky
from jaxgmm.kernels.numerics.products import mm


class Spectrum(NamedTuple):
    """The directions that diagonalise a part and its total, in ascending order of their ratio."""

    shares: Array  # v' part v
    vectors: Array  # columns, with v' total v = 1
    full: Array  # whether the total has full rank

    @property
    def roots(self) -> Array:
        """v' part v / v' (total - part) v; huge but finite where the part is all of the total."""
        return self.shares / jnp.maximum(1 - self.shares, jnp.finfo(self.shares.dtype).eps)


def spectrum(part: Array, total: Array) -> Spectrum:
    """Whitening by the total, not by the rest, works when first-stage residuals are collinear."""
    factor = cholesky(total)
    shares, vectors = eigh(mm(factor.whitener, part, factor.whitener.T))
    return Spectrum(jnp.clip(shares, 0, 1), mm(factor.whitener.T, vectors), factor.kept.all())


def first_stage_spectrum(projection: Projection) -> Spectrum:
    """The spectrum of x alone: its shares are the squared canonical correlations with z."""
    return spectrum(projection.explained[:-1, :-1], projection.total[:-1, :-1])


def ends_below(whole: Spectrum, ratio: Array, target: int) -> tuple[Array, Array]:
    """The two ends of {beta[target]: u' P_z u <= ratio u' M_z u for some other coefficients}.

    Returns them ascending (+inf if there are none), and whether the set is unbounded. With
    A = w'(P_z - ratio M_z)w, the set is empty if A has no negative eigenvalue and the whole line if
    it has two. With one, it is where h' inv(A) h >= 0 for h = e_target + beta e_y: a quadratic.
    """
    gaps = whole.shares - ratio * (1 - whole.shares)
    weights = jnp.where(np.arange(gaps.size) == 0, -1, -gaps[0] / gaps)
    x, y = whole.vectors[target], whole.vectors[-1]
    a, b, c = (jnp.sum(weights * product) for product in (y * y, x * y, x * x))
    # b^2 - a c as a sum over pairs, which does not cancel when the set is narrow.
    minors = jnp.outer(x, y) - jnp.outer(y, x)
    discriminant = -jnp.sum(jnp.outer(weights, weights) * minors**2) / 2
    a = jnp.where(a == 0, jnp.finfo(a.dtype).eps * jnp.sum(y * y), a)
    far = -(b + jnp.copysign(jnp.sqrt(discriminant), b))
    one = far / a
    other = jnp.where(far == 0, 0, c / far)
    ends = jnp.stack([jnp.minimum(one, other), jnp.maximum(one, other)])
    proper = (gaps[0] <= 0) & (gaps[1] > 0)
    unbounded = jnp.where(proper, a > 0, gaps[1] <= 0)
    return jnp.where(proper & (discriminant >= 0), ends, jnp.inf), unbounded
