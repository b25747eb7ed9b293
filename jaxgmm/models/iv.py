"""The linear instrumental-variable model."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxgmm.engine.devices import Precision, PyTree
from jaxgmm.errors import InputError, check_option, printable, warn
from jaxgmm.inputs.covariance import CovarianceOptions
from jaxgmm.inputs.linear_data import linear_data
from jaxgmm.inputs.names import (
    Labels,
    Values,
    check_one_target,
    named_targets,
    positions,
    target_positions,
)
from jaxgmm.inputs.options import Subsets, check_level, top_count
from jaxgmm.inputs.suspects import FocusTarget, SuspectLabels, SuspectSets
from jaxgmm.kernels.core.covariance import Covariance, CovarianceKind
from jaxgmm.kernels.core.hac import HacKernel
from jaxgmm.kernels.core.sample import Data
from jaxgmm.kernels.estimators.linear_fit import JACKKNIFED, LinearEstimator
from jaxgmm.kernels.estimators.variances.choices import Errors, check_one_way
from jaxgmm.kernels.inference.wild_signs import SignKind
from jaxgmm.kernels.selection.relevance import Penalty
from jaxgmm.models import wald
from jaxgmm.models.linear.diagnostics import diagnose
from jaxgmm.models.linear.equation import Recipe, Specification
from jaxgmm.models.linear.fit import FitJob, as_fit
from jaxgmm.models.linear.focus import FocusRequest
from jaxgmm.models.linear.forms import CriticalValues
from jaxgmm.models.linear.inputs import LinearInputs
from jaxgmm.models.linear.lasso import FitAfterLasso, choose_by_lasso
from jaxgmm.models.linear.robust import WILD, Method, RegionMethod, RobustInference
from jaxgmm.models.linear.select import (
    UNPENALISED,
    RelevanceJob,
    RmscVariance,
    SelectionCriterion,
    SelectJob,
    check_choices,
)
from jaxgmm.models.linear.sources import Linear
from jaxgmm.models.linear.wild import WildOptions
from jaxgmm.models.model import Model, verb
from jaxgmm.models.procedure import Procedure, Verb, Wild, outputs, with_defaults
from jaxgmm.models.runner import run
from jaxgmm.results.confidence_sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.diagnostics import Diagnostics
from jaxgmm.results.failures import as_status
from jaxgmm.results.fit import Fit
from jaxgmm.results.focused import Focused
from jaxgmm.results.hypothesis_test import Test
from jaxgmm.results.model_result import CovarianceFacts
from jaxgmm.results.selection import Relevance, Selection
from jaxgmm.results.sensitivity import Sensitivity


class IV(Model):
    """The linear model y = x beta + controls gamma + u, in which z instruments x.

    It assumes that E[z u] = 0 and E[controls u] = 0. It holds one data set or a batch of them, and
    its methods are the verbs: `fit`, `diagnostics`, `test`, `confidence_set`, `select` and more. In
    their formulas there are n rows, p endogenous regressors, q instruments and k controls. Every
    column is net of the controls, P projects on the instruments, and M = I - P.

    Args:
        y: the outcome, of shape (..., n). The leading axes are the batch.
        x, z, controls: endogenous regressors, excluded instruments and exogenous regressors.
            Each has y's shape, for one column, or one more axis. Axes of size 1 broadcast.
        intercept: whether to add a constant to the controls.
        cov: the covariance of the errors: "homoskedastic", "robust", "cluster" or "hac".
        clusters: for "cluster", labels of shape (n,) or y's shape. For two-way clusters, they have
            a last axis with a column for each.
        lags, bandwidth: for "hac", the Newey-West lags, or the bandwidth, which is lags + 1. With
            neither, it is chosen from the data.
        weights: of shape (n,) or y's shape. Rows are scaled by their roots; zero drops a row.
        small_sample: whether to divide variances by n - p - k, and to use t and F.
        kernel: for "hac", "bartlett", "parzen" or "quadratic-spectral".
        centered: whether efficient GMM and J centre the moment covariance.
        absorb: fixed effects, as (n,) labels or a column of them for each effect. They take the
            intercept's place, and are taken from n in every statistic, unless they lie within
            clusters.
        dtype: "float32" computes a batch in single precision, but for its ill-conditioned members.
        time: for "hac", each row's time, (n,), as whole-number periods or dates. The rows may then
            stand in any order, and a skipped period is a gap. By default a date index serves.
        entity: for "hac" in a panel, (n,) labels. Only rows of one entity are correlated. By
            default an index of entity and time serves.

    NumPy arrays are not copied, and may be memory-mapped. Leave them unchanged while in use. The
    arrays may also be traced, as in a sweep or under `jit`, `vmap` or `grad`. A failure is then a
    status and NaN, as in a batch.

    Example:
        >>> import numpy as np, jaxgmm as jg
        >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
        >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
        >>> jg.IV(2 * x + u, x, np.transpose(z), cov="robust")
        IV(y on ['x'], instruments=['z1', 'z2', 'z3'], controls=['Intercept'], cov='robust',
        batch=())
    """

    _recipe: Recipe | None = None  # for a model from a formula

    def __init__(
        self,
        y: ArrayLike,
        x: ArrayLike,
        z: ArrayLike,
        controls: ArrayLike | None = None,
        intercept: bool = True,
        cov: CovarianceKind = "homoskedastic",
        clusters: ArrayLike | None = None,
        lags: float | None = None,
        weights: ArrayLike | None = None,
        small_sample: bool = False,
        *,
        kernel: HacKernel = "bartlett",
        bandwidth: float | None = None,
        centered: bool = True,
        absorb: ArrayLike | None = None,
        dtype: Precision = "float64",
        time: ArrayLike | None = None,
        entity: ArrayLike | None = None,
    ) -> None:
        check_option("dtype", dtype, get_args(Precision))
        options = CovarianceOptions(cov, clusters, lags, kernel, bandwidth, centered, time, entity)
        found = linear_data(y, x, z, controls, weights, absorb, options)
        names, intercept = found.names, bool(intercept) and absorb is None
        control_names = (("Intercept",) if intercept else ()) + names.get("controls", ())
        self._inputs: LinearInputs = LinearInputs(
            found.data,
            found.cov,
            found.batch,
            intercept,
            names["x"],
            names["z"],
            control_names,
            dtype,
            0 if found.absorbed is None else found.absorbed.effects.rank,
            effects=found.absorbed,
            index=found.labels,
        )
        traced = self._inputs.traced
        self._outcome, self._small_sample = names["y"][0], bool(small_sample)
        facts = CovarianceFacts.of(found.cov, found.data.weights, len(names["z"]), traced)
        self._facts = facts._replace(dtype=dtype)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame | Mapping[str, ArrayLike],
        *,
        clusters: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        absorb: ArrayLike | None = None,
        time: ArrayLike | None = None,
        entity: ArrayLike | None = None,
        **settings: Any,
    ) -> "IV":
        """Build the model from a formula and a data frame.

        Every term is evaluated on the whole frame. Rows in which a result is missing are then
        dropped, with a warning. The formula is evaluated as Python, and can use the caller's
        variables and functions, so run only formulas that you trust.

        Args:
            formula: "y ~ controls + [endogenous ~ instruments]", in the terms of formulaic. There
                is an intercept unless it says `0 +`.
            data: a pandas, Polars or Arrow table, or a dict of columns. If those are traced, each
                term must be a column or a product of columns.
            clusters, weights, absorb: as in `IV`, or the names of columns. Two names in
                `clusters` give two-way clusters.
            time, entity: likewise. They also say which row `lag` takes.
            **settings: the other arguments of `IV`, such as `cov`.

        Example:
            >>> import numpy as np, jaxgmm as jg
            >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
            >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
            >>> data = {"y": 2 * x + u, "x": x, "z": z[0], "w": z[1]}
            >>> jg.IV.from_formula("y ~ w + [x ~ z]", data).fit().names
            ('x', 'w', 'Intercept')
        """
        # formulaic is slow to import.
        from jaxgmm.inputs.formula.model_inputs import formula_inputs

        if "intercept" in settings:
            raise InputError("The formula sets the intercept: write `0 +` to leave it out.")
        caller = sys._getframe(1)
        variables = {**caller.f_globals, **caller.f_locals}
        options = {
            "clusters": clusters,
            "weights": weights,
            "absorb": absorb,
            "time": time,
            "entity": entity,
        }
        hac = settings.get("cov") == "hac"
        arguments, recipe = formula_inputs(formula, data, options, variables, hac)
        return cls(**arguments, **settings)._with(_recipe=recipe)

    @property
    def _specification(self) -> Specification:
        return Specification(self._inputs, self._outcome, self._small_sample, self._recipe)

    def _with_only(self, mask: np.ndarray, most: int | None = None) -> "IV":
        return self._with(_inputs=self._inputs.with_only(mask, most))

    def _with_data(self, data: Data, cov: Covariance, **changes: PyTree) -> "IV":
        """The same model of other data, which are laid out as the kernels take them."""
        inputs = replace(self._inputs.with_data(data, cov), **changes)
        facts = CovarianceFacts.of(cov, data.weights, len(inputs.z_names), traced=True)
        return self._with(_inputs=inputs, _facts=facts._replace(dtype=inputs.dtype))

    def _resampled(self, data: Data, cov: Covariance, copies: bool) -> "IV":
        """The model of a bootstrap's draw, in which rows may be copies of each other."""
        return self._with_data(data, cov, effects=None, index=None, resampled=copies)

    def __repr__(self) -> str:
        inputs = self._inputs
        return (
            f"IV({printable(self._outcome)} on {list(inputs.x_names)}, "
            f"instruments={list(inputs.z_names)}, controls={list(inputs.control_names)}, "
            f"cov={inputs.cov.kind!r}, batch={inputs.batch})"
        )

    @verb
    def fit(
        self,
        estimator: LinearEstimator = "2sls",
        *,
        kappa: float | None = None,
        alpha: float | None = None,
        weight_matrix: ArrayLike | None = None,
        max_steps: int = 200,
        errors: Errors = "sandwich",
    ) -> Fit:
        """Estimate the coefficients, with standard errors under the model's covariance.

        A k-class estimate is inv(x'(I - kappa M) x) x'(I - kappa M) y. Kappa is 0 for OLS, 1 for
        2SLS, and for LIML the least root of det(w'w - kappa w'Mw) = 0 with w = [x, y]. A GMM
        estimate minimises g' W g, where g is the mean of z (y - x beta). After the first step, W
        inverts the covariance of those moments. Stock, Wright and Yogo (2002, sections 6 and 7)
        define them all.

        Args:
            estimator: "ols", "2sls", "liml", "fuller", "b2sls" (bias-adjusted 2SLS) or "k-class";
                "jive" or "ujive", the jackknife; "hlim" or "hful", the jackknife forms of LIML and
                Fuller; "one-step", "two-step", "iterated" or "cue", which are GMM; or "el" and
                "et", for empirical likelihood and exponential tilting.
            kappa: for "k-class".
            alpha: for "fuller", whose kappa is LIML's less alpha / (n - q - k), and for "hful".
                It is 1 by default.
            weight_matrix: the first W of the GMM estimators, by default that of 2SLS. It is
                (q, q) for the instruments with the controls partialled out, or square over the
                instruments, controls and intercept, in that order.
            max_steps: the most iterations of "iterated", "el" and "et".
            errors: "sandwich", or for "hlim" and "hful" their own. For OLS and 2SLS, "hc2" and
                "hc3" allow for the rows' leverage, and "cr2" and "cr3" for the clusters'. "many"
                allows for many instruments in "liml", "fuller" and "cue", and changes J to suit.
                "windmeijer" allows for the estimated weight of "two-step" and "iterated".
                "misspecified" holds if the moments cannot all be true, for "2sls", "ujive" and
                GMM but "cue". A combination that is not defined is refused.

        Returns:
            A `Fit`. Its `params`, (..., p + k), hold beta, then gamma, then the intercept.

        Example:
            >>> import numpy as np, jaxgmm as jg
            >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
            >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
            >>> model = jg.IV(2 * x + u, x, np.transpose(z))
            >>> model.fit("liml").params.round(2)
            array([1.95, 0.06])
        """
        inputs, small_sample = self._inputs, self._small_sample
        given = (estimator, kappa, alpha, weight_matrix, max_steps, errors)
        job = FitJob.checked(inputs, small_sample, *given)
        return as_fit(self._specification, run(inputs, "fit the model", job), job)

    @verb
    def select(
        self,
        criterion: SelectionCriterion = "rmsc",
        penalty: Penalty = "bic",
        candidates: Subsets = "all",
        keep: Labels = (),
        *,
        estimator: LinearEstimator = "2sls",
        top: int | None = None,
        level: float = 0.95,
        variance: RmscVariance | None = None,
        target: str | int | None = None,
    ) -> Selection:
        """Choose the instruments that minimise a criterion, and fit the model with them.

        For a set c of instruments, RMSC is ln det V(c) + (|c| - p) h(r) / r, where V(c) is the
        asymptotic variance of beta from c, and r = sqrt(n) (Hall, Inoue, Jana and Shin 2007). CCIC
        is n sum ln(1 - r_i^2) + (|c| - p) h(n), over the canonical correlations r_i of x with c
        (Hall and Peixe 2003). MSC is J(c) - (|c| - p) h(n) (Andrews 1999). With clusters, n counts
        them. Donald and Newey's (2001) criterion approximates the estimator's mean squared error.
        The lasso of Belloni, Chen, Chernozhukov and Hansen (2012) searches no candidates, and so
        takes any number of instruments, even more than there are rows.

        Args:
            criterion: for relevance, "rmsc", "ccic", "donald-newey" or "lasso". For validity,
                "msc", or "downward-j" for the largest set that passes its J test. A pair such as
                "msc-rmsc" applies RMSC or CCIC within the choice of the first.
            penalty: "bic" for h(n) = ln n, "hq" for 2.01 ln ln n, or "aic" for 2. The lasso and
                "donald-newey" set their own.
            candidates: "all", "nested", a dict of named blocks whose unions are searched, a list
                of lists of names, or an (m, q) boolean matrix.
            keep: instruments, by name or position, that every candidate holds.
            estimator: for the fit. RMSC measures the variance of efficient GMM if this is
                one, and of 2SLS otherwise. "donald-newey" has a formula for "2sls" and for "liml".
            top: how many of the best candidates to return: 5 for one data set, 1 for a batch.
            level: the downward J test rejects at size 1 - level.
            variance: "liml" makes RMSC measure the variance of LIML, whatever the `estimator`.
            target: for "donald-newey", the endogenous coefficient that matters. By default all do.

        Returns:
            A `Selection`, with the (..., q) mask `chosen`, and the `fit` and the `model` that use
            only those instruments. Both ignore the selection.

        Example:
            >>> import numpy as np, jaxgmm as jg
            >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
            >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
            >>> model = jg.IV(2 * x + u, x, np.transpose(z))
            >>> model.select("rmsc").chosen
            array([ True, False, False])
        """
        given = (criterion, penalty, candidates, keep)
        inputs, small_sample, restricted = self._inputs, self._small_sample, self._with_only
        job: SelectJob | FitAfterLasso
        if criterion == "lasso":
            check_choices(criterion, penalty, estimator, variance, target)
            top_count(top, inputs.batch)  # there is one candidate, however many are asked for
            choice, most = choose_by_lasso(inputs, candidates, keep)
            restricted = partial(self._with_only, most=most)
            inputs = inputs.with_only(choice.chosen, most)
            job = FitAfterLasso(FitJob.checked(inputs, small_sample, estimator), choice)
        else:
            job = SelectJob.checked(
                inputs, small_sample, *given, estimator, top, level, variance, target
            )
        found: PyTree = run(inputs, "select instruments", job)
        best, fit, status = found
        rerun = partial(self.select, *given, estimator=estimator, level=level)
        return Selection(
            criterion,
            "" if criterion in UNPENALISED else penalty,
            self._inputs.z_names,
            best.chosen,
            best.value[()],
            best.top_masks,
            best.top_values,
            as_fit(restricted(best.chosen)._specification, fit, job.fit),
            as_status(status),
            partial(rerun, variance=variance, target=target),
            restricted,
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
    ) -> Focused:
        """Choose the suspect instruments that give the target's 2SLS estimate the least error.

        A slightly invalid instrument adds bias but removes variance. For each candidate set, the
        focused moment selection criterion of DiTraglia (2016, section 3) is n times the estimated
        squared bias plus n times the variance, which estimates the asymptotic mean squared error.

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

        Returns:
            A `Focused`, with `chosen`, `estimate`, and an `interval` that allows for the choice.

        Example:
            >>> import numpy as np, jaxgmm as jg
            >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
            >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
            >>> model = jg.IV(2 * x + u, x, np.transpose(z))
            >>> model.fmsc("z2").to_frame()[["estimate", "value", "weight"]].round(2)
                           estimate  value  weight
            candidate
            baseline           1.95   0.83     0.0
            baseline + z2      1.95   0.66     1.0
        """
        request = self._focus_request(suspect, target, candidates)
        return request.fmsc(positive_part, weight, self._small_sample)

    @verb
    def sensitivity(
        self,
        suspect: SuspectLabels,
        target: FocusTarget = None,
        *,
        bound: Values,
        level: float = 0.95,
        candidates: SuspectSets = "all",
    ) -> Sensitivity:
        """The range of each candidate's error, for when no valid baseline identifies the model.

        The asymptotic mean squared error (AMSE) of a candidate is (b' tau)^2 + its variance, where
        tau is root n times the mean of the suspect moments. This finds its least and greatest value
        over the tau that the bounds and the data allow (DiTraglia 2016, appendix B).

        Args:
            suspect, target, candidates: as in `fmsc`, with one target. All may be suspect.
            bound: the largest absolute correlation of a suspect instrument with the error, net of
                the controls: one number, or one for each in the order in which they were named.
            level: values of tau that a J test of size 1 - level rejects are left out.

        Returns:
            A `Sensitivity`, with the `least` and `greatest` AMSE, and the minimax set `chosen`.

        Example:
            >>> import numpy as np, jaxgmm as jg
            >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
            >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
            >>> model = jg.IV(2 * x + u, x, np.transpose(z))
            >>> model.sensitivity("z2", bound=0.3).greatest.round(2)
            array([0.84, 1.31])
        """
        request = self._focus_request(suspect, target, candidates)
        return request.sensitivity(bound, check_level(level))

    def _focus_request(
        self, suspect: SuspectLabels, target: FocusTarget, candidates: SuspectSets
    ) -> FocusRequest:
        check_one_way("Focused selection", self._inputs.cov)
        order = self._inputs.user_order(len(self._inputs.x_names))
        return FocusRequest.prepare(self._inputs, order, suspect, target, candidates)

    @verb
    def relevance(self) -> Relevance:
        """Measure what the instruments say about beta, together and one by one.

        The entropy of the efficient estimator's limit is (p (1 + ln 2 pi) + ln det V) / 2, where V
        is its asymptotic variance. An instrument's contribution is the rise in entropy without it,
        and is 0 if it is redundant (Hall, Inoue, Jana and Shin 2007, sections 3 and 4).

        Returns:
            A `Relevance`, with `entropy`, the (..., p) `canonical_correlations` of x with z, and
            each instrument's `contribution` and `partial_r2`, (..., q).

        Example:
            >>> import numpy as np, jaxgmm as jg
            >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
            >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
            >>> model = jg.IV(2 * x + u, x, np.transpose(z))
            >>> model.relevance().contribution.round(2)
            array([1.23, 0.06, 0.  ])
        """
        found: PyTree = run(self._inputs, "measure relevance", RelevanceJob())
        *values, status = found
        correlations, entropy, contribution, share = (value[()] for value in values)
        names = self._inputs.z_names
        return Relevance(names, correlations, entropy, contribution, share, as_status(status))

    @verb
    def diagnostics(self, suspect: Labels = (), *, pretest: bool | None = None) -> Diagnostics:
        """Measure the instruments' strength, and test the specification.

        Under homoskedasticity the first-stage F is (x'Px / q) / (x'Mx / (n - q - k)) (Stock, Wright
        and Yogo 2002, section 4). Beside it stand the statistics of Cragg and Donald, Kleibergen
        and Paap, Sanderson and Windmeijer, and Montiel Olea and Pflueger, and the J, C,
        Hahn-Hausman and Durbin-Wu-Hausman tests. The kernel of each name has its formula.
        `rank_tests[r]` tests that the first stage has the rank r, for each r below p.

        Args:
            suspect: the instruments, by name or position, whose validity the C test examines.
            pretest: whether to compute Mikusheva and Sun's `jackknife_f`, whose time grows with the
                square of n. By default it is computed from 10 instruments on, if that is quick.

        Returns:
            A `Diagnostics`. Printed, it says whether the instruments are weak, and what to do.

        Example:
            >>> import numpy as np, jaxgmm as jg
            >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
            >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
            >>> model = jg.IV(2 * x + u, x, np.transpose(z))
            >>> model.diagnostics().first_stage_f.round(1)
            array([81.])
        """
        named = positions("instrument", suspect, self._inputs.z_names)
        return diagnose(self._inputs, named, pretest)

    @verb
    def test(
        self,
        value: Values,
        method: Method = "wald",
        target: Labels | None = None,
        *,
        estimator: LinearEstimator = "2sls",
        critical_values: CriticalValues | None = None,
        errors: Errors = "sandwich",
        draws: int | None = None,
        signs: SignKind = "rademacher",
        seed: int = 0,
    ) -> Test:
        """Test that some coefficients equal given values.

        Wald's statistic is (b - value)' inv(V) (b - value), and needs strong instruments. The other
        tests keep their size with weak ones (Stock, Wright and Yogo 2002, section 5). With
        u = y - x value, Anderson and Rubin's statistic under homoskedasticity is
        (u'Pu / q) / (u'Mu / (n - q - k)). The kernels `ar_test`, `k_test` and `clr_test` have the
        rest.

        Args:
            value: a number, one for each target, or such values for each data set of a batch. A
                dict or a labelled column is matched by name, and by default names the targets.
            method: "wald", or a test that is robust to weak instruments: "ar" (also called "s"),
                "k", "clr", "wang-zivot" or "bonferroni"; "selected-clr", which chooses among the
                instruments and keeps its size; or "jackknife-ar", for many of them.
                "wild-wald" and "wild-ar" are wild bootstraps, for few clusters.
            target: the coefficients, by name or position; by default all the endogenous ones.
            estimator: for "wald", as in `fit`.
            critical_values: for "ar", "f" or "chi2". The default is "f" under homoskedasticity
                or `small_sample`.
            errors: for "wald", as in `fit`.
            draws, signs, seed: for the wild bootstraps. The signs are "rademacher", which are 1 or
                -1, or Webb's six values, "webb". Each pattern of them is drawn once if there are at
                most `draws`. By default that is so up to 4,096 patterns, and else there are 999.

        Returns:
            A `Test`, with `statistic`, `df` and `p_value`. That of "selected-clr" also has the
            (..., q) mask `chosen`.

        Example:
            >>> import numpy as np, jaxgmm as jg
            >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
            >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
            >>> model = jg.IV(2 * x + u, x, np.transpose(z))
            >>> print(model.test(2.0, "ar").p_value.round(2))
            0.83
        """
        wild = WildOptions(draws, signs, seed)
        self._check_method(method, estimator, errors, critical_values, wild)
        target = named_targets(value, target, self._names)
        if method != "wald":
            return self._robust(method, target, critical_values, wild).test(value)
        fit = self.fit(estimator, errors=errors)
        return wald.test_coefficients(fit, value, self._targets(target, fit.names))

    @verb
    def confidence_set(
        self,
        method: Method = "wald",
        level: float = 0.95,
        target: str | int | None = None,
        *,
        estimator: LinearEstimator = "2sls",
        critical_values: CriticalValues | None = None,
        errors: Errors = "sandwich",
        draws: int | None = None,
        signs: SignKind = "rademacher",
        seed: int = 0,
    ) -> ConfidenceSet:
        """The values of one coefficient at which `test` has a p-value of at least 1 - level.

        With weak instruments a robust set can be unbounded or have several pieces, and an
        Anderson-Rubin set can be empty (Stock, Wright and Yogo 2002, section 5).

        Args:
            method, estimator, critical_values, errors, draws, signs, seed: as in `test`.
            level: the probability of covering the true value.
            target: a name or a position. It may be left out with one endogenous regressor.

        Returns:
            A `ConfidenceSet`, with `intervals` of shape (..., pieces, 2), `width` and `contains`.

        Example:
            >>> import numpy as np, jaxgmm as jg
            >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
            >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
            >>> model = jg.IV(2 * x + u, x, np.transpose(z))
            >>> model.confidence_set("clr").pieces.round(2)
            array([[1.82, 2.06]])
        """
        wild = WildOptions(draws, signs, seed)
        self._check_method(method, estimator, errors, critical_values, wild)
        level = check_level(level)
        check_one_target(self._targets(target, self._names), self._names)
        if method != "wald":
            return self._robust(method, target, critical_values, wild).confidence_set(level)
        fit = self.fit(estimator, errors=errors)
        return wald.interval(fit, level, self._targets(target, fit.names)[0])

    @verb
    def confidence_region(
        self,
        method: RegionMethod = "ar",
        level: float = 0.95,
        target: Labels | None = None,
        *,
        critical_values: CriticalValues | None = None,
        errors: Errors = "sandwich",
    ) -> ConfidenceRegion:
        """The points for several coefficients at which `test` has a p-value of at least 1 - level.

        The region's projections on the coefficients cover them all at once, and so each of them
        conservatively (Stock, Wright and Yogo 2002, section 5).

        Args:
            method: "ar" (also called "s"), "k", "clr", "selected-clr", or "wald" for the ellipsoid
                around 2SLS.
            level: the probability of covering the true point.
            target, critical_values, errors: as in `test`.

        Returns:
            A `ConfidenceRegion`, with `contains(points)`. That of "ar" or "wald" also has
            `project(name)`.

        Example:
            >>> import numpy as np, jaxgmm as jg
            >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
            >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
            >>> model = jg.IV(2 * x + u, x, np.transpose(z))
            >>> region = model.confidence_region("ar", target=["x", "Intercept"])
            >>> region.contains([[2, 0], [3, 0]])
            array([ True, False])
        """
        check_option("method", method, get_args(RegionMethod))
        level = check_level(level)
        if method == "wald":
            fit = self.fit(errors=errors)
            return wald.region(fit, level, self._targets(target, fit.names))
        self._check_method(method, "2sls", errors, critical_values, WildOptions())
        return self._robust(method, target, critical_values, WildOptions()).region(level)

    def _procedure(self, what: Verb, given: dict[str, Any]) -> Procedure:
        inputs, order = self._inputs, np.array(self._inputs.user_order(len(self._inputs.x_names)))
        if callable(what):
            return inputs.procedure(
                lambda subject: outputs(0, what(*subject, **given)), (), Wild(None, False)
            )
        given = with_defaults(self, what, ("fit", "select", "fmsc"), given)
        if what == "fmsc":
            request = self._focus_request(given["suspect"], given["target"], given["candidates"])
            return request.procedure(given["positive_part"], given["weight"])
        # Wild draws make every instrument valid, and a fixed kappa takes part of x as exogenous.
        criterion, estimator = given.get("criterion", "rmsc"), given["estimator"]
        fixed_x = estimator == "ols" or given.get("kappa") not in (None, 1)
        by_validity = criterion not in ("rmsc", "ccic", "donald-newey", "lasso")
        wild = None if by_validity else Wild(tuple(np.argsort(order)), fixed_x)

        def sound(params: Array, has_controls: Array) -> Array:
            """If a control is lost, as when a category is not drawn, the others change meaning."""
            return jnp.where((order < len(inputs.x_names)) | has_controls, params, jnp.nan)

        def by_lasso(data: Data, cov: Covariance) -> dict[str, Array]:
            found: PyTree = self._resampled(data, cov, copies=False).select(**given)
            params = sound(found.fit.params, ~jnp.isnan(found.fit.params).any())
            return outputs(found.status, params, found.chosen)

        def by_job(job: FitJob | SelectJob, subject: Linear) -> dict[str, Array]:
            if isinstance(job, FitJob):
                fit, chosen = job(subject).fit, None
            else:
                best, whole, _ = job(subject)
                fit, chosen = whole.fit, best.chosen
            params = sound(fit.params[order], subject.sample.controls.factor.kept.all())
            return outputs(fit.status, params, chosen)

        if criterion == "lasso":
            procedure = inputs.procedure_on_rows(by_lasso, self._names, wild)
        else:
            check = FitJob.checked if what == "fit" else SelectJob.checked
            job = check(inputs, self._small_sample, **given)
            procedure = inputs.procedure(partial(by_job, job), self._names, wild)
        if what == "select" and estimator == "jive":
            warn(
                "After a selection, JIVE on resampled rows has the bias of 2SLS. Wild draws do not."
            )
        jive = what == "fit" and estimator == "jive"
        return procedure._replace(leaves_out=jive, minds_copies=estimator in JACKKNIFED)

    @staticmethod
    def _check_method(
        method: str, estimator: str, errors: str, critical_values: str | None, wild: WildOptions
    ) -> None:
        check_option("method", method, get_args(Method))
        if method != "wald" and estimator != "2sls":
            raise InputError('`estimator` applies only to the method "wald".')
        if method != "wald" and errors != "sandwich":
            raise InputError('`errors` applies only to the method "wald".')
        if method not in WILD and wild.are_given():
            raise InputError('`draws`, `signs` and `seed` apply only to "wild-wald" and "wild-ar".')
        if critical_values is not None and method not in ("ar", "s"):
            raise InputError('`critical_values` applies only to the method "ar".')

    @property
    def _names(self) -> tuple[str, ...]:
        names = self._inputs.x_names + self._inputs.control_names
        return tuple(names[j] for j in self._inputs.user_order(len(self._inputs.x_names)))

    def _robust(
        self,
        method: str,
        target: Labels | None,
        critical_values: CriticalValues | None,
        wild: WildOptions,
    ) -> RobustInference:
        order = self._inputs.user_order(len(self._inputs.x_names))
        targets = tuple(order[j] for j in self._targets(target, self._names))
        return RobustInference.prepare(
            self._inputs, method, targets, self._small_sample, critical_values, wild
        )

    def _targets(self, target: Labels | None, names: tuple[str, ...]) -> tuple[int, ...]:
        return target_positions(target, names, len(self._inputs.x_names))
