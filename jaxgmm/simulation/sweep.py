"""Run an experiment many times at each point of a grid."""

import inspect
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from jaxgmm.engine.devices import Precision
from jaxgmm.engine.memory import free_memory
from jaxgmm.engine.threads import in_order, threads
from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.options import check_count
from jaxgmm.kernels.core.status import Status
from jaxgmm.simulation.checkpoints.checkpoint import Checkpoint
from jaxgmm.simulation.checkpoints.resume import Saver, admit
from jaxgmm.simulation.cluster.caller import Cluster, DaskClient
from jaxgmm.simulation.experiment.numpy_draws import Draw, taken_by
from jaxgmm.simulation.experiment.study import MAX_REPLICATIONS, Experiment, Streams, Study
from jaxgmm.simulation.grid import Grid, Point, points_of, variant
from jaxgmm.simulation.job import Job
from jaxgmm.simulation.parts import Part
from jaxgmm.simulation.randomness import check_randomness
from jaxgmm.simulation.result import Outcome, SweepResult
from jaxgmm.simulation.schedule import Schedule
from jaxgmm.simulation.tasks import Pace, run_task

_COMPILING = "compiling"


def _check_memory(sizes: list[int], count: int) -> None:
    """Refuse to keep draws that will not fit, with the copies that joining and sorting make."""
    needed, free = count * (sum(sizes) + max(sizes) + 100), free_memory()
    if needed > free:
        raise InputError(
            f"Keeping these draws needs about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are "
            "free. Pass keep_draws=False, which keeps only the summaries."
        )


def _check_arguments(experiment: Experiment, draw: Draw | None, point: Point) -> None:
    calls = {"the experiment": (experiment, point)}
    if draw is not None:
        if not callable(draw):
            raise InputError("`draw` must be a function from a NumPy generator to a data set.")
        of_draw, own = taken_by(draw, point), taken_by(experiment, point)
        unused = {name: point[name] for name in point if name not in of_draw}
        calls = {"`draw`": (draw, of_draw), "the experiment": (experiment, own | unused)}
    for role, (function, values) in calls.items():
        try:
            inspect.signature(function).bind(None, **values)
        except TypeError as error:
            raise InputError(f"The grid does not fit {role}'s arguments: {error}.") from None


def _warn_of_failures(outcomes: list[Outcome]) -> None:
    each = [output.details.reasons for one in outcomes for output in one.outputs().values()]
    if failed := sum(map(np.sum, each)):
        codes = sorted({code for counts in each for code in np.flatnonzero(counts) if code})
        known = f" ({', '.join(Status(int(code)).name for code in codes)})" if codes else ""
        warn(
            f"{failed} outputs are NaN{known}. The summaries leave them out, and `failures()` "
            "lists them."
        )


