"""How much instruments say about the coefficients: RMSC, CCIC, entropy and redundancy.

The source is Hall, Inoue, Jana and Shin (2007), "HIJS" below.
"""

import math
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.errors import check_option
from jaxgmm.kernels.core.covariance import (
    HOMOSKEDASTIC,
    Covariance,
    covariance_at,
    factor_covariance,
)
from jaxgmm.kernels.core.gram import Gram, Projection, contrast, first_stage, project
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.spectrum import first_stage_spectrum
from jaxgmm.kernels.core.status import blank, first_failure
from jaxgmm.kernels.estimators.k_class import error_variance, tsls
from jaxgmm.kernels.numerics.linalg import cholesky, diagonal
from jaxgmm.kernels.numerics.logarithm import log
from jaxgmm.kernels.numerics.products import mm
from jaxgmm.kernels.selection.robust_subsets import robust_log_variance, subset_moments
from jaxgmm.kernels.selection.search import Criterion, projection_criterion

Penalty = Literal["bic", "hq", "aic"]


class Relevance(NamedTuple):
    """The result of `relevance`. The (q,) fields compare all instruments with all but one."""

    canonical_correlations: Array  # (p,) of x with z, descending
    entropy: Array  # of the efficient estimator's limit distribution
    contribution: Array  # (q,) rise in entropy without the instrument; infinite if it is essential
    partial_r2: (
        Array  # (q,) share of x's otherwise unexplained generalised variance that it explains
    )
    status: Array


def penalty_weight(penalty: Penalty, size: ArrayLike) -> Array:
    """ln(size) for "bic", 2.01 ln(ln(size)) for "hq" and 2 for "aic"."""
    check_option("penalty", penalty, get_args(Penalty))
    bic = jnp.log(size)
    return {"bic": bic, "hq": 2.01 * jnp.log(bic), "aic": jnp.full_like(bic, 2)}[penalty]


def rmsc_penalty(penalty: Penalty, n: Array, cov: Covariance = HOMOSKEDASTIC) -> Array:
    """RMSC's price of one moment: `penalty_weight(r) / r`, r = sqrt(n) or sqrt(n / bandwidth)."""
    rate = jnp.sqrt(n / cov.bandwidth if cov.kind == "hac" else n)  # type: ignore[operator]
    return penalty_weight(penalty, rate) / rate


def entropy(variance: Array) -> Array:
    """The entropy of N(0, variance): (p (1 + ln 2 pi) + ln det variance) / 2 (HIJS, eq. 5)."""
    return _entropy(jnp.log(cholesky(variance).pivots).sum(), variance.shape[0])


def _entropy(log_det: Array, p: int) -> Array:
    return (p * (1 + math.log(2 * math.pi)) + log_det) / 2


def log_variance(projection: Projection) -> Array:
    """ln det V for 2SLS, V = sigma^2 inv(x' P_z x / n) (HIJS, eq. 21); infinite if unidentified."""
    factor, status = first_stage(projection)
    beta = mm(factor.inverse, projection.explained[:-1, -1])
    ratios = projection.n * error_variance(projection, beta) / factor.pivots
    return jnp.where(status == 0, log(ratios).sum(), jnp.inf)


def rmsc(gram: Gram, penalty: Penalty = "bic") -> Criterion:
    """The relevant moment selection criterion for 2SLS under homoskedasticity (HIJS, eq. 11).

    RMSC(c) = ln det V(c) + (|c| - p) g, with g from `rmsc_penalty`.
    """
    price = rmsc_penalty(penalty, gram.n)
    return projection_criterion(gram, lambda on: log_variance(on) + (on.q - on.p) * price)


def robust_rmsc(
    sample: Sample, cov: Covariance, penalty: Penalty = "bic", efficient: bool = False
) -> Criterion:
    """RMSC under any covariance, for 2SLS or, if `efficient`, for two-step GMM."""
    gram = sample.gram
    if cov.kind == "homoskedastic":
        return rmsc(gram, penalty)
    moments = subset_moments(sample, cov)
    price, p = rmsc_penalty(penalty, gram.n, moments.cov), sample.projection.p

    return moments.criterion(
        lambda masks: robust_log_variance(moments, masks, efficient) + (masks.sizes - p) * price
    )


def _log_unexplained(projection: Projection) -> Array:
    """sum ln(1 - r_i^2) over the canonical correlations of x with z."""
    whole = cholesky(projection.total[:-1, :-1]).pivots
    return jnp.log(cholesky(projection.residual[:-1, :-1]).pivots / whole).sum()


def ccic(gram: Gram, penalty: Penalty = "bic") -> Criterion:
    """The canonical correlations information criterion of Hall and Peixe (2003).

    CCIC(c) = n sum ln(1 - r_i(c)^2) + (|c| - p) `penalty_weight(n)` (DiTraglia 2016, eq. G.1).
    """
    price = penalty_weight(penalty, gram.n)

    def value(on: Projection) -> Array:
        criterion = on.n * _log_unexplained(on) + (on.q - on.p) * price
        return jnp.where(first_stage(on)[1] == 0, criterion, jnp.inf)

    return projection_criterion(gram, value)


def canonical_correlations(projection: Projection) -> Array:
    """The p canonical correlations of x with the instruments, descending."""
    return blank(projection.status, jnp.sqrt(first_stage_spectrum(projection).shares[::-1]))


def relevance(sample: Sample, cov: Covariance = HOMOSKEDASTIC) -> Relevance:
    """Canonical correlations, entropy, and what each instrument adds to the others.

    An instrument is redundant when the entropy is the same without it (HIJS, corollary 1).
    The comparison holds the moment covariance at the full set's 2SLS residuals, so that no
    contribution is negative.
    """
    gram, full = sample.gram, sample.projection
    estimate = tsls(full)
    usable = diagonal(gram.zz) > 0
    if cov.kind == "homoskedastic":
        s, status = error_variance(full, estimate.params) * gram.zz / gram.n, estimate.status
    else:
        moments = subset_moments(sample, cov)
        s = covariance_at(moments.fourth, contrast(estimate.params))
        singular = factor_covariance(s, usable, cov, moments.units)[1]
        status = first_failure(estimate.status, singular)
    # With S in the place of z'z, the explained matrix is the information G' inv(S) G.
    weighted = gram._replace(zz=s, zw=gram.zw / gram.n, ww=jnp.zeros_like(gram.ww))

    def measure(mask: Array) -> tuple[Array, Array]:
        on = project(gram, mask)
        log_det = -jnp.log(first_stage(project(weighted, mask))[0].pivots).sum()
        log_det = jnp.where(first_stage(on)[1] == 0, log_det, jnp.inf)
        return _entropy(log_det, full.p), _log_unexplained(on)

    q = usable.size
    entropies, unexplained = jax.vmap(measure)(~jnp.eye(q + 1, q, dtype=bool) & usable)
    gains = (entropies[:-1] - entropies[-1], -jnp.expm1(unexplained[-1] - unexplained[:-1]))
    result = Relevance(canonical_correlations(full), entropies[-1], *gains, status)
    return blank(status, result)
