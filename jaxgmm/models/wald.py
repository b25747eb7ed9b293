"""Wald tests and intervals from any `Fit`."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from scipy import special

from jaxgmm.engine.batches import run_batch
from jaxgmm.inputs.arrays import hypothesis
from jaxgmm.inputs.names import Values
from jaxgmm.kernels.core.status import Status
from jaxgmm.kernels.core.wald import Estimate, wald_test
from jaxgmm.results.confidence_sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.failures import as_status, report
from jaxgmm.results.fit import Fit
from jaxgmm.results.hypothesis_test import Test


def test_coefficients(fit: Fit, value: Values, targets: tuple[int, ...]) -> Test:
    """Test that the coefficients at `targets` equal `value`."""
    batch, picked = np.shape(fit.status), list(targets)
    null = hypothesis(value, batch, [fit.names[j] for j in picked])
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


@dataclass(frozen=True)
class _Ellipsoid:
    """The points at which the Wald statistic is at most `critical`."""

    names: tuple[str, ...]
    level: float
    centre: np.ndarray
    cov: np.ndarray
    critical: np.ndarray
    status: np.ndarray

    def accepts(self, points: np.ndarray) -> np.ndarray:
        arguments = (self.centre, self.cov, self.status, points)
        return run_batch(_at_each, arguments, self.status.shape) <= self.critical[..., None]

    def project(self, j: int) -> ConfidenceSet:
        half = np.sqrt(self.critical * self.cov[..., j, j])[..., None] * [-1, 1]
        ends = (self.centre[..., j, None] + half)[..., None, :]
        return ConfidenceSet("Wald", self.names[j], self.level, ends, as_status(self.status))


def region(fit: Fit, level: float, targets: tuple[int, ...]) -> ConfidenceRegion:
    """The Wald ellipsoid of several coefficients."""
    count, df = len(targets), fit.df_resid
    critical = (
        special.chdtri(count, 1 - level) if df is None else count * special.fdtri(count, df, level)
    )
    names, status = tuple(fit.names[j] for j in targets), np.asarray(fit.status, np.int32)
    centre, cov = fit.params[..., targets], fit.cov[..., targets, :][..., targets]
    shape = _Ellipsoid(names, level, centre, cov, np.asarray(critical), status)
    return ConfidenceRegion("Wald", level, names, status.shape, shape.accepts, shape.project)


def _at_each(centre: jax.Array, cov: jax.Array, status: jax.Array, points: jax.Array) -> jax.Array:
    return jax.vmap(lambda point: wald_test(Estimate(centre, cov, status), point).statistic)(points)
