"""From what a user passes to float64 arrays with aligned batch axes and names."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxgmm.engine.memory import free_memory
from jaxgmm.engine.traced import is_traced, namespace
from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.containers import (
    Container,
    as_column,
    as_frame,
    column_names,
    float_column,
    is_column,
    is_frame,
)
from jaxgmm.inputs.names import Values, by_name
from jaxgmm.inputs.text_columns import check_spellings

MAX_COLUMNS = 10_000
# Copies of its columns that a verb on one data set holds at its peak. HAC pads them in time.
_COPIES, _HAC_COPIES = 4, 8


class Columns(NamedTuple):
    """A block of named columns."""

    values: np.ndarray  # (..., n, m), with as many leading axes as the batch
    names: tuple[str, ...]


class Ways(NamedTuple):
    """The columns that two names in `clusters` stand for."""

    first: Container
    second: Container


def as_floats(role: str, value: Container) -> np.ndarray:
    """`value` as float64, without a copy where it already is. Missing values become NaN."""
    try:
        return _floats(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{role}` must be an array of real numbers: {error}") from None


def _floats(value: Container) -> np.ndarray:
    if is_traced(value):
        return jnp.asarray(value, float)  # type: ignore[return-value]
    if is_frame(value):
        if isinstance(value, pd.DataFrame) and (value.dtypes == np.float64).all():
            return value.to_numpy()
        frame = as_frame(value)
        columns = [float_column(column) for _, column in frame.items()]
        return np.array(columns, np.float64).reshape(len(columns), len(frame)).T
    if is_column(value):
        return float_column(as_column(value)).to_numpy()
    if isinstance(value, list | tuple) and any(map(_has_own_types, value)):
        return np.array([_floats(part) for part in value])
    array = np.asanyarray(value)
    if array.dtype.kind in "biuf":
        return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
    return float_column(as_column(array.ravel())).to_numpy().reshape(array.shape)


def _has_own_types(value: object) -> bool:
    """Whether NumPy would lose something of this element of a list."""
    if isinstance(value, float | int):
        return False
    return np.ma.isMaskedArray(value) or is_column(value)


def as_numbers(role: str, value: ArrayLike) -> np.ndarray:
    """`as_floats`, but an array of real numbers stays as it is: it may be too large to convert."""
    if isinstance(value, pd.DataFrame) and set(value.dtypes) == {np.dtype(np.int8)}:
        return value.to_numpy()  # the dummies of a formula
    if isinstance(value, np.ndarray) and not np.ma.isMaskedArray(value):
        dtype = value.dtype
        if dtype.isnative and dtype.kind in "biuf" and dtype.itemsize <= 8:
            return np.asarray(value)
    return as_floats(role, value)


def outcome_column(y: ArrayLike) -> Columns:
    """The dependent variable, (..., n), as one column."""
    if isinstance(y, Columns):
        return y
    if is_frame(y) and len(column_names(y)) == 1:
        y = as_frame(y).iloc[:, 0]
    values = as_numbers("y", y)
    if values.ndim == 0 or values.size == 0:
        raise InputError(f"`y` has no rows or no data sets: its shape is {values.shape}.")
    if values.ndim > 1 and values.shape[-1] == 1:
        raise InputError(f"`y` must have shape (..., n), not {values.shape}: drop its last axis.")
    return Columns(values[..., None], _names("y", y, 1))


def named_columns(role: str, value: ArrayLike, y: Columns) -> Columns:
    """One column, of y's shape, or several, with one more axis."""
    if isinstance(value, Columns):
        return value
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
    given = column_names(value) if is_frame(value) else [getattr(value, "name", None)]
    if len(given) == count and all(isinstance(name, str) and name for name in given):
        return tuple(map(str, given))
    stem = "control" if role == "controls" else role
    single = count == 1 and role in ("y", "x")
    return (stem,) if single else tuple(f"{stem}{j + 1}" for j in range(count))


def per_row(role: str, values: np.ndarray, y: Columns) -> np.ndarray:
    """Weights or labels of shape (n,), which the batch shares, or of y's shape."""
    shape = y.values.shape[:-1]
    if values.ndim not in (1, len(shape)) or values.shape[-1] != shape[-1]:
        raise InputError(f"`{role}` has shape {values.shape}, but `y` has shape {shape}.")
    return values.reshape((1,) * (len(shape) - values.ndim) + values.shape)


def label_codes(role: str, labels: Container) -> np.ndarray:
    """Labels of any type and shape as whole numbers from 0, with -1 where one is missing."""
    if is_frame(labels):
        columns = [label_codes(role, column) for _, column in as_frame(labels).items()]
        return np.column_stack(columns)
    if is_column(labels) or (
        isinstance(labels, list | tuple) and labels and np.ndim(labels[0]) == 0
    ):
        shape, column = (len(labels),), as_column(labels)
    else:
        array = (
            np.array(labels, object) if isinstance(labels, list | tuple) else np.asanyarray(labels)
        )
        shape, column = array.shape, as_column(array.ravel())
    codes, distinct = pd.factorize(column)
    check_spellings(role, distinct)
    return codes.reshape(shape)


def label_columns(role: str, labels: Container, n: int) -> list[pd.Series]:
    """One or more columns of n labels: a column, a list of them, a matrix or a table."""
    if is_frame(labels):
        given = [column for _, column in as_frame(labels).items()]
    elif isinstance(labels, list | tuple) and labels and np.shape(labels[0]) == (n,):
        given = list(labels)
    elif isinstance(labels, list | tuple) and labels and np.ndim(labels[0]) == 1:
        given = list(np.array(labels, object).T)
    elif is_column(labels) or np.ndim(labels) != 2:
        given = [labels]
    else:
        given = list(np.asanyarray(labels).T)
    if not given or any(np.shape(column) != (n,) for column in given):
        each = "clustering" if role == "clusters" else "effect"
        raise InputError(f"`{role}` must hold {n} labels, or a column of them for each {each}.")
    return [as_column(column).reset_index(drop=True) for column in given]


