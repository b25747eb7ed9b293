"""Replications on the workers of a `dask.distributed.Client`."""

import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from jaxgmm.errors import InputError
from jaxgmm.simulation.job import Job

Submit = Callable[..., Any]  # from the arguments of `Job.run` to a future


@lru_cache(maxsize=4)
def _job(pickled: bytes) -> Job:
    import cloudpickle

    return cloudpickle.loads(pickled)


def _run(pickled: bytes, *arguments: Any) -> Any:
    return _job(pickled).run(*arguments)


def submitter(client: Any, job: Job) -> tuple[Submit, Callable[[], int]]:
    """How to start a task, and how to count the threads that can take one.

    Each task carries the job, so the scheduler can redo it anywhere if its worker dies.
    """
    if not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise InputError('`client` must be a dask.distributed.Client, from the "dask" extra.')
    import cloudpickle

    pickled = cloudpickle.dumps(job)

    def submit(*arguments: Any) -> Any:
        return client.submit(_run, pickled, *arguments, pure=False)

    @lru_cache(maxsize=1)
    def width(second: int) -> int:  # workers come and go, so ask once a second
        return max(sum(client.nthreads().values()), 1)

    return submit, lambda: width(int(time.monotonic()))
