"""Time 2SLS and subset selection through `jg.IV` beside their baselines, and check the answers."""

import resource
import subprocess
import sys

import numpy as np
from timing import ROUNDS, describe_machine, race, timed

import jaxgmm as jg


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

    describe_machine("linearmodels")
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