def cluster_ways(clusters: Container, y: Columns) -> list[Container]:
    """The labels of each clustering: one, or two if `clusters` has a column for each."""
    ways = _ways(clusters, y.values.shape[:-1])
    if len(ways) not in (1, 2):
        raise InputError(f"`clusters` has {len(ways)} columns, and may have one or two.")
    return ways


def _ways(clusters: Container, shape: tuple[int, ...]) -> list[Container]:
    """Labels that could be those of each data set in a batch are taken as that."""
    if isinstance(clusters, Ways | Mapping):
        return list(clusters.values() if isinstance(clusters, Mapping) else clusters)
    if isinstance(clusters, pd.MultiIndex):
        clusters = clusters.to_frame(index=False, allow_duplicates=True)
    elif is_frame(clusters) or isinstance(clusters, np.recarray):
        clusters = as_frame(clusters) if is_frame(clusters) else pd.DataFrame(clusters)
    if isinstance(clusters, list | tuple) and clusters and np.ndim(clusters[0]):
        each = np.shape(clusters[0])
        by_member = len(each) == len(shape) - 1 and (
            shape[0] in (1, len(clusters)) or len(clusters) == 1
        )
        if each in (shape, shape[-1:]) and not by_member:
            return list(clusters)
        if by_member and len(clusters) == 2:
            warn(
                "This list gives each of the two data sets its own clusters. For two-way clusters, "
                "pass np.column_stack(clusters); to silence this, np.stack(clusters)."
            )
        clusters = jnp.asarray(clusters) if is_traced(clusters) else np.array(clusters, object)
    given = (len(clusters),) if isinstance(clusters, list | tuple) else np.shape(clusters)
    by_row = len(given) in (1, len(shape)) and given[-1] == shape[-1]
    if by_row or len(given) not in (2, len(shape) + 1) or given[-2] != shape[-1]:
        return [clusters]
    if isinstance(clusters, pd.DataFrame):
        return [column for _, column in clusters.items()]
    return [clusters[..., j] for j in range(given[-1])]


def cluster_codes(clusters: Container, y: Columns) -> tuple[np.ndarray | Array, int]:
    """Labels of any type as integer codes, and a bound on their number in any one data set."""
    if is_traced(clusters):  # any row may then be a cluster of its own
        labels = per_row("clusters", clusters, y)
        n = labels.shape[-1]
        coded = jnp.vectorize(lambda own: jnp.unique_inverse(own, size=n)[1], signature="(n)->(n)")
        return jnp.where(jnp.isnan(labels), -1, coded(labels)).astype(np.int32), n
    codes = per_row("clusters", label_codes("clusters", clusters), y)
    if (codes < 0).any():
        row = np.argmax(codes < 0) % codes.shape[-1]
        raise InputError(f"`clusters` has a missing label in row {row}.")
    if codes.max() >= codes.shape[-1]:
        codes = np.apply_along_axis(lambda member: pd.factorize(member)[0], -1, codes)
    return codes.astype(np.int32), int(codes.max()) + 1


def check_size(n: int, count: int, remedy: str, hac: bool = False) -> None:
    """Refuse a data set of n rows whose columns are too many, or too large for the memory."""
    if count > MAX_COLUMNS:
        raise InputError(f"{count:,} columns are too many: the limit is {MAX_COLUMNS:,}. {remedy}")
    needed = 8 * count * ((_HAC_COPIES if hac else _COPIES) * int(n) + 3 * count)
    check_room(needed, f"{count:,} columns of {n:,} rows", remedy)


def check_room(needed: int, things: str, remedy: str) -> None:
    """Refuse things that need more bytes than are free."""
    if needed > 2**27 and needed > (free := free_memory()):
        raise InputError(
            f"{things} need about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free. "
            f"{remedy}"
        )


def batch_shape(rank: int, **arrays: np.ndarray | Array | None) -> tuple[int, ...]:
    """The shape that the first `rank` axes of the arrays broadcast to."""
    shapes = {role: a.shape[:rank] for role, a in arrays.items() if a is not None}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"`{role}` {shape}" for role, shape in shapes.items())
        raise InputError(f"The batch shapes do not match: {listed}.") from None


def check_finite(block: Columns, index: pd.Index | None = None) -> None:
    """Name the first NaN or infinite value in one data set, whose rows may have labels."""
    if is_traced(block.values):  # it will get a status
        return
    bad = ~np.isfinite(block.values)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        label = row if index is None else index[row]
        raise InputError(
            f"Column {block.names[column]!r} has a non-finite value "
            f"({block.values[row, column]}) in row {label}. Drop the row or fill it in."
        )


def hypothesis(
    value: Values, batch: tuple[int, ...], names: Sequence[str], name: str = "value"
) -> np.ndarray:
    """The hypothesised values of the named coefficients, with leading axes that fit the batch."""
    given, count = as_floats(name, by_name(name, value, names)), len(names)
    null = given[..., None] if count == 1 and given.ndim == len(batch) else given
    try:
        np.broadcast_to(np.empty(null.shape), (*batch, count))
    except ValueError:
        expected = (*batch, count)
        raise InputError(
            f"`{name}` has shape {given.shape}, which does not fit {expected}."
        ) from None
    null = null.reshape((1,) * (len(batch) + 1 - null.ndim) + null.shape)
    return namespace(null).broadcast_to(null, (*null.shape[:-1], count))
