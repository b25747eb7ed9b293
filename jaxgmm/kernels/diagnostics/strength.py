"""How strong the instruments are: first-stage statistics under any covariance."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.errors import InputError
from jaxgmm.kernels.core.covariance import (
    HOMOSKEDASTIC,
    Covariance,
    fix_bandwidth,
    independent_units,
    instrument_moments,
    moment_covariance,
    moment_rows,
)
from jaxgmm.kernels.core.gram import Projection
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.core.spectrum import first_stage_spectrum
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.core.wald import Statistic
from jaxgmm.kernels.numerics.eigen import largest_eigenvector
from jaxgmm.kernels.numerics.linalg import cholesky, diagonal, inverse_sqrt, tolerance
from jaxgmm.kernels.numerics.products import mm, quadratic

_ANGLES = 12
_ASCENTS = 12


class Measure(NamedTuple):
    """A number, or one for each endogenous regressor."""

    value: Array
    status: Array


class RankTests(NamedTuple):
    """Tests that the first-stage coefficients have rank p - 1, so that beta is not identified."""

    lm: Statistic
    wald: Statistic
    f: Measure  # the Wald statistic in the form of a first-stage F


class EffectiveF(NamedTuple):
    """Montiel Olea and Pflueger's statistic, and the ingredients of its critical values."""

    value: Array
    bias_bound: Array  # on the Nagar bias of 2SLS, relative to their benchmark, times mu^2
    squares: Array  # sum of the squared eigenvalues of the moments' variance, scaled to add to 1
    largest: Array  # the largest of those eigenvalues
    status: Array


def partial_r2(projection: Projection) -> Array:
    """The share of each endogenous regressor, net of the controls, that the instruments explain."""
    shares = diagonal(projection.explained) / diagonal(projection.total)
    return blank(projection.status, shares[:-1])


def cragg_donald(projection: Projection) -> Array:
    """The least eigenvalue of the matrix form of F (Stock, Wright and Yogo 2002, eq. 6).

    With one endogenous regressor it is the homoskedastic first-stage F. NaN on failure.
    """
    root = first_stage_spectrum(projection).roots[0]
    return blank(projection.status, root * projection.df / projection.q)


def concentration(projection: Projection) -> Array:
    """q (F - 1) with the Cragg-Donald F, or 0: an estimate of the concentration parameter."""
    return projection.q * jnp.maximum(cragg_donald(projection) - 1, 0)


def _unexplained(sample: Sample, weights: Array) -> Array:
    """The residuals of w @ weights on the instruments."""
    span = sample.instruments
    return mm(sample.w, weights) - mm(span.basis, span.coordinates, weights)


def _plain(sample: Sample, cov: Covariance) -> tuple[Covariance, Array, Array]:
    """The uncentred covariance, its independent units, and the factor from Wald to df times F.

    An automatic bandwidth is chosen at the first-stage residuals.
    """
    on = sample.projection
    errors = _unexplained(sample, jnp.eye(on.p + 1, on.p, dtype=on.n.dtype))
    moments = moment_rows(sample.instruments.basis, errors)
    cov = replace(fix_bandwidth(cov, moments, sample.present), centered=False)
    units = independent_units(cov, on.n, sample.present)
    return cov, units, (on.df + cov.nested) / (on.n - 1) * (units - 1) / units


def _explained_test(
    sample: Sample, cov: Covariance, weights: Array, wald: bool, ignored: Array | None = None
) -> Measure:
    """The chi-squared statistic for the instruments in the regression of w @ weights.

    `ignored` holds orthonormal directions among the instruments that are left out of the test.
    """
    on, span = sample.projection, sample.instruments
    total, residual = quadratic(on.total, weights), quadratic(on.residual, weights)
    exact = wald & (residual <= tolerance(total) * total)
    if cov.kind == "homoskedastic":
        value = on.n * quadratic(on.explained, weights) / (residual if wald else total)
        return Measure(blank(on.status, jnp.where(exact, jnp.inf, value)), on.status)
    cov, units, _ = _plain(sample, cov)
    u = _unexplained(sample, weights) if wald else mm(sample.w, weights)
    s, rank = on.n * moment_covariance(span.basis * u[:, None], cov, sample.present), on.q
    if ignored is not None:
        inside = mm(ignored, ignored.T)
        outside = jnp.eye(len(s), dtype=s.dtype) - inside
        s, rank = mm(outside, s, outside) + diagonal(s).max() * inside, rank - ignored.shape[1]
    # Cluster sums can cancel exactly, so rank is judged against the homoskedastic variance.
    factor = cholesky(
        s, jnp.full_like(s[0], tolerance(s) * jnp.maximum(diagonal(s).max(), u @ u / on.n))
    )
    full = jnp.all(factor.kept == span.factor.kept) & (units > rank)
    status = first_failure(on.status, require(full | exact, Status.SINGULAR_COVARIANCE))
    value = jnp.sum(mm(factor.whitener, span.coordinates, weights) ** 2)
    return Measure(blank(status, jnp.where(exact, jnp.inf, value)), status)


def _each_f(sample: Sample, cov: Covariance, weights: Array, df: Array) -> Measure:
    values, status = jax.vmap(lambda row: _explained_test(sample, cov, row, True))(weights)
    return Measure(values * _plain(sample, cov)[2] / df, status.max())


