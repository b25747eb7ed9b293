"""A design that is like a real data set."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, get_args
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm import kernels as k
from jaxgmm.engine.batches import run_batch
from jaxgmm.engine.computation import Computation, shared
from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import is_traced
from jaxgmm.errors import InputError, check_option, warn
from jaxgmm.inputs.arrays import hypothesis
from jaxgmm.inputs.names import Values
from jaxgmm.inputs.options import check_number
from jaxgmm.kernels.core.covariance import layout_of, lost_rows
from jaxgmm.kernels.estimators.linear_fit import LinearEstimator
from jaxgmm.kernels.estimators.variances.choices import check_one_way
from jaxgmm.kernels.numerics.linalg import cholesky
from jaxgmm.models.drawn import model_like
from jaxgmm.models.iv import IV
from jaxgmm.models.linear.fit import FitJob
from jaxgmm.models.runner import run
from jaxgmm.simulation.designs.random_draws import precision_for

Errors = Literal["wild", "resample", "normal"]
_MOST_TRIALS, _LEAST_TRIALS, _TRIAL_WORK = 4096, 256, 2e9  # the last counts rows times columns
_COLLINEAR = 1e-10  # a singular value of columns of length 1
_BLOCK = 2  # bandwidths of consecutive periods that share a sign


class _Noise(Computation):
    """Draws [v, u], (n, p + 1), like some residuals. All are in the units of the weighted rows."""

    kind: Errors
    groups: int
    residuals: np.ndarray = shared()
    labels: np.ndarray = shared()  # (n,) the rows of one label share their signs
    present: np.ndarray = shared()  # the positions of the rows that have a weight

    def __call__(self, key: Array) -> Array:
        residuals = jnp.asarray(self.residuals)
        if self.kind == "wild":
            # With one sign for both, the sum of u v would be the same in every draw, and so would
            # OLS. So the part of u that v does not explain has a sign of its own.
            signs = jax.random.rademacher(key, (self.groups, 2), residuals.dtype)[self.labels]
            v, u = residuals[:, :-1], residuals[:, -1:]
            explained = v @ (cholesky(v.T @ v).inverse @ (v.T @ u))
            u = signs[:, :1] * explained + signs[:, 1:] * (u - explained)
            return jnp.concatenate([signs[:, :1] * v, u], axis=1)
        if self.kind == "resample":
            return residuals[jax.random.choice(key, self.present, (len(residuals),))]
        root = cholesky(residuals.T @ residuals / self.present.size).root
        return jax.random.normal(key, residuals.shape) @ root


class _Observed(NamedTuple):
    """What stays of the real data."""

    data: k.Data  # with any intercept as the first control
    beta: np.ndarray  # (p,) by 2SLS
    signal: np.ndarray  # (n, p) what the instruments add to x, at the observed strength
    rest: np.ndarray  # (n, p + 1) what the controls add to x, and to y besides
    unweight: np.ndarray  # (n, 1) from the weighted rows to the given ones
    noise: _Noise


@dataclass(frozen=True, eq=False)
class Like:
    """The design that `like` returns."""

    beta: Any  # the true coefficient, or (p,) of them
    strength: ArrayLike
    _model: IV
    _observed: _Observed

    def rows(self, key: Array) -> k.Data:
        """Draw one data set from a random key. It is net of any absorbed effects."""
        data, _, signal, rest, unweight, noise = self._observed
        errors = noise(key) * unweight
        if (absorbed := self._model._inputs.effects) is not None:
            errors = jnp.asarray(absorbed.effects.remove(errors))  # type: ignore[arg-type]
        x = jnp.sqrt(self.strength) * signal + rest[:, :-1] + errors[:, :-1]
        y = x @ jnp.atleast_1d(jnp.asarray(self.beta, float)) + rest[:, -1] + errors[:, -1]
        return data._replace(y=y, x=x)

    def model(self, key: Array, **settings: Any) -> IV:
        """The model of one draw. It has the real model's settings, but for those that are given.

        They may be `cov`, `small_sample`, `dtype`, and `IV`'s other arguments on the covariance.
        """
        with precision_for(key, self.beta, self.strength):
            return model_like(self._model, self.rows(key), settings)


def _fit(model: IV, estimator: LinearEstimator = "2sls") -> PyTree:
    """A `LinearFit` for the design's own use, without the warning on many instruments."""
    job = FitJob.checked(model._inputs, False, estimator)
    return run(model._inputs, "fit the model", replace(job, measures_strength=False)).fit


