"""Compile a lowered program, or find the executable that an equal one has."""

import hashlib
import threading
import uuid
from collections import OrderedDict
from collections.abc import Hashable
from functools import partial

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from jaxgmm.engine.captured import captured

_KEPT_PROGRAMS = 64
_programs: OrderedDict[Hashable, Compiled] = OrderedDict()
_compiling = threading.Lock()


def digest(lowered: Lowered, text: str) -> str:
    """A hash of a program, given its text. Newer versions of JAX keep large constants apart."""
    apart: list[object] = []
    if "jax.const = true" in text:
        # Should JAX move them again, no two programs with such constants count as the same.
        apart = getattr(getattr(lowered, "_lowering", None), "const_args", [uuid.uuid4().hex])
    arrays = [a if isinstance(a, jax.Array) else np.asarray(a) for a in apart]
    return hashlib.sha256(repr((text, captured(arrays))).encode()).hexdigest()


def quick_options() -> dict[str, str | bool] | None:
    """Options for little work: JAX 0.10's older emitters compile a third sooner, to slower code."""
    older = jax.__version_info__[:2] == (0, 10) and jax.default_backend() == "cpu"
    return {"xla_cpu_use_fusion_emitters": False} if older else None


def executable(lowered: Lowered, text: str, device: Hashable, quick: bool) -> Compiled:
    """The executable. A program that was compiled lately, under whatever name, is not again."""
    build = partial(lowered.compile, quick_options() if quick else None)
    if "callback" in text:
        return build()  # its text is not all there is to it
    key = (digest(lowered, text), lowered.in_tree, lowered.out_tree, device, quick)
    with _compiling:
        _programs[key] = found = _programs.pop(key, None) or build()
        if len(_programs) > _KEPT_PROGRAMS:
            _programs.popitem(last=False)
    return found
