"""A logarithm that vectorises. On the CPU, JAX 0.10 calls the C library for each float64."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1 / 2)
_TERMS = 11  # the next is below 1e-18


@jax.custom_jvp
def log(x: Array) -> Array:
    """ln x = e ln 2 + 2 atanh((m - 1) / (m + 1)) for x = m 2^e with m near 1."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    small = x < 2.0**-1022
    bits = jax.lax.bitcast_convert_type(jnp.where(small, x * 2.0**54, x), jnp.int64)
    exponent = ((bits - _ROOT_HALF) >> 32).astype(jnp.int32) >> 20
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent.astype(jnp.int64) << 52), x.dtype)
    s, series = (mantissa - 1) / (mantissa + 1), jnp.zeros_like(x)
    for j in reversed(range(_TERMS)):
        series = series * (s * s) + 2 / (2 * j + 1)
    value = (exponent.astype(x.dtype) - jnp.where(small, 54, 0)) * math.log(2) + s * series
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


@log.defjvp
def _log_jvp(primals: Any, changes: Any) -> tuple[Array, Array]:
    return log(*primals), changes[0] / primals[0]
