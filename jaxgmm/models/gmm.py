"""The nonlinear GMM model."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxgmm.engine.devices import Precision, PyTree
from jaxgmm.engine.traced import is_traced
from jaxgmm.engine.tracing import Snapshot
from jaxgmm.errors import InputError, check_option
from jaxgmm.inputs import moment_data
from jaxgmm.inputs.arrays import Columns, batch_shape
from jaxgmm.inputs.covariance import CovarianceOptions
from jaxgmm.inputs.moment_data import Bounds, Start
from jaxgmm.inputs.moment_function import (
    MomentFunction,
    check_moments,
    one_member,
    whole_leaves,
)
from jaxgmm.inputs.names import (
    Labels,
    Names,
    Values,
    check_one_target,
    distinct_names,
    named_targets,
    positions,
    target_positions,
)
from jaxgmm.inputs.options import Subsets, check_count, check_level
from jaxgmm.inputs.suspects import FocusTarget, SuspectLabels, SuspectSets
from jaxgmm.inputs.timeline import check_rows_in_order
from jaxgmm.kernels.core.covariance import Covariance
from jaxgmm.kernels.core.hac import HacKernel
from jaxgmm.kernels.core.status import first_failure
from jaxgmm.kernels.estimators.gmm_fit import GmmErrors, GmmEstimator
from jaxgmm.kernels.estimators.solver import Optimizer
from jaxgmm.kernels.focused.ranking import MomentCriterion
from jaxgmm.kernels.selection.relevance import Penalty
from jaxgmm.models import wald
from jaxgmm.models.model import Model, verb
from jaxgmm.models.nonlinear.candidate_weights import CandidateWeights
from jaxgmm.models.nonlinear.diagnostics import diagnose
from jaxgmm.models.nonlinear.fit import FitJob, as_fit, fit_in_passes
from jaxgmm.models.nonlinear.focus import FocusRequest
from jaxgmm.models.nonlinear.inputs import MomentInputs, Problem
from jaxgmm.models.nonlinear.robust import GmmInference
from jaxgmm.models.nonlinear.select import RelevanceJob, SelectJob
from jaxgmm.models.procedure import Procedure, Verb, outputs, with_defaults
from jaxgmm.models.runner import attempt, run
from jaxgmm.results.confidence_sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.failures import as_status, codes, fresh
from jaxgmm.results.fit import Fit
from jaxgmm.results.focused import Focused
from jaxgmm.results.gmm_diagnostics import GmmDiagnostics
from jaxgmm.results.hypothesis_test import Test
from jaxgmm.results.model_result import CovarianceFacts
from jaxgmm.results.selection import Relevance, Selection
from jaxgmm.results.sensitivity import Sensitivity

Method = Literal["wald", "s", "ar", "k", "clr"]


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
        dtype: "float32" computes in single precision.

    Each verb runs the Python code of `moments` again, so it sees every edit. It compiles only if
    the operations, a number written in them, or the shapes of the data have changed. The data may
    be traced, as for `IV`.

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
        dtype: Precision = "float64",
    ) -> None:
        check_option("dtype", dtype, get_args(Precision))
        check_option("cov", cov, ("robust", "cluster", "hac"))
        check_count("batch_ndim", batch_ndim, 0)
        by_row, index = moment_data.row_options(data, clusters=clusters, time=time, entity=entity)
        settings = CovarianceOptions(
            cov, lags=lags, kernel=kernel, bandwidth=bandwidth, centered=centered, **by_row
        )
        data = moment_data.without_labels(data, clusters, time, entity)
        arrays, batch = moment_data.data_arrays(data, batch_ndim)
        theta, names = moment_data.parameters(start, names, batch_ndim)
        (n, q), whole, captures = check_moments(moments, len(names), arrays, batch_ndim)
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
        batch = batch_shape(batch_ndim, data=rows.values, start=theta, clusters=covariance.clusters)
        traced = captures or is_traced(arrays, theta, covariance)
        self._inputs: MomentInputs = MomentInputs(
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
            traced,
            dtype=dtype,
        )
        facts = CovarianceFacts.of(covariance, None, q, traced, linear=False)
        self._facts = facts._replace(dtype=dtype)

    def _with_only(self, mask: np.ndarray) -> "GMM":
        return self._with(_inputs=self._inputs.with_only(mask))

    def _resampled(self, leaves: list[Array], cov: Covariance, copies: bool) -> "GMM":
        """The model of a bootstrap's draw. No estimator here minds `copies` of rows."""
        data = jax.tree.unflatten(jax.tree.structure(self._inputs.data), leaves)
        return self._with(_inputs=replace(self._inputs, data=data, cov=cov, traced=True))

    def __repr__(self) -> str:
        inputs = self._inputs
        return (
            f"GMM(parameters={list(inputs.names)}, moments={len(inputs.moment_names)}, "
            f"n={inputs.n}, cov={inputs.cov.kind!r}, batch={inputs.batch})"
        )

    @verb
    def fit(
        self,
        estimator: GmmEstimator = "two-step",
        *,
        weight_matrix: ArrayLike | None = None,
        max_steps: int = 100,
        starts: ArrayLike | None = None,
        optimizer: Optimizer | None = None,
        errors: GmmErrors = "sandwich",
    ) -> Fit:
        """Estimate the parameters, with their standard errors.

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
            errors: "sandwich"; "many", for "cue" with many moments; "windmeijer", for the estimated
                weight of "two-step" and "iterated"; or "misspecified", for those and "one-step" if
                the moments cannot all be true.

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
        given = (estimator, weight_matrix, max_steps, starts, optimizer, errors)
        job = FitJob.checked(self._inputs, *given)
        return as_fit(self._inputs, fit_in_passes(self._inputs, job), job)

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
        named = positions("moment", suspect, self._inputs.moment_names)
        return diagnose(self._inputs, self.fit(), named)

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
        inputs, p = self._inputs, len(self._inputs.names)
        scores = None
        if score is not None:
            shape, whole, _ = check_moments(score, p, inputs.data, len(inputs.batch), "score")
            if shape != (inputs.n, p):
                raise InputError(f"`score` must return shape {(inputs.n, p)}.")
            scores = inputs.on_leaves(score, whole)
        fit = self.fit()
        found: PyTree = attempt(inputs, RelevanceJob(fit.params, fit.bandwidth, scores))
        *values, own = found
        inputs.report("measure relevance", fresh(own, fit.status))
        status = as_status(codes(fit.status) + fresh(own, fit.status))
        correlations, entropy, contribution, share = (value[()] for value in values)
        return Relevance(inputs.moment_names, correlations, entropy, contribution, share, status)

    @verb
    def test(
        self,
        value: Values,
        method: Method = "wald",
        target: Labels | None = None,
        *,
        estimator: GmmEstimator = "two-step",
        errors: GmmErrors = "sandwich",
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
            estimator, errors: for "wald", as in `fit`.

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
        target = named_targets(value, target, self._inputs.names)
        inference = self._inference(method, target, estimator, errors)
        if method == "wald":
            return wald.test_coefficients(
                self.fit(estimator, errors=errors), value, inference.targets
            )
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
        errors: GmmErrors = "sandwich",
    ) -> ConfidenceSet:
        """The values of one parameter at which `test` has a p-value of at least 1 - level.

        A robust set can be empty or have several pieces (Stock and Wright 2000).

        Args:
            method, estimator, errors: as in `test`.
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
        level = check_level(level)
        inference = self._inference(method, target, estimator, errors)
        check_one_target(inference.targets, self._inputs.names)
        if method == "wald":
            return wald.interval(self.fit(estimator, errors=errors), level, inference.targets[0])
        return inference.confidence_set(level, within)

    @verb
    def confidence_region(
        self,
        method: Method = "s",
        level: float = 0.95,
        target: Labels | None = None,
        *,
        estimator: GmmEstimator = "two-step",
        errors: GmmErrors = "sandwich",
    ) -> ConfidenceRegion:
        """The points for several parameters at which `test` has a p-value of at least 1 - level.

        Args:
            method, target, estimator, errors: as in `test`.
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
        level = check_level(level)
        inference = self._inference(method, target, estimator, errors)
        if method == "wald":
            return wald.region(self.fit(estimator, errors=errors), level, inference.targets)
        return inference.region(level)

    def _inference(
        self, method: Method, target: Labels | None, estimator: str, errors: str
    ) -> GmmInference:
        check_option("method", method, get_args(Method))
        if method != "wald" and estimator != "two-step":
            raise InputError('`estimator` applies only to the method "wald".')
        if method != "wald" and errors != "sandwich":
            raise InputError('`errors` applies only to the method "wald".')
        targets = target_positions(target, self._inputs.names, len(self._inputs.names))
        return GmmInference(self._inputs, method if method in ("k", "clr") else "s", targets)

    @verb
    def select(
        self,
        criterion: MomentCriterion = "rmsc",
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
            A `Selection`, with the (..., q) mask `chosen`, and the `fit` and the `model` that use
            only those moments. Both ignore the selection.

        Example:
            >>> import jax.numpy as jnp, numpy as np, jaxgmm as jg
            >>> def moments(theta, waits):  # of an exponential distribution
            ...     return jnp.column_stack([waits - theta[0], waits**2 - 2 * theta[0] ** 2])
            >>> model = jg.GMM(moments, np.random.RandomState(0).exponential(2, 200), {"mean": 1})
            >>> model.select("msc").chosen
            array([ True,  True])
        """
        inputs, given = self._inputs, (criterion, penalty, candidates, keep)
        job = SelectJob.checked(inputs, *given, estimator, top, level)
        found = run(inputs, "select moments", job)
        found.warn_of_candidates()
        best = found.result
        fit_job = FitJob(estimator, mask=best.chosen)
        fit = as_fit(inputs, fit_in_passes(inputs, fit_job), fit_job, best.status != 0)
        ranking = (best.chosen, best.value[()], best.top_masks, best.top_values)
        links = partial(self.select, *given, estimator=estimator, level=level), self._with_only
        return Selection(
            criterion, penalty, inputs.moment_names, *ranking, fit, as_status(best.status), *links
        )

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
        weight_matrix: CandidateWeights | None = None,
    ) -> Focused:
        """Choose the suspect moments that give the target's estimate the least error.

        For each candidate set, the focused moment selection criterion of DiTraglia (2016, section
        3.1) is n times the estimated squared bias plus n times the variance.

        Args:
            suspect, target, positive_part, candidates, weight: as in `IV.fmsc`, for the moments.
            estimator: for the fit of each candidate.
            weight_matrix: as in `fit`, so "one-step" keeps it and "two-step" starts from it. It is
                a list with a matrix for each candidate, or a dict of them by label, each over the
                candidate's own moments. Of one (q, q) matrix W, a candidate takes the inverse of
                its block of inv(W), as 2SLS does.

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
        given = (suspect, target, candidates, estimator, weight_matrix)
        request = FocusRequest.prepare(self._inputs, *given, has_baseline=True)
        return request.fmsc(positive_part, weight)

    @verb
    def sensitivity(
        self,
        suspect: SuspectLabels,
        target: FocusTarget = None,
        *,
        bound: Values,
        level: float = 0.95,
        candidates: SuspectSets = "all",
        estimator: GmmEstimator = "two-step",
        weight_matrix: CandidateWeights | None = None,
    ) -> Sensitivity:
        """The range of each candidate's error, for when no valid baseline identifies the model.

        It is that of `IV.sensitivity` (DiTraglia 2016, appendix B), at the estimate from all the
        moments.

        Args:
            suspect, target, candidates, estimator, weight_matrix: as in `fmsc`, with one target.
                All the moments may be suspect.
            bound: the largest absolute mean of a suspect moment, as a share of its root mean
                square: one number, or one for each. For an instrument times a homoskedastic error,
                that share is their correlation.
            level: biases that a J test of size 1 - level rejects are left out.

        Returns:
            A `Sensitivity`, with the `least` and `greatest` AMSE, and the minimax set `chosen`.

        Example:
            >>> import jax.numpy as jnp, numpy as np, jaxgmm as jg
            >>> def moments(theta, waits):  # of an exponential distribution
            ...     return jnp.column_stack([waits - theta[0], waits**2 - 2 * theta[0] ** 2])
            >>> model = jg.GMM(moments, np.random.RandomState(0).exponential(2, 200), {"mean": 1})
            >>> model.sensitivity(["m1", "m2"], bound=0.1).greatest.round(1)
            array([ inf, 11.4, 14.9, 12.2])
        """
        given = (suspect, target, candidates, estimator, weight_matrix)
        request = FocusRequest.prepare(self._inputs, *given, has_baseline=False)
        return request.sensitivity(bound, check_level(level))

    def _procedure(self, what: Verb, given: dict[str, Any]) -> Procedure:
        inputs = self._inputs
        if callable(what):
            function = partial(what, **given)
            with jax.enable_x64(), Snapshot().active():
                whole = whole_leaves(function, one_member(inputs.data, 0))
            return inputs.procedure(
                lambda at: outputs(0, function(inputs.restored(at.data, whole))), ()
            )
        given = with_defaults(self, what, ("fit", "select"), given)
        if what == "fit":
            job, search = FitJob.checked(inputs, **given), None
        else:
            job, search = FitJob(given["estimator"]), SelectJob.checked(inputs, **given)

        def apply(problem: Problem) -> dict[str, Array]:
            if search is None:
                fit = job(problem)
                return outputs(fit.status, fit.params)
            best = search(problem).result
            fit = replace(job, mask=best.chosen)(problem)
            return outputs(first_failure(best.status, fit.status), fit.params, best.chosen)

        return inputs.procedure(apply, inputs.names)
