"""A global search for the maxima of two rough functions on the unit ball."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LINE = 201  # starts, if the ball has one dimension
_STARTS = 128  # for each dimension
_MAX_STARTS = 1024
_CHAINS = 8  # for each function
_PROPOSALS = 8  # for each chain in each round
_BASE_ROUNDS = 12
_ROUNDS_PER_DIMENSION = 3
_MAX_ROUNDS = 40
_KEPT_ROUNDS = 4  # the points of this many last rounds are returned
_FIRST_STEP = 0.7  # the typical length of a step, which shrinks geometrically
_LAST_STEP = 0.04


class _Chains(NamedTuple):
    """The state of `climb`. The first axis says which of the two functions a chain climbs."""

    points: Array  # (2, chains, s)
    values: Array  # (2, chains)


def _pull_in(points: Array) -> Array:
    return points / jnp.maximum(jnp.linalg.norm(points, axis=-1, keepdims=True), 1)


def spread(directions: Array) -> Array:
    """Starts: the centre, both ends of each (m, s) direction, the sphere and the inside."""
    s = directions.shape[1]
    if s == 1:
        return jnp.linspace(-1, 1, _LINE, dtype=directions.dtype)[:, None]
    rng = np.random.default_rng(0)
    count = min(_STARTS * s, _MAX_STARTS)
    points = rng.normal(size=(count, s))
    radii = np.minimum(rng.uniform(0, 2, (count, 1)), 1) ** 0.5  # half lie on the sphere
    radii[0] = 0  # the centre
    points *= radii / np.linalg.norm(points, axis=1, keepdims=True)
    few = directions[-_STARTS:]
    ends = few / (jnp.linalg.norm(few, axis=1, keepdims=True) + jnp.finfo(few.dtype).tiny)
    return jnp.concatenate([jnp.asarray(points, few.dtype), ends, -ends])


def climb(function: Callable[[Array], Array], starts: Array) -> Array:
    """Points that do well on either output of `function`, which maps (P, s) points to (P, 2).

    For each output, several chains leave the best starts and take the best of some random steps,
    which shrink. They use no gradient, so they cross the jumps that selection makes.
    """
    s = starts.shape[1]
    values = function(starts)
    rounds = min(_BASE_ROUNDS + _ROUNDS_PER_DIMENSION * s, _MAX_ROUNDS)
    best, index = jax.lax.top_k(values.T, _CHAINS)
    steps = np.random.default_rng(1).normal(size=(rounds, 2, _CHAINS, _PROPOSALS, s))
    steps *= np.geomspace(_FIRST_STEP, _LAST_STEP, rounds)[:, None, None, None, None] / np.sqrt(s)

    def advance(chains: _Chains, step: Array) -> tuple[_Chains, Array]:
        trials = _pull_in(chains.points[:, :, None] + step)
        found = function(trials.reshape(-1, s)).reshape(*step.shape[:3], 2)
        own = jnp.stack([found[0, ..., 0], found[1, ..., 1]])
        # A chain's current point competes with its trials.
        own = jnp.concatenate([chains.values[..., None], own], axis=2)
        trials = jnp.concatenate([chains.points[:, :, None], trials], axis=2)
        points = jnp.take_along_axis(trials, own.argmax(2)[..., None, None], axis=2)[:, :, 0]
        return _Chains(points, own.max(2)), points

    first = _Chains(starts[index], best)
    _, visited = jax.lax.scan(advance, first, jnp.asarray(steps, starts.dtype))
    return visited[-_KEPT_ROUNDS:].reshape(-1, s)
