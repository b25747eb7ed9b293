"""The caller's side: it sends the job once, and then keeps the scheduler supplied with tasks."""

import itertools
import logging
import math
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from importlib import import_module
from typing import Any, Protocol, cast

from jaxgmm.errors import InputError
from jaxgmm.simulation.cluster.parcel import pack
from jaxgmm.simulation.grid import Point
from jaxgmm.simulation.job import Job
from jaxgmm.simulation.parts import Part
from jaxgmm.simulation.tasks import Pace

_FIRST_DEPTH, _DEPTH_STEP, _MOST_DEPTH = 16, 2, 256  # waiting tasks for each thread
_GROWTH = 4  # the factor by which the waiting tasks ask an adaptive cluster to grow
_PATIENCE = 5.0  # seconds between looks at whether any worker is left
_MOST_WAITING = 10_000  # tasks, each of which costs the caller a future


class DaskClient(Protocol):
    """What a sweep uses of a `dask.distributed.Client`, which is an extra."""

    submit: Callable[..., Future]
    nthreads: Callable[[], dict[str, int]]


def _entry_point() -> Callable[..., object]:
    """A function that calls one of `worker`'s, if the process has the versions that this one has.

    It is nested so that it is pickled whole, and so runs under any version of jaxgmm.
    """

    def versions() -> dict[str, str]:
        packages = ("jaxgmm", "jax", "jaxlib")
        return {name: getattr(import_module(name), "__version__", "0.1.0") for name in packages}

    ours = versions()

    def enter(action: str, *arguments: object) -> object:
        remedy = "Install the caller's versions on every worker, and restart the workers."
        unlike = [
            f"{package} {theirs} where the caller has {ours[package]}"
            for package, theirs in versions().items()
            if theirs != ours[package]
        ]
        if unlike:
            raise InputError(f"A Dask worker has {', and '.join(unlike)}. {remedy}")
        try:
            worker = import_module("jaxgmm.simulation.cluster.worker")
        except ImportError as error:
            raise InputError(f"A Dask worker has another jaxgmm: {error}. {remedy}") from error
        return getattr(worker, action)(*arguments)

    return enter


class _Task:
    """A Dask future, which says so while it waits for a cluster that has no worker."""

    def __init__(self, future: Future, client: DaskClient) -> None:
        self._future, self._client, self.cancel = future, client, future.cancel

    def result(self) -> Any:
        has_said = False
        while not self._future.done():
            try:
                self._future.exception(_PATIENCE)  # which waits, and fetches no result
            except TimeoutError:
                is_idle = not self._client.nthreads()
                if is_idle and not has_said:
                    logging.getLogger("jaxgmm").warning(
                        "The Dask cluster has no worker, so the sweep is waiting for one."
                    )
                has_said = is_idle
        return self._future.result()


class Cluster:
    """Runs a job's tasks on a client's workers. Making it checks those that are already there."""

    def __init__(self, client: DaskClient, job: Job, points: list[Point]) -> None:
        if not all(hasattr(client, name) for name in ("submit", "nthreads")):
            raise InputError('`client` must be a dask.distributed.Client, from the "dask" extra.')
        import dask

        self._client, self._name, self._serial = client, uuid.uuid4().hex, itertools.count()
        self._enter = _entry_point()
        target = dask.config.get("distributed.adaptive.target-duration", "5s")
        self._ahead = _GROWTH * dask.utils.parse_timedelta(target)  # seconds, for each thread
        self._depth = _FIRST_DEPTH
        self._threads = 1
        self._counted = -math.inf  # when the threads were last counted
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # Unlike scattered data, a task stays with the scheduler, and outlives any worker.
            self._parcel = client.submit(bytes, pack(job, points), key=self._key("job"))
        checks = [
            self._submit("check", workers=[address], allow_other_workers=True)
            for address in client.nthreads()
        ]
        try:
            for check in checks:
                check.result()
        except BaseException:
            self.close()
            raise

    def _key(self, action: str) -> tuple[str, int]:
        return f"jaxgmm-{action}-{self._name}", next(self._serial)

    def _submit(self, action: str, *arguments: object, **options: object) -> Future:
        task = (self._enter, action, self._name, self._parcel, *arguments)
        future = self._client.submit(*task, key=self._key(action), fifo_timeout="0ms", **options)
        return cast(Future, _Task(future, self._client))

    def start(
        self, position: int, start: int, stop: int, keep_draws: bool
    ) -> Future[tuple[Part, Pace]]:
        """Start some replications at a point. The result stays on its worker until asked for."""
        return self._submit("run", position, start, stop, keep_draws)

    def expect(self, seconds: float) -> None:
        """Keep more tasks waiting if they are short, because Dask counts work in seconds."""
        wanted = max(math.ceil(self._ahead / seconds), 2 * _GROWTH)
        self._depth = min(wanted, self._depth + _DEPTH_STEP, _MOST_DEPTH)

    def width(self) -> int:
        """Half the number of tasks to have under way."""
        if time.monotonic() > self._counted + 1:  # workers come and go
            self._threads = max(sum(self._client.nthreads().values()), 1)
            self._counted = time.monotonic()
        return max(min(self._threads * self._depth, _MOST_WAITING) // 2, self._threads)

    def close(self) -> None:
        """Let the cluster forget the job, and with it any task that is left."""
        self._parcel.cancel()
