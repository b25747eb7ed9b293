"""From what a user passes to float64 arrays with aligned batch axes and names."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgmm.errors import InputError


class Columns(NamedTuple):
    """A block of named columns."""

    values: np.ndarray  # (..., n, m), with as many leading axes as the batch
    names: tuple[str, ...]


def as_floats(role: str, value: ArrayLike) -> np.ndarray:
    """`value` as float64, without a copy where it already is. Missing values become NaN."""
    try:
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.astype("float64").to_numpy()
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(np.float64), np.nan)
        return np.asarray(value, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{role}` must be an array of real numbers: {error}") from None


def as_numbers(role: str, value: ArrayLike) -> np.ndarray:
    """`as_floats`, but an array of real numbers stays as it is: it may be too large to convert."""
    if isinstance(value, np.ndarray) and not np.ma.isMaskedArray(value):
        dtype = value.dtype
        if dtype.isnative and dtype.kind in "biuf" and dtype.itemsize <= 8:
            return np.asarray(value)
    return as_floats(role, value)


def check_indexes(**inputs: object) -> None:
    """Refuse pandas inputs whose rows could be paired only by position."""
    indexed = [(k, v.index) for k, v in inputs.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for role, index in indexed[1:]:
        if len(index) == len(indexed[0][1]) and not index.equals(indexed[0][1]):
            raise InputError(
                f"`{role}` and `{indexed[0][0]}` have different indexes: align them first."
            )


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas or Polars frame, or a dict of columns, as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if not is_frame(data) and not hasattr(data, "keys"):
        raise InputError("`data` must be a data frame, or a dict of columns.")
    data = data.collect() if hasattr(data, "collect") else data
    given = {name: data[name] for name in getattr(data, "columns", data)}
    check_indexes(**{str(name): column for name, column in given.items()})
    try:
        return pd.DataFrame({name: np.asarray(column) for name, column in given.items()})
    except ValueError as error:
        raise InputError(f"`data` must hold columns of one length: {error}.") from None


def is_frame(value: object) -> bool:
    """Whether this is a data frame of any library."""
    return hasattr(type(value), "columns")


def outcome_column(y: ArrayLike) -> Columns:
    """The dependent variable, (..., n), as one column."""
    if is_frame(y) and np.shape(y)[1:] == (1,):
        y = as_frame(y).iloc[:, 0]
    values = as_numbers("y", y)
    if values.ndim == 0 or values.size == 0:
        raise InputError(f"`y` has no rows or no data sets: its shape is {values.shape}.")
    if values.ndim > 1 and values.shape[-1] == 1:
        raise InputError(f"`y` must have shape (..., n), not {values.shape}: drop its last axis.")
    return Columns(values[..., None], _names("y", y, 1))


def named_columns(role: str, value: ArrayLike, y: Columns) -> Columns:
    """One column, of y's shape, or several, with one more axis."""
    shape = y.values.shape[:-1]
    given = as_numbers(role, value)
    values = given[..., None] if given.ndim == len(shape) else given
    if values.ndim != len(shape) + 1 or values.shape[-2] != shape[-1]:
        raise InputError(
            f"`{role}` has shape {given.shape}, but `y` has shape {shape}: pass y's shape for one "
            "column, or add a last axis for several. Leading axes of size 1 are shared."
        )
    return Columns(values, _names(role, value, values.shape[-1]))


def _names(role: str, value: object, count: int) -> tuple[str, ...]:
    given = list(getattr(value, "columns", [getattr(value, "name", None)]))
    if len(given) == count and all(isinstance(name, str) and name for name in given):
        return tuple(given)
    stem = "control" if role == "controls" else role
    single = count == 1 and role in ("y", "x")
    return (stem,) if single else tuple(f"{stem}{j + 1}" for j in range(count))


def per_row(role: str, values: np.ndarray, y: Columns) -> np.ndarray:
    """Weights or labels of shape (n,), which the batch shares, or of y's shape."""
    shape = y.values.shape[:-1]
    if values.ndim not in (1, len(shape)) or values.shape[-1] != shape[-1]:
        raise InputError(f"`{role}` has shape {values.shape}, but `y` has shape {shape}.")
    return values.reshape((1,) * (len(shape) - values.ndim) + values.shape)


def cluster_codes(clusters: ArrayLike, y: Columns) -> tuple[np.ndarray, int]:
    """Labels of any type as integer codes, and a bound on their number in any one data set."""
    labels = per_row("clusters", np.asarray(clusters), y)
    codes, distinct = pd.factorize(labels.ravel())
    if (codes < 0).any():
        row = np.argmax(codes < 0) % labels.shape[-1]
        raise InputError(f"`clusters` has a missing label in row {row}.")
    codes = codes.reshape(labels.shape)
    if len(distinct) <= labels.shape[-1]:
        return codes.astype(np.int32), len(distinct)
    codes = np.apply_along_axis(lambda member: pd.factorize(member)[0], -1, codes)
    return codes.astype(np.int32), int(codes.max()) + 1


def batch_shape(rank: int, **arrays: np.ndarray | None) -> tuple[int, ...]:
    """The shape that the first `rank` axes of the arrays broadcast to."""
    shapes = {role: a.shape[:rank] for role, a in arrays.items() if a is not None}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"`{role}` {shape}" for role, shape in shapes.items())
        raise InputError(f"The batch shapes do not match: {listed}.") from None


def check_finite(block: Columns, index: pd.Index | None = None) -> None:
    """Name the first NaN or infinite value in one data set, whose rows may have labels."""
    bad = ~np.isfinite(block.values)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        label = row if index is None else index[row]
        raise InputError(
            f"Column {block.names[column]!r} has a non-finite value "
            f"({block.values[row, column]}) in row {label}. Drop the row or fill it in."
        )


def hypothesis(
    value: ArrayLike, batch: tuple[int, ...], count: int, name: str = "value"
) -> np.ndarray:
    """The hypothesised values of `count` coefficients, with leading axes that fit the batch."""
    given = as_floats(name, value)
    null = given[..., None] if count == 1 and given.ndim == len(batch) else given
    try:
        np.broadcast_to(null, (*batch, count))
    except ValueError:
        expected = (*batch, count)
        raise InputError(
            f"`{name}` has shape {given.shape}, which does not fit {expected}."
        ) from None
    null = null.reshape((1,) * (len(batch) + 1 - null.ndim) + null.shape)
    return np.broadcast_to(null, (*null.shape[:-1], count))
