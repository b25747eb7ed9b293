"""The one place that knows about jit, vmap, chunks, threads, devices and precision.

A batch is cut into chunks, which host threads hand to XLA. Inside a chunk a loop walks over
blocks that fit the cache, and each block is one `vmap`.
"""

import hashlib
import itertools
import math
import os
import threading
import uuid
from collections import OrderedDict, deque
from collections.abc import Callable, Generator, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import lru_cache, partial
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxgmm.captured import captured, versions

Item = TypeVar("Item")

Precision = Literal["float64", "float32"]

# The largest array of a block, and the most members in it. On a CPU they fit a core's own cache.
# Elsewhere they are meant to fill the device, and have not been tuned.
_BLOCK_LIMITS = {"cpu": (2**18, 256), "other": (2**28, 2**16)}
_BLOCKS_PER_CHUNK = 32
_CHUNKS_PER_THREAD = 4  # at least, so that a small batch keeps every core busy too
_FEW_MEMBERS = 256  # whose time is nearly all compilation
_ALIGNMENT = 64  # bytes
_KEPT_PROGRAMS = 64
_programs: OrderedDict[Any, Any] = OrderedDict()
_compiling = threading.Lock()
# Batched LAPACK calls wait on XLA's own thread pool, and deadlock if two of them fill it.
_lapack = threading.Lock()


class Plan(NamedTuple):
    """A function of one member, compiled for chunks of up to a fixed size."""

    call: Callable[..., Any]  # (members, shared, start, count) -> outputs of those members
    chunk: int
    block: int  # members that are computed together: fewer cost the same


def threads() -> int:
    """Enough threads for every core that this process may use, and for every device."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores or 1, jax.local_device_count())


def _largest_array(jaxpr: Jaxpr) -> int:
    sizes = [8 * math.prod(getattr(v.aval, "shape", ())) for e in jaxpr.eqns for v in e.outvars]
    sizes += [_largest_array(inner) for e in jaxpr.eqns for inner in jaxprs_in_params(e.params)]
    return max(sizes, default=1)


def _buffer_length(dtype: Any, shape: tuple[int, ...], members: int) -> int:
    return members * math.prod(shape) + _ALIGNMENT // dtype.itemsize


def _window(array: np.ndarray, start: int, size: int, dtype: Any) -> tuple[np.ndarray, int]:
    """A flat buffer that holds `size` members from `start`, and their offset in it.

    XLA copies an input unless it is aligned, and NumPy's arrays rarely are. So where the array
    has room, the buffer is a view that begins a few elements early.
    """
    length = _buffer_length(dtype, array.shape[1:], size)
    if array.flags.c_contiguous and array.dtype == dtype:
        flat, first = array.reshape(-1), start * math.prod(array.shape[1:])
        offset = (flat.ctypes.data + first * flat.itemsize) % _ALIGNMENT // flat.itemsize
        if 0 <= first - offset <= flat.size - length:
            return flat[first - offset : first - offset + length], offset
    part = array[start : start + size].reshape(-1)
    return np.concatenate([part, np.zeros(length - part.size, dtype)], dtype=dtype), 0


def digest(lowered: Any, text: str) -> str:
    """A hash of a program, given its text. Newer versions of JAX keep large constants apart."""
    apart: Any = []
    if "jax.const = true" in text:
        # Should JAX move them again, no two programs with such constants count as the same.
        apart = getattr(getattr(lowered, "_lowering", None), "const_args", [uuid.uuid4().hex])
    arrays = [a if isinstance(a, jax.Array) else np.asarray(a) for a in apart]
    return hashlib.sha256(repr((text, captured(arrays))).encode()).hexdigest()


def _quick_compilation() -> dict[str, Any] | None:
    """Options for little work: JAX 0.10's older emitters compile a third sooner, to slower code."""
    older = jax.__version_info__[:2] == (0, 10) and jax.default_backend() == "cpu"
    return {"xla_cpu_use_fusion_emitters": False} if older else None


def _compiled(lowered: Any, text: str, device: Any, quick: bool) -> Any:
    """The executable. A program that was compiled lately, under whatever name, is not again."""
    build = partial(lowered.compile, _quick_compilation() if quick else None)
    if "callback" in text:
        return build()  # its text is not all there is to it
    key = (digest(lowered, text), lowered.in_tree, lowered.out_tree, device, quick)
    with _compiling:
        _programs[key] = found = _programs.pop(key, None) or build()
        if len(_programs) > _KEPT_PROGRAMS:
            _programs.popitem(last=False)
    return found


