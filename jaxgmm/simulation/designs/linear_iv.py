"""The linear instrumental-variable design."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.engine.devices import PyTree
from jaxgmm.errors import InputError, check_option
from jaxgmm.inputs.arrays import as_floats
from jaxgmm.inputs.options import check_count, check_number
from jaxgmm.kernels.core.gram import Gram
from jaxgmm.kernels.core.sample import Data
from jaxgmm.kernels.core.status import Status, require
from jaxgmm.kernels.numerics.eigen import eigh
from jaxgmm.kernels.numerics.linalg import cholesky
from jaxgmm.kernels.numerics.products import inner_products, tall_product
from jaxgmm.kernels.numerics.sampling import fold_in, normal, split, wishart_root
from jaxgmm.models.drawn import model_of
from jaxgmm.models.iv import IV
from jaxgmm.simulation.designs.clusters import cluster_labels, with_common_shocks
from jaxgmm.simulation.designs.random_draws import autoregression, precision_for

Errors = Literal["normal", "t", "skewed"]
Numbers = ArrayLike | Sequence[ArrayLike] | Sequence[Sequence[ArrayLike]]

_LIMITS = {"concentration": np.inf, "error_correlation": 1, "instrument_correlation": 1}
# Further draws have keys of their own. The first two are those of `jax.random.split(key)`.
_CONTROLS_KEY, _CLUSTERS_KEY = 2, 3


def _root(covariance: Array) -> Array:
    """The upper Cholesky factor, or NaN if the matrix is not positive definite."""
    factor = cholesky(covariance)
    return jnp.where(factor.kept.all(), factor.root, jnp.nan)


@dataclass(frozen=True, eq=False)
class LinearIV:
    """The design y = x beta + u and x = z pi + v, with q Gaussian instruments and p regressors.

    It is that of Hall, Inoue, Jana and Shin (2007, section 3), with further kinds of error. `model`
    draws the `IV` of one replication. For the kernels, `rows` draws a data set, and `gram` only its
    cross-products, which is quicker. Real numbers may be traced, so that the points of a sweep
    share one compilation.

    Attributes:
        n: the number of rows.
        pi: the first stage's coefficients, (q,) or (q, p). With `concentration`, their direction.
        beta: the true coefficients, a number or (p,).
        rho: the correlation of u with each v. The v are uncorrelated, and have variance 1.
        intercept: whether the model has an intercept, whose true value is zero.
        error_cov: (p + 1, p + 1) covariance of [v, u], in place of `rho`.
        instrument_cov: (q, q) covariance of z; the identity by default.
        errors: "normal"; "t", for multivariate Student-t; or "skewed", which is built from
            chi-squared draws. All are standardised.
        df: the degrees of freedom of "t" and "skewed".
        heteroskedasticity: h in [0, 1]; the errors' variance is 1 - h + h z_1^2 / mean(z_1^2).
        autocorrelation: the coefficient of a stationary AR(1) in both z and the errors.
        direct: (q,) a direct effect of z on y, which makes instruments invalid.
        concentration: the concentration parameter n pi' var(z) pi / var(v), to which pi is scaled.
            With several regressors it is the least eigenvalue of that matrix. Fixed instruments
            put z'z, net of the controls, in the place of n var(z).
        instruments: q, in place of `pi`, for one regressor with equally strong instruments.
        fixed_instruments: True keeps one draw of the instruments and controls for all replications
            and seeds. An (n, q) array is your own instruments.
        controls: the number of standard normal controls, besides the intercept.
        gamma: their coefficients, in both x and y: a number, or one for each.
        error_scale: a factor on u, which is its standard deviation unless there is an `error_cov`.
        clusters: their number, or the size of each. A cluster's rows stand together.
        imbalance: for a number G of clusters, cluster g's size grows as exp(imbalance g / G).
            At 2, the largest is about seven times the smallest.
        error_correlation, instrument_correlation: of two rows in one cluster, from 0 to 1.

    Example:
        >>> import jax, jaxgmm as jg
        >>> design = jg.designs.LinearIV(100, pi=[0.5, 0.2, 0.0], beta=1.0, rho=0.5)
        >>> design.model(jax.random.key(0), cov="robust")
        IV(y on ['x'], instruments=['z1', 'z2', 'z3'], controls=[], cov='robust', batch=())
    """

    n: int
    pi: Numbers | None = None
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
    concentration: ArrayLike | None = None
    instruments: int | None = None
    fixed_instruments: bool | ArrayLike = False
    controls: int = 0
    gamma: Numbers = 1.0
    error_scale: ArrayLike | None = None
    clusters: int | Sequence[int] | None = None
    imbalance: float = 0.0
    error_correlation: ArrayLike | None = None
    instrument_correlation: ArrayLike | None = None

    def __post_init__(self) -> None:
        check_option("errors", self.errors, get_args(Errors))
        if not isinstance(self.n, int | np.integer) or self.n < 1:
            raise InputError("`n` must be a positive int, also in a sweep's grid.")
        if self.errors == "t" and isinstance(self.df, int | float) and self.df <= 2:
            raise InputError("Student-t errors need `df` above 2 in order to have a variance.")
        check_count("controls", self.controls, 0)
        if self.pi is None and (self.concentration is None or self._q is None):
            raise InputError("Pass `pi`, or `concentration` and the number of `instruments`.")
        if self.instruments is not None:
            check_count("instruments", self.instruments, 1)
        for name, most in _LIMITS.items():
            if (value := getattr(self, name)) is not None:
                check_number(name, value, 0, most)
        within = self.error_correlation is not None or self.instrument_correlation is not None
        if self.labels is None and (within or self.imbalance):
            raise InputError("`imbalance` and the correlations within clusters need `clusters`.")
        if self.clusters is not None and self.autocorrelation is not None:
            raise InputError("`autocorrelation` would run across `clusters`: pass one of them.")
        shaped = self.instrument_cov, self.instrument_correlation
        if self._own_instruments is not None and any(part is not None for part in shaped):
            raise InputError("Your own instruments take no covariance or correlation.")

    @property
    def labels(self) -> np.ndarray | None:
        """(n,) each row's cluster, counted from 0. None without clusters."""
        if self.clusters is None:
            return None
        return cluster_labels(self.n, self.clusters, self.imbalance)

    @property
    def _own_instruments(self) -> PyTree:
        if isinstance(self.fixed_instruments, bool | np.bool_):
            return None
        z = as_floats("fixed_instruments", self.fixed_instruments)
        if z.ndim != 2 or len(z) != self.n:
            raise InputError(f"`fixed_instruments` must be True, or have shape ({self.n}, q).")
        return z

    @property
    def _is_fixed(self) -> bool:
        return self._own_instruments is not None or bool(self.fixed_instruments)

    @property
    def _q(self) -> int | None:
        return self.instruments if self._own_instruments is None else self._own_instruments.shape[1]

    def _direction(self) -> Array:
        """(q, p) the first stage's coefficients, before any scaling to a concentration."""
        pi = jnp.ones(self._q) if self.pi is None else jnp.asarray(self.pi, float)
        if pi.ndim not in (1, 2):
            raise InputError(f"`pi` must have shape (q,) or (q, p), not {pi.shape}.")
        if {self._q, self.instruments} - {None, len(pi)}:
            raise InputError(f"The instruments must be {len(pi)}, to match `pi`.")
        pi = pi.reshape(pi.shape[0], -1)
        q, p = pi.shape
        shapes = {
            "error_cov": (p + 1, p + 1),
            "instrument_cov": (q, q),
            "beta": (p,),
            "rho": (p,),
            "direct": (q,),
            "gamma": (self.controls,),
        }
        for name, shape in shapes.items():
            value = getattr(self, name)
            allowed = [shape, ()] if len(shape) == 1 else [shape]
            if value is not None and jnp.asarray(value).shape not in allowed:
                match = "controls" if name == "gamma" else "pi"
                raise InputError(f"`{name}` must have shape {shape}, to match `{match}`.")
        return pi

    def _loading(self, products: Array | None = None) -> Array:
        """The matrix that turns independent unit-variance shocks into [z, x, y].

        `products` are the cross-products of the instruments' shocks, if those are fixed.
        """
        pi = self._direction()
        q, p = pi.shape
        rho = jnp.asarray(self.rho, float)
        sigma = jnp.eye(p + 1).at[:p, p].set(rho).at[p, :p].set(rho)
        errors = _root(sigma if self.error_cov is None else jnp.asarray(self.error_cov, float))
        if self.error_scale is not None:
            errors = errors.at[:, -1].multiply(self.error_scale)
        given = self.instrument_cov
        z = jnp.eye(q) if given is None else _root(jnp.asarray(given, float))
        if self.concentration is not None:
            white = z @ pi @ cholesky(errors[:p, :p].T @ errors[:p, :p]).whitener.T
            matrix = self.n * white.T @ white if products is None else white.T @ products @ white
            pi = pi * jnp.sqrt(self.concentration / eigh(matrix)[0][0])
        reduced = jnp.block([[z, z @ pi, jnp.zeros((q, 1))], [jnp.zeros((p + 1, q)), errors]])
        beta = jnp.broadcast_to(jnp.asarray(self.beta, float), (p,))
        if self.direct is not None:
            reduced = reduced.at[:q, -1].set(
                z @ jnp.broadcast_to(jnp.asarray(self.direct, float), (q,))
            )
        return reduced.at[:, -1].add(reduced[:, q:-1] @ beta)

    def _data(self, rows: Array, controls: Array) -> Data:
        """The data set of some [z, x, y], once the controls have their effect."""
        q, p = self._direction().shape
        x, y = rows[:, q:-1], rows[:, -1]
        if self.controls:
            gamma = jnp.broadcast_to(jnp.asarray(self.gamma, float), (self.controls,))
            effect = controls[:, self.intercept :] @ gamma
            total = 1 + jnp.broadcast_to(jnp.asarray(self.beta, float), (p,)).sum()
            x, y = x + effect[:, None], y + effect * total
        return Data(y, x, rows[:, :q], controls if controls.size else None)

    def _shocks(self, key: Array, q: int, p: int) -> tuple[Array, Array]:
        """The unit-variance shocks of [z, v, u], and the controls with any intercept."""
        n, labels = self.n, self.labels
        first, second = split(key)
        shocks = normal(first, (n, q + p + 1))
        df = jnp.asarray(self.df, float)
        if self.errors == "t":
            scale = (df - 2) / jax.random.chisquare(second, df, (n, 1))
            shocks = shocks.at[:, q:].multiply(jnp.sqrt(scale))
        elif self.errors == "skewed":
            squares = jax.random.chisquare(second, df, shocks[:, q:].shape)
            shocks = shocks.at[:, q:].set((squares - df) / jnp.sqrt(2 * df))
        controls, common = jnp.zeros((n, 0)), None
        if self.controls:
            controls = normal(fold_in(key, _CONTROLS_KEY), (n, self.controls))
        if labels is not None:
            shape = (labels.max() + 1, q + p + 1)
            common = normal(fold_in(key, _CLUSTERS_KEY), shape)
        if self._is_fixed:
            fixed = np.random.RandomState(np.random.MT19937(0)).normal  # its stream never changes
            shocks = _with_first(fixed(size=(q, n)).T, shocks)
            controls = jnp.asarray(fixed(size=controls.shape), float)
            if common is not None:
                common = _with_first(fixed(size=(len(common), q)), common)
        if (a := self.autocorrelation) is not None:
            shocks = autoregression(shocks, a)
        if common is not None:
            z = with_common_shocks(shocks[:, :q], common[labels, :q], self.instrument_correlation)
            errors = with_common_shocks(shocks[:, q:], common[labels, q:], self.error_correlation)
            shocks = jnp.concatenate([z, errors], axis=1)
        if (own := self._own_instruments) is not None:
            shocks = _with_first(own, shocks)
        if (h := self.heteroskedasticity) is not None:
            squares = shocks[:, :1] ** 2 / (jnp.mean(shocks[:, 0] ** 2) if self._is_fixed else 1)
            shocks = shocks.at[:, q:].multiply(jnp.sqrt(1 - h + h * squares))
        return shocks, jnp.concatenate([jnp.ones((n, int(self.intercept))), controls], axis=1)

    def rows(self, key: Array) -> Data:
        """Draw one data set from a random key: y (n,), x (n, p), z (n, q) and any controls.

        Those begin with the intercept, if there is one.
        """
        q, p = self._direction().shape
        shocks, controls = self._shocks(key, q, p)
        products = None
        if self._is_fixed and self.concentration is not None:
            z = shocks[:, :q]
            explained = cholesky(controls.T @ controls).whitener @ controls.T @ z
            products = z.T @ z - explained.T @ explained
        return self._data(tall_product(shocks, self._loading(products)), controls)

    def _why_rows(self) -> str | None:
        """Why the cross-products cannot be drawn without the rows, if they cannot."""
        dependent = self.heteroskedasticity, self.autocorrelation, self.clusters
        if self.errors != "normal" or self._is_fixed or any(d is not None for d in dependent):
            return "independent Gaussian rows: use `rows` for this design"
        least = sum(self._direction().shape) + 1 + self.controls + self.intercept
        return f"at least {least} rows for this design" if self.n < least else None

    def _triangle(self, key: Array, loading: Array) -> Array:
        """A few rows of [z, x, y] with the cross-products of all, net of the controls."""
        df = self.n - self.controls - int(self.intercept)
        return inner_products(wishart_root(key, df, len(loading)).T, loading)

    def gram(self, key: Array) -> Gram:
        """Draw the cross-products of a data set directly, by Bartlett's construction of a Wishart.

        They have the distribution of those of `rows`, but not the same values for the same key. The
        cost does not grow with n. It needs independent Gaussian rows.
        """
        if reason := self._why_rows():
            raise InputError(f"`gram` needs {reason}.")
        root, q = self._triangle(key, self._loading()), len(self._direction())
        s = inner_products(root, root)
        status = require(jnp.isfinite(s[-1, -1]), Status.NON_FINITE)
        n, k = jnp.asarray(self.n, float), jnp.asarray(self.controls + self.intercept, float)
        return Gram(s[:q, :q], s[:q, q:], s[q:, q:], n, k, status)

    def _few_rows(self, key: Array) -> Data:
        """As many rows as there are columns, with the cross-products of `gram` and the controls."""
        loading, k = self._loading(), self.controls + self.intercept
        rows = self._triangle(key, loading)
        if not k:
            return self._data(rows, jnp.zeros((len(rows), 0)))
        first, second = split(fold_in(key, _CONTROLS_KEY))
        root = wishart_root(first, self.n, k)
        if self.intercept:
            root = root.at[0, 0].set(jnp.sqrt(self.n))
        along = normal(second, (k, len(loading))) @ loading
        return self._data(jnp.concatenate([along, rows]), jnp.pad(root, ((0, len(rows)), (0, 0))))

    def model(self, key: Array, rows: bool = False, **settings: Any) -> IV:
        """The model of one draw, with every verb.

        Independent Gaussian rows under a homoskedastic covariance are drawn as in `gram`, unless
        `rows` is true. A verb that needs the rows, such as a jackknife or a bootstrap, says so.

        Args:
            key: a JAX random key.
            rows: whether to draw the rows in any case, as `rows` does.
            **settings: the arguments of `IV` besides the data, such as `cov`. With clusters, that
                is "cluster" by default.
        """
        design = replace(self, intercept=bool(settings.pop("intercept", self.intercept)))
        if self.labels is not None and settings.setdefault("cov", "cluster") == "cluster":
            settings.setdefault("clusters", self.labels)
        by_row = any(settings.get(name) is not None for name in ("weights", "absorb"))
        plain = settings.get("cov", "homoskedastic") == "homoskedastic" and not by_row
        with precision_for(key, vars(self)):
            few = plain and not rows and not design._why_rows()
            data = design._few_rows(key) if few else design.rows(key)
            return model_of(data, design.intercept, self.n if few else None, settings)


def _with_first(columns: ArrayLike, array: Array) -> Array:
    """An array with other first columns."""
    return jnp.concatenate(
        [jnp.asarray(columns, array.dtype), array[:, np.shape(columns)[1] :]], axis=1
    )
