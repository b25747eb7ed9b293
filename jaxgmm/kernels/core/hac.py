"""Serial correlation: lag windows, their bandwidth, and the rows' places in time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm.kernels.numerics.linalg import cholesky

HacKernel = Literal["bartlett", "parzen", "quadratic-spectral"]


class _PlugIn(NamedTuple):
    """What the bandwidth rule of Newey and West (1994) needs to know of a kernel."""

    order: int
    constant: float
    growth: float  # the rule reads 4 (n / 100)^growth lags


_NEWEY_WEST: dict[HacKernel, _PlugIn] = {
    "bartlett": _PlugIn(order=1, constant=1.1447, growth=2 / 9),
    "parzen": _PlugIn(order=2, constant=2.6614, growth=4 / 25),
    "quadratic-spectral": _PlugIn(order=2, constant=1.3221, growth=2 / 25),
}
_SERIES_BELOW = 0.05  # the quadratic spectral window's closed form cancels below this argument


def lag_weights(kernel: HacKernel, x: Array) -> Array:
    """The lag window at x = lag / bandwidth >= 0 (Andrews 1991, eq. 2.7)."""
    if kernel == "bartlett":
        return jnp.maximum(1 - x, 0)
    if kernel == "parzen":
        return jnp.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * jnp.maximum(1 - x, 0) ** 3)
    t = 6 * math.pi * x / 5
    near = t < _SERIES_BELOW  # the series is exact to rounding there
    far = jnp.where(near, 1, t)
    series = 1 - t**2 / 10 + t**4 / 280 - t**6 / 15120
    return jnp.where(near, series, 3 * (jnp.sin(far) / far - jnp.cos(far)) / far**2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TimeGrid:
    """Where each row lies in a grid of entities by periods. A place with no row is a gap."""

    slots: Array  # (n,) flat positions in the grid
    shape: tuple[int, int] = field(metadata={"static": True})


def in_time(rows: Array, grid: TimeGrid | None, present: Array | None) -> Array:
    """(n, m) rows as (m, entities, periods), with zeros in the gaps.

    Without a grid they are one series, in which the rows that are `present` close ranks.
    """
    if grid is not None:
        places = jnp.zeros((math.prod(grid.shape), rows.shape[1]), rows.dtype)
        return places.at[grid.slots].add(rows).T.reshape(-1, *grid.shape)
    if present is not None:
        rows = jnp.zeros_like(rows).at[jnp.maximum(jnp.cumsum(present) - 1, 0)].add(rows)
    return rows.T[:, None]


def window_at_lags(series: Array, window: Callable[[Array], Array]) -> Array:
    """A window at the lags of a circle so long that a convolution of `series` does not wrap."""
    size = 1 << (2 * series.shape[-1] - 1).bit_length()
    place = jnp.arange(size, dtype=series.dtype)
    return window(jnp.minimum(place, size - place)).astype(series.dtype)


def convolve(series: Array, weights: Array) -> Array:
    """Each series under the weights from `window_at_lags`, on the whole of their circle."""
    size = weights.size
    return jnp.fft.irfft(jnp.fft.rfft(series, size) * jnp.fft.rfft(weights).real, size)


def plug_in_bandwidth(series: Array, n: Array, kernel: HacKernel) -> Array:
    """The rule of `automatic_bandwidth`, for centred moments from `in_time` that have n rows."""
    order, constant, growth = _NEWEY_WEST[kernel]
    m, entities, periods = series.shape
    flat = series.reshape(m, -1)
    f = (cholesky(flat @ flat.T).whitener @ flat).reshape(series.shape)
    lags = jnp.arange(1, min(int(4 * (entities * periods / 100) ** growth), periods - 1) + 1)
    padded = jnp.pad(f, ((0, 0), (0, 0), (0, lags.size)))

    def autocovariance(lag: Array) -> Array:
        return jnp.sum(f * jax.lax.dynamic_slice_in_dim(padded, lag, periods, axis=2))

    sigma = jnp.where(lags <= 4 * (n / 100) ** growth, jax.lax.map(autocovariance, lags), 0)
    ratio = 2 * jnp.sum(sigma * lags**order) / (jnp.sum(f * f) + 2 * sigma.sum())
    bandwidth = constant * (ratio**2 * n) ** (1 / (2 * order + 1))
    return jnp.clip(jnp.where(jnp.isnan(bandwidth), 1, bandwidth), 1, n)
