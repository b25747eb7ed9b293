"""What the engine must know of a device, and JAX's settings for computing on one."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, Literal

import jax

Precision = Literal["float64", "float32"]
PyTree = Any  # nested tuples, dicts and records of arrays, for which Python has no type

_ASSUMED_MEMORY = 2**31  # bytes, of a device that does not say
_LARGE_DATA = 2**22  # numbers, below which a host has fitted a model before a card has started


def chosen() -> jax.Device | str | None:
    """The device or the platform that `jax.default_device` names in this thread, if any."""
    return jax.config.values["jax_default_device"]


def in_use() -> list[jax.Device]:
    """The devices that share a batch: the one that was chosen, or else all the local ones."""
    choice = chosen()
    return [choice] if isinstance(choice, jax.Device) else jax.local_devices(backend=choice)


def has_accelerator() -> bool:
    """Whether batches run on something else than the CPU."""
    return in_use()[0].platform != "cpu"


def for_one_data_set(numbers: int, is_batch: bool) -> jax.Device:
    """Where to compute one data set. An accelerator gains only on much work for each operation."""
    if chosen() is None and numbers < _LARGE_DATA and not is_batch:
        with suppress(RuntimeError):  # JAX_PLATFORMS can leave the CPU out
            return jax.local_devices(backend="cpu")[0]
    return in_use()[0]


@cache
def _memory_of(device: jax.Device) -> int:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    if not limit and device.platform != "cpu":
        logging.getLogger("jaxgmm").warning(
            "%s does not report its memory, so jaxgmm sizes its chunks for 2 GB. JAX's default "
            "allocator reports it.",
            device,
        )
    return limit or _ASSUMED_MEMORY


def device_memory() -> int:
    """The bytes that JAX may use on the smallest of the devices in use."""
    return min(map(_memory_of, in_use()))


def is_out_of_memory(error: Exception) -> bool:
    """Whether a device had no room to compile or to run a program."""
    words = "RESOURCE_EXHAUSTED", "Out of memory"
    is_from_xla = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return is_from_xla and any(word in str(error) for word in words)


@contextmanager
def in_precision(dtype: Precision) -> Iterator[None]:
    """Trace in this precision, in this thread.

    That includes matrix products, for which recent GPUs would keep only three digits of a float32.
    """
    with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
        yield


def kind_of(array: PyTree) -> jax.ShapeDtypeStruct:
    """The shape and the dtype that an array has when it is traced in the present precision."""
    return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))


@contextmanager
def running(dtype: Precision) -> Iterator[None]:
    """JAX's settings for a run, which each thread makes for itself. A NaN is a value here."""
    with in_precision(dtype), jax.debug_nans(False), jax.debug_infs(False):
        yield
