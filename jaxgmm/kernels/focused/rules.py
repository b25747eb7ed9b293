"""Rules that select or average the candidates of a `Focus` (DiTraglia 2016, sections 3 and 4.1).

Each scores a candidate from one sum of squares, which in the limit is |form @ (M + tau)|^2. So the
same rule weighs the candidates in the sample, and in the simulation behind its intervals.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.errors import InputError
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.focused.focus import Focus
from jaxgmm.kernels.numerics.distributions import chi2_quantile
from jaxgmm.kernels.numerics.linalg import cholesky
from jaxgmm.kernels.numerics.products import mm
from jaxgmm.kernels.selection.j_criteria import Score, andrews_score, downward_score
from jaxgmm.kernels.selection.relevance import Penalty


class Rule(NamedTuple):
    """A choice of the candidate with the least score, or an average of the candidates."""

    focus: Focus
    squares: Array  # (m,) in the sample
    forms: Array  # (m, rows, d)
    score: Callable[[Array, Any], Array]  # from a candidate's square and its constants
    constants: Any  # arrays of shape (m,)
    unit: ArrayLike = 1.0  # of the scores
    weigh: Callable[[Array], Array] | None = None  # from the m scores to weights, for an average
    # With two candidates and one suspect moment: the one chosen while |tau-hat| is less than so
    # many standard errors, and that number.
    cut: tuple[Array, Array] | None = None

    @property
    def values(self) -> Array:
        """(m,) the scores in the sample."""
        return blank(self.focus.status, self.score(self.squares, self.constants))

    def weights_at(self, values: Array) -> Array:
        """(m,) the weights that scores give. They add to 1; a tie goes to the earlier candidate."""
        if self.weigh is None:
            return (jnp.arange(values.size) == jnp.argmin(values)).astype(values.dtype)
        weights = jnp.where(values < jnp.inf, self.weigh(values), 0)
        return weights / weights.sum()

    @property
    def status(self) -> Array:
        """`OK`, unless the data failed or there are no finite weights."""
        finite = jnp.isfinite(self.weights_at(self.values)).all() & (self.values.min() < jnp.inf)
        return first_failure(self.focus.status, require(finite, Status.NON_FINITE))

    @property
    def weights(self) -> Array:
        """(m,) each candidate's weight in the sample."""
        return blank(self.status, self.weights_at(self.values))

    @property
    def estimate(self) -> Array:
        """(t,) the selected or averaged estimate."""
        weights = self.weights[:, None]
        return jnp.sum(jnp.where(weights == 0, 0, weights * self.focus.fitted.estimates), axis=0)


def _is_pair(focus: Focus) -> bool:
    return focus.fitted.j.size == 2 and focus.tau.size == 1


def fmsc(focus: Focus, positive_part: bool = False) -> Rule:
    """The focused moment selection criterion: estimated squared bias plus variance (eq. 1).

    With `positive_part`, a negative estimate of the squared bias counts as zero.
    """

    def score(square: Array, constants: tuple[Array, Array]) -> Array:
        bias = square - constants[0]
        return (jnp.maximum(bias, 0) if positive_part else bias) + constants[1]

    noise, variance, cut = focus.bias_noise, focus.variance, None
    if _is_pair(focus):
        inner = jnp.argmax(noise)
        gain = variance[1 - inner] - variance[inner]
        reach = jnp.sqrt(jnp.maximum(1 + gain / jnp.abs(noise[1] - noise[0]), 0))
        cut = inner, jnp.where(jnp.isnan(reach) | (positive_part & (gain <= 0)), 0, reach)
    squares = jnp.sum(mm(focus.loadings, focus.tau) ** 2, axis=1)
    unit = jnp.where(variance[0] < jnp.inf, variance[0], variance.min())
    return Rule(
        focus, squares, mm(focus.loadings, focus.psi), score, (noise, variance), unit, None, cut
    )


