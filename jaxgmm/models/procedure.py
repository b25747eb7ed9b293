"""A model's verb as a pure function of its data, for the bootstrap to repeat."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.engine.devices import PyTree
from jaxgmm.errors import InputError, check_option
from jaxgmm.kernels.core.covariance import Covariance
from jaxgmm.kernels.core.status import blank

Verb = Literal["fit", "select", "fmsc"] | Callable[..., PyTree]


class Wild(NamedTuple):
    """How the wild bootstrap builds its data."""

    # Where the procedure's params hold beta and the controls' coefficients. None stands for 2SLS.
    positions: tuple[int, ...] | None
    fixed_x: bool  # whether x stays as it is


class Procedure(NamedTuple):
    """`apply(data, cov)` gives `params`, and after a selection `chosen`, or NaN on failure."""

    apply: Callable[[PyTree, Covariance], dict[str, Array]]
    data: PyTree
    cov: Covariance
    n: int
    names: tuple[str, ...]  # of the params; empty for a user's function
    moments: tuple[str, ...]
    wild: Wild | None = None  # None if the wild bootstrap would mislead
    absorbed: int = 0  # the effects that `data` are net of
    leaves_out: bool = False  # whether it is JIVE, which must leave out a row with its copies
    minds_copies: bool = False  # whether it leaves out single rows, and so needs wild draws


def outputs(
    status: Array | int, params: ArrayLike, chosen: Array | None = None
) -> dict[str, Array]:
    """What `apply` returns."""
    found = {"params": jnp.ravel(jnp.asarray(params, float))}
    return blank(
        jnp.asarray(status), found if chosen is None else found | {"chosen": chosen.astype(float)}
    )


def with_defaults(
    model: object, verb: str, verbs: tuple[str, ...], given: Mapping[str, object]
) -> dict[str, Any]:
    """All the arguments of one of a model's methods."""
    check_option("verb", verb, verbs)
    try:
        bound = inspect.signature(getattr(model, verb)).bind(**given)
    except TypeError as error:
        raise InputError(f"The arguments do not fit `{verb}`: {error}.") from None
    if "errors" in bound.arguments:
        raise InputError(
            "`errors` does not apply to the bootstrap, which reads only the estimates."
        )
    bound.apply_defaults()
    return bound.arguments
