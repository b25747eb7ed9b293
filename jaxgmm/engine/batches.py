"""Apply a function to every member of a batch. Host threads hand its chunks to XLA."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.engine import devices
from jaxgmm.engine.chunking import Chunking, rounded_up, second_tries
from jaxgmm.engine.chunks import Member, on_device
from jaxgmm.engine.compilation import Draft, program
from jaxgmm.engine.computation import Computation, name_of
from jaxgmm.engine.devices import Precision, PyTree, in_precision, running
from jaxgmm.engine.lowered import Reading
from jaxgmm.engine.plan import Plan
from jaxgmm.engine.threads import in_order, threads
from jaxgmm.engine.traced import is_traced
from jaxgmm.engine.tracing import Snapshot
from jaxgmm.kernels.numerics.platforms import traced_for
from jaxgmm.kernels.numerics.unrolling import compact

_CHUNKS_PER_THREAD = 4  # at least, so that a small batch keeps every core busy too
_LARGEST_CHUNK = 2**13
_SMALL_BATCH = 2**12  # members, whose time is nearly all compilation
_USUAL_CALLS = 10  # with batches of one size


class _Plain(Computation):
    """A function that has no settings."""

    function: Callable[..., PyTree]

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)


def run_batch(
    function: Callable[..., PyTree],
    arguments: tuple[PyTree, ...] = (),
    batch: tuple[int, ...] = (),
    only: np.ndarray | None = None,
    dtype: Precision = "float64",
) -> PyTree:
    """Apply `function(*arguments)` to each member of a batch, and return NumPy arrays.

    Every leaf of `arguments` has `len(batch)` leading axes, each of the batch's size or of size 1.
    The outputs have the batch's axes in front, or one axis over the flat positions in `only`.

    A `Computation` or a function of the package's own is traced only to be compiled. Any other is
    traced on every call, because it may have changed.

    If any array is traced, the function joins that trace, in its precision, and so do the outputs.
    """
    rank = len(batch)
    computation = function if isinstance(function, Computation) else _Plain(function)
    if is_traced(computation, arguments):
        return _in_trace(computation, arguments, batch)
    with in_precision(dtype):
        leaves, structure = jax.tree.flatten((computation.for_batch(rank), arguments))
    if is_traced(leaves):  # a user's function has captured a traced array
        return _in_trace(computation, arguments, batch)
    leaves = [np.asarray(leaf) for leaf in leaves]
    varies = [math.prod(leaf.shape[:rank]) > 1 for leaf in leaves]
    members = [leaf for leaf, own in zip(leaves, varies, strict=True) if own]
    shared = [a.reshape(a.shape[rank:]) for a, own in zip(leaves, varies, strict=True) if not own]

    is_small = not members or math.prod(batch) <= _SMALL_BATCH

    def apply(member: list[Array], shared: list[Array]) -> PyTree:
        own, common = iter(member), iter(shared)
        call, given = jax.tree.unflatten(structure, [next(own if v else common) for v in varies])
        with compact(is_small and not computation.is_batch):
            return call(*given)

    if (name := name_of(structure)) is not None:
        name += repr(([(leaf.shape[rank:], leaf.dtype.name) for leaf in leaves], varies, is_small))
    snapshot = Snapshot(whole=True) if name is None else None
    tracing = partial(_tracing, snapshot, jax.config.values["jax_threefry_partitionable"])
    if not members:
        with running(dtype), tracing():
            found = _run_once(partial(apply, []), shared, name, computation.is_batch)
        shape = batch if only is None else (len(only),)
        return jax.tree.map(lambda a: np.broadcast_to(np.asarray(a), shape + a.shape).copy(), found)
    member = [jax.ShapeDtypeStruct(a.shape[rank:], a.dtype) for a in members]
    with in_precision(dtype):
        one = Member(apply, member, shared)
    plan = Plan(one, chunking_for(batch, only), dtype, name, tracing)
    return run_plan(plan, members, shared, batch, only)


@contextmanager
def _tracing(snapshot: Snapshot | None, partitionable: bool) -> Iterator[None]:
    """Trace as the caller's thread would, in any thread."""
    active = jax.disable_jit(False) if snapshot is None else snapshot.active()
    with active, jax.threefry_partitionable(partitionable):
        yield


