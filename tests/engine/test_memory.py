import resource
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from jaxgmm.engine import memory
from jaxgmm.engine.memory import free_memory

MACHINE = 10**6
UNLIMITED = 9223372036854771712

# Each has the file /proc/self/cgroup, those under /sys/fs/cgroup, and the bytes left.
SYSTEMS = {
    "no files": (None, {}, MACHINE),
    "v2 container": ("0::/", {"memory.max": 1000, "memory.current": 300}, 700),
    "v2 without proc": (None, {"memory.max": 1000}, 1000),
    "v2 without a limit": ("0::/", {"memory.max": "max", "memory.current": 5}, MACHINE),
    "v2 over its limit": ("0::/", {"memory.max": 1000, "memory.current": 1200}, 0),
    "v2 outside its namespace": ("0::/../other", {"memory.max": 1000}, 1000),
    "v2 caches are free, and shared memory is not": (
        "0::/job",
        {
            "job/memory.max": 1000,
            "job/memory.current": 900,
            "job/memory.stat": "anon 200\nfile 700\nshmem 100\ninactive_file 400\nactive_file 200",
        },
        700,
    ),
    "v2 ancestor that others fill": (
        "0::/user/job/step",
        {
            "user/job/step/memory.max": "max",
            "user/job/memory.max": 1000,
            "user/job/memory.current": 100,
            "user/memory.max": 5000,
            "user/memory.current": 4600,
            "user/neighbour/memory.max": 1,
        },
        400,
    ),
    "v1 batch job beside v2": (
        "5:cpu,cpuacct:/\n4:memory:/slurm/job:7/step\n0::/",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/job:7/step/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/job:7/memory.limit_in_bytes": 1000,
            "memory/slurm/job:7/memory.usage_in_bytes": 600,
            "memory/slurm/job:7/memory.stat": "inactive_file 0\ntotal_inactive_file 250",
        },
        650,
    ),
    "v1 container whose group is the mount": (
        "4:memory:/docker/abc/inner",
        {"memory/inner/memory.limit_in_bytes": 1000, "memory/inner/memory.usage_in_bytes": 100},
        900,
    ),
    "v1 ancestor out of sight": (
        "4:memory:/pod/abc",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/memory.stat": "hierarchical_memory_limit 800",
        },
        800,
    ),
    "v1 group": ("4:memory:/a", {"memory/a/memory.limit_in_bytes": 70}, 70),
    "nonsense": ("?\n::\n", {"memory.max/x": 1, "memory.stat": "a b"}, MACHINE),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=MACHINE))
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    return tmp_path


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_tightest_group_decides(system, machine):
    groups, files, left = SYSTEMS[system]
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        if text is not None:
            (machine / name).parent.mkdir(parents=True, exist_ok=True)
            (machine / name).write_text(f"{text}\n")
    assert free_memory() == left


@pytest.mark.parametrize(("kind", "left"), [(resource.RLIMIT_AS, 300), (resource.RLIMIT_DATA, 800)])
def test_a_process_has_its_soft_limit_less_what_it_uses(kind, left, machine, monkeypatch):
    none = resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda own: (1000 if own == kind else none, none))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(vms=700, data=200))
    assert free_memory() == left


LIMITED = """
import resource, jax, psutil, jaxgmm as jg
jax.numpy.ones(1)
limit = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
jg.sweep(lambda key: {"path": jax.random.normal(key, (1000,))}, replications=100_000)
"""


def test_draws_beyond_a_real_limit_are_refused_before_the_sweep_starts():
    done = subprocess.run([sys.executable, "-c", LIMITED], capture_output=True, text=True)
    assert "InputError: Keeping these draws needs about 1.6 GB" in done.stderr
