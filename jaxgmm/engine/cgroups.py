"""The limits that Linux's control groups, of either version, put on this process.

Containers and batch schedulers set them. A group is bound by its own limits and by those of its
ancestors. A file that is missing or cannot be read sets no limit.
"""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ROOT = Path("/")  # above `proc` and `sys`


def _read(path: Path) -> str:
    try:
        return path.read_text("utf-8", "surrogateescape")
    except (OSError, ValueError):
        return ""


def _numbers(*paths: Path) -> list[int]:
    """The whole numbers in some files. "max" and -1, which mean no limit, are left out."""
    return [int(word) for path in paths for word in _read(path).split() if word.isdecimal()]


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _mounts(controller: str) -> list[tuple[str, str]]:
    """For each mount of a hierarchy, the group at its top and its place. Version 2's name is ""."""
    found = []
    for line in _read(_ROOT / "proc/self/mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        match mount.split(), system.split():
            case [_, _, _, top, place, *_], ["cgroup" | "cgroup2" as kind, *_, options]:
                if controller in (options.split(",") if kind == "cgroup" else [""]):
                    found.append((_unescaped(top), _unescaped(place)))
    return found or [("/", f"/sys/fs/cgroup/{controller}")]


def _folders(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of its visible ancestors, in both versions."""
    groups = {"": PurePosixPath("/"), controller: PurePosixPath("/")}
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        match line.split(":", 2):
            case [_, names, group]:
                groups |= {name: PurePosixPath(group) for name in names.split(",")}
    for name in ("", controller):
        for top, place in _mounts(name):
            inside = groups[name].is_relative_to(top) and ".." not in groups[name].parts
            own = groups[name].relative_to(top) if inside else PurePosixPath()
            yield from (_ROOT / place.lstrip("/") / group for group in (own, *own.parents))


def _memory_left(folder: Path) -> int | None:
    lines = re.findall(r"^(\w+) (\d+)$", _read(folder / "memory.stat"), re.MULTILINE)
    counts = {name: int(count) for name, count in lines}
    limits = _numbers(folder / "memory.max", folder / "memory.limit_in_bytes")
    if "hierarchical_memory_limit" in counts:  # version 1 also tells of ancestors out of sight
        limits.append(counts["hierarchical_memory_limit"])
    if not limits:
        return None
    used = sum(_numbers(folder / "memory.current", folder / "memory.usage_in_bytes"))
    # The kernel drops these caches before it kills. In version 1, "total_" takes in subgroups.
    caches = ("active_file", "inactive_file", "slab_reclaimable")
    reclaimable = sum(counts.get(f"total_{name}", counts.get(name, 0)) for name in caches)
    return min(limits) - max(used - reclaimable, 0)


def memory_left() -> list[int]:
    """For each group that limits memory, its limit less the bytes that cannot be reclaimed."""
    return [left for left in map(_memory_left, _folders("memory")) if left is not None]


def cpu_quotas() -> list[float]:
    """For each group that limits processor time, the number of cores that it pays for."""
    files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    pairs = [_numbers(*(folder / name for name in files)) for folder in _folders("cpu")]
    return [pair[0] / pair[1] for pair in pairs if len(pair) == 2 and all(pair)]
