"""What `jaxgmm fit` and `jaxgmm select` share: the model from a file, and printing."""

import argparse
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgmm.cli.files import read
from jaxgmm.display import Result
from jaxgmm.models.formula import categorical_terms, formula_inputs
from jaxgmm.models.iv import IV
from jaxgmm.models.results import Fit, Test


def names(text: str | None) -> list[str]:
    """The names in a list with commas."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def model_from(arguments: argparse.Namespace) -> IV:
    """The model that the arguments describe."""
    a = arguments
    words = " ".join(filter(None, [a.formula, a.clusters, a.weights, a.absorb]))
    labels = " ".join(filter(None, [a.clusters, a.absorb, *categorical_terms(a.formula)]))
    data = read(a.file, words, a.encoding, a.separator, a.decimal, a.sheet, labels)
    given = formula_inputs(
        a.formula, data, a.clusters, a.weights, names(a.absorb) or None, strict=True
    )
    cov: Any = a.cov or ("cluster" if a.clusters else "homoskedastic" if a.lags is None else "hac")
    return IV(**given, cov=cov, lags=a.lags, small_sample=a.small_sample)


def by_name(labels: Any, values: Any) -> dict[str, Any]:
    """Values as an object."""
    return dict(zip(labels, values, strict=True))


def test_record(test: Test) -> dict[str, Any]:
    """A test, for JSON."""
    return {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}


def fit_record(fit: Fit, level: float) -> dict[str, Any]:
    """A fit, for JSON."""
    parts = {
        "params": fit.params,
        "std_errors": fit.std_errors,
        "p_values": fit.p_values,
        "conf_int": fit.conf_int(level),
    }
    facts = {"estimator": fit.estimator, "cov": fit.cov_type, "n": fit.n, "level": level}
    return (
        facts
        | {key: by_name(fit.names, part) for key, part in parts.items()}
        | {"j_test": test_record(fit.j_test)}
    )


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity: the first becomes null, and the second a string."""
    if isinstance(value, Mapping):
        return {key: _strict(part) for key, part in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_strict(part) for part in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    return value


def show(
    arguments: argparse.Namespace, record: Mapping[str, Any], results: list[Result | Any]
) -> None:
    """Print the record as JSON, or the results as tables."""
    if arguments.json:
        print(json.dumps(_strict(record), indent=1, allow_nan=False))
    else:
        print(*(part.to_latex() if arguments.latex else part for part in results), sep="\n\n")
