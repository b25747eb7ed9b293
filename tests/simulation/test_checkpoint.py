import errno
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgmm as jg
from jaxgmm.simulation import tasks
from jaxgmm.simulation.checkpoints import checkpoint

GRID = {"shift": [0.0, 1.5], "shape": [(2,)]}


def experiment(key, *, shift, shape=(), cut=3.0):
    draw = jax.random.normal(key, shape)
    return {"value": draw + shift, "rare": jnp.max(draw) > cut}


def same(a, b):
    pd.testing.assert_frame_equal(a.to_frame(), b.to_frame(), rtol=1e-9, atol=1e-12)


@pytest.fixture
def work(monkeypatch):
    """The number of replications that each task runs."""
    sizes, run = [], tasks._part
    monkeypatch.setattr(tasks, "_part", lambda *task: sizes.append(task[3] - task[2]) or run(*task))
    return sizes


@pytest.mark.parametrize("keep", [True, False])
def test_more_replications_and_points_redo_nothing(keep, tmp_path, work):
    jg.sweep(experiment, GRID, 1000, keep_draws=keep, checkpoint=tmp_path)
    wider = GRID | {"shift": [0.0, 0.7, 1.5]}
    extended = jg.sweep(experiment, wider, 3000, keep_draws=keep, checkpoint=tmp_path)
    assert sum(work) == 9000
    same(extended, fresh := jg.sweep(experiment, wider, 3000))
    same(loaded := jg.load(tmp_path), fresh)
    assert loaded.points == fresh.points
    if keep:
        np.testing.assert_array_equal(loaded.draws("value"), fresh.draws("value"))
    fewer = jg.sweep(experiment, GRID, 500, keep_draws=keep, checkpoint=tmp_path)
    same(fewer, jg.sweep(experiment, GRID, 500))
    assert jg.load(tmp_path).completed.tolist() == [3000] * 3


def test_another_sweep_is_refused_and_a_rewritten_experiment_needs_the_user_s_word(tmp_path):
    def run(function=experiment, grid=GRID, **options):
        return jg.sweep(function, grid, 5000, checkpoint=tmp_path, **options)

    def rewritten(key, *, shift, shape):
        found = experiment(key, shift=shift, shape=shape)
        return found | {"value": found["value"] * 4 / 2 / 2}

    first = run()
    for options, message in [
        ({"seed": 1}, "seed was 0, and is now 1"),
        ({"independent": True, "dtype": "float32"}, "independent was False.*dtype was"),
        ({"grid": {"shift": [0.0]}}, "the grid had"),
        ({"function": lambda key, **at: experiment(key, cut=3.3, **at)}, "mean of 'rare' was"),
        ({"function": lambda key, **at: {"other": jax.random.normal(key)}}, "now has other"),
    ]:
        with pytest.raises(jg.CheckpointError, match=message):
            run(**options, same_experiment=True)
    with jax.threefry_partitionable(False), pytest.raises(jg.CheckpointError, match="generator"):
        run()
    held = "Another sweep.*If none is running.*delete .*lock"
    with checkpoint.Checkpoint.locked(tmp_path), pytest.raises(jg.CheckpointError, match=held):
        run()
    with pytest.raises(jg.CheckpointError, match="same_experiment"):
        run(rewritten)
    same(run(rewritten, same_experiment=True), first)


def test_whole_numbers_are_the_same_points_as_floats(tmp_path, work):
    jg.sweep(experiment, {"shift": [0, 1]}, 100, checkpoint=tmp_path)
    wider = jg.sweep(experiment, {"shift": [0, 0.5, 1]}, 100, checkpoint=tmp_path)
    assert sum(work) == 500  # two points are checked, as their program changed, and one is new
    same(jg.load(tmp_path), wider)
    with pytest.raises(jg.InputError, match="own numbers"):
        jg.sweep(experiment, {"shift": [0.0], "shape": [(np.int64(2),)]}, checkpoint=tmp_path / "b")


def test_swapped_branches_and_swapped_floats_are_refused(tmp_path):
    def branching(flip):
        return lambda key, *, up: {"value": jax.random.normal(key) + (up != flip)}

    def picking(name):
        return lambda key, **floats: {"v": jax.random.normal(key) + floats[name]}

    for j, (grid, first, second) in enumerate(
        [
            ({"up": [False, True]}, branching(False), branching(True)),
            ({"a": [1.5], "b": [2.5]}, picking("a"), picking("b")),
        ]
    ):
        jg.sweep(first, grid, 10, checkpoint=tmp_path / str(j))
        with pytest.raises(jg.CheckpointError, match="another experiment"):
            jg.sweep(second, grid, 20, checkpoint=tmp_path / str(j))


