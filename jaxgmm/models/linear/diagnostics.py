"""Compute the linear model's diagnostics."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm import kernels as k
from jaxgmm.engine.computation import shared
from jaxgmm.engine.devices import PyTree
from jaxgmm.engine.traced import is_traced
from jaxgmm.errors import InputError, warn
from jaxgmm.kernels.core.status import Status, first_failure
from jaxgmm.kernels.diagnostics.strength import EffectiveF, Measure, rank_test
from jaxgmm.models.linear.inputs import LinearInputs
from jaxgmm.models.linear.jackknife_ar import (
    JackknifeForm,
    PretestJob,
    cells_of,
    distinct_rows,
    has_many_controls,
)
from jaxgmm.models.linear.sources import Linear
from jaxgmm.models.runner import Job, run, run_quietly
from jaxgmm.results.diagnostics import MANY_INSTRUMENTS, MEASURES, PRETEST, TESTS, Diagnostics
from jaxgmm.results.failures import as_status
from jaxgmm.results.hypothesis_test import as_test

_MOST_ROWS_UNASKED, _MOST_LEVELS_UNASKED = 4096, 64


class _Found(NamedTuple):
    parts: dict[str, Any]
    ranks: list[k.Statistic]
    q: Array
    status: Array


def _everything(sample: k.Sample, cov: k.Covariance, suspects: ArrayLike | None) -> _Found:
    on = sample.projection
    nothing, absent = (
        jnp.full_like(on.n, jnp.nan),
        first_failure(on.status, jnp.int32(Status.NOT_APPLICABLE)),
    )
    rank, plain = k.kleibergen_paap(sample, cov), cov.kind == "homoskedastic"
    parts = {
        "first_stage_f": k.first_stage_f(sample, cov),
        "partial_r2": Measure(k.partial_r2(on), on.status),
        "conditional_f": k.conditional_f(sample, cov),
        "concentration": Measure(k.concentration(on), on.status),
        "cragg_donald": Measure(k.cragg_donald(on), on.status),
        "kleibergen_paap": rank.f,
        "effective_f": (
            k.effective_f(sample, cov)
            if on.p == 1
            else EffectiveF(nothing, nothing, nothing, nothing, absent)
        ),
        "kleibergen_paap_lm": rank.lm,
        "kleibergen_paap_wald": rank.wald,
        "hahn_hausman": k.hahn_hausman(on) if plain else k.Statistic(nothing, nothing, absent),
        "durbin_wu_hausman": k.durbin_wu_hausman(sample, cov),
        "j_test": k.linear_fit(sample, cov=cov).j,
    }
    if suspects is not None:
        parts["c_test"] = k.c_test(sample, jnp.arange(sample.z.shape[1])[::-1] < suspects, cov)
    ranks = [rank_test(sample, cov, below) for below in range(on.p - 1)]
    ranks.append(rank_test(sample, cov, on.p - 1) if plain else rank.lm)
    return _Found(parts, ranks, on.q, on.status)


class _DiagnosticsJob(Job[Linear, _Found]):
    suspects: int | None = shared()  # the number of instruments, from the last, for the C test

    def __call__(self, subject: Linear) -> _Found:
        return _everything(*subject, self.suspects)


def _suits_pretest(inputs: LinearInputs) -> bool:
    """Whether the jackknife F is defined and of use, and its absorbed effects are cheap."""
    if len(inputs.x_names) > 1 or len(inputs.z_names) < MANY_INSTRUMENTS:
        return False
    if inputs.cov.kind in ("cluster", "hac") or inputs.n is not None or has_many_controls(inputs):
        return False
    if inputs.effects is None:
        return not inputs.absorbed
    levels = sorted(codes.max() + 1 for codes in inputs.effects.effects.codes)
    return sum(levels[:-1]) <= _MOST_LEVELS_UNASKED


def _pretest_job(inputs: LinearInputs, wanted: bool | None) -> PretestJob | None:
    """The job for the jackknife F. Unasked, it runs only with many instruments, and if cheap."""
    if wanted not in (None, True, False):
        raise InputError(f"`pretest` must be True, False or None, not {wanted!r}.")
    if not (_suits_pretest(inputs) if wanted is None else wanted):
        return None
    if len(inputs.x_names) > 1:
        raise InputError("The jackknife F needs one endogenous regressor.")
    cells = cells_of(inputs)
    if wanted is None and distinct_rows(inputs, cells) > _MOST_ROWS_UNASKED:
        return None
    return PretestJob(JackknifeForm.checked(inputs, cells, "The jackknife F"))


def diagnose(inputs: LinearInputs, suspect: tuple[int, ...], pretest: bool | None) -> Diagnostics:
    """Compute every diagnostic, and warn of those that the data cannot support."""
    pretest_job = _pretest_job(inputs, pretest)
    # The suspect ones go last, so that they are dropped if they are collinear with trusted ones.
    inputs = inputs.reordered(
        np.argsort(np.isin(range(len(inputs.z_names)), suspect), kind="stable")
    )
    job = _DiagnosticsJob(len(set(suspect)) or None)
    computed: PyTree = run(inputs, "compute the diagnostics", job)
    parts, ranks, q, status = computed
    found: dict[str, Any] = {name: parts[name].value[()] for name in MEASURES} | {"c_test": None}
    if pretest_job is not None:
        parts["jackknife_f"] = run_quietly(inputs, pretest_job)
        found["jackknife_f"] = parts["jackknife_f"].value[()]
    found |= {name: as_test(TESTS[name], parts[name]) for name in TESTS.keys() & parts.keys()}
    result = Diagnostics(
        names=inputs.x_names,
        cov_type=inputs.cov.kind,
        q=q.astype(int)[()],
        **found,
        statuses={
            name: as_status(parts[name].status)
            for name in MEASURES | PRETEST | TESTS
            if name in parts
        },
        status=as_status(status),
        _effective=parts["effective_f"],
        _offered=len(inputs.z_names),
        rank_tests=tuple(as_test(f"First stage of rank {j}", own) for j, own in enumerate(ranks)),
    )
    if suspect and not is_traced(status) and (reason := result.unavailable.get("c_test")):
        warn(f"No C test: {reason}.")
    return result
