"""Critical values for weak instruments. They are constants: call these outside `jit`, or with
Python numbers.

`stock_yogo2005.csv` holds the 5% critical values of Stock, J. H. and Yogo, M. (2005), "Testing for
weak instruments in linear IV regression", in *Identification and Inference for Econometric Models*.
"""

import csv
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any, Literal, get_args

import numpy as np
from scipy import special

from jaxgmm.errors import InputError, check_option

Weakness = Literal["tsls_bias", "tsls_size", "fuller_bias", "liml_size"]

_NOMINAL = 0.05
_WALD = float(special.ndtri(1 - _NOMINAL / 2))


@cache
def _table() -> dict[tuple[str, int, int, float], float]:
    with (files("jaxgmm.kernels.diagnostics") / "stock_yogo2005.csv").open() as source:
        rows = list(csv.reader(source))[1:]
    return {(test, int(p), int(q), float(at)): float(value) for test, p, q, at, value in rows}


def tsls_bias(q: int, mu2: float) -> float:
    """The bias of 2SLS over that of OLS, for one regressor and q >= 2: 1F1(1; q / 2; -mu^2 / 2)."""
    return float(special.hyp1f1(1, q / 2, -mu2 / 2))


def _cubic_roots(slope: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two largest roots of r^3 - slope r = offset, or 0 for one that is not real."""
    companion = np.zeros((slope.size, 3, 3))
    companion[:, 0, 1], companion[:, 0, 2] = slope, offset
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
        outer, inner = special.ndtr(half - mu / 2) - special.ndtr(-half - mu / 2)
        return float(1 - outer + inner)
    y = mu + np.linspace(-7, 7, 2001)
    density = np.exp(-((y - mu) ** 2) / 2)

    def within(r: np.ndarray) -> np.ndarray:
        return special.chdtr(q - 1, np.maximum(np.maximum(r, 0) ** 2 - y**2, 0))

    top = _cubic_roots(mu * y, _WALD * mu * np.abs(y))[1]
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

    bracket = (np.log(q * 1e-6), np.log(q * 1e6))
    if not excess(bracket[0]) > 0 > excess(bracket[1]):
        return np.nan
    return float(np.exp(brentq(excess, *bracket, xtol=1e-7)) / q)


def f_critical_value(df: Any, boundary: Any) -> Any:
    """The 5% critical value of F when df F is chi-squared with noncentrality df `boundary`."""
    return special.chndtrix(1 - _NOMINAL, df, df * boundary) / df


def stock_yogo(weakness: Weakness, threshold: float, q: int, p: int = 1) -> float:
    """The value that the Cragg-Donald F must reach to reject weak instruments at 5%, or NaN.

    Weak means that the estimator's bias can exceed `threshold` times that of OLS, or that the size
    of its 5% Wald test can exceed `threshold`. Outside Stock and Yogo's table the value is computed
    for 2SLS with one endogenous regressor. Otherwise there is none.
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


def effective_f_critical_value(squares: Any, largest: Any, boundary: Any) -> Any:
    """Montiel Olea and Pflueger's 5% critical value, by Patnaik's approximation.

    `squares` and `largest` come from `effective_f`. `boundary` is its `bias_bound` over the
    tolerated relative bias, or 1 over that bias for their simplified, conservative test.
    """
    return f_critical_value((1 + 2 * boundary) / (squares + 2 * boundary * largest), boundary)
