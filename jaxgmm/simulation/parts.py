"""Runs of consecutive replications at one point, as their draws or only as tallies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgmm.simulation.summaries import BUCKETS, Tally, elements

_PENDING = 8


class Part(NamedTuple):
    """Replications `start` to `stop` - 1. It has either draws or tallies."""

    start: int
    stop: int
    draws: dict[str, np.ndarray] | None = None
    tallies: dict[str, Tally] | None = None

    def tallied(self, limit: int | None = BUCKETS) -> dict[str, Tally]:
        """The tally of each scalar output."""
        if self.tallies is not None:
            return self.tallies
        assert self.draws is not None
        return {name: Tally.of(v, self.start, limit) for name, v in elements(self.draws).items()}

    def without_draws(self) -> "Part":
        """The part in bounded memory."""
        return Part(self.start, self.stop, None, self.tallied())


def joined(parts: Sequence[Part]) -> Part:
    """One part from several, which must be consecutive if they all have draws."""
    start, stop = min(part.start for part in parts), max(part.stop for part in parts)
    if len(parts) == 1:
        return parts[0]
    draws = [part.draws for part in parts if part.draws is not None]
    if len(draws) == len(parts):
        return Part(
            start, stop, {name: np.concatenate([d[name] for d in draws]) for name in draws[0]}
        )
    each = [part.tallied() for part in parts]
    return Part(
        start, stop, None, {name: Tally.merged([t[name] for t in each]) for name in each[0]}
    )


class Collector:
    """Gathers parts. Tallies are merged every so often, so that their memory stays bounded."""

    def __init__(self) -> None:
        self.parts: list[Part] = []
        self.count = 0

    def add(self, part: Part) -> None:
        """Take in one more part."""
        parts = [*self.parts, part]
        self.parts = [joined(parts)] if part.draws is None and len(parts) >= _PENDING else parts
        self.count += part.stop - part.start

    def whole(self) -> Part:
        """All of them as one."""
        return joined(sorted(self.parts, key=lambda part: part.start))
