"""Which outputs of a traced program can change from one replication to the next."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params

from jaxgmm.simulation.randomness.labels import DRAWS


class Origin(NamedTuple):
    """What a value may be computed from."""

    keyed: bool  # the replication's key
    drawn: bool  # a draw of `jax.random`, from whatever key


_CONSTANT = Origin(False, False)
_Follow = Callable[[Jaxpr, tuple[Origin, ...]], tuple[Origin, ...]]


def _joined(origins: tuple[Origin, ...]) -> Origin:
    return Origin(any(o.keyed for o in origins), any(o.drawn for o in origins))


def _outputs(jaxpr: Jaxpr, inputs: tuple[Origin, ...], follow: _Follow) -> tuple[Origin, ...]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Var | Literal) -> Origin:
        return _CONSTANT if isinstance(atom, Literal) else known.get(atom, _CONSTANT)

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, tuple(map(read, equation.invars))
        if equation.effects:  # it may write to a mutable array among its inputs
            mutable = [
                v for v in equation.invars if isinstance(v, Var) and hasattr(v.aval, "inner_aval")
            ]
            known.update(dict.fromkeys(mutable, _joined(given)))
        if name == "jit":
            found = follow(equation.params["jaxpr"].jaxpr, given)
            known.update(zip(equation.outvars, found, strict=True))
            continue
        # Any output of another operation, such as a loop, may come from any of its inputs.
        origin = _joined((*given, Origin(False, name in DRAWS)))
        if not origin.keyed:
            for inner in jaxprs_in_params(equation.params):
                origin = _joined((origin, *follow(inner, (origin,) * len(inner.invars))))
        known.update(dict.fromkeys(equation.outvars, origin))
    return tuple(map(read, jaxpr.outvars))


def origins(jaxpr: Jaxpr) -> tuple[Origin, ...]:
    """The origin of each output of a program whose first argument is the replication's index."""

    @cache
    def follow(inner: Jaxpr, inputs: tuple[Origin, ...]) -> tuple[Origin, ...]:
        return _outputs(inner, inputs, follow)

    return follow(jaxpr, tuple(Origin(j == 0, False) for j in range(len(jaxpr.invars))))
