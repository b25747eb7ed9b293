"""`jaxgmm simulate`: how estimators and intervals perform on data like those in a file."""

import argparse
import math
from typing import Any, cast, get_args

import jax
import pandas as pd

from jaxgmm.cli.model_options import model_from, names, set_options
from jaxgmm.cli.output import by_name, show
from jaxgmm.errors import InputError, check_option
from jaxgmm.inputs.options import check_level
from jaxgmm.kernels.estimators.linear_fit import LinearEstimator
from jaxgmm.kernels.estimators.variances.choices import Errors
from jaxgmm.models.linear.robust import Method
from jaxgmm.models.linear.wild import WildOptions
from jaxgmm.results.display import summarise
from jaxgmm.simulation.designs.like_data import like
from jaxgmm.simulation.sweep import sweep

_MEASURES = ("median_bias", "range90", "bias", "rmse", "coverage", "width", "unbounded")


def _verdict(table: pd.DataFrame, level: float, count: int) -> tuple[list[str], list[str]]:
    """The methods whose intervals cover, and some sentences on them and on the others.

    An interval covers if it misses or fails at most 1.5 times as often as it should miss.
    """
    least = max(1 - 1.5 * (1 - level), 0)
    margin = 2 * math.sqrt(least * (1 - least) / count)
    coverage = table["coverage"].fillna(0) * (1 - table["failed"] / count)
    groups = {
        f"Intervals that cover at least {100 * least:g}%": coverage >= least + margin,
        "Intervals that cover less": coverage < least - margin,
        "Too close to tell without more replications": abs(coverage - least) < margin,
    }
    named = {words: list(table["method"][rows]) for words, rows in groups.items()}
    notes = [f"{words}: {', '.join(methods)}." for words, methods in named.items() if methods]
    return next(iter(named.values())), notes


def run(arguments: argparse.Namespace) -> None:
    """Carry out the command."""
    a, level = arguments, check_level(arguments.level)
    estimators = [name for name in names(a.estimators) if name != "none"]
    sets = [name for name in names(a.sets) if name != "none"]
    methods: dict[str, Any] = {name: (*name.split(":", 1), "sandwich")[:2] for name in estimators}
    for name, errors in methods.values():
        check_option("estimator", name, [e for e in get_args(LinearEstimator) if e != "k-class"])
        check_option("errors", errors, get_args(Errors))
    for name in sets:
        check_option("set", name, get_args(Method))
    if a.errors in get_args(Errors):
        raise InputError(
            f"Here, name standard errors after an estimator, as in --estimators 2sls:{a.errors}."
        )
    if not estimators + sets:
        raise InputError("Name at least one estimator or set.")
    options = set_options(sets, WildOptions(a.draws, a.signs))
    model = model_from(a)
    regressors = model._inputs.x_names
    design = like(model, a.beta, a.strength, a.errors)
    truth = by_name(regressors, design.beta.reshape(-1))

    def experiment(key: jax.Array) -> dict[str, Any]:
        drawn, scores = design.model(key), {}
        fits = {name: drawn.fit(how, errors=errors) for name, (how, errors) in methods.items()}
        for regressor, true in truth.items():
            ending = f" ({regressor})" if len(truth) > 1 else ""
            for name, fit in fits.items():
                scores[name + ending] = fit.against(cast(float, true), regressor, level)
            for name in sets:
                found = drawn.confidence_set(cast(Method, name), level, regressor, **options[name])
                scores[name + ending] = found.against(cast(float, true))
        return scores

    performance = sweep(experiment, None, a.replications, a.seed, keep_draws=False).performance(
        level
    )
    table, strength = performance.to_frame(), model.diagnostics(pretest=False).first_stage_f
    trusted, verdict = _verdict(table, level, a.replications)
    record = {
        "replications": a.replications,
        "seed": a.seed,
        "level": level,
        "errors": a.errors,
        "strength": a.strength,
        "beta": truth,
        "first_stage_f": by_name(regressors, strength),
        "performance": table.set_index("method")
        .drop(columns=["rejection", "rejection_se"])
        .to_dict("index"),
        "failures": performance.failures().to_dict("records"),
        "trusted": trusted,
    }
    facts = pd.DataFrame({"true coefficient": truth.values(), "observed F": strength}, list(truth))
    about = [f"In the draws the instruments are valid, with strength {a.strength:g} (observed: 1)."]
    shown = performance.table([m for m in _MEASURES if m != "unbounded" or table[m].any()])  # type: ignore[misc]
    show(a, record, [summarise("Data like yours", facts, about), shown.with_notes(verdict)])
