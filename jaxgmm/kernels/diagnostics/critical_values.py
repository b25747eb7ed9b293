"""Critical values for tests of weak instruments.

SciPy computes them on the host, so their arguments cannot be traced: call these functions outside
`jit`, or with Python numbers.

`stock_yogo2005.csv` holds the 5% critical values of Stock, J. H. and Yogo, M. (2005), "Testing for
weak instruments in linear IV regression", in *Identification and Inference for Econometric Models*.
"""

import csv
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from statistics import NormalDist
from typing import Literal, get_args, overload

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads `special` only when it is used
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.errors import InputError, check_option

Weakness = Literal["tsls_bias", "tsls_size", "fuller_bias", "liml_size"]

_NOMINAL = 0.05  # the size of the test of weak instruments, and of the Wald test
_WALD = NormalDist().inv_cdf(1 - _NOMINAL / 2)
_NORMAL_REACH = 7  # standard deviations that the integral over a normal variable covers
_NORMAL_NODES = 2001
_WEAKEST = 1e-6  # the range of mu^2 / q in which a boundary is sought
_STRONGEST = 1e6
_LOG_TOLERANCE = 1e-7  # of the boundary's logarithm
_DEGREE = 12  # of a polynomial in 1 / sqrt(df)
_LEAST_ROOT = 0.01  # of the values at which it is fitted


@cache
def _table() -> dict[tuple[str, int, int, float], float]:
    """Stock and Yogo's critical values, by weakness, p, q and threshold."""
    with (files("jaxgmm.kernels.diagnostics") / "stock_yogo2005.csv").open() as source:
        rows = list(csv.reader(source))[1:]
    return {(test, int(p), int(q), float(at)): float(value) for test, p, q, at, value in rows}


def tsls_bias(q: int, mu2: float) -> float:
    """The bias of 2SLS over that of OLS, for one regressor and q >= 2: 1F1(1; q / 2; -mu^2 / 2)."""
    return float(scipy.special.hyp1f1(1, q / 2, -mu2 / 2))


