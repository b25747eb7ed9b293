"""What a user's function captures from outside its arguments.

A compilation freezes those values. Keyed by the function alone, it would go on using the old ones
after a global or an enclosing variable had changed.
"""

import hashlib
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import jax
import numpy as np
import pandas as pd

_DEPTH = 8
_LIBRARIES = ("jaxgmm.", "jax.", "numpy.", "scipy.", "optax.")


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        if str(value.__module__).startswith(_LIBRARIES):
            return []
        cells = [
            cell.cell_contents for cell in value.__closure__ or () if "empty" not in repr(cell)
        ]
        used = [value.__globals__.get(name) for name in _names(value.__code__)]
        return [*cells, *used, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, tuple | list):
        return list(value)
    foreign = isinstance(value, type) or type(value).__module__.startswith(
        ("builtins", *_LIBRARIES[1:])
    )
    return [] if foreign else list(getattr(value, "__dict__", {}).values())


def captured(value: Any) -> Hashable:
    """A fingerprint of the numbers, strings and arrays that `value` holds or refers to."""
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
