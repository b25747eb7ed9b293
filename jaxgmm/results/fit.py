"""The result of an estimation. Every array has the batch axes in front."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jaxgmm.engine.batches import run_batch
from jaxgmm.engine.computation import Computation, shared
from jaxgmm.engine.traced import namespace
from jaxgmm.engine.tracing import UserFunction
from jaxgmm.errors import InputError
from jaxgmm.inputs.arrays import hypothesis
from jaxgmm.inputs.containers import Container
from jaxgmm.inputs.names import (
    Labels,
    Names,
    ParameterFunction,
    Values,
    distinct_names,
    function_names,
    named_targets,
    target_positions,
)
from jaxgmm.inputs.options import check_level
from jaxgmm.kernels.core.wald import Estimate, delta_method
from jaxgmm.results.display import Summary
from jaxgmm.results.failures import as_status, codes, fresh, report
from jaxgmm.results.frames import across, frame
from jaxgmm.results.hypothesis_test import Test
from jaxgmm.results.model_result import ModelResult, described, lost_model
from jaxgmm.results.traceable import laws
from jaxgmm.results.traceable.pytrees import FIXED, LINK
from jaxgmm.results.traceable.scores import Scores, scores


class _Transform(Computation):
    function: UserFunction = shared()

    def __call__(self, estimate: Estimate) -> Estimate:
        return delta_method(estimate, self.function)


class Equation(Protocol):
    """The rows of a linear model, for the parts of a fit that read them."""

    def residuals(self, params: np.ndarray) -> Any:
        """y less its fitted values."""

    def fitted_values(self, params: np.ndarray) -> Any:
        """The regressors and controls times `params`, and any absorbed effects."""

    def predict(self, params: np.ndarray, x: Container, controls: Container) -> Any:
        """The same for other rows."""

    def first_stage(self) -> dict[str, "Fit"]:
        """The regression of each endogenous regressor."""


@dataclass(frozen=True, repr=False, eq=False)
class Fit(ModelResult):
    """Estimates, in the order endogenous regressors, controls, intercept."""

    estimator: str = field(metadata=FIXED)
    cov_type: str = field(metadata=FIXED)
    outcome: str = field(metadata=FIXED)
    names: tuple[str, ...] = field(metadata=FIXED)
    params: np.ndarray  # (..., m)
    cov: np.ndarray  # (..., m, m)
    j_test: Test
    sigma2: Any  # variance of the residuals
    kappa: Any  # NaN outside the k-class
    bandwidth: Any  # NaN unless HAC
    steps: Any  # efficient GMM steps
    n: Any
    df_resid: Any  # degrees of freedom of t and F, or None for the normal and chi-squared
    status: Any
    objective: Any = None  # for `GMM`: at the last iterate, even if the fit failed
    gradient_norm: Any = None  # of that objective
    _endogenous: int | None = field(
        default=None, metadata=FIXED
    )  # the leading params of a linear model's own fit
    _model: Equation | None = field(default=None, metadata=LINK)
    errors: str = field(default="sandwich", metadata=FIXED)
    df_params: Any = None  # (..., m) for CR2, each coefficient's own degrees of freedom
    dropped: Any = None  # for UJIVE, the number of rows of leverage one, which `n` leaves out

    def _equation(self, what: str) -> Equation:
        if self._model is None and self._endogenous is None:
            raise InputError(f"Only the result of `IV.fit` itself has `{what}`.")
        if self._model is None:
            raise lost_model(what)
        return self._model

    @property
    def residuals(self) -> Any:
        """(..., n) the structural residuals y - x beta - controls gamma, not weighted."""
        return self._equation("residuals").residuals(self.params)

    @property
    def fitted_values(self) -> Any:
        """(..., n) y less the residuals. They hold any absorbed effects."""
        return self._equation("fitted_values").fitted_values(self.params)

    def predict(self, x: Container = None, controls: Container = None) -> Any:
        """x beta + controls gamma for new rows, or without any the fitted values.

        Args:
            x: the endogenous regressors, as in `IV`. Or a table that holds them and the controls
                by name, which for a model from a formula holds the formula's variables.
            controls: beside an array `x`, the controls without the intercept.
        """
        if x is None and controls is None:
            return self.fitted_values
        return self._equation("predict").predict(self.params, x, controls)

    @property
    def first_stage(self) -> dict[str, "Fit"]:
        """By its name, the OLS fit of each endogenous regressor on the instruments and controls."""
        fits = self._equation("first_stage").first_stage()
        return {name: described(fit, self._facts) for name, fit in fits.items()}

    def against(self, truth: Values, target: Labels | None = None, level: float = 0.95) -> Scores:
        """Score the fit in a study: `error`, `std_error`, and the Wald interval's two measures.

        Those are `covered`, which is 1 or 0, and `width`. All four are NaN if the fit failed.
        Several targets add a last axis.

        Args:
            truth: the true values, as `value` in `test`.
            target: the coefficients, by name or position; by default all the endogenous ones.
            level: that of the interval.
        """
        target = named_targets(truth, target, self.names)
        chosen = target_positions(target, self.names, self._endogenous or len(self.names))
        true = hypothesis(truth, np.shape(self.status), [self.names[j] for j in chosen], "truth")
        at = (..., chosen[0] if len(chosen) == 1 else np.array(chosen))
        error = self.params[at] - (true[..., 0] if len(chosen) == 1 else true)
        half, xp = self._half_widths(level)[at], namespace(error, level)
        covered = xp.where(xp.isnan(error + half), np.nan, abs(error) <= half)
        return scores(
            self.status, error=error, std_error=self.std_errors[at], covered=covered, width=2 * half
        )

    def transform(self, function: ParameterFunction, names: Names | None = None) -> "Fit":
        """The estimates of a `jax.numpy` function of `params`, by the delta method."""
        default = function_names(function, len(self.names))
        labels = default if names is None else distinct_names("names", names, "", len(default))
        estimate = Estimate(self.params, self.cov, codes(self.status))  # type: ignore[arg-type]
        transform = _Transform(UserFunction.of(function, np.zeros(len(self.names))))
        params, cov, status = run_batch(transform, (estimate,), np.shape(self.status))
        self._check_precision(cov)
        report(fresh(status, self.status), "apply the delta method")
        changed = replace(self, names=labels, params=params, cov=cov, status=as_status(status))
        return replace(changed, df_params=None, _endogenous=None, _model=None)

    @property
    def std_errors(self) -> np.ndarray:
        """The roots of the diagonal of `cov`; NaN where that is negative."""
        with np.errstate(invalid="ignore"):
            xp = namespace(self.cov)
            return xp.sqrt(xp.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def t_statistics(self) -> np.ndarray:
        """`params` over `std_errors`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.std_errors

    @property
    def p_values(self) -> np.ndarray:
        """Two-sided p-values of each coefficient against zero."""
        return laws.tail(self.t_statistics**2, 1, self._df_each)

    @property
    def _df_each(self) -> Any:
        """The degrees of freedom of t, with an axis for the coefficients; None for the normal."""
        if self.df_params is not None:
            return self.df_params
        return None if self.df_resid is None else self.df_resid[..., None]

    def _df_of(self, targets: np.ndarray) -> Any:
        """Those of a joint test of some coefficients: the least of theirs."""
        return self.df_resid if self.df_params is None else self.df_params[..., targets].min(-1)

    def _half_widths(self, level: float) -> np.ndarray:
        critical = laws.critical_wald(check_level(level), 1, self._df_each)
        return critical**0.5 * self.std_errors

    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """Wald intervals for all coefficients, (..., m, 2)."""
        half = self._half_widths(level)
        return namespace(half).stack([self.params - half, self.params + half], axis=-1)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each data set and coefficient, with its interval."""
        lower, upper = np.moveaxis(self.conf_int(level), -1, 0)
        return frame(
            self.status,
            "parameter",
            self.names,
            estimate=self.params,
            std_error=self.std_errors,
            t=self.t_statistics,
            p_value=self.p_values,
            lower=lower,
            upper=upper,
        )

    def summary(self, level: float = 0.95) -> Summary:
        title = f"{self.estimator.upper()} estimates for {self.outcome}, {self.cov_type} covariance"
        if self.errors != "sandwich":
            title += f", {self.errors} errors"
        if np.ndim(self.status):
            table = across(self.params, self.status, self.names)
            return self._summarise_batch(title, self.status, table)
        facts = f"n = {self.n}; {100 * level:g}% intervals"
        if np.isfinite(self.bandwidth):
            facts += f"; bandwidth = {self.bandwidth:.4g}"
        if self.dropped:
            facts += f"; {self.dropped} rows of leverage one dropped"
        table = self.to_frame(level).rename_axis(None)
        if self.df_params is not None:
            table["df"] = self.df_params
        return self._summarise(title, table, [facts, self.j_test._line()])
