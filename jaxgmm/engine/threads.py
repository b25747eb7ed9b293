"""How many host threads to use, and how to keep them busy."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from typing import TypeVar

import jax

Item = TypeVar("Item")
Value = TypeVar("Value")


def threads() -> int:
    """Enough threads for every core that this process may use, and for every device."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores or 1, jax.local_device_count())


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
