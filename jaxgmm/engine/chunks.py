"""The program that computes one chunk of a batch, and the form of its arguments."""

import math
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array
from jax.stages import Wrapped

from jaxgmm.engine.chunking import Chunking
from jaxgmm.engine.compilation import Draft
from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.programs.fixed_loops import with_fixed_loops
from jaxgmm.engine.programs.jaxprs import largest_array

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


def on_device(function: Callable[..., PyTree], device: jax.Device) -> Wrapped:
    """A function under `jit`, whose results lie on a device."""
    return jax.jit(function, out_shardings=jax.sharding.make_single_device_sharding(device))


def kinds_of(member: PyTree) -> list[np.dtype]:
    """The dtype that each array of a member has in the program."""
    return [jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in jax.tree.leaves(member)]


def chunk_draft(
    one: Wrapped,
    member: PyTree,
    shared: PyTree,
    chunking: Chunking,
    device: jax.Device,
    memory: int | None,
    fixed_loops: bool,
) -> Draft:
    """The program for a chunk. `memory` is that of an accelerator, and None for a CPU.

    It takes `window`s of the members, their offsets, a count of blocks and the shared arguments.
    It returns the outputs, and whether `fixed_loops` cut a loop short.
    """
    leaves, structure = jax.tree.flatten(member)
    traced = one.trace(member, shared)
    largest = largest_array(traced.jaxpr.jaxpr, len(leaves))
    if memory is None:
        block, blocks = chunking.blocks(largest)
    else:
        largest = max([largest, *(math.prod(leaf.shape) for leaf in leaves)])
        block, blocks = chunking.device_block(largest, memory, jax.local_device_count()), 1
    size, over_members = block * blocks, jax.vmap(one, (0, None))

    def members_of(buffers: list[Array], offsets: Array, b: Array | int) -> PyTree:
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

        empty = jax.tree.map(lambda a: jax.numpy.zeros((size, *a.shape), a.dtype), traced.out_info)
        return jax.lax.fori_loop(0, needed, over_block, empty), None

    def at_once(buffers: list[Array], offsets: Array, needed: Array, shared: PyTree) -> PyTree:
        given = members_of(buffers, offsets, 0), shared
        return (
            with_fixed_loops(over_members, *given) if fixed_loops else (over_members(*given), None)
        )

    buffers = [
        jax.ShapeDtypeStruct((_buffer_length(kind, leaf.shape, size),), kind)
        for leaf, kind in zip(leaves, kinds_of(member), strict=True)
    ]
    counts = np.zeros(len(leaves), int), np.zeros((), int)
    whole = on_device(by_blocks if memory is None else at_once, device)
    lower = partial(whole.lower, buffers, *counts, shared)
    layout = blocks, memory is None, fixed_loops
    return Draft(traced, lower, chunking.count, chunking.batches, block, layout)
