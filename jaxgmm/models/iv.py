"""The linear instrumental-variable model."""

from functools import partial
from typing import Any, Literal, get_args

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgmm.engine.chunks import Precision
from jaxgmm.errors import InputError, check_option
from jaxgmm.inputs import options
from jaxgmm.inputs.arrays import (
    Columns,
    as_floats,
    batch_shape,
    check_finite,
    check_indexes,
    cluster_codes,
    named_columns,
    outcome_column,
    per_row,
)
from jaxgmm.inputs.names import Labels, check_one_target, positions, target_positions
from jaxgmm.inputs.options import check_count, check_level
from jaxgmm.kernels.core.covariance import Covariance, CovarianceKind, HacKernel
from jaxgmm.kernels.core.sample import Data, Sample
from jaxgmm.kernels.estimators.linear_fit import LinearEstimator, LinearFit, linear_fit
from jaxgmm.kernels.selection.relevance import Penalty, relevance
from jaxgmm.kernels.selection.search import check_search_size
from jaxgmm.models import wald
from jaxgmm.models.linear_diagnostics import diagnose
from jaxgmm.models.linear_focus import FocusRequest
from jaxgmm.models.linear_robust import CriticalValues, Method, RobustInference
from jaxgmm.models.linear_runner import Checks, LinearRunner
from jaxgmm.models.linear_select import SelectionCriterion, select_job
from jaxgmm.models.procedure import Procedure, outputs, with_defaults
from jaxgmm.results.confidence_sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.diagnostics import Diagnostics
from jaxgmm.results.failures import as_status
from jaxgmm.results.fit import Fit
from jaxgmm.results.focused import Focused
from jaxgmm.results.hypothesis_test import Test
from jaxgmm.results.relevance import Relevance
from jaxgmm.results.selection import Selection
from jaxgmm.results.sensitivity import Sensitivity

_GMM = ("one-step", "two-step", "iterated")
_Request = tuple[Any, dict[str, Any]]  # a job's traced and static arguments


def _fit_job(sample: Sample, cov: Covariance, extra: dict[str, Any], **static: Any) -> LinearFit:
    return linear_fit(sample, cov=cov, **extra, **static)


def _relevance_job(sample: Sample, cov: Covariance, extra: None) -> Any:
    return relevance(sample, cov)


