"""The runner under every model, which applies a job to each of a model's data sets.

A model's `Inputs` give a `Source`, which builds the *subject* of one data set: a linear model's
sample, or a nonlinear one's problem. A `Job` computes its result from that.
"""

from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.engine.batches import overwrite, run_batch
from jaxgmm.engine.computation import Computation, shared
from jaxgmm.engine.devices import Precision, PyTree
from jaxgmm.engine.traced import Effort, check_precision, doubts_below, is_traced
from jaxgmm.kernels.numerics.lanes import anywhere


class HasStatus(Protocol):
    """A job's result. Outside a compiled program its arrays are NumPy's, with the batch's axes."""

    @property
    def status(self) -> Array:
        """A code of `Status`."""


Subject = TypeVar("Subject")
Found = TypeVar("Found", bound=HasStatus)


class Reads(NamedTuple):
    """What a job needs of a model, besides what every job does."""

    controls: bool = False
    rows_often: bool = False  # many passes over the rows, under any covariance
    positions: bool = True  # each instrument in its own place, even if few are in use
    weight_rows: bool = False  # of a nonlinear model, each row's part in the first weight


class Checks(NamedTuple):
    """What the building of a linear model's sample found out about its columns."""

    redo: Array  # the cross-products are not accurate enough
    dropped: Array  # (k + q,) controls and instruments that depend on earlier ones
    collinear: Array  # (p,) regressors that depend on the controls and earlier regressors
    spanned: Array  # (p,) regressors that the instruments and controls fit exactly


class Job(Computation, Generic[Subject, Found]):
    """What a verb computes for one data set. Its fields are the verb's checked arguments."""

    @property
    def reads(self) -> Reads:
        """What it needs."""
        return Reads()

    def __call__(self, subject: Subject) -> Found:
        raise NotImplementedError


class Source(Computation, Generic[Subject]):
    """A model's arrays, and how a compiled program builds the subject of one data set from them."""

    @property
    def precision(self) -> Precision:
        """The precision to compute in."""
        return "float64"

    def more_careful(self) -> "Source[Subject] | None":
        """The source for the members whose `Checks` ask to be redone."""
        return None

    def __call__(self) -> tuple[Subject, Checks | None]:
        raise NotImplementedError


class Sources(Protocol[Subject]):
    """What a job runs on."""

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape of the batch, which is () for one data set."""

    @property
    def traced(self) -> bool:
        """Whether any of its arrays is."""

    @property
    def dtype(self) -> Precision:
        """The precision that the user asked for."""

    def source(self, reads: Reads) -> Source[Subject]:
        """The source for a job that needs this."""


class Inputs(Sources[Subject], Protocol[Subject]):
    """A model's checked inputs."""

    def report(self, task: str, status: np.ndarray, checks: Checks | None) -> None:
        """Raise an error for one data set that failed, or warn for a batch."""


class _Member(Computation, Generic[Subject, Found]):
    source: Source[Subject] = shared()
    job: Job[Subject, Found] = shared()

    def __call__(self) -> tuple[Found, Checks | None]:
        subject, checks = self.source()
        return self.job(subject), checks


def _apply(
    source: Source[Subject],
    job: Job[Subject, Found],
    inputs: Sources[Subject],
    only: np.ndarray | None,
) -> tuple[Found, Checks | None]:
    outputs = run_batch(_Member(source, job), (), inputs.batch, only, source.precision)
    if is_traced(outputs):
        check_precision(inputs.dtype)
        return outputs
    return jax.tree.map(lambda a: a.astype(float) if a.dtype == np.float32 else a, outputs)


def attempt(
    inputs: Sources[Subject], job: Job[Subject, Found], only: np.ndarray | None = None
) -> Found:
    """The job's result for each member, or for those at some flat positions. Nothing is said."""
    return _apply(inputs.source(job.reads), job, inputs, only)[0]


def again(
    inputs: Sources[Subject],
    job: Job[Subject, Found],
    found: PyTree,
    needed: PyTree,
    effort: Effort,
) -> PyTree:
    """The results, with those of another attempt in the members that need it."""
    if not inputs.traced:
        if (needed := np.asarray(needed)).any():
            overwrite(found, needed, attempt(inputs, job, np.flatnonzero(needed)))
        return found
    if (doubts := doubts_below(effort)) is not None:
        doubts.append(needed.any())
        return found

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(needed, range(needed.ndim, new.ndim)), new, old)

    def merged() -> PyTree:
        return jax.tree.map(choose, attempt(inputs, job), found)

    return jax.lax.cond(anywhere(needed), merged, lambda: found)


def _with_second_tries(
    inputs: Inputs[Subject], job: Job[Subject, Found]
) -> tuple[Found, Checks | None]:
    source = inputs.source(job.reads)
    outputs = found, checks = _apply(source, job, inputs, None)
    careful = source.more_careful()
    if is_traced(found, source):  # nothing can be redone, as no value is known
        return outputs if careful is None else _apply(careful, job, inputs, None)
    if careful is not None and checks is not None and (redo := np.array(checks.redo)).any():
        overwrite(outputs, redo, _apply(careful, job, inputs, np.flatnonzero(redo)))
    return outputs


def run_quietly(inputs: Inputs[Subject], job: Job[Subject, Found]) -> Found:
    """`run`, for a result whose failure is only a status."""
    return _with_second_tries(inputs, job)[0]


def run(inputs: Inputs[Subject], task: str, job: Job[Subject, Found]) -> Found:
    """The job's result for each member. `task` words it for the error or warning on a failure."""
    found, checks = _with_second_tries(inputs, job)
    if not is_traced(found) and not inputs.traced:
        inputs.report(task, np.asarray(found.status), checks)
    return found
