"""Steps that are written one way for the CPU, and another way for an accelerator."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

_is_accelerator = jax.make_user_context(None)  # JAX keeps its traces apart for each value of this


def traced_for(accelerator: bool) -> AbstractContextManager[None]:
    """Trace only one way in this block, which is quicker. Only the rounding of results changes."""
    return _is_accelerator(accelerator)


def by_platform(
    *arrays: Any, cpu: Callable[..., Result], accelerator: Callable[..., Result]
) -> Result:
    """Either function of the arrays. Outside `traced_for`, JAX chooses when it compiles."""
    if _is_accelerator.value is None:
        return jax.lax.platform_dependent(*arrays, cpu=cpu, default=accelerator)
    return accelerator(*arrays) if _is_accelerator.value else cpu(*arrays)
