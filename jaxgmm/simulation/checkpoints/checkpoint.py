"""A sweep's folder on disk. docs/long-sweeps.md describes the format."""

import errno
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from filelock import FileLock, Timeout
from numpy.lib.npyio import NpzFile

from jaxgmm.errors import CheckpointError, warn
from jaxgmm.results.traceable.scores import reasons
from jaxgmm.simulation.checkpoints.manifest import (
    FILES,
    Entry,
    Manifest,
    installed,
    point_id,
    read_manifest,
)
from jaxgmm.simulation.experiment.study import Streams
from jaxgmm.simulation.grid import Point
from jaxgmm.simulation.parts import Part
from jaxgmm.simulation.summaries import Tally

_TEMPORARY = ".tmp"


def _write(path: Path, content: Callable[[IO[bytes]], object]) -> None:
    """Write a file so that it appears whole or not at all."""
    temporary = path.with_name(path.name + _TEMPORARY)
    try:
        with temporary.open("wb") as file:
            content(file)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        error.add_note(
            f"Could not save {path}. Earlier work is safe, and the same call resumes it."
        )
        raise
    finally:
        temporary.unlink(missing_ok=True)


def _arrays(part: Part) -> dict[str, Any]:
    if part.draws is not None:
        names, each = list(part.draws), [{"draws": values} for values in part.draws.values()]
    else:
        names, each = list(part.tallied()), [tally._asdict() for tally in part.tallied().values()]
    return {"names": np.array(names)} | {
        f"{k}_{j}": v for j, row in enumerate(each) for k, v in row.items()
    }


def _tally(file: NpzFile, j: int) -> Tally:
    moments, buckets, shift, failed, failures = (file[f"{name}_{j}"] for name in Tally._fields[:-1])
    unknown = reasons(np.full(1, np.nan)) * failed  # the first checkpoints have none
    return Tally(
        moments, buckets, int(shift), int(failed), failures, file.get(f"reasons_{j}", unknown)
    )


def _part(file: NpzFile, start: int, stop: int, kind: str) -> Part:
    names = list(enumerate(map(str, file["names"])))
    if kind == "draws":
        return Part(start, stop, {name: file[f"draws_{j}"] for j, name in names})
    return Part(start, stop, None, {name: _tally(file, j) for j, name in names})


class _File(NamedTuple):
    """A saved part, as its name describes it."""

    start: int
    stop: int
    kind: str  # "draws" or "tallies"
    path: Path


