"""What a traced program holds, and roughly what it costs."""

import math
from collections.abc import Iterable, Iterator

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

_USUAL_ROUNDS = 5  # of a `while` loop, which does not say


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations of a program, and of the programs that it calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def _largest(variables: Iterable[Var | Literal]) -> int:
    return max((math.prod(getattr(v.aval, "shape", ())) for v in variables), default=1)


def largest_array(jaxpr: Jaxpr, own: int) -> int:
    """The number of elements in the largest array that a program makes from its first `own` inputs.

    A batch holds one such array for each member, and any other only once.
    """
    needed, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    varying, largest = set(needed.invars[:own]), 1
    for equation in needed.eqns:
        if any(isinstance(v, Var) and v in varying for v in equation.invars):
            varying.update(equation.outvars)
            within = [e for inner in jaxprs_in_params(equation.params) for e in equations(inner)]
            largest = max(largest, *(_largest(each.outvars) for each in [equation, *within]))
    return largest


def operations(jaxpr: Jaxpr) -> int:
    """A rough count of the numbers that one run of a program computes."""
    count = 0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if inner:
            rounds = _USUAL_ROUNDS if name == "while" else equation.params.get("length", 1)
            count += rounds * sum(map(operations, inner))
        else:
            count += _largest(equation.invars if "reduce" in name else equation.outvars)
    return count
