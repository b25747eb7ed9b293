"""Tally draws on the device that made them, so that only the tallies are copied to the host.

The result is that of `Tally.of` on all the draws. Each piece's sums wait on the device until the
end, and its draws join buckets that stay there.
"""

from collections.abc import Hashable
from contextlib import nullcontext
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_max, segment_min, segment_sum

from jaxgmm.engine.chunks import on_device
from jaxgmm.engine.compilation import Draft, Program, program
from jaxgmm.engine.devices import PyTree, running
from jaxgmm.engine.lowered import Reading
from jaxgmm.engine.plan import Tracing
from jaxgmm.kernels.core.status import Status
from jaxgmm.results.traceable.scores import reason_codes
from jaxgmm.simulation.summaries import BUCKETS, LISTED_FAILURES, Tally, element_names


class _Buckets(NamedTuple):
    """As in `Tally`, with a fixed number of places. The unused ones come last, and count 0."""

    low: Array
    high: Array
    counts: Array
    shift: Array


class _Sums(NamedTuple):
    """As in `Tally`, for one piece."""

    moments: Array
    reasons: Array


class _Piece(NamedTuple):
    """What is kept of one piece besides its buckets, for each output by name."""

    draws: Array  # how many count
    ones: dict[str, Array]  # of an output that is true or false, which needs nothing else
    sums: dict[str, _Sums]
    failures: dict[str, Array]  # the positions of the first


def _with_draws(buckets: _Buckets, values: Array) -> _Buckets:
    """The buckets with more draws, of which those that are NaN do not count."""
    places = len(buckets.low)
    new = values, values, (~jnp.isnan(values)).astype(buckets.counts.dtype)
    joined = [jnp.concatenate(pair) for pair in zip(buckets[:3], new, strict=True)]
    low, high, counts = jax.lax.sort(joined, num_keys=1)  # NaN goes last
    bits = low.view(jnp.uint64)
    # For each neighbour, the least shift at which it joins the bucket before it.
    widths = jnp.where(counts[1:] > 0, 64 - jax.lax.clz(bits[1:] ^ bits[:-1]), 0).astype(jnp.int32)
    apart = len(widths) - jnp.cumsum(jnp.bincount(widths, length=65))  # at each shift
    shift = jnp.maximum(buckets.shift, jnp.argmax(apart < BUCKETS).astype(jnp.int32))
    place = jnp.where(counts > 0, jnp.cumsum(jnp.append(0, widths > shift)), places)
    counts, low, high = (
        join(each, place, places, indices_are_sorted=True)
        for join, each in ((segment_sum, counts), (segment_min, low), (segment_max, high))
    )
    return _Buckets(jnp.where(counts > 0, low, jnp.nan), high, counts, shift)


def _scalar(buckets: _Buckets, draws: Array, wanted: Array) -> tuple[_Buckets, _Sums, Array]:
    """One scalar's new buckets, the piece's sums, and the positions of its first failures."""
    draws = draws if draws.dtype == jnp.float32 else draws.astype(jnp.float64)
    failed = wanted & jnp.isnan(draws)
    reasons = jnp.bincount(reason_codes(draws), failed.astype(jnp.int32), length=len(Status))
    values = jnp.where(draws == 0, 0, draws).astype(jnp.float64)  # -0 becomes 0
    finite = wanted & jnp.isfinite(values)
    mean = jnp.sum(values, where=finite) / jnp.maximum(finite.sum(), 1)
    sums = [jnp.sum((values - mean) ** power, where=finite) for power in (2, 3, 4)]
    first = jnp.nonzero(failed, size=min(LISTED_FAILURES, len(draws)))[0].astype(jnp.int32)
    buckets = _with_draws(buckets, jnp.where(wanted & ~failed, values, jnp.nan))
    return buckets, _Sums(jnp.array([finite.sum(), mean, *sums]), reasons), first


