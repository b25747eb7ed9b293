"""The linear model's search for instruments, by relevance, validity, or one after the other."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxgmm import kernels as k
from jaxgmm.kernels.core.status import blank, first_failure
from jaxgmm.kernels.estimators.linear_fit import LinearEstimator
from jaxgmm.kernels.selection.j_criteria import j_criterion
from jaxgmm.kernels.selection.relevance import Penalty

SelectionCriterion = Literal[
    "rmsc",
    "ccic",
    "msc",
    "downward-j",
    "msc-rmsc",
    "msc-ccic",
    "downward-j-rmsc",
    "downward-j-ccic",
]


class Selected(NamedTuple):
    """The result of `select_job`."""

    search: k.Search
    fit: k.LinearFit
    status: Any


def select_job(
    sample: k.Sample,
    cov: k.Covariance,
    level: Any,
    *,
    criterion: str,
    penalty: Penalty,
    family: k.Candidates,
    top: int,
    estimator: LinearEstimator,
    small_sample: bool,
) -> Selected:
    """Search by the criterion's first part, then by its second within that choice, and fit."""
    stages = []
    if criterion.startswith("msc"):
        stages.append(k.msc(sample, penalty, cov))
    if criterion.startswith("downward-j"):
        stages.append(k.downward_j(sample, level, cov))
    if criterion.endswith("rmsc"):
        stages.append(
            k.robust_rmsc(
                sample, cov, penalty, estimator in ("two-step", "iterated", "cue", "el", "et")
            )
        )
    if criterion.endswith("ccic"):
        stages.append(k.ccic(sample.gram, penalty))
    last = stages[-1]
    if len(stages) == 2:
        valid = k.search(stages[0], family)
        last = k.narrow(last, family, valid.chosen)._replace(status=valid.status)
    best = k.search(last, family, top)
    if criterion == "downward-j":  # its score only ranks the sets, so report their J
        j = jax.vmap(j_criterion(sample, cov, lambda j, _: j).of_mask)(best.top_masks)
        j = jnp.where(jnp.isnan(best.top_values), jnp.nan, j)
        best = best._replace(value=j[0], top_values=j)
    fit = k.linear_fit(k.restrict(sample, best.chosen), estimator, cov, small_sample=small_sample)
    status = first_failure(best.status, fit.status)
    return Selected(blank(status, best), fit._replace(status=status), status)
