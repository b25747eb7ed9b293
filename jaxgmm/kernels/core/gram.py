"""Cross-products, and their split into what a set of instruments explains and what it leaves.

Throughout the kernels there are n rows, p endogenous regressors x, q excluded instruments z
and k controls, and w = [x, y]. Under homoskedasticity every linear statistic is a function of
a `Projection`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm.kernels.core.status import Status, first_failure, require
from jaxgmm.kernels.numerics.lanes import on_lanes, stored
from jaxgmm.kernels.numerics.linalg import (
    Cholesky,
    cholesky,
    diagonal,
    eliminate,
    tolerance,
    with_border,
)
from jaxgmm.kernels.numerics.products import mm, quadratic, total


class Gram(NamedTuple):
    """Sums of cross-products of the instruments z and w = [x, y], net of the controls.

    Under homoskedasticity they hold all that the data say about any subset of the instruments.
    `cross_products` builds them from rows, and `project` takes them further.

    Attributes:
        zz: (q, q), z' z.
        zw: (q, p + 1), z' w.
        ww: (p + 1, p + 1), w' w.
        n: the number of rows, as a float.
        k: the number of controls that were partialled out, as a float.
        status: a code of `Status`; see `prepare`. The arrays are not set to NaN on failure.
    """

    zz: Array
    zw: Array
    ww: Array
    n: Array
    k: Array
    status: Array


class Projection(NamedTuple):
    """The regression of w = [x, y] on one set of instruments, both net of the controls.

    The homoskedastic estimators and tests start from it. It comes from `project`, or is the
    `projection` of a `Sample`.

    Attributes:
        explained: (p + 1, p + 1), w' P_z w, where P_z projects on the set.
        total: (p + 1, p + 1), w' w.
        n: the number of rows, as a float.
        q: the number of linearly independent instruments in the set, as a float.
        k: the number of controls that were partialled out, as a float.
        status: a code of `Status`; see `project`. The arrays are not set to NaN on failure.
    """

    explained: Array
    total: Array
    n: Array
    q: Array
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
    return with_border(gram.zz, gram.zw)


@on_lanes
def present_instruments(zz: Array) -> Array:
    """(q,) which instruments are not zero."""
    return diagonal(zz) > 0


def pivot_floors(gram: Gram, mask: Array | None = None) -> Array:
    """The pivot at which each instrument counts as dependent; infinite outside `mask`."""
    floors = tolerance(gram.zz) * diagonal(gram.zz)
    return floors if mask is None else jnp.where(mask, floors, jnp.inf)


def projection_of(gram: Gram, explained: Array, q: Array) -> Projection:
    """The `Projection` on q instruments that explain `explained`."""
    status = first_failure(gram.status, require(gram.n > q + gram.k, Status.TOO_FEW_ROWS))
    return Projection(explained, gram.ww, gram.n, q, gram.k, status)


def project(gram: Gram, mask: Array | None = None) -> Projection:
    """Project w = [x, y] on a set of instruments: w' P_z w = w' z inv(z' z) z' w.

    An instrument that depends linearly on earlier ones in the set adds nothing, and the result's
    `q` does not count it. No rows are read, so the cost does not depend on n.

    Args:
        gram: the cross-products, from `cross_products` or from a design's `gram`.
        mask: (q,) bool, the instruments to use, or None for all.

    Returns:
        A `Projection`. Its status is that of `gram` if that failed, and otherwise `TOO_FEW_ROWS`
        unless n > q + k.

    Example:
        >>> import jax, jaxgmm as jg
        >>> from jaxgmm import kernels as k
        >>> design = jg.designs.LinearIV(500, [0.8, 0.4, 0.0], beta=1.0, rho=0.5)
        >>> with jax.enable_x64():
        ...     gram = design.gram(jax.random.key(0))
        ...     two = k.project(gram, jax.numpy.array([True, True, False]))
        ...     print(f"q = {two.q:.0f}, R2 of x = {two.explained[0, 0] / two.total[0, 0]:.2f}")
        q = 2, R2 of x = 0.48
    """
    explained, _, rank = regress(gram, mask)
    return projection_of(gram, explained, rank)


@on_lanes
def regress(gram: Gram, mask: Array | None) -> tuple[Array, Array, Array]:
    """w' P_z w, each instrument's pivot, and the number of those that are not zero."""
    corner, pivots = eliminate(bordered(gram), stored(pivot_floors(gram, mask)))
    return -corner, pivots, total((pivots > 0).astype(corner.dtype))


def strength_floor(explained: Array, whole: Array) -> Array:
    """The pivot of x' P_z x that counts as zero, from a regressor's own x' P_z x and x'x."""
    tol = tolerance(explained)
    # The second term is the rounding left when an instrument is exactly orthogonal to x.
    return tol * explained + tol**2 * whole


def first_stage(projection: Projection) -> tuple[Cholesky, Array]:
    """The factor of x' P_z x, and a status that says whether the coefficients are identified."""
    explained = projection.explained[:-1, :-1]
    factor = cholesky(
        explained, strength_floor(diagonal(explained), diagonal(projection.total)[:-1])
    )
    identified = factor.kept.all(axis=0) & (projection.q >= len(explained))
    return factor, first_failure(projection.status, require(identified, Status.UNIDENTIFIED))


def contrast(beta: Array) -> Array:
    """The vector [-beta, 1], which turns w into the residual y - x beta."""
    return jnp.concatenate([-beta, jnp.ones((1, *beta.shape[1:]), beta.dtype)])


def apart_from(products: Array, weights: Array) -> Array:
    """The (p + 1, p) weights on w of x less its regression on the residual w @ weights.

    `products` is w'w for a plain regression, or w' M_z w for one that holds the instruments too.
    """
    regressors = jnp.eye(len(weights), len(weights) - 1, dtype=weights.dtype)
    along = mm(products, weights)[:-1]
    return regressors - jnp.outer(weights, along) / quadratic(products, weights)
