"""Whether a sweep may continue a checkpoint, and when it saves."""

import time

import numpy as np

from jaxgmm.errors import CheckpointError
from jaxgmm.simulation.checkpoint import Checkpoint
from jaxgmm.simulation.grid import Point, variant
from jaxgmm.simulation.job import Job
from jaxgmm.simulation.parts import Collector, Part

_FIRST_INTERVAL, _LAST_INTERVAL = 0.5, 60.0  # seconds between saves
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


def admit(store: Checkpoint, job: Job, points: list[Point], count: int) -> None:
    """Refuse a call that would mix different draws with the saved ones, and otherwise record it.

    An experiment that traces to a known program is the same. Any other must reproduce the first
    saved part of every point.
    """
    saved = [point for point, _ in store.points()]
    if saved:
        pairs = zip(job.streams._fields, store.streams, job.streams, strict=True)
        changes = [
            f"{name} was {old!r}, and is now {new!r}" for name, old, new in pairs if old != new
        ]
        if set(saved[0]) != set(points[0]):
            changes.append(f"the grid had {sorted(saved[0])}, and now has {sorted(points[0])}")
        if changes:
            raise CheckpointError(f"{store.folder} holds another sweep: {'; '.join(changes)}.")
        own = {store.id_of(point): point for point in points}
        saved = [own.get(store.id_of(point), point) for point in saved]
    examples = {variant(point): point for point in [*saved, *points]}
    fingerprints = {key: job.fingerprint(point) for key, point in examples.items()}
    known = store.programs()
    for point in saved:
        if known[store.id_of(point)] == fingerprints[variant(point)]:
            continue
        for part in store.parts(point, 2**32, draws=False, repair=True):
            fresh = Collector()
            for start in range(part.start, part.stop, 2**16):
                fresh.add(job.run(point, start, min(start + 2**16, part.stop), False)[0])
            if found := _difference(part, fresh.whole(), _TOLERANCE[job.streams.dtype]):
                raise CheckpointError(
                    f"{store.folder} holds another experiment: in replications {part.start} to "
                    f"{part.stop - 1} at {point or 'its only point'}, {found}. Use a new folder."
                )
            break
    store.record(job.streams, points, count, lambda point: fingerprints[variant(point)])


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
