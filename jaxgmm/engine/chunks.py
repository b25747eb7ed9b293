"""The program that computes one chunk of a batch, and the form of its arguments."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import jax
import numpy as np
from jax import Array
from jax.stages import Wrapped

from jaxgmm.engine.chunking import Chunking
from jaxgmm.engine.compilation import Draft
from jaxgmm.engine.devices import PyTree, kind_of
from jaxgmm.engine.lowered import Reading

ALIGNMENT = 64  # bytes


def _buffer_length(dtype: np.dtype, shape: tuple[int, ...], members: int) -> int:
    return members * math.prod(shape) + ALIGNMENT // dtype.itemsize


def aligned(allocate: Callable[..., np.ndarray], length: int, dtype: np.dtype) -> np.ndarray:
    """A flat array from `np.empty` or `np.zeros`, which XLA reads where it lies."""
    memory = allocate(length + ALIGNMENT // dtype.itemsize, dtype)
    start = -memory.ctypes.data % ALIGNMENT // dtype.itemsize
    return memory[start : start + length]


def window(
    array: np.ndarray, start: int, count: int, chunk: int, dtype: np.dtype
) -> tuple[np.ndarray, int]:
    """A flat buffer for a chunk that holds `count` members from `start`, and their offset in it.

    XLA copies an input unless it is aligned, and NumPy's arrays rarely are. So where the array
    has room, the buffer is a view that begins a few elements early. Elsewhere it is an aligned
    copy, in which the array's last member stands in for any past its end.
    """
    shape = array.shape[1:]
    length = _buffer_length(dtype, shape, chunk)
    if array.flags.c_contiguous and array.dtype == dtype:
        flat, first = array.reshape(-1), start * math.prod(shape)
        offset = (flat.ctypes.data + first * flat.itemsize) % ALIGNMENT // flat.itemsize
        if 0 <= first - offset <= flat.size - length:
            return flat[first - offset : first - offset + length], offset
    buffer = aligned(np.empty, length, dtype)
    copy = buffer[: count * math.prod(shape)].reshape(count, *shape)
    given = array[start : start + count]
    copy[: len(given)] = given
    copy[len(given) :] = given[-1]
    return buffer, 0


def whole_members(array: np.ndarray, start: int, chunk: int, dtype: np.dtype) -> np.ndarray:
    """A chunk's members from `start`, for an accelerator. It is a view if the array has enough."""
    members = array[start : start + chunk].astype(dtype, copy=False)
    if len(members) == chunk:
        return members
    return np.pad(members, [(0, chunk - len(members))] + [(0, 0)] * (array.ndim - 1), "edge")


def on_device(function: Callable[..., PyTree], device: jax.Device) -> Wrapped:
    """A function under `jit`, whose results lie on a device."""
    sharding = jax.sharding.make_single_device_sharding(device)
    return jax.jit(function, out_shardings=sharding, keep_unused=True)


class Member:
    """`function(member, shared)` for one member, which is traced when it is first read.

    `member` and `shared` are pytrees that show the shapes and dtypes of its arguments.
    """

    def __init__(
        self, function: Callable[[PyTree, PyTree], PyTree], member: PyTree, shared: PyTree
    ) -> None:
        self.function, self.shared = jax.jit(function, keep_unused=True), shared
        self.kinds = jax.tree.map(kind_of, member)

    @cached_property
    def reading(self) -> Reading:
        """Its program."""
        return Reading(self.function.trace(self.kinds, self.shared))


def accelerator_draft(
    one: Member, chunking: Chunking, device: jax.Device, memory: int, count: int
) -> Draft:
    """The program for a chunk on one of `count` accelerators, which each have so much memory.

    It takes `whole_members` and the shared arguments.
    """
    member, shared, reading = one.kinds, one.shared, one.reading
    leaves = jax.tree.leaves(member)
    given = sum(math.prod(leaf.shape) for leaf in leaves)
    block = chunking.device_block(reading.largest_array(len(leaves)), given, memory, count)
    members = jax.tree.map(lambda a: jax.ShapeDtypeStruct((block, *a.shape), a.dtype), member)
    lower = partial(on_device(jax.vmap(one.function, (0, None)), device).lower, members, shared)
    return Draft(reading, lower, chunking.count, chunking.batches, block, "at once")


def cpu_draft(one: Member, chunking: Chunking, device: jax.Device) -> Draft:
    """The program for a chunk on a CPU.

    It takes `window`s of the members, their offsets, a count of blocks and the shared arguments.
    """
    member, shared, reading = one.kinds, one.shared, one.reading
    leaves, structure = jax.tree.flatten(member)
    block, blocks = chunking.blocks(reading.largest_array(len(leaves)))
    size, over_members = block * blocks, jax.vmap(one.function, (0, None))

    def members_of(buffers: list[Array], offsets: Array, b: Array) -> PyTree:
        parts = []
        for leaf, buffer, offset in zip(leaves, buffers, offsets, strict=True):
            length = block * math.prod(leaf.shape)
            part = jax.lax.dynamic_slice_in_dim(buffer, offset + b * length, length)
            parts.append(part.reshape(block, *leaf.shape))
        return jax.tree.unflatten(structure, parts)

    def by_blocks(buffers: list[Array], offsets: Array, needed: Array, shared: PyTree) -> PyTree:
        def over_block(b: Array, outputs: PyTree) -> PyTree:
            return jax.tree.map(
                lambda whole, own: jax.lax.dynamic_update_slice_in_dim(whole, own, b * block, 0),
                outputs,
                over_members(members_of(buffers, offsets, b), shared),
            )

        outputs = reading.traced.out_info
        empty = jax.tree.map(lambda a: jax.numpy.zeros((size, *a.shape), a.dtype), outputs)
        return jax.lax.fori_loop(0, needed, over_block, empty)

    buffers = [
        jax.ShapeDtypeStruct((_buffer_length(leaf.dtype, leaf.shape, size),), leaf.dtype)
        for leaf in leaves
    ]
    counts = np.zeros(len(leaves), int), np.zeros((), int)
    lower = partial(on_device(by_blocks, device).lower, buffers, *counts, shared)
    return Draft(reading, lower, chunking.count, chunking.batches, block, blocks)