def test_draws_that_cover_part_of_the_tallies_hide_nothing(tmp_path):
    jg.sweep(experiment, GRID, 500, keep_draws=False, checkpoint=tmp_path)
    whole = jg.sweep(experiment, GRID, 1000, keep_draws=False, checkpoint=tmp_path)
    jg.sweep(experiment, GRID, 700, checkpoint=tmp_path)
    same(jg.load(tmp_path), whole)


def test_damage_is_found_and_mended_and_a_full_disk_loses_nothing(tmp_path, monkeypatch, work):
    whole = jg.sweep(experiment, GRID, 2000, checkpoint=tmp_path)
    path = next((tmp_path / "parts").iterdir())
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    (tmp_path / "manifest.json").write_text("{")
    with pytest.warns(jg.JaxgmmWarning, match="damaged"):
        partial = jg.load(tmp_path)
    assert partial.completed.min() < 2000 and "Unfinished" in str(partial)
    assert np.isnan(partial.draws("value")).any()

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.warns(jg.JaxgmmWarning, match="damaged"):
        patch.setattr(np, "savez", full)
        with pytest.raises(OSError, match="No space"):
            jg.sweep(experiment, GRID, 2000, checkpoint=tmp_path)
    work.clear()
    same(jg.sweep(experiment, GRID, 2000, checkpoint=tmp_path), whole)
    assert 0 < sum(work) <= 2000 and not list(tmp_path.rglob("*.tmp"))


SLOW = """
import signal, sys, jax, jaxgmm as jg
def slow(key):
    return {"top": jax.random.normal(key, (100,)).max()}
def run(count, folder=None):
    return jg.sweep(slow, replications=count, keep_draws=False, checkpoint=folder)
if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    run(10**8, sys.argv[1])
"""


@pytest.mark.simulates
def test_a_killed_or_interrupted_run_resumes_to_the_same_result(tmp_path):
    saved, rng = 0, np.random.default_rng()
    for stop in (signal.SIGKILL, signal.SIGINT):
        before = len(list(tmp_path.glob("parts/*.npz")))
        with subprocess.Popen(
            [sys.executable, "-c", SLOW, tmp_path], stderr=subprocess.DEVNULL
        ) as child:
            while len(list(tmp_path.glob("parts/*.npz"))) == before and child.poll() is None:
                time.sleep(0.02)
            time.sleep(rng.uniform(0, 0.4))
            seen = jg.load(tmp_path).completed[0]
            child.send_signal(stop)
            assert child.wait(timeout=10) != 0
        assert saved < seen <= jg.load(tmp_path).completed[0]
        saved = jg.load(tmp_path).completed[0]
    scope = {"__name__": "slow"}
    exec(SLOW, scope)
    same(scope["run"](saved + 1000, tmp_path), scope["run"](saved + 1000))


@pytest.mark.parametrize("kind", ["draws", "tallies", "two_programs"])
def test_version_1_opens_and_resumes(kind, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "version_1" / kind, tmp_path / kind)
    same(jg.load(folder), jg.sweep(experiment, GRID, 20))
    arguments = experiment, GRID, 30, 0, None, kind != "tallies", folder
    with pytest.raises(jg.CheckpointError, match=r"jaxgmm 0\.1\.0.*same_experiment=True"):
        jg.sweep(*arguments)
    extended = jg.sweep(*arguments, same_experiment=True)
    same(extended, jg.sweep(experiment, GRID, 30))
    manifest = folder / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    with pytest.raises(jg.CheckpointError, match="upgrade"):
        jg.load(folder)


def test_a_table_that_the_experiment_reads_is_part_of_it(tmp_path):
    path = tmp_path / "table.npy"

    def reads(key):
        return {"value": jax.random.choice(key, np.load(path))}

    np.save(path, np.arange(1000.0))
    first = jg.sweep(reads, replications=50, checkpoint=tmp_path / "run").draws("value")
    np.save(path, np.arange(1000.0) + 1)
    np.testing.assert_array_equal(jg.sweep(reads, replications=50).draws("value"), first + 1)
    with pytest.raises(jg.CheckpointError, match="experiment"):
        jg.sweep(reads, replications=100, checkpoint=tmp_path / "run")
