"""Loops over packages that fit one data set at a time."""

from functools import partial

import numpy as np
from ivmodels import KClass, tests
from ivmodels.confidence_set import ConfidenceSet
from linearmodels.iv import IV2SLS

_INVERSES = {
    "ar": partial(tests.inverse_anderson_rubin_test, critical_values="f"),
    "k": tests.inverse_lagrange_multiplier_test,
    "clr": tests.inverse_conditional_likelihood_ratio_test,
}


def linearmodels_fit(y, x, z):
    ones = np.ones(y.shape[1])
    fits = (
        IV2SLS(a, ones, b, c).fit(cov_type="unadjusted") for a, b, c in zip(y, x, z, strict=True)
    )
    return np.array([(fit.params.iloc[1], fit.std_errors.iloc[1]) for fit in fits])


def ivmodels_fit(y, x, z):
    return np.array(
        [KClass(1).fit(b[:, None], a, c).coef_ for a, b, c in zip(y, x, z, strict=True)]
    )


def ivmodels_sets(y, x, z, method):
    sets = (_INVERSES[method](c, b[:, None], a) for a, b, c in zip(y, x, z, strict=True))
    return [
        (s if hasattr(s, "boundaries") else ConfidenceSet.from_quadric(s)).boundaries for s in sets
    ]
