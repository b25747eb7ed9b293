"""The kinds of standard errors, and the estimators and covariances for which each is defined."""

from typing import Literal

from jaxgmm.errors import InputError
from jaxgmm.kernels.core.covariance import Covariance, is_two_way

Errors = Literal["sandwich", "hc2", "hc3", "cr2", "cr3", "many", "windmeijer", "misspecified"]

_ROWS = ("homoskedastic", "robust")
_ONE_WAY = (*_ROWS, "cluster")
_ANY = (*_ONE_WAY, "hac", "two-way")
# For each kind of errors, its estimators, and for each of those its covariances.
_DEFINED: dict[str, dict[str, tuple[str, ...]]] = {
    "hc2": dict.fromkeys(["2sls", "ols"], _ROWS),
    "hc3": dict.fromkeys(["2sls", "ols"], _ROWS),
    "cr2": dict.fromkeys(["2sls", "ols"], ("cluster",)),
    "cr3": dict.fromkeys(["2sls", "ols"], ("cluster",)),
    "many": {
        **dict.fromkeys(["liml", "fuller"], ("homoskedastic",)),
        **dict.fromkeys(["hlim", "hful"], _ROWS),
        "cue": (*_ONE_WAY, "hac"),
    },
    "windmeijer": dict.fromkeys(["two-step", "iterated"], ("robust", "cluster", "hac")),
    # With false moments, the noise in a HAC weight would swamp the rest (Hall and Inoue 2003).
    "misspecified": {
        "2sls": _ANY,
        "ujive": _ROWS,
        "one-step": (*_ONE_WAY, "hac"),
        **dict.fromkeys(["two-step", "iterated"], _ONE_WAY),
    },
}
_INSTEAD = {
    ("hc2", "cluster"): 'errors="cr2"',
    ("hc3", "cluster"): 'errors="cr3"',
    ("cr2", "robust"): 'errors="hc2"',
    ("cr3", "robust"): 'errors="hc3"',
    ("many", "robust"): 'the estimator "hful"',
    ("many", "cluster"): 'the estimator "cue"',
    ("many", "hac"): 'the estimator "cue"',
}


def covariance_words(cov: Covariance) -> str:
    """How a message names a covariance."""
    return "two-way clusters" if is_two_way(cov) else f'cov="{cov.kind}"'


def check_one_way(what: str, cov: Covariance) -> None:
    """Refuse a method that takes clusters as independent units, if there are two clusterings."""
    if is_two_way(cov):
        raise InputError(f"{what} is not defined for two-way clusters: pass one clustering.")


def _listed(names: tuple[str, ...]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def check_errors(errors: str, estimator: str, cov: Covariance) -> None:
    """Refuse errors that are not defined for an estimator or a covariance."""
    if errors == "sandwich":
        return
    defined, kind = _DEFINED[errors], "two-way" if is_two_way(cov) else cov.kind
    if estimator not in defined:
        raise InputError(
            f'errors="{errors}" is not defined for the estimator "{estimator}". It goes with '
            f"{_listed(tuple(defined))}."
        )
    if kind not in defined[estimator]:
        instead = f" Use {_INSTEAD[errors, kind]}." if (errors, kind) in _INSTEAD else ""
        one_way = ", with one clustering" if kind == "two-way" else ""
        raise InputError(
            f'errors="{errors}" for "{estimator}" is not defined for {covariance_words(cov)}. It '
            f"goes with {_listed(defined[estimator])}{one_way}.{instead}"
        )