def _j_rule(focus: Focus, score: Score) -> Rule:
    masks, j = focus.fitted.masks, focus.fitted.j
    surplus = masks.sum(axis=1, dtype=j.dtype) - focus.jacobian.shape[1]
    barred = jnp.where((j < jnp.inf) & (focus.variance < jnp.inf), 0, jnp.inf)
    forms = jnp.where(surplus[:, None, None] > 0, jax.vmap(focus.overidentifying)(masks), 0)
    return Rule(
        focus,
        j,
        forms,
        lambda j, c: score(j, c[0]) + c[1],
        (surplus, barred),
    )


def msc_rule(focus: Focus, penalty: Penalty = "aic") -> Rule:
    """Andrews' criterion. BIC and HQ keep their penalty at this sample size in the limit."""
    return _j_rule(focus, andrews_score(penalty, focus.n))


def downward_j_rule(focus: Focus, level: ArrayLike = 0.95) -> Rule:
    """The downward J test, with the values of `downward_j`."""
    return _j_rule(focus, downward_score(level, len(focus.omega), focus.n))


def hausman_rule(focus: Focus, level: ArrayLike = 0.95) -> Rule:
    """The last candidate unless a test of tau = 0 rejects at size 1 - level, and then the first.

    Between 2SLS and OLS this is the Durbin-Hausman-Wu pretest (theorem 3.4).
    """
    factor, index = cholesky(focus.tau_variance), jnp.arange(focus.fitted.j.size)
    critical = chi2_quantile(level, jnp.maximum(factor.kept.sum(dtype=focus.n.dtype), 1))
    last = index == index[-1]
    offsets = jnp.where(last, -critical, jnp.where(index == 0, 0, jnp.inf))
    offsets = jnp.where(focus.variance < jnp.inf, offsets, jnp.inf)
    squares = last * jnp.sum(mm(factor.whitener, focus.tau) ** 2)
    forms = last[:, None, None] * mm(factor.whitener, focus.psi)
    reach = jnp.where(offsets[-1] < jnp.inf, jnp.sqrt(critical + offsets[0]), 0)
    cut = (index[-1], reach) if _is_pair(focus) else None
    return Rule(focus, squares, forms, jnp.add, offsets, cut=cut)


def average(rule: Rule, weigh: Callable[[Array], Array]) -> Rule:
    """Average with weights in proportion to `weigh(scores)`, a JAX function from (m,) to (m,)."""
    if jnp.shape(jax.eval_shape(weigh, rule.squares)) != rule.squares.shape:
        raise InputError(f"The weight function must return {rule.squares.size} weights.")
    return rule._replace(weigh=weigh, cut=None)


def exponential_average(rule: Rule, kappa: ArrayLike = 1.0) -> Rule:
    """Weights exp(-kappa score / 2): equal at kappa = 0, and the rule's own choice as it grows.

    The FMSC is first divided by the first candidate's variance, so that units do not matter.
    """
    return average(rule, lambda values: jnp.exp(kappa * (values.min() - values) / (2 * rule.unit)))


def min_amse_average(focus: Focus) -> Rule:
    """The average of two candidates, the valid one first, with the least AMSE.

    If the second is efficient, as under homoskedasticity, this is equation 13.
    """
    if focus.fitted.j.size != 2:
        raise InputError("The minimum-AMSE average needs exactly two candidates.")
    valid, other = (mm(focus.risk, rows) for rows in focus.fitted.influence)
    weighted = mm(valid - other, focus.omega)
    gain, spread = jnp.sum(weighted * valid), jnp.sum(weighted * (valid - other))

    def weigh(values: Array) -> Array:
        share = jnp.where(
            gain > 0, jnp.minimum(gain / (spread + values[1] - focus.variance[1]), 1), 0
        )
        return jnp.stack([1 - share, share])

    return average(fmsc(focus, positive_part=True), weigh)
