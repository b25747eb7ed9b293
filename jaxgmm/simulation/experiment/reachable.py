"""The objects that an experiment can reach: what it encloses, its globals, and what those hold."""

import gc
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from types import CodeType, FrameType, FunctionType, ModuleType

_MOST = 50_000  # objects in all, the nearest first
_MOST_PARTS = 2_000  # of one object, which may be a long list of data
_LIBRARIES = {"jax", "jaxlib", "jaxgmm", "numpy", "scipy", "pandas", *sys.stdlib_module_names}


def _in_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def is_users_code(function: FunctionType) -> bool:
    """Whether a function comes from anywhere but jaxgmm, its main dependencies and Python."""
    return not _in_library(function.__globals__.get("__name__"))


def _names_in(code: CodeType) -> Iterator[str]:
    """The globals and attributes that some code names, with the functions defined inside it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _used_by(function: FunctionType) -> list[object]:
    cells = gc.get_referents(*function.__closure__ or ())
    used = [*cells, function.__defaults__, function.__kwdefaults__, vars(function)]
    if not is_users_code(function):
        return used
    names = dict.fromkeys(_names_in(function.__code__))
    used += [*map(function.__globals__.get, names), *map(sys.modules.get, names)]
    opened = set()
    for item in used:  # which grows, so that `package.module.name` is found
        if isinstance(item, ModuleType) and item not in opened:
            opened.add(item)
            if not _in_library(vars(item).get("__name__")):
                used += map(vars(item).get, names)
    return used


def _parts(item: object) -> Iterable[object]:
    if type(item) is FunctionType:
        return _used_by(item)
    if issubclass(type(item), ModuleType | FrameType | CodeType):
        return ()
    if isinstance(item, type) and _in_library(item.__module__):
        return ()
    if type(item) is list or type(item) is tuple:
        return item[:_MOST_PARTS]
    return gc.get_referents(item)[:_MOST_PARTS]


def reachable(start: object) -> list[object]:
    """`start` and the objects within its reach, but not the libraries' own globals."""
    seen, pending = {id(start): start}, deque([start])
    while pending and len(seen) < _MOST:
        for part in _parts(pending.popleft()):
            if id(part) not in seen and type(part) not in (int, float, str):
                seen[id(part)] = part
                pending.append(part)
    return list(seen.values())
