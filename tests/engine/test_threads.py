import os

import jax
import pytest

from jaxgmm.engine import cgroups
from jaxgmm.engine.threads import _quotas, threads

V2 = "30 23 0:26 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw"
V1 = (
    "32 31 0:29 / /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "33 31 0:30 / /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct"
)


def quota(group, microseconds):
    return {
        f"cpu,cpuacct/{group}/cpu.cfs_quota_us": microseconds,
        f"cpu,cpuacct/{group}/cpu.cfs_period_us": 100_000,
    }


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """One on which this process may use 16 cores."""
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.setattr(jax, "local_device_count", lambda: 1)
    _quotas.cache_clear()
    yield tmp_path
    _quotas.cache_clear()


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "expected"),
    [
        ("", "", {}, 16),
        ("0::/", V2, {"cpu.max": "max 100000"}, 16),
        ("0::/", V2, {"cpu.max": "250000 100000"}, 3),
        ("0::/", V2, {"cpu.max": "10000 100000"}, 1),
        ("0::/", V2, {"cpu.max": "6400000 100000"}, 16),
        ("0::/", V2, {"cpu.max": "5 0"}, 16),
        ("0::/a/b", V2, {"a/b/cpu.max": "800000 100000", "a/cpu.max": "200000 50000"}, 4),
        ("3:cpuset:/z\n2:cpu,cpuacct:/a", V1, quota("a", -1) | quota("z", 1), 16),
        ("2:cpu,cpuacct:/a/b", V1, quota("a/b", -1) | quota("a", 200_000), 2),
    ],
)
def test_the_affinity_and_the_tightest_quota_decide(groups, mounts, files, expected, machine):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (machine / name).parent.mkdir(parents=True, exist_ok=True)
        (machine / name).write_text(f"{text}\n")
    assert threads() == expected


def test_every_device_has_a_thread(machine, monkeypatch):
    monkeypatch.setattr(jax, "local_device_count", lambda: 20)
    assert threads() == 20
