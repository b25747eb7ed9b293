"""Sweeps on one Dask cluster, whose workers are other processes on this machine."""

import importlib
import os
import pickle
import signal
import sys
import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager

import cloudpickle
import dask
import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from distributed import Client, Future, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import jaxgmm as jg
from jaxgmm import kernels as k

pytestmark = pytest.mark.simulates
MODULE = """
import jax
SHIFT = 0.0
TABLE = jax.numpy.array([2020.0001, 2020.0])
def experiment(key, *, n):
    return {"x": jax.random.normal(key) + SHIFT * (n > 1), "gap": TABLE[0] - TABLE[1]}
"""


@pytest.fixture(scope="module")
def shared_client():
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        # Or the removal of one test's worker can close the next one for good, while it restarts.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "2h"}),
        LocalCluster(host="127.0.0.1", scheduler_kwargs=scheduler, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(shared_client):
    """Each test starts with one worker."""
    shared_client.cluster.scale(1)
    wait_for(lambda: len(shared_client.nthreads()) == 1)
    return shared_client


@pytest.fixture
def module(client, tmp_path, monkeypatch):
    """Imports a new module, which the worker can import too."""
    name, folder = f"design_{tmp_path.name}", str(tmp_path)
    (tmp_path / f"{name}.py").write_text(MODULE)
    monkeypatch.syspath_prepend(folder)
    client.run(lambda: sys.path.append(folder))
    yield lambda: importlib.import_module(name)
    del sys.modules[name]


def maximum(size):
    return lambda key: {"top": jax.random.normal(key, (size,)).max()}


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_the_same_program_is_not_refused(dtype, client):
    fixed, weights = jax.random.key(1), jnp.array([0.5, 0.3])

    def experiment(key, *, n, rho):
        on = k.project(jg.designs.LinearIV(n, weights, rho=rho).gram(key))
        return {"error": k.tsls(on).params[0] + jax.random.normal(fixed)}

    arguments = (experiment, {"n": [30], "rho": [0.1, 0.5]}, 300)
    remote = jg.sweep(*arguments, client=client, dtype=dtype).draws("error")
    assert_allclose(remote, jg.sweep(*arguments, dtype=dtype).draws("error"), atol=1e-5)


def test_a_setting_that_the_worker_lacks_is_refused_before_anything_is_saved(
    client, module, tmp_path
):
    design, grid = module(), {"n": [1, 2]}
    design.SHIFT = 5.0
    with pytest.raises(jg.InputError, match=r"another one at \{'n': 2\}.*client.restart"):
        jg.sweep(design.experiment, grid, 10, checkpoint=tmp_path / "run", client=client)
    assert not (tmp_path / "run").exists()
    cloudpickle.register_pickle_by_value(design)  # as the message advises
    draws = jg.sweep(design.experiment, grid, 10, client=client).draws("x")
    cloudpickle.unregister_pickle_by_value(design)
    assert_allclose(draws[1] - draws[0], 5)


def test_numpy_draws_are_the_same_on_a_cluster_or_else_are_refused(client):
    def draw(rng):
        return rng.gamma(2) + os.getpid() * in_each_process

    def run(**options):
        return jg.sweep(lambda x: {"x": x}, {}, 600, draw=draw, **options).draws("x")

    in_each_process = False
    assert (run(client=client) == run()).all()
    in_each_process = True
    with pytest.raises(jg.InputError, match="`draw` gives other data"):
        run(client=client)


def test_what_cannot_travel_is_named(client, module, tmp_path):
    design, lock = module(), threading.Lock()
    (tmp_path / f"{design.__name__}.py").unlink()
    with pytest.raises(jg.InputError, match="cannot load the experiment"):
        jg.sweep(design.experiment, {"n": [1]}, 10, client=client)
    with pytest.raises(jg.InputError, match="cannot be sent"):
        jg.sweep(lambda key: {"x": jax.random.normal(key) + lock.locked()}, client=client)


@pytest.mark.parametrize("package", ["jaxgmm", "jax", "jaxlib"])
def test_another_version_is_refused(package, client, monkeypatch):
    monkeypatch.setattr(importlib.import_module(package), "__version__", "9.9", raising=False)
    with pytest.raises(jg.InputError, match=rf"{package} \S+ where the caller has 9\.9\. Install"):
        jg.sweep(maximum(1), client=client)


def test_captured_arrays_keep_their_precision(client):
    with jax.enable_x64():
        held = {"years": jnp.array([2020.0001, 2020.0]), "id": jnp.array(2**40 + 1)}
    narrow = jnp.array(0.1)

    def experiment(key):
        gap = held["years"][0] - held["years"][1]
        return {"x": jax.random.normal(key), "gap": gap, "id": held["id"], "narrow": narrow}

    result = jg.sweep(experiment, None, 2, client=client)
    assert result.draws("gap")[0, 0] == 2020.0001 - 2020.0
    assert result.draws("id")[0, 0] == 2**40 + 1
    assert result.draws("narrow").dtype == np.float32


@pytest.mark.parametrize("wide", [False, True])
def test_arrays_in_a_module_keep_their_precision(wide, client, module):
    with jax.enable_x64(wide):
        design = module()
    gap = jg.sweep(design.experiment, {"n": [1]}, 2, client=client).draws("gap")[0, 0]
    assert gap == np.subtract(*np.array([2020.0001, 2020.0], "f8" if wide else "f4"))


def test_the_job_is_sent_once(client, monkeypatch, recwarn):
    data, sent, submit = np.random.default_rng(0).normal(size=1_500_000), [], client.submit

    def experiment(key, *, scale):
        return {"one": scale * jax.random.choice(key, data)}

    def counting(function, *arguments, **options):
        sent.append(len(cloudpickle.dumps(function)) + len(pickle.dumps(arguments)))
        return submit(function, *arguments, **options)

    monkeypatch.setattr(client, "submit", counting)
    draws = jg.sweep(experiment, {"scale": [1.0, 2.0, 4.0]}, 600, client=client).draws("one")
    assert len(sent) > 4 and data.nbytes < sum(sent) < 1.02 * data.nbytes
    assert not [w for w in recwarn if "large graph" in str(w.message)]
    assert np.isin(draws / [[1], [2], [4]], data).all()
    wait_for(lambda: not client.cluster.scheduler.tasks)


@contextmanager
def endless_sweep(client):
    with ThreadPoolExecutor(1) as pool:
        options = {"keep_draws": False, "client": client}
        sweep = pool.submit(jg.sweep, maximum(1000), None, 10**9, **options)
        try:
            yield
        finally:
            while not sweep.done():
                client.cancel([Future(key, client) for key in list(client.futures)])
                time.sleep(0.1)
        assert isinstance(sweep.exception(), CancelledError)


@pytest.mark.slow
def test_an_adaptive_cluster_sees_work_with_one_worker_and_with_none(client, caplog):
    def wanted():
        return client.sync(client.scheduler.adaptive_target)

    client.cluster.scale(0)
    wait_for(lambda: not client.nthreads())
    with endless_sweep(client):
        wait_for(lambda: wanted() == 1)
        wait_for(lambda: "has no worker, so the sweep is waiting" in caplog.text)
        client.cluster.scale(1)
        client.wait_for_workers(1)
        time.sleep(10)  # by now the scheduler knows how long a task takes
        wait_for(lambda: wanted() > 2)
        assert len(client.futures) < 100


@pytest.mark.slow
def test_a_sweep_outlives_the_only_worker_that_holds_its_job(client, tmp_path):
    [pid] = client.run(lambda: psutil.Process().pid).values()
    with ThreadPoolExecutor(1) as pool:
        options = {"checkpoint": tmp_path, "client": client}
        sweep = pool.submit(jg.sweep, maximum(1000), None, 200_000, **options)
        wait_for(lambda: list(tmp_path.glob("parts/*.npz")))
        psutil.Process(pid).send_signal(signal.SIGKILL)
        assert not sweep.done()
        draws = sweep.result(timeout=120).draws("top")
    assert_array_equal(draws, jg.sweep(maximum(1000), None, 200_000).draws("top"))


@pytest.mark.slow
def test_a_worker_that_joins_late_is_checked_too(client, tmp_path):
    path = tmp_path / "shift"
    path.write_text("1")

    def experiment(key):
        return {"top": jax.random.normal(key, (1000,)).max() + int(path.read_text())}

    with ThreadPoolExecutor(1) as pool:
        options = {"keep_draws": False, "checkpoint": tmp_path / "run", "client": client}
        sweep = pool.submit(jg.sweep, experiment, None, 10**7, **options)
        wait_for(lambda: list(tmp_path.glob("run/parts/*.npz")))
        path.write_text("100")
        client.cluster.scale(2)
        with pytest.raises(jg.InputError, match="traces to another"):
            sweep.result(timeout=120)
    assert jg.load(tmp_path / "run").to_frame()["sd"][0] < 1
