"""The linear model's fit: its arguments, its job and its result."""

from collections.abc import Hashable
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from jaxgmm.engine.chunks import PyTree
from jaxgmm.errors import InputError, check_option, warn
from jaxgmm.inputs import options
from jaxgmm.inputs.options import check_count
from jaxgmm.kernels.core.covariance import Covariance, lost_rows
from jaxgmm.kernels.core.sample import Sample
from jaxgmm.kernels.estimators.linear_fit import LinearEstimator, linear_fit
from jaxgmm.kernels.estimators.sandwich import LinearFit
from jaxgmm.models.linear_runner import Checks, LinearRunner
from jaxgmm.results.failures import as_status
from jaxgmm.results.fit import Fit
from jaxgmm.results.hypothesis_test import Test

_GMM = ("one-step", "two-step", "iterated")
_HARMLESS_INSTRUMENTS = 2  # spare ones, whose bias in 2SLS needs no warning


def _warn_of_absorbed_bias(runner: LinearRunner) -> None:
    """Absorbing mixes a row's error into its level's other rows, which JIVE does not leave out."""
    share = lost_rows(runner.absorbed, runner.cov.nested) / runner.data.y.shape[-1]
    if share * (len(runner.z_names) - len(runner.x_names)) > _HARMLESS_INSTRUMENTS:
        warn(
            f"With these absorbed effects, JIVE keeps about {share:.0%} of the bias of 2SLS. "
            "Cluster by their levels, so that it leaves out whole levels, or use LIML."
        )


def fit_request(
    runner: LinearRunner,
    small_sample: bool,
    estimator: str,
    kappa: float | None,
    alpha: float | None,
    weight_matrix: ArrayLike | None,
    max_steps: int,
) -> tuple[dict[str, np.ndarray], dict[str, Hashable]]:
    """Check the arguments of `IV.fit`, and return the traced and the static ones of `fit_job`."""
    check_option("estimator", estimator, get_args(LinearEstimator))
    check_count("max_steps", max_steps, 1)
    if alpha is not None and estimator != "fuller":
        raise InputError('`alpha` applies only to the estimator "fuller".')
    if weight_matrix is not None and estimator not in _GMM:
        raise InputError(f"`weight_matrix` applies only to the estimators {', '.join(_GMM)}.")
    if estimator == "jive":
        _warn_of_absorbed_bias(runner)
    extra = {}
    rank, q = len(runner.batch), len(runner.z_names)
    for name, value in (("kappa", kappa), ("alpha", alpha)):
        if value is not None:
            extra[name] = np.full((1,) * rank, options.check_number(name, value))
    if weight_matrix is not None:
        controls = [runner.control_names[j] for j in runner.user_order(0)]
        weight = options.weight_matrix(weight_matrix, runner.z_names, controls, runner.batch)
        order = np.argsort(runner.user_order(q))[: weight.shape[-1]]
        extra["weight"] = weight[..., order, :][..., order]
    return extra, {"estimator": estimator, "small_sample": small_sample, "max_steps": max_steps}


def fit_job(sample: Sample, cov: Covariance, extra: dict[str, Any], **static: Any) -> LinearFit:
    """Fit one data set."""
    return linear_fit(sample, cov=cov, **extra, **static)


def as_fit(
    runner: LinearRunner,
    fit: PyTree,
    checks: Checks,
    estimator: str,
    outcome: str,
    small_sample: bool,
) -> Fit:
    """The user's result from each data set's `LinearFit`."""
    good = fit.status == 0
    p, names = len(runner.x_names), runner.x_names + runner.control_names
    order, params, cov = runner.user_order(p), fit.params, fit.cov
    if checks.dropped.any() and good.any():  # a control that no data set can use is left out
        gone = checks.dropped[good].all(axis=0)
        order = [j for j in order if j < p or not gone[j - p]]
    if order != list(range(len(names))):
        params, cov = params[..., order], cov[..., order, :][..., order]
    name = "Sargan's J" if runner.cov.kind == "homoskedastic" else "Hansen's J"
    return Fit(
        estimator=estimator,
        cov_type=runner.cov.kind,
        outcome=outcome,
        names=tuple(names[j] for j in order),
        params=params,
        cov=cov,
        j_test=Test(name, fit.j.statistic[()], fit.j.df[()], as_status(fit.j.status)),
        sigma2=fit.sigma2[()],
        kappa=fit.kappa[()],
        bandwidth=fit.bandwidth[()],
        steps=fit.steps[()],
        n=fit.n.astype(int)[()],
        df_resid=fit.df_resid[()] if small_sample else None,
        status=as_status(fit.status),
    )
