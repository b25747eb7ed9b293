"""A linear model's checked inputs, and the report on the columns that could not be used."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jax import Array

from jaxgmm.engine.batches import run_batch
from jaxgmm.engine.devices import Precision, PyTree
from jaxgmm.engine.traced import is_traced, may_be_differentiated, namespace
from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.linear_data import Absorbed
from jaxgmm.kernels.core.covariance import Covariance
from jaxgmm.kernels.core.sample import Data, prepare
from jaxgmm.kernels.core.status import Status
from jaxgmm.models.linear.padding import Sizes
from jaxgmm.models.linear.reduction import Keeper, Reduction
from jaxgmm.models.linear.sources import Chosen, FewChosen, Linear, Offer, Roles, Rows
from jaxgmm.models.procedure import Procedure, Wild
from jaxgmm.models.runner import Checks, Reads, Source
from jaxgmm.results.failures import report, two_way_detail

_MOST_NAMED = 20  # columns in one warning
_ROOM_FOR_A_LASSO = 20  # rows beyond the controls


@dataclass(frozen=True)
class LinearInputs:
    """A linear model's checked inputs. Every array has the batch's axes in front."""

    data: Data  # as given
    cov: Covariance
    batch: tuple[int, ...]
    intercept: bool
    x_names: tuple[str, ...]
    z_names: tuple[str, ...]
    control_names: tuple[str, ...]  # in the kernels' order: the intercept first
    dtype: Precision = "float64"  # of a batch's pass through cross-products
    absorbed: int = 0  # the rank of the fixed effects that the data are net of
    warned: set[str] = field(default_factory=set)
    self_instrumented: tuple[str, ...] = ()  # regressors that are instruments on purpose
    changed_roles: Roles[tuple[int, ...]] | None = None
    keeper: Keeper = field(default_factory=Keeper)
    effects: Absorbed | None = None
    index: pd.Index | None = None  # of the rows
    chosen: np.ndarray | None = None  # (..., q) the instruments in use, in a batch or a trace
    n: int | None = None  # the number of rows, if the data hold only a few that stand for them
    resampled: bool = False  # whether some rows are copies of others
    unused: int | None = None  # after a lasso, how many instruments at least are not `chosen`

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update({"keeper": Keeper()} | state)  # release 0.1.0 pickled none

    @property
    def _roles(self) -> Roles[tuple[int, ...]]:
        k, q, p = len(self.control_names), len(self.z_names), len(self.x_names)
        given = tuple(range(k + q + p))
        return self.changed_roles or Roles(given[:k], given[k : k + q], given[k + q :])

    @property
    def traced(self) -> bool:
        """Whether the data or the covariance are."""
        return is_traced(self.data, self.cov)

    @property
    def differentiable(self) -> bool:
        """Whether the result of a verb may have its derivative taken."""
        return self.traced and may_be_differentiated()

    @property
    def adds_intercept(self) -> bool:
        """Whether the data lack the intercept's column. In a few that stand for more, it varies."""
        return self.intercept and self.n is None

    @property
    def job_rows(self) -> int:
        """The rows, with any padding, that a job sees if it reads them often."""
        n = self.data.y.shape[-1]
        return n if self.batch or self.traced else Sizes.of(n, 0, tight=True).rows

    def need_rows(self, what: str) -> None:
        """Refuse something that reads the rows, if there are only cross-products."""
        if self.n is not None:
            raise InputError(
                f"{what} needs the rows, and this model was drawn as cross-products alone. Draw it "
                "with `design.model(key, rows=True)`."
            )

    def _chosen_with(self, before: int, after: int) -> np.ndarray | None:
        if self.chosen is None:
            return None
        widths = [(0, 0)] * len(self.batch) + [(before, after)]
        return namespace(self.chosen).pad(self.chosen, widths, constant_values=True)

    def with_only(self, mask: np.ndarray, most: int | None = None) -> "LinearInputs":
        """The model on some of its instruments. Given the `most` of them, no others are read."""
        if self.batch or is_traced(mask):
            unused = self.unused if most is None else max(len(self.z_names) - most, 0)
            return replace(self, chosen=mask, unused=unused)
        return self.reordered(np.flatnonzero(mask))

    def with_data(self, data: Data, cov: Covariance) -> "LinearInputs":
        """The same model of other data, which are laid out as `arranged` gives them."""
        if self.intercept and data.controls is not None:
            data = data._replace(controls=data.controls[:, 1:])
        return replace(self, data=data, cov=cov, changed_roles=None, keeper=Keeper(), warned=set())

    def arranged(self) -> Data:
        """The columns of one data set in their roles, with any intercept as the first control."""
        return run_batch(Rows.arranged, (self._rows(),))

    def user_order(self, before: int) -> list[int]:
        """Where the kernels hold `before` other columns, then the controls, then the intercept."""
        controls = [before + j for j in range(len(self.control_names))]
        shift = int(self.intercept and 0 in self._roles.controls)
        return [*range(before), *controls[shift:], *controls[:shift]]

    def reordered(self, columns: np.ndarray) -> "LinearInputs":
        """The model with these instruments in this order. Of collinear ones, the last goes."""
        if np.array_equal(columns, range(len(self.z_names))):
            return self
        roles = self._roles._replace(z=tuple(self._roles.z[j] for j in columns))
        names = tuple(self.z_names[j] for j in columns)
        chosen = None if self.chosen is None else self.chosen[..., columns]
        return replace(self, changed_roles=roles, z_names=names, chosen=chosen)

    def self_instrumenting(self, regressors: list[int]) -> "LinearInputs":
        """The model with these endogenous regressors as its last instruments."""
        controls, z, x = self._roles
        names = tuple(self.x_names[j] for j in regressors)
        return replace(
            self,
            changed_roles=Roles(controls, z + tuple(x[j] for j in regressors), x),
            z_names=self.z_names + names,
            self_instrumented=names,
            chosen=self._chosen_with(0, len(names)),
        )

    def as_endogenous(self, chosen: list[int]) -> "LinearInputs":
        """The same model, with these controls as its last regressors and their own instruments."""
        controls, z, x = self._roles
        names = tuple(self.control_names[j] for j in chosen)
        rest = [j for j in range(len(controls)) if j not in chosen]
        moved = tuple(controls[j] for j in chosen)
        return replace(
            self,
            changed_roles=Roles(tuple(controls[j] for j in rest), moved + z, x + moved),
            x_names=self.x_names + names,
            z_names=names + self.z_names,
            control_names=tuple(self.control_names[j] for j in rest),
            self_instrumented=names,
            chosen=self._chosen_with(len(names), 0),
        )

    def _rows(self) -> Rows:
        changed = self.changed_roles
        roles = None if changed is None else Roles(*(np.array(part, int) for part in changed))
        return Rows(
            self.data, self.cov, roles, self.adds_intercept, self.absorbed, self.dtype, n=self.n
        )

    def offer(self) -> Offer:
        """The source for a job that starts from the rows as they were given."""
        return Offer(self._rows(), self.chosen)

    def reduction(self) -> Reduction:
        """That of one concrete data set."""
        return self.keeper.reduction(self.data, self.adds_intercept, self.absorbed, self.n)

    def source(self, reads: Reads) -> Source[Linear]:
        """The source for a job that needs this."""
        if self.chosen is not None and self.unused is not None:
            slots = None if reads.positions else len(self.z_names) - self.unused
            return FewChosen(self._rows(), self.chosen, slots)
        whole: Source[Linear]
        if self.batch:
            whole = replace(self._rows(), careful=self.traced)
        elif self.traced:
            whole = self.keeper.prepared(self._roles, self._rows())
        else:
            whole = self.reduction().source(self._roles, self.cov, reads)
        return whole if self.chosen is None else Chosen(whole, self.chosen)

    def report(self, task: str, status: np.ndarray, checks: Checks | None) -> None:
        """Raise for one data set, or warn for a batch. The columns at fault are named."""
        if checks is None:
            assert self.keeper.latest is not None
            checks = self.keeper.latest.checks(self._roles)
        report(status, task, "" if self.batch else self._culprits(status, checks))
        self._warn_of_columns(checks, status == 0)

    def procedure(
        self,
        apply: Callable[[Linear], dict[str, Array]],
        names: tuple[str, ...],
        wild: Wild | None = None,
    ) -> Procedure:
        """A function of the model's one sample, for the bootstrap."""

        def on_rows(data: Data, cov: Covariance) -> dict[str, Array]:
            return apply(Linear(prepare(data, True, self.absorbed), cov))

        return self.procedure_on_rows(on_rows, names, wild)

    def procedure_on_rows(
        self,
        apply: Callable[[Data, Covariance], dict[str, Array]],
        names: tuple[str, ...],
        wild: Wild | None,
    ) -> Procedure:
        """The same for a function of its rows, before any reduction."""
        if self.absorbed and (self.cov.kind != "cluster" or self.cov.nested < self.absorbed - 1):
            raise InputError("With `absorb`, the bootstrap needs clusters that hold whole levels.")
        self.need_rows("The bootstrap")
        data = self.arranged()
        return Procedure(
            apply, data, self.cov, len(data.y), names, self.z_names, wild, self.absorbed
        )

    def _culprits(self, status: np.ndarray, checks: PyTree) -> str:
        def named(names: tuple[str, ...], flags: np.ndarray) -> str:
            return ", ".join(repr(name) for name, flag in zip(names, flags, strict=True) if flag)

        k = len(self.control_names)
        if status == Status.RANK_DEFICIENT:
            return f" ({named(self.x_names, checks.collinear)})"
        if status == Status.TOO_FEW_ROWS:
            rows, q = self.n or self.data.y.shape[-1], len(self.z_names)
            counts = f" ({rows} rows, {q} instruments, {k + self.absorbed} controls)"
            room = rows - k - self.absorbed > _ROOM_FOR_A_LASSO
            return counts + ('. select("lasso") can choose among so many' if room else "")
        if status == Status.UNIDENTIFIED:
            lost = named(self.z_names, checks.dropped[k:])
            cause = f"; constant or collinear instruments: {lost}" if lost else ""
            return f" (endogenous: {', '.join(map(repr, self.x_names))}{cause})"
        return two_way_detail(status, self.cov)

    def _warn_of_columns(self, checks: PyTree, good: np.ndarray) -> None:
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
            each = [repr(name) + where.format(n) for name, n in counts if n]
            more = f" and {len(each) - _MOST_NAMED:,} more" if len(each) > _MOST_NAMED else ""
            listed = ", ".join(each[:_MOST_NAMED]) + more
            if listed and (message := text.format(listed)) not in self.warned:
                self.warned.add(message)
                warn(message)
