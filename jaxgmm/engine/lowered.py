"""What a program is and roughly what it costs, read from its StableHLO.

That is the language to which JAX lowers a program. Its operations have a public specification.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property

import numpy as np
from jax.extend.mlir import ir
from jax.stages import Traced
from jax.tree import leaves

from jaxgmm.engine.jaxprs import captured_arrays, freeze, has_foreign_batching

# What an operation's results are, from what its operands are. Larger numbers say less.
Rule = Callable[[ir.Operation, list[int]], list[int]]

_USUAL_ROUNDS = 5  # of a loop that does not say
_FREE = ("stablehlo.constant", "stablehlo.broadcast_in_dim")


def hash_of(*parts: object) -> str:
    """A hash of values that `repr` spells out in full."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def array_hash(array: np.ndarray) -> str:
    """A hash of an array's numbers."""
    return hashlib.sha256(array.tobytes()).hexdigest()


def shape_of(value: ir.Value) -> tuple[int, ...]:
    """The shape of an array. A token has none."""
    return tuple(getattr(value.type, "shape", ()))


def _largest(values: Sequence[ir.Value]) -> int:
    return max((math.prod(shape_of(value)) for value in values), default=1)


def steps(block: ir.Block) -> Iterator[ir.Operation]:
    """The operations of a block. The last returns its outputs."""
    return (step.operation for step in block.operations)


def blocks(operation: ir.Operation) -> list[ir.Block]:
    """The bodies of a function, a loop, a choice or a reduction. A loop's test is first."""
    return [region.blocks[0] for region in operation.regions]


def _rounds(loop: ir.Operation) -> int:
    """The rounds of a loop whose test only compares a counter with a constant."""
    match list(steps(blocks(loop)[0])):
        case [bound, test, _] if (bound.name, test.name) == (_FREE[0], "stablehlo.compare"):
            if str(bound.result.type) in ("tensor<i32>", "tensor<i64>"):
                return max(ir.DenseIntElementsAttr(bound.attributes["value"])[0], 1)
    return _USUAL_ROUNDS


class Reading:
    """A traced function with `keep_unused=True`, which is lowered when it is first read.

    It is lowered for the device in use, unless a `platform` is named.
    """

    def __init__(self, traced: Traced, platform: str | None = None) -> None:
        self.traced = freeze(traced)
        platforms = None if platform is None else (platform,)
        self.lower = cache(lambda: traced.lower(lowering_platforms=platforms))

    @cached_property
    def _functions(self) -> dict[str, ir.Block]:
        self._module = self.lower().compiler_ir("stablehlo")  # which owns the blocks
        found = (step for step in steps(self._module.body) if step.name == "func.func")
        return {ir.StringAttr(step.attributes["sym_name"]).value: blocks(step)[0] for step in found}

    @property
    def main(self) -> ir.Block:
        """The function's body. Its own arguments come after any that JAX has added."""
        return self._functions["main"]

    def called_by(self, call: ir.Operation) -> ir.Block:
        """The body of the function in a "func.call"."""
        return self._functions[ir.FlatSymbolRefAttr(call.attributes["callee"]).value]

    @property
    def added(self) -> Sequence[ir.Value]:
        """The arguments that JAX has added, through which it passes large constants."""
        arguments = list(self.main.arguments)
        return arguments[: len(arguments) - len(leaves(self.traced.args_info))]

    def constants_like(self, shapes: set[tuple[int, ...]]) -> list[np.ndarray]:
        """The constants that can stand behind `added` arguments of these shapes."""
        return [a for a in captured_arrays(self.traced) if a.shape in shapes] if shapes else []

    def name(self) -> str | None:
        """A hash that tells the program from any other, in any process.

        None if it depends on Python code that it does not show.
        """
        text = self.lower().as_text()
        if "callback" in text or has_foreign_batching(self.traced):
            return None
        constants = self.constants_like(set(map(shape_of, self.added)))
        trees = str(self.traced.in_tree), str(self.traced.out_tree)
        return hash_of(text, trees, *map(array_hash, constants))

    @cached_property
    def operations(self) -> int:
        """A rough count of the numbers that one run computes."""

        @cache
        def count(block: ir.Block) -> int:
            return sum(map(of_step, steps(block)))

        def of_step(step: ir.Operation) -> int:
            if step.name == "func.call":
                return count(self.called_by(step))
            if step.name in ("stablehlo.while", "stablehlo.case"):
                rounds = _rounds(step) if step.name == "stablehlo.while" else 1
                return rounds * sum(map(count, blocks(step)))
            if step.name in _FREE:
                return 0
            return _largest(step.operands if "reduce" in step.name else step.results)

        return count(self.main)

    def largest_array(self, own: int) -> int:
        """The elements of the largest array that is made from the first `own` arguments.

        A batch holds one such array for each member, and any other only once.
        """
        sizes = [1]

        def varies(step: ir.Operation, given: list[int]) -> list[int]:
            if any(given):
                sizes.append(_largest(step.results))
            return [any(given)] * len(step.results)

        self.follow(varies, [True] * own)
        return max(sizes)

    def follow(self, rule: Rule, first: list[int]) -> list[int]:
        """Carry a number for each array through the program, and return those of the outputs.

        `first` has those of the first arguments, and the others get 0.
        """
        inputs = [0] * len(self.added) + first
        inputs += [0] * (len(self.main.arguments) - len(inputs))
        return _Flow(self, rule).function(self.main, tuple(inputs))


class _Flow:
    """Applies a `Rule` through calls, loops and choices. Where paths join, the larger wins."""

    def __init__(self, program: Reading, rule: Rule) -> None:
        self._program, self._rule = program, rule
        self.function = cache(lambda block, inputs: self._block(block, inputs, {}))

    def _block(
        self, block: ir.Block, inputs: Sequence[int], known: dict[ir.Value, int]
    ) -> list[int]:
        known.update(zip(block.arguments, inputs, strict=True))
        *body, last = steps(block)
        for step in body:
            found = self._step(step, [known[value] for value in step.operands], known)
            known.update(zip(step.results, found, strict=True))
        return [known[value] for value in last.operands]

    def _step(self, step: ir.Operation, given: list[int], known: dict[ir.Value, int]) -> list[int]:
        if step.name == "func.call":
            return self.function(self._program.called_by(step), tuple(given))
        if step.name == "stablehlo.case":
            each = [self._block(branch, [], known) for branch in blocks(step)]
            return [max(given[0], *outputs) for outputs in zip(*each, strict=True)]
        if step.name == "stablehlo.while":
            test, body = blocks(step)
            while (state := list(map(max, given, self._block(body, given, known)))) != given:
                given = state
            (again,) = self._block(test, state, known)
            unchanged = map(ir.Value.__eq__, body.arguments, list(steps(body))[-1].operands)
            return [
                own if same else max(own, again) for own, same in zip(state, unchanged, strict=True)
            ]
        return self._rule(step, given)
