"""A linear model's rows, reduced once for tests under a robust, cluster or HAC covariance."""

from typing import NamedTuple

from jax import Array

from jaxgmm.kernels.core.covariance import Covariance, independent_units, instrument_moments
from jaxgmm.kernels.core.gram import Projection
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.status import Status, first_failure, require
from jaxgmm.kernels.estimators.bilinear_objective import Bilinear
from jaxgmm.kernels.numerics.linalg import cholesky
from jaxgmm.kernels.numerics.products import mm


class LinearMoments(NamedTuple):
    """What robust tests need from a data set."""

    form: Bilinear  # of z and w, both in orthonormal bases
    root: Array  # (p + 1, p + 1) upper triangular: from weights on [x, y] to a direction
    projection: Projection
    df_denominator: Array  # of the F form: n - q - k, or clusters - q
    status: Array


def linear_moments(sample: Sample, cov: Covariance, small_sample: bool = False) -> LinearMoments:
    """The sums of the moments z w, and their covariance.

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
    form = Bilinear(basis.T @ w, variance, sample.instruments.factor.kept, on.n, units)
    return LinearMoments(form, factor.root, on, free, status)
