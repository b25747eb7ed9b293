"""The variance of LIML and Fuller, and tests of overidentification, with many instruments."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jax.scipy.special import gammaincc, ndtri

from jaxgmm.kernels.core.gram import Projection, apart_from, contrast
from jaxgmm.kernels.core.leverage import (
    Effects,
    controls_basis,
    controls_leverage,
    leverage,
    over_free_share,
    unbiasing_diagonal,
)
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.core.wald import Statistic
from jaxgmm.kernels.estimators.hful import pair_sums
from jaxgmm.kernels.estimators.k_class import liml_kappa, residuals_status, solve_k_class
from jaxgmm.kernels.numerics.distributions import normal_below
from jaxgmm.kernels.numerics.linalg import inverse
from jaxgmm.kernels.numerics.products import mm, quadratic


def _in_use(sample: Sample, values: Array) -> Array:
    return values if sample.present is None else jnp.where(sample.present, values, 0)


def hhn_variance(sample: Sample, beta: Array, effects: Effects | None) -> Array:
    """Hansen, Hausman and Newey's (2008) variance for `Solution`. It assumes homoskedasticity.

    It is Bekker's (1994), with two terms for errors that are not normal. The controls count among
    both the regressors and the instruments.
    """
    on, span, controls = sample.projection, sample.instruments, sample.controls.basis
    absorbed = 0 if sample.absorbed is None else sample.absorbed
    n, count, weights = on.n + absorbed, on.q + on.k + absorbed, contrast(beta)
    e, squares = mm(sample.w, weights), quadratic(on.total, weights)
    a, sigma2 = quadratic(on.explained, weights) / squares, squares / (on.n - on.p - on.k)
    identity = jnp.eye(controls.shape[1], dtype=e.dtype)
    bread = block_diag(inverse((on.explained - a * on.total)[:-1, :-1]), identity / (1 - a))

    apart = apart_from(on.total, weights)
    of_x = mm(apart.T, (1 - a) ** 2 * on.explained + a**2 * on.residual, apart)
    bekker = sigma2 * block_diag(of_x, (1 - a) ** 2 * identity)

    fitted = mm(span.basis, span.coordinates)
    v = jnp.pad(mm(sample.w - fitted, apart), ((0, 0), (0, len(identity))))
    tau = count / n
    uneven = _in_use(sample, leverage(span.basis) + controls_leverage(sample, effects) - tau)
    regressors = jnp.concatenate([uneven @ fitted[:, :-1], uneven @ controls])
    skewness = jnp.outer(regressors, e**2 @ v / n)
    spread = uneven @ uneven  # K (kappa - tau), in their notation
    kurtosis = spread / (n * (1 - tau) ** 2 + spread) * (v.T * (e**2 - sigma2)) @ v
    return mm(bread, bekker + skewness + skewness.T + kurtosis, bread)


def _overidentified(on: Projection, beta: Array) -> Array:
    return first_failure(require(on.q > on.p, Status.NOT_APPLICABLE), residuals_status(on, beta))


def modified_cragg_donald(sample: Sample, effects: Effects | None) -> tuple[Statistic, Array]:
    """J = (n - q - k)(LIML's kappa - 1), and its p-value under homoskedasticity (Kolesar 2018).

    With many instruments J varies more than chi-squared does. So its normal score is divided by
    the root of (n - k) / (n - q - k), plus a term in the errors' excess kurtosis.
    """
    on, kappa = sample.projection, liml_kappa(sample.projection)
    beta = solve_k_class(on, kappa)[0]
    statistic, df, e = on.df * (kappa - 1), on.q - on.p, mm(sample.w, contrast(beta))
    free = _in_use(sample, 1 - controls_leverage(sample, effects))
    own, sigma2 = leverage(sample.instruments.basis), e @ e / (on.n - on.k)
    excess = (jnp.sum(e**4) / sigma2**2 - 3 * jnp.sum(free**2)) / jnp.sum(free**4)
    uneven = jnp.sum((own - on.q / on.df * (free - own)) ** 2) / on.q
    variance = (on.n - on.k) / on.df + uneven * jnp.maximum(excess, -2) / 2
    status = first_failure(
        _overidentified(on, beta), require(variance > 0, Status.VARIANCE_NOT_POSITIVE)
    )
    # `chi2_tail` would stop at 2,000 degrees of freedom.
    score = ndtri(gammaincc(df / 2, statistic / 2))
    p_value = normal_below(score / jnp.sqrt(variance))
    return Statistic(blank(status, statistic), df, status), blank(status, p_value)


def jackknife_j(sample: Sample, beta: Array, effects: Effects | None) -> Statistic:
    """The J of Chao, Hausman, Newey, Swanson and Woutersen (2014), for independent rows.

    It is q + (e'Pe - sum P_ii s_i) / sqrt(sum over i != j of P_ij^2 s_i s_j / q), against
    chi2(q - p). That is for a model without controls, and s_i is e_i^2. Controls mix the rows'
    errors. So here `unbiasing_diagonal` takes the place of P_ii in the sum, and the variance is
    scaled to be right under homoskedasticity.
    """
    on, basis, weights = sample.projection, sample.instruments.basis, contrast(beta)
    own, squares = leverage(basis), mm(sample.w, weights) ** 2
    removed = unbiasing_diagonal(own, controls_basis(sample, effects), effects)
    excess = quadratic(on.explained, weights) - removed @ squares
    s = over_free_share(squares, controls_leverage(sample, effects))
    variance = (
        pair_sums(basis, s[:, None])[0, 0] / on.q * (on.q - removed @ own) / (on.q - own @ own)
    )
    status = first_failure(
        _overidentified(on, beta), require(variance > 0, Status.VARIANCE_NOT_POSITIVE)
    )
    return Statistic(blank(status, on.q + excess / jnp.sqrt(variance)), on.q - on.p, status)
