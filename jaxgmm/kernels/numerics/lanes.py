"""Kernels that keep a batch on their last axes, its *lanes*.

`vmap` moves its axis to the front at most operations. The innermost loop then runs along a side
of a small matrix, and does not vectorise. With the batch last, it runs along the batch.
"""

from collections.abc import Callable
from functools import partial, wraps
from inspect import Parameter, signature
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxgmm.kernels.numerics.platforms import by_platform
from jaxgmm.kernels.numerics.unrolling import is_compact

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_lanes(kernel: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Hand `vmap` a kernel that is written for lanes.

    Its positional arguments and its result are pytrees, whose arrays all end in the same lanes.
    One data set has none, and each `vmap` adds one. Keyword-only arguments are static.
    """
    parameters = signature(kernel).parameters.values()
    static = [each.name for each in parameters if each.kind is Parameter.KEYWORD_ONLY]
    plain = jax.jit(kernel, static_argnames=static)

    @partial(jax.jit, static_argnames=static)  # it is traced and batched once for each shape
    @wraps(kernel)
    def with_rules(*arrays: Any, **options: Any) -> Result:
        if is_compact():
            return kernel(*arrays, **options)
        return _with_derivative(partial(plain, **options))(*arrays)

    return with_rules


def _with_batching(kernel: Callable[..., Result]) -> Callable[..., Result]:
    call = custom_vmap(lambda *arrays: kernel(*arrays))

    @call.def_vmap
    def with_one_more_lane(size: int, batched: list[Any], *arrays: Any) -> tuple[Result, Any]:
        def to_lane(array: Array, is_batched: bool) -> Array:
            if is_batched:
                return jnp.moveaxis(array, 0, -1)
            return jnp.broadcast_to(array[..., None], (*array.shape, size))

        found = call(*jax.tree.map(to_lane, list(arrays), batched))
        all_batched = jax.tree.map(lambda _: True, found)
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), found), all_batched

    return call


def _with_derivative(kernel: Callable[..., Result]) -> Callable[..., Result]:
    """`custom_vmap` has no reverse mode, so derivatives are taken of the kernel as it stands."""
    call = jax.custom_jvp(lambda *arrays: _with_batching(kernel)(*arrays))

    def derivative(arrays: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Result, Result]:
        leaves, structure = jax.tree.flatten(arrays)
        each = enumerate(jax.tree.leaves(changes))
        moving = {j: change for j, change in each if not isinstance(change, SymbolicZero)}

        def at(moved: dict[int, Array]) -> Result:
            given = [moved.get(j, leaf) for j, leaf in enumerate(leaves)]
            return kernel(*jax.tree.unflatten(structure, given))

        # `vmap` reads from these values where their batch lies, so they must come from `call`.
        return call(*arrays), jax.jvp(at, ({j: leaves[j] for j in moving},), (moving,))[1]

    call.defjvp(derivative, symbolic_zeros=True)
    return call


def across(values: jax.typing.ArrayLike, lanes: tuple[int, ...]) -> Array:
    """An array that is the same in all lanes, with an axis of size 1 for each."""
    return jnp.reshape(values, jnp.shape(values) + (1,) * len(lanes))


@jax.jit  # it is traced once for each shape
def stored(values: Array) -> Array:
    """The same numbers, which XLA computes once and not again in each loop that reads them.

    On the CPU it removes a barrier before it fuses loops, but it never repeats a division. So this
    divides by a one that a barrier hides until then. The division itself is then dropped. For an
    accelerator XLA weighs the cost of repeating itself, and a barrier would only add launches.
    """
    return by_platform(values, cpu=_over_hidden_one, accelerator=lambda same: same)


def _over_hidden_one(values: Array) -> Array:
    return jax.lax.div(*jax.lax.optimization_barrier((values, jnp.ones_like(values))))


@custom_vmap
def _stored_when_batched(values: Array) -> Array:
    return values


@_stored_when_batched.def_vmap
def _store_whole(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return stored(_stored_when_batched(values)), True


_with_slope = jax.custom_jvp(lambda values: _stored_when_batched(values))
_with_slope.defjvp(lambda values, changes: (_with_slope(*values), *changes))


def stored_in_batch(values: Array) -> Array:
    """`stored` outside a kernel on lanes, where `vmap` would share its one and so undo it."""
    return values if is_compact() else _with_slope(values)


@custom_vmap
def anywhere(flags: Array) -> Array:
    """Whether any flag is set, in any member of a `vmap`. A `cond` on it skips its other branch."""
    return flags.any()


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False
