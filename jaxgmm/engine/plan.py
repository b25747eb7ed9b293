"""A function of one member, compiled for every device in use and run on one chunk at a time."""

import itertools
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxgmm.engine import devices
from jaxgmm.engine.chunking import CHUNKS_IN_FLIGHT, Chunking
from jaxgmm.engine.chunks import Member, accelerator_draft, cpu_draft, whole_members, window
from jaxgmm.engine.compilation import Draft, Program, program
from jaxgmm.engine.devices import Precision, PyTree, in_precision, is_out_of_memory, running
from jaxgmm.kernels.numerics.platforms import traced_for

Tracing = Callable[[], AbstractContextManager[object]]

_SMALL = 64  # numbers, up to which a shared array just goes along with each chunk
# Batched LAPACK calls wait on XLA's own thread pool, and deadlock if two of them fill it.
_lapack = threading.Lock()
_in_flight: dict[jax.Device, threading.Semaphore] = defaultdict(
    partial(threading.Semaphore, CHUNKS_IN_FLIGHT)
)


class _Executables(NamedTuple):
    chunking: Chunking
    turns: Iterator[tuple[jax.Device, Program]]  # the devices take chunks in turn
    chunk: int
    block: int


class Plan:
    """A function of one member, compiled for a batch of them.

    `name`, if there is one, says all about the function and its arguments; see `compilation`.

    If a device runs out of memory, the plan is compiled again for half the chunk. Any thread may
    have to do that, so `tracing` gives the context in which to trace.
    """

    def __init__(
        self,
        one: Member,
        chunking: Chunking,
        dtype: Precision = "float64",
        name: str | None = None,
        tracing: Tracing = nullcontext,
    ) -> None:
        self._one, self._dtype, self._name, self._tracing = one, dtype, name, tracing
        self._devices = devices.in_use()
        self._memory = devices.device_memory() if devices.has_accelerator() else None
        self._placed: dict[jax.Device, dict[int, tuple[object, jax.Array]]] = {}
        self._changing = threading.Lock()
        self._now = self._compile(chunking)
        self.chunk = self._now.chunk  # the most members to ask for at a time

    @property
    def block(self) -> int:
        """The members that are computed together: fewer cost the same."""
        return self._now.block

    def _draft(self, chunking: Chunking, device: jax.Device) -> Draft:
        if self._memory is None:
            return cpu_draft(self._one, chunking, device)
        return accelerator_draft(self._one, chunking, device, self._memory, len(self._devices))

    def _compile(self, chunking: Chunking) -> _Executables:
        layout = chunking, self._memory, len(self._devices)
        name = None if self._name is None else repr((self._name, layout))
        drafts = [partial(self._draft, chunking, device) for device in self._devices]
        with self._tracing(), in_precision(self._dtype), traced_for(self._memory is not None):
            try:
                programs = list(map(partial(program, name), drafts, self._devices))
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                return self._compile(_halved(chunking, drafts[0]().block, error))
        chunk = jax.tree.leaves(programs[0].run.out_info)[0].shape[0]
        turns = itertools.cycle(list(zip(self._devices, programs, strict=True)))
        return _Executables(chunking, turns, chunk, programs[0].block)

    def _shrink(self, failed: _Executables, error: Exception) -> None:
        with self._changing:
            if self._now is failed:  # otherwise another thread has seen to it
                self._now = self._compile(_halved(failed.chunking, failed.chunk, error))

    def _resident(self, shared: PyTree, device: jax.Device) -> PyTree:
        """The shared arguments on a device. Those of the last call are there already."""
        leaves, structure = jax.tree.flatten(shared)
        large = {id(a): a for a in leaves if np.size(a) > _SMALL}
        before = self._placed.get(device, {})
        placed = {j: before.get(j) or (a, jax.device_put(a, device)) for j, a in large.items()}
        self._placed[device] = placed
        return jax.tree.unflatten(
            structure, [placed[id(a)][1] if id(a) in placed else a for a in leaves]
        )

    def _arguments(self, now: _Executables, members: PyTree, start: int, count: int) -> tuple:
        """A chunk's arguments, but for the shared ones."""
        if self._memory is not None:
            return (
                jax.tree.map(
                    lambda a, kind: whole_members(np.asarray(a), start, now.chunk, kind.dtype),
                    members,
                    self._one.kinds,
                ),
            )
        pairs = zip(jax.tree.leaves(members), jax.tree.leaves(self._one.kinds), strict=True)
        blocks = -(-count // now.block)
        read = blocks * now.block
        windows = [window(np.asarray(a), start, read, now.chunk, kind.dtype) for a, kind in pairs]
        index = np.int64 if self._dtype == "float64" else np.int32
        return [w[0] for w in windows], np.array([w[1] for w in windows], index), index(blocks)

    def _run(
        self, now: _Executables, members: PyTree, shared: PyTree, start: int, count: int
    ) -> PyTree:
        given = self._arguments(now, members, start, count)
        device, own = next(now.turns)
        with (
            running(self._dtype),
            _lapack if own.calls_lapack else nullcontext(),
            nullcontext() if self._memory is None else _in_flight[device],
        ):
            return jax.block_until_ready(own.run(*given, self._resident(shared, device)))

    def pieces(
        self, members: PyTree, shared: PyTree, start: int, count: int
    ) -> Iterator[tuple[PyTree, int]]:
        """The outputs of some members, as arrays on a device, and how many of each piece count."""
        stop = start + count
        while start < stop:
            now = self._now
            size = min(now.chunk, stop - start)
            try:
                outputs = self._run(now, members, shared, start, size)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                self._shrink(now, error)
                continue
            yield outputs, size
            start += size

    def call(self, members: PyTree, shared: PyTree, start: int, count: int) -> PyTree:
        """The outputs of some members, as NumPy arrays."""
        pieces = [on_host(*piece) for piece in self.pieces(members, shared, start, count)]
        return (
            pieces[0] if len(pieces) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *pieces)
        )


def on_host(outputs: PyTree, count: int) -> PyTree:
    """One of a plan's `pieces`, as NumPy arrays."""
    return jax.tree.map(lambda a: np.asarray(a)[:count], outputs)


def _halved(chunking: Chunking, chunk: int, error: Exception) -> Chunking:
    if chunk == 1:
        raise MemoryError(
            "The device has no room for even one data set. Make the data sets smaller, free the "
            "device's memory, or set JAX_PLATFORMS=cpu if it is an accelerator."
        ) from error
    return replace(chunking, chunk=chunk // 2)
