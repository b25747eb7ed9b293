"""The one place that knows about jit, vmap, chunks, threads and precision.

A batch is cut into chunks, which host threads hand to XLA. Inside a chunk a loop walks over
blocks that fit the cache, and each block is one `vmap`.
"""

import math
import os
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxgmm.captured import captured

Item = TypeVar("Item")
Output = TypeVar("Output")

_BLOCK_BYTES = 2**18  # the largest array of a block, sized for a core's own cache
_MAX_BLOCK = 256
_BLOCKS_PER_CHUNK = 32
_ALIGNMENT = 64  # bytes


class Plan(NamedTuple):
    """A function of one member, compiled for chunks of a fixed size."""

    call: Callable[..., Any]  # (members, shared, start=0) -> outputs of the chunk from `start`
    chunk: int
    threads: int


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _largest_array(jaxpr: Jaxpr) -> int:
    sizes = [8 * math.prod(getattr(v.aval, "shape", ())) for e in jaxpr.eqns for v in e.outvars]
    sizes += [_largest_array(inner) for e in jaxpr.eqns for inner in jaxprs_in_params(e.params)]
    return max(sizes, default=1)


def _buffer_length(like: Any, shape: tuple[int, ...], members: int) -> int:
    return members * math.prod(shape) + _ALIGNMENT // like.dtype.itemsize


def _window(array: np.ndarray, start: int, size: int) -> tuple[np.ndarray, int]:
    """A flat buffer that holds `size` members from `start`, and their offset in it.

    XLA copies an input unless it is aligned, and NumPy's arrays rarely are. So where the array
    has room, the buffer is a view that begins a few elements early.
    """
    length = _buffer_length(array, array.shape[1:], size)
    if array.flags.c_contiguous:
        flat, first = array.reshape(-1), start * math.prod(array.shape[1:])
        offset = (flat.ctypes.data + first * flat.itemsize) % _ALIGNMENT // flat.itemsize
        if 0 <= first - offset <= flat.size - length:
            return flat[first - offset : first - offset + length], offset
    part = array[start : start + size].reshape(-1)
    return np.concatenate([part, np.zeros(length - part.size, array.dtype)]), 0


