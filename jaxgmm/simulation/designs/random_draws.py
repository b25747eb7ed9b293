"""Random draws that the designs share."""

from contextlib import AbstractContextManager, nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.engine.traced import is_traced
from jaxgmm.errors import InputError
from jaxgmm.kernels.numerics.platforms import by_platform


def precision_for(key: Array, *settings: object) -> AbstractContextManager[object]:
    """A draw outside any trace is in float64, so that a key gives what it gives in a sweep."""
    if isinstance(key, int | np.integer | np.random.Generator):
        raise InputError("A design draws from a JAX key, such as `jax.random.key(0)`.")
    return nullcontext() if is_traced(jax.random.key_data(key), settings) else jax.enable_x64()


def autoregression(shocks: Array, a: ArrayLike) -> Array:
    """A stationary AR(1) of unit variance along the first axis, driven by `shocks`."""

    def in_turn(shocks: Array, a: Array) -> Array:
        def step(last: Array, new: Array) -> tuple[Array, Array]:
            return a * last + jnp.sqrt(1 - a**2) * new, last

        return jax.lax.scan(step, shocks[0], jnp.roll(shocks, -1, axis=0))[1]

    def by_doubling(shocks: Array, a: Array) -> Array:
        """Each pass adds the sums so far from as far back as they reach, so few passes do."""
        sums, reach = jnp.concatenate([shocks[:1], jnp.sqrt(1 - a**2) * shocks[1:]]), 1
        while reach < len(shocks):
            earlier = jnp.pad(sums[:-reach], [(reach, 0)] + [(0, 0)] * (shocks.ndim - 1))
            sums, a, reach = sums + a * earlier, a * a, 2 * reach
        return sums

    return by_platform(shocks, a, cpu=in_turn, accelerator=by_doubling)
