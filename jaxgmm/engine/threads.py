"""How many host threads to use, and how to keep them busy."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from functools import lru_cache
from typing import TypeVar

import loky

from jaxgmm.engine import devices

Item = TypeVar("Item")
Value = TypeVar("Value")


@lru_cache(maxsize=1)
def _cores(second: int) -> int:  # reading a container's quota takes several files
    return loky.cpu_count()


def threads() -> int:
    """Enough threads for every device, and for the cores that the affinity and the quota allow."""
    return max(_cores(int(time.monotonic())), len(devices.in_use()))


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
