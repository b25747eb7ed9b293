"""From what a user passes to `GMM` to checked arrays."""

from collections.abc import Callable, Hashable, Mapping
from functools import lru_cache

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgmm.engine.captured import versions
from jaxgmm.engine.chunks import PyTree
from jaxgmm.errors import InputError, check_option
from jaxgmm.inputs.arrays import as_floats, as_frame, as_numbers, check_indexes, is_frame
from jaxgmm.inputs.names import Names, check_indexing, distinct_names
from jaxgmm.inputs.text_columns import numbers_in

MomentFunction = Callable[[jax.Array, PyTree], jax.Array]  # from theta and one data set to rows
Start = ArrayLike | Mapping[str, float]
Bounds = ArrayLike | Mapping[str, tuple[float | None, float | None]]


def widened(data: PyTree) -> PyTree:
    """Traced data in float64, but for integers, which may serve as indices."""
    return jax.tree.map(lambda a: a.astype(int if a.dtype.kind in "iu" else float), data)


def data_arrays(data: PyTree, rank: int) -> tuple[PyTree, tuple[int, ...]]:
    """The data as a pytree of NumPy arrays, and the batch's shape. A frame becomes a dict."""

    def is_leaf(node: object) -> bool:
        numbers = isinstance(node, list) and bool(node) and np.isscalar(node[0])
        return numbers or is_frame(node)

    def convert(path: jax.tree_util.KeyPath, leaf: PyTree) -> PyTree:
        if is_frame(leaf):  # its text columns, such as names, cannot be moments
            table = pd.DataFrame(
                {c: numbers_in(v) for c, v in as_frame(leaf).items()}
            ).select_dtypes(["number", "bool"])
            return {name: convert(path, column) for name, column in table.items()}
        array = np.asarray(leaf) if isinstance(leaf, list | int | jax.Array) else leaf
        return as_numbers(f"data{jax.tree_util.keystr(path)}", array)

    leaves = jax.tree.leaves_with_path(data, is_leaf)
    check_indexes(**{f"data{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves})
    arrays = jax.tree.map_with_path(convert, data, is_leaf=is_leaf)
    shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
    try:
        if any(len(shape) < rank for shape in shapes):
            raise ValueError
        batch = np.broadcast_shapes((1,) * rank, *(shape[:rank] for shape in shapes))
    except ValueError:
        raise InputError(
            f"With batch_ndim={rank}, the first {rank} axes of every array in `data` must match or "
            f"have size 1, but the shapes are {shapes}."
        ) from None
    if 0 in batch:
        raise InputError("`data` holds no data sets.")
    return arrays, batch


def parameters(start: Start, names: Names | None, rank: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """The start, with `rank` batch axes, and the parameters' names."""
    if isinstance(start, Mapping | pd.Series):
        names, start = list(dict(start)) if names is None else names, list(dict(start).values())
    values = np.atleast_1d(as_floats("start", start))
    if values.ndim not in (1, rank + 1) or not values.size or not np.isfinite(values).all():
        raise InputError(
            f"`start` must be finite, with shape (p,) or (*batch, p), not {values.shape}."
        )
    return values.reshape((1,) * (rank + 1 - values.ndim) + values.shape), distinct_names(
        "names", names, "theta", values.shape[-1]
    )


def box(
    bounds: Bounds | None, names: tuple[str, ...], start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A (lower, upper) pair for each parameter, or a dict of them by name, as two arrays."""
    if bounds is None or isinstance(bounds, Mapping):
        for name in bounds or ():
            check_option("parameter", name, names)
        listed = [(bounds or {}).get(name, (None, None)) for name in names]
        pairs = as_floats("bounds", np.array(listed, object))
    else:
        pairs = as_floats("bounds", bounds)
    pairs = pairs[None] if pairs.shape == (2,) and len(names) == 1 else pairs
    if pairs.shape != (len(names), 2):
        raise InputError(
            f"`bounds` must hold a (lower, upper) pair for each of {len(names)} parameters."
        )
    low, high = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    for j, name in enumerate(names):
        if (
            not low[j] < high[j]
            or (start[..., j] < low[j]).any()
            or (start[..., j] > high[j]).any()
        ):
            raise InputError(f"The bounds of {name!r} must be ascending, and hold its start.")
    shape = (1,) * (start.ndim - 1) + low.shape
    return low.reshape(shape), high.reshape(shape)


@lru_cache(maxsize=256)
def _output(
    function: MomentFunction, p: int, leaves: tuple[Hashable, ...], structure: PyTree, _: Hashable
) -> PyTree:
    member = jax.tree.unflatten(structure, leaves)
    member = jax.eval_shape(widened, member)
    found = jax.eval_shape(lambda *both: function(*both), np.zeros(p), member)
    check_indexing(function, p, member)
    return found


def moment_shape(
    function: MomentFunction, p: int, data: PyTree, rank: int, role: str = "moments"
) -> tuple[int, int]:
    """The (n, q) of a function of `(theta, data)`, or an error that says how to mend it."""
    if not callable(function):
        raise InputError(f"`{role}` must be a function of (theta, data).")
    member = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[rank:], a.dtype), data)
    try:
        with jax.enable_x64(), versions(function) as captured:
            leaves, structure = jax.tree.flatten(member)
            found = _output(function, p, tuple(leaves), structure, captured)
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
    return shape
