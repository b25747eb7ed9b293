"""Find a program's executable in memory or on disk, and compile it only if it is in neither.

A program with a *name* is looked up before it is traced. The name must then say all that the
program depends on besides the package's code. Any other is known by the hash of its lowered text.
"""

import logging
import os
import pickle
import platform
import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
import jaxlib
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered

from jaxgmm import source
from jaxgmm.engine import disk_cache
from jaxgmm.engine.lowered import Reading, hash_of
from jaxgmm.engine.threads import threads

_KEPT_PROGRAMS = 256
_MOST_MAPPINGS = 0.5  # as a share of those allowed
_MOST_BYTES = 2**29  # of traces. JAX never drops those of its own functions.
# Up to so many operations, optimising takes longer than it saves. On a CPU, unoptimised code
# compiles in half the time, and takes up to ten times as long to run.
_LITTLE_WORK = 5e7
# Up to this, the slowest passes are left out. That saves a fifth, and slows few programs.
_MUCH_WORK = 2e10
# With JAX 0.10, level 3 makes a loop over so many lanes twice as slow as level 2. Later versions
# gain nothing from level 2, and 0.12.2 computes wrong Anderson-Rubin sets at it.
_MANY_LANES = 32
_VECTOR_BITS = 512  # where the processor has them. XLA would stop at 256.
_FEW_MEMBERS = 256  # whose time is nearly all compilation


class Draft(NamedTuple):
    """A program for one member, and how it is to be run."""

    member: Reading
    lower: Callable[[], Lowered]  # the whole, with its loops over the members
    members: int = 1  # of a batch
    batches: int | None = 1  # that are likely to be run. None keeps XLA's defaults, for any size.
    block: int = 1  # members that it computes together
    layout: object = None  # what else sets the whole apart. None is for one data set.


class Program(NamedTuple):
    """An executable, with what its caller must know of it."""

    run: Compiled
    block: int
    calls_lapack: bool


_programs: OrderedDict[str, Program] = OrderedDict()
_turns: WeakValueDictionary[str, threading.Semaphore] = WeakValueDictionary()  # one for each key
_bookkeeping = threading.Lock()
_traced_bytes = 0  # since JAX's caches were cleared


def _options(draft: Draft, device: jax.Device) -> dict[str, Any]:
    """How hard XLA is to try. Only the CPU has been measured, so other devices get its defaults."""
    if device.platform != "cpu" or draft.batches is None:
        return {}
    work = draft.batches * draft.members * draft.member.operations
    little = work <= _LITTLE_WORK or jax.config.values["jax_disable_most_optimizations"]
    is_oldest = jax.__version_info__[:2] == (0, 10)
    highest = 2 if is_oldest and draft.block >= _MANY_LANES else 3
    level = 0 if little else 1 if work <= _MUCH_WORK else highest
    options: dict[str, Any] = {
        "xla_backend_optimization_level": level,
        "xla_llvm_disable_expensive_passes": level < 2,
        "xla_cpu_prefer_vector_width": _VECTOR_BITS,
    }
    if is_oldest:  # later versions ignore the first of these options, and lack the second
        options["xla_cpu_parallel_codegen_split_count"] = 1 if little else 2 * threads()
        if little or draft.members <= _FEW_MEMBERS:
            options["xla_cpu_use_fusion_emitters"] = False  # it compiles sooner, to slower code
    return options


@cache
def _processor() -> list[str]:
    """What tells this processor from one with other instructions."""
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text(errors="replace").partition("\n\n")[0].splitlines()
        if any(line.startswith(("flags", "Features")) for line in lines):
            return [x for x in lines if x.startswith(("model", "flags", "Features", "CPU part"))]
    return [platform.machine(), platform.processor(), platform.node()]


def _key(name: object, device: jax.Device) -> str:
    versions = source.source_hash(), jax.__version__, jaxlib.__version__
    settings = sorted(jax.config.values.items()), os.getenv("XLA_FLAGS")
    machine = _processor(), device.client.platform_version, device.device_kind, str(device)
    return hash_of(name, versions, settings, machine)


def _uses_disk() -> bool:
    """Where the user has set up JAX's own cache, that one keeps the programs."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"] or settings["jax_compilation_cache_dir"]:
        return False
    return source.source_hash() is not None and disk_cache.folder() is not None


def _load(key: str, device: jax.Device) -> Program | None:
    if not _uses_disk() or (content := disk_cache.read(key)) is None:
        return None
    try:
        (code, inputs, outputs), *facts = pickle.loads(content)
        return Program(deserialize_and_load(code, inputs, outputs, device.client, [device]), *facts)
    except Exception:  # whatever is wrong with the entry, compiling mends it
        return None


def _store(key: str, program: Program) -> None:
    """Keep a program on disk. That must be before its first run, after which a sort cannot be."""
    if _uses_disk() and source.is_unchanged():
        try:
            disk_cache.write(key, pickle.dumps((serialize(program.run), *program[1:])))
        except Exception as error:  # which must not cost the result
            logging.getLogger("jaxgmm").warning(
                "jaxgmm cannot store a program, so each process will compile it: %r", error
            )


def _share_of_mappings() -> float:
    """How many of the memory mappings that Linux allows a process this one has.

    A CPU's program takes a few hundred, and XLA aborts the process when it cannot have them.
    """
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / most
    except OSError:
        return 0


def make_room(trace_bytes: int = 0, fullest: float = 1) -> None:
    """Drop all programs and traces if they fill their room: before a trace, or else a program."""
    global _traced_bytes
    _traced_bytes += trace_bytes
    mappings = 0 if trace_bytes else _share_of_mappings()  # which takes milliseconds to read
    if max(_traced_bytes / _MOST_BYTES, mappings / _MOST_MAPPINGS) > fullest:
        with _bookkeeping:
            _programs.clear()
            _traced_bytes = 0
        jax.clear_caches()


def _kept(key: str, device: jax.Device, build: Callable[[], Program]) -> Program:
    """Threads that want the same program wait for one of them. Others compile side by side."""
    with _bookkeeping:
        turn = _turns.setdefault(key, threading.Semaphore())
    with turn:
        if key not in _programs:
            make_room()
        found = _programs.get(key) or _load(key, device)
        if found is None:
            _store(key, found := build())
        with _bookkeeping:
            _programs[key] = found
            _programs.move_to_end(key)
            if len(_programs) > _KEPT_PROGRAMS:
                _programs.popitem(last=False)
    return found


def _compiled(draft: Draft, device: jax.Device) -> Program:
    lowered = draft.lower()
    run = lowered.compile(_options(draft, device))
    return Program(run, draft.block, "lapack_" in lowered.as_text())


def program(name: str | None, prepare: Callable[[], Draft], device: jax.Device) -> Program:
    """The executable of a program. If it has a name, `prepare` is called only to compile it."""
    if name is not None:
        return _kept(_key(name, device), device, lambda: _compiled(prepare(), device))
    draft = prepare()
    if (name := draft.member.name()) is None:
        return _compiled(draft, device)
    key = _key((name, draft.block, draft.layout, _options(draft, device)), device)
    return _kept(key, device, lambda: _compiled(draft, device))
