"""A logarithm that vectorises. On the CPU, JAX 0.10 calls the C library for each float64."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_TERMS = 11  # the next is below 1e-18


@jax.custom_jvp
def log(x: Array) -> Array:
    """ln x = e ln 2 + 2 atanh((m - 1) / (m + 1)) for x = m 2^e with m near 1."""
    mantissa, exponent = jnp.frexp(x)
    low = mantissa < math.sqrt(0.5)
    mantissa = jnp.where(low, 2 * mantissa, mantissa)
    s, series = (mantissa - 1) / (mantissa + 1), jnp.zeros_like(x)
    for j in reversed(range(_TERMS)):
        series = series * (s * s) + 2 / (2 * j + 1)
    value = (exponent - low).astype(x.dtype) * math.log(2) + s * series
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


@log.defjvp
def _log_jvp(primals: Any, changes: Any) -> tuple[Array, Array]:
    return log(*primals), changes[0] / primals[0]
