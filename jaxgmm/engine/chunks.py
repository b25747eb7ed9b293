"""Compile a function of one member for chunks of a batch, on every device.

Inside a chunk a loop walks over blocks that fit the cache, and each block is one `vmap`.
"""

import itertools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxgmm.engine.compilation import executable

Precision = Literal["float64", "float32"]
PyTree = Any  # nested tuples, dicts and records of arrays, for which Python has no type

# The largest array of a block, and the most members in it. On a CPU they fit a core's own cache.
# Elsewhere they are meant to fill the device, and have not been tuned.
_BLOCK_LIMITS = {"cpu": (2**18, 256), "other": (2**28, 2**16)}
_BLOCKS_PER_CHUNK = 32
_FEW_MEMBERS = 256  # whose time is nearly all compilation
_ALIGNMENT = 64  # bytes
# Batched LAPACK calls wait on XLA's own thread pool, and deadlock if two of them fill it.
_lapack = threading.Lock()


class Plan(NamedTuple):
    """A function of one member, compiled for chunks of up to a fixed size."""

    # From the members, the shared arguments, a start and a count to the outputs of those members.
    call: Callable[[PyTree, PyTree, int, int], PyTree]
    chunk: int
    block: int  # members that are computed together: fewer cost the same


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations of a program, and of the programs that it calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def _largest_array(jaxpr: Jaxpr) -> int:
    shapes = (getattr(v.aval, "shape", ()) for e in equations(jaxpr) for v in e.outvars)
    return max((8 * math.prod(shape) for shape in shapes), default=1)


def _buffer_length(dtype: np.dtype, shape: tuple[int, ...], members: int) -> int:
    return members * math.prod(shape) + _ALIGNMENT // dtype.itemsize


def _window(array: np.ndarray, start: int, size: int, dtype: np.dtype) -> tuple[np.ndarray, int]:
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


def compile_plan(
    function: Callable[[PyTree, PyTree], PyTree],
    member: PyTree,
    shared: PyTree,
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

        def over_chunk(
            buffers: list[Array], offsets: Array, needed: Array, shared: PyTree
        ) -> PyTree:
            def over_block(b: Array, outputs: PyTree) -> PyTree:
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
            programs.append(executable(lowered, text, device, count <= _FEW_MEMBERS))
    turns, guard = itertools.cycle(programs), _lapack if "lapack_" in text else nullcontext()

    def call(members: PyTree, shared: PyTree, start: int, count: int) -> PyTree:
        pairs = zip(jax.tree.leaves(members), kinds, strict=True)
        windows = [_window(np.asarray(a), start, size, kind) for a, kind in pairs]
        buffers, offsets = [w[0] for w in windows], np.array([w[1] for w in windows], index)
        with jax.enable_x64(x64), guard:  # the precision is thread-local, so each worker sets it
            outputs = next(turns)(buffers, offsets, index(-(-count // block)), shared)
            return jax.tree.map(lambda a: np.asarray(a)[:count], outputs)

    return Plan(call, size, block)