def _take(
    buckets: dict[str, _Buckets], draws: dict[str, Array], count: Array, left_out: Array | None
) -> tuple[dict[str, _Buckets], _Piece]:
    """The buckets with the first `count` of a piece's draws, and what else is kept of those."""
    wanted = jnp.arange(len(next(iter(draws.values())))) < count
    wanted = wanted if left_out is None else wanted & ~left_out
    new, piece = {}, _Piece(wanted.sum(), {}, {}, {})
    for name, values in draws.items():
        scalars = values.reshape(len(values), -1)
        if name in buckets:
            found = jax.vmap(_scalar, (0, 1, None))(buckets[name], scalars, wanted)
            new[name], piece.sums[name], piece.failures[name] = found
        else:
            piece.ones[name] = (scalars & wanted[:, None]).sum(axis=0)
    return new, piece


def _empty(scalars: int, places: int) -> PyTree:
    nothing: PyTree = np.full((scalars, places), np.nan)
    zeros: PyTree = np.zeros(nothing.shape, np.uint32), np.zeros(scalars, np.int32)
    return _Buckets(nothing, nothing, *zeros)


def _without_buckets(start: int, sums: PyTree, listed: np.ndarray) -> list[Tally]:
    moments, reasons = sums
    failed = reasons.sum(axis=1)
    return [
        Tally(own, np.zeros((3, 0)), 0, count, start + first[:count].astype(np.int64), causes)
        for own, count, first, causes in zip(moments, failed, listed, reasons, strict=True)
    ]


def _only_buckets(buckets: _Buckets) -> list[Tally]:
    nothing = Tally.of(np.zeros(0))
    return [
        nothing._replace(buckets=np.stack([low, high, counts])[:, counts > 0], shift=int(shift))
        for low, high, counts, shift in zip(*buckets, strict=True)
    ]


class DeviceTallies:
    """The tallies of some replications, which come in pieces.

    There are at `most` so many, which sets the program's shapes. It is found or compiled within
    the context that `compiling` gives.
    """

    def __init__(self, most: int, compiling: Tracing = nullcontext) -> None:
        self._places, self._compiling = min(most, BUCKETS), compiling
        self._names: dict[str, list[str]] = {}  # of each output's scalars
        self._programs: dict[Hashable, Program] = {}
        self._buckets: dict[jax.Device, dict[str, _Buckets]] = {}
        self._pieces: list[tuple[int, _Piece]] = []

    def _program(self, arguments: PyTree, device: jax.Device) -> Program:
        kinds = repr(jax.tree.map(lambda a: (a.shape, a.dtype.name), arguments))

        def prepare() -> Draft:
            whole = Reading(on_device(_take, device).trace(*arguments))
            return Draft(whole, whole.lower, batches=None)

        if (kinds, device) not in self._programs:
            with self._compiling(), running("float64"):
                self._programs[kinds, device] = program(f"tallies of {kinds}", prepare, device)
        return self._programs[kinds, device]

    def add(self, draws: dict[str, Array], start: int, count: int, left_out: Array | None) -> None:
        """Take in the first `count` draws of a piece that begins at replication `start`."""
        (device,) = next(iter(draws.values())).devices()
        if device not in self._buckets:
            self._names = {name: element_names(name, a.shape[1:]) for name, a in draws.items()}
            self._buckets[device] = {
                name: _empty(len(self._names[name]), self._places)
                for name, values in draws.items()
                if values.dtype != bool
            }
        arguments = self._buckets[device], draws, np.int64(count), left_out
        take = self._program(arguments, device).run
        with running("float64"):
            self._buckets[device], piece = take(*arguments)
        self._pieces.append((start, piece))

    def fetch(self) -> dict[str, Tally]:
        """The tally of each scalar, on the host."""
        pieces, buckets = jax.device_get((self._pieces, list(self._buckets.values())))
        found: dict[str, Tally] = {}
        for name, names in self._names.items():
            if name in buckets[0]:
                parts = [
                    _without_buckets(at, own.sums[name], own.failures[name]) for at, own in pieces
                ]
                parts += [_only_buckets(own[name]) for own in buckets]
                tallies = [Tally.merged(own) for own in zip(*parts, strict=True)]
            else:
                count = sum(own.draws for _, own in pieces)
                ones = np.sum([own.ones[name] for _, own in pieces], axis=0)
                tallies = [Tally.of_flags(own, count) for own in ones]
            found.update(zip(names, tallies, strict=True))
        return found
