"""`jaxgmm fit`: estimates, diagnostics, and confidence sets that hold with weak instruments."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from typing import cast, get_args

import numpy as np
import pandas as pd

from jaxgmm.cli.model_options import model_from, names, set_options
from jaxgmm.cli.output import by_name, fit_record, show, test_record
from jaxgmm.errors import EstimationError, check_option
from jaxgmm.inputs.options import check_level
from jaxgmm.kernels.estimators.linear_fit import LinearEstimator
from jaxgmm.kernels.estimators.variances.choices import Errors
from jaxgmm.models.linear.robust import Method
from jaxgmm.models.linear.wild import WildOptions
from jaxgmm.results.diagnostics import MEASURES, TESTS, Diagnostics
from jaxgmm.results.display import summarise


def _diagnostics_record(found: Diagnostics) -> dict[str, object]:
    record = {name: getattr(found, name) for name in MEASURES}
    record = {name: by_name(found.names, v) if np.ndim(v) else v for name, v in record.items()}
    record |= {name: test_record(test) for name in TESTS if (test := getattr(found, name))}
    record |= {} if found.jackknife_f is None else {"jackknife_f": found.jackknife_f}
    return record | {"weak": found.weak, "unavailable": found.unavailable}


def run(arguments: argparse.Namespace) -> None:
    """Carry out the command. Its parts compile side by side."""
    check_level(arguments.level)
    check_option("estimator", arguments.estimator, get_args(LinearEstimator))
    for method in names(arguments.sets):
        check_option("set", method, (*get_args(Method), "none"))
    check_option("errors", arguments.errors, get_args(Errors))
    wild = WildOptions(arguments.draws, arguments.signs, arguments.seed)
    options = set_options(names(arguments.sets), wild)
    model = model_from(arguments)
    wanted = [
        (name, cast(Method, method))
        for name in model._inputs.x_names
        for method in names(arguments.sets)
        if method != "none"
    ]
    with ThreadPoolExecutor(3) as pool:
        fitting, diagnosing = (
            pool.submit(model.fit, arguments.estimator, errors=arguments.errors),
            pool.submit(model.diagnostics),
        )
        searches = [
            pool.submit(model.confidence_set, method, arguments.level, name, **options[method])
            for name, method in wanted
        ]
        fit, diagnostics = fitting.result(), diagnosing.result()
    sets: dict[str, dict[str, np.ndarray | None]] = {name: {} for name, _ in wanted}
    rows, notes = [], []
    for (name, method), search in zip(wanted, searches, strict=True):
        try:
            found = search.result()
        except EstimationError as error:
            sets[name][method] = None
            notes.append(str(error))
            rows.append({"coefficient": name, "test": method, "set": "not available"})
            continue
        sets[name][method] = found.pieces
        rows.append({"coefficient": name, "test": found.method, "set": found.text})
    record = fit_record(fit, arguments.level) | {"diagnostics": _diagnostics_record(diagnostics)}
    notes = list(dict.fromkeys(notes))
    table = pd.DataFrame(rows, columns=["coefficient", "test", "set"])
    needs_strength = {"wald", "wild-wald"} & set(options)
    kind = "confidence sets" if needs_strength else "sets that are robust to weak instruments"
    robust = summarise(f"{100 * arguments.level:g}% {kind}", table, notes)
    record |= {"confidence_sets": sets, "notes": notes}
    tables = [fit.summary(arguments.level), diagnostics.summary()]
    show(arguments, record, [*tables, robust] if wanted else tables)
