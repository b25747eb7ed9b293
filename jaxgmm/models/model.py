"""What the models share."""

import copy
from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, Self, TypeVar

from jaxgmm.engine.traced import check_precision, holds_tracer
from jaxgmm.models.runner import Sources
from jaxgmm.results.model_result import CovarianceFacts, Described, described


class Model:
    """A model whose results say which covariance they rest on."""

    _inputs: Sources
    _facts = CovarianceFacts()

    def __setstate__(self, state: dict[str, object]) -> None:
        if "_runner" in state:  # its name in pickles of release 0.1.0
            state["_inputs"] = state.pop("_runner")
        self.__dict__.update(state)

    def _with(self, **parts: object) -> Self:
        """A model like this one, but for some of its attributes."""
        other = copy.copy(self)
        other.__dict__.update(parts)
        return other


AnyModel = TypeVar("AnyModel", bound=Model)
Arguments = ParamSpec("Arguments")


def verb(
    method: Callable[Concatenate[AnyModel, Arguments], Described],
) -> Callable[Concatenate[AnyModel, Arguments], Described]:
    """Mark a method as a verb, whose result gets the facts of the model's covariance."""

    @wraps(method)
    def call(
        model: AnyModel, /, *arguments: Arguments.args, **options: Arguments.kwargs
    ) -> Described:
        if holds_tracer(arguments, options):  # a Wald test of a traced value runs no job
            check_precision(model._inputs.dtype)
        return described(method(model, *arguments, **options), model._facts)

    return call
