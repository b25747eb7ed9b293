"""What the verbs return. Every array has the batch axes in front."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxgmm import plots
from jaxgmm.display import Result, Summary, summarise
from jaxgmm.engine.batches import run_batch
from jaxgmm.kernels.core.status import Status
from jaxgmm.kernels.core.wald import Estimate, delta_method
from jaxgmm.models.frames import across, failure_notes, frame
from jaxgmm.models.inputs import check_level, function_names, named
from jaxgmm.models.reporting import as_status, report


def _delta(estimate: Estimate, *, aim: Callable[[Any], Any]) -> Estimate:
    return delta_method(estimate, aim)


@dataclass(frozen=True, repr=False, eq=False)
class Test(Result):
    """A hypothesis test: chi-squared(df), or F(df, df_denominator) if that is given."""

    name: str
    statistic: Any
    df: Any
    status: Any
    df_denominator: Any = None
    _tail: Any = None  # the p-value of a statistic with neither distribution

    @property
    def p_value(self) -> Any:
        """The upper tail probability of the statistic."""
        if self._tail is not None:
            return self._tail
        statistic = np.maximum(self.statistic, 0)
        if self.df_denominator is None:
            return special.chdtrc(self.df, statistic)
        return special.fdtrc(self.df, self.df_denominator, statistic)

    def to_frame(self) -> pd.DataFrame:
        """One row for each data set."""
        return frame(
            self.status, None, None, statistic=self.statistic, df=self.df, p_value=self.p_value
        )

    def _line(self) -> str:
        if self.status == Status.NOT_APPLICABLE:
            return f"{self.name}: not applicable"
        if self.status != Status.OK:
            return f"{self.name}: not available, as {self.status.reason}"
        law = f"chi2({self.df:g})" if self._tail is None else "statistic"
        if self.df_denominator is not None:
            law = f"F({self.df:g}, {self.df_denominator:g})"
        return f"{self.name}: {law} = {self.statistic:.4f}, p = {self.p_value:.4f}"

    def summary(self) -> Summary:
        notes = failure_notes(self.status) if np.ndim(self.status) else [self._line()]
        return summarise(self.name, self.to_frame(), notes)


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """Estimates, in the order endogenous regressors, controls, intercept."""

    estimator: str
    cov_type: str
    outcome: str
    names: tuple[str, ...]
    params: np.ndarray  # (..., m)
    cov: np.ndarray  # (..., m, m)
    j_test: Test
    sigma2: Any  # variance of the residuals
    kappa: Any  # NaN outside the k-class
    bandwidth: Any  # NaN unless HAC
    steps: Any  # efficient GMM steps
    n: Any
    df_resid: Any  # degrees of freedom of t and F under small_sample, otherwise None
    status: Any
    objective: Any = None  # for `GMM`: at the last iterate, even if the fit failed
    gradient_norm: Any = None  # of that objective

    def transform(self, function: Callable[[Any], Any], names: Any = None) -> "Fit":
        """The estimates of a `jax.numpy` function of `params`, by the delta method."""
        default = function_names(function, len(self.names))
        labels = default if names is None else named("names", names, "", len(default))
        estimate = Estimate(self.params, self.cov, np.asarray(self.status, np.int32))  # type: ignore[arg-type]
        params, cov, status = run_batch(_delta, (estimate,), np.shape(self.status), aim=function)
        report(np.where(np.asarray(self.status) == 0, status, 0), "apply the delta method")
        return replace(self, names=labels, params=params, cov=cov, status=as_status(status))

    @property
    def std_errors(self) -> np.ndarray:
        """The roots of the diagonal of `cov`; NaN where that is negative."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def t_statistics(self) -> np.ndarray:
        """`params` over `std_errors`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.std_errors

    @property
    def p_values(self) -> np.ndarray:
        """Two-sided p-values of each coefficient against zero."""
        tail = -np.abs(self.t_statistics)
        if self.df_resid is None:
            return 2 * special.ndtr(tail)
        return 2 * special.stdtr(np.asarray(self.df_resid)[..., None], tail)

    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """Wald intervals for all coefficients, (..., m, 2)."""
        check_level(level)
        upper = (1 + level) / 2
        df = self.df_resid
        critical = special.ndtri(upper) if df is None else special.stdtrit(df, upper)
        half = np.asarray(critical)[..., None] * self.std_errors
        return np.stack([self.params - half, self.params + half], axis=-1)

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
        if np.ndim(self.status):
            table = across(self.params, self.status, self.names)
            return summarise(
                f"{title}, over {self.status.size} data sets", table, failure_notes(self.status)
            )
        facts = f"n = {self.n}; {100 * level:g}% intervals"
        if np.isfinite(self.bandwidth):
            facts += f"; bandwidth = {self.bandwidth:.4g}"
        return summarise(
            title, self.to_frame(level).rename_axis(None), [facts, self.j_test._line()]
        )


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Result):
    """The subset of instruments that minimises a criterion, and the fit that uses it."""

    criterion: str
    penalty: str
    instruments: tuple[str, ...]
    chosen: np.ndarray  # (..., q) bool
    value: Any
    top_masks: np.ndarray  # (..., top, q) the best candidates, in order
    top_values: np.ndarray  # (..., top) NaN where there are no more
    fit: Fit  # its standard errors take the chosen set as given
    status: Any
    _rerun: Callable[..., "Selection"] | None = None

    def plot(self, ax: Any = None) -> Any:
        """The best 1,024 candidates' criterion against their size; for a batch, the shares."""
        if np.ndim(self.status):
            return plots.shares(
                ax, self.instruments, self.chosen[self.status == 0].mean(axis=0), "share chosen"
            )
        found = (self._rerun(top=1024) if self._rerun else self).to_frame()
        sizes, values = found["size"].to_numpy(), found["value"].to_numpy()
        name = "J" if self.criterion == "downward-j" else self.criterion.split("-")[-1].upper()
        return plots.criterion_by_size(ax, sizes, values, name, found["instruments"].iloc[0])

    def to_frame(self) -> pd.DataFrame:
        """One row for each data set and each of its best candidates."""
        masks = self.top_masks.reshape(-1, len(self.instruments))
        distinct, where = np.unique(masks, axis=0, return_inverse=True)
        labels = np.array([", ".join(np.array(self.instruments)[mask]) for mask in distinct])
        table = frame(
            self.status,
            "rank",
            range(1, self.top_values.shape[-1] + 1),
            instruments=labels[where.ravel()].reshape(self.top_values.shape),
            size=self.top_masks.sum(axis=-1),
            value=self.top_values,
        )
        return table if np.ndim(self.status) else table[table["size"] > 0]

    def summary(self) -> Summary:
        title = f"Instrument selection by {self.criterion.upper()}"
        title += f" ({self.penalty.upper()} penalty)" * (self.criterion != "downward-j")
        if np.ndim(self.status):
            share = pd.DataFrame(self.chosen[self.status == 0], columns=list(self.instruments))
            title = f"{title}, over {self.status.size} data sets"
            return summarise(
                title, share.mean().to_frame("share chosen"), failure_notes(self.status)
            )
        name, estimate, error = self.fit.names[0], self.fit.params[0], self.fit.std_errors[0]
        notes = [
            f"Offered: {', '.join(self.instruments)}",
            f"{self.fit.estimator.upper()} on the chosen set: {name} = {estimate:.4g} "
            f"(standard error {error:.4g}, which ignores the selection)",
        ]
        return summarise(title, self.to_frame(), notes)


