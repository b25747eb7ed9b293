"""Recompute published tables through the command line, and judge their verdicts."""

from importlib.resources import files

import pandas as pd

from jaxgmm.cli import main

PUBLISHED = files("jaxgmm.studies") / "published"


def file_name(study, table):
    """The name of a table's CSV, both among the published ones and in the output."""
    if table[0].islower():  # a variant that the paper lacks
        return f"{study}_{table.replace('-', '_')}.csv"
    return f"{study}_table{table.replace('.', '_' if table[0].isdigit() else '')}.csv"


def reproduce(study, tables, folder, replications=None, data=None):
    """The frames of the comma-separated `tables`, by name. Each has every published cell."""
    options = {"tables": tables, "out": folder, "replications": replications, "data": data}
    given = [f"--{name}={value}" for name, value in options.items() if value is not None]
    assert main(["reproduce", study, *given]) == 0
    found = {}
    for table in tables.split(","):
        name = file_name(study, table)
        found[table] = pd.read_csv(folder / name)
        printed = len(pd.read_csv(PUBLISHED / name)) if (PUBLISHED / name).is_file() else 0
        assert (found[table].verdict != "new").sum() == printed
    return found


def assert_agrees(table, explained=False):
    """Every published cell agrees, or is explained in a row where `explained` allows that."""
    good = table.verdict.isin(["agrees", "new"]) | ((table.verdict == "explained") & explained)
    assert good.all(), f"\n{table[~good].to_string()}"
