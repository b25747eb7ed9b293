"""Run an experiment many times at each point of a grid."""

import hashlib
import inspect
import itertools
import numbers
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from jaxgmm import batching
from jaxgmm.display import Result, Summary, summarise
from jaxgmm.errors import InputError, check_option
from jaxgmm.models.inputs import check_count
from jaxgmm.models.reporting import warn
from jaxgmm.simulation.summaries import STATISTICS, summarise_draws

Point = dict[str, Any]


@dataclass(frozen=True, repr=False, eq=False)
class SweepResult(Result):
    """The draws of a sweep and their summaries."""

    points: list[Point]  # in the grid's product order
    replications: int
    seconds: float  # running and summarising
    compile_seconds: float
    _rows: list[dict[str, Any]]
    _draws: list[dict[str, np.ndarray]]

    def draws(self, output: str) -> np.ndarray:
        """One output, of shape (points, replications, ...)."""
        if not self._draws:
            raise InputError("The draws were not kept: run the sweep with keep_draws=True.")
        check_option("output", output, self._draws[0])
        return np.stack([point[output] for point in self._draws])

    def to_frame(self) -> pd.DataFrame:
        """One row for each point and output. Element j of a vector output is `name[j]`."""
        return pd.DataFrame(self._rows)

    def summary(self) -> Summary:
        shown = self.to_frame().drop(columns=["sd_se", "rmse_se", *STATISTICS[-4:]])
        return summarise(f"{self.replications:,} replications at each point", shown)


def _points(grid: Mapping[str, Iterable[Any]]) -> list[Point]:
    axes = {}
    for name, given in grid.items():
        several = isinstance(given, Iterable) and not isinstance(given, str)
        values = [
            np.asarray(v).item() if getattr(v, "ndim", 1) == 0 else v
            for v in (given if several else [given])
        ]
        if not values:
            raise InputError(f"The grid has no values for {name!r}.")
        if name in ("output", "failed", *STATISTICS):
            raise InputError(f"{name!r} is a column of the summaries: rename it in the grid.")
        if any(isinstance(v, float) for v in values):
            values = [float(v) if isinstance(v, numbers.Real) else v for v in values]
        try:
            hash(tuple(values))
        except TypeError:
            raise InputError(
                f"The values of {name!r} must be numbers, strings or tuples."
            ) from None
        axes[name] = values
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _key_data(seed: int, point: Point | None) -> np.ndarray:
    """The two words of the root key, with the point's values mixed in if it is given."""
    if point is None:
        return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)
    digest = hashlib.sha256(repr((seed, sorted(point.items()))).encode()).digest()
    return np.frombuffer(digest[:8], "<u4").astype(np.uint32)


def _replicate(experiment: Callable[..., Any], static: Point, index: Any, shared: Any) -> Any:
    words, traced = shared
    key = jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), index)
    outputs = experiment(key, **static, **traced)
    if not isinstance(outputs, Mapping) or not outputs:
        raise InputError("An experiment must return a dict of named numbers or arrays.")
    return {name: jnp.asarray(value) for name, value in outputs.items()}


def _run_point(plan: batching.Plan, shared: Any, count: int, bar: Any) -> dict[str, np.ndarray]:
    def work(start: int) -> Any:
        return plan.call(np.arange(start, start + plan.chunk).astype(np.uint32), shared)

    draws: dict[str, np.ndarray] = {}
    starts = range(0, count, plan.chunk)
    for start, chunk in zip(starts, batching.in_threads(work, starts, plan.threads), strict=True):
        for name, values in chunk.items():
            if name not in draws:
                draws[name] = np.empty((count, *values.shape[1:]), values.dtype)
            draws[name][start : start + plan.chunk] = values[: count - start]
        bar.update(min(plan.chunk, count - start))
    return draws


def sweep(
    experiment: Callable[..., Mapping[str, Any]],
    grid: Mapping[str, Iterable[Any]] | None = None,
    replications: int = 1000,
    seed: int = 0,
    chunk_size: int | None = None,
    keep_draws: bool = True,
    *,
    independent: bool = False,
    progress: bool | None = None,
) -> SweepResult:
    """Run `experiment(key, **point)` in float64 on all cores.

    Args:
        experiment: one replication in JAX, which returns a dict of numbers or arrays.
        grid: values for each keyword. Floats are traced and share a compilation; others are static.
        replications: at each point; at most 2^32.
        seed: a replication's key depends on this and its index alone.
        chunk_size: replications in one call to the device. It never changes a draw.
        keep_draws: if False, each point's draws are discarded once they are summarised.
        independent: mix each point's values into its keys, so that points share no random numbers.
        progress: whether to show a bar; by default, only on a terminal or in a notebook.
    """
    check_count("replications", replications, 1)
    check_count("seed", seed, 0)
    if replications > 2**32 or seed >= 2**63:
        raise InputError("A sweep takes at most 2^32 replications, and a seed below 2^63.")
    if chunk_size is not None:
        check_count("chunk_size", chunk_size, 1)
    points = _points(grid or {})
    try:
        inspect.signature(experiment).bind(None, **points[0])
    except TypeError as error:
        raise InputError(f"The grid does not fit the experiment's arguments: {error}.") from None

    plans: dict[Any, batching.Plan] = {}
    rows, kept, compiling, began = [], [], 0.0, time.perf_counter()
    hidden = None if progress is None else not progress
    with tqdm(total=len(points) * replications, disable=hidden, unit_scale=True) as bar:
        for point in points:
            traced = {k: np.float64(v) for k, v in point.items() if isinstance(v, float)}
            static = {k: v for k, v in point.items() if k not in traced}
            shared = (_key_data(int(seed), point if independent else None), traced)
            if (variant := tuple(static.items())) not in plans:
                before, one = time.perf_counter(), partial(_replicate, experiment, static)
                plans[variant] = batching.plan(one, np.uint32(0), shared, replications, chunk_size)
                compiling += time.perf_counter() - before
            draws = _run_point(plans[variant], shared, replications, bar)
            for name, values in draws.items():
                for at in np.ndindex(values.shape[1:]):
                    label = f"{name}{list(at)}" if at else name
                    rows.append({**point, "output": label, **summarise_draws(values[:, *at])})
            if keep_draws:
                kept.append(draws)
    if failed := sum(row["failed"] for row in rows):
        warn(f"{failed} outputs are NaN. The summaries leave them out, and count them as `failed`.")
    seconds = time.perf_counter() - began - compiling
    return SweepResult(points, replications, seconds, compiling, rows, kept)
