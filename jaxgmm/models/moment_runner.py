"""Runs a kernel on a nonlinear model's data, and gives its hard members further attempts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm import kernels as k
from jaxgmm.engine.batches import overwrite, run_batch
from jaxgmm.errors import InputError
from jaxgmm.inputs.instrument_moments import InstrumentMoments
from jaxgmm.inputs.moment_function import widened
from jaxgmm.kernels.core.status import Status
from jaxgmm.kernels.estimators.gmm_fit import pilot
from jaxgmm.kernels.estimators.objectives import Moments
from jaxgmm.models.procedure import Procedure
from jaxgmm.results.failures import report

_QUICK_STEPS = 25
_UNFINISHED = (Status.NOT_CONVERGED, Status.DIVERGED, Status.UNIDENTIFIED, Status.NO_WEIGHTS)


class Problem(NamedTuple):
    """One data set's problem, as a job sees it."""

    moments: Moments
    data: Any  # in the types that the user gave; see `widened`
    start: Any
    box: Any
    cov: k.Covariance
    first_variance: Any

    def fit(self, estimator: Any, **options: Any) -> k.GmmFit:
        """`gmm_fit` with the model's settings."""
        options = {"first_variance": self.first_variance, "bounds": self.box} | options
        return k.gmm_fit(self.moments, self.start, estimator, self.cov, **options)

    def with_bandwidth(self, bandwidth: Any) -> k.Covariance:
        """The covariance with the bandwidth that a fit chose."""
        return replace(self.cov, bandwidth=bandwidth) if self.cov.kind == "hac" else self.cov

    def near_solution(self) -> "Problem":
        """The problem with a first-step estimate as its start, and its bandwidth chosen there."""
        mask = jnp.ones(jax.eval_shape(self.moments, self.start).shape[1], bool)
        first, cov = pilot(self.moments, self.start, self.cov, self.box, mask, 100)
        return self._replace(start=first.theta, cov=cov)


def _member(
    arrays: Any,
    extra: Any,
    *,
    function: Any,
    whole: tuple[int, ...],
    job: Callable[..., Any],
    **static: Any,
) -> Any:
    data, (start, box, cov) = widened(arrays[0], whole), arrays[1:]

    def moments(theta: Any) -> Any:
        return jnp.asarray(function(theta, data), theta.dtype)

    first = None
    if isinstance(function, InstrumentMoments):
        first = function.first_variance(jax.eval_shape(moments, start).shape[1], data)
    return job(Problem(moments, arrays[0], start, box, cov, first), extra, **static)


def _fit_job(problem: Problem, extra: dict[str, Any], *, estimator: str, **static: Any) -> k.GmmFit:
    return problem.fit(estimator, **static | extra)


def _rows_job(problem: Problem, _: None) -> Any:
    return problem.moments(problem.start)


@cache
def _lbfgs() -> Any:
    import optax  # slow to import, and seldom needed

    return optax.lbfgs()


@dataclass(frozen=True)
class MomentRunner:
    """A nonlinear model's checked inputs. Every array has the batch's axes in front."""

    function: Callable[..., Any]
    data: Any
    start: np.ndarray
    box: tuple[np.ndarray, np.ndarray]
    cov: k.Covariance
    batch: tuple[int, ...]
    n: int
    names: tuple[str, ...]
    moment_names: tuple[str, ...]
    whole: tuple[int, ...] = ()  # the leaves of the data that the function needs as whole numbers

    def shared(self, value: Any) -> np.ndarray:
        """An array that every member of the batch shares."""
        return np.asarray(value)[(None,) * len(self.batch) + (...,)]

    def attempt(
        self, job: Callable[..., Any], extra: Any = None, only: Any = None, **static: object
    ) -> Any:
        """`job(problem, extra, **static)` for each member, or for those in `only`."""
        arrays = (self.data, self.start, self.box, self.cov)
        return run_batch(
            _member,
            (arrays, extra),
            self.batch,
            only,
            "float64",
            function=self.function,
            whole=self.whole,
            job=job,
            **static,
        )

    def run(self, task: str, job: Callable[..., Any], extra: Any = None, **static: object) -> Any:
        """`attempt`, with an error or a warning if the result's `status` shows a failure."""
        result = self.attempt(job, extra, **static)
        self.report(task, result.status)
        return result

    def procedure(self, apply: Callable[[Problem], Any], names: tuple[str, ...]) -> Procedure:
        """A function of the model's one problem, for the bootstrap."""
        if not any(leaf.shape[:1] == (self.n,) for leaf in jax.tree.leaves(self.data)):
            raise InputError(
                f"The bootstrap needs data with a row for each of the {self.n} moments' rows."
            )

        def on_rows(data: Any, cov: k.Covariance) -> Any:
            arrays = jax.tree.map(jnp.asarray, (data, self.start, self.box, cov))
            return _member(
                arrays, None, function=self.function, whole=self.whole, job=lambda at, _: apply(at)
            )

        return Procedure(on_rows, self.data, self.cov, self.n, names, self.moment_names)

    def report(self, task: str, status: np.ndarray, detail: str = "") -> None:
        """Raise for one data set, or warn for a batch. Moments that are not finite are named."""
        if not self.batch and status != 0:
            bad = np.argwhere(~np.isfinite(self.attempt(_rows_job)))
            if bad.size:
                status, (row, column) = np.int32(Status.NON_FINITE), bad[0]  # type: ignore[assignment]
                detail = (
                    f" at the start, in moment {self.moment_names[column]!r} of row {row}. "
                    "Choose a start where the moments are defined, and drop rows with missing data"
                )
            elif status == Status.NON_FINITE:
                detail = " in the moments or their derivatives"
        report(status, task, detail)

    def fit(
        self, estimator: str, extra: dict[str, Any], max_steps: int, optimizer: Any = None
    ) -> Any:
        """The `GmmFit` of each member, in up to three passes, so that no member holds up the rest.

        All take a few steps from one start. Those that are unfinished, or so weakly identified that
        other minima are likely, get several starts. What is still unconverged goes to L-BFGS.
        """
        updated, q = estimator in ("cue", "el", "et"), len(self.moment_names)
        static: Any = {"estimator": estimator, "max_steps": max_steps, "optimizer": optimizer}
        thorough = {} if "several_starts" in extra else {"several_starts": True}
        if not thorough or optimizer is not None or (updated and not self.batch):
            found = self.attempt(_fit_job, extra, **static, **thorough)
        else:
            found = self.attempt(
                _fit_job, extra, **static | {"max_steps": min(max_steps, _QUICK_STEPS)}
            )
            weak = updated & (found.status == 0) & ~(found.margin > 10 + 2 * q)
            if (again := np.asarray(np.isin(found.status, _UNFINISHED) | weak)).any():
                overwrite(
                    found,
                    again,
                    self.attempt(_fit_job, extra, np.flatnonzero(again), **static, **thorough),
                )
        again = np.asarray(found.status == Status.NOT_CONVERGED)
        if again.any() and optimizer is None and max_steps >= _QUICK_STEPS:
            before, static["optimizer"] = found.steps.copy(), _lbfgs()
            extra = {name: part for name, part in extra.items() if name != "several_starts"}
            last = self.attempt(
                _fit_job, extra | {"resume": found.last}, np.flatnonzero(again), **static
            )
            overwrite(found, again, last._replace(steps=last.steps + before[again]))
        return found
