"""OLS, 2SLS and the rest of the k-class under homoskedasticity, from a `Projection`.

The formulas are those of Stock, Wright and Yogo (2002, section 6.1), whose T is n - k here.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.kernels.core.gram import Projection, contrast, first_stage
from jaxgmm.kernels.core.spectrum import spectrum
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.core.wald import Estimate, Statistic
from jaxgmm.kernels.numerics.linalg import inverse
from jaxgmm.kernels.numerics.products import mm, quadratic


def error_variance(projection: Projection, beta: Array) -> Array:
    """u'u / n at u = y - x beta."""
    return jnp.maximum(quadratic(projection.total, contrast(beta)), 0) / projection.n


def solve_k_class(projection: Projection, kappa: ArrayLike) -> tuple[Array, Array, Array]:
    """The k-class coefficients, inv(x'(I - kappa M_z) x), and the status."""
    a = projection.explained + (1 - jnp.asarray(kappa)) * projection.residual
    bread = inverse(a[:-1, :-1])
    beta = mm(bread, a[:-1, -1])
    status = first_failure(
        jnp.where(kappa == 0, projection.status, first_stage(projection)[1]),
        require(jnp.isfinite(beta).all(), Status.UNIDENTIFIED),
    )
    return beta, bread, status


def k_class(projection: Projection, kappa: ArrayLike) -> Estimate:
    """b = inv(A) x'(I - kappa M_z) y with A = x'(I - kappa M_z) x, and cov = sigma^2 inv(A)."""
    beta, bread, status = solve_k_class(projection, kappa)
    return blank(status, Estimate(beta, error_variance(projection, beta) * bread, status))


def ols(projection: Projection) -> Estimate:
    """Ordinary least squares: kappa = 0."""
    return k_class(projection, 0.0)


def tsls(projection: Projection) -> Estimate:
    """Two-stage least squares: kappa = 1."""
    return k_class(projection, 1.0)


def liml_kappa(projection: Projection) -> Array:
    """The smallest root of det(w'w - kappa w' M_z w) = 0."""
    whole = spectrum(projection.explained, projection.total)
    return jnp.where((projection.q > projection.p) & whole.full, 1 + whole.roots[0], 1)


def fuller_kappa(projection: Projection, alpha: ArrayLike = 1.0) -> Array:
    """LIML's kappa less alpha / (n - q - k)."""
    return liml_kappa(projection) - alpha / projection.df


def b2sls_kappa(projection: Projection) -> Array:
    """T / (T - q + p + 1) with T = n - k: bias-adjusted 2SLS."""
    rows = projection.n - projection.k
    return rows / (rows - projection.q + projection.p + 1)


def liml(projection: Projection) -> Estimate:
    """Limited-information maximum likelihood."""
    return k_class(projection, liml_kappa(projection))


def fuller(projection: Projection, alpha: ArrayLike = 1.0) -> Estimate:
    """Fuller's modification of LIML."""
    return k_class(projection, fuller_kappa(projection, alpha))


def b2sls(projection: Projection) -> Estimate:
    """Bias-adjusted two-stage least squares."""
    return k_class(projection, b2sls_kappa(projection))


def sargan(projection: Projection, beta: Array) -> Statistic:
    """Sargan's J = n u' P_z u / u'u at u = y - x beta, with q - p degrees of freedom."""
    variance = error_variance(projection, beta)
    df = projection.q - projection.p
    status = first_failure(
        projection.status,
        require(df > 0, Status.NOT_APPLICABLE),
        require(variance > 0, Status.SINGULAR_COVARIANCE),
    )
    statistic = quadratic(projection.explained, contrast(beta)) / variance
    return Statistic(blank(status, statistic), df, status)
