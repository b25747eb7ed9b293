"""A sweep's folder on disk. docs/long-sweeps.md describes the format."""

import errno
import hashlib
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any

import numpy as np
from filelock import FileLock, Timeout
from numpy.lib.npyio import NpzFile

from jaxgmm.errors import CheckpointError, InputError, warn
from jaxgmm.simulation.grid import Point
from jaxgmm.simulation.job import Streams
from jaxgmm.simulation.parts import Part
from jaxgmm.simulation.summaries import Tally

FORMAT = 1
_NAME = "jaxgmm sweep"
_MANIFESTS = ("manifest.json", "manifest.backup.json")
_TEMPORARY = ".tmp"


def _check_storable(value: object) -> None:
    if type(value) is tuple:
        for part in value:
            _check_storable(part)
    elif value is not None and type(value) not in (bool, int, float, str):
        raise InputError(
            f"A checkpoint needs a grid of Python's own numbers, strings and tuples, not {value!r}."
        )


def _tuples(value: object) -> object:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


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
    moments, buckets, shift, failed, failures = (file[f"{name}_{j}"] for name in Tally._fields)
    return Tally(moments, buckets, int(shift), int(failed), failures)


def _part(file: NpzFile, start: int, stop: int, kind: str) -> Part:
    names = list(enumerate(map(str, file["names"])))
    if kind == "draws":
        return Part(start, stop, {name: file[f"draws_{j}"] for j, name in names})
    return Part(start, stop, None, {name: _tally(file, j) for j, name in names})


class Checkpoint:
    """The manifest, and the parts that have been saved."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.manifest = self._read_manifest()
        self._files: dict[str, list[tuple[int, int, str, Path]]] = {}
        for path in self.folder.glob("parts/*.npz"):
            match path.stem.split("-"):
                case [name, start, stop, "draws" | "tallies" as kind] if (start + stop).isdigit():
                    self._files.setdefault(name, []).append((int(start), int(stop), kind, path))
        if self._files and not self.manifest:
            raise CheckpointError(f"{self.folder} holds parts but no readable manifest.")

    def _read_manifest(self) -> dict[str, Any]:
        for name in _MANIFESTS:
            try:
                manifest = json.loads((self.folder / name).read_bytes())
            except (FileNotFoundError, NotADirectoryError, ValueError):
                continue
            if not isinstance(manifest, dict) or manifest.get("format") != _NAME:
                raise CheckpointError(
                    f"{self.folder / name} is not that of a sweep: use another folder."
                )
            if manifest.get("version") != FORMAT:
                raise CheckpointError(
                    f"{self.folder} has format version {manifest.get('version')}, and this jaxgmm "
                    f"reads version {FORMAT}: upgrade jaxgmm."
                )
            return manifest
        return {}

    @classmethod
    @contextmanager
    def locked(cls, folder: str | Path) -> Iterator["Checkpoint"]:
        """The folder, for this run alone. The system lifts the lock if the process dies."""
        (Path(folder) / "parts").mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(Path(folder) / "lock", timeout=0).acquire()
        except Timeout:
            raise CheckpointError(f"Another sweep is writing to {folder}.") from None
        with held:
            for leftover in Path(folder).glob(f"parts/*.npz{_TEMPORARY}"):
                leftover.unlink()
            yield cls(folder)

    @property
    def streams(self) -> Streams:
        """The saved sweep's random numbers."""
        return Streams(*(self.manifest[name] for name in Streams._fields))

    def points(self) -> list[tuple[Point, int]]:
        """Each point and its replications: those of the last call, then any earlier ones."""
        return [
            (
                {name: _tuples(value) for name, value in entry["values"].items()},
                entry["replications"],
            )
            for entry in self.manifest.get("points", [])
        ]

    def id_of(self, point: Point) -> str:
        """The name of a point's parts. 1.0 is 1, unless the values choose the random numbers."""
        _check_storable(tuple(point.values()))
        if not self.manifest["independent"]:
            point = {
                k: int(v) if type(v) is float and v.is_integer() else v for k, v in point.items()
            }
        return hashlib.sha256(json.dumps(point, sort_keys=True).encode()).hexdigest()[:16]

    def programs(self) -> dict[str, str]:
        """For each point's id, the hash of a program that is known to give its parts."""
        return {entry["id"]: entry["program"] for entry in self.manifest.get("points", [])}

    def record(
        self, streams: Streams, points: list[Point], count: int, program: Callable[[Point], str]
    ) -> None:
        """Write the manifest for a call, before any of its parts."""
        before = self.points()
        entries: dict[str, dict[str, object]] = {}
        self.manifest = {
            "format": _NAME,
            "version": FORMAT,
            "written_by": {name: version(name) for name in ("jaxgmm", "jax")},
            **streams._asdict(),
        }
        kept = [(point, most) for point, most in before if self.id_of(point) in self._files]
        for point, asked in [*((point, count) for point in points), *kept]:
            name = self.id_of(point)
            most = max([asked, *(stop for _, stop, _, _ in self._files.get(name, ()))])
            if name not in entries:
                entries[name] = {
                    "id": name,
                    "values": point,
                    "replications": most,
                    "program": program(point),
                }
        self.manifest["points"] = list(entries.values())
        text = json.dumps(self.manifest, indent=1).encode()
        for name in _MANIFESTS:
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
        files = sorted(self._files.get(self.id_of(point), ()), key=lambda f: (f[0], -f[1], f[2]))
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
