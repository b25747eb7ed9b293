"""How much memory this process may still use."""

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_ROOT = Path("/")  # above `proc` and `sys`


def _read(path: Path) -> str:
    try:
        return path.read_text("utf-8", "surrogateescape")
    except OSError:
        return ""


def _numbers(*paths: Path) -> list[int]:
    """The whole numbers in some files. "max", which means no limit, is left out."""
    return [int(word) for path in paths for word in _read(path).split() if word.isdecimal()]


def _groups() -> Iterator[Path]:
    """The folders of this process's control groups and of those above, in Linux's two versions.

    A container sees only the end of its group's path, so every ending is tried.
    """
    lines = re.findall(r"^\d+:(memory|):(.*)$", _read(_ROOT / "proc/self/cgroup"), re.MULTILINE)
    for controller, path in ({"": "/", "memory": "/"} | dict(lines)).items():
        names = PurePosixPath(path).parts[1:] if ".." not in path else ()
        top = _ROOT / "sys/fs/cgroup" / controller
        endings = (names[j:] for j in range(len(names)))
        own = next((ending for ending in endings if top.joinpath(*ending).is_dir()), ())
        yield from (top.joinpath(*own[:j]) for j in range(len(own) + 1))


def _left_in(group: Path) -> list[int]:
    """Each of a group's limits, less the bytes that cannot be reclaimed."""
    lines = re.findall(r"^(\w+) (\d+)$", _read(group / "memory.stat"), re.MULTILINE)
    counts = {name: int(count) for name, count in lines}
    limits = _numbers(group / "memory.max", group / "memory.limit_in_bytes")
    if "hierarchical_memory_limit" in counts:  # version 1 also tells of groups out of sight
        limits.append(counts["hierarchical_memory_limit"])
    used = sum(_numbers(group / "memory.current", group / "memory.usage_in_bytes"))
    # The kernel drops these caches before it kills. In version 1, "total_" takes in subgroups.
    caches = ("active_file", "inactive_file", "slab_reclaimable")
    reclaimable = sum(counts.get(f"total_{name}", counts.get(name, 0)) for name in caches)
    return [limit - max(used - reclaimable, 0) for limit in limits]


def _left_by_own_limits() -> list[int]:
    """What remains under `ulimit -v` and `ulimit -d`, where they are set."""
    if sys.platform == "win32":
        return []
    import resource

    usage = None
    with suppress(OSError, psutil.Error):
        usage = psutil.Process().memory_info()
    limits = {
        "vms": resource.getrlimit(resource.RLIMIT_AS)[0],
        "data": resource.getrlimit(resource.RLIMIT_DATA)[0],
    }
    return [
        limit - getattr(usage, name, 0)
        for name, limit in limits.items()
        if limit != resource.RLIM_INFINITY
    ]


def free_memory() -> int:
    """The bytes that are available on the machine, in the container and to the process itself."""
    left = [*_left_by_own_limits(), *(each for group in _groups() for each in _left_in(group))]
    with suppress(OSError):
        left.append(psutil.virtual_memory().available)
    return max(min(left, default=sys.maxsize), 0)
