"""The ingredients of focused moment selection, for any GMM model (DiTraglia 2016, section 3.1).

There are d moments, of which s are suspect, m candidate sets and t targets. The scaled sample
moments at the true parameters behave as M + tau, with M ~ N(0, omega) and tau zero outside the
suspect moments.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.kernels.numerics.linalg import cholesky, diagonal, tolerance
from jaxgmm.kernels.numerics.products import mm


class Fitted(NamedTuple):
    """What each candidate's own fit gives. Every field has the candidates along its first axis."""

    masks: Array  # (m, d) bool: the moments that count towards J
    estimates: Array  # (m, t)
    influence: Array  # (m, t, d): root n times an estimate's error is influence @ (M + tau)
    covariance: Array  # (m, t, t) of that, for the criterion; NaN rules a candidate out
    textbook: Array  # (m, t) its variance as the candidate's own fit reports it
    j: Array  # (m,)


class Focus(NamedTuple):
    """All that the FMSC, its rivals and their intervals need. Build it with `assemble_focus`."""

    fitted: Fitted
    risk: Array  # (t, t): the loss is the squared length of risk @ error
    omega: Array  # (d, d)
    jacobian: Array  # (d, parameters)
    embed: Array  # (d, s) places tau among the moments
    psi: Array  # (s, d): tau-hat behaves as psi @ (M + tau)
    moments: Array  # (d,) root n times their means, at the valid estimate
    n: Array
    status: Array

    def overidentifying(self, mask: Array) -> Array:
        """The (d, d) matrix from M + tau to the vector whose squared length is a set's J.

        It whitens the moments in `mask`, and projects out the Jacobian (theorem 4.1).
        """
        floors = jnp.where(mask, tolerance(self.omega) * diagonal(self.omega), jnp.inf)
        whitener = cholesky(self.omega, floors).whitener
        white = mm(whitener, self.jacobian)
        return whitener - mm(white, cholesky(mm(white.T, white)).inverse, white.T, whitener)

    @property
    def tau(self) -> Array:
        """(s,) tau-hat."""
        return mm(self.moments, self.embed)

    @property
    def tau_variance(self) -> Array:
        """psi omega psi', (s, s)."""
        return mm(self.psi, self.omega, self.psi.T)

    @property
    def loadings(self) -> Array:
        """(m, t, s): each candidate's bias is loadings @ tau, in the units of the loss."""
        return jnp.einsum("ab,mbd,ds->mas", self.risk, self.fitted.influence, self.embed)

    @property
    def variance(self) -> Array:
        """(m,) each candidate's asymptotic variance; infinite if it is ruled out."""
        value = jnp.sum(self.fitted.covariance * mm(self.risk.T, self.risk), axis=(1, 2))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    @property
    def bias_noise(self) -> Array:
        """(m,) what the variance of tau-hat adds to the square of each estimated bias."""
        return jnp.sum(mm(self.loadings, self.tau_variance) * self.loadings, axis=(1, 2))

    @property
    def squared_bias(self) -> Array:
        """(m,) the asymptotically unbiased estimate (corollary 3.2), which can be negative."""
        return jnp.sum(mm(self.loadings, self.tau) ** 2, axis=1) - self.bias_noise


def assemble_focus(
    fitted: Fitted,
    moments: Array,
    jacobian: Array,
    influence: Array,
    omega: Array,
    suspect: Sequence[int],
    n: Array,
    status: Array,
    risk: Array | None = None,
) -> Focus:
    """Assemble the ingredients, with tau-hat and psi from theorem 3.1.

    Args:
        fitted: the candidates.
        moments: (d,) root n times the mean moments at the valid estimate.
        jacobian: (d, parameters) the derivative of the mean moments.
        influence: (parameters, d) of the valid estimator; zero for the suspect moments.
        omega: (d, d) the moments' covariance.
        suspect: the positions of the suspect moments.
        risk: a root of the weight matrix of several targets (appendix D); the identity by default.
    """
    embed = jnp.asarray(np.eye(len(omega))[:, list(suspect)], omega.dtype)
    psi = embed.T + mm(embed.T, jacobian, influence)
    risk = jnp.eye(fitted.estimates.shape[1], dtype=omega.dtype) if risk is None else risk
    return Focus(fitted, risk, omega, jacobian, embed, psi, moments, n, status)
