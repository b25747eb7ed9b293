"""Apply a function to every member of a batch. Host threads hand its chunks to XLA."""

import math
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgmm.engine.captured import Static, versions
from jaxgmm.engine.chunks import Plan, Precision, PyTree, compile_plan
from jaxgmm.engine.compilation import quick_options
from jaxgmm.engine.threads import in_order, threads

_CHUNKS_PER_THREAD = 4  # at least, so that a small batch keeps every core busy too


class _Job(NamedTuple):
    """A function with its static arguments. Equal jobs share their compilations."""

    function: Static
    static: tuple[tuple[str, Static], ...]
    structure: Hashable  # of the traced arguments
    version: Hashable  # of what the function and the static arguments capture

    def apply(self, *leaves: Array) -> PyTree:
        """The function at the arguments with these leaves."""
        static = {name: part.value for name, part in self.static}
        return self.function.value(*jax.tree.unflatten(self.structure, leaves), **static)


def run_batch(
    function: Callable[..., PyTree],
    /,
    arguments: tuple[PyTree, ...],
    batch: tuple[int, ...],
    only: np.ndarray | None = None,
    dtype: Precision = "float64",
    **static: object,
) -> PyTree:
    """Apply `function(*arguments, **static)` to each member of a batch, and return NumPy arrays.

    Every leaf of `arguments` has `len(batch)` leading axes, each of the batch's size or of size 1.
    The outputs have the batch's axes in front, or one axis over the flat positions in `only`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    keys = tuple((name, Static(value)) for name, value in static.items())
    with versions(function, *static.values()) as version:
        job = _Job(Static(function), keys, structure, version)
        return _run(job, leaves, batch, only, dtype)


def _run(
    job: _Job,
    leaves: list[np.ndarray],
    batch: tuple[int, ...],
    only: np.ndarray | None,
    dtype: Precision,
) -> PyTree:
    rank, count = len(batch), math.prod(batch) if only is None else len(only)
    varies = tuple(math.prod(leaf.shape[:rank]) > 1 for leaf in leaves)
    kinds = tuple(jax.ShapeDtypeStruct(leaf.shape[rank:], leaf.dtype) for leaf in leaves)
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

    def work(start: int) -> PyTree:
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


def overwrite(outputs: PyTree, where: np.ndarray | slice, parts: PyTree) -> None:
    """Put some members' results, as from `only=np.flatnonzero(where)`, into a batch's."""
    for whole, part in zip(jax.tree.leaves(outputs), jax.tree.leaves(parts), strict=True):
        whole[where] = part


@lru_cache(maxsize=256)
def _single(job: _Job) -> Callable[..., PyTree]:
    return jax.jit(partial(_Job.apply, job), compiler_options=quick_options())


@lru_cache(maxsize=256)
def _batched(
    job: _Job,
    kinds: tuple[jax.ShapeDtypeStruct, ...],
    varies: tuple[bool, ...],
    count: int,
    dtype: Precision,
) -> Plan:
    def function(member: list[Array], shared: list[Array]) -> PyTree:
        own, common = iter(member), iter(shared)
        return job.apply(*(next(own if v else common) for v in varies))

    member = [kind for kind, v in zip(kinds, varies, strict=True) if v]
    shared = [kind for kind, v in zip(kinds, varies, strict=True) if not v]
    parts = _CHUNKS_PER_THREAD * threads()
    return compile_plan(function, member, shared, count, None, dtype, parts)
