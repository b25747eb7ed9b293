"""Tables 1 to 4 of Hall, Inoue, Jana and Shin (2007): 2SLS after selection by RMSC."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm import kernels as k
from jaxgmm.simulation.designs.linear_iv import LinearIV
from jaxgmm.simulation.result import SweepResult
from jaxgmm.studies.comparison import Cell, by_point, cell, compare
from jaxgmm.studies.request import Outputs, Request

TABLES = ("1", "2", "3", "4")
FIGURES = ()
REPLICATIONS = 10_000
_GRID: dict[str, list[float]] = {"sample_size": [100, 500], "r2": [0.1, 0.5]}
_KINDS = ("1R", "2R", "1R/I", "2R/I*", "I", "All")


def _design(n: int, direction: Array, r2: float, beta: float, rho: float) -> LinearIV:
    """The design whose first stage points along `direction` and has the given R-squared."""
    return LinearIV(n, direction * jnp.sqrt(r2 / (1 - r2) / (direction @ direction)), beta, rho)


def _outcome(gram: k.Gram, mask: Array, beta: float) -> dict[str, Array]:
    fit = k.tsls(k.project(gram, mask))
    return {"error": fit.params[0] - beta, "covered": k.wald_interval(fit, 0.9).covers(beta)}


def _nested(key: Array, *, sample_size: int, r2: float) -> dict[str, Array]:
    """Section 3: the first 1 to 12 instruments, then RMSC's choice among those sets."""
    gram = _design(sample_size, jnp.eye(12)[0], r2, 0.0, 0.5).gram(key)
    chosen = k.search(k.rmsc(gram), k.nested_subsets(12)).chosen
    masks = jnp.vstack([jnp.tri(12, dtype=bool), chosen])
    return jax.vmap(lambda mask: _outcome(gram, mask, 0.0))(masks) | {"size": chosen.sum()}


def _all_subsets(key: Array, *, sample_size: int, r2: float, rho: float) -> dict[str, Array]:
    """Section 5: RMSC over all subsets of two relevant and six irrelevant instruments."""
    direction = jnp.array([0.6243, 0.3660, 0, 0, 0, 0, 0, 0])
    gram = _design(sample_size, direction, r2, 0.1, rho).gram(key)
    chosen = k.search(k.rmsc(gram), k.all_subsets(8)).chosen
    good, idle = chosen[:2].sum(), chosen[2:].sum()
    kinds = [
        (good == 1) & (idle == 0),
        (good == 2) & (idle == 0),
        (good == 1) & (idle > 0),
        (good == 2) & (idle > 0) & (idle < 6),
        good == 0,
        chosen.all(),
    ]
    return _outcome(gram, chosen, 0.1) | {"kind": jnp.stack(kinds)}


def _nested_cells(result: SweepResult) -> dict[str, list[Cell]]:
    cells: dict[str, list[Cell]] = {"1": [], "2": [], "3": []}
    for (point, rows), sizes in zip(by_point(result), result.draws("size"), strict=True):
        for j, label in enumerate([*range(1, 13), "rmsc"]):
            error, covered = rows[f"error[{j}]"], rows[f"covered[{j}]"]
            cells["1"].append(cell(point, "median_bias", error, "median", instruments=label))
            cells["2"].append(cell(point, "coverage", covered, "mean", instruments=label))
        size = dict(rows["size"])
        size |= {"variance": size["sd"] ** 2, "variance_se": 2 * size["sd"] * size["sd_se"]}
        size |= {"mode": float(np.bincount(sizes).argmax()), "mode_se": 0.0}
        for summary in ("mean", "median", "mode", "variance"):
            cells["3"].append(cell(point, f"selected_{summary}", size, summary))
    return cells


def _subset_cells(result: SweepResult) -> list[Cell]:
    cells = []
    for point, rows in by_point(result):
        cells.append(cell(point, "median_bias", rows["error"], "median", selected=""))
        cells.append(cell(point, "coverage", rows["covered"], "mean", selected=""))
        for j, kind in enumerate(_KINDS):
            cells.append(cell(point, "selection_prob", rows[f"kind[{j}]"], "mean", selected=kind))
    return cells


def reproduce(request: Request) -> Outputs:
    """Tables 1 to 4."""
    cells = {}
    if set(request.wanted) - {"4"}:
        result = request.sweep(_nested, _GRID, REPLICATIONS)
        cells = _nested_cells(result)
    if "4" in request.wanted:
        result = request.sweep(_all_subsets, _GRID | {"rho": [0.1, 0.5, 0.9]}, REPLICATIONS)
        cells["4"] = _subset_cells(result)
    for table in request.wanted:
        name = f"hijs2007_table{table}"
        yield name, compare(name, cells[table], result.replications, REPLICATIONS)
