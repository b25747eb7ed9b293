"""The `jaxgmm` command. JAX is imported only once there is work to do."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from jaxgmm.errors import JaxgmmError, check_option


def _reproduce(arguments: argparse.Namespace) -> None:
    study = import_module(f"jaxgmm.studies.{arguments.study}")
    wanted = study.TABLES if arguments.tables is None else arguments.tables.split(",")
    tables = [table.strip() for table in wanted]
    for table in tables:
        check_option("table", table, study.TABLES)
    if arguments.out is not None:
        arguments.out.mkdir(parents=True, exist_ok=True)
    replications = study.REPLICATIONS if arguments.replications is None else arguments.replications
    for name, frame in study.reproduce(tables, replications, arguments.seed).items():
        if arguments.out is not None:
            frame.to_csv(arguments.out / f"{name}.csv", index=False)
        print(name, frame.to_string(index=False, float_format="{:.4f}".format), sep="\n")
        print(f"{(frame['verdict'] == 'agrees').sum()} of {len(frame)} cells agree\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = argparse.ArgumentParser(prog="jaxgmm", description="IV and GMM at simulation scale.")
    commands = parser.add_subparsers(dest="command", required=True)
    reproduce = commands.add_parser("reproduce", help="recompute a paper's tables")
    reproduce.add_argument("study", choices=["hijs2007"])
    reproduce.add_argument("--tables", help="such as 3,4 (default: all)")
    reproduce.add_argument("--replications", type=int, help="default: the paper's number")
    reproduce.add_argument("--seed", type=int, default=0)
    reproduce.add_argument("--out", type=Path, metavar="DIR", help="write each table here as CSV")
    try:
        _reproduce(parser.parse_args(argv))
    except (JaxgmmError, OSError) as error:
        print(f"jaxgmm: {error}", file=sys.stderr)
        return 2
    return 0
