"""The continuously updated objective of moments that are linear in a direction, without their rows.

A direction a stands for the residual w a, whatever its length, so infinite coefficients are
ordinary directions. The objective is S(a) = g(a)' inv(V(a)) g(a), where g(a) sums the moments
z (w a) and V(a) is its variance (Stock, Wright and Yogo 2002, eq. 11).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.kernels.core.covariance import covariance_at
from jaxgmm.kernels.core.spectrum import spectrum
from jaxgmm.kernels.numerics.eigen import eigh
from jaxgmm.kernels.numerics.linalg import Cholesky, cholesky, complement, diagonal, tolerance
from jaxgmm.kernels.numerics.products import mm

_STARTS = 24  # for each free dimension
_MAX_STEPS = 60
_ROUNDING = 100  # a step that raises S by at most this many machine epsilons of it is taken
_SHRINK = 4  # a step that is not taken is divided by this


class Bilinear(NamedTuple):
    """The sums of q moments for each of r columns, scaled to variances near 1 / n.

    A direction a, (r,), combines the columns. Its moments sum to sums @ a, and the variance of
    that is the sum over i and j of a[i] a[j] variance[i, j].

    Attributes:
        sums: (q, r), each moment summed over the rows. In a linear model this is z' w.
        variance: (r, r, q, q), where [i, j] is the covariance of column i of `sums` with column j.
        kept: (q,) bool, the moments in use.
        n: the number of rows, as a float.
        units: the number of clusters that hold a row, or n without clusters, as a float.
    """

    sums: Array
    variance: Array
    kept: Array
    n: Array
    units: Array

    def within(self, basis: Array) -> "Bilinear":
        """The moments of the combinations in the columns of `basis`."""
        variance = jnp.einsum("ia,jb,ijkl->abkl", basis, basis, self.variance)
        return self._replace(sums=mm(self.sums, basis), variance=variance)

    def factor(self, variance: Array) -> tuple[Cholesky, Array]:
        """The factor of the (q, q) variance at a unit direction, and whether it has full rank."""
        size = jnp.maximum(diagonal(variance).max(), 1 / self.n)
        factor = cholesky(variance, jnp.where(self.kept, tolerance(variance) * size, jnp.inf))
        return factor, jnp.all(factor.kept == self.kept)


class Whitened(NamedTuple):
    """The moments at one direction, with inv(V) = whitener' whitener."""

    moments: Array  # (q,) whitener g
    whitener: Array
    links: Array  # (r, q, q) the covariance of each column of the sums with g
    full: Array  # whether V has full rank


def whiten(model: Bilinear, direction: Array) -> Whitened:
    """Factorise the variance at a direction. The objective is the square of `moments`."""
    factor, full = model.factor(covariance_at(model.variance, direction))
    links = jnp.sum(model.variance * direction[:, None, None], axis=1)
    return Whitened(mm(factor.whitener, model.sums, direction), factor.whitener, links, full)


def variance_ratios(model: Bilinear, directions: Array) -> Array:
    """(q, q) the variance at the second of (r, 2) directions, where that at the first is I.

    If it has a large eigenvalue, the variance changes its form within a short way of the first.
    """
    first, second = (covariance_at(model.variance, own) for own in directions.T)
    whitener = model.factor(first)[0].whitener
    return whitener @ second @ whitener.T


def _newton_step(model: Bilinear, direction: Array) -> tuple[Array, Array, Array]:
    """S, a step downhill that treats negative curvature as positive, and the gain it promises."""
    at = whiten(model, direction)
    sideways = complement(direction)
    weights = mm(at.whitener.T, at.moments)
    forward = jnp.sum(at.links * weights, axis=2).T
    backward = jnp.sum(at.links * weights[:, None], axis=1).T
    gradient = mm(weights, model.sums - forward, sideways)
    change = mm(at.whitener, model.sums - forward - backward)
    hessian = mm(change.T, change) - jnp.sum(model.variance * jnp.outer(weights, weights), (2, 3))
    curvatures, axes = eigh(mm(sideways.T, hessian, sideways))
    slopes = mm(gradient, axes)
    step = -slopes / (jnp.abs(curvatures) + jnp.abs(slopes) + jnp.finfo(slopes.dtype).tiny)
    value = jnp.where(at.full, jnp.sum(at.moments**2), jnp.inf)
    return value, mm(sideways, axes, step), -jnp.sum(slopes * step)


class _Descent(NamedTuple):
    """The state of `descend`."""

    direction: Array  # the best so far
    value: Array  # S there
    step: Array  # the next one to try
    gain: Array  # the fall in S that it promises
    steps: Array


