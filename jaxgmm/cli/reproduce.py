"""`jaxgmm reproduce`: print a study's tables, and write them and its figures to a folder."""

import argparse
import sys
from importlib import import_module
from importlib.util import find_spec

import pandas as pd

from jaxgmm.errors import InputError, check_option
from jaxgmm.studies.request import Request


def _tally(table: pd.DataFrame) -> str:
    counts = table["verdict"].value_counts()
    compared = len(table) - counts.get("new", 0)
    parts = [f"{counts.get('agrees', 0)} of {compared} cells agree"] if compared else []
    if "explained" in counts:
        parts.append(f"{counts['explained']} more agree when computed as the paper did")
    if "new" in counts:
        parts.append(f"{counts['new']} cells are not in the paper")
    return "; ".join(parts)


def run(arguments: argparse.Namespace) -> None:
    """Carry out the command."""
    study, out = import_module(f"jaxgmm.studies.{arguments.study}"), arguments.out
    if arguments.tables is None:
        wanted = study.TABLES + study.FIGURES
        if study.FIGURES and not (out and find_spec("matplotlib")):
            print('The figures need --out, and matplotlib from the "plot" extra.', file=sys.stderr)
            wanted = study.TABLES
    else:
        wanted = tuple(dict.fromkeys(name.strip() for name in arguments.tables.split(",")))
    for name in wanted:
        check_option("table", name, study.TABLES + study.FIGURES)
        if out is None and name in study.FIGURES:
            raise InputError("A figure needs a folder: pass --out.")
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
    for name, made in study.reproduce(Request(wanted, arguments.replications, arguments.seed)):
        if not isinstance(made, pd.DataFrame):
            made.save(out / f"{name}.png")
            print(f"Drew {out / name}.png")
            continue
        if out is not None:
            made.to_csv(out / f"{name}.csv", index=False)
        print(name, made.to_string(index=False, float_format="{:.4f}".format, na_rep=""), sep="\n")
        print(_tally(made) if "verdict" in made else "", end="\n\n")
