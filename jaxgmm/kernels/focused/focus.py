"""The ingredients of focused moment selection, for any GMM model (DiTraglia 2016, section 3.1).

There are d moments, of which s are suspect, m candidate sets and t targets. The scaled sample
moments at the true parameters behave as M + tau, with M ~ N(0, omega) and tau zero outside the
suspect moments.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads `special` only when it is used
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.kernels.numerics.lanes import stored_in_batch
from jaxgmm.kernels.numerics.linalg import cholesky, diagonal, tolerance
from jaxgmm.kernels.numerics.products import mm

_CLEARLY_INVALID = 0.001  # the size of the test in `with_full_set_omega`


class Fitted(NamedTuple):
    """What the fit of each of m candidate sets of d moments gives, for t targets.

    In the limit, sqrt(n) times the mean moments at the true parameters is M + tau. M is normal
    with mean zero, and the bias tau is zero outside the suspect moments.

    Attributes:
        masks: (m, d) booleans that mark the moments that count towards each candidate's J.
        estimates: (m, t) each candidate's estimate of the targets.
        influence: (m, t, d) in the limit, sqrt(n) times the error of candidate i's estimate is
            influence[i] @ (M + tau).
        covariance: (m, t, t) the covariance of that limit, as the criterion is to use it. NaN
            rules a candidate out.
        textbook: (m, t) the variances of that limit as the candidate's own fit reports them,
            which `naive_interval` uses.
        j: (m,) each candidate's J statistic: 0 if it is exactly identified, and infinite if there
            is none.
    """

    masks: Array
    estimates: Array
    influence: Array
    covariance: Array
    textbook: Array
    j: Array


class Focus(NamedTuple):
    """All that the FMSC, its rivals and their intervals need (DiTraglia 2016, section 3.1).

    Build it with `linear_focus`, `gmm_focus` or `assemble_focus`. There are d moments, of which s
    are suspect, m candidate sets and t targets. In the limit, sqrt(n) times the mean moments at the
    true parameters is M + embed @ tau, with M ~ N(0, omega); M + tau is short for that. The valid
    estimator is the one that uses no suspect moment.

    Attributes:
        fitted: The fits of the candidates.
        risk: (t, t) the matrix for which the loss is the squared length of risk @ error.
        omega: (d, d) the covariance of the moments.
        jacobian: (d, parameters) the derivative of the mean moments.
        embed: (d, s) the columns of the identity that place tau among the moments.
        psi: (s, d) in the limit, the estimate tau-hat is psi @ (M + tau).
        moments: (d,) sqrt(n) times the mean moments at the valid estimate.
        n: The number of rows, as a float.
        status: A code of `Status`. Unless it is `OK`, the other fields have no meaning, though
            they need not be NaN.
    """

    fitted: Fitted
    risk: Array
    omega: Array
    jacobian: Array
    embed: Array
    psi: Array
    moments: Array
    n: Array
    status: Array

    def overidentifying(self, mask: Array) -> Array:
        """The (d, d) matrix A for which a set's J is |A @ (M + tau)|^2 in the limit.

        It whitens the moments in `mask`, (d,) bool, and projects out the Jacobian (DiTraglia 2016,
        theorem 4.1).
        """
        floors = jnp.where(mask, tolerance(self.omega) * diagonal(self.omega), jnp.inf)
        whitener = cholesky(self.omega, floors).whitener
        white = mm(whitener, self.jacobian)
        return whitener - mm(white, cholesky(mm(white.T, white)).inverse, white.T, whitener)

    @property
    def tau(self) -> Array:
        """(s,) tau-hat: sqrt(n) times the mean of the suspect moments at the valid estimate."""
        return mm(self.moments, self.embed)

    @property
    def tau_variance(self) -> Array:
        """(s, s) the asymptotic covariance of tau-hat, psi omega psi'."""
        return mm(self.psi, self.omega, self.psi.T)

    @property
    def loadings(self) -> Array:
        """(m, t, s): each candidate's bias is loadings @ tau, in the units of the loss."""
        return jnp.einsum("ab,mbd,ds->mas", self.risk, self.fitted.influence, self.embed)

    @property
    def variance(self) -> Array:
        """(m,) each candidate's tr(risk covariance risk'); infinite if it is ruled out."""
        value = jnp.sum(self.fitted.covariance * mm(self.risk.T, self.risk), axis=(1, 2))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    @property
    def bias_noise(self) -> Array:
        """(m,) what the variance of tau-hat adds to the square of each estimated bias."""
        return jnp.sum(mm(self.loadings, self.tau_variance) * self.loadings, axis=(1, 2))

    @property
    def squared_bias(self) -> Array:
        """(m,) |loadings @ tau-hat|^2 - bias_noise, which can be negative.

        It is asymptotically unbiased for each squared bias (DiTraglia 2016, corollary 3.2).
        """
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
    """Build a `Focus` from fits of your own, for any GMM model with d moments and t targets.

    The estimate tau-hat is E' moments, where E is the (d, s) matrix of the identity's columns at
    the suspect moments. Its covariance is psi omega psi', with psi = E' (I + jacobian @ influence).

    The source is DiTraglia (2016, theorem 3.1, and appendix D for several targets).

    Args:
        fitted: The fits of the m candidates.
        moments: (d,) sqrt(n) times the mean moments at the valid estimate, which is the one that
            uses no suspect moment.
        jacobian: (d, parameters) the derivative of the mean moments.
        influence: (parameters, d) to first order, the valid estimate's error is this matrix times
            the mean moments. Its columns for the suspect moments are zero.
        omega: (d, d) the covariance of sqrt(n) times the mean moments.
        suspect: The positions of the s suspect moments, as Python integers. tau has their order.
        n: The number of rows, as a float scalar.
        status: The code of `Status` for these inputs.
        risk: (t, t) a matrix R for which the loss of an error e is e' R'R e. By default it is the
            identity.

    Returns:
        A `Focus` with the given status. Nothing is checked.
    """
    embed = jnp.asarray(np.eye(len(omega))[:, list(suspect)], omega.dtype)
    psi = embed.T + mm(embed.T, jacobian, influence)
    risk = jnp.eye(fitted.estimates.shape[1], dtype=omega.dtype) if risk is None else risk
    # Every rule reads these.
    fitted = fitted._replace(
        j=stored_in_batch(fitted.j), estimates=stored_in_batch(fitted.estimates)
    )
    return Focus(fitted, risk, omega, jacobian, embed, psi, moments, n, status)


def with_full_set_omega(focus: Focus, omega: Array, never: ArrayLike = False) -> Focus:
    """Take omega at the estimate from all the moments, unless that estimate is clearly biased.

    `focus` has omega at the valid estimate, and each candidate's variance at its own. With a small
    tau all those are consistent, and section 3.3 prefers the full set's omega. With a large one the
    full set's residuals are too small, and intervals would be too short. So where a test of tau = 0
    rejects at 0.1%, and wherever `never` holds, every variance is taken at the valid estimate.
    """
    wald = jnp.sum(mm(cholesky(focus.tau_variance).whitener, focus.tau) ** 2)
    valid_only = never | (wald > float(scipy.special.chdtri(focus.tau.size, _CLEARLY_INVALID)))
    influence, own = focus.fitted.influence, focus.fitted.covariance
    at_valid = jax.vmap(lambda rows: mm(rows, focus.omega, rows.T))(influence)
    covariance = jnp.where(valid_only & ~jnp.isnan(own), at_valid, own)
    return focus._replace(
        fitted=focus.fitted._replace(covariance=covariance),
        omega=jnp.where(valid_only, focus.omega, omega),
    )