def plan(
    function: Callable[[Any, Any], Any],
    member: Any,
    shared: Any,
    count: int,
    chunk: int | None = None,
) -> Plan:
    """Compile `function(member, shared)` in float64 for a batch of `count` members.

    `member` and `shared` are pytrees that show the shapes and dtypes of one call's arguments.
    """
    with jax.enable_x64():
        one = jax.jit(function)
        fits = _BLOCK_BYTES // max(_largest_array(one.trace(member, shared).jaxpr.jaxpr), 1)
        block = min(max(fits, 1), _MAX_BLOCK)
        wanted = min(count, chunk or block * _BLOCKS_PER_CHUNK)
        blocks = -(-wanted // block)
        block = -(-wanted // blocks)
        size = blocks * block

        leaves, structure = jax.tree.flatten(member)

        def over_chunk(buffers: list[Any], offsets: Any, shared: Any) -> Any:
            def over_block(b: Any) -> Any:
                parts = []
                for leaf, buffer, offset in zip(leaves, buffers, offsets, strict=True):
                    length = block * math.prod(leaf.shape)
                    part = jax.lax.dynamic_slice_in_dim(buffer, offset + b * length, length)
                    parts.append(part.reshape(block, *leaf.shape))
                return jax.vmap(one, (0, None))(jax.tree.unflatten(structure, parts), shared)

            outputs = jax.lax.map(over_block, np.arange(blocks))
            return jax.tree.map(lambda a: a.reshape(size, *a.shape[2:]), outputs)

        shapes = [
            jax.ShapeDtypeStruct((_buffer_length(a, a.shape, size),), a.dtype) for a in leaves
        ]
        lowered = jax.jit(over_chunk).lower(shapes, np.zeros(len(leaves), np.int64), shared)
        compiled = lowered.compile()
    # Batched LAPACK calls wait on XLA's own thread pool, and deadlock if two of them fill it.
    threads = 1 if "lapack_" in lowered.as_text() else cores()

    def call(members: Any, shared: Any, start: int = 0) -> Any:
        windows = [_window(np.asarray(a), start, size) for a in jax.tree.leaves(members)]
        buffers, offsets = [w[0] for w in windows], np.array([w[1] for w in windows], np.int64)
        with jax.enable_x64():  # thread-local, so each worker enters it for itself
            return jax.tree.map(np.asarray, compiled(buffers, offsets, shared))

    return Plan(call, size, threads)


def in_threads(
    work: Callable[[Item], Output], items: Iterable[Item], threads: int
) -> Iterator[Output]:
    """`map(work, items)` on several threads, in order, with few items under way at a time."""
    pending: deque[Future[Output]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def run(
    function: Callable[..., Any],
    /,
    arguments: tuple[Any, ...],
    batch: tuple[int, ...],
    only: np.ndarray | None = None,
    **static: Hashable,
) -> Any:
    """Apply `function(*arguments, **static)` to each member of a batch, and return NumPy arrays.

    Every leaf of `arguments` has `len(batch)` leading axes, each of the batch's size or of size 1.
    The outputs have the batch's axes in front, or one axis over the flat positions in `only`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    rank, count = len(batch), math.prod(batch) if only is None else len(only)
    varies = tuple(math.prod(leaf.shape[:rank]) > 1 for leaf in leaves)
    kinds = tuple((leaf.shape[rank:], leaf.dtype) for leaf in leaves)
    job = (function, tuple(static.items()), structure, captured([function, static]))
    if not any(varies):
        with jax.enable_x64():
            result = _single(job)(*(leaf.reshape(leaf.shape[rank:]) for leaf in leaves))
        shape = batch if only is None else (count,)
        return jax.tree.map(
            lambda a: np.broadcast_to(np.asarray(a), shape + a.shape).copy(), result
        )

    # Sizes are rounded up to a power of two, so that similar batches share a compilation.
    # That for some members does not depend on their number, which differs from call to call.
    size = min(1 << (math.prod(batch) - 1).bit_length(), 2**13 if only is None else 64)
    compiled = _batched(job, kinds, varies, size)
    shared = [a.reshape(a.shape[rank:]) for a, v in zip(leaves, varies, strict=True) if not v]
    members = [a for a, v in zip(leaves, varies, strict=True) if v]
    flat = only is None and all(
        a.shape[:rank] == batch and (rank == 1 or a.flags.c_contiguous) for a in members
    )

    def work(start: int) -> Any:
        if flat and start + compiled.chunk <= count:
            return compiled.call(
                [a.reshape(count, *a.shape[rank:]) for a in members], shared, start
            )
        # Gather the chunk, repeating the last member past the end.
        index = np.minimum(np.arange(start, start + compiled.chunk), count - 1)
        where = np.unravel_index(index if only is None else only[index], batch)
        gathered = [np.broadcast_to(a, batch + a.shape[rank:])[where] for a in members]
        return compiled.call(gathered, shared)

    parts = list(in_threads(work, range(0, count, compiled.chunk), compiled.threads))
    shape = batch if only is None else (count,)
    return jax.tree.map(
        lambda *pieces: np.concatenate(pieces)[:count].reshape(shape + pieces[0].shape[1:]), *parts
    )


def overwrite(outputs: Any, where: np.ndarray, parts: Any) -> None:
    """Put the result of a `run` with `only=np.flatnonzero(where)` into the batch's outputs."""
    for whole, part in zip(jax.tree.leaves(outputs), jax.tree.leaves(parts), strict=True):
        whole[where] = part


def _apply(job: tuple[Any, ...], *leaves: Any) -> Any:
    function, static, structure, _ = job
    return function(*jax.tree.unflatten(structure, leaves), **dict(static))


@lru_cache(maxsize=256)
def _single(job: tuple[Any, ...]) -> Callable[..., Any]:
    return jax.jit(partial(_apply, job))


@lru_cache(maxsize=256)
def _batched(
    job: tuple[Any, ...], kinds: tuple[Any, ...], varies: tuple[bool, ...], count: int
) -> Plan:
    def function(member: list[Any], shared: list[Any]) -> Any:
        own, common = iter(member), iter(shared)
        return _apply(job, *(next(own if v else common) for v in varies))

    shapes = [(jax.ShapeDtypeStruct(*kind), v) for kind, v in zip(kinds, varies, strict=True)]
    return plan(function, [s for s, v in shapes if v], [s for s, v in shapes if not v], count)
