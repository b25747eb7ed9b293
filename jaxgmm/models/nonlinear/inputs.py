"""A nonlinear model's checked inputs, and the problem that a job sees."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm import kernels as k
from jaxgmm.engine.computation import per_member, shared
from jaxgmm.engine.devices import Precision, PyTree
from jaxgmm.engine.traced import is_traced, may_be_differentiated
from jaxgmm.engine.tracing import UserFunction
from jaxgmm.errors import InputError
from jaxgmm.inputs.instrument_moments import InstrumentMoments
from jaxgmm.inputs.moment_function import MomentFunction, one_member, widened
from jaxgmm.kernels.core.status import Status
from jaxgmm.kernels.estimators.gmm_fit import pilot
from jaxgmm.kernels.estimators.objectives import Moments, masked
from jaxgmm.kernels.estimators.solver import Box
from jaxgmm.models.procedure import Procedure
from jaxgmm.models.runner import Checks, Job, Reads, Source, attempt
from jaxgmm.results.failures import report, two_way_detail

_PILOT_STEPS = 100


class Problem(NamedTuple):
    """The subject of a nonlinear model's jobs."""

    moments: Moments
    data: list[Array]  # the leaves, in the types that the user gave; see `widened`
    start: Array
    box: Box
    cov: k.Covariance
    first_variance: Array | None
    chosen: Array | None  # (q,) the moments in use, if not all. The others are zero.
    differentiable: bool
    first_rows: Array | None = None  # as in `gmm_fit`

    @property
    def used(self) -> Array:
        """(q,) bool: the moments in use."""
        q = jax.eval_shape(self.moments, self.start).shape[1]
        return jnp.ones(q, bool) if self.chosen is None else self.chosen

    def with_bandwidth(self, bandwidth: PyTree) -> k.Covariance:
        """The covariance with the bandwidth that a fit chose."""
        return replace(self.cov, bandwidth=bandwidth) if self.cov.kind == "hac" else self.cov

    def near_solution(self) -> "Problem":
        """The problem with a first-step estimate as its start, and its bandwidth chosen there."""
        given = self.moments, self.start, self.cov, self.box, self.used
        first, cov = pilot(*given, _PILOT_STEPS, differentiable=self.differentiable)
        return self._replace(start=first.theta, cov=cov)


class _Moments(Source[Problem]):
    function: UserFunction = shared()  # of the parameters and the data's leaves
    first_variance: UserFunction | None = shared()  # of the same
    first_rows: UserFunction | None = shared()  # likewise
    data: list[np.ndarray] = per_member()
    start: np.ndarray = per_member()
    box: tuple[np.ndarray, np.ndarray] = per_member()
    cov: k.Covariance = per_member()
    chosen: np.ndarray | None = per_member()
    differentiable: bool
    dtype: Precision

    @property
    def precision(self) -> Precision:
        return self.dtype

    def __call__(self) -> tuple[Problem, None]:
        given = self.data, self.start, self.box, self.chosen
        data, start, box, chosen = jax.tree.map(jnp.asarray, given)
        first = None if self.first_variance is None else self.first_variance(start, data)
        moments = masked(lambda at: self.function(at, data), chosen)
        problem = Problem(moments, data, start, box, self.cov, first, chosen, self.differentiable)
        if self.first_rows is not None:
            problem = problem._replace(first_rows=self.first_rows(start, data))
        return problem, None


class _Rows(NamedTuple):
    values: Array
    status: Array


class _RowsJob(Job[Problem, _Rows]):
    def __call__(self, problem: Problem) -> _Rows:
        return _Rows(problem.moments(problem.start), jnp.int32(Status.OK))


