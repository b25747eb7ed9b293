"""Stand-ins for the keys and whole numbers of a traced program, computed without running it.

Each element gets a label. Equal labels mean equal values in every replication. Where an operation
is not understood, its outputs get new labels, so a repeat may be missed but is never invented.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

DRAWS = ("random_bits", "random_gamma", "random_poisson")  # the operations that draw from a key
_MOST = 2**20  # elements of an array that is followed
_ODD = 0x2545F4914F6CDD1D
_serial = itertools.count(1)
_ARITHMETIC: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}


class Value(NamedTuple):
    """What is known of one variable."""

    labels: np.ndarray | None  # of int64; None for floats and for very large arrays
    exact: bool  # whether the labels are the numbers themselves
    keyed: bool  # whether it may come from the replication's key


def is_key(variable: Var | Literal) -> bool:
    """Whether a variable holds random keys."""
    dtype = getattr(variable.aval, "dtype", None)
    return not isinstance(dtype, np.dtype | None) and jax.dtypes.issubdtype(
        dtype, jax.dtypes.prng_key
    )


def _shape(variable: Var | Literal) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _is_followed(variable: Var | Literal) -> bool:
    kind = getattr(getattr(variable.aval, "dtype", None), "kind", None)
    return (kind in ("b", "i", "u") or is_key(variable)) and math.prod(_shape(variable)) <= _MOST


def _mix(first: np.ndarray | int, second: np.ndarray | int) -> np.ndarray:
    """A label for each pair of labels."""
    with np.errstate(over="ignore"):
        mixed = np.asarray(first) * _ODD + second
        for _ in range(2):
            mixed = (mixed ^ ((mixed >> 32) & 0xFFFFFFFF)) * _ODD + 1
    return np.asarray(mixed)


def unknown(variable: Var | Literal, keyed: bool) -> Value:
    """A value that equals no other."""
    if not _is_followed(variable):
        return Value(None, False, keyed)
    shape = _shape(variable)
    places = np.arange(math.prod(shape), dtype=np.int64).reshape(shape)
    return Value(_mix(next(_serial), places), False, keyed)


def constant(variable: Var | Literal, value: object) -> Value:
    """A value that the program holds."""
    if is_key(variable) or not _is_followed(variable):
        return unknown(variable, False)
    return Value(np.asarray(value).astype(np.int64), True, False)


def _derived(equation: JaxprEqn, labels: list[np.ndarray]) -> np.ndarray | None:
    """The keys that come from other keys, or from seeds."""
    first, shape = labels[0], _shape(equation.outvars[0])
    match equation.primitive.name:
        case "random_seed":
            return _mix(0, first)
        case "random_fold_in":
            return np.broadcast_to(_mix(first, labels[1]), shape)
        case "random_split":
            places = np.arange(math.prod(equation.params["shape"]))
            # With JAX's usual generator, `split(key)[j]` is the very key `fold_in(key, j)`.
            usual = getattr(jax.config, "jax_threefry_partitionable", True)
            return _mix(first[..., None], places if usual else -1 - places).reshape(shape)
        case "random_unwrap" if shape[-1] == 2:  # two words, from which "random_wrap" gets it back
            with np.errstate(over="ignore"):
                return np.stack([first - _mix(first, -1) * _ODD, _mix(first, -1)], axis=-1)
        case "random_wrap" if first.shape[-1] == 2:
            with np.errstate(over="ignore"):
                return np.asarray(first[..., 0] + first[..., 1] * _ODD)
    return None


def _rearranged(equation: JaxprEqn, labels: list[np.ndarray]) -> Sequence[np.ndarray] | None:
    """The outputs of an operation that only moves elements, to places that are fixed."""
    first, shape, params = labels[0], _shape(equation.outvars[0]), equation.params
    match equation.primitive.name:
        case "copy" | "device_put" | "optimization_barrier":
            return labels
        case "convert_element_type" if params["new_dtype"] != np.bool_:
            return labels
        case "squeeze":
            return [first.reshape(shape)]
        case "reshape" if params["dimensions"] is None:
            return [first.reshape(shape)]
        case "slice":
            steps = params["strides"] or (1,) * first.ndim
            return [first[*map(slice, params["start_indices"], params["limit_indices"], steps)]]
        case "broadcast_in_dim":
            new = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(first, new), shape)]
        case "transpose":
            return [first.transpose(params["permutation"])]
        case "rev":
            return [np.flip(first, params["dimensions"])]
        case "tile":
            return [np.tile(first, params["reps"])]
        case "concatenate":
            return [np.concatenate(labels, params["dimension"])]
        case "stack":
            return [np.stack(labels, params["axis"])]
        case "unstack":
            return list(np.moveaxis(first, params["axis"], 0))
        case "split":
            return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
    return None


def _indexed(equation: JaxprEqn, array: np.ndarray, at: list[np.ndarray]) -> np.ndarray | None:
    """Elements of an array, at indices that are known."""
    shape = _shape(equation.outvars[0])
    if equation.primitive.name == "dynamic_slice":
        starts = np.clip(at, 0, np.subtract(array.shape, shape)).astype(int)
        return array[*map(slice, starts, starts + shape)]
    if equation.primitive.name == "gather":  # only `array[rows]`
        axes, rows = equation.params["dimension_numbers"], at[0][..., 0]
        if (
            axes.start_index_map == axes.collapsed_slice_dims == (0,)
            and axes.offset_dims == tuple(range(rows.ndim, len(shape)))
            and shape == rows.shape + array.shape[1:]
            and not axes.operand_batching_dims
            and ((rows >= 0) & (rows < len(array))).all()
        ):
            return array[rows]
    return None


def _computed(equation: JaxprEqn, numbers: list[np.ndarray]) -> np.ndarray | None:
    """The arithmetic of indices and counters, on numbers that are known."""
    name, shape = equation.primitive.name, _shape(equation.outvars[0])
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*numbers)
    if name == "iota":
        return np.indices(shape, sparse=True)[equation.params["dimension"]]
    if name == "clamp":
        return np.clip(numbers[1], numbers[0], numbers[2])
    if name == "select_n":
        return np.select([numbers[0] == j for j in range(len(numbers) - 1)], numbers[1:])
    return None


def outputs_of(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    """The values that a simple operation gives."""
    keyed, exact = any(value.keyed for value in inputs), all(value.exact for value in inputs)
    labels = [value.labels for value in inputs if value.labels is not None]
    first = next(iter(equation.outvars), None)
    if first is not None and len(labels) == len(inputs) and _is_followed(first):
        if exact and (found := _computed(equation, labels)) is not None:
            return [constant(first, np.broadcast_to(found, _shape(first)))]
        if labels and (found := _derived(equation, labels)) is not None:
            return [Value(found, False, keyed)]
        if labels and (moved := _rearranged(equation, labels)) is not None:
            return [Value(np.asarray(part), exact, keyed) for part in moved]
        known_indices = len(inputs) > 1 and all(value.exact for value in inputs[1:])
        if known_indices and (found := _indexed(equation, labels[0], labels[1:])) is not None:
            return [Value(np.asarray(found), exact, keyed)]
    return [unknown(variable, keyed) for variable in equation.outvars]
