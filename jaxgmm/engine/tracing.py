"""Trace a user's code as it is now.

No list of what a function depends on can be complete, so its Python runs again for each use, and a
program is known by what came out. JAX keeps traces too, of jitted helpers and of the bodies of
loops, and those must not be used either.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm.engine.compilation import make_room
from jaxgmm.engine.computation import Computation, Named, shared
from jaxgmm.engine.devices import kind_of
from jaxgmm.engine.jaxprs import REPEATED, closure_converted, exact_outline, unless_unreadable
from jaxgmm.engine.lowered import Reading, hash_of

_context = jax.make_user_context()  # JAX keeps its traces apart for each value of this
_numbers = itertools.count(1)
_FUNCTION_BYTES, _PROGRAM_BYTES = 2**15, 2**22  # that a snapshot leaves in JAX's caches


class Snapshot:
    """One reading of a user's code. Nothing that was traced in another is used in it.

    It holds one function, or a `whole` program in which the package's kernels are traced too.
    """

    def __init__(self, whole: bool = False) -> None:
        self._number = next(_numbers)
        make_room(_PROGRAM_BYTES if whole else _FUNCTION_BYTES)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Trace within this snapshot, in this thread."""
        with _context(self._number), jax.disable_jit(False):
            yield


@dataclass(frozen=True, eq=False)
class _Trace(Named):
    """A function of its captured arrays and its arguments, with its hash as its name."""

    function: Callable[..., Array]
    snapshot: Snapshot
    name: str | None


class _Traced(Computation):
    """A `UserFunction` as it was in one snapshot. The arrays that it captured are arguments."""

    reading: _Trace
    captured: list[Array] = shared()

    def __call__(self, *arguments: object) -> Array:
        with self.reading.snapshot.active():
            return self.reading.function(self.captured, *arguments)


def _with_slope(function: Callable[[Array], object]) -> Callable[[Array], object]:
    return lambda at: jax.jvp(function, (at,), (at,))


@lru_cache(maxsize=32)
def _names_of(outline: Hashable) -> list[str | None]:
    """A place for the name of a recent program, which saves lowering it in every call."""
    return []


def _name(function: Callable[..., Array], *kinds: object) -> str | None:
    """A hash of `function(captured, first, ...)`, and of the two derivatives that solvers take."""

    def probe(captured: list[Array], first: Array, *rest: object) -> list[object]:
        def value(at: Array) -> object:
            return function(captured, at, *rest)

        apply: Callable[[Array], object] = value
        found = [apply(first)]
        with suppress(TypeError, ValueError, NotImplementedError):  # it has no further derivative
            for _ in range(2):
                apply = _with_slope(apply)
                found.append(apply(first))
        return found

    traced = jax.jit(function, keep_unused=True).trace(*kinds)
    known: list[str | None] = []
    with unless_unreadable("each call is slower"):
        known = _names_of(exact_outline(traced))
    if not known:
        if "custom_" in (text := str(traced.jaxpr)):  # it holds Python code for its derivatives
            return Reading(jax.jit(probe, keep_unused=True).trace(*kinds)).name()
        name = Reading(traced).name()
        known.append(name and hash_of(name, text))  # only the trace shows a stopped derivative
    return known[0]


@dataclass(frozen=True, eq=False)
class _Code:
    function: Callable[..., jax.typing.ArrayLike]
    kinds: tuple[object, ...]


class UserFunction(Computation):
    """A user's function from arrays to one array, for a field of a `Computation`.

    It is traced on its own each time that it is used, which is quick. The program that calls it
    can then be found by the hash of that trace, without being traced itself.
    """

    code: _Code

    @classmethod
    def of(cls, function: Callable[..., jax.typing.ArrayLike], *kinds: object) -> Self:
        """`kinds` are pytrees that show the shape and the dtype of each argument."""
        return cls(_Code(function, kinds))

    def __call__(self, *arguments: object) -> Array:
        with jax.named_scope(REPEATED):  # simulated moments draw from one key in every call
            return jnp.asarray(self.code.function(*arguments))

    def for_batch(self, rank: int, inline: bool = False) -> Computation:  # type: ignore[override]
        """The function as it is now."""
        if inline:
            return self
        snapshot, kinds = Snapshot(), jax.tree.map(kind_of, self.code.kinds)
        with snapshot.active():
            function, captured = closure_converted(self, *kinds)
            name = _name(function, captured, *kinds)
        return _Traced(_Trace(function, snapshot, name), captured).for_batch(rank)
