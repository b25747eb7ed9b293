"""What a worker does: it opens a job once, and runs it only if it is the caller's program."""

import threading
from collections import OrderedDict

import jax

from jaxgmm.engine import devices
from jaxgmm.errors import InputError
from jaxgmm.simulation.cluster.parcel import Contents, unpack
from jaxgmm.simulation.experiment.numpy_draws import are_alike
from jaxgmm.simulation.grid import variant
from jaxgmm.simulation.parts import Part
from jaxgmm.simulation.tasks import Pace, run_task

_KEPT_JOBS = 4
_jobs: OrderedDict[str, tuple[Contents, set[object]]] = OrderedDict()  # with the checked variants
_opening = threading.Lock()
_REMEDY = (
    "A worker imports the experiment's modules and reads its files for itself, so it misses a "
    "setting changed at run time, or an edit made since it started. Give the workers the same "
    "files and call `client.restart()`, or pass the setting in the grid, or send the module with "
    "`cloudpickle.register_pickle_by_value`. Unseeded draws from NumPy or `random` differ too."
)


def _refusal(cause: str) -> InputError:
    return InputError(f"A Dask worker would not run the caller's program: {cause}. {_REMEDY}")


def _checked(name: str, parcel: bytes, position: int | None) -> Contents:
    """The job, once the program at a point, or at all points, has proved to be the caller's."""
    with _opening:
        if name not in _jobs:
            try:
                # Dask-CUDA shows each worker every card, with its own first.
                with jax.default_device(devices.in_use()[0]):
                    _jobs[name] = unpack(parcel), set()
            except (ImportError, AttributeError) as error:
                raise _refusal(f"it cannot load the experiment ({error})") from error
            if len(_jobs) > _KEPT_JOBS:
                _jobs.popitem(last=False)
        _jobs.move_to_end(name)
        contents, checked = _jobs[name]
        for j in range(len(contents.points)) if position is None else [position]:
            point = contents.points[j]
            if variant(point) in checked:
                continue
            where = f" at {point}" if point else ""
            try:
                found = contents.job.fingerprint(point)
            except Exception as error:  # the caller has traced the same without one
                raise _refusal(f"there the experiment raises {error!r}{where}") from error
            if not contents.fingerprints[j].matches(found):
                raise _refusal(f"there the experiment traces to another one{where}")
            at, example = contents.examples[variant(point)]
            if not are_alike(example, contents.job.study.member(at, 0)):
                raise _refusal(f"there `draw` gives other data{where}")
            checked.add(variant(point))
    return contents


def check(name: str, parcel: bytes) -> None:
    """Raise an `InputError` unless this worker has the caller's program at every point."""
    _checked(name, parcel, None)


def run(
    name: str, parcel: bytes, position: int, start: int, stop: int, keep_draws: bool
) -> tuple[Part, Pace]:
    """Some replications at one point."""
    job, points, *_ = _checked(name, parcel, position)
    return run_task(job, points[position], start, stop, keep_draws)