class IV:
    """The model y = x beta + controls gamma + u, in which z instruments x.

    Args:
        y: shape (..., n). The leading axes are the batch.
        x, z, controls: endogenous regressors, excluded instruments and exogenous regressors.
            Each has y's shape, for one column, or one more axis. Axes of size 1 broadcast.
        intercept: whether to add a constant to the controls.
        cov: "homoskedastic", "robust", "cluster" or "hac".
        clusters: labels, of shape (n,) or y's shape.
        lags: for "hac", the Newey-West lags. `bandwidth` is lags + 1; with neither, it is
            chosen from the data.
        weights: of shape (n,) or y's shape. Rows are scaled by their roots; zero drops a row.
        small_sample: divide variances by n - p - k, and use t and F.
        kernel: for "hac", "bartlett", "parzen" or "quadratic-spectral".
        centered: whether efficient GMM and J centre the moment covariance.
        absorb: fixed effects, as (n,) labels or a column of them for each effect. They take the
            intercept's place, and count in the degrees of freedom unless they lie within clusters.
        dtype: "float32" computes a batch in single precision, but for its ill-conditioned members.

    NumPy arrays are not copied, and may be memory-mapped. Leave them unchanged while in use.
    """

    def __init__(
        self,
        y: Any,
        x: Any,
        z: Any,
        controls: Any = None,
        intercept: bool = True,
        cov: CovarianceKind = "homoskedastic",
        clusters: Any = None,
        lags: float | None = None,
        weights: Any = None,
        small_sample: bool = False,
        *,
        kernel: HacKernel = "bartlett",
        bandwidth: float | None = None,
        centered: bool = True,
        absorb: Any = None,
        dtype: Precision = "float64",
    ) -> None:
        check_option("dtype", dtype, get_args(Precision))
        bandwidth = options.hac_bandwidth(cov, clusters, lags, bandwidth, kernel)
        check_indexes(
            y=y, x=x, z=z, controls=controls, clusters=clusters, weights=weights, absorb=absorb
        )
        ys = outcome_column(y)
        xs, zs = named_columns("x", x, ys), named_columns("z", z, ys)
        cs = None if controls is None else named_columns("controls", controls, ys)
        if not xs.names or len(zs.names) < len(xs.names):
            raise InputError(
                f"The model is not identified: it has {len(xs.names)} endogenous regressors and "
                f"{len(zs.names)} instruments, and needs at least one regressor and as many "
                "instruments."
            )
        if weights is not None:
            weights = per_row("weights", as_floats("weights", weights), ys)
        codes, groups = (None, None) if clusters is None else cluster_codes(clusters, ys)
        arrays = {"y": ys.values[..., 0], "x": xs.values, "z": zs.values}
        data: Any = {**arrays, "controls": None if cs is None else cs.values, "weights": weights}
        rank = ys.values.ndim - 2
        batch = batch_shape(rank, clusters=codes, **data)
        if not batch:
            ws = None if weights is None else Columns(weights[:, None], ("weights",))
            for block in filter(None, (ys, xs, zs, cs, ws)):
                check_finite(block, y.index if isinstance(y, pd.Series | pd.DataFrame) else None)
        absorbed = nested = 0
        if absorb is not None:
            from jaxgmm.inputs.fixed_effects import (
                FixedEffects,  # sparse matrices are slow to import
            )

            effects = FixedEffects(absorb, ys.values.shape[-2], weights)
            blocks = {"x": xs, "z": zs, "controls": cs}
            data |= {role: effects.remove(block.values) for role, block in blocks.items() if block}
            data["y"], intercept = effects.remove(ys.values)[..., 0], False
            absorbed, nested = effects.rank, effects.nested_rank(codes)
        width: Any = None if bandwidth is None else np.full((1,) * rank, bandwidth)
        covariance = Covariance(cov, codes, groups, kernel, width, bool(centered), nested)  # type: ignore[arg-type]
        names = ("Intercept",) * bool(intercept) + (() if cs is None else cs.names)
        self._runner = LinearRunner(
            Data(**data),
            covariance,
            batch,
            bool(intercept),
            xs.names,
            zs.names,
            names,
            dtype,
            absorbed,
        )
        self._outcome, self._small_sample = ys.names[0], bool(small_sample)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        clusters: Any = None,
        weights: Any = None,
        absorb: Any = None,
        **settings: Any,
    ) -> "IV":
        """Build the model from `"y ~ controls + [endogenous ~ instruments]"` and a data frame.

        There is an intercept unless the formula says `0 +`. `clusters`, `weights` and `absorb` may
        be column names, and other settings are those of `IV`. Rows with missing values are dropped,
        with a warning. The formula is evaluated as Python, so run only formulas that you trust.
        """
        from jaxgmm.inputs.formula import formula_inputs  # formulaic is slow to import

        if "intercept" in settings:
            raise InputError("The formula sets the intercept: write `0 +` to leave it out.")
        return cls(**formula_inputs(formula, data, clusters, weights, absorb), **settings)

    def __repr__(self) -> str:
        runner = self._runner
        return (
            f"IV({self._outcome} on {list(runner.x_names)}, instruments={list(runner.z_names)}, "
            f"controls={list(runner.control_names)}, cov={runner.cov.kind!r}, batch={runner.batch})"
        )

    def fit(
        self,
        estimator: LinearEstimator = "2sls",
        *,
        kappa: float | None = None,
        alpha: float | None = None,
        weight_matrix: Any = None,
        max_steps: int = 200,
    ) -> Fit:
        """Estimate the model.

        Args:
            estimator: "ols", "2sls", "liml", "fuller", "b2sls", "k-class", "jive", "one-step",
                "two-step", "iterated", "cue", "el" or "et".
            kappa: for "k-class".
            alpha: for "fuller"; 1 by default.
            weight_matrix: the first weight of the GMM estimators, by default that of 2SLS. It is
                (q, q) for the instruments with the controls partialled out, or square over the
                instruments, controls and intercept, in that order.
            max_steps: for "iterated", "el" and "et".
        """
        extra, static = self._fit_request(estimator, kappa, alpha, weight_matrix, max_steps)
        return self._as_fit(
            *self._runner.run("fit the model", _fit_job, extra, **static), estimator
        )

    def _fit_request(
        self, estimator: str, kappa: Any, alpha: Any, weight_matrix: Any, max_steps: int
    ) -> _Request:
        check_option("estimator", estimator, get_args(LinearEstimator))
        check_count("max_steps", max_steps, 1)
        if alpha is not None and estimator != "fuller":
            raise InputError('`alpha` applies only to the estimator "fuller".')
        if weight_matrix is not None and estimator not in _GMM:
            raise InputError(f"`weight_matrix` applies only to the estimators {', '.join(_GMM)}.")
        runner, extra = self._runner, {}
        rank, q, k = len(runner.batch), len(runner.z_names), len(runner.control_names)
        for name, value in (("kappa", kappa), ("alpha", alpha)):
            if value is not None:
                extra[name] = np.full((1,) * rank, options.check_number(name, value))
        if weight_matrix is not None:
            weight = options.weight_matrix(weight_matrix, q, k, runner.batch)
            order = np.argsort(self._order(q))[: weight.shape[-1]]
            extra["weight"] = weight[..., order, :][..., order]
        return extra, {
            "estimator": estimator,
            "small_sample": self._small_sample,
            "max_steps": max_steps,
        }

    def select(
        self,
        criterion: SelectionCriterion = "rmsc",
        penalty: Penalty = "bic",
        candidates: Any = "all",
        keep: Labels = (),
        *,
        estimator: LinearEstimator = "2sls",
        top: int | None = None,
        level: float = 0.95,
    ) -> Selection:
        """Choose the instruments that minimise a criterion, and fit the model with them.

        Args:
            criterion: for relevance, "rmsc" or "ccic". For validity, Andrews' "msc" or the
                "downward-j" test. A pair such as "msc-rmsc" applies the second within the choice
                of the first.
            penalty: "bic", "hq" or "aic".
            candidates: "all", "nested", a dict of named blocks whose unions are searched, or an
                (m, q) boolean matrix.
            keep: instruments, by name or position, that every candidate holds.
            estimator: for the fit. RMSC measures the variance of efficient GMM if this is
                one, and of 2SLS otherwise.
            top: how many of the best candidates to return: 5 for one data set, 1 for a batch.
            level: the downward J test rejects at size 1 - level.
        """
        given = (criterion, penalty, candidates, keep)
        extra, static = self._select_request(*given, estimator, top, level)
        (best, fit, status), checks = self._runner.run(
            "select instruments", select_job, extra, **static
        )
        masks = best.top_masks & (status == 0)[..., None, None]
        return Selection(
            criterion,
            penalty,
            self._runner.z_names,
            masks[..., 0, :],
            best.value[()],
            masks,
            best.top_values,
            self._as_fit(fit, checks, estimator),
            as_status(status),
            partial(self.select, *given, estimator=estimator, level=level),
        )

    def _select_request(
        self,
        criterion: str,
        penalty: str,
        candidates: Any,
        keep: Labels,
        estimator: str,
        top: int | None,
        level: float,
    ) -> _Request:
        check_option("criterion", criterion, get_args(SelectionCriterion))
        check_level(level)
        check_option("penalty", penalty, get_args(Penalty))
        valid = [name for name in get_args(LinearEstimator) if name not in ("ols", "k-class")]
        check_option("estimator", estimator, valid)
        runner = self._runner
        top = (1 if runner.batch else 5) if top is None else top
        check_count("top", top, 1)
        family = options.subset_family(candidates, keep, runner.z_names)
        check_search_size(family, criterion == "ccic" or runner.cov.kind == "homoskedastic")
        static = {
            "criterion": criterion,
            "penalty": penalty,
            "family": family,
            "estimator": estimator,
        }
        static |= {"top": min(top, family.count), "small_sample": self._small_sample}
        return np.full((1,) * len(runner.batch), float(level)), static

    def fmsc(
        self,
        suspect: Any,
        target: Any = None,
        positive_part: bool = False,
        *,
        candidates: Any = "all",
        weight: Any = None,
    ) -> Focused:
        """Choose the suspect instruments that give the target's 2SLS estimate the least AMSE.

        Args:
            suspect: names, positions, or a dict of named blocks. The other instruments are the
                baseline, and must be valid. An endogenous regressor may be named, as its own
                instrument: that is the choice between 2SLS and OLS.
            target: a name or a position, a list of them, or a `jax.numpy` function of `params`.
                It may be left out with one endogenous regressor.
            positive_part: whether a negative estimate of the squared bias counts as zero.
            candidates: "all", for the baseline with every union of the suspect instruments or
                blocks; a list of lists of their names; or an (m, q) boolean matrix.
            weight: for several targets, their weights in the risk, as a vector or a matrix.
        """
        request = self._focus_request(suspect, target, candidates)
        return request.fmsc(positive_part, weight, self._small_sample)

    def sensitivity(
        self,
        suspect: Any,
        target: Any = None,
        *,
        bound: Any,
        level: float = 0.95,
        candidates: Any = "all",
    ) -> Sensitivity:
        """The range of each candidate's AMSE, for when no valid baseline identifies the model.

        `bound` limits the size of each suspect instrument's correlation with the error, net of the
        controls: one number, or one for each as they were named. Biases that a J test of
        size 1 - level rejects are left out. The other arguments are those of `fmsc`.
        """
        check_level(level)
        return self._focus_request(suspect, target, candidates).sensitivity(bound, level)

    def _focus_request(self, suspect: Any, target: Any, candidates: Any) -> FocusRequest:
        order = self._order(len(self._runner.x_names))
        return FocusRequest.prepare(self._runner, order, suspect, target, candidates)

    def relevance(self) -> Relevance:
        """Canonical correlations, entropy, and each instrument's contribution given the others."""
        (*values, status), _ = self._runner.run("measure relevance", _relevance_job)
        correlations, entropy, contribution, share = (value[()] for value in values)
        names = self._runner.z_names
        return Relevance(names, correlations, entropy, contribution, share, as_status(status))

    def diagnostics(self, suspect: Labels = ()) -> Diagnostics:
        """The instruments' strength, and specification tests.

        `suspect` names instruments, or gives their positions, for the C test.
        """
        return diagnose(self._runner, positions("instrument", suspect, self._runner.z_names))

    def test(
        self,
        value: Any,
        method: Method = "wald",
        target: Labels | None = None,
        *,
        estimator: LinearEstimator = "2sls",
        critical_values: CriticalValues | None = None,
    ) -> Test:
        """Test that the coefficients in `target`, by default the endogenous ones, equal `value`.

        Args:
            method: "wald", or a test that is robust to weak instruments: "ar" (also called "s"),
                "k", "clr", "wang-zivot" or "bonferroni".
            estimator: for "wald".
            critical_values: for "ar", "f" or "chi2". The default is "f" under homoskedasticity
                or `small_sample`.
        """
        self._check_method(method, estimator, critical_values)
        if method != "wald":
            return self._robust(method, target, critical_values).test(value)
        fit = self.fit(estimator)
        return wald.test_coefficients(fit, value, self._targets(target, fit.names))

    def confidence_set(
        self,
        method: Method = "wald",
        level: float = 0.95,
        target: str | int | None = None,
        *,
        estimator: LinearEstimator = "2sls",
        critical_values: CriticalValues | None = None,
    ) -> ConfidenceSet:
        """The values of one coefficient that `test` accepts.

        `target` is a name or a position, and may be left out with one endogenous regressor.
        """
        self._check_method(method, estimator, critical_values)
        check_level(level)
        check_one_target(self._targets(target, self._names), self._names)
        if method != "wald":
            return self._robust(method, target, critical_values).confidence_set(level)
        fit = self.fit(estimator)
        return wald.interval(fit, level, self._targets(target, fit.names)[0])

    def confidence_region(
        self,
        method: Literal["ar", "s", "wald"] = "ar",
        level: float = 0.95,
        target: Labels | None = None,
        *,
        critical_values: CriticalValues | None = None,
    ) -> ConfidenceRegion:
        """The joint region of the coefficients in `target`, and its projections."""
        check_option("method", method, ("ar", "s", "wald"))
        check_level(level)
        if method == "wald":
            fit = self.fit()
            return wald.region(fit, level, self._targets(target, fit.names))
        return self._robust(method, target, critical_values).region(level)

    def _procedure(self, verb: Any, given: dict[str, Any]) -> Procedure:
        runner, order = self._runner, np.array(self._order(len(self._runner.x_names)))
        if callable(verb):
            return runner.procedure(lambda *both: outputs(0, verb(*both, **given)), ())
        given = with_defaults(self, verb, ("fit", "select", "fmsc"), given)
        if verb == "fmsc":
            request = self._focus_request(given["suspect"], given["target"], given["candidates"])
            return request.procedure(given["positive_part"], given["weight"])
        extra, static = (self._fit_request if verb == "fit" else self._select_request)(**given)

        def apply(sample: Sample, cov: Covariance) -> Any:
            chosen = None
            if verb == "fit":
                fit = _fit_job(sample, cov, extra, **static)
            else:
                best, fit, _ = select_job(sample, cov, extra, **static)
                chosen = best.chosen
            # If a control is lost, as when a category is not drawn, the others change meaning.
            sound = (order < len(runner.x_names)) | sample.controls.factor.kept.all()
            return outputs(fit.status, jnp.where(sound, fit.params[order], jnp.nan), chosen)

        return runner.procedure(apply, self._names)

    @staticmethod
    def _check_method(method: str, estimator: str, critical_values: str | None) -> None:
        check_option("method", method, get_args(Method))
        if method != "wald" and estimator != "2sls":
            raise InputError('`estimator` applies only to the method "wald".')
        if critical_values is not None and method not in ("ar", "s"):
            raise InputError('`critical_values` applies only to the method "ar".')

    @property
    def _names(self) -> tuple[str, ...]:
        names = self._runner.x_names + self._runner.control_names
        return tuple(names[j] for j in self._order(len(self._runner.x_names)))

    def _robust(
        self, method: str, target: Labels | None, critical_values: CriticalValues | None
    ) -> RobustInference:
        order = self._order(len(self._runner.x_names))
        targets = tuple(order[j] for j in self._targets(target, self._names))
        return RobustInference.prepare(
            self._runner, method, targets, self._small_sample, critical_values
        )

    def _targets(self, target: Labels | None, names: tuple[str, ...]) -> tuple[int, ...]:
        return target_positions(target, names, len(self._runner.x_names))

    def _order(self, before: int) -> list[int]:
        """Where the kernels hold `before` other columns, then the controls, then the intercept."""
        controls = [before + j for j in range(len(self._runner.control_names))]
        shift = int(self._runner.intercept)
        return [*range(before), *controls[shift:], *controls[:shift]]

    def _as_fit(self, fit: Any, checks: Checks, estimator: str) -> Fit:
        runner, good = self._runner, fit.status == 0
        p, names = len(runner.x_names), runner.x_names + runner.control_names
        order, params, cov = self._order(p), fit.params, fit.cov
        if checks.dropped.any() and good.any():  # a control that no data set can use is left out
            gone = checks.dropped[good].all(axis=0)
            order = [j for j in order if j < p or not gone[j - p]]
        if order != list(range(len(names))):
            params, cov = params[..., order], cov[..., order, :][..., order]
        name = "Sargan's J" if runner.cov.kind == "homoskedastic" else "Hansen's J"
        return Fit(
            estimator=estimator,
            cov_type=runner.cov.kind,
            outcome=self._outcome,
            names=tuple(names[j] for j in order),
            params=params,
            cov=cov,
            j_test=Test(name, fit.j.statistic[()], fit.j.df[()], as_status(fit.j.status)),
            sigma2=fit.sigma2[()],
            kappa=fit.kappa[()],
            bandwidth=fit.bandwidth[()],
            steps=fit.steps[()],
            n=fit.n.astype(int)[()],
            df_resid=fit.df_resid[()] if self._small_sample else None,
            status=as_status(fit.status),
        )
