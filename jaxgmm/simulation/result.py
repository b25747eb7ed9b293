"""What a sweep returns, and `load`, which reads the same from a checkpoint."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.errors import CheckpointError, InputError, check_option
from jaxgmm.inputs.options import check_level
from jaxgmm.results import plots
from jaxgmm.results.display import Result, Summary, summarise
from jaxgmm.simulation.checkpoints.checkpoint import Checkpoint
from jaxgmm.simulation.experiment.numpy_draws import Draw
from jaxgmm.simulation.experiment.study import Experiment, Streams, Study
from jaxgmm.simulation.grid import Point
from jaxgmm.simulation.parts import Collector
from jaxgmm.simulation.performance.measures import Output, in_written_order
from jaxgmm.simulation.performance.table import Performance, methods_in
from jaxgmm.simulation.summaries import STATISTICS, Details, Tally, elements


class Outcome(NamedTuple):
    """What remains of one point's replications."""

    count: int  # type: ignore[assignment]
    summaries: dict[str, dict[str, float]]
    failures: dict[str, np.ndarray]
    draws: dict[str, np.ndarray] | None
    details: dict[str, Details] | None = None  # release 0.1.0 pickled none

    @classmethod
    def of(cls, collector: Collector) -> "Outcome":
        """Summarise. Kept draws give exact quantiles and every failure."""
        if not collector.parts:
            return cls(0, {}, {}, None, {})
        whole, summaries, failures, details = collector.whole(), {}, {}, {}
        for name, source in (
            whole.tallied() if whole.draws is None else elements(whole.draws)
        ).items():
            tally = source if isinstance(source, Tally) else Tally.of(source, limit=None)
            summaries[name], failures[name] = tally.summary(), tally.failures
            details[name] = tally.details()
        return cls(collector.count, summaries, failures, whole.draws, details)

    def outputs(self) -> dict[str, Output]:
        """Each scalar output, for the measures of performance."""
        details = self.details
        if details is None:
            if self.draws is None:
                raise InputError("This result was pickled without enough: `load` its checkpoint.")
            details = {
                k: Tally.of(v, limit=None).details() for k, v in elements(self.draws).items()
            }
        return {name: Output(summary, details[name]) for name, summary in self.summaries.items()}