def plan(
    function: Callable[[Any, Any], Any],
    member: Any,
    shared: Any,
    count: int,
    chunk: int | None = None,
    dtype: Precision = "float64",
    parts: int = 1,
) -> Plan:
    """Compile `function(member, shared)` for a batch of `count` members, on every local device.

    `member` and `shared` are pytrees that show the shapes and dtypes of one call's arguments.
    Unless `chunk` is given, there are at least `parts` chunks if there are that many blocks.
    """
    x64, devices = dtype == "float64", jax.local_devices()
    with jax.enable_x64(x64):
        leaves, structure = jax.tree.flatten(member)
        kinds = [jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in leaves]
        one = jax.jit(function)
        traced = one.trace(member, shared)
        room, most = _BLOCK_LIMITS["cpu" if devices[0].platform == "cpu" else "other"]
        block = min(max(room // _largest_array(traced.jaxpr.jaxpr), 1), most)
        share = max(count // parts, block)
        wanted = min(count, chunk or min(block * _BLOCKS_PER_CHUNK, share))
        blocks = -(-wanted // block)
        block = -(-wanted // blocks)
        size = blocks * block

        def over_chunk(buffers: list[Any], offsets: Any, needed: Any, shared: Any) -> Any:
            def over_block(b: Any, outputs: Any) -> Any:
                parts = []
                for leaf, buffer, offset in zip(leaves, buffers, offsets, strict=True):
                    length = block * math.prod(leaf.shape)
                    part = jax.lax.dynamic_slice_in_dim(buffer, offset + b * length, length)
                    parts.append(part.reshape(block, *leaf.shape))
                found = jax.vmap(one, (0, None))(jax.tree.unflatten(structure, parts), shared)
                return jax.tree.map(
                    lambda whole, own: jax.lax.dynamic_update_slice_in_dim(
                        whole, own, b * block, 0
                    ),
                    outputs,
                    found,
                )

            empty = jax.tree.map(
                lambda a: jax.numpy.zeros((size, *a.shape), a.dtype), traced.out_info
            )
            return jax.lax.fori_loop(0, needed, over_block, empty)

        shapes = [
            jax.ShapeDtypeStruct((_buffer_length(k, a.shape, size),), k)
            for a, k in zip(leaves, kinds, strict=True)
        ]
        index = np.int64 if x64 else np.int32
        programs = []
        for device in devices:
            placed = jax.jit(
                over_chunk, out_shardings=jax.sharding.make_single_device_sharding(device)
            )
            lowered = placed.lower(shapes, np.zeros(len(leaves), index), index(0), shared)
            text = lowered.as_text()
            programs.append(_compiled(lowered, text, device, count <= _FEW_MEMBERS))
    turns, guard = itertools.cycle(programs), _lapack if "lapack_" in text else nullcontext()

    def call(members: Any, shared: Any, start: int, count: int) -> Any:
        pairs = zip(jax.tree.leaves(members), kinds, strict=True)
        windows = [_window(np.asarray(a), start, size, kind) for a, kind in pairs]
        buffers, offsets = [w[0] for w in windows], np.array([w[1] for w in windows], index)
        with jax.enable_x64(x64), guard:  # the precision is thread-local, so each worker sets it
            outputs = next(turns)(buffers, offsets, index(-(-count // block)), shared)
            return jax.tree.map(lambda a: np.asarray(a)[:count], outputs)

    return Plan(call, size, block)


def in_order(
    start: Callable[[Item], Any], items: Iterable[Item], width: Callable[[], int]
) -> Generator[tuple[Item, Any], None, None]:
    """Each item with the result of the future that `start` makes for it.

    Twice `width()` are under way at a time. Those are cancelled if the caller stops.
    """
    pending: deque[tuple[Item, Any]] = deque()
    try:
        for item in items:
            pending.append((item, start(item)))
            while len(pending) > 2 * width():
                yield pending[0][0], pending[0][1].result()
                pending.popleft()
        while pending:
            yield pending[0][0], pending[0][1].result()
            pending.popleft()
    finally:
        for _, future in pending:
            future.cancel()


def run(
    function: Callable[..., Any],
    /,
    arguments: tuple[Any, ...],
    batch: tuple[int, ...],
    only: np.ndarray | None = None,
    dtype: Precision = "float64",
    **static: Hashable,
) -> Any:
    """Apply `function(*arguments, **static)` to each member of a batch, and return NumPy arrays.

    Every leaf of `arguments` has `len(batch)` leading axes, each of the batch's size or of size 1.
    The outputs have the batch's axes in front, or one axis over the flat positions in `only`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    with versions(function, *static.values()) as version:
        return _run(
            (function, tuple(static.items()), structure, version), leaves, batch, only, dtype
        )


def _run(
    job: tuple[Any, ...],
    leaves: list[Any],
    batch: tuple[int, ...],
    only: np.ndarray | None,
    dtype: Precision,
) -> Any:
    rank, count = len(batch), math.prod(batch) if only is None else len(only)
    varies = tuple(math.prod(leaf.shape[:rank]) > 1 for leaf in leaves)
    kinds = tuple((leaf.shape[rank:], leaf.dtype) for leaf in leaves)
    if not any(varies):
        with jax.enable_x64(dtype == "float64"):
            result = _single(job)(*(leaf.reshape(leaf.shape[rank:]) for leaf in leaves))
        shape = batch if only is None else (count,)
        return jax.tree.map(
            lambda a: np.broadcast_to(np.asarray(a), shape + a.shape).copy(), result
        )

    # Sizes are rounded up to a power of two, so that similar batches share a compilation.
    # That for some members does not depend on their number, which differs from call to call.
    most = 2**13 * _CHUNKS_PER_THREAD * threads() if only is None else 64
    size = min(1 << (math.prod(batch) - 1).bit_length(), most)
    compiled = _batched(job, kinds, varies, size, dtype)
    shared = [a.reshape(a.shape[rank:]) for a, v in zip(leaves, varies, strict=True) if not v]
    members = [a for a, v in zip(leaves, varies, strict=True) if v]
    flat = only is None and all(
        a.shape[:rank] == batch and (rank == 1 or a.flags.c_contiguous) for a in members
    )

    def work(start: int) -> Any:
        size = min(compiled.chunk, count - start)
        if flat and size == compiled.chunk:
            return compiled.call(
                [a.reshape(count, *a.shape[rank:]) for a in members], shared, start, size
            )
        # Gather the chunk, repeating the last member past the end.
        index = np.minimum(np.arange(start, start + compiled.chunk), count - 1)
        where = np.unravel_index(index if only is None else only[index], batch)
        gathered = [np.broadcast_to(a, batch + a.shape[rank:])[where] for a in members]
        return compiled.call(gathered, shared, 0, size)

    outputs = None
    with ThreadPoolExecutor(threads()) as pool:
        for start, part in in_order(
            lambda at: pool.submit(work, at), range(0, count, compiled.chunk), threads
        ):
            if outputs is None:
                outputs = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), part)
            overwrite(outputs, slice(start, start + compiled.chunk), part)
    shape = batch if only is None else (count,)
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), outputs)


def overwrite(outputs: Any, where: np.ndarray | slice, parts: Any) -> None:
    """Put some members' results, as from `only=np.flatnonzero(where)`, into a batch's."""
    for whole, part in zip(jax.tree.leaves(outputs), jax.tree.leaves(parts), strict=True):
        whole[where] = part


def _apply(job: tuple[Any, ...], *leaves: Any) -> Any:
    function, static, structure, _ = job
    return function(*jax.tree.unflatten(structure, leaves), **dict(static))


@lru_cache(maxsize=256)
def _single(job: tuple[Any, ...]) -> Callable[..., Any]:
    return jax.jit(partial(_apply, job), compiler_options=_quick_compilation())


@lru_cache(maxsize=256)
def _batched(
    job: tuple[Any, ...],
    kinds: tuple[Any, ...],
    varies: tuple[bool, ...],
    count: int,
    dtype: Precision,
) -> Plan:
    def function(member: list[Any], shared: list[Any]) -> Any:
        own, common = iter(member), iter(shared)
        return _apply(job, *(next(own if v else common) for v in varies))

    shapes = [(jax.ShapeDtypeStruct(*kind), v) for kind, v in zip(kinds, varies, strict=True)]
    member, shared = [s for s, v in shapes if v], [s for s, v in shapes if not v]
    return plan(function, member, shared, count, None, dtype, _CHUNKS_PER_THREAD * threads())
