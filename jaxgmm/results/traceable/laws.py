"""Tails and quantiles of the laws of tests: SciPy's for concrete arrays, the kernels' for traced.

The law is chi-squared, or F if there are degrees of freedom for a denominator.
"""

import jax.numpy as jnp
import numpy as np
import scipy  # which loads `special` only when it is used
from jax.scipy.special import erfc

from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import is_traced
from jaxgmm.kernels.numerics.distributions import chi2_quantile, chi2_tail, f_quantile, f_tail


def _floats(*values: PyTree) -> list[PyTree]:
    return [jnp.asarray(value, float) for value in values]


def tail(statistic: PyTree, df: PyTree, denominator: PyTree = None) -> PyTree:
    """The probability of a larger statistic."""
    if not is_traced(statistic, df, denominator):
        statistic = np.maximum(statistic, 0)
        if denominator is None:
            return scipy.special.chdtrc(df, statistic)
        return scipy.special.fdtrc(df, denominator, statistic)
    if denominator is not None:
        return jnp.vectorize(f_tail)(*_floats(df, denominator, statistic))
    if isinstance(df, int):
        return chi2_tail(df, statistic)
    return jnp.vectorize(chi2_tail)(*_floats(jnp.nan_to_num(df), statistic))


def normal_tails(statistic: PyTree) -> PyTree:
    """The probability that a standard normal lies further from 0. It is far quicker than `tail`."""
    return (erfc if is_traced(statistic) else scipy.special.erfc)(abs(statistic) / 2**0.5)


def critical_wald(level: PyTree, count: int, denominator: PyTree = None) -> PyTree:
    """The quantile of the Wald statistic of so many coefficients. For one, its root is t's."""
    if not is_traced(level, denominator):
        if denominator is None:
            return scipy.special.chdtri(count, 1 - level)
        return count * scipy.special.fdtri(count, denominator, level)
    if denominator is None:
        return chi2_quantile(*_floats(level, count))
    return count * jnp.vectorize(f_quantile)(*_floats(level, count, denominator))
