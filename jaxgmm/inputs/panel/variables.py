"""A panel's series and their roles, and the layout that a user's options make of them."""

import numbers
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxgmm.engine.traced import is_traced
from jaxgmm.errors import InputError
from jaxgmm.inputs.arrays import check_size
from jaxgmm.kernels.panel.layout import Column, LagRange, Layout

# The nearest and the furthest lag, with None for all that there are. None alone stands for no lag.
Lags = tuple[int, int | None] | None
Gmm = Mapping[str, Lags]

ALL_VALID_LAGS = (2, None)
FEWER_INSTRUMENTS = "Use collapse=True, or fewer lags in `gmm`, such as (2, 3)."


class Source(NamedTuple):
    """A series whose lags are instruments."""

    series: int
    lags: Lags
    outcome_lag: int | None  # if the series is the outcome, or a lag of it, which


class Variables(NamedTuple):
    """A panel's data, before any option about the estimator."""

    series: list[np.ndarray]  # NaN where unobserved. The first is the outcome.
    outcome: str
    regressors: dict[str, Column]
    own: dict[str, Column]  # instruments that are transformed as the regressors are
    sources: dict[str, Source]
    autoregressive: tuple[int, ...]  # the positions of the regressors that are lags of the outcome
    first: int  # the first period that can have all the regressors
    periods: tuple[str, ...]  # a label for each
    own_outcome_lags: dict[str, int]  # those of `own` that are known to be lags of the outcome


def check_gmm(gmm: object) -> Gmm:
    """The option `gmm` as a dict, whose values are pairs of lags or None."""
    if gmm is None:
        return {}
    if not isinstance(gmm, Mapping) or not all(isinstance(name, str) for name in gmm):
        raise InputError('`gmm` must be a dict of names and lags, such as {"y": (2, None)}.')
    for name, lags in gmm.items():
        if lags is None:
            continue
        is_pair = isinstance(lags, tuple | list) and len(lags) == 2
        given = lags[: 1 if lags[1] is None else 2] if is_pair else [None]
        if not all(isinstance(lag, numbers.Integral) and int(lag) >= 0 for lag in given):
            raise InputError(
                f"The lags of {name!r} must be a pair of whole numbers from 0, such as (2, 4), or "
                f"(2, None) for all from 2 on. They are {lags!r}."
            )
    return gmm


def _lag_range(name: str, source: Source, periods: int) -> LagRange:
    assert source.lags is not None
    nearest, furthest = source.lags
    if source.outcome_lag is not None and nearest + source.outcome_lag < 2:
        raise InputError(
            f"Lag {nearest} of {name!r} holds the differenced error, so it is no valid instrument. "
            f"Start at {2 - source.outcome_lag}. Stata's gmm(L.y) is (2, None) for y."
        )
    if furthest is not None and furthest < nearest:
        raise InputError(
            f"The lags {source.lags} of {name!r} give no instrument: put the nearest first."
        )
    if nearest >= periods:
        raise InputError(
            f"The lags {source.lags} of {name!r} give no instrument, as there are only {periods} "
            "periods."
        )
    last = periods - 1 if furthest is None else min(furthest, periods - 1)
    return LagRange(source.series, int(nearest), int(last))


def _observed_periods(variables: Variables) -> list[int]:
    """The periods in which any unit has all its variables. If they are traced, all that could."""
    count, first = len(variables.periods), variables.first
    if is_traced(variables.series):
        return list(range(first, count))
    missing = np.zeros((), bool)
    for j, lag in {Column(0), *variables.regressors.values(), *variables.own.values()}:
        missing = missing | np.isnan(variables.series[j][..., first - lag : count - lag])
    return (first + np.flatnonzero(~missing.reshape(-1, count - first).all(axis=0))).tolist()


def layout_of(
    variables: Variables,
    system: bool,
    collapse: bool,
    time_effects: bool,
    orthogonal: bool,
    intercept: bool,
) -> Layout:
    """The model's layout. Only a system has an intercept."""
    periods, first = len(variables.periods), variables.first
    if periods < first + 2:
        raise InputError(
            f"There are too few periods: the regressors' lags take {first}, and removing the "
            f"units' effects takes two more, but there are {periods}."
        )
    for name, lag in variables.own_outcome_lags.items():
        if lag < 2 or system or orthogonal:
            raise InputError(
                f"{name!r} holds the error, so it is no valid instrument. The outcome's lags go in "
                "`gmm`."
            )
    sources = {name: own for name, own in variables.sources.items() if own.lags is not None}
    intercept = intercept and system
    effects = _observed_periods(variables) if time_effects else []
    if intercept or not system:  # then the first period is the base
        effects = effects[1:]
    layout = Layout(
        periods,
        first,
        tuple(variables.regressors.values()),
        tuple(variables.own.values()),
        tuple(_lag_range(name, source, periods) for name, source in sources.items()),
        tuple(effects),
        intercept,
        system,
        collapse,
        orthogonal,
    )
    units = variables.series[0].shape[-2]
    remedy = f"The panel has {units:,} units and {periods:,} periods. {FEWER_INSTRUMENTS}"
    check_size(units, layout.q, remedy)
    if layout.q < layout.p:
        raise InputError(
            f"The model is not identified: it has {layout.q} instruments for {layout.p} "
            "parameters. Name more lags in `gmm`, or use more periods."
        )
    return layout
