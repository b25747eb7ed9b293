"""Print results as tables, LaTeX or JSON."""

import argparse
import json
import sys
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxgmm.results.display import Result, Summary
from jaxgmm.results.fit import Fit
from jaxgmm.results.hypothesis_test import Test


def by_name(labels: Iterable[str], values: np.ndarray) -> dict[str, object]:
    """Values as an object."""
    return dict(zip(labels, values, strict=True))


def test_record(test: Test) -> dict[str, object]:
    """A test, for JSON."""
    return {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}


def fit_record(fit: Fit, level: float) -> dict[str, object]:
    """A fit, for JSON."""
    parts = {
        "params": fit.params,
        "std_errors": fit.std_errors,
        "p_values": fit.p_values,
        "conf_int": fit.conf_int(level),
    }
    facts = {
        "estimator": fit.estimator,
        "cov": fit.cov_type,
        "errors": fit.errors,
        "n": fit.n,
        "dropped": fit.dropped,
        "level": level,
        "clusters": fit.clusters,
        "centered": fit.centered,
    }
    return (
        facts
        | {key: by_name(fit.names, part) for key, part in parts.items()}
        | {"j_test": test_record(fit.j_test)}
    )


def _strict(value: object) -> object:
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
    arguments: argparse.Namespace, record: Mapping[str, object], results: Sequence[Result | Summary]
) -> None:
    """Print the record as JSON, or the results as tables."""
    if arguments.json:
        print(json.dumps(_strict(record), indent=1, allow_nan=False))
        return
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    summaries = (part.summary() if isinstance(part, Result) else part for part in results)
    tables = [summary.for_encoding(encoding) for summary in summaries]
    print(*(table.to_latex() if arguments.latex else table for table in tables), sep="\n\n")
