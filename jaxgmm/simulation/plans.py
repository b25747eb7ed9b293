"""The executables of a sweep. Variants whose programs differ only in constants share one."""

import threading
import time
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
from jax import Array
from jax.stages import Traced

from jaxgmm.engine.chunking import Chunking
from jaxgmm.engine.chunks import Member
from jaxgmm.engine.devices import Precision, PyTree
from jaxgmm.engine.jaxprs import Family, Outlines, unless_unreadable
from jaxgmm.engine.plan import Plan, Tracing
from jaxgmm.simulation.ties import may_tie

_APART = "it compiles each point apart"


class Ready(NamedTuple):
    """A variant's executable. What its members share is the `constants`, and then the arguments."""

    plan: Plan
    constants: list[object]


@dataclass(eq=False)
class Group:
    """Variants that can share an executable, with their programs."""

    traces: dict[Hashable, Traced] = field(default_factory=dict)
    ready: dict[Hashable, Ready] = field(default_factory=dict)
    _lock: threading.Semaphore = field(default_factory=threading.Semaphore)

    def compile(
        self,
        member: PyTree,
        arguments: PyTree,
        chunking: Chunking,
        dtype: Precision,
        tracing: Tracing,
    ) -> None:
        """Make every variant ready. The first two show what a replication has, and all share."""

        def make_ready(keys: list[Hashable], one: Member, constants: list[list[object]]) -> None:
            if not may_tie(one.reading):
                plan = Plan(one, chunking, dtype, tracing=tracing)
            elif len(keys) == 1:  # it is compiled alike for any grid and any amount of work
                plan = Plan(one, replace(chunking, batches=None), dtype, tracing=tracing)
            else:
                return
            self.ready |= {key: Ready(plan, own) for key, own in zip(keys, constants, strict=True)}

        with self._lock:
            if not self.ready and len(self.traces) > 1:
                together = None
                with unless_unreadable(_APART):
                    together = _as_one(list(self.traces.values()), member, arguments)
                if together is not None:
                    make_ready(list(self.traces), *together)
            for key, traced in self.traces.items():
                if key not in self.ready:
                    make_ready([key], *_as_one([traced], member, arguments))


def _as_one(traces: list[Traced], member: PyTree, arguments: PyTree) -> tuple[Member, list[list]]:
    """One traced function for some variants, and the constants that make it each of them."""
    family, outputs = Family(traces), traces[0].out_tree

    def replicate(own: PyTree, shared: tuple[list[Array], PyTree]) -> dict[str, Array]:
        constants, given = shared
        return jax.tree.unflatten(outputs, family(constants, *jax.tree.leaves((own, given))))

    one = Member(replicate, member, (family.constants[0], arguments))
    one.function.trace(one.kinds, one.shared)  # now, so that the caller sees a failure
    return one, family.constants


def groups_of(traces: Mapping[Hashable, Traced]) -> dict[Hashable, Group]:
    """The group of each variant."""
    labels: dict[Hashable, Hashable] = {key: key for key in traces}
    if len(traces) > 1:
        with unless_unreadable(_APART):
            outlines = Outlines()
            labels = {key: outlines.of(traced) for key, traced in traces.items()}
    groups = {label: Group() for label in labels.values()}
    for key, traced in traces.items():
        groups[labels[key]].traces[key] = traced
    return {key: groups[label] for key, label in labels.items()}


class Stopwatch:
    """Counts the time during which at least one thread is `running`."""

    def __init__(self) -> None:
        self.seconds, self._threads, self._lock = 0.0, 0, threading.Lock()
        self._since, self._own = time.perf_counter(), threading.local()

    @property
    def in_this_thread(self) -> float:
        """The seconds for which this thread has been `running`."""
        return getattr(self._own, "seconds", 0.0)

    def _change(self, by: int) -> None:
        with self._lock:
            now = time.perf_counter()
            if self._threads:
                self.seconds += now - self._since
            self._threads, self._since = self._threads + by, now

    @contextmanager
    def running(self) -> Iterator[None]:
        """Count the time of this block."""
        self._change(1)
        before, began = self.in_this_thread, time.perf_counter()
        try:
            yield
        finally:
            self._change(-1)
            self._own.seconds = before + time.perf_counter() - began  # also if blocks are nested
