"""Hall, Inoue and Shin (2008): fourteen strategies of pretest, selection and inference."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxgmm import kernels as k
from jaxgmm.simulation.designs import LinearIV
from jaxgmm.studies.comparison import Cell, Rows, by_point, cell, compare
from jaxgmm.studies.request import Outputs, Request

TABLES = (*"12345678", "clr", "all-subsets")
FIGURES = ()
REPLICATIONS = 10_000
# The patterns are floats in the grid, so that all three share a compilation.
GRID = {"concentration": [1.0, 10, 25, 50], "rho": [0.1, 0.5, 0.9], "pattern": [1.0, 2, 3]}
PATTERNS = {1: "I", 2: "II", 3: "III"}
_BETAS = (0.05, 0.1, 0.5)
_GROUPS = ((1, 2, 3), (4, 5, 6), (7, 8, 9, 10), (11, 12, 13, 14))  # two tables each
_WITH_K = (3, 6, 8, 10, 12, 14)
_WITH_RMSC = (4, 5, 6, 11, 12, 13, 14)


class Pretests(NamedTuple):
    """Whether each of Stock and Yogo's tests fails to reject weak instruments."""

    bias: Array
    size: Array


def draw(key: Array, q: int, concentration: float, rho: float, pattern: float) -> k.Gram:
    """Equations 33 to 38: one relevant instrument, equal ones, or ones of declining strength."""
    shapes = [np.eye(q)[0], np.ones(q), (1 - np.arange(1, q + 1) / (q + 1)) ** 4]
    shape = jnp.select([pattern == number for number in PATTERNS], shapes)
    return LinearIV(100, shape * jnp.sqrt(concentration * q / 100 / (shape @ shape)), 0, rho).gram(
        key
    )


def pretests(full: k.Projection, q: int) -> Pretests:
    """The tests of a relative bias above 5%, and of a size above 10%."""
    f = k.cragg_donald(full)
    return Pretests(f < k.stock_yogo("tsls_bias", 0.05, q), f < k.stock_yogo("tsls_size", 0.1, q))


def strategies(
    full: k.Projection, chosen: k.Projection, weak: Pretests, score_set: Any = k.k_set
) -> dict[int, k.Intervals]:
    """The confidence set of each strategy in section 5, from all instruments and RMSC's choice."""
    wald, ar, score = k.wald_interval(k.tsls(full)), k.ar_set(full), score_set(full)
    selected = k.wald_interval(k.tsls(chosen))
    return {
        1: wald,
        2: ar,
        3: score,
        4: selected,
        5: k.ar_set(chosen),
        6: score_set(chosen),
        7: k.either(weak.bias, ar, wald),
        8: k.either(weak.bias, score, wald),
        9: k.either(weak.size, ar, wald),
        10: k.either(weak.size, score, wald),
        11: k.either(weak.bias, ar, selected),
        12: k.either(weak.bias, score, selected),
        13: k.either(weak.size, ar, selected),
        14: k.either(weak.size, score, selected),
    }


def experiment(key: Array, *, variant: str, **design: float) -> dict[str, Array]:
    """One replication. The variant "clr" puts CLR in K's place; "all-subsets" widens the search."""
    gram = draw(key, 8, **design)
    family = k.all_subsets(8) if variant == "all-subsets" else k.nested_subsets(8)
    full, chosen = k.project(gram), k.project(gram, k.search(k.rmsc(gram), family).chosen)
    weak = pretests(full, 8)
    sets = strategies(full, chosen, weak, k.clr_set if variant == "clr" else k.k_set)
    first, second = k.tsls(full).params[0], k.tsls(chosen).params[0]
    outputs = {"error 1": first, "error 4": second, "weak 7": weak.bias, "weak 9": weak.size}
    outputs |= {"error 11": jnp.where(weak.bias, first, second)}
    outputs |= {"error 13": jnp.where(weak.size, first, second)}
    for number in {"clr": _WITH_K, "all-subsets": _WITH_RMSC}.get(variant, sets):
        found = sets[number]
        outputs |= {f"covered {number}": found.covers(0.0), f"width {number}": found.width}
        # A true coefficient of beta shifts every set by beta, and changes nothing else.
        outputs[f"power {number}"] = 1 - found.covers(-jnp.array(_BETAS))
    return outputs


def _cells(point: Cell, rows: Rows, number: int) -> tuple[list[Cell], list[Cell]]:
    """A strategy's cells at one point: those on its intervals, and those on its power."""
    keys = point | {"pattern": PATTERNS[point["pattern"]], "strategy": number}
    kinds = (
        ("median_bias", "error", "median"),
        ("pretest_weak_freq", "weak", "mean"),
        ("coverage", "covered", "mean"),
        ("median_width", "width", "median"),
    )
    intervals = [
        cell(keys, statistic, rows[name], summary)
        for statistic, output, summary in kinds
        if (name := f"{output} {number}") in rows
    ]
    if number == 13:  # Table 7 prints the mean under "median bias"
        row = rows["error 13"]
        intervals[0] |= {"as_published": row["mean"], "as_published_se": row["mean_se"]}
    powers = [
        cell(keys, "power", rows[f"power {number}[{j}]"], "mean", beta=beta)
        for j, beta in enumerate(_BETAS)
    ]
    return intervals, powers


def reproduce(request: Request) -> Outputs:
    """Tables 1 to 8, with the widths of K's sets; then the two variants that the paper lacks."""
    if tables := [int(table) for table in request.wanted if table.isdigit()]:
        result = request.sweep(
            experiment, GRID | {"variant": ["paper"]}, REPLICATIONS, keep_draws=False
        )
        points = [({key: point[key] for key in GRID}, rows) for point, rows in by_point(result)]
        for table in tables:
            group, kind = divmod(table - 1, 2)
            cells = [c for at in points for n in _GROUPS[group] for c in _cells(*at, n)[kind]]
            name = f"his2008_table{table}"
            yield name, compare(name, cells, result.replications, REPLICATIONS, extra=True)
    for variant, numbers in (("clr", _WITH_K), ("all-subsets", _WITH_RMSC)):
        if variant in request.wanted:
            result = request.sweep(
                experiment, GRID | {"variant": [variant]}, REPLICATIONS, keep_draws=False
            )
            parts = [part for at in by_point(result) for n in numbers for part in _cells(*at, n)]
            table = pd.DataFrame([c for part in parts for c in part])
            columns = [*GRID, "beta", "strategy", "statistic", "value", "mc_se"]
            yield (
                f"his2008_{variant.replace('-', '_')}",
                table[columns].assign(published=np.nan, verdict="new"),
            )
