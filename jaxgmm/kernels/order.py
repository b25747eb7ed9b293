"""Order statistics of simulation draws."""

import jax
import jax.numpy as jnp
from jax import Array

_MAX_HALVINGS = 64


def count(*flags: Array) -> Array:
    """How many of each (J,) array are true. One joint reduction fuses; separate sums do not."""
    ones, zeros = tuple(flag.astype(jnp.int32) for flag in flags), (jnp.int32(0),) * len(flags)
    return jnp.stack(jax.lax.reduce(ones, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (0,)))


def largest_but(draws: Array, skipped: Array) -> Array:
    """The largest draw once `skipped` larger ones are set aside.

    Bisection on a count takes about a dozen passes, and on the CPU a sort costs some hundred.
    """

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, _, steps = state
        middle = (low + high) / 2
        above = jnp.sum(jnp.where(draws > middle, 1, jnp.zeros_like(middle)))
        many = above > skipped
        return (
            jnp.where(many, middle, low),
            jnp.where(many, high, middle),
            above == skipped,
            steps + 1,
        )

    state: tuple[Array, ...] = (draws.min(), draws.max(), skipped == 0, jnp.int32(0))
    high = jax.lax.while_loop(lambda s: ~s[2] & (s[3] < _MAX_HALVINGS), halve, state)[1]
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
