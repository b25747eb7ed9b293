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

Item = TypeVar("Item")
Output = TypeVar("Output")

_BLOCK_BYTES = 2**18  # the largest array of a block, sized for a core's own cache
_MAX_BLOCK = 256
_BLOCKS_PER_CHUNK = 32


class Plan(NamedTuple):
    """A function of one member, compiled for chunks of a fixed size."""

    call: Callable[[Any, Any], Any]  # (members, shared) -> outputs with a leading chunk axis
    chunk: int
    threads: int


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _largest_array(jaxpr: Jaxpr) -> int:
    sizes = [8 * math.prod(getattr(v.aval, "shape", ())) for e in jaxpr.eqns for v in e.outvars]
    sizes += [_largest_array(inner) for e in jaxpr.eqns for inner in jaxprs_in_params(e.params)]
    return max(sizes, default=1)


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

        def over_chunk(members: Any, shared: Any) -> Any:
            return jax.lax.map(lambda member: one(member, shared), members, batch_size=block)

        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape), a.dtype), member)
        lowered = jax.jit(over_chunk).lower(shapes, shared)
        compiled = lowered.compile()
    # Batched LAPACK calls wait on XLA's own thread pool, and deadlock if two of them fill it.
    threads = 1 if "lapack_" in lowered.as_text() else cores()

    def call(members: Any, shared: Any) -> Any:
        with jax.enable_x64():  # thread-local, so each worker enters it for itself
            return jax.tree.map(np.asarray, compiled(members, shared))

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
    job = (function, tuple(static.items()), structure)
    if not any(varies):
        with jax.enable_x64():
            result = _single(job)(*(leaf.reshape(leaf.shape[rank:]) for leaf in leaves))
        shape = batch if only is None else (count,)
        return jax.tree.map(
            lambda a: np.broadcast_to(np.asarray(a), shape + a.shape).copy(), result
        )

    # Sizes are rounded up to a power of two, so that similar batches share a compilation.
    compiled = _batched(job, kinds, varies, min(1 << (count - 1).bit_length(), 2**13))
    shared = [a.reshape(a.shape[rank:]) for a, v in zip(leaves, varies, strict=True) if not v]
    readers = [_reader(a, batch, only) for a, v in zip(leaves, varies, strict=True) if v]

    def work(start: int) -> Any:
        return compiled.call([read(start, compiled.chunk) for read in readers], shared)

    parts = list(in_threads(work, range(0, count, compiled.chunk), compiled.threads))
    shape = batch if only is None else (count,)
    return jax.tree.map(
        lambda *pieces: np.concatenate(pieces)[:count].reshape(shape + pieces[0].shape[1:]), *parts
    )


def _reader(
    leaf: np.ndarray, batch: tuple[int, ...], only: np.ndarray | None
) -> Callable[[int, int], np.ndarray]:
    """A function that reads `size` members from `start`, repeating the last one past the end."""
    rank = len(batch)
    count = math.prod(batch) if only is None else len(only)
    direct = only is None and leaf.shape[:rank] == batch and (rank == 1 or leaf.flags.c_contiguous)

    def read(start: int, size: int) -> np.ndarray:
        if direct and start + size <= count:
            return leaf.reshape(count, *leaf.shape[rank:])[start : start + size]
        flat = np.minimum(np.arange(start, start + size), count - 1)
        where = np.unravel_index(flat if only is None else only[flat], batch)
        return np.broadcast_to(leaf, batch + leaf.shape[rank:])[where]

    return read


def _apply(job: tuple[Any, ...], *leaves: Any) -> Any:
    function, static, structure = job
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
