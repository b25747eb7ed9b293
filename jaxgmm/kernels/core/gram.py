"""Cross-products, and their split into what a set of instruments explains and what it leaves.

Throughout the kernels there are n rows, p endogenous regressors x, q excluded instruments z
and k controls, and w = [x, y]. Under homoskedasticity every linear statistic is a function of
a `Projection`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm.kernels.core.status import Status, first_failure, require
from jaxgmm.kernels.numerics.linalg import Cholesky, cholesky, diagonal, eliminate, tolerance


class Gram(NamedTuple):
    """Sums of cross-products of [z, x, y], with the controls partialled out."""

    zz: Array  # (q, q)
    zw: Array  # (q, p + 1)
    ww: Array  # (p + 1, p + 1)
    n: Array  # rows, as a float
    k: Array  # controls that were partialled out, as a float
    status: Array


class Projection(NamedTuple):
    """The regression of w = [x, y] on one set of instruments."""

    explained: Array  # (p + 1, p + 1) w' P_z w
    total: Array  # (p + 1, p + 1) w' w
    n: Array
    q: Array  # linearly independent instruments in the set, as a float
    k: Array
    status: Array

    @property
    def p(self) -> int:
        """The number of endogenous regressors."""
        return self.total.shape[-1] - 1

    @property
    def df(self) -> Array:
        """n - q - k, the degrees of freedom of the first-stage residuals."""
        return self.n - self.q - self.k

    @property
    def residual(self) -> Array:
        """w' M_z w."""
        return self.total - self.explained


def bordered(gram: Gram) -> Array:
    """[[zz, zw], [wz, 0]]. Sweeping instruments out of it leaves -w' P_z w in the corner.

    Starting from zero, not from w'w, keeps the digits of a weak first stage.
    """
    return jnp.block([[gram.zz, gram.zw], [gram.zw.T, jnp.zeros_like(gram.ww)]])


def pivot_floors(gram: Gram, mask: Array | None = None) -> Array:
    """The pivot at which each instrument counts as dependent; infinite outside `mask`."""
    floors = tolerance(gram.zz) * diagonal(gram.zz)
    return floors if mask is None else jnp.where(mask, floors, jnp.inf)


def projection_of(gram: Gram, explained: Array, q: Array) -> Projection:
    """The `Projection` on q instruments that explain `explained`."""
    status = first_failure(gram.status, require(gram.n > q + gram.k, Status.TOO_FEW_ROWS))
    return Projection(explained, gram.ww, gram.n, q, gram.k, status)


def project(gram: Gram, mask: Array | None = None) -> Projection:
    """Project w on the instruments in `mask`, (q,) bool, or on all of them.

    An instrument that depends linearly on earlier ones adds nothing, and `q` does not count it.
    """
    corner, pivots = eliminate(bordered(gram), pivot_floors(gram, mask))
    return projection_of(gram, -corner, jnp.sum(pivots > 0, dtype=corner.dtype))


def first_stage(projection: Projection) -> tuple[Cholesky, Array]:
    """The factor of x' P_z x, and a status that says whether the coefficients are identified."""
    explained = projection.explained[:-1, :-1]
    tol = tolerance(explained)
    # The second term is the rounding left when an instrument is exactly orthogonal to x.
    floors = tol * diagonal(explained) + tol**2 * diagonal(projection.total)[:-1]
    factor = cholesky(explained, floors)
    identified = factor.kept.all() & (projection.q >= projection.p)
    return factor, first_failure(projection.status, require(identified, Status.UNIDENTIFIED))


def contrast(beta: Array) -> Array:
    """The vector [-beta, 1], which turns w into the residual y - x beta."""
    return jnp.concatenate([-beta, jnp.ones(1, beta.dtype)])
