"""The package's version, and a hash of its code, by which stored programs are known to be current.

The files are listed when the package is first imported. If they change afterwards, as in an upgrade
under a running notebook, nobody can say which code this process holds.
"""

import hashlib
import os
from functools import cache

VERSION = "0.2.0"
_PACKAGE = os.path.dirname(__file__)


def _listing() -> list[tuple[str, int, int]]:
    """Each source file's path, size and time of change. It is empty if they cannot be read."""
    paths = [
        os.path.join(folder, name)
        for folder, _, names in os.walk(_PACKAGE)
        for name in names
        if name.endswith(".py")
    ]
    try:
        found = [(path, os.stat(path)) for path in sorted(paths)]
    except OSError:
        return []
    return [(path, facts.st_size, facts.st_mtime_ns) for path, facts in found]


_AT_IMPORT = _listing()


def is_unchanged() -> bool:
    """Whether the files are those that were there when the package was imported."""
    return bool(_AT_IMPORT) and _listing() == _AT_IMPORT


@cache
def source_hash() -> str | None:
    """The hash of the code that this process runs, or None if that is not known."""
    digest = hashlib.sha256()
    try:
        for path, size, _ in _AT_IMPORT:
            with open(path, "rb") as file:
                digest.update(repr((os.path.relpath(path, _PACKAGE), size)).encode() + file.read())
    except OSError:
        return None
    return digest.hexdigest() if is_unchanged() else None
