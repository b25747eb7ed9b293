"""The `jaxgmm` command. JAX is imported only once there is work to do."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from jaxgmm.errors import JaxgmmError

_STUDIES = ("hijs2007", "his2008", "shin2005", "swy2002", "ditraglia2016")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = argparse.ArgumentParser(prog="jaxgmm", description="IV and GMM at simulation scale.")
    commands = parser.add_subparsers(dest="command", required=True)
    reproduce = commands.add_parser("reproduce", help="recompute a paper's tables")
    reproduce.add_argument("study", choices=_STUDIES)
    reproduce.add_argument("--tables", help="such as 3,4 or figure1 (default: all)")
    reproduce.add_argument("--replications", type=int, help="default: the paper's number")
    reproduce.add_argument("--seed", type=int, default=0)
    reproduce.add_argument("--data", type=Path, metavar="FILE", help="CSV for an application")
    reproduce.add_argument("--out", type=Path, metavar="DIR", help="write tables and figures here")
    reproduce.add_argument("--checkpoint", type=Path, metavar="DIR", help="save here, and resume")
    reproduce.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    reproduce.add_argument("--chunk-size", type=int, help="replications in one call to the device")
    reproduce.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    arguments = parser.parse_args(argv)
    try:
        import_module(f"jaxgmm.cli.{arguments.command}").run(arguments)
    except (JaxgmmError, OSError) as error:
        print(f"jaxgmm: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