def _in_trace(computation: Computation, arguments: PyTree, batch: tuple[int, ...]) -> PyTree:
    def over_axes(sizes: tuple[int, ...], tree: PyTree) -> PyTree:
        if not sizes:
            call, given = tree
            return call(*given)
        leaves, structure = jax.tree.flatten(tree)
        axes = [0 if len(leaf) > 1 else None for leaf in leaves]
        leaves = [leaf if len(leaf) > 1 else leaf[0] for leaf in leaves]

        def inner(parts: list[Array]) -> PyTree:
            return over_axes(sizes[1:], jax.tree.unflatten(structure, parts))

        return jax.vmap(inner, (axes,), axis_size=sizes[0])(leaves)

    with in_precision("float64" if jax.config.values["jax_enable_x64"] else "float32"):
        whole = computation.for_batch(len(batch), inline=True), arguments
        return over_axes(batch, jax.tree.map(jnp.asarray, whole))


def _run_once(
    function: Callable[[PyTree], PyTree], arguments: PyTree, name: str | None, is_batch: bool
) -> PyTree:
    device = devices.for_one_data_set(sum(map(np.size, jax.tree.leaves(arguments))), is_batch)

    def prepare() -> Draft:
        whole = Reading(on_device(function, device).trace(arguments))
        return Draft(whole, whole.lower, batches=_USUAL_CALLS if is_batch else 1)

    with traced_for(accelerator=device.platform != "cpu"):
        found = program(name, prepare, device)
    return found.run(arguments)


def chunking_for(batch: tuple[int, ...], only: np.ndarray | None = None) -> Chunking:
    """The division of a batch, or of the members in `only`, which get a second try."""
    parts = _CHUNKS_PER_THREAD * threads()
    most = _LARGEST_CHUNK * parts if only is None else second_tries(len(only))
    return Chunking(min(rounded_up(math.prod(batch)), most), parts, batches=_USUAL_CALLS)


def run_plan(
    plan: Plan,
    members: list[np.ndarray],
    shared: PyTree,
    batch: tuple[int, ...],
    only: np.ndarray | None = None,
) -> PyTree:
    """Run the chunks of a batch on every core. The axes are as in `run_batch`."""
    rank, count = len(batch), math.prod(batch) if only is None else len(only)
    flat = only is None and all(
        a.shape[:rank] == batch and (rank == 1 or a.flags.c_contiguous) for a in members
    )

    def work(start: int) -> PyTree:
        size = min(plan.chunk, count - start)
        if flat:
            whole = [a.reshape(count, *a.shape[rank:]) for a in members]
            return plan.call(whole, shared, start, size)
        index = np.arange(start, start + size)
        where = np.unravel_index(index if only is None else only[index], batch)
        gathered = [np.broadcast_to(a, batch + a.shape[rank:])[where] for a in members]
        return plan.call(gathered, shared, 0, size)

    outputs, starts = None, list(range(0, count, plan.chunk))
    if flat and devices.has_accelerator():  # a short last chunk would be copied to fill it up
        starts[-1] = max(count - plan.chunk, 0)
    with ThreadPoolExecutor(threads()) as pool:
        for start, part in in_order(lambda at: pool.submit(work, at), starts, threads):
            if outputs is None:
                outputs = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), part)
            overwrite(outputs, slice(start, start + plan.chunk), part)
    shape = batch if only is None else (count,)
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), outputs)


def overwrite(outputs: PyTree, where: np.ndarray | slice, parts: PyTree) -> None:
    """Put some members' results, as from `only=np.flatnonzero(where)`, into a batch's."""
    for whole, part in zip(jax.tree.leaves(outputs), jax.tree.leaves(parts), strict=True):
        whole[where] = part
