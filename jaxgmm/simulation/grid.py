"""From a grid of keyword values to its points."""

import itertools
import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxgmm.errors import InputError
from jaxgmm.simulation.summaries import STATISTICS

Grid = Mapping[str, Iterable[Hashable]]  # the values of each of an experiment's keywords
Point = dict[str, Any]  # one value for each


def points_of(grid: Grid) -> list[Point]:
    """Every combination, in product order. An axis with any float has only floats."""
    if not isinstance(grid, Mapping):
        raise InputError("The grid must be a dict of lists of values.")
    axes = {}
    for name, given in grid.items():
        several = isinstance(given, Iterable) and not isinstance(given, str)
        values = [
            np.asarray(v).item() if getattr(v, "ndim", 1) == 0 else v
            for v in (given if several else [given])
        ]
        if not values:
            raise InputError(f"The grid has no values for {name!r}.")
        if name in ("output", "failed", *STATISTICS):
            raise InputError(f"{name!r} is a column of the summaries: rename it in the grid.")
        if any(isinstance(v, float) for v in values):
            values = [float(v) if isinstance(v, numbers.Real) else v for v in values]
        try:
            hash(tuple(values))
        except TypeError:
            raise InputError(
                f"The values of {name!r} must be numbers, strings or tuples."
            ) from None
        axes[name] = values
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def variant(point: Point) -> tuple[object, ...]:
    """What of a point is compiled in: all but its floats. Types count, since True equals 1."""
    return tuple((k, type(v), v) for k, v in point.items() if not isinstance(v, float))


def one_of_each(points: list[Point]) -> list[Point]:
    """A point of each variant, in the order in which the variants first come."""
    return list({variant(point): point for point in points}.values())
