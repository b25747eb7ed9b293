"""The covariance of a sum of moments: robust, cluster and HAC, for linear and nonlinear models."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm.errors import InputError, check_option
from jaxgmm.kernels.core.status import Status, require
from jaxgmm.kernels.numerics.linalg import Cholesky, cholesky, diagonal, tolerance
from jaxgmm.kernels.numerics.products import FEW_COLUMNS, row_products, row_sums

CovarianceKind = Literal["homoskedastic", "robust", "cluster", "hac"]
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
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Covariance:
    """How moments depend on each other across rows. A pytree, so it passes through `jit`.

    `moment_covariance` gives the formulas. `clusters` and `bandwidth` may be traced, and the other
    fields are static. An unknown option, or "cluster" without `groups`, raises an `InputError`.

    Attributes:
        kind: "homoskedastic"; "robust", for independent rows of any variance; "cluster", for
            dependence within groups of rows; or "hac", for serial correlation in the rows' order.
        clusters: for "cluster", (n,) integer codes from 0 to `groups` - 1.
        groups: for "cluster", a bound on the number of clusters. Unused codes do not count.
        kernel: for "hac", the lag window: "bartlett", "parzen" or "quadratic-spectral".
            Lag j has the weight kernel(j / bandwidth).
        bandwidth: for "hac", a positive scalar, or None for `automatic_bandwidth`. The Newey-West
            estimator with L lags is "bartlett" with a bandwidth of L + 1.
        centered: whether the moments' mean is subtracted before their covariance is taken, as for
            efficient weights and J.
        nested: how many of the k controls are absorbed effects that lie within clusters. The
            small-sample factor of `linear_fit` does not count them.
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
    near = t < _SERIES_BELOW  # the series is exact to rounding there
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
    """Choose a HAC bandwidth by the plug-in rule of Newey and West (1994).

    The bandwidth is c (n a^2)^(1 / (2 r + 1)), with a = 2 sum j^r s_j / (s_0 + 2 sum s_j). The
    sums run over the lags j from 1 to 4 (n / 100)^g, rounded down. (r, c, g) is (1, 1.1447, 2/9)
    for "bartlett", (2, 2.6614, 4/25) for "parzen" and (2, 1.3221, 2/25) for "quadratic-spectral".

    Their s_j is the autocovariance of the sum of the moments, which depends on units. Here it is
    trace(inv(Gamma_0) Gamma_j), with Gamma_j the autocovariance matrix of the centred moments.
    That gives the same bandwidth for one moment, and is unchanged by recombining several.

    Args:
        moments: (n, m), one row for each period, in order of time.
        kernel: the lag window for which the bandwidth is meant.
        present: (n,) bool, the rows that count, or None for all. The moments must be zero in the
            other rows, which are treated as if they had been deleted.

    Returns:
        A scalar from 1 to n, not rounded. There is no status: where the rule is undefined, as for
        moments that are all zero, the bandwidth is 1.
    """
    order, constant, growth = _NEWEY_WEST[kernel]
    rows = moments.shape[0]
    n = count_rows(moments, present)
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


def cluster_sums(rows: Array, cov: Covariance) -> Array:
    """The sum of the rows within each cluster: from (n, ...) to (groups, ...)."""
    assert cov.clusters is not None
    return jax.ops.segment_sum(rows, cov.clusters, cov.groups)


def circular_lags(rows: Array) -> tuple[int, Array]:
    """A power of two at which a convolution of the rows does not wrap, and each place's lag."""
    size = 1 << (2 * len(rows) - 1).bit_length()
    place = jnp.arange(size, dtype=rows.dtype)
    return size, jnp.minimum(place, size - place)


def moment_covariance(moments: Array, cov: Covariance, present: Array | None = None) -> Array:
    """Estimate S, the variance of the sum of the moments over sqrt(n).

    Let f_i be row i of the moments, less their mean if `cov.centered`. Then n S is

        "robust":   the sum over rows of f_i f_i' (White 1980);
        "cluster":  the sum over clusters of F_g F_g', where F_g sums the f_i of cluster g;
        "hac":      the sum over i and j of kernel(|i - j| / bandwidth) f_i f_j' (Andrews 1991).

    Args:
        moments: (n, m), one row for each observation.
        cov: the kind of covariance and its settings. "homoskedastic" raises an `InputError`,
            because it needs the residuals apart from the instruments.
        present: (n,) bool, the rows that count, or None for all. The moments must be zero in the
            other rows, which are treated as if they had been deleted.

    Returns:
        S, (m, m), with no small-sample correction. There is no status, and S may be singular.
    """
    rows = moments.shape[0]
    n = count_rows(moments, present)
    f = _centre(moments, present) if cov.centered else moments
    if cov.kind == "homoskedastic":
        raise InputError("Moments need a robust, cluster or hac covariance.")
    if cov.kind == "cluster":
        f = cluster_sums(f, cov)
    if cov.kind != "hac":
        return (row_products(f.T) if f.shape[1] <= FEW_COLUMNS else f.T @ f) / n
    # f' K f with a Toeplitz K is a convolution: O(n log n) for any bandwidth, traced or not.
    bandwidth = jnp.asarray(fix_bandwidth(cov, moments, present).bandwidth)
    size, lags = circular_lags(f)
    weights = lag_weights(cov.kernel, lags / bandwidth).astype(f.dtype)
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
    return jnp.sum(cluster_sums(rows, cov) > 0, dtype=n.dtype)


def factor_covariance(
    s: Array, mask: Array, cov: Covariance, units: Array
) -> tuple[Cholesky, Array]:
    """The factor of the block of S in `mask`, and a status that says whether it has full rank.

    `units` is from `independent_units`. It bounds the rank, whatever rounding makes of the pivots.
    """
    factor = cholesky(s, jnp.where(mask, tolerance(s) * diagonal(s), jnp.inf))
    greatest_rank = units - 1 if cov.centered else units
    full = jnp.all(factor.kept == mask) & (greatest_rank >= mask.sum())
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
