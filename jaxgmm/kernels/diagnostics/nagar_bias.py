"""The bound on the Nagar bias of 2SLS that sets the critical values of the effective F."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.kernels.numerics.eigen import largest_eigenvector
from jaxgmm.kernels.numerics.linalg import cholesky

_ANGLES = 12  # starting points on the circle of errors
_ASCENTS = 12  # steps from the best of them


def bias_bound(variance: Array, kept: Array) -> Array:
    """Montiel Olea and Pflueger's (2013) B for 2SLS with one regressor.

    It is the largest |tr C - 2 c'Cc| over unit vectors c and errors u, where C is the covariance of
    z u with z v, v is the first-stage error, and both moments have a variance of unit trace. The
    errors u lie on a circle. The search takes the best c for a given u, and the best u for that c,
    in turn.

    Args:
        variance: (2, 2, q, q), the covariance of z times the reduced-form errors of x and y.
        kept: (q,) bool, the instruments in use.
    """
    whitener = cholesky(jnp.trace(variance, axis1=2, axis2=3)).whitener
    links = jnp.einsum("ai,ikl->akl", whitener, variance[:, 0]) * whitener[0, 0]
    traces = jnp.trace(links, axis1=1, axis2=2)[:, None, None]
    forms = traces * jnp.eye(links.shape[1], dtype=links.dtype) - links - links.mT

    def ascend(point: Array) -> Array:
        """The best u for the c that is best at `point`. Its length is the value there."""
        c = largest_eigenvector(point[0] * forms[0] + point[1] * forms[1], kept)
        return jnp.sum(forms * jnp.outer(c, c), (1, 2))

    angles = np.arange(_ANGLES) * 2 * np.pi / _ANGLES
    circle = jnp.asarray(np.column_stack([np.cos(angles), np.sin(angles)]), links.dtype)
    points = jax.vmap(ascend)(circle)
    best = points[jnp.argmax(jnp.sum(points**2, axis=1))]
    return jnp.linalg.norm(jax.lax.fori_loop(0, _ASCENTS, lambda _, at: ascend(at), best))
