"""How much memory this process may still use."""

import sys
from contextlib import suppress

import psutil

from jaxgmm.engine import cgroups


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
    left = [*_left_by_own_limits(), *cgroups.memory_left()]
    with suppress(OSError):
        left.append(psutil.virtual_memory().available)
    return max(min(left, default=sys.maxsize), 0)
