"""Time the selectors and intervals of DiTraglia (2016, section 5.2) beside batched NumPy.

Given the malaria data as an argument, also time one two-step interval on them.
"""

import sys
from functools import partial

import baselines
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from timing import describe_machine, race, timed, verdict

from jaxgmm import batching
from jaxgmm import kernels as k
from jaxgmm.studies.ditraglia2016 import designs, malaria, risk

DRAWS, POINTS = 1000, np.linspace(-1, 1, 100)


def draw(count):
    with jax.enable_x64():
        keys = jax.random.split(jax.random.key(0), count)
        data = jax.jit(jax.vmap(designs.choose_ivs(100, 0.4, 0.2).rows))(keys)
        return [np.array(part) for part in (data.y, data.x[..., 0], data.z)]


def selectors(y, x, z):
    found = risk.selectors(k.Data(y, x, z))
    return jnp.stack([found[name] for name in sorted(found)])


def numpy_selectors(*data):
    def chunk(*part):
        found = baselines.numpy_selectors(*part)
        return np.column_stack([found[name] for name in sorted(found)])

    return baselines.in_chunks(chunk, 256, *data)


def intervals(y, x, z, normals):
    focus = k.linear_focus(k.prepare(k.Data(y, x, z)), [3], cov=k.Covariance("robust"))
    key, found = jax.random.key(0), []
    for rule in (k.fmsc(focus), k.fmsc(focus, positive_part=True)):
        found += k.one_step_interval(rule, key, 0.95, normals, exact=False)[:2]
        found += k.two_step_interval(rule, key, 0.95, normals, points=POINTS[:, None])[:2]
    return jnp.stack(found)


def batched(function, *data):
    return batching.run(function, data, data[0].shape[:1])


def time_malaria(path):
    model = malaria.model(pd.read_csv(path), list(malaria.BLOCKS), cov="robust")
    choice = model.fmsc(malaria.BLOCKS, "malfal")
    first, *rest = (timed(choice.interval)[0] for _ in range(6))
    seconds = np.median(rest)
    print(f"Malaria, two-step: {seconds:.2f} s (target 2: {verdict(seconds < 2)})")
    print(f"  compilation {first - seconds:.1f} s")


def main():
    describe_machine()
    normals = np.random.default_rng(0).standard_normal((4, DRAWS))

    def our_intervals(*data):
        return batched(intervals, *data, normals[None])

    def numpy_intervals(*data):
        chunk = partial(baselines.numpy_intervals, normals=normals, points=POINTS)
        return baselines.in_chunks(chunk, 4, *data)

    race("Selectors", partial(batched, selectors), draw(50_000), [(numpy_selectors, 20_000, 3)])
    race("Intervals", our_intervals, draw(1000), [(numpy_intervals, 200, 5)])
    for path in sys.argv[1:]:
        time_malaria(path)


if __name__ == "__main__":
    main()
