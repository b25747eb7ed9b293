"""Whether two experiments are the same program, though other processes or machines traced them.

Each is lowered for the CPU. The hash of a value is that of its operation and of the operation's
inputs. So the names of functions, the order of independent lines, unused lines and the kind of
device do not count.
"""

from collections import Counter
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.mlir import ir
from jax.stages import Traced

from jaxgmm.engine.jaxprs import Family, closure_converted
from jaxgmm.engine.lowered import Reading, array_hash, blocks, hash_of, shape_of, steps

_ROUNDING = 1e-12  # relative to the size of an array of constants


class _Hash(NamedTuple):
    """The hash of a value, and whether it can come from Python code, which no hash covers."""

    exact: str
    outline: str  # without the finite floats
    calls_back: bool = False


def _joined(label: object, parts: list[_Hash]) -> _Hash:
    exact, outline, calls_back = zip(*parts, strict=True) if parts else ((), (), ())
    return _Hash(hash_of(label, exact), hash_of(label, outline), any(calls_back))


class _Hasher:
    """Hashes a program, and lists in `sums` what stands for each array of floats in it."""

    def __init__(self, program: Reading) -> None:
        self.sums: list[tuple[float, float]] = []
        self._program = program
        self._function = cache(lambda block: self._block(block, {}, 0))

    def whole(self, captured: list[np.ndarray]) -> _Hash:
        """The hash of the program's outputs, where its first arguments are `captured`."""
        known, seen, added = {}, Counter[tuple[int, ...]](), self._program.added
        for value in added:
            seen[shape := shape_of(value)] += 1
            candidates = list(map(self._array, self._program.constants_like({shape})))
            known[value] = _joined((seen[shape], str(value.type)), candidates)
        own = list(self._program.main.arguments)[len(added) :]
        for value, array in zip(own, captured, strict=False):
            known[value] = _joined(str(value.type), [self._array(array)])
        return self._block(self._program.main, known, 0)

    def _block(self, block: ir.Block, known: dict[ir.Value, _Hash], depth: int) -> _Hash:
        for j, value in enumerate([value for value in block.arguments if value not in known]):
            known[value] = _joined((depth, j, str(value.type)), [])
        for step in steps(block):
            found = self._step(step, known, depth)
            known.update(
                {v: _joined((j, str(v.type)), [found]) for j, v in enumerate(step.results)}
            )
        return found

    def _step(self, step: ir.Operation, known: dict[ir.Value, _Hash], depth: int) -> _Hash:
        parts = [known[value] for value in step.operands]
        parts += [self._block(inner, known, depth + 1) for inner in blocks(step)]
        if step.name == "func.call":
            return _joined("call", [*parts, self._function(self._program.called_by(step))])
        if step.name == "stablehlo.constant":
            if str(step.result.type).endswith(("f32>", "f64>")):
                return self._array(np.array(step.attributes["value"]))
            text = str(step.get_asm(use_local_scope=True, assume_verified=True))
            return _joined(text.partition("=")[2], [])
        settings = {name: str(step.attributes[name]) for name in step.attributes}
        if "callback" in settings.get("call_target_name", ""):
            return _joined("callback", parts)._replace(calls_back=True)
        return _joined((step.name, sorted(settings.items())), parts)

    def _array(self, array: np.ndarray) -> _Hash:
        exact = array_hash(array)
        if array.dtype.kind != "f":
            return _Hash(exact, exact)
        finite = np.isfinite(array)
        numbers = array[finite].astype(np.float64)
        scale = max(np.abs(numbers).max(initial=0), np.finfo(float).tiny)
        weights = 1 + np.sqrt(np.arange(numbers.size) * np.pi) % 1  # so that order counts
        terms = numbers / scale * weights / (2 * max(numbers.size, 1))
        self.sums.append((terms.sum() * scale, np.linalg.norm(terms) * scale))
        return _Hash(exact, array_hash(np.where(finite, 0, array)))


class Fingerprint(NamedTuple):
    """A program's hash, and enough to know it again if NumPy rounds its constants otherwise.

    That happens on another processor, or with another number of threads.
    """

    exact: str  # programs with the same one compute the same, unless they call back
    outline: str  # the hash without the finite floats
    sums: np.ndarray  # (arrays of floats, 2): a weighted sum of each, and the size of its terms
    calls_back: bool  # whether its results can come from Python code

    @classmethod
    def of(cls, traced: Traced) -> "Fingerprint":
        """The fingerprint of a traced experiment, with the names of its floats and its outputs."""
        kinds = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in jax.tree.leaves(traced.args_info)]
        function, captured = closure_converted(partial(Family([traced]), []), *kinds)
        opened = jax.jit(function, keep_unused=True).trace(captured, *kinds)
        hasher = _Hasher(Reading(opened, "cpu"))
        paths = [
            jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(traced.args_info)
        ]
        found = _joined(
            (paths, sorted(traced.out_info)), [hasher.whole(list(map(np.asarray, captured)))]
        )
        return cls(found.exact, found.outline, np.reshape(hasher.sums, (-1, 2)), found.calls_back)

    def matches(self, other: "Fingerprint") -> bool:
        """Whether the programs are the same, but for the rounding of their constants."""
        if self.exact == other.exact:
            return True
        if self.outline != other.outline or self.sums.shape != other.sums.shape:
            return False
        return bool((abs(self.sums[:, 0] - other.sums[:, 0]) <= _ROUNDING * self.sums[:, 1]).all())
