"""Sums by group, with the same digits in every run."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm.kernels.numerics.platforms import by_platform

_FEW_GROUPS = 256  # up to which an accelerator multiplies by their dummies
_MOST_DUMMIES = 2**24  # numbers


def _by_dummies(rows: Array, codes: Array, count: int) -> Array:
    dummies = (codes == jnp.arange(count)[:, None]).astype(rows.dtype)
    return jnp.tensordot(dummies, rows, 1)


def _by_sorting(rows: Array, codes: Array, count: int) -> Array:
    """Running sums of the sorted rows, which start again at each group."""

    def add(before: tuple[Array, Array], after: tuple[Array, Array]) -> tuple[Array, Array]:
        return after[0], after[1] + jnp.where(before[0] == after[0], before[1], 0)

    order, groups = jnp.argsort(codes), jnp.arange(count)
    codes = codes[order]
    _, running = jax.lax.associative_scan(add, (codes[:, None], rows[order].reshape(len(rows), -1)))
    last = jnp.searchsorted(codes, groups, "right", method="scan_unrolled") - 1
    return jnp.where((codes[last] == groups)[:, None], running[last], 0).reshape(
        count, *rows.shape[1:]
    )


@partial(jax.jit, static_argnums=2)
def group_sums(rows: Array, codes: Array, count: int) -> Array:
    """From (n, ...) to (count, ...): the sum of the rows with each code. Other codes are left out.

    `jax.ops.segment_sum` does that on the CPU. On a GPU it adds in an order that varies.
    """
    is_small = count <= _FEW_GROUPS and count * len(rows) <= _MOST_DUMMIES
    return by_platform(
        rows,
        codes,
        cpu=partial(jax.ops.segment_sum, num_segments=count),
        accelerator=partial(_by_dummies if is_small else _by_sorting, count=count),
    )
