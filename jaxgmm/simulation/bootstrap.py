"""The bootstrap of one data set, which is a sweep over its resamples."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgmm import kernels as k
from jaxgmm.engine.batches import run_batch
from jaxgmm.engine.devices import PyTree
from jaxgmm.errors import InputError, check_option
from jaxgmm.kernels.estimators.variances.choices import check_one_way
from jaxgmm.kernels.inference.resampling import draw_groups, wild_draw
from jaxgmm.models.gmm import GMM
from jaxgmm.models.iv import IV
from jaxgmm.models.procedure import Procedure, Verb
from jaxgmm.simulation.bootstrap_result import Bootstrap
from jaxgmm.simulation.experiment.outputs import flat_outputs
from jaxgmm.simulation.summaries import elements
from jaxgmm.simulation.sweep import sweep

Kind = Literal["pairs", "cluster", "wild"]


def _check_first_stage(data: k.Data, absorbed: int) -> None:
    """Refuse wild draws if the instruments fit every row, as they may before a lasso."""
    rows = len(data.y) if data.weights is None else np.count_nonzero(data.weights)
    columns = sum(part.shape[1] for part in (data.z, data.controls) if part is not None)
    if absorbed + columns < rows:
        return
    sample = run_batch(partial(k.prepare, careful=True, absorbed=absorbed), (data,))
    if sample.projection.df < 1:  # by their rank
        raise InputError(
            "Wild draws need first-stage residuals, so more rows than instruments and controls."
        )


def _resampler(
    procedure: Procedure, kind: str, params: np.ndarray
) -> Callable[[jax.Array], tuple[PyTree, k.Covariance]]:
    data, cov, n = procedure.data, procedure.cov, procedure.n
    labels = np.asarray(cov.clusters) if cov.kind == "cluster" else np.arange(n)
    linear = isinstance(data, k.Data)
    if kind == "wild":
        assert procedure.wild is not None
        positions, fixed_x = procedure.wild
        _check_first_stage(data, procedure.absorbed)

        def flipped(key: jax.Array) -> tuple[PyTree, k.Covariance]:
            true = None if positions is None else jnp.asarray(params[list(positions)], float)
            return wild_draw(key, jax.tree.map(jnp.asarray, data), labels, true, fixed_x), cov

        return flipped
    padded = np.ptp(np.bincount(labels)) > 0
    if padded and not linear:
        raise InputError("The cluster bootstrap of a `GMM` needs clusters of equal size.")

    def resample(key: jax.Array) -> tuple[PyTree, k.Covariance]:
        rows, new, weights = draw_groups(key, labels)
        drawn = jax.tree.map(lambda a: jnp.asarray(a)[rows] if a.shape[:1] == (n,) else a, data)
        if padded:
            drawn = drawn._replace(
                weights=weights * (1 if drawn.weights is None else drawn.weights)
            )
        if procedure.leaves_out:  # the copies of a row or a cluster make one cluster
            copies, count = jnp.asarray(labels)[rows], int(labels.max()) + 1
            return drawn, replace(cov, kind="cluster", clusters=copies, groups=count)
        return drawn, replace(cov, clusters=new) if cov.kind == "cluster" else cov

    return resample


def _procedure(model: IV | GMM, verb: Verb, arguments: dict[str, Any]) -> tuple[Procedure, bool]:
    """What to resample, and whether the verb is a function of a model.

    Such a function shows itself by its arguments, or by asking the first for one of the verbs.
    """
    if not callable(verb):
        return model._procedure(verb, arguments), False
    try:
        inspect.signature(verb).bind(*[None] * (2 if isinstance(model, IV) else 1), **arguments)
    except TypeError:
        return model._procedure(lambda *_: 0.0, {}), True
    except ValueError:  # it has no signature
        pass
    procedure = model._procedure(verb, arguments)
    try:
        with jax.enable_x64():
            jax.eval_shape(procedure.apply, procedure.data, procedure.cov)
    except AttributeError as error:
        if not hasattr(type(model), error.name or ""):
            raise
        return procedure, True
    return procedure, False


def _of_models(
    model: IV | GMM,
    function: Callable[[IV | GMM], object],
    procedure: Procedure,
    kind: Kind,
    replications: int,
    seed: int,
    options: Mapping[str, Any],
) -> Bootstrap:
    """The bootstrap of a function from a model to a dict."""
    with jax.enable_x64():
        outputs = flat_outputs(function(model))
    on_data = elements({name: np.asarray(value, float)[None] for name, value in outputs.items()})
    resample = _resampler(procedure, kind, np.zeros(0))

    def experiment(key: jax.Array) -> Any:
        return function(model._resampled(*resample(key), copies=kind != "wild"))

    # The draws are the result, so they are kept whatever the options say.
    result = sweep(experiment, None, replications, seed, **{**options, "keep_draws": True})
    each = elements({name: result.draws(name)[0] for name in outputs})
    if list(each) != list(on_data):
        raise InputError(
            f"The function gives {', '.join(on_data)} on the data, and {', '.join(each)} on a "
            "resample. Return numbers whose shapes do not depend on the data."
        )
    params, draws = np.concatenate(list(on_data.values())), np.column_stack(list(each.values()))
    return Bootstrap(
        kind, tuple(each), params, draws.astype(float), None, result, _facts=model._facts
    )


def bootstrap(
    model: IV | GMM,
    verb: Verb = "fit",
    kind: Kind | None = None,
    replications: int = 999,
    seed: int = 0,
    *,
    sweep_options: Mapping[str, Any] | None = None,
    **arguments: object,
) -> Bootstrap:
    """Repeat an estimator or a selection rule on resamples of a model's one data set.

    The resamples are the replications of a `sweep`. Percentile intervals are the quantiles of the
    estimates over them. They fail with weak instruments, and after a selection.

    Args:
        model: an `IV` or a `GMM` of one data set.
        verb: "fit", "select" or, for `IV`, "fmsc". Or a function from a model to a dict, as an
            experiment returns it. Or one from a kernel's `Sample` and `Covariance` (for `GMM`, the
            data) to numbers.
        kind: "pairs" draws rows, and "cluster" the model's clusters. "wild" flips the signs of the
            estimator's and the first stage's residuals, by row or by cluster; for a function, those
            of 2SLS. By default, one of the first two.
        replications: how many resamples to draw.
        seed: fixes the resamples.
        sweep_options: for `sweep`, such as `checkpoint` or `client`.
        **arguments: those of the verb, by name.

    Returns:
        A `Bootstrap`, with `draws` of shape (replications, estimates), `std_errors` and `conf_int`.

    Example:
        >>> import numpy as np, jaxgmm as jg
        >>> u, v, *z = np.random.RandomState(0).normal(size=(5, 200))
        >>> x = z[0] + 0.5 * z[1] + 0.5 * u + v
        >>> model = jg.IV(2 * x + u, x, np.transpose(z))
        >>> jg.bootstrap(model, replications=200).conf_int()[0].round(2)
        array([1.83, 2.04])
    """
    if not isinstance(model, IV | GMM) or model._inputs.batch or model._inputs.traced:
        raise InputError("The bootstrap takes an `IV` or a `GMM` model of one concrete data set.")
    procedure, takes_model = _procedure(model, verb, arguments)
    own: Kind = "cluster" if procedure.cov.kind == "cluster" else "pairs"
    kind = kind or own
    check_option("kind", kind, get_args(Kind))
    if procedure.cov.kind == "hac":
        raise InputError("These resamples would lose the serial correlation of a HAC model.")
    check_one_way("The bootstrap", procedure.cov)
    if procedure.minds_copies and kind != "wild":
        raise InputError(
            "A row's copies in a resample would undo this estimator's jackknife: use kind=\"wild\"."
        )
    if kind not in (own, "wild"):
        raise InputError('The kind "cluster" goes with cov="cluster", and "pairs" with the others.')
    if kind == "wild" and procedure.wild is None:
        raise InputError(
            "The wild bootstrap needs `IV`, and makes every instrument valid. So it cannot repeat "
            f'a choice of valid instruments, or the FMSC: use the kind "{own}".'
        )
    if takes_model:
        assert callable(verb)
        function = partial(verb, **arguments)
        return _of_models(model, function, procedure, kind, replications, seed, sweep_options or {})
    found = run_batch(procedure.apply, (procedure.data, procedure.cov), ())
    if not np.isfinite(found["params"]).any():
        raise InputError(
            "The procedure fails on the data themselves: call it on the model to see why."
        )
    resample = _resampler(procedure, kind, found["params"])

    def experiment(key: jax.Array) -> dict[str, jax.Array]:
        return procedure.apply(*resample(key))

    result = sweep(experiment, None, replications, seed, **sweep_options or {})
    frequencies = None
    if "chosen" in found:
        frequencies = pd.Series(np.nanmean(result.draws("chosen")[0], axis=0), procedure.moments)
    names = procedure.names or tuple(f"value{j + 1}" for j in range(found["params"].size))
    draws = result.draws("params")[0]
    return Bootstrap(kind, names, found["params"], draws, frequencies, result, _facts=model._facts)
