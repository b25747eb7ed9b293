"""What the weak-instrument-robust tests share: the evidence at one hypothesised value.

Each test takes a `Projection` for its homoskedastic form, or `LinearMoments` for its robust,
cluster or HAC form. Coefficients outside `target` take the values that fit the hypothesis best:
LIML's under homoskedasticity, and otherwise the continuously updated estimator's. The robust K
and CLR tests then need those coefficients to be well identified. The AR test needs no strength in
them only under homoskedasticity or a Kronecker covariance (Guggenberger, Kleibergen and Mavroeidis
2024); otherwise the projection of the joint region is the safe route.

Throughout, u = y - x beta is the residual at the hypothesis, and S is the statistic of `ar_test`
in its chi-squared form.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.errors import InputError
from jaxgmm.kernels.core.confidence_sets import log_margin, search_line
from jaxgmm.kernels.core.gram import Projection, apart_from, contrast
from jaxgmm.kernels.core.spectrum import Spectrum, spectrum
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.core.wald import Intervals
from jaxgmm.kernels.estimators.bilinear_objective import decompose, minimise, variance_ratios
from jaxgmm.kernels.estimators.linear_moments import LinearMoments
from jaxgmm.kernels.numerics.linalg import cholesky, tolerance
from jaxgmm.kernels.numerics.products import mm, quadratic

Evidence = Projection | LinearMoments
Target = int | Sequence[int] | None
_MOST_STRETCH = 100  # beyond it, a search would grow coarse near its centre


class RobustTest(NamedTuple):
    """The result of a test that holds however weakly the tested coefficients are identified.

    Attributes:
        statistic: the test statistic, or NaN on failure. Like the other fields, it is a scalar.
        df: its degrees of freedom, as a float. For an F form they are the numerator's. For the CLR
            and Bonferroni tests, whose laws are not chi-squared, they count the tested values.
        p_value: the p-value, or NaN on failure.
        status: a code of `jaxgmm.Status`.
    """

    statistic: Array
    df: Array
    p_value: Array
    status: Array


class Null(NamedTuple):
    """The statistics at a hypothesis, in chi-squared form. Under `jit`, unread ones cost nothing.

    Attributes:
        basis: (p + 1, free + 1) weights on w that span the residuals that the hypothesis allows.
            There is a column for each untested regressor, and the last holds the tested values.
        weights: (p + 1,), the weights on w of the allowed residual with the least S.
        objective: S at that residual.
        score: Kleibergen's K there, the part of S along the Jacobian once that is made independent
            of the moments.
        plain_score: Wang and Zivot's statistic there, which takes the Jacobian as it is.
        strength: the statistic for the Jacobian's rank on which the CLR test conditions.
        status: a code of `jaxgmm.Status`.
    """

    basis: Array
    weights: Array
    objective: Array
    score: Array
    plain_score: Array
    strength: Array
    status: Array

    @property
    def tested(self) -> int:
        """How many coefficients the hypothesis fixes."""
        return self.basis.shape[0] - self.basis.shape[1]

    def result(self, statistic: Array, df: ArrayLike, p_value: Array) -> RobustTest:
        """A test of this hypothesis, with its status, and NaN if that is a failure."""
        statistic, p_value = blank(self.status, (statistic, p_value))
        return RobustTest(statistic, jnp.asarray(df, statistic.dtype), p_value, self.status)


def projection_in(evidence: Evidence) -> Projection:
    """The `Projection` behind either kind of evidence."""
    return evidence if isinstance(evidence, Projection) else evidence.projection


def usable(evidence: Evidence) -> Array:
    """The status of the evidence. Irrelevant instruments are fine, but a perfect fit is not."""
    on = projection_in(evidence)
    return first_failure(
        evidence.status,
        require(on.q >= on.p, Status.UNIDENTIFIED),
        require(cholesky(on.total).kept.all(), Status.SINGULAR_COVARIANCE),
    )


def whole_spectrum(on: Projection) -> Spectrum:
    """The spectrum of [x, y]. Its roots are the turning values of S / (n - q - k)."""
    return spectrum(on.explained, on.total)


def positions(p: int, target: Target) -> list[int]:
    """The positions of the endogenous coefficients in `target`; all of them for None."""
    given = list(range(p)) if target is None else np.atleast_1d(target).tolist()
    if not given or len(set(given)) < len(given) or not all(j in range(p) for j in given):
        raise InputError(f"`target` must hold distinct positions from 0 to {p - 1}, not {target}.")
    return given


def at_null(evidence: Evidence, value: ArrayLike, target: Target = None) -> Null:
    """The evidence against the hypothesis that the coefficients in `target` equal `value`."""
    on = projection_in(evidence)
    fixed = positions(on.p, target)
    identity = jnp.eye(on.p + 1, dtype=on.total.dtype)
    value = jnp.broadcast_to(jnp.asarray(value, identity.dtype), (len(fixed),))
    # No statistic depends on the residual's length, so it is scaled to keep huge values in range.
    residual = (identity[-1] - mm(value, identity[np.array(fixed)])) / (1 + jnp.abs(value).max())
    free = [identity[j] for j in range(on.p) if j not in fixed]
    basis = jnp.stack([*free, residual], axis=1)
    if isinstance(evidence, Projection):
        null = _homoskedastic(evidence, basis)
    else:
        null = _robust(evidence, basis)
    finite = require(jnp.isfinite(value).all(), Status.NON_FINITE)
    return null._replace(status=first_failure(usable(evidence), finite, null.status))


def residual_weights(on: Projection, value: Array) -> Array:
    """The weights on w of a multiple of y - x value, which keeps huge values in range."""
    value = jnp.broadcast_to(jnp.asarray(value, on.total.dtype), (on.p,))
    return contrast(value) / (1 + jnp.abs(value).max())


def score_form(on: Projection, weights: Array) -> Array:
    """The matrix N for which a'Na / a'Ra is K / (n - q - k) at a = weights, and more elsewhere.

    With E = w' P_z w and R = w' M_z w, Kleibergen's statistic is the least value over kappa of that
    ratio for N = (E - kappa R) inv(E) (E - kappa R). If E is singular, K is S and kappa is 0.
    """
    factor = cholesky(on.explained)
    white = mm(factor.whitener, on.residual)
    kappa = quadratic(on.residual, weights) / jnp.sum(mm(white, weights) ** 2)
    root = factor.root - jnp.where(factor.kept.all() & (on.q > on.p), kappa, 0) * white
    return mm(root.T, root)


def _homoskedastic(on: Projection, basis: Array) -> Null:
    """The statistics at LIML's residual among those that `basis` spans."""
    best = spectrum(mm(basis.T, on.explained, basis), mm(basis.T, on.total, basis))
    a = mm(basis, best.vectors[:, 0])  # the residual u = w a has unit length
    variance = quadratic(on.residual, a)
    objective = on.df * best.roots[0]
    all_tested = basis.shape[1] == 1
    if all_tested and on.p > 1:
        rest = apart_from(on.residual, a)
        strength = spectrum(mm(rest.T, on.explained, rest), mm(rest.T, on.total, rest)).roots[0]
    else:  # the same for one regressor, and Kleibergen's (2021) statistic for a subvector
        strength = whole_spectrum(on).roots[:2].sum() - best.roots[0]
    fitted = mm(cholesky(on.explained[:-1, :-1]).whitener, on.explained[:-1], a)
    score = on.df * quadratic(score_form(on, a), a) / variance
    status = require(variance > tolerance(a), Status.SINGULAR_COVARIANCE)
    plain_score = on.n * jnp.sum(fitted**2)
    return Null(basis, a, objective, score, plain_score, on.df * strength, status)


