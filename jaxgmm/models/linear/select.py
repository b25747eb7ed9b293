"""The linear model's search for instruments, by relevance, validity, or one after the other."""

from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp

from jaxgmm import kernels as k
from jaxgmm.engine.computation import shared
from jaxgmm.errors import check_option
from jaxgmm.inputs.names import Labels
from jaxgmm.inputs.options import Subsets, check_level, subset_family, top_count
from jaxgmm.kernels.core.covariance import independent_units
from jaxgmm.kernels.core.status import blank, first_failure
from jaxgmm.kernels.estimators.linear_fit import LinearEstimator
from jaxgmm.kernels.estimators.whole_fit import WholeFit
from jaxgmm.kernels.selection.j_criteria import j_criterion
from jaxgmm.kernels.selection.relevance import Penalty
from jaxgmm.kernels.selection.search import check_search_size
from jaxgmm.models.linear.fit import FitJob
from jaxgmm.models.linear.inputs import LinearInputs
from jaxgmm.models.linear.sources import Linear
from jaxgmm.models.runner import Job, Reads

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
_FEW_SUBSETS = 2**10


class Selected(NamedTuple):
    """The result of `SelectJob`."""

    search: k.Search
    fit: WholeFit
    status: jax.Array


class SelectJob(Job[Linear, Selected]):
    """Search by the criterion's first part, then by its second within that choice, and fit."""

    criterion: SelectionCriterion
    penalty: Penalty
    family: k.Candidates
    top: int
    ranks_apart: bool  # from the choice, so that a trace which reads only that is spared them
    fit: FitJob = shared()
    level: float = shared()

    @classmethod
    def checked(
        cls,
        inputs: LinearInputs,
        small_sample: bool,
        criterion: SelectionCriterion,
        penalty: Penalty,
        candidates: Subsets,
        keep: Labels,
        estimator: LinearEstimator,
        top: int | None,
        level: float,
    ) -> "SelectJob":
        """The job for the arguments of `IV.select`."""
        check_option("criterion", criterion, get_args(SelectionCriterion))
        level = check_level(level)
        check_option("penalty", penalty, get_args(Penalty))
        valid = [name for name in get_args(LinearEstimator) if name not in ("ols", "k-class")]
        check_option("estimator", estimator, valid)
        top = top_count(top, inputs.batch)
        family = subset_family(candidates, keep, inputs.z_names)
        check_search_size(family, criterion == "ccic" or inputs.cov.kind == "homoskedastic")
        top, fit = min(top, family.count), FitJob.checked(inputs, small_sample, estimator)
        apart = top > 1 and inputs.traced
        return cls(criterion, penalty, family, top, apart, fit, level)

    @property
    def reads(self) -> Reads:
        return self.fit.reads

    @property
    def is_batch(self) -> bool:
        return self.family.count > _FEW_SUBSETS

    def _stages(self, sample: k.Sample, cov: k.Covariance) -> list[k.Criterion]:
        criterion, penalty, stages = self.criterion, self.penalty, []
        if criterion.startswith("msc"):
            stages.append(k.msc(sample, penalty, cov))
        if criterion.startswith("downward-j"):
            stages.append(k.downward_j(sample, self.level, cov))
        if criterion.endswith("rmsc"):
            efficient = self.fit.estimator in ("two-step", "iterated", "cue", "el", "et")
            stages.append(k.robust_rmsc(sample, cov, penalty, efficient))
        if criterion.endswith("ccic"):
            units = independent_units(cov, sample.gram.n, sample.present)
            stages.append(k.ccic(sample.gram, penalty, clusters=units))
        return stages

    def __call__(self, subject: Linear) -> Selected:
        sample, cov = subject
        *earlier, last = self._stages(sample, cov)
        if earlier:
            valid = k.search(earlier[0], self.family)
            last = k.narrow(last, self.family, valid.chosen)
            assert last.status is not None
            last = last._replace(status=first_failure(valid.status, last.status))
        best = k.search(last, self.family, self.top)
        if self.ranks_apart:
            first = k.search(last, self.family)
            best = first._replace(top_masks=best.top_masks, top_values=best.top_values)
        if self.criterion == "downward-j":  # its score only ranks the sets, so report their J
            j = jax.vmap(j_criterion(sample, cov, lambda j, _: j).of_mask)(best.top_masks)
            j = jnp.where(jnp.isnan(best.top_values), jnp.nan, j)
            best = best._replace(value=j[0], top_values=j)
        fit = self.fit(Linear(k.restrict(sample, best.chosen), cov))
        status = first_failure(best.status, fit.status)
        return Selected(
            blank(status, best), fit._replace(fit=fit.fit._replace(status=status)), status
        )


class RelevanceJob(Job[Linear, k.Relevance]):
    """Measure what each instrument adds."""

    def __call__(self, subject: Linear) -> k.Relevance:
        return k.relevance(*subject)
