"""Chapter 5 of Shin (2005): RMSC with other penalties and searches, and with 16 instruments."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm import kernels as k
from jaxgmm.kernels.selection.relevance import Penalty
from jaxgmm.studies.comparison import Cell, Rows, by_point, cell, compare
from jaxgmm.studies.figures import Figure, Panel, density
from jaxgmm.studies.his2008 import GRID, PATTERNS, REPLICATIONS, draw, pretests
from jaxgmm.studies.request import Outputs, Request

# Each search has tables without selection (or None), with RMSC alone, and with each pretest first.
_SEARCHES: dict[tuple[int, str, str], tuple[str | None, ...]] = {
    (8, "nested", "bic"): ("5.1", "5.2", "5.3", "5.4"),
    (8, "nested", "aic"): (None, "5.5", "5.6", "5.7"),
    (8, "all", "bic"): (None, "5.8", "5.9", "5.10"),
    (16, "nested", "bic"): ("5.11", "5.12", "5.13", "5.14"),
}
TABLES = tuple(table for tables in _SEARCHES.values() for table in tables if table)
# The instruments, the rule and the design. The text gives all but concentration and rho.
_DENSITIES: dict[str, tuple[int, int, dict[str, list[float]]]] = {
    "figure5.1": (8, 1, {"concentration": [10.0], "rho": [0.9], "pattern": [1.0]}),
    "figure5.2": (16, 2, {"concentration": [25.0], "rho": [0.9], "pattern": [3.0]}),
    "figure5.3": (8, 2, {"concentration": [25.0], "rho": [0.9], "pattern": [2.0]}),
}
FIGURES = tuple(_DENSITIES)
_SUMMARIES = {
    "median_bias": "median",
    "wald_coverage": "mean",
    "wald_median_width": "median",
    "ar_coverage": "mean",
    "ar_median_width": "median",
}


def _experiment(
    key: Array, *, search: tuple[int, str, Penalty], **design: float
) -> dict[str, Array]:
    """Each output runs over four rules: no selection, RMSC, and RMSC after each pretest."""
    q, candidates, penalty = search
    gram = draw(key, q, **design)
    family = k.all_subsets(q) if candidates == "all" else k.nested_subsets(q)
    chosen = k.search(k.rmsc(gram, penalty), family).chosen

    def outcome(mask: Array) -> dict[str, Array]:
        on = k.project(gram, mask)
        fit, ar = k.tsls(on), k.ar_set(on, f_form=False)
        wald = k.wald_interval(fit)
        values = (fit.params[0], wald.covers(0.0), wald.width, ar.covers(0.0), ar.width)
        return dict(zip(_SUMMARIES, values, strict=True), t=fit.params[0] / jnp.sqrt(fit.cov[0, 0]))

    both = jax.vmap(outcome)(jnp.stack([jnp.ones(q, bool), chosen]))
    keeps_all = jnp.array([True, False, *pretests(k.project(gram), q)])
    outputs = {name: jnp.where(keeps_all, pair[0], pair[1]) for name, pair in both.items()}
    code = chosen @ (1 << jnp.arange(q, dtype=jnp.int32))
    return outputs | {"weak": keeps_all, "chosen": code}


def _kinds(
    table: str, search: tuple[int, str, str], pattern: str, code: np.ndarray
) -> dict[str, np.ndarray]:
    """Which draws fall in each of a table's categories. Bit j of `code` marks instrument j."""
    q, size = search[0], np.bitwise_count(code)
    if search[1] == "nested":
        last = {"I": 4, "II": 11, "III": 4}[pattern] if table in ("5.13", "5.14") else q
        pooled = {f"{last + 1}-{q}": size > last} if last < q else {}
        return {str(j): size == j for j in range(1, last + 1)} | pooled
    if pattern == "I":
        first = code % 2 == 1
        some = first & (size > 1) & (size < q)
        return {"1R": code == 1, "1R/I*": some, "I": ~first, "All": size == q}
    if pattern == "II":
        return {f"{j}Z": size == j for j in range(1, q + 1)}
    return {f"{j}S": code == 2**j - 1 for j in range(1, q + 1)} | {"Others": code & (code + 1) != 0}


def _cells(
    table: str, rule: int, point: Cell, rows: Rows, code: np.ndarray, weak: np.ndarray
) -> list[Cell]:
    pattern = PATTERNS[point["pattern"]]
    keys = {key: point[key] for key in GRID} | {"pattern": pattern}
    if rule > 0:
        keys["selected"] = ""
    cells = [cell(keys, name, rows[f"{name}[{rule}]"], how) for name, how in _SUMMARIES.items()]
    if rule > 0:
        cells.append(cell(keys, "pretest_weak_freq", rows[f"weak[{rule}]"], "mean"))
        for kind, hit in _kinds(table, point["search"], pattern, code).items():
            share = np.mean(hit & ~weak[:, rule])
            row = {"mean": share, "mean_se": np.sqrt(share * (1 - share) / hit.size)}
            cells.append(cell(keys, "selection_prob", row, "mean", selected=kind))
    return cells


def _figure(request: Request, name: str) -> Figure:
    q, rule, grid = _DENSITIES[name]
    result = request.sweep(_experiment, grid | {"search": [(q, "nested", "bic")]}, REPLICATIONS)
    rules = {
        f"All {q} instruments": 0,
        "RMSC" if rule == 1 else "RMSC after the bias pretest": rule,
    }
    errors, t = result.draws("median_bias")[0], result.draws("t")[0]
    low, high = np.quantile(errors, [0.0005, 0.9995])
    x, z = np.linspace(low, high, 200), np.linspace(-4, 5, 200)
    first = {label: density(errors[:, j], x) for label, j in rules.items()}
    second = {label: density(t[:, j], z) for label, j in rules.items()}
    second["N(0, 1)"] = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    point = result.points[0]
    return Figure(
        f"Figure {name[6:]}: pattern {PATTERNS[point['pattern']]}, "
        f"concentration {point['concentration']:g}, rho = {point['rho']}",
        [
            Panel("(a) 2SLS estimate", "estimate (true value 0)", "density", x, first),
            Panel("(b) t statistic", "t", "density", z, second),
        ],
    )


def reproduce(request: Request) -> Outputs:
    """Tables 5.1 to 5.14 and Figures 5.1 to 5.3."""
    for search, tables in _SEARCHES.items():
        wanted = [
            (table, rule) for rule, table in enumerate(tables) if table and table in request.wanted
        ]
        if not wanted:
            continue
        result = request.sweep(_experiment, GRID | {"search": [search]}, REPLICATIONS)
        points = list(
            zip(by_point(result), result.draws("chosen"), result.draws("weak"), strict=True)
        )
        for table, rule in wanted:
            cells = [c for at, code, weak in points for c in _cells(table, rule, *at, code, weak)]
            name = f"shin2005_table{table.replace('.', '_')}"
            yield name, compare(name, cells, result.replications, REPLICATIONS)
    for figure in FIGURES:
        if figure in request.wanted:
            yield f"shin2005_{figure.replace('.', '_')}", _figure(request, figure)