@dataclass(frozen=True, repr=False, eq=False)
class SweepResult(Result):
    """The draws of a sweep and their summaries."""

    points: list[Point]  # in the grid's product order
    replications: int  # that were asked for at each point
    seconds: float  # running and summarising; NaN after `load`
    compile_seconds: float  # in this process
    _outcomes: list[Outcome]
    _streams: Streams
    _experiment: Experiment | None
    _written: tuple[str, ...] = ()  # the outputs in the experiment's order
    _draw: Draw | None = None

    @property
    def completed(self) -> np.ndarray:
        """The replications done at each point, which after `load` may be too few."""
        return np.array([outcome.count for outcome in self._outcomes])

    def _kept(self) -> list[dict[str, np.ndarray]]:
        started = [outcome.draws for outcome in self._outcomes if outcome.count]
        if not started or any(draws is None for draws in started):
            raise InputError("The draws were not kept: run the sweep with keep_draws=True.")
        return [outcome.draws or {} for outcome in self._outcomes]

    def draws(self, output: str) -> np.ndarray:
        """One output, of shape (points, replications, ...). Those not yet done are NaN."""
        kept = self._kept()
        first = next(draws for draws in kept if draws)
        check_option("output", output, first)
        if (
            len({draws[output].shape[1:] if output in draws else None for draws in kept if draws})
            > 1
        ):
            raise InputError(f"{output!r} differs in shape from point to point: use `to_frame`.")
        if (self.completed == self.replications).all():
            return np.stack([draws[output] for draws in kept])
        padded = np.full((len(kept), self.replications, *first[output].shape[1:]), np.nan)
        for row, draws, count in zip(padded, kept, self.completed, strict=True):
            row[:count] = draws.get(output, np.nan)
        return padded

    def to_frame(self) -> pd.DataFrame:
        """One row for each point and output. Element j of a vector output is `name[j]`.

        An unfinished sweep also has the column `completed`.
        """
        partial = (self.completed < self.replications).any()
        rows = [
            {**point, "output": name, **summary} | ({"completed": outcome.count} if partial else {})
            for point, outcome in zip(self.points, self._outcomes, strict=True)
            for name, summary in outcome.summaries.items()
        ]
        return pd.DataFrame(
            rows, columns=None if rows else [*self.points[0], "output", *STATISTICS, "failed"]
        )

    @property
    def _names(self) -> list[str]:
        """The scalar outputs, in the order in which they were written."""
        names = dict.fromkeys(name for outcome in self._outcomes for name in outcome.summaries)
        return in_written_order(names, self._written)

    def _in_written_order(self) -> pd.DataFrame:
        table, places = self.to_frame(), {name: j for j, name in enumerate(self._names)}
        points = np.repeat(range(len(self.points)), [len(o.summaries) for o in self._outcomes])
        order = np.lexsort([np.array([places[name] for name in table["output"]], int), points])
        return table.iloc[order].reset_index(drop=True)

    def performance(self, level: float = 0.95) -> Performance:
        """Each method's bias, spread, coverage and more, each with its Monte Carlo error.

        A method is a name under which the experiment returns `against(truth)` or `rejects()`.
        `level` is the nominal coverage, and 1 - level the nominal size, that the plots mark.
        """
        outputs = [outcome.outputs() for outcome in self._outcomes]
        fewest, most = self.completed.min(), self.completed.max()
        count = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        return Performance(
            check_level(level),
            self.points,
            outputs,
            methods_in(self._names, outputs),
            f"Performance in {count} replications",
            lambda point: elements(self._kept()[point]),
        )

    def failures(self) -> pd.DataFrame:
        """The replications in which an output is NaN; without draws, the first 1,000 of each."""
        rows = [
            (position, name, int(replication))
            for position, outcome in enumerate(self._outcomes)
            for name, listed in outcome.failures.items()
            for replication in listed
        ]
        return pd.DataFrame(rows, columns=["point", "output", "replication"])

    def difference(self, first: str, second: str, squared: bool = False) -> pd.DataFrame:
        """At each point, the mean of one output less another, with its paired standard error.

        With `squared` the outputs are squared first, which compares mean squared errors.
        """
        rows = []
        for point, draws in zip(self.points, map(elements, self._kept()), strict=True):
            if draws:
                for name in (first, second):
                    check_option("output", name, draws)
                a, b = (draws[name].astype(float) ** (1 + squared) for name in (first, second))
                with np.errstate(invalid="ignore"):
                    found = Tally.of(a - b).summary()
                rows.append(point | {key: found[key] for key in ("mean", "mean_se", "failed")})
        return pd.DataFrame(rows)

    def replay(
        self,
        replication: int,
        point: int = 0,
        experiment: Experiment | None = None,
        draw: Draw | None = None,
    ) -> dict[str, np.ndarray]:
        """Rerun one replication at `points[point]` without `jit`, so that a debugger can follow it.

        After `load`, pass the experiment, and its `draw` if it had one.
        """
        if (function := experiment or self._experiment) is None:
            raise InputError("A saved sweep does not hold its experiment: pass it as `experiment`.")
        if not isinstance(point, int | np.integer) or not 0 <= point < len(self.points):
            raise InputError(f"`point` must be a position from 0 to {len(self.points) - 1}.")
        study = Study(function, self._streams, draw or self._draw)
        return study.replay(replication, self.points[point])

    def plot(
        self,
        x: str | None = None,
        output: str | Iterable[str] | None = None,
        statistic: str = "mean",
        ax: Any = None,
    ) -> Any:
        """A statistic against the grid variable `x`, with 95% Monte Carlo bands.

        There is a line for each output, or each named one, and each value of the other variables.
        By default `x` is the variable with the most values.
        """
        table = self._in_written_order()
        check_option("statistic", statistic, [s for s in STATISTICS if f"{s}_se" in STATISTICS])
        known = list(table["output"].unique())
        wanted = known if output is None else [output] if isinstance(output, str) else list(output)
        for name in wanted:
            check_option("output", name, known)
        table, grid = table[table["output"].isin(wanted)], list(self.points[0])
        return plots.against_grid(ax, table, grid, x, "output", statistic, statistic)

    def summary(self) -> Summary:
        shown = self._in_written_order().drop(columns=["sd_se", "rmse_se", *STATISTICS[-5:]])
        done = float(self.completed.mean()) / self.replications
        notes = [f"Unfinished: {done:.1%} of the replications are done."] if done < 1 else []
        return summarise(f"{self.replications:,} replications at each point", shown, notes)


def load(folder: str | Path, keep_draws: bool = True) -> SweepResult:
    """Open a finished or partial sweep from its checkpoint, even while it runs.

    Args:
        folder: what `sweep` was given as its `checkpoint`.
        keep_draws: whether to read the draws, if they were saved. After a damaged part, the result
            has only those before it.

    Returns:
        A `SweepResult`, whose `completed` counts the replications done at each point.

    Example:
        >>> import tempfile, jax, jaxgmm as jg
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = jg.sweep(lambda key: {"u": jax.random.uniform(key)}, checkpoint=folder)
        ...     jg.load(folder).completed
        array([1000])
    """
    store = Checkpoint(folder)
    if not (saved := store.points()):
        raise CheckpointError(f"There is no sweep in {folder}.")
    draws, outcomes = keep_draws and all(store.has_draws(point) for point, _ in saved), []
    for point, count in saved:
        collector = Collector()
        for part in store.parts(point, count, draws):
            if draws and part.start != collector.count:
                break
            collector.add(part)
        outcomes.append(Outcome.of(collector))
    points, most = [point for point, _ in saved], max(count for _, count in saved)
    return SweepResult(points, most, np.nan, np.nan, outcomes, store.streams, None, store.outputs)