def _robust(model: LinearMoments, basis: Array) -> Null:
    """The statistics at the continuously updated residual among those that `basis` spans."""
    direction, converged = minimise(model.form, mm(model.root, basis))
    parts = decompose(model.form, direction)
    status = first_failure(
        require(parts.full, Status.SINGULAR_COVARIANCE), require(converged, Status.NOT_CONVERGED)
    )
    weights = mm(cholesky(model.projection.total).whitener.T, direction)
    return Null(
        basis, weights, parts.objective, parts.score, parts.plain_score, parts.strength, status
    )


def invert(
    test: Callable[[Null], RobustTest],
    evidence: Evidence,
    level: ArrayLike,
    target: int,
    guide: Literal["objective", "plain_score"] = "objective",
) -> Intervals:
    """The values of one coefficient at which `test` has a p-value of at least 1 - level.

    `guide` names the field of `Null` at whose turning points a narrow piece can lie.
    """
    on = projection_in(evidence)

    def judge(value: Array) -> tuple[Array, Array]:
        null = at_null(evidence, value, target)
        margin = log_margin(test(null).p_value, level)
        return margin, null.objective if guide == "objective" else null.plain_score

    stretch = None if isinstance(evidence, Projection) else _stretch(evidence, target)
    return search_line(judge, *line_scale(on, target), usable(evidence), stretch=stretch)


def _stretch(model: LinearMoments, target: int) -> Array:
    """How much further out than `line_scale` the moments' variance still changes its form.

    That is far if x is much less noisy in some moments than in the rest, as it is in the changes
    of a persistent panel beside its levels.
    """
    total = model.projection.total
    residual = cholesky(total).inverse[-1]
    x = jnp.pad(cholesky(total[:-1, :-1]).inverse[target], (0, 1))

    directions = mm(model.root, jnp.stack([x, residual], axis=1))
    ratios = variance_ratios(model.form, directions / jnp.linalg.norm(directions, axis=0))
    greatest = jnp.sum(ratios**2) / jnp.trace(ratios)  # near the greatest eigenvalue
    return jax.lax.stop_gradient(jnp.fmin(jnp.fmax(jnp.sqrt(greatest), 1), _MOST_STRETCH))


def line_scale(on: Projection, target: int) -> tuple[Array, Array]:
    """A search's centre and scale: OLS, and the ratio of the spreads of its residual and x."""
    precision = cholesky(on.total).inverse
    centre = -precision[target, -1] / precision[-1, -1]
    scale = jnp.sqrt(cholesky(on.total[:-1, :-1]).inverse[target, target] / precision[-1, -1])
    return centre, scale