def sweep(
    experiment: Experiment,
    grid: Grid | None = None,
    replications: int = 1000,
    seed: int = 0,
    chunk_size: int | None = None,
    keep_draws: bool = True,
    checkpoint: str | Path | None = None,
    client: DaskClient | None = None,
    *,
    independent: bool = False,
    progress: bool | None = None,
    dtype: Precision = "float64",
    draw: Draw | None = None,
    same_experiment: bool = False,
) -> SweepResult:
    """Run `experiment(key, **point)` on all local cores and devices, or on a cluster.

    Replication r gets the key `jax.random.fold_in(jax.random.key(seed), r)` at every point, so
    points share their random numbers, and no draw depends on how the work is divided. It refuses
    an experiment that draws from NumPy or `random`, uses one key twice, or ignores its key.

    Args:
        experiment: one replication in JAX, which returns a dict of numbers or arrays. Dicts may
            be nested: `{"liml": {"error": e}}` is the output "liml.error".
        grid: values for each keyword. Floats are traced. Others are static, and the experiment is
            traced for each combination of them.
        replications: at each point; at most 2^32.
        seed: a replication's key depends on this and its index alone.
        chunk_size: replications in one call to the device. It never changes a draw.
        keep_draws: if False, only summaries are kept, in memory that does not grow.
        checkpoint: a folder to save to as the sweep goes, and to resume from.
        client: a `dask.distributed.Client`, whose workers run the replications.
        independent: mix each point's values into its keys, so that points share no random numbers.
        progress: whether to show a bar; by default, only on a terminal or in a notebook.
        dtype: "float64" or "float32", which draws other random numbers.
        draw: `draw(rng, **point)` makes one data set in NumPy, as arrays or a data frame, and the
            experiment gets that in place of the key. `rng` is a `Generator` that is fixed by the
            seed and the replication. Each function gets the grid's values that it has a name for.
        same_experiment: your word that the checkpoint holds this experiment, where jaxgmm cannot
            tell, as after an upgrade. The first saved replications must still come out the same.

    Returns:
        A `SweepResult`. `performance()` is the table of the methods' biases and coverages.
        `to_frame()` has each output's mean, median and more, with their Monte Carlo errors, and
        `draws(name)` has shape (points, replications, ...).

    Example:
        >>> import jax, jaxgmm as jg
        >>> def experiment(key, *, shift):
        ...     return {"rejects": abs(jax.random.normal(key) + shift) > 1.96}
        >>> result = jg.sweep(experiment, {"shift": [0.0, 2.0]}, 10_000)
        >>> result.to_frame()[["shift", "mean"]].round(2)
           shift  mean
        0    0.0  0.05
        1    2.0  0.52
    """
    check_count("replications", replications, 1)
    if replications > MAX_REPLICATIONS:
        raise InputError("A sweep takes at most 2^32 replications at each point.")
    if chunk_size is not None:
        check_count("chunk_size", chunk_size, 1)
    points, began = points_of({} if grid is None else grid), time.perf_counter()
    _check_arguments(experiment, draw, points[0])
    study = Study(experiment, Streams.checked(seed, independent, dtype), draw)
    job = Job(study, chunk_size, int(replications), points)

    with ExitStack() as stack:
        hidden = None if progress is None else not progress
        bar = stack.enter_context(
            tqdm(desc=_COMPILING, total=len(points) * replications, disable=hidden, unit_scale=True)
        )
        with job.compiling.running():
            check_randomness(job)
        schedule = Schedule(job, points, keep_draws, "local" if client is None else "cluster")
        if keep_draws:
            _check_memory([schedule.bytes[variant(point)] for point in points], replications)
        cluster = None
        if client is None:
            pool = ThreadPoolExecutor(threads())
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        else:
            cluster = stack.enter_context(closing(Cluster(client, job, points)))
        saver = None
        if checkpoint is not None:
            schedule.store = stack.enter_context(Checkpoint.locked(checkpoint))
            admit(schedule.store, job, bool(same_experiment))
            saver = Saver(schedule.store)
            stack.callback(saver.flush)

        def start(task: tuple[int, int, int]) -> Future[tuple[Part, Pace]]:
            if cluster is not None:
                return cluster.start(*task, keep_draws)
            if waiting := job.to_compile(task[0], threads()):
                bar.set_description(_COMPILING)
                list(pool.map(job.ready, waiting))
                bar.set_description(None)
            return pool.submit(run_task, job, points[task[0]], *task[1:], keep_draws)

        width = threads if cluster is None else cluster.width
        finished = stack.enter_context(closing(in_order(start, schedule.tasks(bar), width)))
        for (position, _, _), (part, pace) in finished:
            bar.set_description(None, refresh=False)
            schedule.learn(position, pace)
            if cluster is not None:
                cluster.expect(schedule.task_seconds(pace))
            if saver is not None:
                saver.add(points[position], part)
            schedule.take(position, part, bar)
        bar.set_description(None)

    outcomes = [schedule.outcomes[position] for position in range(len(points))]
    _warn_of_failures(outcomes)
    compiling = job.compiling.seconds
    seconds = time.perf_counter() - began - compiling
    sources = job.streams, experiment, job.output_names(), draw
    return SweepResult(points, job.count, seconds, compiling, outcomes, *sources)
