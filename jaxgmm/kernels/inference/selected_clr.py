"""The CLR test on instruments that are chosen anew at each hypothesis, and its confidence set.

The choice reads only the Jacobian z'x less its regression on all the moments z'u. Under the
hypothesis that is independent of the moments, and it is what the CLR test conditions on (Moreira
2003; Kleibergen 2005). So given it, the chosen set is as good as fixed, and the test has its size.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.kernels.core.confidence_sets import Line, log_margin
from jaxgmm.kernels.core.covariance import Covariance, covariance_at
from jaxgmm.kernels.core.gram import Gram, Projection, project
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.core.wald import Intervals
from jaxgmm.kernels.estimators.bilinear_objective import (
    Jacobian,
    independent_jacobian,
    parts_of,
    variance_ratios,
    whiten,
)
from jaxgmm.kernels.estimators.linear_moments import LinearMoments, linear_moments
from jaxgmm.kernels.inference.likelihood_ratio import clr_bound, clr_test, quasi_ratio
from jaxgmm.kernels.inference.line_walk import Sight, between_roots, by_steps
from jaxgmm.kernels.inference.null_hypothesis import (
    Evidence,
    RobustTest,
    projection_in,
    residual_weights,
    usable,
    whole_spectrum,
)
from jaxgmm.kernels.inference.standing_out import Choice, choose, threshold
from jaxgmm.kernels.numerics.distributions import clr_tail
from jaxgmm.kernels.numerics.linalg import Cholesky, cholesky, complement, tolerance
from jaxgmm.kernels.numerics.products import mm, quadratic

_LONGEST_STRIDE = math.pi / 96
_DRIFT = 0.1  # the share by which the moments, the Jacobian or their spread may move in a stride


class Offered(NamedTuple):
    """The instruments to choose from. Build it with `offered_in`."""

    evidence: Evidence  # of them all
    columns: Array  # (q, q) each one in their orthonormal basis; zero if it is absent or dependent
    coordinates: Array  # (q, p + 1) of w in that basis
    least: Array  # the `threshold` for standing out


def offered_in(data: Sample | Gram, cov: Covariance, small_sample: bool = False) -> Offered:
    """Reduce the data to what the test needs. A `Gram` is enough under homoskedasticity."""
    evidence: Evidence
    if isinstance(data, Gram):
        factor = cholesky(data.zz)
        evidence, coordinates = project(data), mm(factor.whitener, data.zw)
    else:
        _, factor, coordinates = data.instruments
        plain = cov.kind == "homoskedastic"
        evidence = data.projection if plain else linear_moments(data, cov, small_sample)
    least = threshold(factor.kept, projection_in(evidence).p, coordinates)
    return Offered(evidence, factor.root * factor.kept, coordinates, least)


class Selected(NamedTuple):
    """The test at one hypothesis."""

    test: RobustTest
    chosen: Array  # (q,) bool
    margins: Array  # one of them is 0 where the choice changes
    squares: Array  # (2,) of the standardised moments and Jacobian of all the instruments


def _errors(on: Projection) -> Cholesky:
    """The factor of the reduced form's covariance, kept invertible if z fits a regressor."""
    return cholesky((on.residual + tolerance(on.total) * on.total) / on.df, 0 * on.total[0])


def _unit(vector: Array) -> Array:
    return vector / jnp.linalg.norm(vector)


def _on_chosen(offered: Offered, on: Projection, choice: Choice) -> Projection:
    """The choice's projection, with the residuals of all instruments, which it does not affect."""
    part, q = choice.basis @ offered.coordinates, choice.chosen.sum(dtype=on.q.dtype)
    explained = jnp.where(choice.is_all, on.explained, mm(part.T, part))
    return on._replace(explained=explained, total=explained + on.residual, n=on.df + on.k + q, q=q)


def _plain(offered: Offered, on: Projection, value: Array) -> Selected:
    errors = _errors(on)
    sums = mm(offered.coordinates, errors.whitener.T)
    direction = _unit(mm(errors.root, residual_weights(on, value)))
    sideways = complement(direction)
    choice = choose(offered.columns, sums, sideways, offered.least)
    margins = jnp.sum(choice.forms * mm(sideways, sideways.T), axis=(1, 2))
    squares = jnp.stack([jnp.sum(mm(sums, part) ** 2) for part in (direction, sideways)])
    test = clr_test(_on_chosen(offered, on, choice), value)
    return Selected(test, choice.chosen, margins, squares)


