"""The command line's options."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from jaxgmm.errors import printable

_STUDIES = ("hijs2007", "his2008", "shin2005", "swy2002", "ditraglia2016")
_ESTIMATOR = "2sls (default), liml, fuller, hful, ujive, two-step, cue and more"
_SETS = "some of ar,clr (the default), k, selected-clr, jackknife-ar, wild-wald, wild-ar, or none"
_ERRORS = "sandwich (default), hc2, hc3, cr2, cr3, many, windmeijer or misspecified"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)}. See --help.\n")


def _file_command(
    commands: "argparse._SubParsersAction[_Parser]", name: str, summary: str, example: str
) -> Callable[..., argparse.Action]:
    warning = "A formula is evaluated as Python, so run only formulas that you trust."
    command = commands.add_parser(name, help=summary, description=summary, epilog=warning)
    add = command.add_argument
    add("file", type=Path, help="CSV, TSV, Excel, Stata or Parquet")
    add("formula", help=f'such as "{example}"')
    add("--level", type=float, default=0.95, help="of intervals and tests (default: 0.95)")
    output = command.add_mutually_exclusive_group()
    output.add_argument("--json", action="store_true", help="print JSON")
    output.add_argument("--latex", action="store_true", help="print LaTeX")
    group = command.add_argument_group("if the file is ambiguous")
    group.add_argument("--encoding")
    group.add_argument("--separator")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    group.add_argument("--sheet")
    return add


def _model_command(
    commands: "argparse._SubParsersAction[_Parser]", name: str, summary: str
) -> Callable[..., argparse.Action]:
    add = _file_command(commands, name, summary, "y ~ w + [x ~ z1 + z2]")
    add("--cov", help="homoskedastic (default), robust, cluster or hac")
    add("--clusters", metavar="COLUMNS", help="one, or two with a comma; implies --cov cluster")
    add("--lags", type=float, help="Newey-West lags; implies --cov hac")
    add("--weights", metavar="COLUMN", help="inversely proportional to the error's variance")
    add("--absorb", metavar="COLUMNS", help="fixed effects, with commas between")
    add("--time", metavar="COLUMN", help="each row's period or date, for lag() and --cov hac")
    add("--entity", metavar="COLUMN", help="each row's unit in a panel, for lag() and --cov hac")
    add("--small-sample", action="store_true", help="correct the variances, and use t and F")
    return add


def _panel_command(commands: "argparse._SubParsersAction[_Parser]") -> None:
    add = _file_command(commands, "panel", "difference or system GMM", "y ~ lag(y) + x")
    add("--entity", metavar="COLUMN", required=True, help="each row's unit")
    add("--time", metavar="COLUMN", required=True, help="each row's period or date")
    add(
        "--gmm",
        action="append",
        metavar="NAME=LAGS",
        help="a variable's lags as instruments, such as x=1:3, or y=2: for all from 2 on, which is "
        "the outcome's default; repeatable",
    )
    add("--instruments", metavar="TERMS", help='further instruments, such as "z1 + z2"')
    add("--system", action="store_true", help="add the equations in levels")
    add("--collapse", action="store_true", help="one instrument for each lag")
    add("--time-effects", action="store_true", help="add a dummy for each period")
    add("--transformation", default="differences", help="differences (default) or orthogonal")
    add("--estimator", default="two-step", help="one-step, two-step (default), iterated or cue")
    add("--errors", help="windmeijer (the default where it applies), sandwich or many")
    add(
        "--sets",
        default="none",
        help="for the outcome's lags: some of s, k and clr (default: none)",
    )


def _sets(add: Callable[..., argparse.Action]) -> None:
    add("--sets", default="ar,clr", help=_SETS)
    add("--draws", type=int, help="of the wild bootstraps (default: 999, or all up to 4096)")
    add("--signs", default="rademacher", help="of the wild bootstraps: rademacher (default), webb")


def parser() -> argparse.ArgumentParser:
    """The parser of all the commands."""
    top = _Parser(prog="jaxgmm", description="IV and GMM at simulation scale.")
    commands = top.add_subparsers(dest="command", required=True)

    add = _model_command(commands, "fit", "estimates, diagnostics and weak-instrument-robust sets")
    add("--estimator", default="2sls", help=_ESTIMATOR)
    add("--errors", default="sandwich", help=_ERRORS)
    _sets(add)
    add("--seed", type=int, default=0, help="of the wild bootstraps")

    add = _model_command(commands, "select", "choose instruments")
    add("--estimator", default="2sls", help=_ESTIMATOR)
    add(
        "--criterion",
        help="rmsc (default), ccic, donald-newey, lasso, msc, downward-j, a pair such as "
        "msc-rmsc, or fmsc",
    )
    add("--penalty", default="bic", help="bic (default), hq or aic")
    add("--candidates", default="all", help="all (default) or nested")
    add("--keep", metavar="NAMES", help="instruments that every candidate holds")
    add(
        "--suspect", action="append", metavar="NAMES", help="for fmsc: a,b or BLOCK=a,b; repeatable"
    )
    add("--target", metavar="NAME", help="for fmsc and donald-newey: the coefficient of interest")
    add("--positive-part", action="store_true", help="for fmsc: no negative squared bias")
    add("--draws", type=int, default=10_000, help="for fmsc's intervals")
    add("--seed", type=int, default=0)

    add = _model_command(commands, "simulate", "bias and coverage on data like those in the file")
    add("--replications", type=int, default=1000, help="default: 1000")
    add(
        "--estimators",
        default="ols,2sls,liml,fuller",
        help="each may name its standard errors, as in liml:many (default: ols,2sls,liml,fuller)",
    )
    _sets(add)
    add("--beta", type=float, help="the true coefficient (default: that of 2SLS)")
    add("--strength", type=float, default=1.0, help="a factor on the observed one (default: 1)")
    add("--errors", default="wild", help="wild (default), resample or normal")
    add("--seed", type=int, default=0)

    _panel_command(commands)

    add = commands.add_parser("reproduce", help="recompute a paper's tables").add_argument
    add("study", choices=_STUDIES)
    add("--tables", help="such as 3,4 or figure1 (default: all)")
    add("--replications", type=int, help="default: the paper's number")
    add("--seed", type=int, default=0)
    add("--data", type=Path, metavar="FILE", help="CSV for an application")
    add("--out", type=Path, metavar="DIR", help="write tables and figures here")
    add("--checkpoint", type=Path, metavar="DIR", help="save here, and resume")
    add("--same-experiment", action="store_true", help="resume it after an upgrade too")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--chunk-size", type=int, help="replications in one call to the device")
    add("--dtype", choices=["float64", "float32"], default="float64")
    return top
