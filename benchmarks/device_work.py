"""The workloads of the GPU check, the most important first. They need only jaxgmm itself."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxgmm as jg

STRONG_PAIR = [0.8, 0.5, 0, 0, 0, 0, 0, 0]


def _scores(estimates, **flags):
    """`against`'s numbers apart from its flags, which are judged each on their own."""
    return {"flags": {"covered": estimates.pop("covered"), **flags}, "estimates": estimates}


def tsls(key):
    fit = jg.designs.LinearIV(1000, STRONG_PAIR, rho=0.5).model(key).fit()
    return _scores(fit.against(0.0), j=fit.j_test.rejects())


def search(key):
    selection = jg.designs.LinearIV(100, STRONG_PAIR, rho=0.5).model(key).select("rmsc")
    return _scores(selection.fit.against(0.0), chosen=selection.chosen)


def cue(key):
    fit = jg.designs.Euler(200, 0.97, 2.0, 0.9).model(key).fit("cue")
    return _scores(fit.against(2.0, "risk_aversion"), status=fit.status)


def intervals(key):
    design = jg.designs.LinearIV(100, [0.3, 0.3, 0.3, 0.4], rho=0.5, direct=[0, 0, 0, 0.1])
    choice = design.model(key, cov="robust").fmsc([3])
    one, two = (choice.interval(kind).against(0.0) for kind in ("one-step", "two-step"))
    return _scores(two | {"one-step": one["width"]}, one_step=one["covered"])


def rows(key):
    design = jg.designs.LinearIV(400, [0.1] * 30, rho=0.5, clusters=100, error_correlation=0.3)
    return _scores(design.model(key).fit().against(0.0))


def panel(key):
    fit = jg.designs.Panel(100, 7, 0.5).model(key).fit()
    return _scores(fit.against(0.5), j=fit.j_test.rejects())


def given_data(count, n=100, q=8):
    """The first data sets are the same for any count."""
    draws = np.random.default_rng(0).standard_normal((count, n, q + 2))
    z, u, v = np.ascontiguousarray(draws[..., :q]), draws[..., q], draws[..., q + 1]
    x = 0.8 * z[..., 0] + 0.5 * z[..., 1] + 0.5 * u + v
    return x + u, x, z


def given(data):
    fit = jg.IV(*data, cov="robust").fit()
    outputs = {"estimates.error": fit.params - 1, "estimates.std_error": fit.std_errors}
    return outputs | {"flags.status": np.asarray(fit.status)}


class Workload(NamedTuple):
    title: str
    experiment: Callable[[jax.Array], dict] | None  # None for the batch of given data
    on_cpu: int  # replications, which take about half a second on 16 cores
    on_device: int


WORKLOADS = {
    "2sls": Workload("2SLS", tsls, 2**22, 2**26),
    "search": Workload("RMSC over 255 subsets", search, 2**21, 2**25),
    "cue": Workload("Nonlinear CUE", cue, 2**16, 2**20),
    "intervals": Workload("Intervals after the FMSC", intervals, 2**14, 2**18),
    "rows": Workload("Clusters and 30 instruments", rows, 2**15, 2**18),
    "panel": Workload("Two-step GMM on a panel", panel, 2**17, 2**21),
    "given": Workload("A batch of given data", None, 2**16, 2**16),
}
