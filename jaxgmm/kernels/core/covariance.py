"""The covariance of a sum of moments: robust, cluster and HAC, for linear and nonlinear models."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple, TypeVar, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.errors import InputError, check_option
from jaxgmm.kernels.core.hac import (
    HacKernel,
    TimeGrid,
    convolve,
    in_time,
    lag_weights,
    plug_in_bandwidth,
    window_at_lags,
)
from jaxgmm.kernels.core.status import Status, first_failure, require
from jaxgmm.kernels.numerics.groups import group_sums
from jaxgmm.kernels.numerics.lanes import stored_in_batch
from jaxgmm.kernels.numerics.linalg import Cholesky, cholesky, diagonal, tolerance
from jaxgmm.kernels.numerics.products import FEW_COLUMNS, row_products, row_sums

CovarianceKind = Literal["homoskedastic", "robust", "cluster", "hac"]


Count = TypeVar("Count", int, Array | int)

_STATIC = {"static": True}
_LARGE, _BLOCK = 2**22, 4096  # numbers in the moments, and the rows to take at a time beyond that


class SecondWay(NamedTuple):
    """A second clustering of the rows, beside that of a `Covariance`."""

    clusters: Array  # (n,) codes, which the covariance's `groups` bounds too
    cells: Array  # (n,) codes from 0 of the pairs of a first and a second cluster


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Covariance:
    """How moments depend on each other across rows. A pytree, so it passes through `jit`.

    `moment_covariance` gives the formulas. `clusters` and `bandwidth` may be traced, and the other
    fields are static. An unknown option, or "cluster" without `groups`, raises an `InputError`.

    Attributes:
        kind: "homoskedastic"; "robust", for independent rows of any variance; "cluster", for
            dependence within groups of rows; or "hac", for serial correlation in the rows' order.
        clusters: for "cluster", (n,) integer codes from 0 to `groups` - 1, or from 1 to `groups`.
            Codes that are negative, or span more than `groups`, give the status `BAD_CLUSTERS`.
        groups: for "cluster", a bound on the number of clusters. Unused codes do not count.
        kernel: for "hac", the lag window: "bartlett", "parzen" or "quadratic-spectral".
            Lag j has the weight kernel(j / bandwidth).
        bandwidth: for "hac", a positive scalar, or None for `automatic_bandwidth`. The Newey-West
            estimator with L lags is "bartlett" with a bandwidth of L + 1.
        centered: whether the moments' mean is subtracted before their covariance is taken, as for
            efficient weights and J.
        nested: the rank, less 1 for the constant, of those absorbed effects that lie within
            clusters. They take no degrees of freedom from the covariance.
    """

    kind: CovarianceKind = field(default="homoskedastic", metadata=_STATIC)
    clusters: Array | None = None
    groups: int | None = field(default=None, metadata=_STATIC)
    kernel: HacKernel = field(default="bartlett", metadata=_STATIC)
    bandwidth: Array | float | None = None
    centered: bool = field(default=True, metadata=_STATIC)
    nested: int = field(default=0, metadata=_STATIC)
    # What a model knows besides. The functions `with_...` below set and explain them.
    _grid: TimeGrid | None = field(default=None, repr=False)
    _overlap: Array | None = field(default=None, repr=False)
    _absorbed: Array | int | None = field(default=None, repr=False)
    _nested: Array | int | None = field(default=None, repr=False)
    _second: SecondWay | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_option("cov", self.kind, get_args(CovarianceKind))
        check_option("HAC kernel", self.kernel, get_args(HacKernel))
        if self.kind == "cluster" and self.groups is None:
            raise InputError("A cluster covariance needs `clusters` and their number, `groups`.")


HOMOSKEDASTIC = Covariance()


def with_time_grid(cov: Covariance, grid: TimeGrid | None) -> Covariance:
    """A HAC covariance for rows that have places in time."""
    return replace(cov, _grid=grid)


def with_overlap(cov: Covariance, overlap: Array | None) -> Covariance:
    """A covariance that sees part of what absorbing did to the residuals.

    Absorbing a level shrinks each of its residuals, and correlates them so as to make up for it.
    A covariance that sees those correlations, within a cluster or the lag window, loses nothing.
    Row e of `overlap` says by what share effect e raises the variance that is seen: column 0
    holds what is seen in any case, and column j what is seen at lag j.
    """
    return replace(cov, _overlap=overlap)


def with_absorbed(cov: Covariance, absorbed: Array | int | None) -> Covariance:
    """The covariance for the moments of a sample from which so many effects were absorbed."""
    return replace(cov, _absorbed=absorbed)


def with_second_way(cov: Covariance, second: SecondWay | None) -> Covariance:
    """A cluster covariance in which rows also depend on each other within other clusters."""
    return replace(cov, _second=second)


def second_way(cov: Covariance) -> SecondWay | None:
    """A covariance's second clustering, if it has one."""
    return cov._second


