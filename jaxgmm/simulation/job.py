"""Trace and compile a study: all that a worker needs for its replications."""

import math
import threading
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.stages import Traced

from jaxgmm.engine import devices
from jaxgmm.engine.chunking import Chunking, second_tries
from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.jaxprs import freeze
from jaxgmm.engine.traced import Effort
from jaxgmm.engine.tracing import Snapshot
from jaxgmm.kernels.numerics.platforms import traced_for
from jaxgmm.simulation.experiment.study import Shared, Streams, Study
from jaxgmm.simulation.fingerprint import Fingerprint
from jaxgmm.simulation.grid import Point, one_of_each, variant
from jaxgmm.simulation.plans import Group, Ready, Stopwatch, groups_of

# Further outputs begin with this. Alone, it says that a model wants more effort. Before a message,
# it says that a traced option is not valid.
HIDDEN = "\0"
_TASK_REPLICATIONS, _TASK_BYTES = 2**18, 2**25  # the most whose draws the host takes at once


class _Variant(NamedTuple):
    traced: Traced
    names: tuple[str, ...]  # of the outputs, as they were written


@dataclass(eq=False)
class Job:
    """A study's programs. It traces each variant once, in whichever process first needs it."""

    study: Study
    chunk_size: int | None
    count: int  # replications at a point, which bounds a chunk
    points: list[Point] = field(default_factory=list)  # of the grid
    effort: Effort = Effort.QUICK
    compiling: Stopwatch = field(default_factory=Stopwatch)
    _snapshot: Snapshot = field(default_factory=lambda: Snapshot(whole=True))
    device: jax.Device | str | None = field(default_factory=devices.chosen)  # for every thread
    accelerator: bool = field(default_factory=lambda: devices.has_accelerator())
    _examples: dict[Hashable, PyTree] = field(default_factory=dict)
    _variants: dict[Hashable, _Variant] = field(default_factory=dict)
    _groups: dict[Hashable, Group] = field(default_factory=dict)
    _lock: AbstractContextManager[bool] = field(default_factory=threading.RLock)
    _harder: "Job | None" = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Job, (self.study, self.chunk_size, self.count, self.points)

    @property
    def streams(self) -> Streams:
        """The study's random numbers."""
        return self.study.streams

    @contextmanager
    def tracing(self) -> Iterator[None]:
        """Trace, lower or compile the study's programs in this block, in any thread."""
        with (
            self.compiling.running(),
            self.streams.active(),
            self._snapshot.active(),
            jax.default_device(self.device),
            traced_for(self.accelerator),
        ):
            yield

    def _variant(self, point: Point) -> _Variant:
        names: list[str] = []

        def program(member: PyTree, shared: Shared) -> dict[str, jax.Array]:
            outputs, replication = self.study.replicate(point, self.effort, member, shared)
            names.extend(outputs)
            if replication.doubts:
                outputs[HIDDEN] = jnp.array(replication.doubts).any()
            return outputs | {HIDDEN + text: flag for text, flag in replication.faults.items()}

        with self._lock:
            if variant(point) not in self._variants:
                example = self.example(point)
                with self.tracing():
                    function = jax.jit(program, keep_unused=True)
                    traced = freeze(function.trace(example, self.streams.arguments(point)))
                self._variants[variant(point)] = _Variant(traced, tuple(names))
            return self._variants[variant(point)]

    def example(self, point: Point) -> PyTree:
        """A member of the point's variant, which shows the shapes and types of all."""
        with self._lock:
            if variant(point) not in self._examples:
                self._examples[variant(point)] = self.study.member(point, 0)
            return self._examples[variant(point)]

    def traced(self, point: Point) -> Traced:
        """The variant's program, whose first argument is a `member` of the study."""
        return self._variant(point).traced

    def traced_again(self, point: Point, snapshot: Snapshot | None) -> Traced:
        """The program from a new run of the experiment. In another snapshot its helpers run too."""
        return replace(self, _variants={}, _snapshot=snapshot or self._snapshot).traced(point)

    def fingerprint(self, point: Point) -> Fingerprint:
        """That of the CPU's program with every further attempt, on which the draws may depend."""
        whole = self
        if self.accelerator or HIDDEN in self.traced(point).out_info:
            effort = Effort.UTMOST if HIDDEN in self.traced(point).out_info else self.effort
            whole = replace(self, effort=effort, accelerator=False, _variants={})
        with whole.tracing():
            return Fingerprint.of(whole.traced(point))

    def output_names(self) -> tuple[str, ...]:
        """The outputs of all the grid's variants, in the order in which they were written."""
        each = [self._variant(point).names for point in one_of_each(self.points)]
        return tuple(dict.fromkeys(name for names in each for name in names))

    def draw_bytes(self, point: Point) -> int:
        """The size of one replication's outputs. Finding it also checks the experiment."""
        return sum(a.size * a.dtype.itemsize for a in self.traced(point).out_info.values())

    def _group(self, point: Point) -> Group:
        with self._lock:
            # A point that is not in the grid, such as one from a checkpoint, is on its own.
            for points in (self.points, [point]):
                if variant(point) not in self._groups:
                    new = [p for p in one_of_each(points) if variant(p) not in self._groups]
                    self._groups |= groups_of({variant(p): self.traced(p) for p in new})
            return self._groups[variant(point)]

    def to_compile(self, position: int, most: int) -> list[Point]:
        """A point of each of the next groups that are not compiled, if this position's is one."""
        found: dict[Group, Point] = {}
        for point in (self.points[j] for j in range(position, len(self.points))):
            if not self._group(point).ready:
                found.setdefault(self._group(point), point)
            if len(found) in (0, most):
                break
        return list(found.values())

    def most_in_task(self, point: Point) -> int:
        """How many replications' draws the host takes at once."""
        return min(_TASK_REPLICATIONS, max(_TASK_BYTES // self.draw_bytes(point), 1), self.count)

    def ready(self, point: Point) -> Ready:
        """The compiled variant."""
        group = self._group(point)
        if variant(point) not in group.ready:
            users = max(sum(variant(other) in group.traces for other in self.points), 1)
            task = self.most_in_task(point)
            chunking = Chunking(self.count, chunk=self.chunk_size, batches=users, task=task)
            arguments = self.example(point), self.streams.arguments(point)
            with self.tracing():
                group.compile(*arguments, chunking, self.streams.dtype, self.tracing)
        return group.ready[variant(point)]

    def known_block(self, point: Point) -> int:
        """The replications that are computed together, or 1 before the variant is compiled."""
        group = self._groups.get(variant(point))
        ready = None if group is None else group.ready.get(variant(point))
        return 1 if ready is None else ready.plan.block

    def with_more_effort(self, point: Point, share: float) -> "Job":
        """The job for the replications in doubt. Their first share says how many to expect."""
        with self._lock:
            if self._harder is None:
                count = math.ceil(share * self.count * max(len(self.points), 1))
                chunk = second_tries(math.ceil(share * self.most_in_task(point)))
                self._harder = replace(
                    self,
                    chunk_size=min(chunk, self.chunk_size or chunk),
                    count=max(count, chunk),
                    points=[],
                    effort=Effort(self.effort + 1),
                    _variants={},
                    _groups={},
                )
            return self._harder