def _cubic_roots(slope: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two largest roots of r^3 - slope r = offset, or 0 for one that is not real."""
    companion = np.zeros((slope.size, 3, 3))
    companion[:, 0, 1] = slope
    companion[:, 0, 2] = offset
    companion[:, 1, 0] = companion[:, 2, 1] = 1
    roots = np.linalg.eigvals(companion)
    ordered = np.sort(np.where(roots.imag == 0, roots.real, 0), axis=1)
    return ordered[:, 1], ordered[:, 2]


def tsls_size(q: int, mu2: float) -> float:
    """The size of the 5% Wald test after 2SLS with one regressor and perfectly correlated errors.

    Let y ~ N(mu, 1) and r^2 = y^2 + chi2(q - 1). The test accepts if |r^3 - mu y r| <= 1.96 mu |y|.
    """
    mu = np.sqrt(mu2)
    if q == 1:  # |y (y - mu)| <= 1.96 mu
        half = np.sqrt(np.maximum(mu2 / 4 + np.array([1, -1]) * _WALD * mu, 0))
        outer, inner = scipy.special.ndtr(half - mu / 2) - scipy.special.ndtr(-half - mu / 2)
        return float(1 - outer + inner)
    y = mu + np.linspace(-_NORMAL_REACH, _NORMAL_REACH, _NORMAL_NODES)
    density = np.exp(-((y - mu) ** 2) / 2)

    def within(r: np.ndarray) -> np.ndarray:
        """The probability, given y, that the root of y^2 + chi2(q - 1) is at most r."""
        return scipy.special.chdtr(q - 1, np.maximum(np.maximum(r, 0) ** 2 - y**2, 0))

    _, top = _cubic_roots(mu * y, _WALD * mu * np.abs(y))
    low, high = _cubic_roots(mu * y, -_WALD * mu * np.abs(y))
    return float(1 - density @ (within(top) - within(high) + within(low)) / density.sum())


FORMULAS: dict[str, Callable[[int, float], float]] = {
    "tsls_bias": tsls_bias,
    "tsls_size": tsls_size,
}


@cache
def weak_boundary(weakness: Weakness, q: int, threshold: float) -> float:
    """The mu^2 / q at which 2SLS's bias or size falls to `threshold`, for one regressor."""
    from scipy.optimize import brentq  # slow to import, and needed only outside the table

    def excess(log_mu2: float) -> float:
        return FORMULAS[weakness](q, np.exp(log_mu2)) - threshold

    low = np.log(q * _WEAKEST)
    high = np.log(q * _STRONGEST)
    if not excess(low) > 0 > excess(high):
        return np.nan
    return float(np.exp(brentq(excess, low, high, xtol=_LOG_TOLERANCE)) / q)


@overload
def f_critical_value(df: float, boundary: float) -> float: ...
@overload
def f_critical_value(df: float | np.ndarray, boundary: np.ndarray) -> np.ndarray: ...
@overload
def f_critical_value(df: ArrayLike, boundary: ArrayLike) -> ArrayLike: ...
def f_critical_value(df: ArrayLike, boundary: ArrayLike) -> ArrayLike:
    """The 5% critical value of F when df F is chi-squared with noncentrality df `boundary`."""
    return scipy.special.chndtrix(1 - _NOMINAL, df, df * boundary) / df


def stock_yogo(weakness: Weakness, threshold: float, q: int, p: int = 1) -> float:
    """The value that `cragg_donald` must reach to reject weak instruments at 5%.

    The values are those of Stock and Yogo (2005), and assume homoskedasticity. Their table stops at
    30 instruments and two regressors, or three for "tsls_bias". Outside it, the value is computed
    for 2SLS with one regressor: if the bias or size equals `threshold` at the concentration
    parameter mu^2, it is 1 / q times the 95% quantile of chi2(q) with noncentrality mu^2.

    Args:
        weakness: what makes instruments weak. With "tsls_bias" or "fuller_bias", it is that the
            estimator's bias can exceed `threshold` times that of OLS. With "tsls_size" or
            "liml_size", it is that the size of its 5% Wald test can exceed `threshold`.
        threshold: the tolerated bias, between 0 and 1, or size, between 0.05 and 1. The table has
            biases of 0.05, 0.1, 0.2 and 0.3, and sizes of 0.1, 0.15, 0.2 and 0.25.
        q: the number of excluded instruments. Like every argument here, it cannot be traced.
        p: the number of endogenous regressors, from 1 to q.

    Returns:
        A Python float, with no status. It is NaN where there is no value, as for the bias of 2SLS
        with one instrument.

    Raises:
        InputError: if `weakness` is unknown, or `threshold` or `p` is out of range.
    """
    check_option("weakness", weakness, get_args(Weakness))
    least = _NOMINAL if weakness.endswith("size") else 0
    if not least < threshold < 1 or not 1 <= p <= q:
        raise InputError(f"`threshold` must lie between {least} and 1, and p between 1 and q.")
    if (weakness, p, q, threshold) in _table():
        return _table()[weakness, p, q, threshold]
    if p > 1 or weakness not in FORMULAS or (weakness == "tsls_bias" and q == 1):
        return np.nan
    return float(f_critical_value(q, weak_boundary(weakness, q, threshold)))


def effective_f_critical_value(
    squares: ArrayLike, largest: ArrayLike, boundary: ArrayLike
) -> ArrayLike:
    """The value that `effective_f` must reach to reject weak instruments at 5%.

    This is Patnaik's approximation, as in Montiel Olea and Pflueger (2013). With b = `boundary` and
    d = (1 + 2 b) / (squares + 2 b largest), it is 1 / d times the 95% quantile of chi2(d) with
    noncentrality d b. SciPy computes it, so call it outside `jit`.

    Args:
        squares, largest: the fields of those names in the result of `effective_f`.
        boundary: that result's `bias_bound` divided by the tolerated relative bias, or 1 divided by
            that bias for the simplified, conservative test.

    Returns:
        The critical values, in the shape to which the arguments broadcast. There is no status.
    """
    return f_critical_value(_patnaik_df(squares, largest, boundary), boundary)


def _patnaik_df(squares: ArrayLike, largest: ArrayLike, boundary: ArrayLike) -> ArrayLike:
    return (1 + 2 * boundary) / (squares + 2 * boundary * largest)


def traced_effective_critical(squares: Array, largest: Array, boundary: float) -> Array:
    """`effective_f_critical_value` for traced arrays, to nine digits, from a polynomial."""
    roots = (1 + np.polynomial.chebyshev.chebpts1(2 * _DEGREE)) / 2  # of 1 / df, and df >= 1
    roots = _LEAST_ROOT + (1 - _LEAST_ROOT) * roots
    curve = np.polyfit(2 * roots - 1, f_critical_value(roots**-2, np.asarray(boundary)), _DEGREE)
    return jnp.polyval(curve, 2 * jax.lax.rsqrt(_patnaik_df(squares, largest, boundary)) - 1)
