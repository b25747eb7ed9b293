"""Bootstrap draws from one data set."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.kernels.core.gram import contrast
from jaxgmm.kernels.core.sample import Data, prepare
from jaxgmm.kernels.estimators.k_class import tsls
from jaxgmm.kernels.numerics.linalg import inverse_sqrt
from jaxgmm.kernels.numerics.products import mm

_SPARE = 8  # standard deviations of the drawn rows' number


def draw_groups(key: Array, labels: np.ndarray) -> tuple[Array, Array, Array]:
    """Draw as many groups as there are, with replacement. `labels` are static codes from 0.

    Returns the drawn rows, their new labels, and their weights. If the groups' sizes differ, rows
    of weight 0 pad the draw to a fixed length; a rare draw that exceeds it has NaN weights.
    """
    sizes, order = np.bincount(labels), np.argsort(labels, kind="stable")
    length = int(
        min(labels.size + _SPARE * sizes.std() * np.sqrt(sizes.size), sizes.size * sizes.max())
    )
    drawn = jax.random.randint(key, sizes.shape, 0, sizes.size)
    if sizes.max() == 1:
        return jnp.asarray(order)[drawn], jnp.arange(length), jnp.ones(length)
    counts, place = jnp.asarray(sizes)[drawn], jnp.arange(length)
    new = jnp.repeat(jnp.arange(sizes.size), counts, total_repeat_length=length)
    within = place - (jnp.cumsum(counts) - counts)[new]
    first = jnp.asarray(np.cumsum(sizes) - sizes)[drawn][new]
    rows = jnp.asarray(order)[first + jnp.minimum(within, counts[new] - 1)]
    return rows, new, jnp.where(counts.sum() > length, jnp.nan, place < counts.sum())


def wild_draw(key: Array, data: Data, labels: np.ndarray) -> Data:
    """Rebuild x and y from their 2SLS fits, flipping both residuals' signs at random by group."""
    sample = prepare(data, careful=True)
    span, beta = sample.instruments, tsls(sample.projection).params
    first = sample.w[:, :-1] - mm(span.basis, span.coordinates[:, :-1])
    change = jax.random.rademacher(key, (labels.max() + 1,), first.dtype)[labels] - 1
    if data.weights is not None:
        change *= inverse_sqrt(data.weights, data.weights > 0)
    second = mm(sample.w, contrast(beta)) + mm(first, beta)
    return data._replace(y=data.y + change * second, x=data.x + change[:, None] * first)
