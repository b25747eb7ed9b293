"""The nonlinear GMM model."""

from collections.abc import Hashable
from functools import partial
from typing import Any, Literal, get_args

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxgmm.engine.chunks import PyTree
from jaxgmm.errors import InputError, check_option, warn
from jaxgmm.inputs import moment_data, options, suspects
from jaxgmm.inputs.arrays import Columns, as_floats, batch_shape
from jaxgmm.inputs.covariance import CovarianceOptions
from jaxgmm.inputs.moment_data import Bounds, Start
from jaxgmm.inputs.moment_function import (
    MomentFunction,
    check_moments,
    one_member,
    whole_leaves,
    widened,
)
from jaxgmm.inputs.names import (
    Labels,
    Names,
    Values,
    by_name,
    check_one_target,
    distinct_names,
    named_targets,
    positions,
    target_positions,
)
from jaxgmm.inputs.options import Subsets, check_count, check_level
from jaxgmm.inputs.suspects import FocusTarget, SuspectLabels, SuspectSets
from jaxgmm.inputs.timeline import check_rows_in_order
from jaxgmm.kernels.core.hac import HacKernel
from jaxgmm.kernels.core.status import first_failure
from jaxgmm.kernels.estimators.gmm_fit import GmmEstimator
from jaxgmm.kernels.selection.candidates import candidate_masks
from jaxgmm.kernels.selection.relevance import Penalty
from jaxgmm.models import gmm_select, wald
from jaxgmm.models.gmm_diagnostics import diagnose
from jaxgmm.models.gmm_robust import GmmInference
from jaxgmm.models.model import Model, verb
from jaxgmm.models.moment_runner import MomentRunner, Problem
from jaxgmm.models.procedure import Procedure, Verb, outputs, with_defaults
from jaxgmm.results.confidence_sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.failures import as_status
from jaxgmm.results.fit import Fit
from jaxgmm.results.focused import Focused
from jaxgmm.results.gmm_diagnostics import GmmDiagnostics
from jaxgmm.results.hypothesis_test import Test
from jaxgmm.results.model_result import CovarianceFacts
from jaxgmm.results.rule_spec import RuleSpec
from jaxgmm.results.selection import Relevance, Selection

Method = Literal["wald", "s", "ar", "k", "clr"]
SelectionCriterion = Literal["rmsc", "msc", "downward-j", "msc-rmsc", "downward-j-rmsc"]
_MAX_CANDIDATES = 2**16


