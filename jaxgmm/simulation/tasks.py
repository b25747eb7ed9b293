"""Run some consecutive replications of a job, and redo those that raise a doubt."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxgmm.engine import devices
from jaxgmm.engine.plan import on_host
from jaxgmm.errors import InputError
from jaxgmm.simulation.device_tallies import DeviceTallies
from jaxgmm.simulation.grid import Point
from jaxgmm.simulation.job import HIDDEN, Job
from jaxgmm.simulation.parts import Collector, Part
from jaxgmm.simulation.summaries import Tally, elements

_LONGER_ON_DEVICE = 16  # times: its tallies have a fixed size, so they pay on long tasks


class Pace(NamedTuple):
    """The time that a task took. Work is done in whole blocks."""

    block: int  # replications
    blocks: int
    seconds: float
    most: int  # replications that this worker would take in one task


def _pieces(
    job: Job, point: Point, indices: np.ndarray
) -> Iterator[tuple[int, int, dict[str, jax.Array]]]:
    """The outputs on a device: where each piece begins in `indices`, how many count, and they."""
    plan, constants = job.ready(point)
    shared, source = (constants, job.streams.arguments(point)), job.study.numpy_draws(point)
    done = 0
    while done < len(indices):
        members = own = indices[done : done + plan.chunk]
        if source is not None:
            members = source.stacked(own, job.example(point))
        for outputs, count in plan.pieces(members, shared, 0, len(own)):
            yield done, count, outputs
            done += count


def _messages(outputs: dict[str, jax.Array] | dict[str, np.ndarray]) -> list[str]:
    return [name for name in outputs if name.startswith(HIDDEN) and name != HIDDEN]


def _invalid(message: str, point: Point) -> InputError:
    return InputError(f"{message.removeprefix(HIDDEN)}, which fails at {point}.")


def _draws(job: Job, point: Point, indices: np.ndarray) -> dict[str, np.ndarray]:
    """The outputs of some replications."""
    draws: dict[str, np.ndarray] = {}
    for first, count, outputs in _pieces(job, point, indices):
        for name, values in on_host(outputs, count).items():
            if name not in draws:
                draws[name] = np.empty((len(indices), *values.shape[1:]), values.dtype)
            draws[name][first : first + count] = values
    for message in _messages(draws):
        if draws.pop(message).any():
            raise _invalid(message, point)
    if (doubted := np.flatnonzero(draws.pop(HIDDEN, False))).size:
        harder = job.with_more_effort(point, doubted.size / len(indices))
        for name, values in _draws(harder, point, indices[doubted]).items():
            draws[name][doubted] = values
    return draws


def _tallies(job: Job, point: Point, indices: np.ndarray) -> dict[str, Tally]:
    """The tallies of consecutive replications. Only draws that are redone go to the host."""
    tallies, doubted = DeviceTallies(job.count, job.compiling.running), []
    for first, count, outputs in _pieces(job, point, indices):
        for message in _messages(outputs):
            if on_host(outputs.pop(message), count).any():
                raise _invalid(message, point)
        doubts = outputs.pop(HIDDEN, None)
        if doubts is not None and (places := np.flatnonzero(on_host(doubts, count))).size:
            doubted.append(indices[first + places])
        tallies.add(outputs, int(indices[first]), count, doubts)
    found = tallies.fetch()
    if doubted:
        again = np.concatenate(doubted)
        harder = job.with_more_effort(point, len(again) / len(indices))
        for name, values in elements(_draws(harder, point, again)).items():
            more = Tally.of(values)
            more = more._replace(failures=again[more.failures].astype(np.int64))
            found[name] = Tally.merged([found[name], more])
    return found


def _part(job: Job, point: Point, start: int, stop: int, keep_draws: bool) -> tuple[Part, int]:
    """Some replications, and the most that should be asked for in this way."""
    most = job.most_in_task(point)
    if keep_draws:
        return Part(start, stop, _draws(job, point, _indices(start, stop))), most
    if devices.has_accelerator():
        try:
            tallies = _tallies(job, point, _indices(start, stop))
            return Part(start, stop, None, tallies), min(_LONGER_ON_DEVICE * most, job.count)
        except Exception as error:
            if not devices.is_out_of_memory(error):  # otherwise the host tallies them
                raise
    collector = Collector()
    for first in range(start, stop, most):
        last = min(first + most, stop)
        collector.add(Part(first, last, _draws(job, point, _indices(first, last))).without_draws())
    return collector.whole(), most


def _indices(start: int, stop: int) -> np.ndarray:
    return np.arange(start, stop).astype(np.uint32)


def run_task(job: Job, point: Point, start: int, stop: int, keep_draws: bool) -> tuple[Part, Pace]:
    """Some replications, and how fast they went, without any time of compiling."""
    plan = job.ready(point).plan
    began = time.perf_counter() - job.compiling.in_this_thread
    with jax.default_device(job.device):
        part, most = _part(job, point, start, stop, keep_draws)
    seconds = time.perf_counter() - job.compiling.in_this_thread - began
    return part, Pace(plan.block, -(-(stop - start) // plan.block), max(seconds, 1e-6), most)
