"""The linear model's choice of instruments by the lasso, which may have more of them than rows."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.engine.computation import per_member, shared
from jaxgmm.engine.devices import Precision, PyTree
from jaxgmm.engine.traced import Effort, doubts_below, is_traced
from jaxgmm.errors import InputError
from jaxgmm.inputs.names import Labels, positions
from jaxgmm.inputs.options import Subsets
from jaxgmm.kernels.core.status import Status
from jaxgmm.kernels.selection.plug_in_lasso import Lasso, plug_in_lasso
from jaxgmm.kernels.selection.search import Search
from jaxgmm.models.linear.fit import FitJob
from jaxgmm.models.linear.inputs import LinearInputs
from jaxgmm.models.linear.select import Selected
from jaxgmm.models.linear.sources import Linear, Offer
from jaxgmm.models.runner import Job, Reads, again, attempt
from jaxgmm.results.failures import report

# The room for a regressor's instruments at each effort. At the last, there is room for them all.
_SLOTS = {Effort.QUICK: 16, Effort.CAREFUL: 128, Effort.UTMOST: np.inf}
_FEWEST_COLUMNS = 4  # a batch's fit has a multiple of so many, so that batches share programs


@dataclass(frozen=True)
class _RowsOf:
    """A model's inputs, for a job that starts from the rows as they were given."""

    inputs: LinearInputs

    @property
    def batch(self) -> tuple[int, ...]:
        return self.inputs.batch

    @property
    def traced(self) -> bool:
        return self.inputs.traced

    @property
    def dtype(self) -> Precision:
        return self.inputs.dtype

    def source(self, reads: Reads) -> Offer:
        return self.inputs.offer()


class _LassoJob(Job[Offer, Lasso]):
    keep: tuple[int, ...]
    slots: int

    def __call__(self, offer: Offer) -> Lasso:
        rows, data = offer.rows, offer.rows.arranged()
        offered = jnp.ones(data.z.shape[1], bool) if offer.mask is None else jnp.asarray(offer.mask)
        return plug_in_lasso(data, rows.cov, rows.absorbed, offered, self.keep, self.slots)


class FitAfterLasso(Job[Linear, Selected]):
    """The fit on the instruments that the lasso chose. It fails if the choice did."""

    fit: FitJob = shared()
    best: Search = per_member()

    @property
    def reads(self) -> Reads:
        return self.fit.reads

    def __call__(self, subject: Linear) -> Selected:
        return Selected.of(jax.tree.map(jnp.asarray, self.best), self.fit(subject))


def _choose(inputs: LinearInputs, keep: tuple[int, ...]) -> tuple[PyTree, int]:
    """Each data set's `Lasso`, with more room for those that need it, and the room for a fit."""
    rows = _RowsOf(inputs)
    most = min(len(inputs.z_names), inputs.data.y.shape[-1])
    job = _LassoJob(keep, int(min(_SLOTS[Effort.QUICK], most)))
    found: PyTree = attempt(rows, job)
    room = job.slots
    for effort in (Effort.CAREFUL, Effort.UTMOST):
        if job.slots < most:
            job = replace(job, slots=int(min(_SLOTS[effort], most)))
            found = again(rows, job, found, found.status == Status.NOT_CONVERGED, effort)
            room = job.slots if doubts_below(effort) is None else room
    if is_traced(found):
        return found, len(keep) + room * len(inputs.x_names)
    return found, _FEWEST_COLUMNS * (1 + int(found.chosen.sum(axis=-1).max()) // _FEWEST_COLUMNS)


def choose_by_lasso(inputs: LinearInputs, candidates: Subsets, keep: Labels) -> tuple[PyTree, int]:
    """Each data set's choice as a `Search`, and a bound on the number of instruments in any."""
    if not (isinstance(candidates, str) and candidates == "all"):
        raise InputError("`candidates` does not apply to the lasso. Use `keep`, or fewer columns.")
    inputs.need_rows("The lasso")
    kept = tuple(sorted(set(positions("instrument", keep, inputs.z_names))))
    (chosen, penalty, status), most = _choose(inputs, kept)
    if not inputs.batch:
        report(status, "select instruments")
    return Search(chosen, penalty, chosen[..., None, :], penalty[..., None], status), most
