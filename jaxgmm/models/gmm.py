"""The nonlinear GMM model."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from jaxgmm.errors import InputError, check_option, warn
from jaxgmm.inputs import moment_data, options, suspects
from jaxgmm.inputs.arrays import Columns, as_floats, batch_shape, cluster_codes
from jaxgmm.inputs.names import (
    Labels,
    check_one_target,
    distinct_names,
    positions,
    target_positions,
)
from jaxgmm.inputs.options import check_count, check_level
from jaxgmm.kernels.core.covariance import Covariance, HacKernel
from jaxgmm.kernels.core.status import first_failure
from jaxgmm.kernels.estimators.gmm_fit import GmmEstimator
from jaxgmm.kernels.selection.candidates import candidate_masks
from jaxgmm.kernels.selection.relevance import Penalty
from jaxgmm.models import gmm_select, wald
from jaxgmm.models.gmm_diagnostics import diagnose
from jaxgmm.models.gmm_robust import GmmInference
from jaxgmm.models.moment_runner import MomentRunner, Problem
from jaxgmm.models.procedure import Procedure, outputs, with_defaults
from jaxgmm.results.confidence_sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.failures import as_status
from jaxgmm.results.fit import Fit
from jaxgmm.results.focused import Focused
from jaxgmm.results.gmm_diagnostics import GmmDiagnostics
from jaxgmm.results.hypothesis_test import Test
from jaxgmm.results.relevance import Relevance
from jaxgmm.results.rule_spec import RuleSpec
from jaxgmm.results.selection import Selection

Method = Literal["wald", "s", "ar", "k", "clr"]
SelectionCriterion = Literal["rmsc", "msc", "downward-j", "msc-rmsc", "downward-j-rmsc"]
_MAX_CANDIDATES = 2**16


class GMM:
    """The model E[moments(theta, data)] = 0, with derivatives by automatic differentiation.

    Args:
        moments: a `jax.numpy` function from (p,) parameters and one data set to (n, q) rows.
        data: any pytree of arrays. A data frame becomes a dict of its numeric columns.
        start: (p,), (*batch, p), or a dict that also names the parameters.
        cov: "robust", "cluster" or "hac".
        batch_ndim: how many leading axes of the data are the batch. Axes of size 1 broadcast.
        names, moment_names: of the parameters and the moments.
        bounds: a (lower, upper) pair for each parameter, or a dict of them. None is no bound.
        clusters, lags, kernel, bandwidth, centered: as in `IV`.

    A compilation is kept for each function and the values that it captures. To reuse it, define
    `moments` once, and let all that varies enter through `data`.
    """

    def __init__(
        self,
        moments: Callable[..., Any],
        data: Any,
        start: Any,
        cov: Literal["robust", "cluster", "hac"] = "robust",
        batch_ndim: int = 0,
        *,
        names: Any = None,
        moment_names: Any = None,
        bounds: Any = None,
        clusters: Any = None,
        lags: float | None = None,
        kernel: HacKernel = "bartlett",
        bandwidth: float | None = None,
        centered: bool = True,
    ) -> None:
        check_option("cov", cov, ("robust", "cluster", "hac"))
        check_count("batch_ndim", batch_ndim, 0)
        bandwidth = options.hac_bandwidth(cov, clusters, lags, bandwidth, kernel)
        arrays, batch = moment_data.data_arrays(data, batch_ndim)
        theta, names = moment_data.parameters(start, names, batch_ndim)
        n, q = moment_data.moment_shape(moments, len(names), arrays, batch_ndim)
        if q < len(names):
            raise InputError(
                f"The model is not identified: it has {q} moments for {len(names)} parameters."
            )
        rows = Columns(np.broadcast_to(0.0, (*batch, n, 1)), ())
        codes, groups = (None, None) if clusters is None else cluster_codes(clusters, rows)
        batch = batch_shape(batch_ndim, data=rows.values, start=theta, clusters=codes)
        width: Any = None if bandwidth is None else np.full((1,) * batch_ndim, bandwidth)
        self._runner = MomentRunner(
            moments,
            arrays,
            theta,
            moment_data.box(bounds, names, theta),
            Covariance(cov, codes, groups, kernel, width, bool(centered)),  # type: ignore[arg-type]
            batch,
            n,
            names,
            distinct_names("moment_names", moment_names, "m", q),
        )

    def __repr__(self) -> str:
        runner = self._runner
        return (
            f"GMM(parameters={list(runner.names)}, moments={len(runner.moment_names)}, "
            f"n={runner.n}, cov={runner.cov.kind!r}, batch={runner.batch})"
        )

    def fit(
        self,
        estimator: GmmEstimator = "two-step",
        *,
        weight_matrix: Any = None,
        max_steps: int = 100,
        starts: Any = None,
        optimizer: Any = None,
    ) -> Fit:
        """Estimate the model.

        Args:
            estimator: "one-step", "two-step", "iterated", "cue", "el" or "et".
            weight_matrix: (q, q), for the first step of the first three. The default is the
                identity, or that of 2SLS for moments from `instrument_moments`.
            max_steps: for each minimisation, and for the rounds of "iterated".
            starts: (s, p) further starting points.
            optimizer: an optax optimiser, which runs first. Gauss-Newton then checks its answer.
        """
        extra = self._fit_request(estimator, weight_matrix, max_steps, starts, optimizer)
        return self._as_fit(self._runner.fit(estimator, extra, max_steps, optimizer), estimator)

    def _fit_request(
        self, estimator: str, weight_matrix: Any, max_steps: int, starts: Any, optimizer: Any
    ) -> dict[str, Any]:
        check_option("estimator", estimator, get_args(GmmEstimator))
        check_count("max_steps", max_steps, 1)
        runner, extra = self._runner, {}
        if weight_matrix is not None:
            if estimator in ("cue", "el", "et"):
                raise InputError(f"`weight_matrix` does not apply to the estimator {estimator!r}.")
            extra["weight"] = options.weight_matrix(
                weight_matrix, len(runner.moment_names), 0, runner.batch
            )
        if starts is not None:
            points = as_floats("starts", starts)
            if (
                points.ndim != 2
                or points.shape[1] != len(runner.names)
                or not np.isfinite(points).all()
            ):
                raise InputError(f"`starts` must be finite, with shape (s, {len(runner.names)}).")
            extra["several_starts"] = runner.shared(points)
        if optimizer is not None and not hasattr(optimizer, "update"):
            raise InputError("`optimizer` must be an optax optimiser, such as optax.lbfgs().")
        return extra

    def _as_fit(self, found: Any, estimator: str, reported: Any = False) -> Fit:
        runner, detail = self._runner, ""
        if not runner.batch:
            last = ", ".join(
                f"{n} = {v:.6g}" for n, v in zip(runner.names, found.last, strict=True)
            )
            detail = f" ({found.steps} steps, gradient norm {found.gradient_norm:.3g}, at {last})"
        runner.report("fit the model", np.where(reported, 0, found.status), detail)
        held = ((found.params <= runner.box[0]) | (found.params >= runner.box[1])).reshape(
            -1, len(runner.names)
        )
        if names := [name for name, flags in zip(runner.names, held.T, strict=True) if flags.any()]:
            warn(f"A bound holds {', '.join(names)}, so standard errors and J do not apply.")
        nothing, j = np.full(runner.batch, np.nan)[()], found.j
        return Fit(
            estimator=estimator,
            cov_type=runner.cov.kind,
            outcome=f"{len(runner.moment_names)} moments",
            names=runner.names,
            params=found.params,
            cov=found.cov,
            j_test=Test(
                "Likelihood ratio" if estimator in ("el", "et") else "Hansen's J",
                j.statistic[()],
                j.df[()],
                as_status(j.status),
            ),
            sigma2=nothing,
            kappa=nothing,
            bandwidth=found.bandwidth[()],
            steps=found.steps[()],
            n=np.full(runner.batch, runner.n)[()],
            df_resid=None,
            status=as_status(found.status),
            objective=found.objective[()],
            gradient_norm=found.gradient_norm[()],
        )

    def diagnostics(self, suspect: Labels = ()) -> GmmDiagnostics:
        """Wright's rank test, J, and the C test of the moments that `suspect` names."""
        named = positions("moment", suspect, self._runner.moment_names)
        return diagnose(self._runner, self.fit(), named)

    def relevance(self, score: Callable[..., Any] | None = None) -> Relevance:
        """Entropy at the two-step estimate, and each moment's contribution given the others.

        With the likelihood's `score(theta, data)`, of shape (n, p), the result also has the
        moments' long-run canonical correlations with it.
        """
        runner, p = self._runner, len(self._runner.names)
        if score is not None and moment_data.moment_shape(
            score, p, runner.data, len(runner.batch), "score"
        ) != (runner.n, p):
            raise InputError(f"`score` must return shape {(runner.n, p)}.")
        fit = self.fit()
        *values, own = runner.attempt(
            gmm_select.relevance_job, (fit.params, np.asarray(fit.bandwidth)), score=score
        )
        runner.report("measure relevance", own * (np.asarray(fit.status) == 0))
        status = as_status(np.where(np.asarray(fit.status) == 0, own, fit.status))
        correlations, entropy, contribution, share = (value[()] for value in values)
        return Relevance(runner.moment_names, correlations, entropy, contribution, share, status)

    def test(
        self,
        value: Any,
        method: Method = "wald",
        target: Labels | None = None,
        *,
        estimator: GmmEstimator = "two-step",
    ) -> Test:
        """Test that the parameters, or those in `target`, equal `value`.

        "s" (also called "ar"), "k" and "clr" are robust to weak identification. `estimator` is
        for "wald".
        """
        inference = self._inference(method, target, estimator)
        if method == "wald":
            return wald.test_coefficients(self.fit(estimator), value, inference.targets)
        return inference.test(value)

    def confidence_set(
        self,
        method: Method = "wald",
        level: float = 0.95,
        target: str | int | None = None,
        *,
        estimator: GmmEstimator = "two-step",
        within: Any = None,
    ) -> ConfidenceSet:
        """The values of one parameter that `test` accepts.

        A robust set is searched for `within` two ends. They default to the parameter's bounds, or
        else to a wide range around the estimate. The result's `at_edge` says if it reached one.
        """
        check_level(level)
        inference = self._inference(method, target, estimator)
        check_one_target(inference.targets, self._runner.names)
        if method == "wald":
            return wald.interval(self.fit(estimator), level, inference.targets[0])
        return inference.confidence_set(level, within)

    def confidence_region(
        self,
        method: Method = "s",
        level: float = 0.95,
        target: Labels | None = None,
        *,
        estimator: GmmEstimator = "two-step",
    ) -> ConfidenceRegion:
        """The joint region of the parameters in `target`. "s" and "wald" have projections."""
        check_level(level)
        inference = self._inference(method, target, estimator)
        if method == "wald":
            return wald.region(self.fit(estimator), level, inference.targets)
        return inference.region(level)

    def _inference(self, method: str, target: Labels | None, estimator: str) -> GmmInference:
        check_option("method", method, get_args(Method))
        if method != "wald" and estimator != "two-step":
            raise InputError('`estimator` applies only to the method "wald".')
        targets = target_positions(target, self._runner.names, len(self._runner.names))
        return GmmInference(self._runner, "s" if method == "ar" else method, targets)

    def select(
        self,
        criterion: SelectionCriterion = "rmsc",
        penalty: Penalty = "bic",
        candidates: Any = "all",
        keep: Labels = (),
        *,
        estimator: GmmEstimator = "two-step",
        top: int | None = None,
        level: float = 0.95,
    ) -> Selection:
        """Choose the moments that minimise a criterion, and fit the model with them.

        The arguments are those of `IV.select`. Every candidate is judged by its two-step fit.
        """
        runner, given = self._runner, (criterion, penalty, candidates, keep)
        extra, static = self._select_request(*given, estimator, top, level)
        found = runner.run("select moments", gmm_select.select_job, extra, **static)
        found.warn_of_candidates()
        best = found.result
        fit = self._as_fit(
            runner.fit(estimator, {"mask": best.chosen}, 100), estimator, best.status != 0
        )
        ranking = (best.chosen, best.value[()], best.top_masks, best.top_values)
        again = partial(self.select, *given, estimator=estimator, level=level)
        return Selection(
            criterion, penalty, runner.moment_names, *ranking, fit, as_status(best.status), again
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
    ) -> tuple[Any, dict[str, Any]]:
        check_option("criterion", criterion, get_args(SelectionCriterion))
        check_option("penalty", penalty, get_args(Penalty))
        check_option("estimator", estimator, get_args(GmmEstimator))
        check_level(level)
        runner = self._runner
        top = (1 if runner.batch else 5) if top is None else top
        check_count("top", top, 1)
        family = options.subset_family(candidates, keep, runner.moment_names, "moment")
        if family.count > _MAX_CANDIDATES:
            raise InputError(
                f"{family.count:,} candidates are too many to fit: "
                "use nested subsets, blocks, a list or `keep`."
            )
        masks = np.asarray(candidate_masks(family))
        masks = masks[masks.sum(axis=1) >= len(runner.names)]
        if not masks.size:
            raise InputError("No candidate has as many moments as there are parameters.")
        extra = (runner.shared(masks), runner.shared(float(level)))
        return extra, {"criterion": criterion, "penalty": penalty, "top": min(top, len(masks))}

    def fmsc(
        self,
        suspect: Any,
        target: Any = None,
        positive_part: bool = False,
        *,
        candidates: Any = "all",
        weight: Any = None,
        estimator: GmmEstimator = "two-step",
    ) -> Focused:
        """Choose the suspect moments that give the target's estimate the least AMSE.

        The arguments are those of `IV.fmsc`, and `estimator` fits each candidate.
        """
        check_option("estimator", estimator, get_args(GmmEstimator))
        runner = self._runner
        target, targets = suspects.read_target(target, runner.names, len(runner.names))
        sets = suspects.suspects(suspect, candidates, "moment", runner.moment_names)
        baseline = sets.check_baseline(len(runner.names), "moments")
        matrix = (
            None if weight is None else runner.shared(suspects.risk_weight(weight, len(targets)))
        )
        spec, extra = (
            RuleSpec(positive_part=bool(positive_part)),
            (runner.shared(sets.masks), matrix),
        )
        static = {
            "suspect": sets.suspect,
            "target": target,
            "estimator": estimator,
            "spec": spec,
        }
        found = runner.run(
            f"compute the FMSC from the baseline ({baseline})", gmm_select.fmsc_job, extra, **static
        )
        found.warn_of_candidates()
        focus, outcome = found.result
        return Focused(targets, sets, focus, spec, outcome)

    def _procedure(self, verb: Any, given: dict[str, Any]) -> Procedure:
        runner = self._runner
        if callable(verb):
            return runner.procedure(lambda problem: outputs(0, verb(problem.data, **given)), ())
        given = with_defaults(self, verb, ("fit", "select"), given)
        estimator, selecting = given["estimator"], verb == "select"
        extra: Any = self._select_request(**given) if selecting else self._fit_request(**given)

        def apply(problem: Problem) -> Any:
            if selecting:
                best = gmm_select.select_job(problem, extra[0], **extra[1]).result
                fit = problem.fit(estimator, mask=best.chosen, several_starts=True)
                return outputs(first_failure(best.status, fit.status), fit.params, best.chosen)
            settings = {name: given[name] for name in ("max_steps", "optimizer")}
            fit = problem.fit(estimator, **{"several_starts": True} | settings | extra)
            return outputs(fit.status, fit.params)

        return runner.procedure(apply, runner.names)
