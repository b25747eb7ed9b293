"""Check a user's function of the parameters and the data, and choose the types that it gets."""

import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.jaxprs import closure_converted
from jaxgmm.engine.traced import holds_tracer
from jaxgmm.engine.tracing import Snapshot
from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.names import check_indexing

MomentFunction = Callable[[jax.Array, PyTree], jax.Array]  # from theta and one data set to rows


class Checked(NamedTuple):
    """What a check of a function of `(theta, data)` found."""

    shape: tuple[int, int]  # (n, q), of what it returns
    whole: tuple[int, ...]  # the leaves of the data that it needs as integers or truth values
    traced: bool  # whether it captures an array that is traced


def widened(data: PyTree, whole: tuple[int, ...]) -> PyTree:
    """Traced data in float64, in which products cannot wrap round, but for the `whole` leaves."""
    leaves, structure = jax.tree.flatten(data)
    kinds: list[type] = [float] * len(leaves)
    for j in whole:
        kinds[j] = bool if leaves[j].dtype.kind == "b" else int
    converted = [leaf.astype(kind) for leaf, kind in zip(leaves, kinds, strict=True)]
    return jax.tree.unflatten(structure, converted)


def _lowered_text(function: Callable[[PyTree], PyTree], member: PyTree) -> str:
    converted, captured = closure_converted(function, member)
    return jax.jit(converted).lower(one_member(captured, 0), member).as_text()


def _check_logic(function: Callable[[PyTree], PyTree], member: PyTree) -> None:
    """Object where data that must stay whole make `+` mean "or", or `~` mean minus."""

    def counted(data: PyTree) -> PyTree:
        return function(jax.tree.map(lambda a: a.astype(int) if a.dtype == bool else a, data))

    text = _lowered_text(function, member)
    if re.search(r"stablehlo\.not .*[<x]i64>", text):
        warn("On whole numbers, `~a` is -1 - a. For the opposite of a dummy, write `1 - a`.")
    try:
        with_counts = _lowered_text(counted, member)
    except (TypeError, ValueError):  # it takes nothing but truth values
        return
    if text.count("stablehlo.or ") > with_counts.count("stablehlo.or "):
        raise InputError(
            "The function adds truth values that it also needs for `&`, `|` or `~`, and their sum "
            "would stop at 1. Convert them first, with `.astype(float)`."
        )


def whole_leaves(function: Callable[[PyTree], PyTree], member: PyTree) -> tuple[int, ...]:
    """The leaves of one data set, as shapes, without which as whole numbers the function fails."""

    def failure(whole: tuple[int, ...]) -> Exception | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", DeprecationWarning)  # of a float as an index
                jax.eval_shape(lambda data: function(widened(data, whole)), member)
        except Exception as error:  # the function's own, which is reported if it stays
            return error
        return None

    leaves = jax.tree.leaves(member)
    integers = tuple(j for j, leaf in enumerate(leaves) if leaf.dtype.kind in "iu")
    flags = tuple(j for j, leaf in enumerate(leaves) if leaf.dtype.kind == "b")
    if not integers + flags or failure(()) is None:
        return ()
    whole = integers if failure(integers) is None else integers + flags
    for j in whole if failure(whole) is None else ():
        others = tuple(other for other in whole if other != j)
        if (error := failure(others)) is None:
            whole = others
        elif j in integers and "xor does not accept" in str(error):
            raise InputError("`^` is not a power in Python: write `**`.")
    if whole and failure(whole) is None:
        _check_logic(function, jax.eval_shape(partial(widened, whole=whole), member))
    return whole


def _output(
    function: MomentFunction, p: int, member: PyTree
) -> tuple[PyTree, tuple[int, ...], bool]:
    def at_traced_parameters(data: PyTree) -> PyTree:
        return function(jax.numpy.zeros(p), data)

    whole = whole_leaves(at_traced_parameters, member)
    member = jax.eval_shape(partial(widened, whole=whole), member)
    converted, captured = closure_converted(function, np.zeros(p), member)
    check_indexing(function, p, member)
    return jax.eval_shape(converted, captured, np.zeros(p), member), whole, holds_tracer(captured)


def one_member(data: PyTree, rank: int) -> PyTree:
    """The shapes and types of one data set of a batch that has `rank` axes."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[rank:], a.dtype), data)


def check_moments(
    function: MomentFunction, p: int, data: PyTree, rank: int, role: str = "moments"
) -> Checked:
    """Check a function of `(theta, data)`. An error says how to mend it."""
    if not callable(function):
        raise InputError(f"`{role}` must be a function of (theta, data).")
    try:
        with jax.enable_x64(), Snapshot().active():
            found, whole, traced = _output(function, p, one_member(data, rank))
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise InputError(
            f"`{role}` calls NumPy on a traced array: use jax.numpy in its place."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.NonConcreteBooleanIndexError) as error:
        raise InputError(
            f"`{role}` uses a traced value in `if`, `float`, `math` or a boolean index: use "
            "jax.numpy, with jnp.where for a choice."
        ) from error
    except InputError:
        raise
    except (TypeError, ValueError, KeyError, IndexError) as error:
        raise InputError(
            f"`{role}(theta, data)` failed for one data set, with {error!r}."
        ) from error
    shape = getattr(found, "shape", None)
    if shape is None or len(shape) != 2 or found.dtype.kind != "f" or shape[0] <= shape[1]:
        kind = f"a {type(found).__name__}" if shape is None else f"{found.dtype} of shape {shape}"
        raise InputError(
            f"`{role}` must return real numbers of shape (n, q), a row for each observation with "
            f"n > q, but it returns {kind}. Do not average the rows; for one column, add an axis."
        )
    return Checked(shape, whole, traced)
