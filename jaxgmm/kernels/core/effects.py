"""Remove fixed effects from columns that are traced. Concrete ones go through SciPy."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxgmm.kernels.numerics.groups import group_sums
from jaxgmm.kernels.numerics.linalg import tolerance

_MAX_STEPS = 20_000
_SOLVED = 100  # machine epsilons of a column's length, which the effects may still explain
_UNSOLVED = 1e3  # times `tolerance`; a column that keeps as much of them becomes NaN
_ABSORBED_POWER = 0.575  # a column that shrinks to eps to this power is rounding error


def without_effects(columns: Array, effects: Sequence[np.ndarray], weights: np.ndarray) -> Array:
    """(n, m) columns less their weighted least-squares fit on the dummies of some effects.

    Each effect is (n,) codes from 0, and the (n,) weights are positive.
    """
    root = np.sqrt(weights)
    # The entries of each effect's dummies, once they are weighted and scaled to unit length.
    entries = [root / np.sqrt(np.bincount(codes, weights))[codes] for codes in effects]
    pairs = list(zip(effects, entries, strict=True))

    def levels(column: Array) -> list[Array]:
        return [group_sums(column * own, codes, int(codes.max()) + 1) for codes, own in pairs]

    def rows(values: list[Array]) -> Array:
        terms = [value[codes] * own for value, (codes, own) in zip(values, pairs, strict=True)]
        return sum(terms[1:], terms[0])

    def residual(column: Array) -> Array:
        column = (column - column[0]) * root
        eps, values = jnp.finfo(column.dtype).eps, levels(column)
        length = jax.lax.stop_gradient(jnp.linalg.norm(column))
        if len(effects) > 1:
            solve = partial(cg, tol=_SOLVED * eps, maxiter=_MAX_STEPS)
            values, _ = solve(lambda at: levels(rows(at)), values, atol=_SOLVED * eps * length)
        rest = column - rows(values)
        left = jnp.linalg.norm(jnp.concatenate(levels(rest)))
        rest = jnp.where(jnp.linalg.norm(rest) < eps**_ABSORBED_POWER * length, 0, rest / root)
        return jnp.where(left <= _UNSOLVED * tolerance(column) * length, rest, jnp.nan)

    return jax.vmap(residual, in_axes=1, out_axes=1)(columns)
