"""Selection of valid moments by their J statistics (Andrews 1999; DiTraglia 2016, section 5.2)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads `special` only when it is used
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.kernels.core.covariance import HOMOSKEDASTIC, Covariance, independent_units
from jaxgmm.kernels.core.gram import Gram, Projection, contrast, first_stage
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.estimators.k_class import error_variance
from jaxgmm.kernels.numerics.distributions import chi2_quantile
from jaxgmm.kernels.numerics.products import mm, quadratic
from jaxgmm.kernels.selection.relevance import Penalty, penalty_weight, priced
from jaxgmm.kernels.selection.robust_subsets import subset_hansen, subset_moments
from jaxgmm.kernels.selection.search import Criterion, Masks, projection_criterion

# From a subset's J and its number of overidentifying moments to the value of a criterion.
Score = Callable[[Array, Array], Array]


def subset_sargan(on: Projection) -> Array:
    """Sargan's J for 2SLS: 0 if exactly identified, and infinite if unidentified."""
    factor, status = first_stage(on)
    beta = mm(factor.inverse, on.explained[:-1, -1])
    j = quadratic(on.explained, contrast(beta)) / error_variance(on, beta)
    return jnp.where(status == 0, jnp.where(on.q > on.p, j, 0), jnp.inf)


def j_criterion(data: Sample | Gram, cov: Covariance, score: Score) -> Criterion:
    """The criterion that scores each subset's J."""
    gram = data if isinstance(data, Gram) else data.gram
    if cov.kind == "homoskedastic":
        return projection_criterion(gram, lambda on: score(subset_sargan(on), on.q - on.p))
    moments = subset_moments(data, cov)
    p = gram.ww.shape[0] - 1

    def values(masks: Masks) -> Array:
        j = subset_hansen(moments, masks)
        surplus = masks.sizes.astype(gram.n.dtype) - p
        return jax.vmap(score)(j, surplus)

    return moments.criterion(values)


def andrews_score(penalty: Penalty, n: Array) -> Score:
    """J less a bonus of `penalty_weight(n)` for each overidentifying moment."""
    bonus = penalty_weight(penalty, n)
    return lambda j, surplus: j - surplus * bonus


def downward_score(level: ArrayLike, most: int, like: Array) -> Score:
    """A score that is least for the largest set that passes its J test, and then for the least J.

    If no set passes, it is least for the smallest. `most` bounds the overidentifying moments.
    """
    dfs = np.arange(1, most + 1, dtype=like.dtype)
    if isinstance(level, float):  # then the table is a constant
        quantiles = scipy.special.chdtri(dfs, 1 - level).astype(dfs.dtype)
    else:
        quantiles = jax.vmap(lambda df: chi2_quantile(level, df))(dfs)
    critical = jnp.append(jnp.inf, quantiles)

    def score(j: Array, surplus: Array) -> Array:
        passes = j <= critical[jnp.clip(surplus, 0, most).astype(int)]
        # J / (1 + J) is below 1, so it only orders sets of the same size.
        rank = jnp.where(passes, -surplus - 1, surplus) + j / (1 + j)
        return jnp.where(j < jnp.inf, rank, jnp.inf)

    return score


def msc(
    data: Sample | Gram, penalty: Penalty = "bic", cov: Covariance = HOMOSKEDASTIC
) -> Criterion:
    """Andrews' moment selection criterion, which looks for the largest set of valid instruments.

    For a subset c of |c| instruments, MSC(c) = J(c) - (|c| - p) h(n). Under homoskedasticity J is
    Sargan's statistic, n u' P_z u / u'u at the subset's 2SLS residuals u. Otherwise it is Hansen's
    statistic for two-step GMM, weighted at those residuals. An exactly identified subset has J = 0.

    The source is Andrews (1999), in the form of DiTraglia (2016, section 5.2).

    Args:
        data: The data. A `Gram` is enough under homoskedasticity; otherwise pass a `Sample`.
        penalty: The bonus h(n) for each overidentifying moment: ln n for "bic", 2.01 ln(ln n) for
            "hq" and 2 for "aic". With clusters, n counts them.
        cov: The assumption about the covariance of the moments.

    Returns:
        A `Criterion` for `search`. Its value is infinite for a subset that does not identify the
        coefficients, or whose moment covariance is singular. Its status is that of the data, or
        `SINGULAR_COVARIANCE` if a robust covariance has no more than p clusters or rows. It is
        `NO_PENALTY` if h(n) is not positive.

    Raises:
        InputError: `penalty` is unknown, or `data` is a `Gram` and `cov` is not homoskedastic.
    """
    gram = data if isinstance(data, Gram) else data.gram
    units = independent_units(cov, gram.n, None if isinstance(data, Gram) else data.present)
    criterion = j_criterion(data, cov, andrews_score(penalty, units))
    return priced(criterion, penalty_weight(penalty, units))


def downward_j(
    data: Sample | Gram, level: ArrayLike = 0.95, cov: Covariance = HOMOSKEDASTIC
) -> Criterion:
    """The downward J test, which takes the largest subset that a J test does not reject.

    A subset c passes if J(c), as in `msc`, is at most the `level` quantile of the chi-squared law
    with |c| - p degrees of freedom. An exactly identified subset always passes. The value is

        J / (1 + J) - (|c| - p) - 1   if the subset passes, which is negative,
        J / (1 + J) + (|c| - p)       if it is rejected, which is positive.

    So the least value belongs to the largest subset that passes or, if none does, to the smallest
    subset. Among subsets of that size, the least J wins.

    The source is Andrews (1999); see also DiTraglia (2016, appendix G.1).

    Args:
        data: The data. A `Gram` is enough under homoskedasticity; otherwise pass a `Sample`.
        level: One minus the size of each test, a scalar.
        cov: The assumption about the covariance of the moments.

    Returns:
        A `Criterion` for `search`. Its value is infinite for a subset that does not identify the
        coefficients, or whose moment covariance is singular. Its status is that of the data, or
        `SINGULAR_COVARIANCE` if a robust covariance has no more than p clusters or rows.

    Raises:
        InputError: `data` is a `Gram` and `cov` is not homoskedastic.
    """
    gram = data if isinstance(data, Gram) else data.gram
    return j_criterion(data, cov, downward_score(level, gram.zz.shape[0], gram.n))
