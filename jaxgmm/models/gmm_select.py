"""The nonlinear model's jobs on subsets of its moments: search, relevance and the FMSC."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm import kernels as k
from jaxgmm.errors import warn
from jaxgmm.inputs.moment_function import MomentFunction, widened
from jaxgmm.inputs.names import ParameterFunction
from jaxgmm.kernels.core.covariance import independent_units
from jaxgmm.kernels.core.status import Status, first_failure, require
from jaxgmm.kernels.focused.gmm_subsets import gmm_relevance, subset_table
from jaxgmm.kernels.selection.j_criteria import andrews_score, downward_score
from jaxgmm.kernels.selection.relevance import Penalty, penalty_status, penalty_weight, rmsc_penalty
from jaxgmm.kernels.selection.search import best_of
from jaxgmm.models.moment_runner import Problem
from jaxgmm.results.rule_spec import RuleSpec, outcome


class Found(NamedTuple):
    """A job's result, and how many candidates' fits did not converge."""

    result: Any
    unconverged: Array
    status: Array

    def warn_of_candidates(self) -> None:
        """Say if any candidate was ruled out for that reason."""
        if count := int(self.unconverged[self.status == 0].sum()):
            warn(f"{count} fits of candidate sets did not converge, and those sets were ruled out.")


def _unconverged(status: Array) -> Array:
    return jnp.sum((status == Status.NOT_CONVERGED) | (status == Status.DIVERGED))


def select_job(
    problem: Problem, extra: Any, *, criterion: str, penalty: Penalty, top: int
) -> Found:
    """Fit every candidate by two-step GMM, and rank them by one criterion or by two in turn."""
    at, (masks, level) = problem.near_solution(), extra
    rows = at.moments(at.start)
    table = subset_table(lambda mask: at.fit("two-step", mask=mask), masks)
    n, surplus = jnp.asarray(len(rows), float), masks.sum(axis=1, dtype=float) - at.start.size
    status = require(jnp.isfinite(rows).all(), Status.NON_FINITE)
    status = first_failure(status, jnp.where((table.status == 0).any(), 0, table.status[-1]))
    units = independent_units(at.cov, n)
    price = rmsc_penalty(penalty, units, at.cov)
    values = table.log_variance + surplus * price
    if criterion.endswith("rmsc"):
        status = first_failure(status, penalty_status(price))
    if criterion.startswith("msc"):
        status = first_failure(status, penalty_status(penalty_weight(penalty, units)))
    if criterion != "rmsc":
        downward = criterion.startswith("downward-j")
        score = (
            downward_score(level, masks.shape[1], n) if downward else andrews_score(penalty, units)
        )
        validity = score(table.j, surplus)
        outside = (masks & ~best_of(validity, masks).chosen).any(axis=1)
        values = jnp.where(outside, jnp.inf, values) if criterion.endswith("rmsc") else validity
    best = best_of(values, masks, top, status)
    if criterion == "downward-j":  # its score only ranks the sets, so report their J
        j = table.j[(best.top_masks[:, None] == masks).all(axis=2).argmax(axis=1)]
        j = jnp.where(jnp.isnan(best.top_values), jnp.nan, j)
        best = best._replace(value=j[0], top_values=j)
    return Found(best, _unconverged(table.status), best.status)


def relevance_job(
    problem: Problem, extra: Any, *, score: MomentFunction | None, score_whole: tuple[int, ...]
) -> k.Relevance:
    """Entropy and its parts at an estimate."""
    theta, bandwidth = extra
    scores = None if score is None else score(theta, widened(problem.data, score_whole))
    return gmm_relevance(problem.moments, theta, problem.with_bandwidth(bandwidth), scores)


def fmsc_job(
    problem: Problem,
    extra: Any,
    *,
    suspect: tuple[int, ...],
    target: ParameterFunction | tuple[int, ...],
    estimator: str,
    spec: RuleSpec,
) -> Found:
    """Fit every candidate, and choose by the FMSC."""
    at, (masks, weight) = problem.near_solution(), extra

    def aim(theta: Array) -> Array:
        return jnp.ravel(
            jnp.asarray(target(theta)) if callable(target) else theta[np.array(target)]
        )

    focus, statuses = k.gmm_focus(
        at.moments, lambda mask: at.fit(estimator, mask=mask), suspect, masks, aim, at.cov, weight
    )
    found = outcome(focus, spec=spec)
    return Found((focus, found), _unconverged(statuses), found["status"])
