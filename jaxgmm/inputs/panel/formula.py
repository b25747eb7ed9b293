"""A panel from a formula, and a table with a row for each unit and period."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from formulaic.parser.types import Term

from jaxgmm.engine.traced import is_traced
from jaxgmm.errors import InputError, warn
from jaxgmm.inputs.containers import Container
from jaxgmm.inputs.formula.functions import LAGS
from jaxgmm.inputs.formula.parts import INTERCEPT, Parts, parse_equation, parse_terms
from jaxgmm.inputs.formula.table import Table
from jaxgmm.inputs.panel.grid import Grid, LaidOut
from jaxgmm.inputs.panel.variables import ALL_VALID_LAGS, Gmm, Source, Variables
from jaxgmm.kernels.panel.layout import Column

_DEEPEST_LAG = 12  # at which a column is recognised as the lag of another
_SAME = 1e-6  # the relative difference between a column and a copy that was stored in float32
_ROUNDED = 0.05  # and between a lag and a rounded copy, in the series' usual change


class Request(NamedTuple):
    """The arguments of `DynamicPanel.from_formula` that say what to read."""

    formula: str
    entity: Container
    time: Container
    gmm: Gmm
    instruments: str | None
    system: bool


class _Term(NamedTuple):
    """The outcome, or a term in `gmm`."""

    values: np.ndarray
    reads: set[str]  # the columns from which it is computed
    outcome_lag: int | None  # as in `Source`


def _changes(series: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # an infinite value is reported later
        return np.diff(series, prepend=np.nan)


def _lag_between(column: np.ndarray, series: np.ndarray) -> int | None:
    """The lag of `series` that a column equals wherever both are observed, if there is one."""
    changes = _changes(series)
    changes = changes[np.isfinite(changes)]
    usual = changes.std() if changes.size else 0
    for lag in range(min(_DEEPEST_LAG + 1, series.shape[1])):
        later, earlier = column[:, lag:], series[:, : series.shape[1] - lag]
        both = np.isfinite(later) & np.isfinite(earlier)
        later, earlier = later[both], earlier[both]
        if not later.size:
            continue
        is_rounded = np.mean((later - earlier) ** 2) < (_ROUNDED * min(usual, earlier.std())) ** 2
        if (lag and is_rounded) or np.abs(later - earlier).max() < _SAME * np.ptp(earlier):
            return lag
    return None


def _check_exogenous(own: LaidOut, y: np.ndarray, alone: bool) -> None:
    """Check the regressors that instrument themselves. They may be `alone` as instruments."""
    for name, column in own.items():
        if _lag_between(_changes(column), y) is not None:
            raise InputError(
                f"The outcome is a change in {name!r}, which therefore cannot instrument itself. "
                'Name its variable in `gmm`, as in {"y": (2, None)} for "dy ~ lag(y)".'
            )
    if alone:
        warn(
            "No regressor is a lag of the outcome and `gmm` is empty, so each instruments itself, "
            "as in least squares. Name in `gmm` any that is not strictly exogenous. If all are, "
            "give the outcome None there."
        )


def _grid(request: Request, data: Container, caller: Mapping[str, object], from_file: bool) -> Grid:
    options = [part for part in (request.entity, request.time) if isinstance(part, str)]
    words = " ".join([request.formula, request.instruments or "", *request.gmm, *options])
    table = Table(data, words, from_file, request.time, request.entity)
    if not len(table):
        raise InputError("There are no rows.")
    return Grid(table, caller)


def _gmm_term(grid: Grid, name: str, outcome: _Term) -> _Term:
    terms = parse_terms(name)
    (_, values), reads = grid.series(f"{name!r} in `gmm`", terms), grid.reads(terms)
    lag = _lag_between(values, outcome.values)
    is_current = not set(LAGS) & set(re.findall(r"\w+", name))
    if lag is None and is_current and reads == outcome.reads:
        lag = 0  # such as Y, where the outcome is log(Y)
    return _Term(values, reads, lag)


def _not_computed_from(grid: Grid, parts: Parts, doubtful: list[_Term]) -> LaidOut:
    """The columns of the regressors that are computed from none of the `doubtful` terms."""

    def is_computed(term: Term) -> bool:
        return any(other.reads and other.reads <= grid.reads([term]) for other in doubtful)

    computed = list(filter(is_computed, parts.controls))
    rest = [term for term in parts.controls if term not in computed]
    if rest in ([], [INTERCEPT]):
        return {}
    # The others stand by, so that categories are coded on the same rows.
    return grid.columns(parts._replace(controls=rest, x=computed))["controls"]


def _variables(grid: Grid, parts: Parts, gmm: Gmm) -> Variables:
    name, y = grid.series("The left side", parts.y)
    outcome = _Term(y, grid.reads(parts.y), 0)
    named = {own: _gmm_term(grid, own, outcome) for own in gmm}
    blocks = grid.columns(parts)
    regressors, further = blocks["controls"], blocks["z"]
    candidates = _not_computed_from(grid, parts, [outcome, *named.values()])
    lags = {own: _lag_between(one, y) for own, one in (candidates | regressors | further).items()}
    exogenous = {
        own: column
        for own, column in candidates.items()
        if lags[own] is None and all(_lag_between(column, t.values) is None for t in named.values())
    }

    autoregressive = tuple(j for j, own in enumerate(regressors) if lags[own])
    is_dynamic = autoregressive or any(outcome.reads <= grid.reads([t]) for t in parts.controls)
    if is_dynamic and all(term.outcome_lag is None for term in named.values()):
        named, gmm = {name: outcome} | named, {name: ALL_VALID_LAGS, **gmm}
    _check_exogenous(exogenous, y, alone=not named and not further)

    columns = regressors | exogenous | further
    place = {own: Column(1 + j) for j, own in enumerate(columns)}
    sources = {
        own: Source(1 + len(columns) + j, gmm[own], term.outcome_lag)
        for j, (own, term) in enumerate(named.items())
    }
    series = [blocks["y"][name], *columns.values(), *(term.values for term in named.values())]
    observed = np.flatnonzero(~np.isnan(series[0]).all(axis=0))
    first, count = int(observed[0]), int(observed[-1]) + 1
    return Variables(
        series=[one[:, :count] for one in series],
        outcome=name,
        regressors={own: place[own] for own in regressors},
        own={own: place[own] for own in exogenous | further},
        sources=sources,
        autoregressive=autoregressive,
        first=first,
        periods=grid.labels()[:count],
        own_outcome_lags={own: lag for own in further if (lag := lags[own]) is not None},
    )


def formula_variables(
    request: Request, data: Container, caller: Mapping[str, object], from_file: bool = False
) -> tuple[Variables, bool]:
    """The variables, and whether the formula has an intercept.

    A regressor instruments itself unless it is computed from the outcome or a variable in `gmm`,
    or has the values of one of their lags.
    """
    if isinstance(data, Mapping) and is_traced(list(data.values())):
        raise InputError(
            "A panel's formula cannot be evaluated on traced columns. Pass arrays of shape "
            "(units, periods) to `DynamicPanel` itself."
        )
    left, right = parse_equation(request.formula)
    further, intercept = parse_terms(request.instruments or ""), INTERCEPT in right
    right = [term for term in right if term != INTERCEPT]
    if not right:
        raise InputError("The formula has no regressor.")
    constant = [INTERCEPT] if intercept or not request.system else []  # categories then have a base
    parts = Parts(left, constant + right, [], further)
    return _variables(_grid(request, data, caller, from_file), parts, request.gmm), intercept
