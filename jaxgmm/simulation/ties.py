"""Whether a change in a program's rounding could change more than the last digits of its draws.

XLA rounds `a / b` otherwise when b is a constant, and `a * b + c` otherwise when it optimises. For
continuous draws that does not matter. But in `count / 10 <= 0.3`, a draw often lies on the
boundary, and the last digit decides the answer. Such a program must always be compiled alike.
"""

from enum import IntEnum

from jax.extend.mlir import ir
from jax.tree import leaves

from jaxgmm.engine.lowered import Reading, blocks, steps

_ROUNDING = {"multiply", "divide", "dot_general", "power", "square"}
_STEPS = {"floor", "ceil", "round_nearest_afz", "round_nearest_even", "sign", "remainder"}
# Uniform draws are made from bits, and the others give values that nobody would compare with.
_SMOOTHING = {"bitcast_convert", "log", "log_plus_one", "exponential", "exponential_minus_one"}
_SMOOTHING |= {"erf_inv", "erfc", "lgamma"}


class _Kind(IntEnum):
    """What a value is. One that is computed from several is at least of the last kind of them."""

    FIXED = 0  # the same in every replication
    COUNTED = 1  # one of a few values, with no rounding
    ROUNDED = 2  # one of a few values, with rounding
    CONTINUOUS = 3


def _is_float(value: ir.Value) -> bool:
    return isinstance(getattr(value.type, "element_type", None), ir.FloatType | ir.ComplexType)


def _name(step: ir.Operation) -> str:
    """An operation's name without its dialect. A reduction has that of the step that it repeats."""
    step = (
        next(steps(blocks(step)[0]))
        if step.name.startswith("stablehlo.reduce") and step.regions
        else step
    )
    return step.name.partition(".")[2]


def _is_storing(step: ir.Operation) -> bool:
    """Whether this is the division in `lanes.stored`, which rounds nothing."""
    return all(getattr(value.owner, "name", "").endswith("barrier") for value in step.operands)


def may_tie(program: Reading) -> bool:
    """Whether that holds of a program whose first argument varies between replications."""
    ties = []

    def kinds(step: ir.Operation, given: list[int]) -> list[int]:
        name, kind = _name(step), max(given, default=_Kind.FIXED)
        if kind == _Kind.FIXED:
            return [kind] * len(step.results)
        if name == "optimization_barrier":
            return given
        jumps = [name in _STEPS or not _is_float(value) for value in step.results]
        if kind == _Kind.ROUNDED and any(jumps) and name != "is_finite":
            ties.append(name)
        if name in _SMOOTHING:
            kind = _Kind.CONTINUOUS
        elif kind == _Kind.COUNTED and name in _ROUNDING and not _is_storing(step):
            kind = _Kind.ROUNDED
        return [_Kind.COUNTED if jump else kind for jump in jumps]

    member = leaves(program.traced.args_info[0][0])
    program.follow(
        kinds, [_Kind.CONTINUOUS if a.dtype.kind == "f" else _Kind.COUNTED for a in member]
    )
    return bool(ties)
