"""The paper's two designs. In both, x and the error have variance 1, and the coefficient is 0.5."""

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxgmm.simulation.designs.linear_iv import LinearIV

BETA = 0.5


def ols_vs_tsls(n: int, pi: ArrayLike, rho: ArrayLike) -> LinearIV:
    """Equations 21 to 23: three instruments, with a first-stage R-squared of pi^2."""
    errors = jnp.array([[1 - pi**2, rho], [rho, 1]])
    return LinearIV(n, jnp.full(3, pi), BETA, error_cov=errors, instrument_cov=jnp.eye(3) / 3)


def choose_ivs(n: int, gamma: ArrayLike, rho: ArrayLike, pi: ArrayLike = 1 / 3) -> LinearIV:
    """Equations 24 to 26 and G.2 to G.4: a fourth instrument has correlation rho with the error."""
    endogeneity = 0.5 - gamma * rho
    return LinearIV(
        n,
        jnp.array([pi, pi, pi, gamma]),
        BETA,
        error_cov=jnp.array([[1 - pi**2 - gamma**2, endogeneity], [endogeneity, 1 - rho**2]]),
        instrument_cov=jnp.diag(jnp.array([1 / 3, 1 / 3, 1 / 3, 1])),
        direct=jnp.array([0, 0, 0, rho]),
    )
