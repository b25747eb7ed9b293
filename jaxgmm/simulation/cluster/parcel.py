"""A job as bytes, with the fingerprints that a worker must find in it."""

import io
import pickle
from contextlib import nullcontext
from typing import NamedTuple

import jax

from jaxgmm.engine.devices import PyTree
from jaxgmm.errors import InputError
from jaxgmm.simulation.experiment.reachable import reachable
from jaxgmm.simulation.fingerprint import Fingerprint
from jaxgmm.simulation.grid import Point, one_of_each, variant
from jaxgmm.simulation.job import Job


class Contents(NamedTuple):
    """What a worker needs for any task of a sweep."""

    job: Job
    points: list[Point]
    fingerprints: list[Fingerprint]  # of each point, as the caller traced it
    examples: dict[
        tuple[object, ...], tuple[Point, PyTree]
    ]  # of each variant, a point and its first member


def _is_wide(item: object) -> bool:
    """Whether this is a JAX array that a process in 32-bit mode would cut short."""
    wide = ("float64", "int64", "uint64", "complex128")
    return isinstance(item, jax.Array) and item.dtype.name in wide


def _wide_array(pickled: bytes) -> jax.Array:
    with jax.enable_x64():
        return pickle.loads(pickled)


def pack(job: Job, points: list[Point]) -> bytes:
    """The parcel. Functions of the caller's script go whole, and those of modules by name."""
    import cloudpickle

    sent = set()

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: object) -> object:
            if not _is_wide(item):
                return super().reducer_override(item)
            sent.add(id(item))
            return _wide_array, (pickle.dumps(item),)

    found = {variant(p): job.fingerprint(p) for p in one_of_each(points)}
    examples = {variant(p): (p, job.study.member(p, 0)) for p in one_of_each(points)}
    buffer = io.BytesIO()
    try:
        fingerprints = [found[variant(point)] for point in points]
        Pickler(buffer).dump(Contents(job, points, fingerprints, examples))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The experiment cannot be sent to the workers: {error}. Let it capture only "
            "functions and data."
        ) from error
    # Other wide arrays stand in modules, which a worker must then import in 64-bit mode.
    wide_imports = any(
        _is_wide(item) and id(item) not in sent
        for item in reachable((job.study.experiment, job.study.draw))
    )
    return bytes([wide_imports]) + buffer.getbuffer()


def unpack(parcel: bytes) -> Contents:
    """What `pack` was given. This imports the modules that the experiment names."""
    with jax.enable_x64() if parcel[0] else nullcontext():
        return pickle.loads(memoryview(parcel)[1:])
