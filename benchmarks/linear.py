"""Time 2SLS and subset selection through `jg.IV` beside their baselines, and check the answers."""

import os
import platform
import resource
import subprocess
import sys
import time
from importlib.metadata import version

import numpy as np

import jaxgmm as jg

ROUNDS = 7


def draw(count, q, n=100):
    rng = np.random.default_rng(0)
    z, (u, v) = rng.standard_normal((count, n, q)), rng.standard_normal((2, count, n))
    x = 0.8 * z[..., 0] + 0.5 * z[..., 1] + 0.5 * u + v
    return x + u, x, z


def fit(y, x, z):
    result = jg.IV(y, x, z).fit("2sls")
    return np.column_stack([result.params[:, 0], result.std_errors[:, 0]])


def select(y, x, z):
    return jg.IV(y, x, z).select("rmsc").chosen


def timed(function, *data):
    start = time.perf_counter()
    answer = function(*data)
    return time.perf_counter() - start, answer


def race(title, ours, data, rivals):
    """Medians of interleaved runs. `rivals` holds (function, data sets to time it on, target)."""
    first, answer = timed(ours, *data)
    runs = [(ours, len(answer))] + [(function, count) for function, count, _ in rivals]
    times = np.empty((ROUNDS, len(runs)))
    for i, j in np.ndindex(times.shape):
        function, count = runs[j]
        seconds, theirs = timed(function, *(a[:count] for a in data))
        np.testing.assert_allclose(theirs, answer[:count], rtol=1e-8)
        times[i, j] = seconds / count
    own, *others = np.median(times, axis=0)
    print(f"{title}: {own * 1e6:.2f} µs a data set; compilation {first - own * len(answer):.1f} s")
    for (function, _, target), other in zip(rivals, others, strict=True):
        verdict = "met" if other / own >= target else "MISSED"
        ratio = f"{other / own:,.2f} times (target {target:,}: {verdict})"
        print(f"  {function.__name__}: {other * 1e6:,.2f} µs, {ratio}")


def one_search(q, rounds):
    data = [a[0] for a in draw(1, q)]
    first, *rest = (timed(select, *data)[0] for _ in range(rounds + 1))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    seconds = np.median(rest)
    print(
        f"One data set, q = {q}: {seconds:.3f} s; "
        f"compilation {first - seconds:.1f} s; peak {peak:.2f} GB"
    )


def main():
    import baselines  # not in the process that measures memory

    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "linearmodels"))
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, {packages}",
        flush=True,
    )
    subprocess.run([sys.executable, __file__, "--large-q"], check=True)
    data = draw(100_000, 8)
    race(
        "2SLS",
        fit,
        data,
        [(baselines.linearmodels_fit, 200, 1000), (baselines.numpy_fit, 100_000, 1.5)],
    )
    race("RMSC over 255 subsets", select, data, [(baselines.numpy_select, 8192, 20)])


if __name__ == "__main__":
    if sys.argv[1:] == ["--large-q"]:
        one_search(20, ROUNDS)
        one_search(26, 1)
    else:
        main()
