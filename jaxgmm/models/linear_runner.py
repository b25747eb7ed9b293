"""Runs a kernel on a linear model's data, and reports on the columns that it could not use."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.engine.batches import overwrite, run_batch
from jaxgmm.engine.chunks import Precision
from jaxgmm.errors import InputError, warn
from jaxgmm.kernels.core.covariance import Covariance
from jaxgmm.kernels.core.sample import Data, Sample, prepare
from jaxgmm.kernels.core.status import Status
from jaxgmm.kernels.numerics.linalg import cholesky, diagonal, tolerance
from jaxgmm.models.procedure import Procedure, Wild
from jaxgmm.results.failures import report

# Cross-products of a member less well conditioned could keep fewer than ten digits, or three.
_LEAST_CONDITIONING = {"float64": 1e-4, "float32": 1e-2}


class Checks(NamedTuple):
    """What a pass over one data set found out about its columns."""

    redo: Any  # the cross-products are not accurate enough
    dropped: Any  # (k + q,) controls and instruments that depend on earlier ones
    collinear: Any  # (p,) regressors that depend on the controls and earlier regressors
    spanned: Any  # (p,) regressors that the instruments and controls fit exactly


def _with_intercept(data: Data, intercept: bool) -> Data:
    """The intercept goes first, so that a constant among the controls is what is dropped."""
    data = jax.tree.map(lambda a: a.astype(float), data)
    if not intercept:
        return data
    given = [] if data.controls is None else [data.controls]
    return data._replace(controls=jnp.column_stack([jnp.ones_like(data.y), *given]))


def _member(
    data: Data,
    cov: Covariance,
    extra: Any,
    *,
    job: Callable[..., Any],
    intercept: bool,
    absorbed: int,
    careful: bool,
    **options: Any,
) -> tuple[Any, Checks]:
    sample = prepare(_with_intercept(data, intercept), careful, absorbed)
    total, status = sample.gram.ww[:-1, :-1], sample.gram.status
    kept = jnp.concatenate([sample.controls.factor.kept, sample.instruments.factor.kept])
    unexplained = diagonal(sample.projection.residual)[:-1]
    readable = (status != Status.NON_FINITE) & (status != Status.NEGATIVE_WEIGHT)
    checks = Checks(
        redo=readable & ~(sample.conditioning >= _LEAST_CONDITIONING[total.dtype.name]),
        dropped=~kept if careful else jnp.zeros_like(kept),
        collinear=~cholesky(total).kept,
        spanned=unexplained <= tolerance(total) * diagonal(total),
    )
    return job(sample, cov, extra, **options), checks


def _join(*blocks: Any) -> Any:
    """Blocks of columns side by side, with their batch axes broadcast."""
    shape = np.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    return np.concatenate([np.broadcast_to(b, (*shape, b.shape[-1])) for b in blocks], axis=-1)


@dataclass(frozen=True)
class LinearRunner:
    """A linear model's checked inputs. Every array has the batch's axes in front."""

    data: Data
    cov: Covariance
    batch: tuple[int, ...]
    intercept: bool
    x_names: tuple[str, ...]
    z_names: tuple[str, ...]
    control_names: tuple[str, ...]  # in the kernels' order: the intercept first
    dtype: Precision = "float64"  # of the pass through cross-products
    absorbed: int = 0  # the rank of the fixed effects that the data are net of
    warned: set[str] = field(default_factory=set)
    self_instrumented: tuple[str, ...] = ()  # regressors that are instruments on purpose

    def user_order(self, before: int) -> list[int]:
        """Where the kernels hold `before` other columns, then the controls, then the intercept."""
        controls = [before + j for j in range(len(self.control_names))]
        shift = int(self.intercept)
        return [*range(before), *controls[shift:], *controls[:shift]]

    def reordered(self, columns: np.ndarray) -> "LinearRunner":
        """The model with its instruments in this order. Of collinear ones, the last is dropped."""
        if (columns == np.arange(columns.size)).all():
            return self
        data = self.data._replace(z=self.data.z[..., columns])
        return replace(self, data=data, z_names=tuple(self.z_names[j] for j in columns))

    def self_instrumenting(self, regressors: list[int]) -> "LinearRunner":
        """The model with these endogenous regressors as its last instruments."""
        names = tuple(self.x_names[j] for j in regressors)
        data = self.data._replace(z=_join(self.data.z, self.data.x[..., np.array(regressors)]))
        return replace(self, data=data, z_names=self.z_names + names, self_instrumented=names)

    def as_endogenous(self, controls: list[int]) -> "LinearRunner":
        """The same model, with these controls as its last regressors and their own instruments."""
        data = self.data
        ones = np.ones((1,) * len(self.batch) + (data.y.shape[-1], int(self.intercept)))
        given = _join(ones) if data.controls is None else _join(ones, data.controls)
        names = tuple(self.control_names[j] for j in controls)
        rest = [j for j in range(len(self.control_names)) if j not in controls]
        moved = given[..., controls]
        return replace(
            self,
            data=data._replace(
                x=_join(data.x, moved),
                z=_join(moved, data.z),
                controls=given[..., rest] if rest else None,
            ),
            intercept=False,
            x_names=self.x_names + names,
            z_names=names + self.z_names,
            control_names=tuple(self.control_names[j] for j in rest),
            self_instrumented=names,
        )

    def run(
        self, task: str, job: Callable[..., Any], extra: Any = None, **options: Hashable
    ) -> tuple[Any, Checks]:
        """`job(sample, cov, extra, **options)` for each member; its result needs a `status`.

        A batch goes through cross-products, and only its ill-conditioned members are redone
        from their rows.
        """

        def attempt(careful: bool, only: np.ndarray | None = None) -> Any:
            static = {"job": job, "careful": careful, **options}
            static |= {"intercept": self.intercept, "absorbed": self.absorbed}
            dtype = "float64" if careful else self.dtype
            found = run_batch(
                _member, (self.data, self.cov, extra), self.batch, only, dtype, **static
            )
            return jax.tree.map(lambda a: a.astype(float) if a.dtype == np.float32 else a, found)

        outputs = attempt(careful=not self.batch)
        if (redo := outputs[1].redo.copy()).any():
            overwrite(outputs, redo, attempt(careful=True, only=np.flatnonzero(redo)))
        result, checks = outputs
        report(result.status, task, "" if self.batch else self._culprits(result.status, checks))
        self._warn_of_columns(checks, result.status == 0)
        return result, checks

    def procedure(
        self,
        apply: Callable[[Sample, Covariance], Any],
        names: tuple[str, ...],
        wild: Wild | None = None,
    ) -> Procedure:
        """A function of the model's one sample, for the bootstrap."""
        if self.absorbed and (self.cov.kind != "cluster" or self.cov.nested < self.absorbed - 1):
            raise InputError("With `absorb`, the bootstrap needs clusters that hold whole levels.")
        data = run_batch(_with_intercept, (self.data,), (), intercept=self.intercept)

        def on_rows(data: Data, cov: Covariance) -> Any:
            return apply(prepare(data, True, self.absorbed), cov)

        return Procedure(on_rows, data, self.cov, len(data.y), names, self.z_names, wild)

    def _culprits(self, status: np.ndarray, checks: Checks) -> str:
        def named(names: tuple[str, ...], flags: Any) -> str:
            return ", ".join(repr(name) for name, flag in zip(names, flags, strict=True) if flag)

        k = len(self.control_names)
        if status == Status.RANK_DEFICIENT:
            return f" ({named(self.x_names, checks.collinear)})"
        if status == Status.TOO_FEW_ROWS:
            rows, q = self.data.y.shape[-1], len(self.z_names)
            return f" ({rows} rows, {q} instruments, {k + self.absorbed} controls)"
        if status == Status.UNIDENTIFIED:
            lost = named(self.z_names, checks.dropped[k:])
            cause = f"; constant or collinear instruments: {lost}" if lost else ""
            return f" (endogenous: {', '.join(map(repr, self.x_names))}{cause})"
        return ""

    def _warn_of_columns(self, checks: Checks, good: np.ndarray) -> None:
        findings = (
            (
                self.control_names + self.z_names,
                checks.dropped,
                "Dropped {}: constant, or collinear with earlier controls and instruments.",
            ),
            (
                self.x_names,
                checks.spanned & [name not in self.self_instrumented for name in self.x_names],
                "The instruments and controls fit {} exactly, which treats it as exogenous. "
                "Is it repeated among the instruments?",
            ),
        )
        for names, flags, text in findings:
            if not flags.any():
                continue
            counts = zip(names, flags[good].sum(axis=0), strict=True)
            where = f" (in {{}} of {good.size} data sets)" if self.batch else ""
            listed = ", ".join(repr(name) + where.format(n) for name, n in counts if n)
            if listed and (message := text.format(listed)) not in self.warned:
                self.warned.add(message)
                warn(message)
