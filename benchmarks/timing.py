"""Time jaxgmm beside its baselines in one run, and check that the answers agree."""

import os
import platform
import time
from importlib.metadata import version

import jax
import numpy as np

ROUNDS = 7


def describe_machine(*packages):
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", *packages))
    devices = ", ".join(sorted({device.device_kind for device in jax.local_devices()}))
    print(f"{platform.machine()}, {os.cpu_count()} cores, devices: {devices}")
    print(f"Python {platform.python_version()}, {versions}", flush=True)


def verdict(met):
    return "met" if met else "MISSED"


def timed(function, *data):
    start = time.perf_counter()
    answer = function(*data)
    return time.perf_counter() - start, answer


def race(title, ours, data, rivals, check=None):
    """Medians of interleaved runs. `rivals` holds (function, data sets to time it on, target)."""
    first, answer = timed(ours, *data)
    runs = [(ours, len(answer))] + [(function, count) for function, count, _ in rivals]
    times = np.empty((ROUNDS, len(runs)))
    for i, j in np.ndindex(times.shape):
        function, count = runs[j]
        seconds, theirs = timed(function, *(a[:count] for a in data))
        if check is None:
            np.testing.assert_allclose(theirs, answer[:count], rtol=1e-8)
        else:
            check(theirs, answer[:count])
        times[i, j] = seconds / count
    own, *others = np.median(times, axis=0)
    print(f"{title}: {own * 1e6:.2f} µs a data set; compilation {first - own * len(answer):.1f} s")
    for (function, _, target), other in zip(rivals, others, strict=True):
        ratio = f"{other / own:,.2f} times (target {target:,}: {verdict(other / own >= target)})"
        print(f"  {function.__name__}: {other * 1e6:,.2f} µs, {ratio}")
