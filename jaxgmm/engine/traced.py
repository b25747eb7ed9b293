"""Models on traced arrays: whether they are, and the further attempts that some data sets need.

Ill-conditioned data need a careful pass, and an unfinished fit needs more starts. A batch redoes
only such members, and so does a sweep: a model raises a *doubt* about its replication, which is
then computed again by a program that makes more `Effort`. Anywhere else in a trace, nobody could
follow up a doubt, so the model makes every effort at once.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import IntEnum
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxgmm.errors import InputError


class Effort(IntEnum):
    """How hard the models in an experiment try."""

    QUICK = 0
    CAREFUL = 1
    UTMOST = 2


@dataclass
class Replication:
    """One run of an experiment's Python code."""

    effort: Effort
    replayed: bool  # without `jit`, so that JAX's concrete arrays stand for traced ones
    doubts: list[Array] = field(default_factory=list)
    faults: dict[str, Array] = field(default_factory=dict)  # messages, and whether each holds
    trace: object = field(default_factory=get_opaque_trace_state)


_replication: ContextVar[Replication | None] = ContextVar("replication", default=None)


@contextmanager
def replicating(effort: Effort, replayed: bool = False) -> Iterator[Replication]:
    """Run an experiment's code in this block."""
    replication = Replication(effort, replayed)
    token = _replication.set(replication)
    try:
        yield replication
    finally:
        _replication.reset(token)


def _holds(kind: type, tree: object) -> bool:
    """Whether a leaf is of a kind. Dicts are read here, as JAX cannot sort mixed keys."""
    return any(
        _holds(kind, list(leaf.values())) if isinstance(leaf, dict) else isinstance(leaf, kind)
        for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict))
    )


def holds_tracer(*trees: object) -> bool:
    """Whether any array in some pytrees has no value yet."""
    return _holds(jax.core.Tracer, trees)


def is_traced(*trees: object) -> bool:
    """Whether to treat some pytrees as traced, which is also so in a replayed experiment."""
    replication = _replication.get()
    if replication is not None and replication.replayed:
        return _holds(Array, trees)
    return holds_tracer(*trees)


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` for traced arrays, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(*trees) else np


def _outermost() -> Replication | None:
    """The replication, unless the experiment is now inside a `vmap`, `grad` or loop of its own."""
    replication = _replication.get()
    return replication if replication and replication.trace == get_opaque_trace_state() else None


def may_be_differentiated() -> bool:
    """Whether what is now computed from traced arrays may have its derivative taken."""
    return _outermost() is None


def doubts_below(effort: Effort) -> list[Array] | None:
    """Where to ask for this effort later. None if it must be made now."""
    replication = _outermost()
    return replication.doubts if replication and replication.effort < effort else None


def checked(value: Array, is_valid: Array, message: str) -> Array:
    """A traced option, or NaN if it is not valid. A sweep then stops with the message."""
    if (replication := _outermost()) is not None:
        replication.faults[message] = replication.faults.get(message, False) | ~is_valid
    return jnp.where(is_valid, value, jnp.nan)


def check_precision(dtype: str) -> None:
    """Refuse a traced model that would compute in float32 unasked.

    A model cannot change the precision of a trace that is under way. A sweep sets its own.
    """
    if dtype == "float64" and not jax.config.values["jax_enable_x64"] and not _replication.get():
        raise InputError(
            "This model's arrays are traced in float32, which keeps too few digits. Call `jit`, "
            '`vmap` or `grad` inside `with jax.enable_x64():`, or pass dtype="float32" to the '
            "model if that is what you want."
        )
