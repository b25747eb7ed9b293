"""The dynamic panel model."""

import sys
from collections.abc import Mapping
from functools import partial
from typing import Literal, Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgmm.engine.devices import Precision
from jaxgmm.errors import InputError, check_option, printable
from jaxgmm.inputs.names import (
    Labels,
    Names,
    Values,
    check_one_target,
    named_targets,
    target_positions,
)
from jaxgmm.inputs.options import check_level
from jaxgmm.inputs.panel.arrays import Series, array_variables
from jaxgmm.inputs.panel.variables import Gmm, Variables, check_gmm, layout_of
from jaxgmm.inputs.suspects import FocusTarget, SuspectSets
from jaxgmm.kernels.focused.ranking import MomentCriterion
from jaxgmm.kernels.panel.fit import PanelErrors, PanelEstimator
from jaxgmm.kernels.selection.relevance import Penalty
from jaxgmm.models import wald
from jaxgmm.models.linear.robust import RobustInference
from jaxgmm.models.model import Model, verb
from jaxgmm.models.panel import fit, select
from jaxgmm.models.panel.fit import MAX_STEPS, checked_method
from jaxgmm.models.panel.inputs import PanelInputs
from jaxgmm.models.panel.robust import robust_inference
from jaxgmm.models.panel.select import BlockSets, SelectJob
from jaxgmm.models.runner import run
from jaxgmm.results.confidence_sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.failures import as_status
from jaxgmm.results.focused import Focused
from jaxgmm.results.hypothesis_test import Test
from jaxgmm.results.model_result import CovarianceFacts, described
from jaxgmm.results.panel.diagnostics import PanelDiagnostics
from jaxgmm.results.panel.fit import PanelFit
from jaxgmm.results.rule_spec import RuleSpec
from jaxgmm.results.selection import Selection

Method = Literal["wald", "s", "ar", "k", "clr"]
Transformation = Literal["differences", "orthogonal"]


