"""How many host threads to use, and how to keep them busy."""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from functools import lru_cache
from typing import TypeVar

import jax

from jaxgmm.engine import cgroups

Item = TypeVar("Item")
Value = TypeVar("Value")


@lru_cache(maxsize=1)
def _quotas(second: int) -> list[int]:  # reading them takes several files, so do it once a second
    return [math.ceil(quota) for quota in cgroups.cpu_quotas()]


def threads() -> int:
    """Enough threads for every device, and for the cores that the affinity and the quota allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allowed = min([cores or 1, *_quotas(int(time.monotonic()))])
    return max(allowed, jax.local_device_count())


def in_order(
    start: Callable[[Item], Future[Value]], items: Iterable[Item], width: Callable[[], int]
) -> Generator[tuple[Item, Value], None, None]:
    """Each item with the result of the future that `start` makes for it.

    Twice `width()` are under way at a time. Those are cancelled if the caller stops.
    """
    pending: deque[tuple[Item, Future[Value]]] = deque()
    try:
        for item in items:
            pending.append((item, start(item)))
            while len(pending) > 2 * width():
                yield pending[0][0], pending[0][1].result()
                pending.popleft()
        while pending:
            yield pending[0][0], pending[0][1].result()
            pending.popleft()
    finally:
        for _, future in pending:
            future.cancel()
