"""Specification tests: are the regressors endogenous, and some instruments invalid or weak?"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxgmm.kernels.core.covariance import (
    HOMOSKEDASTIC,
    Covariance,
    factor_covariance,
    independent_units,
    moment_covariance,
)
from jaxgmm.kernels.core.gram import Projection, contrast, first_stage
from jaxgmm.kernels.core.sample import Sample, restrict
from jaxgmm.kernels.core.spectrum import first_stage_spectrum
from jaxgmm.kernels.core.status import Status, blank, first_failure, require
from jaxgmm.kernels.core.wald import Statistic
from jaxgmm.kernels.estimators.k_class import error_variance, liml, ols, tsls
from jaxgmm.kernels.estimators.linear_gmm import efficient_step, pilot_bandwidth, residuals
from jaxgmm.kernels.numerics.linalg import cholesky, reciprocal, tolerance
from jaxgmm.kernels.numerics.products import mm


def durbin_wu_hausman(sample: Sample, cov: Covariance = HOMOSKEDASTIC) -> Statistic:
    """The test that x is exogenous: the score for the first-stage residuals in the OLS regression.

    Under homoskedasticity this is Durbin's form, with OLS's error variance; otherwise it is
    Wooldridge's. A combination of x that the instruments fit exactly takes no degree of freedom.
    """
    on, span = sample.projection, sample.instruments
    beta, (shares, vectors, _) = ols(on).params, first_stage_spectrum(on)
    live = 1 - shares > tolerance(shares)
    scores = mm(vectors.T, on.explained[:-1], contrast(beta))
    if cov.kind == "homoskedastic":
        variance = error_variance(on, beta)
        statistic = jnp.sum(scores**2 * reciprocal(shares * (1 - shares), live)) / variance
        singular = require(variance > 0, Status.SINGULAR_COVARIANCE)
    else:
        cov = replace(pilot_bandwidth(sample, cov), centered=False)
        fitted = mm(span.basis, span.coordinates[:, :-1], vectors)
        moments = (fitted - mm(sample.w[:, :-1], vectors) * shares) * residuals(sample, beta)[
            :, None
        ]
        s = moment_covariance(moments, cov, sample.present)
        units = independent_units(cov, on.n, sample.present)
        factor, singular = factor_covariance(s, live, cov, units - 1)
        statistic = jnp.sum(mm(factor.whitener, scores) ** 2) / on.n
    status = first_failure(first_stage(on)[1], require(live.any(), Status.NOT_APPLICABLE), singular)
    return Statistic(blank(status, statistic), live.sum(dtype=on.n.dtype), status)


def c_test(sample: Sample, suspect: Array, cov: Covariance = HOMOSKEDASTIC) -> Statistic:
    """J with all instruments less J without those in `suspect`, (q,) bool.

    Both use the moment covariance at the full set's 2SLS residuals, so it is never negative.
    """
    beta, cov = tsls(sample.projection).params, pilot_bandwidth(sample, cov)
    trusted = restrict(sample, sample.instruments.factor.kept & ~suspect)

    def j(part: Sample) -> tuple[Array, Array]:
        if cov.kind != "homoskedastic":
            step = efficient_step(part, residuals(sample, beta), cov)
            return step.objective, step.status
        on = part.projection
        unexplained = cholesky(on.explained).pivots[-1]
        return unexplained / error_variance(sample.projection, beta), first_stage(on)[1]

    (whole, first), (rest, second) = j(sample), j(trusted)
    df = sample.projection.q - trusted.projection.q
    applies = require((df > 0) & (trusted.projection.q >= beta.size), Status.NOT_APPLICABLE)
    status = first_failure(applies, first, second)
    return Statistic(blank(status, jnp.maximum(whole - rest, 0)), df, status)


def hahn_hausman(projection: Projection) -> Statistic:
    """Hahn and Hausman's test that instruments are strong and valid, squared: chi-squared(1).

    It compares the bias-adjusted 2SLS estimates of y on x and of x on y. With A = P_z - c M_z and
    c = (q - 1) / (n - q - k), their gap is x'Ay / x'Ax - y'Ay / x'Ay, and has the variance
    2 c (u'u / (beta x'Ax))^2 / (n - k) at LIML. It needs homoskedasticity and one regressor.
    """
    on, estimate = projection, liml(projection)
    c = (on.q - 1) / on.df
    a = on.explained - c * on.residual
    gap = a[0, -1] / a[0, 0] - a[-1, -1] / a[0, -1]
    spread = on.n * error_variance(on, estimate.params) / (estimate.params[0] * a[0, 0])
    applies = require((on.p == 1) & (on.q > 1), Status.NOT_APPLICABLE)
    status = first_failure(on.status, applies, estimate.status)
    statistic = (on.n - on.k) * (gap / spread) ** 2 / (2 * c)
    return Statistic(blank(status, statistic), jnp.ones_like(c), status)
