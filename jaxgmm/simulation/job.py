"""An experiment with its random numbers and precision: all that a worker needs to run it."""

import hashlib
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Traced, Wrapped
from jax.typing import ArrayLike

from jaxgmm.engine.captured import captured
from jaxgmm.engine.chunks import Plan, Precision, compile_plan
from jaxgmm.engine.compilation import digest
from jaxgmm.errors import InputError, check_option
from jaxgmm.inputs.options import check_count
from jaxgmm.simulation.grid import Point, variant
from jaxgmm.simulation.parts import Part

MAX_REPLICATIONS = 2**32

Experiment = Callable[..., Mapping[str, ArrayLike]]  # from a key and a point's values to outputs
# The two words of the root key, and the point's floats.
Shared = tuple[np.ndarray, dict[str, np.floating]]


class Streams(NamedTuple):
    """What fixes a sweep's random numbers."""

    seed: int
    independent: bool
    dtype: Precision
    generator: Literal["threefry2x32", "threefry2x32, not partitionable"]

    @classmethod
    def checked(cls, seed: int, independent: bool, dtype: Precision) -> "Streams":
        """The streams for a user's arguments, with the generator that JAX is set to."""
        check_count("seed", seed, 0)
        check_option("dtype", dtype, get_args(Precision))
        if seed >= 2**63:
            raise InputError("The seed must be below 2^63.")
        usual = getattr(jax.config, "jax_threefry_partitionable", True)
        return cls(
            int(seed),
            bool(independent),
            dtype,
            "threefry2x32" if usual else "threefry2x32, not partitionable",
        )

    @contextmanager
    def active(self) -> Iterator[None]:
        """Set this thread's precision and generator, which a worker's process may not share."""
        with (
            jax.enable_x64(self.dtype == "float64"),
            jax.threefry_partitionable("not" not in self.generator),
        ):
            yield

    def arguments(self, point: Point) -> Shared:
        """What all the replications at a point share."""
        words = np.array([self.seed >> 32, self.seed & 0xFFFFFFFF], np.uint32)
        if self.independent:
            digest = hashlib.sha256(repr((self.seed, sorted(point.items()))).encode()).digest()
            words = np.frombuffer(digest[:8], "<u4").astype(np.uint32)
        return words, {
            k: np.dtype(self.dtype).type(v) for k, v in point.items() if isinstance(v, float)
        }


class Pace(NamedTuple):
    """The time that a task took. Work is done in whole blocks."""

    block: int  # replications
    blocks: int
    seconds: float


def _replicate(
    experiment: Experiment, point: Point, index: ArrayLike, shared: Shared
) -> dict[str, jax.Array]:
    words, traced = shared
    key = jax.random.fold_in(
        jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32"), index
    )
    try:
        outputs = experiment(key, **point | traced)
    except Exception as error:
        error.add_note(f"The experiment raised this at {point or 'its only point'}.")
        if isinstance(error, jax.errors.JAXTypeError):
            error.add_note("Draws and the grid's floats are traced: use jax.numpy, and jnp.where.")
        raise
    if not isinstance(outputs, Mapping) or not outputs:
        raise InputError("An experiment must return a dict of named numbers or arrays.")
    return {name: _real(name, value) for name, value in outputs.items()}


def _real(name: object, value: ArrayLike) -> jax.Array:
    try:
        array = jnp.asarray(value)
        if isinstance(name, str) and array.size and array.dtype.kind in "biuf":
            return array
    except (TypeError, ValueError, AttributeError):
        pass
    raise InputError(f"The output {name!r} must have a string as its name, and hold real numbers.")


@dataclass(eq=False)
class Job:
    """Runs replications. It compiles each variant once, in whichever process first needs it."""

    experiment: Experiment
    streams: Streams
    chunk_size: int | None
    count: int  # replications at a point, which bounds a chunk
    compile_seconds: float = 0.0
    _functions: dict[Hashable, Wrapped] = field(default_factory=dict)
    _traces: dict[Hashable, Traced] = field(default_factory=dict)
    _plans: dict[Hashable, Plan] = field(default_factory=dict)
    _lock: AbstractContextManager[bool] = field(default_factory=threading.RLock)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Job, (self.experiment, self.streams, self.chunk_size, self.count)

    def _function(self, point: Point) -> Wrapped:
        return self._functions.setdefault(
            variant(point), jax.jit(partial(_replicate, self.experiment, point), keep_unused=True)
        )

    def traced(self, point: Point) -> Traced:
        """The variant's program, whose first argument is the replication's index."""
        with self._lock, self.streams.active():
            if variant(point) not in self._traces:
                arguments = np.uint32(0), self.streams.arguments(point)
                self._traces[variant(point)] = self._function(point).trace(*arguments)
            return self._traces[variant(point)]

    def traced_again(self, point: Point) -> Traced:
        """The program from a new run of the experiment's Python code."""
        # JAX keeps traces by the default device, so this also reruns what is under `jit`.
        with jax.default_device(jax.local_devices()[0]):
            return Job(self.experiment, self.streams, self.chunk_size, self.count).traced(point)

    def draw_bytes(self, point: Point) -> int:
        """The size of one replication's outputs. Finding it also checks the experiment."""
        return sum(a.size * a.dtype.itemsize for a in self.traced(point).jaxpr.out_avals)

    def released_hash(self, point: Point) -> str:
        """The hash that release 0.1.0 saved: of the lowered program and of the Python code."""
        with self.streams.active():
            lowered = self.traced(point).lower()
            program = digest(lowered, lowered.as_text())
        return hashlib.sha256(repr((program, captured(self.experiment))).encode()).hexdigest()

    def plan(self, point: Point) -> Plan:
        """The compiled variant."""
        with self._lock, self.streams.active():
            if variant(point) not in self._plans:
                began, shared = time.perf_counter(), self.streams.arguments(point)
                self._plans[variant(point)] = compile_plan(
                    self._function(point),
                    np.uint32(0),
                    shared,
                    self.count,
                    self.chunk_size,
                    self.streams.dtype,
                )
                self.compile_seconds += time.perf_counter() - began
            return self._plans[variant(point)]

    def run(self, point: Point, start: int, stop: int, keep_draws: bool) -> tuple[Part, Pace]:
        """Some replications, and how fast they went."""
        plan, shared = self.plan(point), self.streams.arguments(point)
        began, draws = time.perf_counter(), {}
        for first in range(start, stop, plan.chunk):
            indices = np.arange(first, first + plan.chunk).astype(np.uint32)
            for name, values in plan.call(
                indices, shared, 0, min(plan.chunk, stop - first)
            ).items():
                if name not in draws:
                    draws[name] = np.empty((stop - start, *values.shape[1:]), values.dtype)
                draws[name][first - start : first - start + len(values)] = values
        part = Part(start, stop, draws)
        part = part if keep_draws else part.without_draws()
        blocks = -(-(stop - start) // plan.block)
        return part, Pace(plan.block, blocks, max(time.perf_counter() - began, 1e-6))


def replay_with(
    experiment: Experiment, streams: Streams, replication: int, point: Point
) -> dict[str, np.ndarray]:
    """One replication, without `jit`."""
    check_count("replication", replication, 0)
    if replication >= MAX_REPLICATIONS:
        raise InputError("Replications are numbered below 2^32.")
    with streams.active(), jax.disable_jit():
        shared = jax.tree.map(jnp.asarray, streams.arguments(point))
        outputs = _replicate(experiment, point, np.uint32(replication), shared)
    return {name: np.asarray(value)[()] for name, value in outputs.items()}