class GMM(Model):
    """The model E[moments(theta, data)] = 0, with derivatives by automatic differentiation.

    It holds one data set or a batch of them, and has the verbs of `IV`. In their formulas there are
    n rows, p parameters and q moments. g is the mean of the moments, G its derivative in theta, and
    S the covariance of root n times g (Hansen 1982).

    Args:
        moments: any callable, written with `jax.numpy`, from (p,) parameters and one data set to
            (n, q) rows.
        data: any pytree of arrays. A data frame becomes a dict of its numeric columns. They reach
            `moments` as float64, but for those that it needs as whole numbers, such as indices.
        start: where searches begin: (p,), (*batch, p), or a dict that also names the parameters.
        cov: how the rows depend on each other: "robust" (not at all), "cluster" or "hac".
        batch_ndim: how many leading axes of the data are the batch. Axes of size 1 broadcast.
        names, moment_names: of the parameters and the moments.
        bounds: a (lower, upper) pair for each parameter, or a dict of them. None is no bound.
        lags, kernel, bandwidth, centered: as in `IV`.
        clusters, time, entity: as in `IV`, or the names of columns of `data`.

    A compilation is kept for each function and the values that it captures. To reuse it, define
    `moments` once, and let all that varies enter through `data`.

    Example:
        >>> import jax.numpy as jnp, numpy as np, jaxgmm as jg
        >>> def moments(theta, waits):  # of an exponential distribution
        ...     return jnp.column_stack([waits - theta[0], waits**2 - 2 * theta[0] ** 2])
        >>> model = jg.GMM(moments, np.random.RandomState(0).exponential(2, 200), {"mean": 1})
        >>> model
        GMM(parameters=['mean'], moments=2, n=200, cov='robust', batch=())
    """

    def __init__(
        self,
        moments: MomentFunction,
        data: PyTree,
        start: Start,
        cov: Literal["robust", "cluster", "hac"] = "robust",
        batch_ndim: int = 0,
        *,
        names: Names | None = None,
        moment_names: Names | None = None,
        bounds: Bounds | None = None,
        clusters: ArrayLike | None = None,
        lags: float | None = None,
        kernel: HacKernel = "bartlett",
        bandwidth: float | None = None,
        centered: bool = True,
        time: ArrayLike | None = None,
        entity: ArrayLike | None = None,
    ) -> None:
        check_option("cov", cov, ("robust", "cluster", "hac"))
        check_count("batch_ndim", batch_ndim, 0)
        by_row, index = moment_data.row_options(data, clusters=clusters, time=time, entity=entity)
        settings = CovarianceOptions(
            cov, lags=lags, kernel=kernel, bandwidth=bandwidth, centered=centered, **by_row
        )
        data = moment_data.without_labels(data, clusters, time, entity)
        arrays, batch = moment_data.data_arrays(data, batch_ndim)
        theta, names = moment_data.parameters(start, names, batch_ndim)
        (n, q), whole = check_moments(moments, len(names), arrays, batch_ndim)
        if q < len(names):
            raise InputError(
                f"The model is not identified: it has {q} moments for {len(names)} parameters."
            )
        if cov == "hac":
            check_rows_in_order(settings.time, settings.entity, index, n)
        rows = Columns(np.broadcast_to(0.0, (*batch, n, 1)), ())
        covariance = settings.covariance(
            rows, index if index is not None and len(index) == n else None
        )
        codes = None if covariance.clusters is None else np.asarray(covariance.clusters)
        batch = batch_shape(batch_ndim, data=rows.values, start=theta, clusters=codes)
        self._runner = MomentRunner(
            moments,
            arrays,
            theta,
            moment_data.box(bounds, names, theta),
            covariance,
            batch,
            n,
            names,
            distinct_names("moment_names", moment_names, "m", q),
            whole,
        )
        self._facts = CovarianceFacts.of(covariance, None, q)

    def __repr__(self) -> str:
        runner = self._runner
        return (
            f"GMM(parameters={list(runner.names)}, moments={len(runner.moment_names)}, "
            f"n={runner.n}, cov={runner.cov.kind!r}, batch={runner.batch})"
        )

    @verb
    def fit(
        self,
        estimator: GmmEstimator = "two-step",
        *,
        weight_matrix: ArrayLike | None = None,
        max_steps: int = 100,
        starts: ArrayLike | None = None,
        optimizer: Hashable = None,
    ) -> Fit:
        """Estimate the parameters, with sandwich standard errors.

        GMM minimises n g' W g. One step takes a given W. Two steps take inv(S) at the first
        estimate, and "iterated" repeats that until it settles. The continuously updated estimator
        takes S at the same theta as g (Stock, Wright and Yogo 2002, section 7). Empirical
        likelihood and exponential tilting reweight the rows as little as they can to make g zero.

        Args:
            estimator: "one-step", "two-step", "iterated", "cue", "el" or "et".
            weight_matrix: (q, q), for the first step of the first three. The default is the
                identity, or that of 2SLS for moments from `instrument_moments`.
            max_steps: for each minimisation, and for the rounds of "iterated".
            starts: (s, p) further starting points.
            optimizer: an optax optimiser, which runs first. Gauss-Newton then checks its answer.

        Returns:
            A `Fit`, with `params` of shape (..., p), `std_errors` and `j_test`.

        Example:
            >>> import jax.numpy as jnp, numpy as np, jaxgmm as jg
            >>> def moments(theta, waits):  # of an exponential distribution
            ...     return jnp.column_stack([waits - theta[0], waits**2 - 2 * theta[0] ** 2])
            >>> model = jg.GMM(moments, np.random.RandomState(0).exponential(2, 200), {"mean": 1})
            >>> model.fit().params.round(2)
            array([1.97])
        """
        extra = self._fit_request(estimator, weight_matrix, max_steps, starts, optimizer)
        return self._as_fit(self._runner.fit(estimator, extra, max_steps, optimizer), estimator)

    def _fit_request(
        self,
        estimator: str,
        weight_matrix: ArrayLike | None,
        max_steps: int,
        starts: ArrayLike | None,
        optimizer: Hashable,
    ) -> dict[str, np.ndarray]:
        check_option("estimator", estimator, get_args(GmmEstimator))
        check_count("max_steps", max_steps, 1)
        runner, extra = self._runner, {}
        if weight_matrix is not None:
            if estimator in ("cue", "el", "et"):
                raise InputError(f"`weight_matrix` does not apply to the estimator {estimator!r}.")
            extra["weight"] = options.weight_matrix(
                weight_matrix, runner.moment_names, (), runner.batch
            )
        if starts is not None:
            points = as_floats("starts", by_name("starts", starts, runner.names))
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

    def _as_fit(self, found: PyTree, estimator: str, reported: ArrayLike = False) -> Fit:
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

    @verb
    def diagnostics(self, suspect: Labels = ()) -> GmmDiagnostics:
        """Test whether the parameters are identified, and whether the moments are valid.

        Wright's (2003) test has the hypothesis that G lacks full rank. Hansen's J is n g' inv(S) g
        at the two-step estimate, with q - p degrees of freedom. The C statistic is J with all the
        moments less J without the suspect ones.

        Args:
            suspect: the moments, by name or position, whose validity the C test examines.

        Returns:
            A `GmmDiagnostics`, with the tests `wright`, `j_test` and `c_test`.

        Example:
            >>> import jax.numpy as jnp, numpy as np, jaxgmm as jg
            >>> def moments(theta, waits):  # of an exponential distribution
            ...     return jnp.column_stack([waits - theta[0], waits**2 - 2 * theta[0] ** 2])
            >>> model = jg.GMM(moments, np.random.RandomState(0).exponential(2, 200), {"mean": 1})
            >>> print(model.diagnostics().j_test.p_value.round(2))
            0.88
        """
        named = positions("moment", suspect, self._runner.moment_names)
        return diagnose(self._runner, self.fit(), named)

    @verb
    def relevance(self, score: MomentFunction | None = None) -> Relevance:
        """Measure what the moments say about the parameters, together and one by one.

        The entropy is (p (1 + ln 2 pi) - ln det G' inv(S) G) / 2 at the two-step estimate. A
        moment's contribution is the rise in entropy without it (Hall, Inoue, Jana and Shin 2007,
        section 3).

        Args:
            score: the likelihood's score, from `(theta, data)` to shape (n, p). With it, the result
                also has the moments' long-run canonical correlations with the score.

        Returns:
            A `Relevance`, with `entropy` and each moment's `contribution`, (..., q).

        Example:
            >>> import jax.numpy as jnp, numpy as np, jaxgmm as jg
            >>> def moments(theta, waits):  # of an exponential distribution
            ...     return jnp.column_stack([waits - theta[0], waits**2 - 2 * theta[0] ** 2])
            >>> model = jg.GMM(moments, np.random.RandomState(0).exponential(2, 200), {"mean": 1})
            >>> model.relevance().contribution.round(2)
            array([0.13, 0.  ])
        """
        runner, p = self._runner, len(self._runner.names)
        whole: tuple[int, ...] = ()
        if score is not None:
            shape, whole = check_moments(score, p, runner.data, len(runner.batch), "score")
            if shape != (runner.n, p):
                raise InputError(f"`score` must return shape {(runner.n, p)}.")
        fit = self.fit()
        *values, own = runner.attempt(
            gmm_select.relevance_job,
            (fit.params, np.asarray(fit.bandwidth)),
            score=score,
            score_whole=whole,
        )
        runner.report("measure relevance", own * (np.asarray(fit.status) == 0))
        status = as_status(np.where(np.asarray(fit.status) == 0, own, fit.status))
        correlations, entropy, contribution, share = (value[()] for value in values)
        return Relevance(runner.moment_names, correlations, entropy, contribution, share, status)

    @verb
    def test(
        self,
        value: Values,
        method: Method = "wald",
        target: Labels | None = None,
        *,
        estimator: GmmEstimator = "two-step",
    ) -> Test:
        """Test that some parameters equal given values.

        Wald's statistic is (b - value)' inv(V) (b - value), and needs strong identification. Stock
        and Wright's (2000) statistic is n g' inv(S) g at the hypothesis, minimised over the other
        parameters. It and Kleibergen's (2005) K and CLR hold when the tested ones are weakly
        identified.

        Args:
            value: a number, one for each target, or such values for each data set of a batch. A
                dict or a labelled column is matched by name, and by default names the targets.
            method: "wald", "s" (also called "ar"), "k" or "clr".
            target: the parameters, by name or position; by default all.
            estimator: for "wald", as in `fit`.

        Returns:
            A `Test`, with `statistic`, `df` and `p_value`.

        Example:
            >>> import jax.numpy as jnp, numpy as np, jaxgmm as jg
            >>> def moments(theta, waits):  # of an exponential distribution
            ...     return jnp.column_stack([waits - theta[0], waits**2 - 2 * theta[0] ** 2])
            >>> model = jg.GMM(moments, np.random.RandomState(0).exponential(2, 200), {"mean": 1})
            >>> print(model.test(2.0, "s").p_value.round(2))
            0.97
        """
        target = named_targets(value, target, self._runner.names)
        inference = self._inference(method, target, estimator)
        if method == "wald":
            return wald.test_coefficients(self.fit(estimator), value, inference.targets)
        return inference.test(value)

    @verb
    def confidence_set(
        self,
        method: Method = "wald",
        level: float = 0.95,
        target: str | int | None = None,
        *,
        estimator: GmmEstimator = "two-step",
        within: ArrayLike | None = None,
    ) -> ConfidenceSet:
        """The values of one parameter at which `test` has a p-value of at least 1 - level.

        A robust set can be empty or have several pieces (Stock and Wright 2000).

        Args:
            method, estimator: as in `test`.
            level: the probability of covering the true value.
            target: a name or a position. It may be left out with one parameter.
            within: the two ends between which a robust set is searched for. They default to the
                parameter's bounds, or else to a wide range around the estimate.

        Returns:
            A `ConfidenceSet`, with `intervals` of shape (..., pieces, 2). Its `at_edge` says
            whether it reaches an end of the search.

        Example:
            >>> import jax.numpy as jnp, numpy as np, jaxgmm as jg
            >>> def moments(theta, waits):  # of an exponential distribution
            ...     return jnp.column_stack([waits - theta[0], waits**2 - 2 * theta[0] ** 2])
            >>> model = jg.GMM(moments, np.random.RandomState(0).exponential(2, 200), {"mean": 1})
            >>> model.confidence_set("wald").pieces.round(2)
            array([[1.7 , 2.24]])
        """
        check_level(level)
        inference = self._inference(method, target, estimator)
        check_one_target(inference.targets, self._runner.names)
        if method == "wald":
            return wald.interval(self.fit(estimator), level, inference.targets[0])
        return inference.confidence_set(level, within)

    @verb
    def confidence_region(
        self,
        method: Method = "s",
        level: float = 0.95,
        target: Labels | None = None,
        *,
        estimator: GmmEstimator = "two-step",
    ) -> ConfidenceRegion:
        """The points for several parameters at which `test` has a p-value of at least 1 - level.

        Args:
            method, target, estimator: as in `test`.
            level: the probability of covering the true point.

        Returns:
            A `ConfidenceRegion`, with `contains(points)`. That of "s" (Stock and Wright 2000) or
            "wald" also has `project(name)`.

        Example:
            >>> import jax.numpy as jnp, numpy as np, jaxgmm as jg
            >>> def moments(theta, waits):  # of an exponential distribution
            ...     return jnp.column_stack([waits - theta[0], waits**2 - 2 * theta[0] ** 2])
            >>> model = jg.GMM(moments, np.random.RandomState(0).exponential(2, 200), {"mean": 1})
            >>> model.confidence_region("s").contains([[2.0], [3.0]])
            array([ True, False])
        """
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

    @verb
    def select(
        self,
        criterion: SelectionCriterion = "rmsc",
        penalty: Penalty = "bic",
        candidates: Subsets = "all",
        keep: Labels = (),
        *,
        estimator: GmmEstimator = "two-step",
        top: int | None = None,
        level: float = 0.95,
    ) -> Selection:
        """Choose the moments that minimise a criterion, and fit the model with them.

        Every candidate c is judged by its two-step fit. RMSC is -ln det G' inv(S) G plus a penalty
        on |c| - p (Hall, Inoue, Jana and Shin 2007), and MSC is J less such a penalty (Andrews
        1999).

        Args:
            criterion: "rmsc", "msc", "downward-j", or one of the last two followed by "-rmsc".
            penalty, candidates, keep, top, level: as in `IV.select`, for the moments.
            estimator: for the fit with the chosen moments.

        Returns:
            A `Selection`, with the (..., q) mask `chosen`, and a `fit` that ignores the selection.

        Example:
            >>> import jax.numpy as jnp, numpy as np, jaxgmm as jg
            >>> def moments(theta, waits):  # of an exponential distribution
            ...     return jnp.column_stack([waits - theta[0], waits**2 - 2 * theta[0] ** 2])
            >>> model = jg.GMM(moments, np.random.RandomState(0).exponential(2, 200), {"mean": 1})
            >>> model.select("msc").chosen
            array([ True,  True])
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
        candidates: Subsets,
        keep: Labels,
        estimator: str,
        top: int | None,
        level: float,
    ) -> tuple[tuple[np.ndarray, np.ndarray], dict[str, Hashable]]:
        check_option("criterion", criterion, get_args(SelectionCriterion))
        check_option("penalty", penalty, get_args(Penalty))
        check_option("estimator", estimator, get_args(GmmEstimator))
        check_level(level)
        runner = self._runner
        top = options.top_count(top, runner.batch)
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

    @verb
    def fmsc(
        self,
        suspect: SuspectLabels,
        target: FocusTarget = None,
        positive_part: bool = False,
        *,
        candidates: SuspectSets = "all",
        weight: Values | None = None,
        estimator: GmmEstimator = "two-step",
    ) -> Focused:
        """Choose the suspect moments that give the target's estimate the least error.

        For each candidate set, the focused moment selection criterion of DiTraglia (2016, section
        3.1) is n times the estimated squared bias plus n times the variance.

        Args:
            suspect, target, positive_part, candidates, weight: as in `IV.fmsc`, for the moments.
            estimator: for the fit of each candidate.

        Returns:
            A `Focused`, with `chosen`, `estimate`, and an `interval` that allows for the choice.

        Example:
            >>> import jax.numpy as jnp, numpy as np, jaxgmm as jg
            >>> def moments(theta, waits):  # of an exponential distribution
            ...     return jnp.column_stack([waits - theta[0], waits**2 - 2 * theta[0] ** 2])
            >>> model = jg.GMM(moments, np.random.RandomState(0).exponential(2, 200), {"mean": 1})
            >>> model.fmsc("m2").estimates.round(2)
            array([1.97, 1.97])
        """
        check_option("estimator", estimator, get_args(GmmEstimator))
        runner = self._runner
        aim, targets = suspects.read_target(target, runner.names, len(runner.names))
        sets = suspects.suspects(suspect, candidates, "moment", runner.moment_names)
        baseline = sets.check_baseline(len(runner.names), "moments")
        matrix = None if weight is None else runner.shared(suspects.risk_weight(weight, targets))
        spec, extra = (
            RuleSpec(positive_part=bool(positive_part)),
            (runner.shared(sets.masks), matrix),
        )
        static: dict[str, Hashable] = {
            "suspect": sets.suspect,
            "target": aim,
            "estimator": estimator,
            "spec": spec,
        }
        found = runner.run(
            f"compute the FMSC from the baseline ({baseline})", gmm_select.fmsc_job, extra, **static
        )
        found.warn_of_candidates()
        focus, outcome = found.result
        return Focused(targets, sets, focus, spec, outcome)

    def _procedure(self, what: Verb, given: dict[str, Any]) -> Procedure:
        runner = self._runner
        if callable(what):
            function = partial(what, **given)
            with jax.enable_x64():
                whole = whole_leaves(function, one_member(runner.data, 0))
            return runner.procedure(lambda at: outputs(0, function(widened(at.data, whole))), ())
        given = with_defaults(self, what, ("fit", "select"), given)
        estimator, selecting = given["estimator"], what == "select"
        extra: Any = self._select_request(**given) if selecting else self._fit_request(**given)

        def apply(problem: Problem) -> dict[str, Array]:
            if selecting:
                best = gmm_select.select_job(problem, extra[0], **extra[1]).result
                fit = problem.fit(estimator, mask=best.chosen, several_starts=True)
                return outputs(first_failure(best.status, fit.status), fit.params, best.chosen)
            settings = {name: given[name] for name in ("max_steps", "optimizer")}
            fit = problem.fit(estimator, **{"several_starts": True} | settings | extra)
            return outputs(fit.status, fit.params)

        return runner.procedure(apply, runner.names)