def _labels(model: IV, n: int) -> np.ndarray:
    """The rows whose errors depend on each other: clusters, or blocks of periods."""
    cov = model._inputs.cov
    if cov.kind != "hac":
        return np.arange(n) if cov.clusters is None else np.asarray(cov.clusters)
    grid, length = layout_of(cov).grid, math.ceil(_BLOCK * _fit(model).bandwidth)
    entity, period = (0, np.arange(n)) if grid is None else np.divmod(grid.slots, grid.shape[1])
    return np.unique(entity * (period.max() + 1) + period // length, return_inverse=True)[1]


def _basis(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of some columns, which may be collinear."""
    lengths = np.linalg.norm(columns, axis=0)
    left, values, _ = np.linalg.svd(
        columns / np.where(lengths > 0, lengths, 1), full_matrices=False
    )
    return left[:, values > _COLLINEAR]


def _fitted_share(basis: np.ndarray, residuals: np.ndarray, labels: np.ndarray) -> float:
    """The mean share of residuals that a basis fits, once each label's have a random sign."""
    each = (np.bincount(labels, column * residuals) for column in basis.T)
    return sum(sums @ sums for sums in each) / (residuals @ residuals)


class _TrialF(Computation):
    """Each first-stage F in one draw: with no signal, and what the estimated signal adds to it."""

    sample: k.Sample = shared()
    cov: k.Covariance = shared()
    noise: _Noise = shared()
    effects: PyTree

    def __call__(self, trial: Array) -> Array:
        sample, span = self.sample, self.sample.instruments
        errors = self.noise(jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), trial))
        errors = errors if sample.present is None else errors * sample.present[:, None]
        errors = self.effects(errors)
        errors -= sample.controls.basis @ (sample.controls.basis.T @ errors)

        def f(sign: Array) -> Array:
            w = errors + sign * (span.basis @ span.coordinates)
            new = span._replace(coordinates=span.basis.T @ w)
            explained = new.coordinates.T @ new.coordinates
            on = sample.projection._replace(explained=explained, total=w.T @ w)
            return k.first_stage_f(
                replace(sample, w=w, instruments=new, projection=on), self.cov
            ).value

        # The statistic is quadratic in the signal, so the mean of both signs has no linear term.
        none, plus, minus = jax.lax.map(f, jnp.array([0.0, 1.0, -1.0]))
        return jnp.stack([none, (plus + minus) / 2 - none])


def _shrinkage(model: IV, data: k.Data, noise: _Noise, root: np.ndarray) -> np.ndarray:
    """(p,) the factors on the estimated first stage at which the mean F is the observed one."""
    inputs, observed = model._inputs, model.diagnostics(pretest=False).first_stage_f
    if not np.isfinite(observed).all():
        raise InputError(
            "The first-stage F is not finite, so the instruments' strength is unknown."
        )

    def without_effects(errors: PyTree) -> PyTree:
        if inputs.effects is None:
            return errors
        return inputs.effects.effects.remove(errors / np.where(root > 0, root, 1)) * root

    sample = run_batch(lambda rows: k.prepare(rows, True, inputs.absorbed), (data,))
    work = len(root) * (len(inputs.z_names) + len(inputs.control_names))
    trials = int(np.clip(_TRIAL_WORK / work, _LEAST_TRIALS, _MOST_TRIALS))
    each = run_batch(
        _TrialF(sample, inputs.cov, noise, without_effects), (np.arange(trials),), (trials,)
    )
    floor, gain = np.nanmean(each, axis=0)
    for name, own, least in zip(inputs.x_names, observed, floor, strict=True):
        if own <= least:
            warn(
                f"The first-stage F of {name} is {own:.2f}, and irrelevant instruments would give "
                f"{least:.2f} on average. So they are irrelevant in this design, at any `strength`."
            )
    # Other machines round otherwise, and must still get the same program.
    return np.sqrt(np.maximum(observed - floor, 0) / gain).astype(np.float32).astype(float)


