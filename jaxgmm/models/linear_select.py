"""The linear model's search for instruments, by relevance, validity, or one after the other."""

from collections.abc import Hashable
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm import kernels as k
from jaxgmm.errors import check_option
from jaxgmm.inputs.names import Labels
from jaxgmm.inputs.options import Subsets, check_level, subset_family, top_count
from jaxgmm.kernels.core.covariance import independent_units
from jaxgmm.kernels.core.status import blank, first_failure
from jaxgmm.kernels.estimators.linear_fit import LinearEstimator
from jaxgmm.kernels.selection.j_criteria import j_criterion
from jaxgmm.kernels.selection.relevance import Penalty
from jaxgmm.kernels.selection.search import check_search_size
from jaxgmm.models.linear_runner import LinearRunner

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
    status: jax.Array


def select_request(
    runner: LinearRunner,
    small_sample: bool,
    criterion: str,
    penalty: str,
    candidates: Subsets,
    keep: Labels,
    estimator: str,
    top: int | None,
    level: float,
) -> tuple[np.ndarray, dict[str, Hashable]]:
    """Check the arguments of `IV.select`, and return the traced and the static ones of its job."""
    check_option("criterion", criterion, get_args(SelectionCriterion))
    check_level(level)
    check_option("penalty", penalty, get_args(Penalty))
    valid = [name for name in get_args(LinearEstimator) if name not in ("ols", "k-class")]
    check_option("estimator", estimator, valid)
    top = top_count(top, runner.batch)
    family = subset_family(candidates, keep, runner.z_names)
    check_search_size(family, criterion == "ccic" or runner.cov.kind == "homoskedastic")
    static: dict[str, Hashable] = {
        "criterion": criterion,
        "penalty": penalty,
        "family": family,
        "estimator": estimator,
    }
    static |= {"top": min(top, family.count), "small_sample": small_sample}
    return np.full((1,) * len(runner.batch), float(level)), static


def select_job(
    sample: k.Sample,
    cov: k.Covariance,
    level: jax.Array,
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
        units = independent_units(cov, sample.gram.n, sample.present)
        stages.append(k.ccic(sample.gram, penalty, clusters=units))
    last = stages[-1]
    if len(stages) == 2:
        valid = k.search(stages[0], family)
        last = k.narrow(last, family, valid.chosen)
        assert last.status is not None
        last = last._replace(status=first_failure(valid.status, last.status))
    best = k.search(last, family, top)
    if criterion == "downward-j":  # its score only ranks the sets, so report their J
        j = jax.vmap(j_criterion(sample, cov, lambda j, _: j).of_mask)(best.top_masks)
        j = jnp.where(jnp.isnan(best.top_values), jnp.nan, j)
        best = best._replace(value=j[0], top_values=j)
    fit = k.linear_fit(k.restrict(sample, best.chosen), estimator, cov, small_sample=small_sample)
    status = first_failure(best.status, fit.status)
    return Selected(blank(status, best), fit._replace(status=status), status)
