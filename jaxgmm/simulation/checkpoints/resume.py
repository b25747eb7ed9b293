"""Whether a sweep may continue a checkpoint, and when it saves."""

import math
import time
from collections.abc import Hashable

import numpy as np

from jaxgmm.errors import CheckpointError
from jaxgmm.simulation.checkpoints.checkpoint import Checkpoint
from jaxgmm.simulation.checkpoints.manifest import installed
from jaxgmm.simulation.fingerprint import Fingerprint
from jaxgmm.simulation.grid import Point, variant
from jaxgmm.simulation.job import Job
from jaxgmm.simulation.parts import Collector, Part
from jaxgmm.simulation.tasks import run_task

_FIRST_INTERVAL, _LAST_INTERVAL = 0.5, 60.0  # seconds between saves
_CHECKING_SECONDS = 10.0  # besides compilation
_PIECE = 2**16  # replications that are computed again at a time
_NO_HASH = (
    "no hash covers the Python code of `draw` or of a callback, and the saved replications are too "
    "many to compute again"
)
_TOLERANCE = {"float64": 1e-9, "float32": 1e-4}


def _difference(saved: Part, fresh: Part, tolerance: float) -> str | None:
    old, new = saved.tallied(), fresh.tallied()
    if list(old) != list(new):
        return f"it had the outputs {', '.join(old)}, and now has {', '.join(new)}"
    for name in old:
        a, b = (tallies[name].summary() for tallies in (old, new))
        size = np.nan_to_num(np.nanmax([0, a["sd"], abs(a["median"])]), posinf=0)
        for key in ("failed", "mean", "sd", "q05", "q95"):
            allowed = (
                0 if key == "failed" else tolerance * size + a["quantile_error"] * (key[0] == "q")
            )
            if not np.isclose(a[key], b[key], 0, allowed, equal_nan=True):
                return f"the {key} of {name!r} was {a[key]:.10g}, and is now {b[key]:.10g}"
    return None


def _check_settings(store: Checkpoint, job: Job, saved: Point, asked: Point) -> None:
    pairs = zip(job.streams._fields, store.streams, job.streams, strict=True)
    changes = [f"{name} was {old!r}, and is now {new!r}" for name, old, new in pairs if old != new]
    if set(saved) != set(asked):
        changes.append(f"the grid had {sorted(saved)}, and now has {sorted(asked)}")
    if changes:
        raise CheckpointError(f"{store.folder} holds another sweep: {'; '.join(changes)}.")


def _redo_parts(store: Checkpoint, job: Job, point: Point, until: float) -> bool:
    """Refuse a program that does not give a point's saved parts again.

    It redoes the first, and more until a time on the monotonic clock. Returns whether that was all.
    """
    for number, part in enumerate(store.parts(point, 2**32, draws=False, repair=True)):
        fresh = Collector()
        for start in range(part.start, part.stop, _PIECE):
            if number and time.monotonic() > until:
                return False
            fresh.add(run_task(job, point, start, min(start + _PIECE, part.stop), False)[0])
        if found := _difference(part, fresh.whole(), _TOLERANCE[job.streams.dtype]):
            raise CheckpointError(
                f"{store.folder} holds another experiment: in replications {part.start} to "
                f"{part.stop - 1} at {point or 'its only point'}, {found}."
                f"{_note_on_versions(store)} Use a new folder."
            )
    return True


def _note_on_versions(store: Checkpoint) -> str:
    if store.written_by == installed():
        return ""
    old, new = (
        "jaxgmm {jaxgmm} with JAX {jax}".format(**v) for v in (store.written_by, installed())
    )
    return f" It was saved by {old}, and this is {new}: the change of version may be the cause."


def _unproven(store: Checkpoint, doubt: str) -> CheckpointError:
    return CheckpointError(
        f"{store.folder} may hold another experiment: {doubt}.{_note_on_versions(store)} Nothing "
        "in it was changed. If the experiment is the same, pass same_experiment=True (on the "
        "command line, --same-experiment). Otherwise use a new folder."
    )


def admit(store: Checkpoint, job: Job, same_experiment: bool) -> None:
    """Refuse a call that may mix different draws with the saved ones, and otherwise record it.

    The experiment is the same if it traces to the saved program. Python code in `draw` or in a
    callback has no hash, and must give all the saved parts again within some seconds. If the user
    vouches for the `same_experiment`, the first saved part of each point is enough.
    """
    prints: dict[Hashable, Fingerprint] = {}

    def fingerprint(point: Point) -> Fingerprint:
        if variant(point) not in prints:
            prints[variant(point)] = job.fingerprint(point)
        return prints[variant(point)]

    if saved := store.points():
        _check_settings(store, job, saved[0][0], job.points[0])
    asked = {store.id_of(point): point for point in job.points} if saved else {}
    until = time.monotonic() + _CHECKING_SECONDS - job.compiling.seconds
    for old, program in store.saved():
        point = asked.get(store.id_of(old), old)
        # A grid's 1 may have become 1.0: the program then differs, though the experiment does not.
        is_known = any(program == fingerprint(at).exact for at in (point, old))
        runs_python = job.study.draw is not None or fingerprint(point).calls_back
        if not is_known and not same_experiment:
            raise _unproven(store, "this one traces to another program")
        if runs_python and not same_experiment:
            job.ready(point)  # so that its compilation is not counted
            if not _redo_parts(store, job, point, until + job.compiling.seconds):
                raise _unproven(store, _NO_HASH)
        elif runs_python or program != fingerprint(point).exact:
            _redo_parts(store, job, point, until=-math.inf)
    names = job.output_names()
    store.record(job.streams, job.points, job.count, lambda at: fingerprint(at).exact, names)


class Saver:
    """Saves consecutive parts together: at first twice a second, and later once a minute."""

    def __init__(self, store: Checkpoint) -> None:
        self._store, self._pending = store, Collector()
        self._point: Point = {}
        self._began = self._saved = time.monotonic()

    def add(self, point: Point, part: Part) -> None:
        """Take in a new part, and save if it is time."""
        if self._pending.parts and (
            point is not self._point or part.start != self._pending.parts[-1].stop
        ):
            self.flush()
        self._point = point
        self._pending.add(part)
        now = time.monotonic()
        interval = np.clip((now - self._began) / 10, _FIRST_INTERVAL, _LAST_INTERVAL)
        if part.start == 0 or now - self._saved > interval:  # a short first part is quick to check
            self.flush()

    def flush(self) -> None:
        """Save what is pending."""
        pending, self._pending = self._pending, Collector()
        if pending.parts:
            self._store.save(self._point, pending.whole())
        self._saved = time.monotonic()