def first_stage_f(sample: Sample, cov: Covariance = HOMOSKEDASTIC) -> Measure:
    """The F statistic of the instruments in each endogenous regressor's first stage, (p,).

    Variances divide by n - q - k, and with G clusters gain G (n - 1) / ((G - 1) n).
    """
    on = sample.projection
    return _each_f(sample, cov, jnp.eye(on.p, on.p + 1, dtype=on.n.dtype), on.q)


def conditional_f(sample: Sample, cov: Covariance = HOMOSKEDASTIC) -> Measure:
    """Sanderson and Windmeijer's F for each regressor, (p,), with q - p + 1 degrees of freedom.

    It is the first-stage F of what 2SLS on the other regressors leaves of that regressor.
    """
    on = sample.projection
    identity = jnp.eye(on.p, on.p + 1, dtype=on.n.dtype)
    floors = tolerance(on.total) * diagonal(on.explained)

    def remainder(own: Array) -> Array:
        others = cholesky(on.explained, jnp.where(own + identity.sum(0) == 1, floors, jnp.inf))
        return own - mm(others.inverse, on.explained, own)

    values, status = _each_f(sample, cov, jax.vmap(remainder)(identity), on.q - on.p + 1)
    status = first_failure(status, require(on.q >= on.p, Status.UNIDENTIFIED))
    return Measure(blank(status, values), status)


def kleibergen_paap(sample: Sample, cov: Covariance = HOMOSKEDASTIC) -> RankTests:
    """Kleibergen and Paap's rk statistics, with q - p + 1 degrees of freedom.

    They test the combination of x with the least canonical correlation, on the instruments that the
    other combinations do not use. Under homoskedasticity they are Anderson's and Cragg-Donald's.
    """
    on, weakest = sample.projection, first_stage_spectrum(sample.projection)
    vectors, shares = jnp.pad(weakest.vectors, ((0, 1), (0, 0))), weakest.shares[1:]
    others = mm(sample.instruments.coordinates, vectors[:, 1:]) * inverse_sqrt(shares, shares > 0)
    df = on.q - on.p + 1

    def test(wald: bool) -> Statistic:
        value, status = _explained_test(sample, cov, vectors[:, 0], wald, others)
        status = first_failure(status, require(df > 0, Status.UNIDENTIFIED))
        return Statistic(blank(status, value), df, status)

    wald = test(True)
    f = Measure(wald.statistic * _plain(sample, cov)[2] / on.q, wald.status)
    return RankTests(test(False), wald, f)


def _bias_bound(variance: Array, kept: Array) -> Array:
    """Montiel Olea and Pflueger's B for 2SLS, from the (2, 2, q, q) reduced-form variance.

    It is the largest |tr C - 2 c'Cc| over unit vectors c and errors u, where C is the covariance of
    z u with z v and both have a variance of unit trace. The errors u lie on a circle.
    """
    whitener = cholesky(jnp.trace(variance, axis1=2, axis2=3)).whitener
    links = jnp.einsum("ai,ikl->akl", whitener, variance[:, 0]) * whitener[0, 0]
    traces = jnp.trace(links, axis1=1, axis2=2)[:, None, None]
    forms = traces * jnp.eye(links.shape[1], dtype=links.dtype) - links - links.mT

    def ascend(point: Array) -> Array:
        c = largest_eigenvector(point[0] * forms[0] + point[1] * forms[1], kept)
        return jnp.sum(forms * jnp.outer(c, c), (1, 2))

    angles = np.arange(_ANGLES) * 2 * np.pi / _ANGLES
    circle = jnp.asarray(np.column_stack([np.cos(angles), np.sin(angles)]), links.dtype)
    points = jax.vmap(ascend)(circle)
    best = points[jnp.argmax(jnp.sum(points**2, axis=1))]
    return jnp.linalg.norm(jax.lax.fori_loop(0, _ASCENTS, lambda _, at: ascend(at), best))


def effective_f(sample: Sample, cov: Covariance = HOMOSKEDASTIC) -> EffectiveF:
    """x' P_z x over the trace of its variance, for p = 1 (Montiel Olea and Pflueger 2013)."""
    on, span = sample.projection, sample.instruments
    if on.p > 1:
        raise InputError("The effective F is defined for one endogenous regressor.")
    if cov.kind == "homoskedastic":
        return EffectiveF(cragg_donald(on), jnp.abs(1 - 2 / on.q), 1 / on.q, 1 / on.q, on.status)
    cov, units, scale = _plain(sample, cov)
    errors = _unexplained(sample, jnp.eye(2, dtype=on.n.dtype))
    variance = on.n * instrument_moments(span.basis, errors, cov, sample.present)
    trace = jnp.trace(variance[0, 0])
    shares = variance[0, 0] / trace
    bound = _bias_bound(variance, span.factor.kept)
    enough = (units > 1) & (trace >= tolerance(trace) * jnp.sum(errors[:, 0] ** 2) / on.n)
    status = first_failure(on.status, require(enough, Status.SINGULAR_COVARIANCE))
    largest = quadratic(shares, largest_eigenvector(shares, span.factor.kept))
    value = scale * on.explained[0, 0] / trace
    return blank(status, EffectiveF(value, bound, jnp.sum(shares**2), largest, status))
