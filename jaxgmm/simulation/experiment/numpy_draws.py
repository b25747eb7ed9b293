"""Data sets that a user's function draws in NumPy, one for each replication."""

import inspect
import pickle
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import jax
import numpy as np

from jaxgmm.engine.devices import PyTree
from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.moment_data import data_arrays
from jaxgmm.simulation.grid import Point

Draw = Callable[..., PyTree]  # from a generator and a point's values to one data set

_ROUNDING = 1e-9  # by which another machine's draws may differ, relative to the largest


def taken_by(function: Callable[..., object], point: Point) -> Point:
    """The values of a point that a function has arguments for, after its first."""
    arguments = list(inspect.signature(function).parameters.values())[1:]
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        return point
    return {name: point[name] for name in point if any(name == a.name for a in arguments)}


def are_alike(first: PyTree, second: PyTree) -> bool:
    """Whether two data sets are the same, but for rounding."""
    if _layout(first) != _layout(second):
        return False
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    for a, b in ((a.astype(float), b.astype(float)) for a, b in pairs):
        if not np.allclose(a, b, 0, _ROUNDING * abs(a[np.isfinite(a)]).max(initial=0), True):
            return False
    return True


def _layout(data: PyTree) -> PyTree:
    return jax.tree.structure(data), [(a.shape, a.dtype.name) for a in jax.tree.leaves(data)]


@dataclass(frozen=True)
class NumpyDraws:
    """The data sets of one point."""

    draw: Draw
    point: Point
    entropy: int

    def _generator(self, replication: int) -> np.random.Generator:
        seeds = np.random.SeedSequence(self.entropy, spawn_key=(int(replication),))
        return np.random.Generator(np.random.PCG64(seeds))

    def one(self, replication: int, rng: np.random.Generator | None = None) -> PyTree:
        """A replication's data set, as arrays. A data frame becomes a dict of its columns."""
        rng = rng or self._generator(replication)
        try:
            data, _ = data_arrays(self.draw(rng, **taken_by(self.draw, self.point)), 0)
        except Exception as error:
            error.add_note(f"`draw` raised this in replication {replication} at {self.point}.")
            raise
        if not jax.tree.leaves(data):
            raise InputError("`draw` must return arrays, a dict or tuple of them, or a data frame.")
        return jax.tree.map(np.array, data)  # `draw` may write into its own arrays again

    def stacked(self, replications: Iterable[int], example: PyTree) -> PyTree:
        """Some replications' data sets, along a first axis. They must be like the example."""
        each, layout = [], _layout(example)
        for replication in replications:
            each.append(data := self.one(replication))
            if _layout(data) != layout:
                raise InputError(
                    f"`draw` gave {_layout(data)[1]} in replication {replication} at {self.point}, "
                    f"and {layout[1]} before. Names, shapes and types may change only with whole "
                    "numbers and strings in the grid. To drop a row, give it a weight of zero."
                )
        return jax.tree.map(lambda *arrays: np.stack(arrays), *each)

    def check(self) -> None:
        """Refuse data that are the same in each replication. Warn if they cannot be repeated."""
        used = self._generator(0)
        first = self.one(0, used)
        if not are_alike(first, self.one(0)):
            warn(
                "`draw` gives other data for the same generator, so this sweep cannot be repeated, "
                "resumed or replayed. Draw only from its first argument, and not from `np.random`."
            )
        elif pickle.dumps(used) == pickle.dumps(self._generator(0)) and are_alike(
            first, self.one(1)
        ):
            raise InputError(
                "`draw` gives the same data in each replication. Draw from its first argument, and "
                "not from a generator that it seeds."
            )