@dataclass(frozen=True, repr=False, eq=False)
class Relevance(Result):
    """How much the instruments say about the coefficients, together and one by one."""

    instruments: tuple[str, ...]
    canonical_correlations: np.ndarray  # (..., p) descending
    entropy: Any  # of the efficient estimator's limit distribution
    contribution: np.ndarray  # (..., q) rise in entropy without the instrument; 0 if redundant
    partial_r2: np.ndarray  # (..., q) of each instrument in the first stage, given the others
    status: Any

    def to_frame(self) -> pd.DataFrame:
        """One row for each data set and instrument."""
        return frame(
            self.status,
            "instrument",
            self.instruments,
            contribution=self.contribution,
            partial_r2=self.partial_r2,
        )

    def summary(self) -> Summary:
        title = "Each instrument's contribution, given the others"
        if np.ndim(self.status):
            table = across(self.contribution, self.status, self.instruments)
            return summarise(title, table, failure_notes(self.status))
        correlations = ", ".join(f"{r:.4f}" for r in self.canonical_correlations)
        notes = [f"Entropy: {self.entropy:.4f}"]
        if not np.isnan(self.canonical_correlations).all():
            notes.insert(0, f"Canonical correlations: {correlations}")
        return summarise(title, self.to_frame(), notes)
