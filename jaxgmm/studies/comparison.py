"""Our simulated cells beside a paper's, with a verdict for each."""

from collections.abc import Iterator
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.simulation.result import SweepResult

Cell = dict[str, Any]
Rows = dict[str, dict[str, float]]  # a sweep's summaries at one point, by output
VALUES = ("value", "mc_se", "as_published", "as_published_se")
_PROPORTIONS = ("coverage", "selection_prob", "power", "pretest_weak_freq")


def by_point(result: SweepResult) -> Iterator[tuple[Cell, Rows]]:
    """Each point of a sweep, with its summaries."""
    groups = result.to_frame().groupby(list(result.points[0]), sort=False)
    for point, (_, rows) in zip(result.points, groups, strict=True):
        yield point, rows.set_index("output").to_dict("index")


def cell(keys: Cell, statistic: str, row: dict[str, float], summary: str, **more: object) -> Cell:
    """A table's cell, from one summary of one output."""
    values = {"value": row[summary], "mc_se": row[f"{summary}_se"]}
    return {**keys, **more, "statistic": statistic, **values}


def _label(value: str | float) -> str:
    """A key in a form that is the same for 1, 1.0 and "1.00"."""
    try:
        return "" if pd.isna(value) else f"{float(value):g}"
    except ValueError:
        return str(value)


def compare(
    name: str, cells: list[Cell], ours: int, theirs: int, extra: bool = False, whole: float = 1
) -> pd.DataFrame:
    """Join `cells`, which hold the key columns, `value` and `mc_se`, to the published table `name`.

    A cell agrees when the gap is within four standard errors, counting both simulations (of `ours`
    and `theirs` replications), plus half of the last printed digit. It is explained when only its
    `as_published` value agrees. A cell's `their_se` stands in for the paper's error, if it has one.
    With `extra`, cells that the paper lacks come last, as new. Frequencies are shares of `whole`.
    """
    with (files("jaxgmm.studies") / "published" / f"{name}.csv").open() as source:
        printed = pd.read_csv(source, dtype=str, keep_default_na=False)
    keys = [column for column in printed.columns if column != "value"]
    computed = pd.DataFrame(cells)
    computed[keys] = computed[keys].map(_label)
    table = printed[keys].map(_label).merge(computed, on=keys, how="left", validate="one_to_one")
    new = computed[~computed.set_index(keys).index.isin(table.set_index(keys).index)]
    table[keys] = printed[keys]
    table["published"] = published = printed["value"].astype(float)
    rounding = printed["value"].map(lambda text: 0.5 * 10.0 ** -len(text.partition(".")[2]))

    def agrees(value: pd.Series, error: pd.Series) -> pd.Series:
        variance = error**2 * (1 + ours / theirs) + table.get("their_se", 0) ** 2
        # A rare event that one simulation never saw still has a variance: pool the two frequencies.
        share = (ours * value + theirs * published) / (ours + theirs)
        pooled = share * (whole - share) * (1 / ours + 1 / theirs)
        counted = table["statistic"].str.endswith(_PROPORTIONS) & ("their_se" not in table)
        variance = variance.where(~counted, pooled)
        reach = 4 * np.sqrt(variance.where(np.isfinite(variance))) + rounding
        return (value == published) | ((value - published).abs() <= reach)

    # A median can lie so near the infinite draws that its error is unbounded.
    verdict = pd.Series(np.where(np.isinf(table["mc_se"]), "undecided", "differs"), table.index)
    if "as_published" in table:
        verdict[agrees(table["as_published"], table["as_published_se"])] = "explained"
    verdict[agrees(table["value"], table["mc_se"])] = "agrees"
    table = table.assign(verdict=verdict)
    if extra:
        table = pd.concat([table, new.assign(verdict="new")], ignore_index=True)
    return table.drop(columns=["their_se", "as_published_se"], errors="ignore")
