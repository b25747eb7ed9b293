"""Whether a resumed sweep knows its program."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm as jg
from jaxgmm import source
from jaxgmm.simulation.checkpoints import manifest, resume
from jaxgmm.simulation.experiment.study import Streams, Study
from jaxgmm.simulation.fingerprint import Fingerprint
from jaxgmm.simulation.job import Job


def size(critical, count, folder=None, **options):
    def experiment(key):
        return {"reject": abs(jax.random.normal(key)) > critical}

    return jg.sweep(experiment, None, count, checkpoint=folder, **options).to_frame()["mean"][0]


def job(experiment):
    return Job(Study(experiment, Streams.checked(0, False, "float64")), None, 10)


def stored(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.suffix}


def test_a_change_in_rare_draws_is_refused_and_the_folder_stays_as_it_was(tmp_path):
    first, before = size(3.29, 20_000, tmp_path), stored(tmp_path)
    assert first > size(3.89, 20_000)
    for count in (20_000, 30_000):
        with pytest.raises(jg.CheckpointError, match=r"another program.*same_experiment=True") as e:
            size(3.89, count, tmp_path)
        assert "version" not in str(e.value) and stored(tmp_path) == before
    assert size(3.29, 20_000, tmp_path) == first


def test_the_user_s_word_is_taken_once_and_not_against_the_evidence(tmp_path):
    first, before = size(3.29, 20_000, tmp_path), stored(tmp_path)
    with pytest.raises(jg.CheckpointError, match="the mean of 'reject' was"):
        size(1.0, 20_000, tmp_path, same_experiment=True)
    assert stored(tmp_path) == before
    assert size(3.29 + 1e-12, 20_000, tmp_path, same_experiment=True) == first
    assert size(3.29 + 1e-12, 30_000, tmp_path) == size(3.29, 30_000)


def test_another_version_is_named_only_if_the_program_differs(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(source, "VERSION", "0.0.9")
        size(3.29, 100, tmp_path)
    for options in ({}, {"same_experiment": True}):
        with pytest.raises(jg.CheckpointError, match=r"jaxgmm 0\.0\.9.*version may be the cause"):
            size(1.0, 100, tmp_path, **options)
    size(3.29, 200, tmp_path)
    assert json.loads((tmp_path / manifest.FILES[0]).read_text())["written_by"] == {
        "jaxgmm": jg.__version__,
        "jax": jax.__version__,
    }


def test_python_code_that_has_no_hash_must_give_all_the_saved_draws_again(tmp_path, monkeypatch):
    def run(critical, **options):
        def draw(rng):
            return 1.0 * (abs(rng.normal()) > critical)

        result = jg.sweep(lambda x: {"x": x}, {}, 5000, checkpoint=tmp_path, draw=draw, **options)
        return result.draws("x").sum()

    first = run(3.4)
    assert run(3.4) == first > 0
    with pytest.raises(jg.CheckpointError, match=r"another experiment: in replications [1-9]"):
        run(5.0)  # the first part agrees
    monkeypatch.setattr(resume, "_CHECKING_SECONDS", -1e9)  # as for a folder that took hours
    with pytest.raises(jg.CheckpointError, match=r"too many to compute again.*same_experiment"):
        run(3.4)
    assert run(3.4, same_experiment=True) == first


SCRIPT = """
import os, sys, warnings, jax, jaxgmm as jg
from jaxgmm import kernels as k
warnings.simplefilter("error", jg.JaxgmmWarning)
LOG = [os.getpid()]

def experiment(key, *, rho):
    LOG.append(rho)
    on = k.project(jg.designs.LinearIV(30, [0.5, 0.3], rho=rho).gram(key))
    found = {name: getattr(k, name)(on).params[0] for name in {"tsls", "liml"}}
    return found | {"part": jax.nn.relu(found["tsls"])}

jg.sweep(experiment, {"rho": [0.5]}, 10, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_the_same_program_in_a_new_process_resumes_in_silence(tmp_path):
    for seed in "12":  # which orders the set
        command = [sys.executable, "-c", SCRIPT, tmp_path]
        subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": seed}, check=True)


def program_hash(traced):
    return fingerprint(traced).exact


def fingerprint(traced):
    with jax.enable_x64():
        return Fingerprint.of(traced)


def shifted(by, scale=1.0, axis=0, name="x"):
    inner = jax.jit(lambda x: jnp.cumsum(x + by, axis) * scale)
    return job(lambda key: {name: inner(jax.random.normal(key, (2, 500)))}).traced({})


def test_every_change_shows_in_the_hash_and_only_rounding_passes_the_fingerprint():
    table = np.sqrt(np.arange(500.0))
    own, rounded = shifted(table), shifted(np.nextafter(table, np.inf))
    assert program_hash(own) == program_hash(shifted(table.copy())) != program_hash(rounded)
    assert fingerprint(own).matches(fingerprint(rounded))
    for other in [
        shifted(table + 1e-8 * (np.arange(500) == 250)),
        shifted(table[[1, 0, *range(2, 500)]]),
        shifted(np.where(table == 0, np.nan, table)),
        shifted(table.astype(np.float32)),
        shifted(table, scale=1 + 1e-10),
        shifted(table, axis=1),
        shifted(table, name="y"),
    ]:
        assert program_hash(other) != program_hash(own)
        assert not fingerprint(own).matches(fingerprint(other))


def test_names_the_order_of_lines_and_unused_lines_do_not_count():
    tables = np.arange(500.0), np.ones(500), np.zeros(500)

    def first(key):
        x = jax.random.normal(key)
        a = jax.jit(lambda x: jnp.sin(x))(x + tables[0]).sum()
        return {"x": a / jnp.cos(x * tables[1]).sum()}

    def second(key):
        @jax.jit
        def renamed(x):
            return jnp.sin(x)

        x = jax.random.normal(key)
        b, _ = jnp.cos(x * tables[1]).sum(), jnp.exp(x * tables[2])
        return {"x": renamed(x + tables[0]).sum() / b}

    assert job(first).fingerprint({}).exact == job(second).fingerprint({}).exact


def test_a_changed_callback_is_refused_and_a_print_does_not_count(tmp_path):
    def run(shift, prints=False):
        def experiment(key):
            x = jax.random.normal(key)
            if prints:
                jax.debug.print("{}", x)
            added = jax.pure_callback(
                lambda x: x + shift, jax.typeof(x), x, vmap_method="expand_dims"
            )
            return {"x": added}

        return jg.sweep(experiment, None, 3, checkpoint=tmp_path, dtype="float32").draws("x")

    np.testing.assert_array_equal(run(1.0), run(1.0, prints=True))
    with pytest.raises(jg.CheckpointError, match="another experiment"):
        run(2.0)


def test_a_change_in_the_restarts_of_a_fit_is_seen(tmp_path):
    def run(max_steps):
        def experiment(key):
            rows = jax.random.normal(key, (20, 1))
            fit = jg.GMM(lambda theta, x: x - theta, rows, [0.0]).fit(max_steps=max_steps)
            return {"mean": fit.params[0]}

        return jg.sweep(experiment, None, 3, checkpoint=tmp_path).draws("mean")

    np.testing.assert_array_equal(run(50), run(50))
    with pytest.raises(jg.CheckpointError, match="another program"):
        run(60)  # the first attempt takes fewer steps than either
