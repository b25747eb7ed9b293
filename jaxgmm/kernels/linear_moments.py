"""The continuously updated objective of a linear model under any covariance, without its rows.

A direction a stands for the residual w a, whatever its length, so infinite coefficients are
ordinary directions. The objective is S(a) = g(a)' inv(V(a)) g(a), where g(a) sums the moments
z (w a) and V(a) is its variance (Stock, Wright and Yogo 2002, eq. 11).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.kernels.covariance import (
    Covariance,
    covariance_at,
    independent_units,
    instrument_moments,
)
from jaxgmm.kernels.gram import Projection
from jaxgmm.kernels.linalg import Cholesky, cholesky, complement, diagonal, eigh, mm, tolerance
from jaxgmm.kernels.sample import Sample
from jaxgmm.kernels.spectrum import spectrum
from jaxgmm.kernels.status import Status, first_failure, require

_STARTS = 24  # for each free dimension
_MAX_STEPS = 60


class LinearMoments(NamedTuple):
    """What robust tests need from a data set. Both z and w are taken in orthonormal bases."""

    sums: Array  # (q, r) z'w, with r = p + 1
    variance: Array  # (r, r, q, q) the covariance of each column of `sums` with each
    root: Array  # (r, r) upper triangular: from weights on [x, y] to a direction
    kept: Array  # (q,) the instruments in use
    projection: Projection
    df_denominator: Array  # of the F form: n - q - k, or clusters - q
    status: Array

    def within(self, basis: Array) -> "LinearMoments":
        """The moments of the combinations of w in the columns of `basis`."""
        variance = jnp.einsum("ia,jb,ijkl->abkl", basis, basis, self.variance)
        return self._replace(sums=mm(self.sums, basis), variance=variance)

    def factor(self, variance: Array) -> tuple[Cholesky, Array]:
        """The factor of the (q, q) variance at a unit direction, and whether it has full rank."""
        size = jnp.maximum(diagonal(variance).max(), 1 / self.projection.n)
        factor = cholesky(variance, jnp.where(self.kept, tolerance(variance) * size, jnp.inf))
        return factor, jnp.all(factor.kept == self.kept)


def linear_moments(sample: Sample, cov: Covariance, small_sample: bool = False) -> LinearMoments:
    """Reduce the rows once, for tests under a robust, cluster or HAC covariance.

    `small_sample` scales the variance by n / (n - q - k), or G / (G - q) with G clusters, which
    makes S / q Hotelling's F. An automatic bandwidth is chosen from z times all of w.
    """
    on, basis = sample.projection, sample.instruments.basis
    factor = cholesky(on.total)
    w = mm(sample.w, factor.whitener.T)
    units = independent_units(cov, on.n, sample.present)
    free = units - on.q - (0 if cov.kind == "cluster" else on.k)
    scale = on.n * (units / free if small_sample else 1)
    variance = scale * instrument_moments(basis, w, cov, sample.present)
    enough = factor.kept.all() & (units > on.q)
    status = first_failure(on.status, require(enough, Status.SINGULAR_COVARIANCE))
    kept = sample.instruments.factor.kept
    return LinearMoments(basis.T @ w, variance, factor.root, kept, on, free, status)


class Whitened(NamedTuple):
    """The moments at one direction, with inv(V) = whitener' whitener."""

    moments: Array  # (q,) whitener g
    whitener: Array
    links: Array  # (r, q, q) the covariance of each column of the sums with g
    full: Array  # whether V has full rank


def whiten(model: LinearMoments, direction: Array) -> Whitened:
    """Factorise the variance at a direction. The objective is the square of `moments`."""
    factor, full = model.factor(covariance_at(model.variance, direction))
    links = jnp.sum(model.variance * direction[:, None, None], axis=1)
    return Whitened(mm(factor.whitener, model.sums, direction), factor.whitener, links, full)


def _newton_step(model: LinearMoments, direction: Array) -> tuple[Array, Array, Array]:
    """S, a step downhill that treats negative curvature as positive, and the gain it promises."""
    at, sideways = whiten(model, direction), complement(direction)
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


def _descend(model: LinearMoments, start: Array) -> tuple[Array, Array, Array]:
    """The local minimum's direction and value, and whether the descent reached it."""
    eps = jnp.finfo(start.dtype).eps

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        direction, value, step, gain, count = state
        trial = (direction + step) / jnp.linalg.norm(direction + step)
        new = (trial, *_newton_step(model, trial))
        old = (direction, value, step / 4, gain / 4)
        better = new[1] <= value * (1 + 100 * eps)
        return (*(jnp.where(better, a, b) for a, b in zip(new, old, strict=True)), count + 1)

    def moving(state: tuple[Array, ...]) -> Array:
        return (state[-1] == 0) | (state[3] > eps * (1 + state[1]))

    far = jnp.full_like(start[0], jnp.inf)
    state: tuple[Array, ...] = (start, far, jnp.zeros_like(start), far, jnp.int32(0))
    state = jax.lax.while_loop(lambda s: moving(s) & (s[-1] < _MAX_STEPS), advance, state)
    return state[0], state[1], ~moving(state)


def _spread(dimension: int) -> np.ndarray:
    """Unit vectors spread over a half sphere, with the first axis first."""
    if dimension == 2:
        angles = np.arange(_STARTS) * np.pi / _STARTS
        return np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.random.default_rng(0).normal(size=(_STARTS * (dimension - 1), dimension))
    points[0] = np.eye(dimension)[0]
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def minimise(model: LinearMoments, basis: Array) -> tuple[Array, Array]:
    """The unit direction with the least S in the span of `basis`, and whether it converged.

    S can have several local minima. Newton's method starts from LIML's direction, and from the
    best of many spread over all the others.
    """
    if basis.shape[1] == 1:
        return basis[:, 0] / jnp.linalg.norm(basis), jnp.asarray(True)
    sums = mm(model.sums, basis)
    basis = mm(basis, spectrum(mm(sums.T, sums), mm(basis.T, basis)).vectors)
    inner, starts = model.within(basis), jnp.asarray(_spread(basis.shape[1]), basis.dtype)
    values = jax.vmap(lambda a: jnp.sum(whiten(inner, a).moments ** 2))(starts[1:])
    chosen = jnp.stack([starts[0], starts[1 + jnp.argmin(values)]])
    directions, values, converged = jax.vmap(lambda a: _descend(inner, a))(chosen)
    best = jnp.argmin(values)
    return mm(basis, directions[best]), converged[best]