@dataclass(frozen=True)
class MomentInputs:
    """A nonlinear model's checked inputs. Every array has the batch's axes in front."""

    function: MomentFunction
    data: PyTree
    start: np.ndarray
    box: tuple[np.ndarray, np.ndarray]
    cov: k.Covariance
    batch: tuple[int, ...]
    n: int
    names: tuple[str, ...]
    moment_names: tuple[str, ...]
    whole: tuple[int, ...] = ()  # the leaves of the data that the function needs as whole numbers
    traced: bool = False  # whether any array is, here or among those that the function captures
    chosen: np.ndarray | None = None  # (..., q) the moments in use, in a batch or a trace
    columns: np.ndarray | None = None  # the function's moments that one data set uses, as a mask
    dtype: Precision = "float64"

    def with_only(self, mask: np.ndarray) -> "MomentInputs":
        """The model on some of its moments."""
        if self.batch or is_traced(mask):
            return replace(self, chosen=mask, traced=self.traced or is_traced(mask))
        columns = np.ones_like(mask) if self.columns is None else self.columns.copy()
        columns[columns] = mask
        return replace(self, columns=columns, moment_names=tuple(compress(self.moment_names, mask)))

    def for_options(self, *options: PyTree) -> "MomentInputs":
        """The model for a verb whose options may be traced."""
        return replace(self, traced=True) if is_traced(options) else self

    def restored(self, leaves: list[Array], whole: tuple[int, ...]) -> PyTree:
        """One data set as a user's function gets it."""
        return widened(jax.tree.unflatten(jax.tree.structure(self.data), leaves), whole)

    def on_leaves(self, function: MomentFunction, whole: tuple[int, ...]) -> UserFunction:
        """A function of `(theta, data)`, for the leaves of one data set."""

        def apply(theta: Array, leaves: list[Array]) -> Array:
            return jnp.asarray(function(theta, self.restored(leaves, whole)), theta.dtype)

        leaves = jax.tree.leaves(one_member(self.data, len(self.batch)))
        return UserFunction.of(apply, np.zeros(len(self.names)), leaves)

    @property
    def _width(self) -> int:
        """The number of moments that the function returns."""
        return len(self.moment_names if self.columns is None else self.columns)

    def _rows(self, theta: Array, data: PyTree) -> Array:
        rows, shape = self.function(theta, data), (self.n, self._width)
        if jnp.shape(rows) != shape:
            raise InputError(
                f"The moments had shape {shape} when the model was made, and now have shape "
                f"{jnp.shape(rows)}. Make the model again."
            )
        return rows if self.columns is None else rows[:, self.columns]

    def _first_variance(self, _: Array, data: PyTree) -> Array:
        assert isinstance(self.function, InstrumentMoments)
        whole = self.function.first_variance(self._width, data)
        return whole if self.columns is None else whole[np.ix_(self.columns, self.columns)]

    def _first_rows(self, _: Array, data: PyTree) -> Array:
        assert isinstance(self.function, InstrumentMoments)
        whole = self.function.first_rows(self._width, data)
        return whole if self.columns is None else whole[..., self.columns]

    def source(self, reads: Reads) -> _Moments:
        """The source for any job."""
        first = rows = None
        if isinstance(self.function, InstrumentMoments):
            first = self.on_leaves(self._first_variance, self.whole)
            rows = self.on_leaves(self._first_rows, self.whole) if reads.weight_rows else None
        function, leaves = self.on_leaves(self._rows, self.whole), jax.tree.leaves(self.data)
        given = leaves, self.start, self.box, self.cov, self.chosen
        return _Moments(
            function, first, rows, *given, self.traced and may_be_differentiated(), self.dtype
        )

    def procedure(
        self, apply: Callable[[Problem], dict[str, Array]], names: tuple[str, ...]
    ) -> Procedure:
        """A function of the model's one problem, for the bootstrap."""
        source = self.source(Reads())
        if not any(leaf.shape[:1] == (self.n,) for leaf in source.data):
            raise InputError(
                f"The bootstrap needs data with a row for each of the {self.n} moments' rows."
            )

        def on_rows(data: list[np.ndarray], cov: k.Covariance) -> dict[str, Array]:
            return apply(replace(source, data=data, cov=jax.tree.map(jnp.asarray, cov))()[0])

        return Procedure(on_rows, source.data, self.cov, self.n, names, self.moment_names)

    def report(
        self, task: str, status: np.ndarray, checks: Checks | None = None, detail: str = ""
    ) -> None:
        """Raise for one data set, or warn for a batch. Moments that are not finite are named."""
        if not self.batch and not is_traced(status) and status != 0:
            bad = np.argwhere(~np.isfinite(attempt(self, _RowsJob()).values))
            if bad.size:
                status, (row, column) = np.asarray(Status.NON_FINITE), bad[0]
                detail = (
                    f" at the start, in moment {self.moment_names[column]!r} of row {row}. "
                    "Choose a start where the moments are defined, and drop rows with missing data"
                )
            elif status == Status.NON_FINITE:
                detail = " in the moments or their derivatives"
            detail += two_way_detail(status, self.cov)
        report(status, task, detail)
