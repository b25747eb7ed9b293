"""What a user's function captures from outside its arguments.

A compilation freezes those values. Keyed by the function alone, it would go on using the old ones
after a global or an enclosing variable had changed.
"""

import hashlib
import sys
import sysconfig
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np
import pandas as pd

_DEPTH = 10
_unchanged: dict[Hashable, Hashable] = {}
_LIBRARIES = ("jaxgmm.", "jax.", "numpy.", "scipy.", "optax.")
_INSTALLED = tuple(map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))


class Static:
    """A value as the key of a compilation. One that cannot be hashed counts by its identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
        except TypeError:
            self._key: Hashable = ("identity", id(value))
        else:
            self._key = ("value", value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


def names_in(code: CodeType) -> Iterator[str]:
    """The globals and attributes that some code names, with the functions defined inside it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


def _is_users(owner: ModuleType | type) -> bool:
    """Whether a module or a class is written by the user, and not installed."""
    module = owner if isinstance(owner, ModuleType) else sys.modules.get(owner.__module__)
    if module is None or module.__name__ == "__main__":
        return True
    path = getattr(module, "__file__", None)
    return bool(path) and not str(path).startswith(_INSTALLED) and not _in_library(module.__name__)


def _in_library(module: str | None) -> bool:
    return f"{module}.".startswith(_LIBRARIES)


def _parts(value: object) -> list[object]:
    if isinstance(value, FunctionType):
        if _in_library(value.__module__):
            return [value.__qualname__]
        names = list(names_in(value.__code__))
        cells = [c.cell_contents for c in value.__closure__ or () if "empty" not in repr(c)]
        used = [*cells, *map(value.__globals__.get, names)]
        modules = [item for item in used if isinstance(item, ModuleType) and _is_users(item)]
        used += [vars(module).get(name) for module in modules for name in names]
        return [value.__code__, *used, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, CodeType):
        return [value.co_code.hex(), *value.co_names, *value.co_consts]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, type):
        return [*vars(value).values(), *value.__bases__] if _is_users(value) else []
    if type(value).__module__.split(".")[0] in ("builtins", "jax", "jaxlib", "numpy", "optax"):
        return [getattr(value, "__name__", None)]
    slots = [name for owner in type(value).__mro__ for name in vars(owner).get("__slots__", ())]
    held = [getattr(value, name, None) for name in slots if not name.startswith("__")]
    return [type(value), *getattr(value, "__dict__", {}).values(), *held]


def captured(value: object) -> Hashable:
    """A fingerprint of the code, numbers, strings and arrays that `value` holds or refers to."""
    found: list[Hashable] = []
    seen, pending = {}, [(value, _DEPTH)]
    while pending:
        item, depth = pending.pop()
        if isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
            item = jax.random.key_data(item)
        if isinstance(item, int | float | str | np.generic):
            found.append(repr(item))
        elif isinstance(item, np.ndarray | jax.Array | pd.Series | pd.DataFrame):
            array = np.asarray(item)
            content = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
            found.append((array.shape, hashlib.sha1(content, usedforsecurity=False).digest()))
        elif depth and id(item) not in seen:
            seen[id(item)] = item
            pending += [(part, depth - 1) for part in _parts(item)]
    return tuple(found)


@contextmanager
def versions(*values: object) -> Iterator[Hashable]:
    """`captured` of each value, as a key for the block to compile under.

    What the block itself changes, such as a function's count of its calls, makes no new key.
    """
    before = [captured(value) for value in values]
    keys = tuple(_unchanged.get(found, found) for found in before)
    yield keys
    for value, old, key in zip(values, before, keys, strict=True):
        if (new := captured(value)) != old:
            _unchanged[new] = key
