"""A linear model's rows, reduced once for tests under a robust, cluster or HAC covariance."""

from typing import NamedTuple

from jax import Array

from jaxgmm.kernels.core.covariance import (
    Covariance,
    independent_units,
    instrument_moments,
    units_status,
    with_absorbed,
)
from jaxgmm.kernels.core.gram import Projection
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.status import first_failure
from jaxgmm.kernels.estimators.bilinear_objective import Bilinear
from jaxgmm.kernels.numerics.linalg import cholesky
from jaxgmm.kernels.numerics.products import mm


class LinearMoments(NamedTuple):
    """What the weak-instrument tests need under a robust, cluster or HAC covariance.

    Build it with `linear_moments`. Its size does not depend on n.

    Attributes:
        form: the sums of the moments z w and their covariance, as a `Bilinear`, with z and
            w = [x, y] both in orthonormal bases.
        root: (p + 1, p + 1), upper triangular, with root' root = w' w. The residual w a has the
            direction root @ a in `form`.
        projection: that of the sample, of w on the instruments in use.
        df_denominator: the denominator's degrees of freedom for a test in F form. They are
            n - q - k, or G - q with G clusters.
        status: a code of `Status`; see `linear_moments`. The arrays are not set to NaN on failure.
    """

    form: Bilinear
    root: Array
    projection: Projection
    df_denominator: Array
    status: Array


def linear_moments(sample: Sample, cov: Covariance, small_sample: bool = False) -> LinearMoments:
    """Reduce a sample to the sums of the moments z w and their covariance, with w = [x, y].

    For any beta they give g = z' (y - x beta) and its variance V, without another pass over the
    rows. So they give S = g' inv(V) g, the continuously updated objective (Stock, Wright and Yogo
    2002, eq. 11).

    Args:
        sample: from `prepare`, or from `restrict` for a subset of the instruments.
        cov: a robust, cluster or HAC covariance; a homoskedastic one raises an `InputError`. An
            automatic bandwidth is chosen once, from z times all of w.
        small_sample: whether to scale V by n / (n - q - k), or by G / (G - q) with G clusters,
            which makes S / q Hotelling's F. It is static.

    Returns:
        `LinearMoments`. Its status is that of the sample if that failed. It is
        `SINGULAR_COVARIANCE` if w' w is singular, or unless clusters outnumber instruments.
    """
    cov = with_absorbed(cov, sample.absorbed)
    on = sample.projection
    basis = sample.instruments.basis
    factor = cholesky(on.total)
    w = mm(sample.w, factor.whitener.T)
    units = independent_units(cov, on.n, sample.present)
    free = units - on.q - (0 if cov.kind == "cluster" else on.k)
    scale = on.n * (units / free if small_sample else 1)
    variance = scale * instrument_moments(basis, w, cov, sample.present)
    enough = factor.kept.all() & (units > on.q)
    status = first_failure(on.status, units_status(units, enough))
    form = Bilinear(basis.T @ w, variance, sample.instruments.factor.kept, on.n, units)
    return LinearMoments(form, factor.root, on, free, status)