def is_two_way(cov: Covariance) -> bool:
    """Whether there are two clusterings."""
    return cov._second is not None


def _ways(cov: Covariance) -> tuple[Covariance, Covariance]:
    assert cov._second is not None
    return with_second_way(cov, None), replace(cov, clusters=cov._second.clusters, _second=None)


def intersection(cov: Covariance, rows: int) -> Covariance:
    """The one-way covariance whose clusters are the cells of a two-way one, in so many rows."""
    assert cov._second is not None and cov.groups is not None
    return replace(cov, clusters=cov._second.cells, groups=min(rows, cov.groups**2), _second=None)


def with_positive_variances(two_way: Array, of_cells: Array) -> tuple[Array, Array]:
    """V1 + V2 - V12, with V1 + V2 in place of each variance that is not positive; and which."""
    replaced = diagonal(two_way) <= 0
    return two_way + jnp.diag(jnp.where(replaced, diagonal(of_cells), 0)), replaced


class Layout(NamedTuple):
    """What a model's covariance holds that depends on the number of rows, besides `clusters`."""

    grid: TimeGrid | None
    overlap: Array | None
    nested: Array | int | None  # traced, in the place of the static `nested`


def layout_of(cov: Covariance) -> Layout:
    """A covariance's `Layout`."""
    return Layout(cov._grid, cov._overlap, cov._nested)


def with_layout(cov: Covariance, layout: Layout) -> Covariance:
    """The covariance for other rows."""
    return replace(cov, _grid=layout.grid, _overlap=layout.overlap, _nested=layout.nested)


def moments_in_time(moments: Array, cov: Covariance, present: Array | None) -> Array:
    """(n, m) moments as (m, entities, periods), with zeros in the gaps."""
    return in_time(moments, cov._grid, present)


def has_time_grid(cov: Covariance) -> bool:
    """Whether the rows have places in time, other than following each other."""
    return cov._grid is not None


def lost_rows(absorbed: Count, nested: Count) -> Count:
    """The usual count of the degrees of freedom that effects take: none for those in clusters."""
    within = (nested + 1) * (nested > 0)  # the constant goes with them
    return (absorbed - within) * (absorbed > within)


def _absorbed(cov: Covariance) -> Array | int:
    return 0 if cov._absorbed is None else cov._absorbed


def _nested(cov: Covariance) -> Array | int:
    return cov.nested if cov._nested is None else cov._nested


def _lost_rows(cov: Covariance) -> Array | int:
    return lost_rows(_absorbed(cov), _nested(cov) if cov.kind == "cluster" else 0)


def effective_rows(moments: Array, cov: Covariance, present: Array | None) -> Array:
    """The rows that are present, less the absorbed effects: the n of every formula."""
    return count_rows(moments, present) - _absorbed(cov)


def small_sample_factor(cov: Covariance, n: Array, units: Array, used: Array) -> Array:
    """The factor n / (n - used) on a variance, or G (n - 1) / ((G - 1)(n - used)) for G clusters.

    `n` is net of the absorbed effects, for which the variance is already corrected. The two
    corrections together count those effects as regressors, but for any within clusters.
    """
    rows = n + _absorbed(cov)
    free = rows - _lost_rows(cov)
    if cov.kind != "cluster":
        return free / (free - used)
    return units / (units - 1) * (rows - 1) / rows * free / (n - used + _nested(cov))


def count_rows(moments: Array, present: Array | None) -> Array:
    """The number of rows that are present, as a float."""
    rows = moments.shape[0]
    return jnp.asarray(rows if present is None else present.sum(), moments.dtype)