class Checkpoint:
    """The manifest, and the parts that have been saved."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self._manifest = read_manifest(self.folder)
        self._files: dict[str, list[_File]] = {}
        for path in self.folder.glob("parts/*.npz"):
            if found := re.fullmatch(r"([^-]*)-(\d+)-(\d+)-(draws|tallies)", path.stem):
                name, start, stop, kind = found.groups()
                self._files.setdefault(name, []).append(_File(int(start), int(stop), kind, path))
        if self._files and self._manifest is None:
            raise CheckpointError(f"{self.folder} holds parts but no readable manifest.")

    @classmethod
    @contextmanager
    def locked(cls, folder: str | Path) -> Iterator["Checkpoint"]:
        """The folder, for this run alone. The system lifts the lock if the process dies."""
        (Path(folder) / "parts").mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(Path(folder) / "lock", timeout=0).acquire()
        except Timeout:
            raise CheckpointError(
                f"Another sweep is writing to {folder}. If none is running on any machine, the "
                "lock has outlived its sweep, as can happen on a network disk: delete "
                f"{Path(folder) / 'lock'} and try again."
            ) from None
        with held:
            for leftover in Path(folder).glob(f"parts/*.npz{_TEMPORARY}"):
                leftover.unlink()
            yield cls(folder)

    @property
    def streams(self) -> Streams:
        """The saved sweep's random numbers."""
        assert self._manifest is not None
        return self._manifest.streams

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs' names as the experiment wrote them. The first checkpoints have none."""
        return self._manifest.outputs if self._manifest else ()

    def _entries(self) -> dict[str, Entry]:
        return self._manifest.entries if self._manifest else {}

    def points(self) -> list[tuple[Point, int]]:
        """Each point and its replications: those of the last call, then any earlier ones."""
        return [(entry.point, entry.replications) for entry in self._entries().values()]

    def id_of(self, point: Point) -> str:
        """The name of a point's parts."""
        return point_id(point, self.streams)

    def saved(self) -> list[tuple[Point, str]]:
        """Each point that has parts, and the hash of the program that computed them."""
        entries = self._entries().items()
        return [(entry.point, entry.program) for name, entry in entries if name in self._files]

    @property
    def written_by(self) -> dict[str, str]:
        """The versions of jaxgmm and JAX that last wrote to the folder."""
        return self._manifest.written_by if self._manifest else installed()

    def record(
        self,
        streams: Streams,
        points: list[Point],
        count: int,
        program: Callable[[Point], str],
        outputs: tuple[str, ...],
    ) -> None:
        """Write the manifest for a call, before any of its parts. All count as its `program`'s."""
        entries = {}
        for point in points:
            name = point_id(point, streams)
            most = max([count, *(file.stop for file in self._files.get(name, ()))])
            entries[name] = Entry(point, most, program(point))
        for name, entry in self._entries().items():
            if name in self._files and name not in entries:
                entries[name] = entry._replace(program=program(entry.point))
        self._manifest = Manifest(streams, entries, installed(), outputs=outputs)
        text = self._manifest.to_json()
        for name in FILES:
            _write(self.folder / name, lambda file: file.write(text))

    def save(self, point: Point, part: Part) -> None:
        """Store a part."""
        kind = "tallies" if part.draws is None else "draws"
        path = (
            self.folder
            / "parts"
            / f"{self.id_of(point)}-{part.start:010}-{part.stop:010}-{kind}.npz"
        )
        _write(path, lambda file: np.savez(file, **_arrays(part)))

    def has_draws(self, point: Point) -> bool:
        """Whether the saved draws cover all that the saved tallies do."""
        files, reached = sorted(self._files.get(self.id_of(point), ())), 0
        for start, stop, kind, _ in files:
            if kind == "draws" and start <= reached:
                reached = max(reached, stop)
        return all(stop <= reached for _, stop, kind, _ in files if kind == "tallies")

    def parts(self, point: Point, count: int, draws: bool, repair: bool = False) -> Iterator[Part]:
        """Ascending, disjoint parts below replication `count`; with `draws`, only those with them.

        A damaged file fails its checksum. It is passed over, and with `repair` it is deleted.
        """
        reached = 0
        files = sorted(
            self._files.get(self.id_of(point), ()), key=lambda f: (f.start, -f.stop, f.kind)
        )
        tallies = [
            (a, b) for a, b, kind, _ in files if kind == "tallies" and b <= count and not draws
        ]
        for start, stop, kind, path in files:
            if kind == "tallies" and (draws or start < reached or stop > count):
                continue
            first, last = max(start, reached), min(stop, count)
            if kind == "draws":  # a tally cannot be cut, so draws give way to one that goes further
                last = min([last, *(a for a, b in tallies if first <= a < last < b)])
            if first >= last or not path.exists():
                continue
            try:
                with path.open("rb") as source, np.load(source, allow_pickle=False) as file:
                    part = _part(file, start, stop, kind)
            except MemoryError:
                raise
            except Exception as error:  # a damaged archive can fail in any of several libraries
                if getattr(error, "errno", None) not in (None, errno.EINVAL):
                    raise  # the system's fault, not the file's
                warn(f"{path} is damaged, and is {'computed again' if repair else 'left out'}.")
                if repair:
                    path.unlink()
                continue
            if part.draws is not None:
                part = Part(
                    first, last, {k: v[first - start : last - start] for k, v in part.draws.items()}
                )
            reached = last
            yield part if draws else part.without_draws()