def _observe(model: IV, errors: Errors) -> _Observed:
    inputs = model._inputs
    data: PyTree = inputs.arranged()
    n, p = data.x.shape
    root = np.sqrt(np.ones(n) if data.weights is None else data.weights)[:, None]
    unweight = np.divide(1, root, out=np.zeros_like(root), where=root > 0)
    controls = np.zeros((n, 0)) if data.controls is None else data.controls
    # The bias of 2SLS would pull its residuals towards those of OLS, and so hide the endogeneity.
    w = np.column_stack([data.x, data.y - data.x @ _fit(model, "fuller").params[:p]]) * root
    bases = _basis(controls * root), _basis(np.column_stack([controls, data.z]) * root)
    rest, fitted = (basis @ (basis.T @ w) for basis in bases)

    # Fitting has shrunk the residuals. They are scaled so that a draw's are as large after its fit.
    labels, present, wild = _labels(model, n), np.flatnonzero(root), errors == "wild"
    lost = lost_rows(inputs.absorbed, inputs.cov.nested if wild else 0) / present.size
    residuals = w - fitted
    if wild:
        lost += _fitted_share(bases[1], residuals[:, -1], labels)
    else:
        lost += bases[1].shape[1] / present.size
    residuals /= np.sqrt(max(1 - lost, 1 / present.size))
    noise = _Noise(errors, int(labels.max()) + 1, residuals, labels, present)
    signal = (fitted - rest)[:, :p] * _shrinkage(model, data, noise, root) * unweight
    return _Observed(data, _fit(model).params[:p], signal, rest * unweight, unweight, noise)


# By the model's reading of its rows, which is made anew if they are edited.
_observed: WeakKeyDictionary[object, dict[object, _Observed]] = WeakKeyDictionary()


def like(
    model: IV, beta: Values | None = None, strength: ArrayLike = 1.0, errors: Errors = "wild"
) -> Like:
    """A design with a real model's instruments, controls, weights, clusters and names.

    Each draw makes x and y anew, with errors like the residuals of the first stage and of Fuller's
    estimate. The instruments are valid in it. The estimated first stage holds noise, and so
    overstates their strength. It is scaled down until the mean first-stage F, under the model's
    covariance and over some thousand draws, is the observed one.

    Args:
        model: an `IV` of one real data set.
        beta: the true coefficients of the endogenous regressors; by default those of 2SLS.
        strength: a factor on the concentration parameter, and so nearly on F - 1.
        errors: "wild" gives random signs to the first stage's residuals, and others to the rest of
            the structural ones: by row, by cluster, or under HAC by blocks of twice the bandwidth.
            "resample" draws rows of residuals, and "normal" draws from their covariance. Only
            "wild" keeps heteroskedasticity and dependence.

    Returns:
        A design with `model(key)`, `rows(key)` and the true `beta`. That and `strength` may be
        traced, so call `like` inside the experiment to sweep them.

    Example:
        >>> import numpy as np, jaxgmm as jg
        >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
        >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
        >>> design = jg.designs.like(jg.IV(2 * x + u, x, np.transpose(z)), beta=1.0)
        >>> result = jg.sweep(lambda key: design.model(key).fit().against(1.0))
        >>> print(result.performance().to_frame().coverage[0].round(2))
        0.97
    """
    check_option("errors", errors, get_args(Errors))
    inputs = model._inputs if isinstance(model, IV) else None
    if inputs is None or inputs.batch or inputs.traced or inputs.chosen is not None:
        raise InputError("`like` takes an `IV` model of one real data set.")
    inputs.need_rows("`like`")
    check_one_way("`like`", inputs.cov)
    if inputs.absorbed and inputs.effects is None:
        raise InputError("This model was pickled without its absorbed effects: make it again.")
    known = _observed.setdefault(inputs.reduction(), {})
    if (key := (errors, inputs.changed_roles)) not in known:
        known[key] = _observe(model, errors)
    true: PyTree = known[key].beta if beta is None else hypothesis(beta, (), inputs.x_names, "beta")
    if not is_traced(true) and not np.isfinite(true).all():
        raise InputError("`beta` must be finite.")
    strength = check_number("strength", strength, 0)
    return Like(true[0] if true.size == 1 else true, strength, model, known[key])
