"""Order statistics of simulation draws."""

import jax
import jax.numpy as jnp
from jax import Array

_SECTIONS = 4
_MAX_PASSES = 32


def count(*flags: Array) -> Array:
    """How many of each (J,) array are true. One joint reduction fuses; separate sums do not."""
    ones, zeros = tuple(flag.astype(jnp.int32) for flag in flags), (jnp.int32(0),) * len(flags)
    return jnp.stack(jax.lax.reduce(ones, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (0,)))


def largest_but(draws: Array, skipped: Array) -> Array:
    """The largest draw once `skipped` larger ones are set aside.

    Each pass counts the draws above a few cuts, and keeps the section that holds it. That takes a
    handful of passes, and on the CPU a sort costs some hundred.
    """

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        ends, _, steps = state
        cuts = ends[0] + (ends[1] - ends[0]) * (jnp.arange(1, _SECTIONS) / _SECTIONS).astype(
            ends.dtype
        )
        above = count(*(draws > cut for cut in cuts))
        low = jnp.where(above > skipped, cuts, ends[0]).max()
        high = jnp.where(above > skipped, ends[1], cuts).min()
        return jnp.stack([low, high]), (above == skipped).any(), steps + 1

    state: tuple[Array, ...] = (jnp.stack([draws.min(), draws.max()]), skipped == 0, jnp.int32(0))
    high = jax.lax.while_loop(lambda s: ~s[1] & (s[2] < _MAX_PASSES), narrow, state)[0][1]
    return jnp.where(draws <= high, draws, -jnp.inf).max()


def quantile_error(draws: Array, skipped: Array) -> Array:
    """The standard error of `largest_but`, from the draws 1.5 binomial errors to either side."""
    sd = jnp.sqrt(skipped * (1 - skipped / draws.size))
    reach = jnp.minimum(jnp.round(1.5 * sd), skipped)
    high, low = jax.vmap(largest_but, (None, 0))(draws, skipped + jnp.stack([-reach, reach]))
    return (high - low) * sd / (2 * reach)


def shortest_span(draws: Array, skipped: int) -> Array:
    """The two ends of the shortest interval that leaves out `skipped` draws."""
    ordered = jnp.sort(draws)
    lower, upper = ordered[: skipped + 1], ordered[draws.size - skipped - 1 :]
    best = jnp.argmin(upper - lower)
    return jnp.stack([lower[best], upper[best]])
