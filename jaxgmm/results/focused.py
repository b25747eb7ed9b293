"""Results of focused selection and averaging, for any model that supplies a `Focus`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxgmm import kernels as k
from jaxgmm.engine.batches import run_batch
from jaxgmm.engine.computation import Computation, per_member, shared
from jaxgmm.engine.traced import is_traced, namespace
from jaxgmm.errors import InputError, check_option
from jaxgmm.inputs.arrays import hypothesis
from jaxgmm.inputs.containers import can_pickle
from jaxgmm.inputs.names import Labels, Values, check_own_targets, values_of
from jaxgmm.inputs.options import check_count, check_fixed, check_level, check_number
from jaxgmm.inputs.suspects import Suspects
from jaxgmm.results import plots
from jaxgmm.results.display import Summary
from jaxgmm.results.failures import as_status, codes, fresh, report
from jaxgmm.results.frames import failure_notes, frame
from jaxgmm.results.model_result import ModelResult, described
from jaxgmm.results.rule_spec import AverageWeights, Extras, FocusCriterion, RuleSpec, Weighing
from jaxgmm.results.traceable import laws
from jaxgmm.results.traceable.pytrees import FIXED, SETTING
from jaxgmm.results.traceable.scores import Scores, scores

IntervalKind = Literal["naive", "known-tau", "one-step", "two-step"]


class _Normals(Computation):
    shape: tuple[int, int]

    def __call__(self, seed: Array) -> Array:
        return jax.random.normal(jax.random.key(seed, impl="threefry2x32"), self.shape)


def _lost_weights(values: Array) -> Array:
    raise InputError("This average was pickled without its weight function: call `average` again.")


class _Bounding(Computation):
    """The ends of an interval for each target."""

    weighing: Weighing = shared()
    kind: IntervalKind
    level: float
    shortest: bool
    split: float
    normals: np.ndarray | None = shared()
    given: np.ndarray | None = per_member()  # the critical value if naive, or the known tau

    @property
    def is_batch(self) -> bool:
        return self.normals is not None

    def __call__(self, focus: k.Focus, extras: Extras) -> k.Bounds:
        rule = self.weighing.rule(focus, extras)
        if len(focus.risk) == 1:
            return self._one(rule, 0)
        found = jax.lax.map(partial(self._one, rule), jnp.arange(len(focus.risk)))
        return found._replace(status=rule.status)

    def _one(self, rule: k.Rule, target: Any) -> k.Bounds:
        if self.kind == "naive":
            return k.naive_interval(rule, target=target, critical=self.given)
        key = jax.random.key(0)  # the normals take its place
        method: Callable[..., k.Bounds] = partial(k.one_step_interval, rule, key)
        if self.kind == "known-tau":
            method = partial(k.known_tau_interval, rule, jnp.asarray(self.given), key)
        elif self.kind == "two-step":
            method = partial(k.two_step_interval, rule, key, split=self.split)
        return method(level=self.level, draws=self.normals, target=target, shortest=self.shortest)


def _per_target(values: np.ndarray) -> Any:
    """Values whose last axis runs over the targets. One target takes no axis."""
    return values[..., 0][()] if values.shape[-1] == 1 else values


def _truth(truth: Values, target: Labels | None, own: tuple[str, ...], status: Any) -> Any:
    check_own_targets(target, own)
    return _per_target(hypothesis(truth, np.shape(status), own, "truth"))


@dataclass(frozen=True, repr=False, eq=False)
class Interval(ModelResult):
    """An interval after selection or averaging. Several targets add a last axis."""

    kind: str = field(metadata=FIXED)
    level: float = field(metadata=SETTING)
    targets: tuple[str, ...] = field(metadata=FIXED)
    lower: Any
    upper: Any
    lower_se: Any  # the simulation error of that end; 0 if nothing was simulated
    upper_se: Any
    status: Any

    @property
    def width(self) -> Any:
        """NaN if failed."""
        return self.upper - self.lower

    def contains(self, value: Values) -> Any:
        """Whether `value`, which broadcasts against the batch, is inside; False if failed."""
        at = values_of(value, self.targets)
        return (self.lower <= at) & (at <= self.upper)

    def against(self, truth: Values, target: Labels | None = None) -> Scores:
        """Score the interval in a study: `covered`, 1 or 0, and `width`. Both are NaN if it failed.

        Args:
            truth: the true value of each target.
            target: if given, it must name the interval's own targets.
        """
        true = _truth(truth, target, self.targets, self.status)
        return scores(self.status, covered=self.contains(true), width=self.width)

    def to_frame(self) -> pd.DataFrame:
        """One row for each data set and target."""
        shape = (*np.shape(self.status), len(self.targets))
        names = ("lower", "upper", "lower_se", "upper_se")
        columns = {name: np.reshape(getattr(self, name), shape) for name in names}
        return frame(self.status, "target", self.targets, **columns)

    def summary(self) -> Summary:
        notes = {
            "naive": "It ignores the selection, and can cover far less often than its level.",
            "known-tau": "Its coverage rests on the given tau.",
            "one-step": "It takes the estimated bias as true, and can undercover somewhat.",
            "two-step": "In large samples it covers at least its level.",
        }
        title = f"{100 * self.level:g}% {self.kind} interval"
        return self._summarise(
            title, self.to_frame(), [notes[self.kind], *failure_notes(self.status)]
        )


@dataclass(frozen=True, repr=False, eq=False)
class Focused(ModelResult):
    """Candidate sets of moments, and the estimate that a rule selects or averages from them.

    With several targets, `estimate` and `estimates` gain a last axis.
    """

    targets: tuple[str, ...] = field(metadata=FIXED)
    _suspects: Suspects = field(metadata=FIXED)
    _focus: k.Focus
    _spec: RuleSpec = field(metadata=SETTING)
    _outcome: dict[str, np.ndarray]
    _correction: Any = None  # under `small_sample`, the variance's factor and the df of t
    _unexplained: np.ndarray | None = None  # as in `Extras`, for a linear model

    def __getstate__(self) -> dict[str, object]:
        if can_pickle(self._spec):
            return dict(self.__dict__)
        return self.__dict__ | {"_spec": self._spec._replace(weights=_lost_weights)}

    def __setstate__(self, state: dict[str, object]) -> None:
        if "_recipe" in state:  # its name in pickles of the first release
            state["_spec"] = state.pop("_recipe")
        self.__dict__.update(state)

    @property
    def status(self) -> Any:
        """`Status.OK`, or why a data set failed."""
        return as_status(self._outcome["status"])

    @property
    def _extras(self) -> Extras:
        if self.clusters is None:
            return Extras(None, self._unexplained)
        clusters = namespace(self.clusters).broadcast_to(self.clusters, np.shape(self.status))
        return Extras(clusters, self._unexplained)

    @property
    def moments(self) -> tuple[str, ...]:
        """The names of the q instruments or moments."""
        return self._suspects.names

    @property
    def candidates(self) -> np.ndarray:
        """(m, q) bool."""
        return self._suspects.masks

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each candidate."""
        return self._suspects.labels

    @property
    def values(self) -> np.ndarray:
        """(..., m) the criterion; infinite for a candidate that does not identify the model."""
        return self._outcome["values"]

    @property
    def squared_bias(self) -> np.ndarray:
        """(..., m) n times the estimated squared bias, which can be negative."""
        return self._outcome["squared_bias"]

    @property
    def variance(self) -> np.ndarray:
        """(..., m) n times the estimated variance."""
        return self._outcome["variance"]

    @property
    def weights(self) -> np.ndarray:
        """(..., m) each candidate's weight; after selection, 1 for the chosen one."""
        return self._outcome["weights"]

    @property
    def tau(self) -> np.ndarray:
        """(..., s) root n times the mean of each suspect moment, in the order named."""
        return self._outcome["tau"]

    @property
    def chosen(self) -> np.ndarray:
        """(..., q) bool: the candidate with the most weight; all False if failed."""
        best = namespace(self.weights).asarray(self.candidates)[self.weights.argmax(axis=-1)]
        return best & (codes(self.status) == 0)[..., None]

    @property
    def estimate(self) -> Any:
        """The selected or averaged estimate of the target."""
        return _per_target(self._outcome["estimate"])

    @property
    def estimates(self) -> np.ndarray:
        """(..., m) each candidate's estimate."""
        return _per_target(self._outcome["estimates"])

    def against(self, truth: Values, target: Labels | None = None) -> Scores:
        """Score the estimate in a study by its `error`, which is NaN if it failed.

        Args:
            truth: the true value of each target.
            target: if given, it must name the result's own targets.
        """
        true = _truth(truth, target, self.targets, self.status)
        return scores(self.status, error=self.estimate - true)

    def _under(self, spec: RuleSpec) -> "Focused":
        if spec.criterion == "hausman" or spec.weights == "min-amse":
            self._suspects.check_valid_and_full()
        if spec.ends_in_ccic and self._unexplained is None:
            raise InputError(
                'CCIC needs the first stage of a linear model. For `GMM`, use select("msc-rmsc"). '
                "If an earlier release stored this result, call `fmsc` again."
            )
        weighing = Weighing.of(spec, len(self.labels))
        found = run_batch(weighing, (self._focus, self._extras), np.shape(self.status))
        self._check_precision(found)
        report(fresh(found["status"], self._focus.status), "weigh the candidates")
        return replace(self, _spec=spec, _outcome=found)

    def select(self, criterion: FocusCriterion, level: float = 0.95) -> "Focused":
        """Choose among the same candidates by another criterion.

        "aic", "hq" and "bic" are Andrews' criteria. "downward-j" and "hausman" test at size
        1 - level; the latter takes all the suspect moments or none. "aic-ccic", "hq-ccic",
        "bic-ccic" and "downward-j-ccic" then take the least CCIC within that choice, with the same
        penalty or else with BIC's. Their `values` are those of the first criterion.
        """
        check_option("criterion", criterion, get_args(FocusCriterion))
        check_fixed("level", level)
        return self._under(RuleSpec(criterion, self._spec.positive_part, check_level(level)))

    def average(self, weights: AverageWeights = "exponential", kappa: float = 1.0) -> "Focused":
        """Average the candidates.

        Args:
            weights: "exponential" for exp(-kappa value / 2), with the FMSC in units of the first
                candidate's variance; "min-amse", for two candidates; or a JAX function from the
                (m,) values to (m,) weights, which are then scaled to add to 1.
        """
        check_fixed("kappa", kappa)
        if not callable(weights):
            check_option("weights", weights, ("exponential", "min-amse"))
        return self._under(
            self._spec._replace(weights=weights, kappa=check_number("kappa", kappa, 0))
        )

    def interval(
        self,
        kind: IntervalKind = "two-step",
        level: float = 0.95,
        draws: int = 10_000,
        seed: int = 0,
        *,
        shortest: bool = False,
        tau: Values | None = None,
        split: float = 0.25,
    ) -> Interval:
        """A confidence interval for the target; with several targets, one for each.

        Args:
            kind: "naive", "known-tau", "one-step" or "two-step". Only the last has a guarantee.
            draws, seed: for the simulation. There is none after the FMSC or a Hausman pretest
                with one suspect moment, whose limit distribution is known.
            shortest: whether each interval given tau is the shortest one, not equal-tailed.
            tau: for "known-tau", root n times the true means of the suspect moments.
            split: for "two-step", the share of 1 - level that goes to the region for tau.
        """
        check_option("kind", kind, get_args(IntervalKind))
        for name, share in {"level": level, "split": split}.items():
            check_fixed(name, share)
            check_level(share, name)
        check_count("draws", draws, 1)
        check_count("seed", seed, 0)
        if (tau is None) == (kind == "known-tau"):
            raise InputError('`tau` goes with the kind "known-tau", which needs it.')
        batch, given = np.shape(self.status), None
        if kind == "naive":
            scale, df = self._correction or (1, None)
            critical = (laws.critical_wald(level, 1, df) * scale) ** 0.5
            given = namespace(critical).broadcast_to(critical, batch)
        elif tau is not None:
            given = hypothesis(tau, batch, self._suspects.suspect_names, "tau")
            if not is_traced(given) and not np.isfinite(given).all():
                raise InputError("`tau` must be finite.")
        normals = None
        if kind != "naive":
            shape = (self._focus.omega.shape[-1], int(draws))
            normals = run_batch(_Normals(shape), (np.array(seed % 2**64, np.uint64),))
        weighing = Weighing.of(self._spec, len(self.labels))
        settings = kind, float(level), bool(shortest), float(split)
        bounding = _Bounding(weighing, *settings, normals, given)
        *ends, status = run_batch(bounding, (self._focus, self._extras), batch)
        self._check_precision(ends)
        lower, upper, lower_se, upper_se = (part[()] for part in ends)
        found = Interval(
            kind, level, self.targets, lower, upper, lower_se, upper_se, as_status(status)
        )
        return described(found, self._facts)

    def to_frame(self) -> pd.DataFrame:
        """One row for each data set and candidate."""
        names = ["estimate"] if len(self.targets) == 1 else [f"estimate[{t}]" for t in self.targets]
        estimates = dict(zip(names, np.moveaxis(self._outcome["estimates"], -1, 0), strict=True))
        parts = {"squared_bias": self.squared_bias, "variance": self.variance, "value": self.values}
        return frame(
            self.status, "candidate", self.labels, **estimates | parts, weight=self.weights
        )

    def plot(self, ax: Any = None) -> Any:
        """Each candidate's squared bias against its variance; for a batch, its mean weight."""
        if np.ndim(self.status):
            return plots.shares(
                ax, self.labels, self.weights[self.status == 0].mean(axis=0), "mean weight"
            )
        return plots.bias_and_variance(
            ax, self.variance, self.squared_bias, self.labels, int(self.weights.argmax())
        )

    def summary(self) -> Summary:
        title = f"{self._spec.title}, for {', '.join(self.targets)}"
        if np.ndim(self.status):
            table = pd.DataFrame(self.weights[self.status == 0], columns=list(self.labels)).mean()
            return self._summarise_batch(title, self.status, table.to_frame("mean weight"))
        estimate = ", ".join(f"{value:.4g}" for value in self._outcome["estimate"])
        source = f" ({self.labels[self.weights.argmax()]})" if self._spec.weights is None else ""
        notes = [
            f"Estimate: {estimate}{source}",
            'For an honest interval, use interval("two-step").',
        ]
        return self._summarise(title, self.to_frame().rename_axis(None), notes)
