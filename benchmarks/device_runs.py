"""What the GPU check does inside each of its processes, and how two sets of answers are judged."""

import logging
import os
import warnings
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from device_work import WORKLOADS, given, given_data
from timing import peak_gb, timed

import jaxgmm as jg
from jaxgmm.engine import devices
from jaxgmm.results.traceable.scores import reason_codes

MOST_KEPT = 2**18  # replications whose draws are compared
LEAST_AGREEMENT = 0.995  # rounding may decide a near tie, or which optimum a solver finds
TOLERANCE = {"float64": 1e-6, "float32": 1e-2}
compilations, notices = [], []


class Notices(logging.Handler):
    def emit(self, record):
        notices.append(record.getMessage())


def start(on_device, rehearse, cache):
    """Set up a new process. A rehearsal has the CPU carry out an accelerator's plan."""
    os.environ["JAXGMM_CACHE"] = cache
    warnings.simplefilter("ignore", jg.JaxgmmWarning)  # of failed replications, which are compared
    if not on_device:
        jax.config.update("jax_platforms", "cpu")
    if rehearse:
        devices.has_accelerator = lambda: True
    logging.getLogger("jaxgmm").addHandler(Notices())
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: (
            event.endswith("compile_duration") and compilations.append(seconds)
        )
    )


def description():
    """The first device's platform, its name, and the bytes that it says JAX may use."""
    device = jax.local_devices()[0]
    return device.platform, device.device_kind, (device.memory_stats() or {}).get("bytes_limit")


@cache
def _data(count):
    return given_data(count)


def _sweep(name, count, **options):
    return jg.sweep(WORKLOADS[name].experiment, None, count, progress=False, **options)


def _draws(result):
    names = dict.fromkeys(name.partition("[")[0] for name in result.to_frame()["output"])
    return {name: result.draws(name)[0] for name in names}


class First(NamedTuple):
    answers: dict
    compiling: float  # seconds
    compilations: int
    notices: list


def first_run(name, count, dtype="float64"):
    """A workload's answers, and what it took to get its programs."""
    if WORKLOADS[name].experiment is None:
        first, answers = timed(given, _data(count))
        compiling = first - timed(given, _data(count))[0]
    else:
        result = _sweep(
            name, min(count, MOST_KEPT) if devices.has_accelerator() else count, dtype=dtype
        )
        answers, compiling = _draws(result), result.compile_seconds
    kept = {output: values[:MOST_KEPT] for output, values in answers.items()}
    return First(kept, compiling, len(compilations), notices)


def timed_run(name, count):
    """Replications a second, and the peak gigabytes of the device or else of the process."""
    if WORKLOADS[name].experiment is None:
        seconds = min(timed(given, _data(count))[0] for _ in range(3))
    else:
        seconds = _sweep(name, count, keep_draws=False).seconds
    peak = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return count / seconds, peak / 1e9 if peak else peak_gb()


def summaries_agree(name, count):
    """Whether summaries that are made on the device are those of the draws."""
    count = min(count, MOST_KEPT)
    kept, tallied = (_sweep(name, count, keep_draws=keep).to_frame() for keep in (True, False))
    columns = ["mean", "sd", "failed"]
    return np.allclose(tallied[columns], kept[columns], rtol=1e-9, atol=1e-12, equal_nan=True)


def with_checkpoint(name, count, folder):
    """The draws of a sweep that goes on from a folder, and how many it found there."""
    try:
        saved = int(jg.load(folder).completed[0])
    except jg.CheckpointError:
        saved = 0
    return _draws(_sweep(name, count, checkpoint=folder)), saved


def one_fit(rows):
    """The seconds of a robust fit on one data set: by default, on the host, and on the device."""
    data, seconds = [a[0] for a in given_data(1, rows)], []
    for device in (None, jax.local_devices(backend="cpu")[0], jax.local_devices()[0]):
        with jax.default_device(device):
            times = [timed(lambda: jg.IV(*data, cov="robust").fit())[0] for _ in range(4)]
        seconds.append(min(times[1:]))  # the first compiles
    return seconds


def _agreeing(ours, theirs, tolerance):
    """The share of replications that agree, in an output's worst column. NaNs need one reason."""
    count = min(len(ours), len(theirs))
    ours, theirs = (a[:count].reshape(count, -1).astype(float) for a in (ours, theirs))
    usual = np.median(np.where(np.isfinite(theirs), abs(theirs), 0), axis=0)
    same = np.isclose(ours, theirs, tolerance, tolerance * usual)
    same |= np.isnan(ours) & np.isnan(theirs) & (reason_codes(ours) == reason_codes(theirs))
    return same.mean(axis=0).min()


def agreement(ours, theirs, dtype="float64"):
    """The least share that agrees among the estimates, and the least among the flags."""
    return [
        min(
            _agreeing(ours[name], theirs[name], tolerance)
            for name in theirs
            if name.startswith(kind)
        )
        for kind, tolerance in (("estimates", TOLERANCE[dtype]), ("flags", 0))
    ]