def descend(model: Bilinear, start: Array) -> tuple[Array, Array, Array]:
    """The local minimum's direction and value, and whether the descent reached it."""
    eps = jnp.finfo(start.dtype).eps

    def advance(state: _Descent) -> _Descent:
        trial = (state.direction + state.step) / jnp.linalg.norm(state.direction + state.step)
        value, step, gain = _newton_step(model, trial)
        better = value <= state.value * (1 + _ROUNDING * eps)
        return _Descent(
            direction=jnp.where(better, trial, state.direction),
            value=jnp.where(better, value, state.value),
            step=jnp.where(better, step, state.step / _SHRINK),
            gain=jnp.where(better, gain, state.gain / _SHRINK),
            steps=state.steps + 1,
        )

    def moving(state: _Descent) -> Array:
        return (state.steps == 0) | (state.gain > eps * (1 + state.value))

    def unfinished(state: _Descent) -> Array:
        return moving(state) & (state.steps < _MAX_STEPS)

    far = jnp.full_like(start[0], jnp.inf)
    first = _Descent(start, value=far, step=jnp.zeros_like(start), gain=far, steps=jnp.int32(0))
    last = jax.lax.while_loop(unfinished, advance, first)
    return last.direction, last.value, ~moving(last)


def half_sphere(dimension: int) -> np.ndarray:
    """Unit vectors spread over a half sphere, with the first axis first."""
    if dimension == 2:
        angles = np.arange(_STARTS) * np.pi / _STARTS
        return np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.random.default_rng(0).normal(size=(_STARTS * (dimension - 1), dimension))
    points[0] = np.eye(dimension)[0]
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def minimise(model: Bilinear, basis: Array) -> tuple[Array, Array]:
    """The unit direction with the least S in the span of `basis`, and whether it converged.

    S can have several local minima. Newton's method starts from LIML's direction, and from the
    best of many spread over all the others.
    """
    if basis.shape[1] == 1:
        return basis[:, 0] / jnp.linalg.norm(basis), jnp.asarray(True)
    sums = mm(model.sums, basis)
    basis = mm(basis, spectrum(mm(sums.T, sums), mm(basis.T, basis)).vectors)
    inner = model.within(basis)
    starts = jnp.asarray(half_sphere(basis.shape[1]), basis.dtype)
    values = jax.vmap(lambda a: jnp.sum(whiten(inner, a).moments ** 2))(starts[1:])
    chosen = jnp.stack([starts[0], starts[1 + jnp.argmin(values)]])
    directions, values, converged = jax.vmap(lambda a: descend(inner, a))(chosen)
    best = jnp.argmin(values)
    return mm(basis, directions[best]), converged[best]


class Parts(NamedTuple):
    """S at a direction, and the statistics that Kleibergen's (2005) tests draw from it."""

    objective: Array
    score: Array  # the part of S along the Jacobian, once that is made independent of the moments
    plain_score: Array  # the part along all but the last column, as they are
    strength: Array  # a statistic for the rank of the independent Jacobian
    full: Array


def _square_along(columns: Array, vector: Array) -> Array:
    """The squared length of the projection of `vector` on the columns."""
    return jnp.sum(mm(cholesky(mm(columns.T, columns)).whitener, columns.T, vector) ** 2)


class Jacobian(NamedTuple):
    """The sums for the r - 1 directions beside one, less their regression on its moments."""

    sums: Array  # (q, r - 1)
    variance: Array  # (r - 1, r - 1, q, q)

    def noise(self, at: Whitened, kept: Array) -> Array:
        """The square matrix whose Kronecker product with V is nearest to `variance`."""
        return jnp.sum(self.variance * mm(at.whitener.T, at.whitener), (2, 3)) / kept.sum()


def independent_jacobian(model: Bilinear, at: Whitened, direction: Array) -> Jacobian:
    """The Jacobian that is independent of the moments at a direction."""
    sideways = complement(direction)
    side = model.within(sideways)
    links = jnp.einsum("ia,ikl->akl", sideways, at.links) @ at.whitener.T
    sums = side.sums - jnp.sum(links * at.moments, axis=2).T
    return Jacobian(sums, side.variance - jnp.einsum("akm,blm->abkl", links, links))


def decompose(model: Bilinear, direction: Array) -> Parts:
    """The statistics at a direction."""
    at = whiten(model, direction)
    return parts_of(model, at, independent_jacobian(model, at, direction))


def parts_of(model: Bilinear, at: Whitened, jacobian: Jacobian) -> Parts:
    """The statistics from the moments and their independent Jacobian."""
    white = mm(at.whitener, jacobian.sums)
    # The Jacobian's weakest column, as if its variance were a Kronecker product; then that column
    # against its own variance, unless there are too few clusters to invert it.
    information = mm(white.T, white)
    noise = jacobian.noise(at, model.kept)
    weakest = spectrum(information, information + noise)
    b = weakest.vectors[:, 0] / jnp.linalg.norm(weakest.vectors[:, 0])
    factor, full = model.factor(jnp.einsum("a,b,abkl->kl", b, b, jacobian.variance))
    full &= model.units > 2 * model.kept.sum()
    own = jnp.sum(mm(factor.whitener, jacobian.sums, b) ** 2)
    strength = jnp.where(full, own, weakest.roots[0])
    # Two-way clusters can make the noise negative. That is no evidence of strength.
    slack = tolerance(noise) ** 0.5 * (1 + jnp.abs(noise).max()) * jnp.eye(b.size, dtype=b.dtype)
    strength = jnp.where(cholesky(noise + slack).kept.all(), strength, 0)
    plain = _square_along(mm(at.whitener, model.sums[:, :-1]), at.moments)
    return Parts(jnp.sum(at.moments**2), _square_along(white, at.moments), plain, strength, at.full)
