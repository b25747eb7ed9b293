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

_SPARE = 8  # room for a draw above its mean number of rows, in standard deviations


def draw_groups(key: Array, labels: np.ndarray) -> tuple[Array, Array, Array]:
    """Draw as many groups as there are, with replacement.

    Args:
        key: a JAX random key.
        labels: (n,) static codes from 0, which give each row's group.

    Returns:
        The positions of the drawn rows, their new labels, and their weights. If the groups' sizes
        differ, rows of weight 0 pad the draw to a fixed length. A rare draw that exceeds that
        length has NaN weights.
    """
    sizes = np.bincount(labels)
    order = np.argsort(labels, kind="stable")
    ample = labels.size + _SPARE * sizes.std() * np.sqrt(sizes.size)
    longest = sizes.size * sizes.max()
    length = int(min(ample, longest))
    drawn = jax.random.randint(key, sizes.shape, 0, sizes.size)
    if sizes.max() == 1:
        return jnp.asarray(order)[drawn], jnp.arange(length), jnp.ones(length)
    counts = jnp.asarray(sizes)[drawn]
    place = jnp.arange(length)
    new_labels = jnp.repeat(jnp.arange(sizes.size), counts, total_repeat_length=length)
    # Each drawn row is number `within` of a group that starts at `first` in `order`.
    within = place - (jnp.cumsum(counts) - counts)[new_labels]
    first = jnp.asarray(np.cumsum(sizes) - sizes)[drawn][new_labels]
    rows = jnp.asarray(order)[first + jnp.minimum(within, counts[new_labels] - 1)]
    weights = jnp.where(counts.sum() > length, jnp.nan, place < counts.sum())
    return rows, new_labels, weights


def wild_draw(
    key: Array, data: Data, labels: np.ndarray, params: Array | None = None, fixed_x: bool = False
) -> Data:
    """Rebuild x and y from their fits, flipping both residuals' signs at random by group.

    Args:
        key: a JAX random key.
        data: the data set to draw from.
        labels: (n,) static codes from 0, which give each row's group.
        params: (p + k,) the coefficients of x and the controls that are true in the draws; by
            default those of 2SLS. If a control's is NaN, the controls get those of least squares.
        fixed_x: whether x stays as it is, for an estimator that takes part of it as exogenous.
    """
    sample = prepare(data, careful=True)
    span = sample.instruments
    p = data.x.shape[1]
    beta = tsls(sample.projection).params if params is None else params[:p]
    x_errors = sample.w[:, :-1] - mm(span.basis, span.coordinates[:, :-1])
    if fixed_x:
        x_errors = jnp.zeros_like(x_errors)
    # Adding -2 times an error flips its sign, and adding 0 times it keeps it.
    change = jax.random.rademacher(key, (labels.max() + 1,), x_errors.dtype)[labels] - 1
    errors = mm(sample.w, contrast(beta))
    if params is not None and data.controls is not None:  # GMM's are not those of least squares
        own = data.y - mm(data.x, beta) - mm(data.controls, params[p:])
        own = own if data.weights is None else own * jnp.sqrt(data.weights)
        errors = jnp.where(jnp.isfinite(params).all(), own, errors)
    if data.weights is not None:  # the sample's rows are weighted, and those of `data` are not
        change *= inverse_sqrt(data.weights, data.weights > 0)
    y_errors = errors + mm(x_errors, beta)  # of the reduced form
    return data._replace(y=data.y + change * y_errors, x=data.x + change[:, None] * x_errors)
