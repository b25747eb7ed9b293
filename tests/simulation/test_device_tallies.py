"""Tallies that are made on the device, beside those that the host makes of the same draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxgmm as jg
from jaxgmm.results.traceable.scores import scored
from jaxgmm.simulation import device_tallies, tasks
from jaxgmm.simulation.device_tallies import DeviceTallies
from jaxgmm.simulation.experiment.study import Streams, Study
from jaxgmm.simulation.job import Job
from jaxgmm.simulation.summaries import BUCKETS, Tally, elements


@pytest.mark.parametrize("count", [700, 2 * BUCKETS + 11])
def test_they_are_the_host_s_tallies(count, float64):
    rng, size = np.random.default_rng(0), count // 3 + 50
    x = rng.standard_cauchy(3 * size)
    awkward = np.select([x > 20, x < -30, abs(x) < 0.1], [np.inf, -np.inf, 0 * x], 1e6 + x)
    status = rng.choice(4, x.size, p=[0.9, 0.05, 0.03, 0.02])
    draws = {
        "wide": np.stack([x, scored(status, awkward), np.full(x.size, np.nan)], axis=1),
        "single": scored(status, x).astype(np.float32),
        "whole": rng.poisson(3, x.size),
        "flags": rng.random((x.size, 2)) < [0.3, 2],
    }
    left_out, tallies = rng.random(x.size) < 0.01, DeviceTallies(count)
    for first in range(0, count, size):
        piece = {name: jnp.asarray(a[first : first + size]) for name, a in draws.items()}
        skip = jnp.asarray(left_out[first : first + size])
        tallies.add(piece, 2**32 - count + first, min(size, count - first), skip)
    found, kept = tallies.fetch(), np.flatnonzero(~left_out[:count])
    assert list(found) == list(elements(draws))
    for name, values in elements(draws).items():
        own, expected = found[name], Tally.of(values[kept])
        assert_array_equal(own.buckets, expected.buckets)
        assert_allclose(own.moments, expected.moments, rtol=1e-9, atol=1e-9)
        assert_array_equal(own.failures, 2**32 - count + kept[expected.failures])
        assert_array_equal(own.reasons, expected.reasons)
        assert (own.shift, own.failed) == (expected.shift, expected.failed)
    assert (found["wide[0]"].shift > 0) == (count > BUCKETS)


def logs(key):
    x = jax.random.normal(key, (2,))
    return {"log": jnp.log(x[0] + 3), "sign": x > 0}


@pytest.mark.filterwarnings("ignore:.*are NaN")
@pytest.mark.parametrize("has_room", [True, False])
def test_a_sweep_copies_no_draws_unless_the_device_has_no_room(has_room, accelerator, monkeypatch):
    def no_room(*arguments):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    kept, copied, on_host = jg.sweep(logs, None, 5000, chunk_size=1000), [], tasks.on_host
    monkeypatch.setattr(tasks, "on_host", lambda *piece: copied.append(piece[1]) or on_host(*piece))
    if not has_room:
        monkeypatch.setattr(device_tallies, "program", no_room)
    tallied = jg.sweep(logs, None, 5000, chunk_size=1000, keep_draws=False)
    assert sum(copied) == (0 if has_room else 5000)
    assert_frame_equal(tallied.to_frame(), kept.to_frame(), rtol=1e-10)
    assert_frame_equal(tallied.failures(), kept.failures())


def test_tasks_of_any_length_share_a_program_and_it_counts_as_compiling(accelerator, compilations):
    def experiment(key):
        return {"a name of its own": jax.random.normal(key)}

    job = Job(Study(experiment, Streams.checked(0, False, "float64")), 100, 5000, [{}])
    job.ready({})
    compilations.clear()
    before = job.compiling.seconds
    for start, stop in [(0, 30), (30, 280), (280, 1000)]:
        tasks.run_task(job, {}, start, stop, keep_draws=False)
    assert len(compilations) == 1 and job.compiling.seconds - before > compilations[0]


def test_an_invalid_option_stops_a_sweep_that_keeps_no_draws(accelerator):
    def experiment(key, *, size):
        return {"ar": jg.designs.LinearIV(50, [0.5]).model(key).test(0.0).rejects(size)}

    with pytest.raises(jg.InputError, match=r"fails at .*1.5"):
        jg.sweep(experiment, {"size": [0.05, 1.5]}, 20, keep_draws=False)