class DynamicPanel(Model):
    """The model y[i, t] = rho y[i, t - 1] + x[i, t] beta + effect[i] + error[i, t], by GMM.

    Difference GMM removes the units' effects, and instruments each period's equation by earlier
    levels (Arellano and Bond 1991). System GMM adds the equations in levels, which it instruments
    by earlier changes (Blundell and Bond 1998). The errors must be uncorrelated over time, and are
    clustered by unit. The conventions are those of Roodman's xtabond2.

    Args:
        y: the outcome, of shape (..., units, periods), with NaN where it is unobserved. The leading
            axes are a batch of panels.
        x: further regressors. One has y's shape, and is called "x". Several are a dict of such
            arrays, or have a last axis and are called "x1", "x2" and so on.
        lags: how many lags of y are regressors. They are called "lag(y)", "lag(y, 2)" and so on.
        gmm: the nearest and furthest lag of each variable to use as instruments, by its name.
            (2, None) is all from 2 on, as for an endogenous variable, and is y's default. (1, None)
            suits a predetermined one. None gives no lag. The variables that it does not name
            instrument themselves, and so must be strictly exogenous.
        z: further instruments that are no regressors, in the forms of `x`.
        system: whether to add the equations in levels.
        collapse: whether each lag is one instrument for all periods, and not one for each.
        time_effects: whether to add a dummy for each period but the first.
        transformation: "differences", or "orthogonal" for forward orthogonal deviations, which
            lose fewer equations to gaps.
        intercept: whether a system has one. Difference GMM never has.
        dtype: "float32" computes in single precision.

    The arrays may be traced, as for `IV`.

    Example:
        >>> import numpy as np, jaxgmm as jg
        >>> y, x = np.random.RandomState(0).normal(size=(2, 100, 5))
        >>> jg.DynamicPanel(y, x)
        DynamicPanel(y on ['lag(y)', 'x'], blocks=['y lag 2', 'y lag 3', 'y lag 4'], units=100,
        periods=5, batch=())
    """

    def __init__(
        self,
        y: ArrayLike,
        x: Series = None,
        lags: int = 1,
        *,
        gmm: Gmm | None = None,
        z: Series = None,
        system: bool = False,
        collapse: bool = False,
        time_effects: bool = False,
        transformation: Transformation = "differences",
        intercept: bool = True,
        dtype: Precision = "float64",
    ) -> None:
        variables = array_variables(y, x, z, lags, check_gmm(gmm))
        self._set_up(variables, system, collapse, time_effects, transformation, intercept, dtype)

    def _set_up(
        self,
        variables: Variables,
        system: bool,
        collapse: bool,
        time_effects: bool,
        transformation: Transformation,
        intercept: bool,
        dtype: Precision,
    ) -> Self:
        check_option("dtype", dtype, get_args(Precision))
        check_option("transformation", transformation, get_args(Transformation))
        switches = {"system": system, "collapse": collapse, "time_effects": time_effects}
        for name, value in (switches | {"intercept": intercept}).items():
            if not isinstance(value, int | np.bool_ | np.integer):
                raise InputError(f"`{name}` must be True or False, not {value!r}.")
        given = (*switches.values(), transformation == "orthogonal", intercept)
        self._inputs: PanelInputs = PanelInputs.checked(
            variables, layout_of(variables, *map(bool, given)), dtype
        )
        return self

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame | Mapping[str, ArrayLike],
        *,
        entity: ArrayLike | None = None,
        time: ArrayLike | None = None,
        gmm: Gmm | None = None,
        instruments: str | None = None,
        system: bool = False,
        collapse: bool = False,
        time_effects: bool = False,
        transformation: Transformation = "differences",
        dtype: Precision = "float64",
    ) -> "DynamicPanel":
        """Build the model from a formula, and a table with a row for each unit and period.

        The rows may stand in any order. A missing row or value is a gap, and the rest of its unit
        still counts. The formula is evaluated as Python, so run only formulas that you trust.

        Args:
            formula: such as "y ~ lag(y) + lag(y, 2) + x", in the terms of `IV.from_formula`.
                `0 +` leaves out a system's intercept.
            data: a pandas, Polars or Arrow table, or a dict of columns.
            entity, time: the names of columns, or their values. By default an index of both serves.
            gmm: as in `DynamicPanel`, by terms such as "log(emp)". A regressor that is computed
                from one of them or from the outcome, such as its lag, does not instrument itself.
            instruments: further instruments that are no regressors, such as "z1 + lag(z2)".
            system, collapse, time_effects, transformation, dtype: as in `DynamicPanel`.

        Example:
            >>> import numpy as np, jaxgmm as jg
            >>> y, x = np.random.RandomState(0).normal(size=(2, 400))
            >>> data = {"y": y, "x": x, "firm": np.arange(400) // 4, "year": np.arange(400) % 4}
            >>> model = jg.DynamicPanel.from_formula(
            ...     "y ~ lag(y) + x", data, entity="firm", time="year", time_effects=True
            ... )
            >>> model.fit().names
            ('lag(y)', 'x', 'period 2', 'period 3')
        """
        # formulaic is slow to import.
        from jaxgmm.inputs.panel.formula import Request, formula_variables

        caller = sys._getframe(1)
        request = Request(formula, entity, time, check_gmm(gmm), instruments, bool(system))
        found = formula_variables(request, data, {**caller.f_globals, **caller.f_locals})
        return cls._of(*found, system, collapse, time_effects, transformation, dtype)

    @classmethod
    def _of(
        cls,
        variables: Variables,
        intercept: bool,
        system: bool,
        collapse: bool,
        time_effects: bool,
        transformation: Transformation,
        dtype: Precision = "float64",
    ) -> "DynamicPanel":
        model = cls.__new__(cls)
        return model._set_up(
            variables, system, collapse, time_effects, transformation, intercept, dtype
        )

    def _with_only(self, blocks: np.ndarray) -> "DynamicPanel":
        return self._with(
            _inputs=self._inputs.with_only(self._inputs.blocks.instruments_of(blocks))
        )

    @property
    def _facts(self) -> CovarianceFacts:  # type: ignore[override]
        return self._inputs.counts().facts(self._inputs.dtype)

    def __repr__(self) -> str:
        inputs = self._inputs
        units, periods = inputs.variables.series[0].shape[-2:]
        return (
            f"DynamicPanel({printable(inputs.variables.outcome)} on {list(inputs.names)}, "
            f"blocks={list(inputs.blocks.blocks)}, units={units}, periods={periods}, "
            f"batch={inputs.batch})"
        )

    def fit(
        self,
        estimator: PanelEstimator = "two-step",
        *,
        errors: PanelErrors | None = None,
        max_steps: int = MAX_STEPS,
    ) -> PanelFit:
        """Estimate the coefficients, with standard errors that are clustered by unit.

        One step takes the weight that would be efficient for independent errors of one variance,
        without the units' effects. Two steps take the inverse of the moments' covariance at that
        estimate, "iterated" repeats that until it settles, and "cue" takes it at its own estimate.

        Args:
            estimator: "one-step", "two-step", "iterated" or "cue".
            errors: "windmeijer", the default of "two-step" and "iterated", allows for the estimated
                weight (Windmeijer 2005). "sandwich" does not, and is then much too small.
                "many", for "cue", allows for many instruments (Newey and Windmeijer 2009).
            max_steps: the most iterations of "iterated" and "cue".

        Returns:
            A `Fit`, which also has `serial_test(order)` and the number of `instruments`. Its
            `params` are those of the regressors, then the time effects, then any intercept.

        Example:
            >>> import jax, jaxgmm as jg
            >>> design = jg.designs.Panel(units=500, periods=6, persistence=0.5)
            >>> model = design.model(jax.random.key(0), system=True)
            >>> model.fit().params.round(2)
            array([ 0.53, -0.06])
        """
        return fit.fit(self._inputs, checked_method(self._inputs, estimator, errors, max_steps))

    def diagnostics(self, suspect: Names | Mapping[str, Names] | None = None) -> PanelDiagnostics:
        """Test the instruments, by Hansen's J, by its differences, and for serial correlation.

        A difference is J with all the instruments less J without some, both with the weight from
        the first step on all. It tests those, given that the others are valid.

        Args:
            suspect: the groups that get a difference in J: names, or a dict of named lists of
                them. By default all do. A group is a block such as "y lag 2" or "y level", a
                variable's name for all its instruments, or "levels" for all the level blocks.

        Returns:
            A `PanelDiagnostics`, with `j_test`, `serial_tests`, and the dict `c_tests` by group.

        Example:
            >>> import jax, jaxgmm as jg
            >>> design = jg.designs.Panel(units=500, periods=6, persistence=0.5)
            >>> model = design.model(jax.random.key(0), system=True)
            >>> print(model.diagnostics().c_tests["levels"].p_value.round(2))
            0.55
        """
        return fit.diagnose(self._inputs, suspect)

    @verb
    def test(
        self,
        value: Values,
        method: Method = "wald",
        target: Labels | None = None,
        *,
        estimator: PanelEstimator = "two-step",
        errors: PanelErrors | None = None,
    ) -> Test:
        """Test that some coefficients equal given values.

        Wald's test needs strong instruments. Stock and Wright's (2000) S, and Kleibergen's (2005) K
        and CLR, also hold near a unit root. They first partial out the regressors that instrument
        themselves. Other coefficients outside `target` are minimised out, and must be well
        identified.

        Args:
            value: a number, one for each target, or such values for each panel of a batch. A dict
                is matched by name, and by default names the targets.
            method: "wald", "s" (also called "ar"), "k" or "clr".
            target: the coefficients, by name or position; by default those of y's own lags.
            estimator, errors: for "wald", as in `fit`.

        Returns:
            A `Test`, with `statistic`, `df` and `p_value`.

        Example:
            >>> import jax, jaxgmm as jg
            >>> design = jg.designs.Panel(units=500, periods=6, persistence=0.5)
            >>> model = design.model(jax.random.key(0), system=True)
            >>> print(model.test(0.5, "k").p_value.round(2))
            0.42
        """
        targets = self._targets(named_targets(value, target, self._inputs.names))
        if robust := self._robust(method, targets, estimator, errors):
            return robust.test(value)
        return wald.test_coefficients(self.fit(estimator, errors=errors), value, targets)

    @verb
    def confidence_set(
        self,
        method: Method = "wald",
        level: float = 0.95,
        target: str | int | None = None,
        *,
        estimator: PanelEstimator = "two-step",
        errors: PanelErrors | None = None,
    ) -> ConfidenceSet:
        """The values of one coefficient at which `test` has a p-value of at least 1 - level.

        A robust set is searched for on the whole line. It can be unbounded or have several pieces,
        and that of S can be empty.

        Args:
            method, estimator, errors: as in `test`.
            level: the probability of covering the true value.
            target: a name or a position. It may be left out if y has one lag.

        Returns:
            A `ConfidenceSet`, with `intervals` of shape (..., pieces, 2), `width` and `contains`.

        Example:
            >>> import jax, jaxgmm as jg
            >>> design = jg.designs.Panel(units=500, periods=6, persistence=0.5)
            >>> model = design.model(jax.random.key(0), system=True)
            >>> model.confidence_set("s").pieces.round(2)
            array([[0.43, 0.63]])
        """
        level, targets = check_level(level), self._targets(target)
        check_one_target(targets, self._inputs.names)
        if robust := self._robust(method, targets, estimator, errors):
            return robust.confidence_set(level)
        return wald.interval(self.fit(estimator, errors=errors), level, targets[0])

    @verb
    def confidence_region(
        self,
        method: Method = "s",
        level: float = 0.95,
        target: Labels | None = None,
        *,
        estimator: PanelEstimator = "two-step",
        errors: PanelErrors | None = None,
    ) -> ConfidenceRegion:
        """The points for several coefficients at which `test` has a p-value of at least 1 - level.

        Args:
            method, target, estimator, errors: as in `test`.
            level: the probability of covering the true point.

        Returns:
            A `ConfidenceRegion`, with `contains(points)`. That of "s" or "wald" also has
            `project(name)`.

        Example:
            >>> import jax, jaxgmm as jg
            >>> design = jg.designs.Panel(units=500, periods=6, persistence=0.5)
            >>> model = design.model(jax.random.key(0), system=True)
            >>> model.confidence_region("s", target=[0, 1]).contains([[0.5, 0], [0.9, 0]])
            array([ True, False])
        """
        level, targets = check_level(level), self._targets(target)
        if robust := self._robust(method, targets, estimator, errors):
            return robust.region(level)
        return wald.region(self.fit(estimator, errors=errors), level, targets)

    def _targets(self, target: Labels | None) -> tuple[int, ...]:
        inputs = self._inputs
        return target_positions(
            inputs.default_targets if target is None else target, inputs.names, 0
        )

    def _robust(
        self, method: Method, targets: tuple[int, ...], estimator: str, errors: str | None
    ) -> RobustInference | None:
        check_option("method", method, get_args(Method))
        if method == "wald":
            return None
        if estimator != "two-step" or errors is not None:
            raise InputError('`estimator` and `errors` apply only to the method "wald".')
        return robust_inference(self._inputs, method, targets)

    def select(
        self,
        criterion: MomentCriterion = "rmsc",
        penalty: Penalty = "bic",
        candidates: BlockSets = "nested",
        keep: Names = (),
        *,
        estimator: PanelEstimator = "two-step",
        top: int | None = None,
        level: float = 0.95,
    ) -> Selection:
        """Choose the blocks of instruments that minimise a criterion, and fit the model with them.

        The criteria are those of `GMM.select`, with the units in the place of n. Every candidate is
        judged by its two-step fit. What instruments itself is in them all.

        Args:
            criterion: "rmsc", "msc", "downward-j", or one of the last two followed by "-rmsc".
            penalty, top, level: as in `IV.select`.
            candidates: "nested", for every variable's nearest lags to each depth, without and with
                the level blocks, and under any criterion but "rmsc" also from one or two lags
                later; "all", for every union of blocks; or a list of lists of groups, named as in
                `diagnostics`.
            keep: the groups that every candidate holds.
            estimator: for the fit with the chosen instruments.

        Returns:
            A `Selection`, with a mask `chosen` over the blocks that its `instruments` name, and the
            `fit` and the `model` that use only those. Both ignore the selection.

        Example:
            >>> import jax, jaxgmm as jg
            >>> design = jg.designs.Panel(units=500, periods=6, persistence=0.5)
            >>> model = design.model(jax.random.key(0), system=True)
            >>> model.select("rmsc").chosen
            array([ True, False, False, False, False])
        """
        inputs, given = self._inputs, (criterion, penalty, candidates, keep)
        method = checked_method(inputs, estimator)
        found = run(inputs, "select instruments", SelectJob.checked(inputs, *given, top, level))
        best = found.result
        fitted = fit.fit(self._with_only(best.chosen)._inputs, method, best.status != 0)
        ranking = (best.chosen, best.value[()], best.top_masks, best.top_values)
        links = partial(self.select, *given, estimator=estimator, level=level), self._with_only
        names, status = tuple(inputs.blocks.blocks), as_status(best.status)
        result = Selection(criterion, penalty, names, *ranking, fitted, status, *links)
        return described(result, fitted._facts)

    @verb
    def fmsc(
        self,
        suspect: Names | Mapping[str, Names],
        target: FocusTarget = None,
        positive_part: bool = False,
        *,
        candidates: SuspectSets = "all",
        weight: Values | None = None,
        estimator: PanelEstimator = "two-step",
    ) -> Focused:
        """Choose the suspect instruments that give the target's estimate the least error.

        This is the criterion of `GMM.fmsc`, with the units in the place of n. With "levels" as the
        suspect, it chooses whether the level blocks are used. What instruments itself does so in
        levels too in every candidate, and so must be uncorrelated with the effects.

        Args:
            suspect: groups, named as in `diagnostics`, or a dict of named lists of them. The other
                instruments must be valid, and identify the model well.
            target: as in `IV.fmsc`. It may be left out if y has one lag.
            positive_part, candidates, weight: as in `IV.fmsc`.
            estimator: for the fit of each candidate, with its default errors.

        Returns:
            A `Focused`, with `estimate`, `weights`, and an `interval` that allows for the choice.

        Example:
            >>> import jax, jaxgmm as jg
            >>> design = jg.designs.Panel(units=500, periods=6, persistence=0.5)
            >>> model = design.model(jax.random.key(0), system=True)
            >>> model.fmsc("levels").estimates.round(2)
            array([0.54, 0.53])
        """
        method = checked_method(self._inputs, estimator)
        spec = RuleSpec(positive_part=bool(positive_part))
        return select.fmsc(self._inputs, method, suspect, target, candidates, spec, weight)
