"""From what a user passes to `GMM` to checked arrays."""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import is_traced, namespace
from jaxgmm.errors import InputError, check_option
from jaxgmm.inputs.arrays import Ways, as_floats, as_numbers
from jaxgmm.inputs.containers import (
    Container,
    as_column,
    as_frame,
    column_names,
    float_column,
    holds_numbers,
    is_column,
    is_frame,
    shared_index,
)
from jaxgmm.inputs.names import Names, by_name, distinct_names, labels_of
from jaxgmm.inputs.options import check_fixed

Start = ArrayLike | Mapping[str, float]
Bounds = ArrayLike | Mapping[str, tuple[float | None, float | None]]

_PLAIN = {np.dtype(kind) for kind in (np.float64, np.int64, bool)}  # which need no conversion


def _is_leaf(node: object) -> bool:
    is_list = isinstance(node, list) and bool(node) and (node[0] is None or np.isscalar(node[0]))
    return is_list or is_frame(node)


def _column_array(column: pd.Series) -> np.ndarray:
    """A column's numbers. Whole ones stay whole unless one is missing, as they may be indices."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype == object:
        column = as_column(column.tolist())
    if column.dtype.kind in "biu" and not column.hasnans:
        return column.to_numpy()
    return float_column(column).to_numpy()


def _has_numbers(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories.dtype.kind in "biuf"
    return column.dtype.kind != "c" and (column.dtype != object or holds_numbers(column))


def _converted(path: jax.tree_util.KeyPath, leaf: Container) -> PyTree:
    if is_traced(leaf):
        return jax.numpy.asarray(leaf)
    if isinstance(leaf, pd.DataFrame) and set(leaf.dtypes) <= _PLAIN:  # a sweep may have millions
        return {name: column.to_numpy() for name, column in leaf.items()}
    if is_frame(leaf):  # its text columns, such as names, cannot be moments
        columns = as_frame(leaf).items()
        return {name: _column_array(column) for name, column in columns if _has_numbers(column)}
    if is_column(leaf) or isinstance(leaf, list):
        leaf = as_column(leaf)
        if _has_numbers(leaf):
            return _column_array(leaf)
    if isinstance(leaf, int | jax.Array) or (
        np.ma.isMaskedArray(leaf) and not np.ma.is_masked(leaf)
    ):
        leaf = np.asarray(leaf)
    return as_numbers(f"data{jax.tree_util.keystr(path)}", leaf)


def _named_column(data: Container, name: str) -> Container:
    if isinstance(data, pd.DataFrame) and name in data.index.names and name not in data:
        return data.index.get_level_values(name).to_series(data.index)
    check_option("column", name, map(str, column_names(data)))
    traced = isinstance(data, Mapping) and is_traced(data[name])
    return data[name] if traced else as_frame(data, name.__eq__)[name]


def _two_names(option: Container) -> list[str]:
    is_pair = isinstance(option, list | tuple) and len(option) == 2
    return list(option) if is_pair and all(isinstance(name, str) for name in option) else []


def without_labels(data: PyTree, *options: Container) -> PyTree:
    """A dict of data without the text columns that some options name, which no moment can use."""
    if type(data) is not dict:
        return data
    named = [name for name in options if isinstance(name, str)]
    named += [name for option in options for name in _two_names(option)]
    text = [k for k in named if not is_traced(data[k]) and not _has_numbers(as_column(data[k]))]
    return {k: v for k, v in data.items() if k not in text}


def row_options(data: PyTree, **options: Container) -> tuple[dict[str, Container], pd.Index | None]:
    """Options with a value for each row, of which names are looked up, and the rows' index."""
    for role, value in options.items():
        if isinstance(value, str):
            options[role] = _named_column(data, value)
        elif role == "clusters" and (names := _two_names(value)):
            options[role] = Ways(*(_named_column(data, name) for name in names))
    leaves = jax.tree.leaves_with_path(data, _is_leaf)
    named = {f"data{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
    return options, shared_index(named | options)


def data_arrays(data: PyTree, rank: int) -> tuple[PyTree, tuple[int, ...]]:
    """The data as a pytree of NumPy arrays, and the batch's shape. A frame becomes a dict."""
    arrays = jax.tree.map_with_path(_converted, data, is_leaf=_is_leaf)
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
    if isinstance(start, Mapping | pd.Series) and not is_traced(start):
        start = pd.DataFrame(start) if any(map(np.ndim, dict(start).values())) else pd.Series(start)
    if names is None and (labels_of(start) or isinstance(start, pd.Series)):
        names = labels_of(start) or [str(label) for label in pd.Series(start).index]
        start = by_name("start", start, names) if is_traced(start) else start
    elif names is not None:
        names = [names] if isinstance(names, str) else [str(name) for name in names]
        start = by_name("start", start, names)
    values = namespace(start).atleast_1d(as_floats("start", start))
    finite = is_traced(values) or np.isfinite(values).all()
    if values.ndim not in (1, rank + 1) or not values.size or not finite:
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
    check_fixed("bounds", bounds)
    bounds = dict(bounds) if isinstance(bounds, pd.Series) and bounds.dtype == object else bounds
    if bounds is None or isinstance(bounds, Mapping):
        for name in bounds or ():
            check_option("parameter", name, names)
        listed = [(bounds or {}).get(name, (None, None)) for name in names]
        pairs = as_floats("bounds", np.array(listed, object))
    elif isinstance(bounds, pd.DataFrame):  # a row for each parameter
        pairs = as_floats("bounds", by_name("bounds", bounds.T, names).T)
    else:
        pairs = as_floats("bounds", bounds)
    pairs = pairs[None] if pairs.shape == (2,) and len(names) == 1 else pairs
    if pairs.shape != (len(names), 2):
        raise InputError(
            f"`bounds` must hold a (lower, upper) pair for each of {len(names)} parameters."
        )
    low, high = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    for j, name in enumerate(names):
        outside = (start[..., j] < low[j]) | (start[..., j] > high[j])
        if not low[j] < high[j] or (not is_traced(start) and outside.any()):
            raise InputError(f"The bounds of {name!r} must be ascending, and hold its start.")
    shape = (1,) * (start.ndim - 1) + low.shape
    return low.reshape(shape), high.reshape(shape)
