"""Notice draws from NumPy or `random` while an experiment is traced. They become constants.

A watch costs little, but only raises a suspicion: a generator also moves when it is seeded, and
`RandomState(0)` reads the system's entropy before it takes its seed. A second trace settles it.
"""

import inspect
import pickle
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from jaxgmm.simulation.randomness.reachable import reachable

_Generator = np.random.BitGenerator | np.random.RandomState | random.Random
_watching = threading.RLock()


@dataclass
class Activity:
    """What happened on the host during one trace."""

    moved: set[int] = field(default_factory=set)  # the ids of generators whose state changed
    entropy: bool = False  # whether a generator was made without a seed, or may have been
    frozen: bool = False  # whether `default_rng()` surely was, or a generator spawned another


def generators_of(experiment: object) -> list[_Generator]:
    """The two global generators, and those within the experiment's reach."""
    found = [*reachable(experiment), *reachable((np.random.normal, random.random))]
    return [
        item  # type: ignore[misc]
        for item in found
        if issubclass(type(item), _Generator) and not isinstance(item, random.SystemRandom)
    ]


def _state(generator: _Generator) -> object:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):  # which may hold a normal in reserve
        return pickle.dumps(generator.get_state(legacy=False))
    return pickle.dumps(generator.state)


def _spawned(generators: list[_Generator]) -> list[int]:
    sequences = (getattr(generator, "seed_seq", None) for generator in generators)
    return [getattr(sequence, "n_children_spawned", 0) for sequence in sequences]


@contextmanager
def _observed(owner: object, name: str, observe: Callable[..., None]) -> Iterator[None]:
    """Show `observe` this thread's calls of a function, which goes on working as before."""
    original, thread = getattr(owner, name), threading.get_ident()

    def call(*arguments: object, **keywords: object) -> object:
        if threading.get_ident() == thread:
            observe(*arguments, **keywords)
        return original(*arguments, **keywords)

    setattr(owner, name, call)
    try:
        yield
    finally:
        setattr(owner, name, original)


def _asked_by_default_rng() -> bool:
    """Whether the function that asks for entropy has no use for it but `default_rng()`."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") in (__name__, "random"):
        frame = frame.f_back
    if frame is None or frame.f_code.co_name == "<module>":  # something is being imported
        return False
    return "default_rng" in frame.f_code.co_names and "RandomState" not in frame.f_code.co_names


@contextmanager
def watch(generators: list[_Generator]) -> Iterator[Activity]:
    """What the block does to these generators, and whether it makes others without a seed."""
    activity = Activity()

    def reads_entropy(size: int) -> None:  # NumPy's unseeded generators ask `random` for it
        activity.entropy = True
        activity.frozen |= _asked_by_default_rng()

    def seeds(generator: random.Random, a: object = None, version: int = 2) -> None:
        activity.entropy |= a is None

    before = [_state(generator) for generator in generators]
    spawned = _spawned(generators)
    with (
        _watching,
        _observed(random, "_urandom", reads_entropy),
        _observed(random.Random, "seed", seeds),
    ):
        yield activity
    activity.moved = {id(g) for g, old in zip(generators, before, strict=True) if _state(g) != old}
    activity.frozen |= _spawned(generators) != spawned


@contextmanager
def put_back(generators: list[_Generator]) -> Iterator[None]:
    """Undo the block's draws, so that a check leaves the user's later draws as they would be."""
    undo: list[Callable[[], None]] = []
    for generator in generators:
        if isinstance(generator, random.Random):
            undo.append(partial(generator.setstate, generator.getstate()))
        elif isinstance(generator, np.random.RandomState):
            undo.append(partial(generator.set_state, generator.get_state(legacy=False)))
        else:
            undo.append(partial(setattr, generator, "state", generator.state))
    try:
        yield
    finally:
        for step in undo:
            step()
