"""Wald tests and intervals from any `Fit`."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxgmm.engine.batches import run_batch
from jaxgmm.engine.traced import namespace
from jaxgmm.inputs.arrays import hypothesis
from jaxgmm.inputs.names import Values
from jaxgmm.kernels.core.status import Status
from jaxgmm.kernels.core.wald import Estimate, Statistic, wald_test
from jaxgmm.results.confidence_sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.failures import as_status, codes, fresh, report
from jaxgmm.results.fit import Fit
from jaxgmm.results.hypothesis_test import Test, as_test
from jaxgmm.results.traceable import laws
from jaxgmm.results.traceable.scores import scored


def test_coefficients(fit: Fit, value: Values, targets: tuple[int, ...]) -> Test:
    """Test that the coefficients at `targets` equal `value`."""
    batch, picked = np.shape(fit.status), np.array(targets)
    null = hypothesis(value, batch, [fit.names[j] for j in picked])
    cov = fit.cov[..., picked, :][..., picked]
    estimate = Estimate(fit.params[..., picked], cov, codes(fit.status))  # type: ignore[arg-type]
    statistic, df, status = run_batch(wald_test, (estimate, null), batch)
    report(fresh(status, fit.status), "compute the Wald test")
    if (denominator := fit._df_of(picked)) is not None:
        statistic = statistic / df
    name = f"Wald test of {', '.join(fit.names[j] for j in picked)}"
    return as_test(name, (statistic, df, status), denominator)


def interval(fit: Fit, level: float, target: int) -> ConfidenceSet:
    """The Wald interval of one coefficient."""
    ends = fit.conf_int(level)[..., target : target + 1, :]
    missing = namespace(ends).isnan(ends[..., 0, 0])
    status = fresh(missing * np.int32(Status.SINGULAR_COVARIANCE), fit.status)
    report(status, "compute the Wald interval")

    def curve(values: np.ndarray) -> np.ndarray:
        return replace(fit, params=fit.params - values).p_values[:, target]

    either = as_status(status + codes(fit.status))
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
        found = run_batch(_at_each, arguments, self.status.shape)
        return scored(found.status, found.statistic <= self.critical[..., None])

    def project(self, j: int) -> ConfidenceSet:
        half = (self.critical * self.cov[..., j, j])[..., None] ** 0.5 * np.array([-1, 1])
        ends = (self.centre[..., j, None] + half)[..., None, :]
        return ConfidenceSet("Wald", self.names[j], self.level, ends, as_status(self.status))


def region(fit: Fit, level: float, targets: tuple[int, ...]) -> ConfidenceRegion:
    """The Wald ellipsoid of several coefficients."""
    picked = np.array(targets)
    critical = laws.critical_wald(level, len(targets), fit._df_of(picked))
    names, status = tuple(fit.names[j] for j in targets), codes(fit.status)
    centre, cov = fit.params[..., picked], fit.cov[..., picked, :][..., picked]
    shape = _Ellipsoid(names, level, centre, cov, critical, status)
    return ConfidenceRegion("Wald", level, names, status.shape, shape.accepts, shape.project)


def _at_each(centre: jax.Array, cov: jax.Array, status: jax.Array, points: jax.Array) -> Statistic:
    return jax.vmap(lambda point: wald_test(Estimate(centre, cov, status), point))(points)