def centred(moments: Array, present: Array | None) -> Array:
    """The moments less their mean, in the rows that are present."""
    found = moments - row_sums(moments)[0] / count_rows(moments, present)
    return found if present is None else jnp.where(present[:, None], found, 0)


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
    series = in_time(centred(moments, present), None, present)
    return plug_in_bandwidth(series, count_rows(moments, present), kernel)


def fix_bandwidth(cov: Covariance, moments: Array, present: Array | None = None) -> Covariance:
    """`cov` with an automatic bandwidth chosen once, so that later steps all share it."""
    if cov.kind != "hac" or cov.bandwidth is not None:
        return cov
    series = moments_in_time(centred(moments, present), cov, present)
    bandwidth = plug_in_bandwidth(series, count_rows(moments, present), cov.kernel)
    return replace(cov, bandwidth=bandwidth)


def cluster_sums(rows: Array, cov: Covariance) -> Array:
    """The sum of the rows within each cluster: from (n, ...) to (groups, ...). NaN if bad codes."""
    codes = cluster_codes(cov)
    sums = group_sums(rows, codes, cov.groups)
    return jnp.where((codes.min() >= 0) & (codes.max() < len(sums)), sums, jnp.nan)


def cluster_products(a: Array, b: Array, cov: Covariance) -> Array:
    """a' b within each cluster: from (n, i) and (n, j) to (groups, i, j)."""
    if a.size * b.shape[1] <= _LARGE:
        sums = cluster_sums(moment_rows(stored_in_batch(b), stored_in_batch(a)), cov)
        return sums.reshape(len(sums), a.shape[1], b.shape[1])
    return jnp.moveaxis(jax.lax.map(lambda one: cluster_sums(a * one[:, None], cov), b.T), 0, -1)


def cluster_codes(cov: Covariance) -> Array:
    """(n,) each row's cluster, counted from 0. A negative code, which marks no cluster, stays."""
    if cov.clusters is None:
        raise InputError("A cluster covariance needs `clusters`.")
    codes = jnp.asarray(cov.clusters)
    return codes - jnp.maximum(codes.min(), 0)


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
    if cov.kind == "homoskedastic":
        raise InputError("Moments need a robust, cluster or hac covariance.")
    if is_two_way(cov):  # Cameron, Gelbach and Miller (2011); it need not be positive definite
        parts = *_ways(cov), intersection(cov, len(moments))
        first, second, both = (moment_covariance(moments, part, present) for part in parts)
        return first + second - both
    cov = fix_bandwidth(cov, moments, present)
    n = _divisor(moments, cov, present)
    f = centred(moments, present) if cov.centered else moments
    if cov.kind == "cluster":
        f = cluster_sums(f, cov)
    if cov.kind != "hac":
        return (row_products(f.T) if f.shape[1] <= FEW_COLUMNS else f.T @ f) / n
    # f' K f with a Toeplitz K is a convolution: O(n log n) for any bandwidth, traced or not.
    series, bandwidth = moments_in_time(f, cov, present), jnp.asarray(cov.bandwidth)
    weights = window_at_lags(series, lambda lags: lag_weights(cov.kernel, lags / bandwidth))
    smoothed = convolve(series, weights)[..., : series.shape[-1]]
    s = series.reshape(len(series), -1) @ smoothed.reshape(len(series), -1).T / n
    return (s + s.T) / 2


def _divisor(moments: Array, cov: Covariance, present: Array | None) -> Array:
    return effective_rows(moments, cov, present) * residual_share(moments, cov, present)


def residual_share(moments: Array, cov: Covariance, present: Array | None) -> ArrayLike:
    """The share of the moments' variance that is left to see after effects are absorbed."""
    if cov._absorbed is None:
        return 1
    rows = count_rows(moments, present)
    if cov._overlap is None:
        return 1 - _lost_rows(cov) / rows
    weights = jnp.ones(1, rows.dtype)
    if cov.kind == "hac" and cov.bandwidth is not None:
        lags = jnp.arange(1, cov._overlap.shape[1], dtype=rows.dtype)
        weights = jnp.append(weights, lag_weights(cov.kernel, lags / cov.bandwidth))
    gain = jnp.prod(1 + cov._overlap[:, : weights.size] @ weights)
    return jnp.clip(gain, 1, rows / (rows - cov._absorbed)) * (1 - cov._absorbed / rows)


