"""A checkpoint's manifest: what it holds, its JSON, and how damage to it is found."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, get_args, get_type_hints

import jax

from jaxgmm import source
from jaxgmm.errors import CheckpointError, InputError, warn
from jaxgmm.simulation.experiment.study import MAX_REPLICATIONS, Streams
from jaxgmm.simulation.grid import Point

FORMAT = 1
FILES = ("manifest.json", "manifest.backup.json")
_NAME = "jaxgmm sweep"
_KEYS = {"format", "version", "written_by", *Streams._fields, "points"}


class Entry(NamedTuple):
    """One point of the grid."""

    point: Point
    replications: int
    program: str  # the hash of the experiment that computed its parts


def installed() -> dict[str, str]:
    """The versions that this process runs."""
    return {"jaxgmm": source.VERSION, "jax": jax.__version__}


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


def point_id(point: Point, streams: Streams) -> str:
    """The name of a point's parts. 1.0 is 1, unless the values choose the random numbers."""
    _check_storable(tuple(point.values()))
    if not streams.independent:
        point = {k: int(v) if type(v) is float and v.is_integer() else v for k, v in point.items()}
    return hashlib.sha256(json.dumps(point, sort_keys=True).encode()).hexdigest()[:16]


def _checksum(content: dict[str, object]) -> str:
    rest = {key: value for key, value in content.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True).encode()).hexdigest()


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("The manifest is not as it was written.")


@dataclass(frozen=True)
class Manifest:
    """A sweep's random numbers, and its points by their ids."""

    streams: Streams
    entries: dict[str, Entry]  # those of the last call, then any earlier ones
    written_by: dict[str, str]  # the versions of jaxgmm and JAX
    has_checksum: bool = True  # the first checkpoints have none
    outputs: tuple[str, ...] = ()  # in the order in which the experiment wrote them, if known

    def to_json(self) -> bytes:
        """The content of both files."""
        points = [
            {"id": name, "values": point, "replications": replications, "program": program}
            for name, (point, replications, program) in self.entries.items()
        ]
        content: dict[str, object] = {
            "format": _NAME,
            "version": FORMAT,
            "written_by": self.written_by,
            **self.streams._asdict(),
            "points": points,
            "outputs": self.outputs,
        }
        return json.dumps(content | {"checksum": _checksum(content)}, indent=1).encode()

    @classmethod
    def from_json(cls, text: bytes) -> "Manifest | None":
        """The manifest in a file, or None if it is damaged or of another format."""
        try:
            content = json.loads(text)
            has_checksum = "checksum" in content
            if has_checksum:
                _require(content["checksum"] == _checksum(content))
            else:
                _require(set(content) == _KEYS)
            _require(content["format"] == _NAME and content["version"] == FORMAT)
            streams, kinds = Streams(*map(content.get, Streams._fields)), get_type_hints(Streams)
            _require(type(streams.seed) is int and 0 <= streams.seed < 2**63)
            _require(type(streams.independent) is bool)
            _require(all(content[key] in get_args(kinds[key]) for key in ("dtype", "generator")))
            writers = {package: content["written_by"][package] for package in installed()}
            entries = {}
            for saved in content["points"]:
                point = {name: _tuples(value) for name, value in saved["values"].items()}
                count, program = saved["replications"], saved["program"]
                _require(saved["id"] == point_id(point, streams) and isinstance(program, str))
                _require(type(count) is int and 0 < count <= MAX_REPLICATIONS)
                entries[saved["id"]] = Entry(point, count, program)
            _require(bool(entries))
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            return None
        return cls(streams, entries, writers, has_checksum, tuple(content.get("outputs", ())))


def _content(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except PermissionError:
        raise
    except OSError:  # such as a bad sector
        return b""


def _heading(text: bytes | None) -> tuple[object, object] | None:
    """The format and the version that a JSON file claims."""
    try:
        content = json.loads(text or b"")
    except (ValueError, RecursionError):
        return None
    return (content.get("format"), content.get("version")) if isinstance(content, dict) else None


def _one_byte_apart(first: bytes, second: bytes) -> bool:
    return len(first) == len(second) and sum(map(int.__ne__, first, second)) == 1


def read_manifest(folder: Path) -> Manifest | None:
    """A folder's manifest, or its backup if that is damaged. A new folder has neither."""
    texts = [_content(folder / name) for name in FILES]
    if texts == [None, None]:
        return None
    main, backup = (Manifest.from_json(text or b"") for text in texts)
    if main and backup and not main.has_checksum and main.streams != backup.streams:
        if not backup.has_checksum:
            raise CheckpointError(
                f"One of {' and '.join(FILES)} in {folder} is damaged: they have {main.streams} "
                f"and {backup.streams}. Delete the one that is wrong."
            )
        main = None
    if main:
        return main
    match _heading(texts[0]):
        case (name, int(number)) if name == _NAME and number > FORMAT:
            if not (backup and _one_byte_apart(texts[0] or b"", texts[1] or b"")):
                raise CheckpointError(
                    f"{folder} has format version {number}, and this jaxgmm reads version "
                    f"{FORMAT}: upgrade jaxgmm."
                )
        case (name, _) if name != _NAME and texts[1] is None:
            raise CheckpointError(
                f"{folder / FILES[0]} is not that of a sweep: use another folder."
            )
    if backup is None:
        raise CheckpointError(
            f"{folder} has no readable manifest: {' and '.join(FILES)} are both damaged or "
            "missing. Restore one from a copy, or use a new folder."
        )
    state = "missing" if texts[0] is None else "damaged"
    warn(f"{folder / FILES[0]} is {state}, so its backup is used. Resuming the sweep mends it.")
    return backup
