"""Wald tests and intervals from any `Fit`."""

from dataclasses import replace

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxgmm.engine.batches import run_batch
from jaxgmm.inputs.arrays import hypothesis
from jaxgmm.kernels.core.status import Status
from jaxgmm.kernels.core.wald import Estimate, wald_test
from jaxgmm.results.confidence_sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.failures import as_status, report
from jaxgmm.results.fit import Fit
from jaxgmm.results.hypothesis_test import Test


def test_coefficients(fit: Fit, value: ArrayLike, targets: tuple[int, ...]) -> Test:
    """Test that the coefficients at `targets` equal `value`."""
    batch, picked = np.shape(fit.status), list(targets)
    null = hypothesis(value, batch, len(picked))
    cov = fit.cov[..., picked, :][..., picked]
    estimate = Estimate(fit.params[..., picked], cov, np.asarray(fit.status, np.int32))  # type: ignore[arg-type]
    statistic, df, status = run_batch(wald_test, (estimate, null), batch)
    report(np.where(np.asarray(fit.status) == 0, status, 0), "compute the Wald test")
    if fit.df_resid is not None:
        statistic = statistic / df
    name = f"Wald test of {', '.join(fit.names[j] for j in picked)}"
    return Test(name, statistic[()], df[()], as_status(status), fit.df_resid)


def interval(fit: Fit, level: float, target: int) -> ConfidenceSet:
    """The Wald interval of one coefficient."""
    ends = fit.conf_int(level)[..., target : target + 1, :]
    missing = (np.asarray(fit.status) == 0) & np.isnan(ends[..., 0, 0])
    status = np.where(missing, np.int32(Status.SINGULAR_COVARIANCE), np.int32(0))
    report(status, "compute the Wald interval")

    def curve(values: np.ndarray) -> np.ndarray:
        return replace(fit, params=fit.params - values).p_values[:, target]

    either = as_status(status + fit.status)
    return ConfidenceSet("Wald", fit.names[target], level, ends, either, None, curve)


def region(fit: Fit, level: float, targets: tuple[int, ...]) -> ConfidenceRegion:
    """The Wald ellipsoid of several coefficients."""
    count, df = len(targets), fit.df_resid
    critical = (
        special.chdtri(count, 1 - level) if df is None else count * special.fdtri(count, df, level)
    )
    centre, cov = fit.params[..., targets], fit.cov[..., targets, :][..., targets]
    estimate = Estimate(centre, cov, np.asarray(fit.status, np.int32))  # type: ignore[arg-type]

    def accepts(points: np.ndarray) -> np.ndarray:
        statistics = run_batch(_at_each, (estimate, points), np.shape(fit.status))
        return statistics <= np.asarray(critical)[..., None]

    def project(j: int) -> ConfidenceSet:
        half = np.sqrt(critical * cov[..., j, j])[..., None] * [-1, 1]
        ends = (centre[..., j, None] + half)[..., None, :]
        return ConfidenceSet("Wald", fit.names[targets[j]], level, ends, fit.status)

    names = tuple(fit.names[j] for j in targets)
    return ConfidenceRegion("Wald", level, names, np.shape(fit.status), accepts, project)


def _at_each(estimate: Estimate, points: jax.Array) -> jax.Array:
    return jax.vmap(lambda point: wald_test(estimate, point).statistic)(points)
