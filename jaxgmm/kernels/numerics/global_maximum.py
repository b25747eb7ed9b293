"""A global search for the maxima of two rough functions on the unit ball."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LINE = 201
_STARTS = 128  # for each dimension
_MAX_STARTS = 1024
_CHAINS = 8
_PROPOSALS = 8


def _pull_in(points: Array) -> Array:
    return points / jnp.maximum(jnp.linalg.norm(points, axis=-1, keepdims=True), 1)


def spread(directions: Array) -> Array:
    """Starts: the centre, both ends of each (m, s) direction, the sphere and the inside."""
    s = directions.shape[1]
    if s == 1:
        return jnp.linspace(-1, 1, _LINE, dtype=directions.dtype)[:, None]
    rng, count = np.random.default_rng(0), min(_STARTS * s, _MAX_STARTS)
    points = rng.normal(size=(count, s))
    radii = np.minimum(rng.uniform(0, 2, (count, 1)), 1) ** 0.5 * (np.arange(count) > 0)[:, None]
    points *= radii / np.linalg.norm(points, axis=1, keepdims=True)
    few = directions[-_STARTS:]
    ends = few / (jnp.linalg.norm(few, axis=1, keepdims=True) + jnp.finfo(few.dtype).tiny)
    return jnp.concatenate([jnp.asarray(points, few.dtype), ends, -ends])


def climb(function: Callable[[Array], Array], starts: Array) -> Array:
    """Points that do well on either output of `function`, which maps (P, s) points to (P, 2).

    For each output, several chains leave the best starts and take the best of some random steps,
    which shrink. They use no gradient, so they cross the jumps that selection makes.
    """
    s, values = starts.shape[1], function(starts)
    rounds = min(12 + 3 * s, 40)
    best, index = jax.lax.top_k(values.T, _CHAINS)
    steps = np.random.default_rng(1).normal(size=(rounds, 2, _CHAINS, _PROPOSALS, s))
    steps *= np.geomspace(0.7, 0.04, rounds)[:, None, None, None, None] / np.sqrt(s)

    def advance(state: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], Array]:
        points, best = state
        trials = _pull_in(points[:, :, None] + step)
        found = function(trials.reshape(-1, s)).reshape(*step.shape[:3], 2)
        own = jnp.concatenate([best[..., None], jnp.stack([found[0, ..., 0], found[1, ..., 1]])], 2)
        trials = jnp.concatenate([points[:, :, None], trials], axis=2)
        points = jnp.take_along_axis(trials, own.argmax(2)[..., None, None], axis=2)[:, :, 0]
        return (points, own.max(2)), points

    visited = jax.lax.scan(advance, (starts[index], best), jnp.asarray(steps, starts.dtype))[1]
    return visited[-4:].reshape(-1, s)
