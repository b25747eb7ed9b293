"""A formula on a dict of traced columns, on which pandas and formulaic cannot work."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
from formulaic.parser.types import Term

from jaxgmm.errors import InputError, check_option
from jaxgmm.inputs.arrays import Columns, Ways
from jaxgmm.inputs.containers import Container
from jaxgmm.inputs.formula.parts import INTERCEPT, Parts


def traced_inputs(
    parts: Parts, data: Mapping[str, Container], options: Mapping[str, Container]
) -> dict[str, Container]:
    """The arguments of `IV`, for terms that are columns or products of columns."""
    for factor in parts.factors:
        if factor.eval_method.value != "lookup":
            raise InputError(
                f"The term {factor.expr} cannot be evaluated on traced columns. Compute it first, "
                "and add it to the data under a name."
            )

    def column(name: str) -> Container:
        check_option("column", name, data)
        return data[name]

    def product(term: Term) -> Container:
        return math.prod(jnp.asarray(column(factor.expr), float) for factor in term.factors)

    terms = parts._asdict() | {"controls": [t for t in parts.controls if t != INTERCEPT]}
    if len(parts.y) != 1 or not parts.x or not parts.z:
        raise InputError("The formula needs one outcome, a regressor and an instrument.")
    if len({jnp.shape(column(factor.expr)) for factor in parts.factors}) > 1:
        raise InputError("The formula's columns must all have one shape.")
    inputs: dict[str, Container] = {
        role: Columns(jnp.stack(list(map(product, own)), axis=-1), tuple(map(str, own)))  # type: ignore[arg-type]
        for role, own in terms.items()
        if own
    }
    for role, value in options.items():
        if isinstance(value, list | tuple) and all(isinstance(name, str) for name in value):
            value = list(map(column, value))
            value = Ways(*value) if role == "clusters" and len(value) == 2 else value
        inputs[role] = column(value) if isinstance(value, str) else value
    return inputs | {"intercept": INTERCEPT in parts.controls}
