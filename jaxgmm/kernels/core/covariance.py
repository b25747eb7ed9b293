"""The covariance of a sum of moments: robust, cluster and HAC, for linear and nonlinear models."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm.errors import InputError, check_option
from jaxgmm.kernels.core.status import Status, require
from jaxgmm.kernels.numerics.linalg import Cholesky, cholesky, diagonal, tolerance
from jaxgmm.kernels.numerics.products import FEW_COLUMNS, row_products, row_sums

CovarianceKind = Literal["homoskedastic", "robust", "cluster", "hac"]
HacKernel = Literal["bartlett", "parzen", "quadratic-spectral"]

# Newey and West (1994): each kernel's order, its constant, and the growth rate of the pilot lags.
_NEWEY_WEST = {
    "bartlett": (1, 1.1447, 2 / 9),
    "parzen": (2, 2.6614, 4 / 25),
    "quadratic-spectral": (2, 1.3221, 2 / 25),
}
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Covariance:
    """How moments depend on each other across rows. A pytree, so it passes through `jit`.

    Attributes:
        kind: the assumption.
        clusters: for "cluster", (n,) integer codes from 0 to `groups` - 1.
        groups: for "cluster", a static bound on the number of clusters.
        kernel: for "hac", the lag window. Lag j has weight kernel(j / bandwidth).
        bandwidth: for "hac"; None chooses it from the data. Newey-West with L lags is L + 1.
        centered: whether efficient weights subtract the moments' mean.
        nested: degrees of freedom of absorbed effects within clusters, which corrections leave out.
    """

    kind: CovarianceKind = field(default="homoskedastic", metadata=_STATIC)
    clusters: Array | None = None
    groups: int | None = field(default=None, metadata=_STATIC)
    kernel: HacKernel = field(default="bartlett", metadata=_STATIC)
    bandwidth: Array | float | None = None
    centered: bool = field(default=True, metadata=_STATIC)
    nested: int = field(default=0, metadata=_STATIC)

    def __post_init__(self) -> None:
        check_option("cov", self.kind, get_args(CovarianceKind))
        check_option("HAC kernel", self.kernel, get_args(HacKernel))
        if self.kind == "cluster" and self.groups is None:
            raise InputError("A cluster covariance needs `clusters` and their number, `groups`.")


HOMOSKEDASTIC = Covariance()


def lag_weights(kernel: HacKernel, x: Array) -> Array:
    """The lag window at x = lag / bandwidth >= 0 (Andrews 1991, eq. 2.7)."""
    if kernel == "bartlett":
        return jnp.maximum(1 - x, 0)
    if kernel == "parzen":
        return jnp.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * jnp.maximum(1 - x, 0) ** 3)
    t = 6 * math.pi * x / 5
    near = t < 0.05  # the closed form cancels there, and the series is exact to rounding
    far = jnp.where(near, 1, t)
    series = 1 - t**2 / 10 + t**4 / 280 - t**6 / 15120
    return jnp.where(near, series, 3 * (jnp.sin(far) / far - jnp.cos(far)) / far**2)


def count_rows(moments: Array, present: Array | None) -> Array:
    """The number of rows that are present, as a float."""
    rows = moments.shape[0]
    return jnp.asarray(rows if present is None else present.sum(), moments.dtype)


def _centre(moments: Array, present: Array | None) -> Array:
    centred = moments - row_sums(moments)[0] / count_rows(moments, present)
    return centred if present is None else jnp.where(present[:, None], centred, 0)


def close_gaps(moments: Array, present: Array | None) -> Array:
    """Move the present rows together, as dropping the others would; those are zero."""
    if present is None:
        return moments
    return jnp.zeros_like(moments).at[jnp.maximum(jnp.cumsum(present) - 1, 0)].add(moments)


def automatic_bandwidth(moments: Array, kernel: HacKernel, present: Array | None = None) -> Array:
    """The plug-in bandwidth of Newey and West (1994) for moments of shape (n, m), from 1 to n.

    Their rule sums the moments, which depends on units. Here the autocovariance at lag j is
    trace(inv(Gamma_0) Gamma_j) of the centred moments: the same for one moment, and unchanged
    by any linear recombination of several.
    """
    order, constant, growth = _NEWEY_WEST[kernel]
    rows, n = moments.shape[0], count_rows(moments, present)
    f = close_gaps(_centre(moments, present), present)
    f = f @ cholesky(f.T @ f).whitener.T
    lags = jnp.arange(1, min(int(4 * (rows / 100) ** growth), rows - 1) + 1)
    padded = jnp.pad(f, ((0, lags.size), (0, 0)))
    sigma = jax.lax.map(lambda j: jnp.sum(f * jax.lax.dynamic_slice_in_dim(padded, j, rows)), lags)
    sigma = jnp.where(lags <= 4 * (n / 100) ** growth, sigma, 0)
    ratio = 2 * jnp.sum(sigma * lags**order) / (jnp.sum(f * f) + 2 * sigma.sum())
    bandwidth = constant * (ratio**2 * n) ** (1 / (2 * order + 1))
    return jnp.clip(jnp.where(jnp.isnan(bandwidth), 1, bandwidth), 1, n)


def fix_bandwidth(cov: Covariance, moments: Array, present: Array | None = None) -> Covariance:
    """`cov` with an automatic bandwidth chosen once, so that later steps all share it."""
    if cov.kind != "hac" or cov.bandwidth is not None:
        return cov
    return replace(cov, bandwidth=automatic_bandwidth(moments, cov.kernel, present))


def moment_covariance(moments: Array, cov: Covariance, present: Array | None = None) -> Array:
    """S, the estimated variance of sum(moments) / sqrt(n), for moments of shape (n, m).

    `present`, (n,) bool, marks the rows that count; the moments must be zero in the others.
    """
    rows, n = moments.shape[0], count_rows(moments, present)
    f = _centre(moments, present) if cov.centered else moments
    if cov.kind == "homoskedastic":
        raise InputError("Moments need a robust, cluster or hac covariance.")
    if cov.kind == "cluster":
        f = jax.ops.segment_sum(f, cov.clusters, cov.groups)  # type: ignore[arg-type]
    if cov.kind != "hac":
        return (row_products(f.T) if f.shape[1] <= FEW_COLUMNS else f.T @ f) / n
    # f' K f with a Toeplitz K is a convolution: O(n log n) for any bandwidth, traced or not.
    bandwidth = jnp.asarray(fix_bandwidth(cov, moments, present).bandwidth)
    size = 1 << (2 * rows - 1).bit_length()
    lag = jnp.arange(size, dtype=f.dtype)
    weights = lag_weights(cov.kernel, jnp.minimum(lag, size - lag) / bandwidth).astype(f.dtype)
    f = close_gaps(f, present).T
    smoothed = jnp.fft.irfft(jnp.fft.rfft(f, size) * jnp.fft.rfft(weights).real, size)[:, :rows]
    s = f @ smoothed.T / n
    return (s + s.T) / 2


def independent_units(cov: Covariance, n: Array, present: Array | None = None) -> Array:
    """The number of clusters that hold a row, or n under any other covariance."""
    if cov.kind != "cluster":
        return n
    assert cov.clusters is not None
    rows = jnp.ones(cov.clusters.shape, n.dtype) if present is None else present.astype(n.dtype)
    return jnp.sum(jax.ops.segment_sum(rows, cov.clusters, cov.groups) > 0, dtype=n.dtype)


def factor_covariance(
    s: Array, mask: Array, cov: Covariance, units: Array
) -> tuple[Cholesky, Array]:
    """The factor of the block of S in `mask`, and a status that says whether it has full rank.

    `units` is from `independent_units`. It bounds the rank, whatever rounding makes of the pivots.
    """
    factor = cholesky(s, jnp.where(mask, tolerance(s) * diagonal(s), jnp.inf))
    full = jnp.all(factor.kept == mask) & (units - cov.centered >= mask.sum())
    return factor, require(full, Status.SINGULAR_COVARIANCE)


def moment_rows(z: Array, w: Array) -> Array:
    """Each column of z times each column of w, (n, r q)."""
    return (w[:, :, None] * z[:, None, :]).reshape(len(z), -1)


def instrument_moments(z: Array, w: Array, cov: Covariance, present: Array | None = None) -> Array:
    """The covariance of the moments z w_a with z w_b for all a and b: (p + 1, p + 1, q, q).

    The moment covariance of z (y - x beta) is quadratic in beta, so this one array gives it for
    every trial value and every subset, through `covariance_at`, without another pass over rows.
    """
    q, r = z.shape[1], w.shape[1]
    s = moment_covariance(moment_rows(z, w), cov, present)
    return s.reshape(r, q, r, q).transpose(0, 2, 1, 3)


def covariance_at(fourth: Array, weights: Array) -> Array:
    """The (q, q) covariance of the moments z (w @ weights), from `instrument_moments`."""
    terms = [a * b * fourth[i, j] for i, a in enumerate(weights) for j, b in enumerate(weights)]
    return sum(terms[1:], terms[0])
