"""Replications on the workers of a `dask.distributed.Client`."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import lru_cache
from typing import Protocol

from jaxgmm.errors import InputError
from jaxgmm.simulation.grid import Point
from jaxgmm.simulation.job import Job, Pace
from jaxgmm.simulation.parts import Part

Submit = Callable[..., Future[tuple[Part, Pace]]]  # it takes the arguments of `Job.run`


class DaskClient(Protocol):
    """What a sweep uses of a `dask.distributed.Client`, which is an extra."""

    submit: Submit
    nthreads: Callable[[], dict[str, int]]


@lru_cache(maxsize=4)
def _job(pickled: bytes) -> Job:
    import cloudpickle

    return cloudpickle.loads(pickled)


def _run(pickled: bytes, point: Point, start: int, stop: int, keep: bool) -> tuple[Part, Pace]:
    return _job(pickled).run(point, start, stop, keep)


def submitter(client: DaskClient, job: Job) -> tuple[Submit, Callable[[], int]]:
    """How to start a task, and how to count the threads that can take one.

    Each task carries the job, so the scheduler can redo it anywhere if its worker dies.
    """
    if not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise InputError('`client` must be a dask.distributed.Client, from the "dask" extra.')
    import cloudpickle

    pickled = cloudpickle.dumps(job)

    def submit(*arguments: object) -> Future[tuple[Part, Pace]]:
        return client.submit(_run, pickled, *arguments, pure=False)

    @lru_cache(maxsize=1)
    def width(second: int) -> int:  # workers come and go, so ask once a second
        return max(sum(client.nthreads().values()), 1)

    return submit, lambda: width(int(time.monotonic()))
