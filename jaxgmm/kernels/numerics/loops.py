"""Loops whose length is not known, but is nearly always small."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm.kernels.numerics.platforms import by_platform

State = TypeVar("State")


def short_loop(
    unfinished: Callable[[State], Array],
    advance: Callable[[State], State],
    first: State,
    rounds: int,
) -> State:
    """`jax.lax.while_loop`, which an accelerator takes so many rounds at a time.

    Whenever it asks whether to go on, an accelerator waits for its host. Between two questions, the
    rounds are written out so that they fuse. Those past the end change nothing.
    """

    def several(state: State) -> State:
        def one(_: Array, state: State) -> State:
            return jax.tree.map(partial(jnp.where, unfinished(state)), advance(state), state)

        return jax.lax.fori_loop(0, rounds, one, state, unroll=True)

    return jax.lax.while_loop(
        unfinished, partial(by_platform, cpu=advance, accelerator=several), first
    )
