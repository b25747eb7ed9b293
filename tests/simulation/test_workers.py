"""Several devices and several worker processes, each in a script of its own."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxgmm as jg

EXPERIMENT = """
import os, sys, threading, time
import jax, numpy as np
import jaxgmm as jg

def experiment(key, *, shift):
    return {"top": jax.random.normal(key, (100,)).max() + shift}

GRID = {"shift": [0.0, 1.0]}
"""
DEVICES = """
from jaxgmm.engine.compilation import _programs
np.save(sys.argv[1], jg.sweep(experiment, GRID, 20_000, chunk_size=500).draws("top"))
used = {p.run.output_shardings["top"] for p in _programs.values()}
assert len(used) == jax.local_device_count() == 3
_programs.clear()
with jax.default_device(jax.devices()[2]):  # which holds only in this thread
    jg.sweep(experiment, GRID, 2000, chunk_size=500)
    jg.IV(*np.random.default_rng(0).normal(size=(3, 40, 30))).fit()
shardings = jax.tree.leaves([p.run.output_shardings for p in _programs.values()])
assert len(_programs) == 2 and {d for s in shardings for d in s.device_set} == {jax.devices()[2]}
"""
CLUSTER = """
def kill_a_worker(cluster, folder):
    while not os.path.exists(folder + "/parts") or not os.listdir(folder + "/parts"):
        time.sleep(0.01)
    os.kill(cluster.workers[0].pid, 9)
    print("killed", flush=True)

if __name__ == "__main__":
    from distributed import Client, LocalCluster
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        folder = sys.argv[1] + ".checkpoint"
        threading.Thread(target=kill_a_worker, args=(cluster, folder), daemon=True).start()
        result = jg.sweep(experiment, GRID, 300_000, checkpoint=folder, client=client)
        print("finished", flush=True)
        np.save(sys.argv[1], result.draws("top")[:, -20_000:])
        summaries = jg.sweep(experiment, GRID, 1000, keep_draws=False, client=client).to_frame()
        np.testing.assert_allclose(summaries["mean"], result.draws("top")[:, :1000].mean(1))
"""


@pytest.mark.simulates
@pytest.mark.parametrize("script", [DEVICES, CLUSTER], ids=["devices", "cluster"])
def test_the_draws_are_those_of_one_process(script, tmp_path):
    (tmp_path / "script.py").write_text(EXPERIMENT + script)
    command = [sys.executable, tmp_path / "script.py", tmp_path / "draws.npy"]
    settings = {"JAX_NUM_CPU_DEVICES": "3"} if script is DEVICES else {}
    done = subprocess.run(
        command, env=os.environ | settings, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    assert script is DEVICES or done.stdout.split() == ["killed", "finished"]
    first = 0 if script is DEVICES else 280_000
    with jax.enable_x64():
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), first + np.arange(20_000))
        tops = jax.jit(jax.vmap(lambda key: jax.random.normal(key, (100,)).max()))(keys)
    np.testing.assert_allclose(
        np.load(tmp_path / "draws.npy"), np.asarray(tops) + np.array([[0], [1]]), 1e-12
    )


def test_a_client_must_be_one():
    with pytest.raises(jg.InputError, match="dask"):
        jg.sweep(lambda key: {"one": jax.random.normal(key)}, client="tcp://127.0.0.1:8786")
