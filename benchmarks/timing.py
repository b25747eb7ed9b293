"""Clocks, peak memory, and the description of the machine."""

import multiprocessing
import os
import platform
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import loky


def machine(*packages):
    import jax

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((x.split(": ")[1] for x in lines if x.startswith("model name")), platform.machine())
    versions = ", ".join(f"{package} {version(package)}" for package in ("jax", "numpy", *packages))
    device = jax.local_devices()[0].device_kind
    cores = f"{name}, {loky.cpu_count()} cores, on {device}"
    return f"{cores}; Python {platform.python_version()}, {versions}"


def timed(function, *data):
    start = time.perf_counter()
    answer = function(*data)
    return time.perf_counter() - start, answer


def running_seconds(function, *data):
    """The time of a call, less any that it says it spent `compiling`."""
    time.sleep(0.2)  # until the threads of the run before have stopped spinning
    return timed(function, *data)[0] - getattr(function, "compiling", 0)


def peak_gb():
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def apart(function, *arguments, cache="off", **variables):
    """The result of a call in a new process, whose memory and compilations are its own.

    `variables` are set in its environment.
    """
    environment = mock.patch.dict(os.environ, JAXGMM_CACHE=cache, **variables)
    with environment, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def figure(value):
    """Three significant digits."""
    return f"{float(f'{value:.3g}'):,g}"