def _robust(offered: Offered, moments: LinearMoments, value: Array) -> Selected:
    model, on = moments.form, moments.projection
    direction = _unit(mm(moments.root, residual_weights(on, value)))
    at = whiten(model, direction)
    jacobian = independent_jacobian(model, at, direction)
    # The choice takes the Jacobian's variance as a multiple of the moments'. The test does not.
    noise = cholesky(jacobian.noise(at, model.kept))
    sums = mm(at.whitener, jacobian.sums, noise.whitener.T)
    columns = mm(at.whitener, covariance_at(model.variance, direction), offered.columns)
    choice = choose(columns, sums, jnp.eye(on.p, dtype=sums.dtype), offered.least)

    # The chosen moments are recombined to be uncorrelated, with the variance 1 / n.
    identity = jnp.diag(model.kept).astype(sums.dtype)
    few = jnp.pad(choice.basis, ((0, len(sums) - len(choice.basis)), (0, 0)))
    rows = jnp.where(choice.is_all, identity, few)
    kept, change = rows.any(axis=1), rows @ at.whitener / jnp.sqrt(model.n)
    whitener = jnp.diag(kept * jnp.sqrt(model.n))
    parts = parts_of(
        model._replace(kept=kept),
        at._replace(moments=rows @ at.moments, whitener=whitener),
        Jacobian(change @ jacobian.sums, change @ jacobian.variance @ change.T),
    )
    ratio = quasi_ratio(parts.objective, parts.score, parts.strength)
    p_value = clr_tail(on.p, kept.sum(dtype=ratio.dtype) - on.p, ratio, parts.strength)
    status = first_failure(
        usable(moments),
        require(jnp.isfinite(value).all(), Status.NON_FINITE),
        require(at.full, Status.SINGULAR_COVARIANCE),
    )
    ratio, p_value = blank(status, (ratio, p_value))
    return Selected(
        RobustTest(ratio, jnp.full_like(ratio, on.p), p_value, status),
        choice.chosen,
        jnp.trace(choice.forms, axis1=1, axis2=2),
        jnp.stack([jnp.sum(at.moments**2), jnp.sum(sums**2)]),
    )


def selected_clr_test(offered: Offered, value: ArrayLike) -> Selected:
    """Test that the p endogenous coefficients equal `value`. It fails as `clr_test` does."""
    if isinstance(offered.evidence, Projection):
        return _plain(offered, offered.evidence, jnp.asarray(value))
    return _robust(offered, offered.evidence, jnp.asarray(value))


def _margins(found: Selected, level: ArrayLike) -> Array:
    return jnp.append(found.margins, log_margin(found.test.p_value, level))


def end_margin(offered: Offered, end: Array, level: ArrayLike) -> Array:
    """What is 0 at an end of the set: the p-value's margin, or at a jump that of the choice."""
    margins = _margins(selected_clr_test(offered, end), level)
    # The forms that do not apply are exactly 0, and have no slope.
    slopes = jax.jacfwd(lambda at: _margins(selected_clr_test(offered, at), level))(end)
    return margins[jnp.argmin(jnp.where(slopes != 0, jnp.abs(margins / slopes), jnp.inf))]


def selected_clr_set(offered: Offered, level: ArrayLike) -> Intervals:
    """The values of the one endogenous coefficient that `selected_clr_test` accepts.

    Under homoskedasticity every end is the root of a quadratic, and all are found. Otherwise the
    line is searched in steps.
    """
    on = projection_in(offered.evidence)
    errors = _errors(on)
    # At this angle, the standardised residual is (-sin, cos) and the orthogonal x is (cos, sin).
    line = Line(*(errors.root[:, 1] / errors.root[0, 0]))
    sums = mm(offered.coordinates, errors.whitener.T)

    def verdict_and_forms(angle: Array) -> tuple[Array, Array]:
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        choice = choose(offered.columns, sums, jnp.stack([cos, sin])[:, None], offered.least)
        chosen = _on_chosen(offered, on, choice)
        excess = chosen.explained - clr_bound(chosen, whole_spectrum(chosen), level) * on.residual
        own = mm(errors.whitener, excess, errors.whitener.T) * np.array([[1, -1], [-1, 1]], np.int8)
        inside = quadratic(own, jnp.stack([sin, cos])) <= 0
        return inside, jnp.concatenate([choice.forms[:, ::-1, ::-1], own[None]])

    def sight(moments: LinearMoments, angle: Array) -> Sight:
        found = selected_clr_test(offered, line.at(angle))
        margins = _margins(found, level)
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        axes = jnp.array([[-sin, cos], [cos, sin]])
        # The robust squares level off near n, so only the plain ones see a narrow set from afar.
        both = jnp.stack([found.squares, jnp.sum(mm(sums, axes) ** 2, axis=0)])
        of_sums = ((1 + both.min(axis=1)) / both.sum(axis=1)).min()
        ratios = variance_ratios(moments.form, mm(moments.root, errors.whitener.T, axes))
        of_variance = 1 / (1 + jnp.trace(ratios) / on.q)
        stride = jnp.minimum(_DRIFT * jnp.sqrt(jnp.fmin(of_sums, of_variance)), _LONGEST_STRIDE)
        return Sight(margins[-1] >= 0, found.chosen, margins, stride, found.test.status)

    if isinstance(offered.evidence, Projection):
        return between_roots(verdict_and_forms, line, usable(on))
    return by_steps(partial(sight, offered.evidence), line, usable(offered.evidence))
