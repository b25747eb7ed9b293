"""A model's verb as a pure function of its data, for the bootstrap to repeat."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxgmm.errors import InputError, check_option
from jaxgmm.kernels.core.covariance import Covariance
from jaxgmm.kernels.core.status import blank


class Procedure(NamedTuple):
    """`apply(data, cov)` gives `params`, and after a selection `chosen`, or NaN on failure."""

    apply: Callable[[Any, Covariance], dict[str, Any]]
    data: Any
    cov: Covariance
    n: int
    names: tuple[str, ...]  # of the params; empty for a user's function
    moments: tuple[str, ...]
    has_first_stage: bool = False  # as the wild bootstrap needs


def outputs(status: Any, params: Any, chosen: Any = None) -> dict[str, Any]:
    """What `apply` returns."""
    found = {"params": jnp.ravel(jnp.asarray(params, float))}
    return blank(status, found if chosen is None else found | {"chosen": chosen.astype(float)})


def with_defaults(
    model: Any, verb: Any, verbs: tuple[str, ...], given: Mapping[str, Any]
) -> dict[str, Any]:
    """All the arguments of one of a model's methods."""
    check_option("verb", verb, verbs)
    try:
        bound = inspect.signature(getattr(model, verb)).bind(**given)
    except TypeError as error:
        raise InputError(f"The arguments do not fit `{verb}`: {error}.") from None
    bound.apply_defaults()
    return bound.arguments
