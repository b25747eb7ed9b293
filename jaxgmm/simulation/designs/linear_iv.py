"""The linear instrumental-variable design."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.errors import InputError, check_option
from jaxgmm.kernels.core.gram import Gram
from jaxgmm.kernels.core.sample import Data
from jaxgmm.kernels.core.status import Status, require
from jaxgmm.kernels.numerics.linalg import cholesky
from jaxgmm.kernels.numerics.products import mm
from jaxgmm.simulation.designs.random_draws import autoregression, chi_squared

Errors = Literal["normal", "t", "skewed"]
Numbers = ArrayLike | Sequence[ArrayLike] | Sequence[Sequence[ArrayLike]]


def _root(covariance: Array) -> Array:
    """The upper Cholesky factor, or NaN if the matrix is not positive definite."""
    factor = cholesky(covariance)
    return jnp.where(factor.kept.all(), factor.root, jnp.nan)


@dataclass(frozen=True, eq=False)
class LinearIV:
    """The design y = x beta + u and x = z pi + v, with q Gaussian instruments and p regressors.

    It is that of Hall, Inoue, Jana and Shin (2007, section 3), with further kinds of error. `rows`
    draws a data set, and `gram` only its cross-products, which is quicker. Real numbers may be
    traced, so that the points of a sweep share one compilation.

    Attributes:
        n: the number of rows.
        pi: the first stage's coefficients, (q,) or (q, p).
        beta: the true coefficients, a number or (p,).
        rho: the covariance of u with each v. All have variance 1, and the v are uncorrelated.
        intercept: whether the model has an intercept, whose true value is zero.
        error_cov: (p + 1, p + 1) covariance of [v, u], in place of `rho`.
        instrument_cov: (q, q) covariance of z; the identity by default.
        errors: "normal"; "t", for multivariate Student-t; or "skewed", which is built from
            chi-squared draws. All are standardised.
        df: the degrees of freedom of "t" and "skewed".
        heteroskedasticity: h in [0, 1]; the errors' variance is 1 - h + h z_1^2 / var(z_1).
        autocorrelation: the coefficient of a stationary AR(1) in both z and the errors.
        direct: (q,) a direct effect of z on y, which makes instruments invalid.

    Example:
        >>> import jax, jaxgmm as jg
        >>> design = jg.designs.LinearIV(100, pi=[0.5, 0.2, 0.0], beta=1.0, rho=0.5)
        >>> data = design.rows(jax.random.key(0))
        >>> data.y.shape, data.x.shape, data.z.shape
        ((100,), (100, 1), (100, 3))
    """

    n: int
    pi: Numbers
    beta: Numbers = 0.0
    rho: Numbers = 0.0
    _: KW_ONLY
    intercept: bool = False
    error_cov: Numbers | None = None
    instrument_cov: Numbers | None = None
    errors: Errors = "normal"
    df: ArrayLike = 5.0
    heteroskedasticity: ArrayLike | None = None
    autocorrelation: ArrayLike | None = None
    direct: Numbers | None = None

    def __post_init__(self) -> None:
        check_option("errors", self.errors, get_args(Errors))
        if not isinstance(self.n, int | np.integer) or self.n < 1:
            raise InputError("`n` must be a positive int, also in a sweep's grid.")
        if self.errors == "t" and isinstance(self.df, int | float) and self.df <= 2:
            raise InputError("Student-t errors need `df` above 2 in order to have a variance.")

    def _loading(self) -> tuple[Array, int]:
        """The matrix that turns independent unit-variance shocks into [z, x, y], and q."""
        pi = jnp.asarray(self.pi, float)
        if pi.ndim not in (1, 2):
            raise InputError(f"`pi` must have shape (q,) or (q, p), not {pi.shape}.")
        pi = pi.reshape(pi.shape[0], -1)
        q, p = pi.shape
        shapes = {
            "error_cov": (p + 1, p + 1),
            "instrument_cov": (q, q),
            "beta": (p,),
            "rho": (p,),
            "direct": (q,),
        }
        for name, shape in shapes.items():
            value = getattr(self, name)
            allowed = [shape, ()] if len(shape) == 1 else [shape]
            if value is not None and jnp.asarray(value).shape not in allowed:
                raise InputError(f"`{name}` must have shape {shape}, to match `pi`.")
        rho = jnp.asarray(self.rho, float)
        sigma = jnp.eye(p + 1).at[:p, p].set(rho).at[p, :p].set(rho)
        errors = _root(sigma if self.error_cov is None else jnp.asarray(self.error_cov, float))
        given = self.instrument_cov
        z = jnp.eye(q) if given is None else _root(jnp.asarray(given, float))
        reduced = jnp.block([[z, z @ pi, jnp.zeros((q, 1))], [jnp.zeros((p + 1, q)), errors]])
        beta = jnp.broadcast_to(jnp.asarray(self.beta, float), (p,))
        if self.direct is not None:
            reduced = reduced.at[:q, -1].set(
                z @ jnp.broadcast_to(jnp.asarray(self.direct, float), (q,))
            )
        return reduced.at[:, -1].add(reduced[:, q:-1] @ beta), q

    def rows(self, key: Array) -> Data:
        """Draw one data set from a random key: y (n,), x (n, p), z (n, q) and any intercept."""
        loading, q = self._loading()
        first, second = jax.random.split(key)
        shocks = jax.random.normal(first, (self.n, loading.shape[0]))
        df = jnp.asarray(self.df, float)
        if self.errors == "t":
            scale = (df - 2) / jax.random.chisquare(second, df, (self.n, 1))
            shocks = shocks.at[:, q:].multiply(jnp.sqrt(scale))
        elif self.errors == "skewed":
            squares = jax.random.chisquare(second, df, shocks[:, q:].shape)
            shocks = shocks.at[:, q:].set((squares - df) / jnp.sqrt(2 * df))
        if (a := self.autocorrelation) is not None:
            shocks = autoregression(shocks, a)
        if (h := self.heteroskedasticity) is not None:
            shocks = shocks.at[:, q:].multiply(jnp.sqrt(1 - h + h * shocks[:, :1] ** 2))
        rows = shocks @ loading
        ones = jnp.ones((self.n, 1)) if self.intercept else None
        return Data(rows[:, -1], rows[:, q:-1], rows[:, :q], ones)

    def gram(self, key: Array) -> Gram:
        """Draw the cross-products of a data set directly, by Bartlett's construction of a Wishart.

        They have the distribution of those of `rows`, but not the same values for the same key. The
        cost does not grow with n. It needs independent Gaussian rows.
        """
        if self.errors != "normal" or not (self.heteroskedasticity is self.autocorrelation is None):
            raise InputError("`gram` needs independent Gaussian rows: use `rows` for this design.")
        loading, q = self._loading()
        m, k = loading.shape[0], int(self.intercept)
        if self.n - k < m:
            raise InputError(f"`gram` needs at least {m + k} rows for this design.")
        first, second = jax.random.split(key)
        diagonal = jnp.sqrt(chi_squared(second, self.n - k - np.arange(m, dtype=float)))
        above = jax.random.normal(first, (m * (m - 1) // 2,))
        place = np.diag(1 + np.arange(m))
        place[np.triu_indices(m, 1)] = 1 + m + np.arange(above.size)
        # Without the barrier, XLA would draw a normal again at each place of the matrix.
        entries = jax.lax.optimization_barrier(jnp.concatenate([jnp.zeros(1), diagonal, above]))
        root = mm(entries[place], loading)
        s = root.T @ root
        status = require(jnp.isfinite(s[-1, -1]), Status.NON_FINITE)
        n, controls = jnp.asarray(self.n, float), jnp.asarray(k, float)
        return Gram(s[:q, :q], s[:q, q:], s[q:, q:], n, controls, status)
