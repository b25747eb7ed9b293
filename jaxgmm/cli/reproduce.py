"""`jaxgmm reproduce`: print a study's tables, and write them and its figures to a folder."""

import argparse
import sys
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

import pandas as pd

from jaxgmm.errors import InputError, check_option
from jaxgmm.studies.request import Outputs, Request


def _tally(table: pd.DataFrame) -> str:
    counts = table["verdict"].value_counts()
    compared = len(table) - counts.get("new", 0)
    parts = [f"{counts.get('agrees', 0)} of {compared} cells agree"] if compared else []
    if "explained" in counts:
        parts.append(f"{counts['explained']} more agree when computed as the paper did")
    if "new" in counts:
        parts.append(f"{counts['new']} cells are not in the paper")
    return "; ".join(parts)


def _spelling(name: str) -> str:
    return name.strip().lower().replace(".", "").replace("_", "")


def _wanted(study: ModuleType, arguments: argparse.Namespace) -> tuple[str, ...]:
    """The named tables and figures, or by default all that the other arguments allow."""
    names = study.TABLES + study.FIGURES
    lacking: dict[str, str] = {}
    if arguments.data is None:
        lacking |= dict.fromkeys(getattr(study, "NEED_DATA", ()), "--data")
    if arguments.out is None or not find_spec("matplotlib"):
        lacking |= dict.fromkeys(study.FIGURES, '--out, and matplotlib from the "plot" extra')
    wanted = names
    if arguments.tables is not None:
        known = {_spelling(name): name for name in names}
        wanted = [known.get(_spelling(name), name.strip()) for name in arguments.tables.split(",")]
    for name in wanted:
        check_option("table", name, names)
    for need in dict.fromkeys(lacking.values()):
        if missing := ", ".join(name for name in wanted if lacking.get(name) == need):
            if arguments.tables is not None:
                raise InputError(f"For {missing}, you need {need}.")
            print(f"Leaving out {missing}, for which you need {need}.", file=sys.stderr)
    return tuple(name for name in dict.fromkeys(wanted) if name not in lacking)


def _client(address: str | None) -> AbstractContextManager[object]:
    if address is None:
        return nullcontext()
    if not find_spec("distributed"):
        raise InputError('--scheduler needs Dask: install the "dask" extra.')
    return import_module("distributed").Client(address)


def run(arguments: argparse.Namespace) -> None:
    """Carry out the command."""
    study = import_module(f"jaxgmm.studies.{arguments.study}")
    given = (arguments.replications, arguments.seed, arguments.data, arguments.checkpoint)
    wanted = _wanted(study, arguments)
    if arguments.out is not None:
        arguments.out.mkdir(parents=True, exist_ok=True)
    with _client(arguments.scheduler) as client:
        options = {"client": client, "chunk_size": arguments.chunk_size, "dtype": arguments.dtype}
        options["same_experiment"] = arguments.same_experiment
        _show(study.reproduce(Request(wanted, *given, options)), arguments.out)


def _show(outputs: Outputs, out: Path | None) -> None:
    for name, made in outputs:
        if not isinstance(made, pd.DataFrame):
            assert out is not None  # figures are not wanted without it
            made.save(out / f"{name}.png")
            print(f"Drew {out / name}.png")
            continue
        if out is not None:
            made.to_csv(out / f"{name}.csv", index=False)
        print(name, made.to_string(index=False, float_format="{:.4f}".format, na_rep=""), sep="\n")
        print(_tally(made) if "verdict" in made else "", end="\n\n")