def independent_units(cov: Covariance, n: Array, present: Array | None = None) -> Array:
    """The number of clusters that hold a row, or n under any other covariance. NaN if bad codes.

    Of two clusterings, it is the lesser number.
    """
    if cov.kind != "cluster":
        return n
    if is_two_way(cov):
        return jnp.minimum(*(independent_units(way, n, present) for way in _ways(cov)))
    rows = jnp.ones(cluster_codes(cov).shape, n.dtype) if present is None else present
    return jnp.sum(jnp.sign(cluster_sums(rows.astype(n.dtype), cov)))


def units_status(units: Array, enough: Array) -> Array:
    """The status of a covariance from `independent_units`, which are or are not `enough`."""
    return first_failure(
        require(~jnp.isnan(units), Status.BAD_CLUSTERS), require(enough, Status.SINGULAR_COVARIANCE)
    )


def factor_covariance(
    s: Array, mask: Array, cov: Covariance, units: Array
) -> tuple[Cholesky, Array]:
    """The factor of the block of S in `mask`, and a status that says whether it has full rank.

    `units` is from `independent_units`. It bounds the rank, whatever rounding makes of the pivots.
    """
    factor = cholesky(s, jnp.where(mask, tolerance(s) * diagonal(s), jnp.inf))
    greatest_rank = units - 1 if cov.centered else units
    full = jnp.all(factor.kept == mask) & (greatest_rank >= mask.sum())
    return factor, units_status(units, full)


def moment_rows(z: Array, w: Array) -> Array:
    """Each column of z times each column of w, (n, r q)."""
    return (w[:, :, None] * z[:, None, :]).reshape(len(z), -1)


def product_covariance(
    z: Sequence[Array], w: Array, cov: Covariance, present: Array | None = None
) -> Array:
    """The `moment_covariance` of the `moment_rows` of some blocks of columns z with w, (n, r).

    Where those would be a large array, a robust covariance makes them a few rows at a time.
    """
    n, m = len(w), w.shape[1] * sum(part.shape[1] for part in z)
    if cov.kind != "robust" or n * m <= _LARGE or n < _BLOCK:
        return moment_covariance(moment_rows(jnp.concatenate(z, axis=1), w), cov, present)
    mean = jnp.concatenate([w.T @ part for part in z], axis=1).ravel() / count_rows(w, present)
    counts = jnp.ones(n, bool) if present is None else present

    def add(total: Array, start: Array) -> tuple[Array, None]:
        first = jnp.minimum(start, n - _BLOCK)  # the last block may overlap the one before
        rows = partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=_BLOCK)
        new = rows(counts) & (first + jnp.arange(_BLOCK) >= start)

        def more(total: Array) -> Array:
            f = moment_rows(jnp.concatenate([rows(part) for part in z], axis=1), rows(w))
            f = jnp.where(new[:, None], f - mean if cov.centered else f, 0)
            return total + f.T @ f

        return jax.lax.cond(new.any(), more, lambda total: total, total), None

    total, _ = jax.lax.scan(add, jnp.zeros((m, m), w.dtype), jnp.arange(0, n, _BLOCK))
    return total / _divisor(w, cov, present)


def instrument_moments(z: Array, w: Array, cov: Covariance, present: Array | None = None) -> Array:
    """The covariance of the moments z w_a with z w_b for all a and b: (p + 1, p + 1, q, q).

    The moment covariance of z (y - x beta) is quadratic in beta, so this one array gives it for
    every trial value and every subset, through `covariance_at`, without another pass over rows.
    """
    q, r = z.shape[1], w.shape[1]
    s = product_covariance([z], w, cov, present)
    return s.reshape(r, q, r, q).transpose(0, 2, 1, 3)


@jax.jit  # it is traced once for all the rows of a matrix
def covariance_at(fourth: Array, weights: Array) -> Array:
    """The (q, q) covariance of the moments z (w @ weights), from `instrument_moments`."""
    terms = [a * b * fourth[i, j] for i, a in enumerate(weights) for j, b in enumerate(weights)]
    return sum(terms[1:], terms[0])
