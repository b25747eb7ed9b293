"""The names of a panel's instruments, and the blocks in which they are tested and chosen."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxgmm.errors import check_option
from jaxgmm.inputs.names import Names
from jaxgmm.inputs.panel.variables import Variables
from jaxgmm.kernels.panel.layout import Layout

LEVELS = "levels"
Groups = dict[str, tuple[int, ...]]  # the positions of some instruments, by a name for them


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)


class Blocks(NamedTuple):
    """A panel's instruments. Those that are in no block instrument themselves."""

    names: tuple[str, ...]
    blocks: Groups  # such as "y lag 2", or "y level" for the changes that instrument the levels
    depths: np.ndarray  # for each block, how many nearer lags its variable has; -1 for a level
    variables: Groups  # all that come from each variable

    @classmethod
    def of(cls, variables: Variables, layout: Layout) -> "Blocks":
        """Those of a model."""
        effects = [f"period {variables.periods[period]}" for period in layout.effects]
        names = [*variables.own, *effects]
        if layout.intercept:
            names.append("Intercept")
        sources = [name for name, source in variables.sources.items() if source.lags is not None]
        blocks: Groups = defaultdict(tuple)
        each: Groups = defaultdict(tuple, {name: (j,) for j, name in enumerate(variables.own)})
        depths = {}
        for source, lag, in_levels, periods in layout.lagged:
            block = f"{sources[source]} level" if in_levels else f"{sources[source]} lag {lag}"
            blocks[block] += (len(names),)
            each[sources[source]] += (len(names),)
            depths[block] = -1 if in_levels else lag - layout.ranges[source].nearest
            names.append(
                block if layout.collapse else f"{block} in {variables.periods[periods[0]]}"
            )
        return cls(tuple(names), dict(blocks), np.array(list(depths.values()), int), dict(each))

    @property
    def groups(self) -> Groups:
        """All that a user can name: the level equation's blocks, each variable, and each block."""
        own = zip(self.blocks.values(), self.depths, strict=True)
        levels = tuple(j for block, depth in own if depth < 0 for j in block)
        return ({LEVELS: levels} if levels else {}) | self.variables | self.blocks

    def members(self, names: Names) -> tuple[int, ...]:
        """The positions of the instruments in one group or several."""
        groups = self.groups
        for name in _listed(names):
            check_option("block", name, groups)
        return tuple(sorted({j for name in _listed(names) for j in groups[name]}))

    def named(self, names: Names | Mapping[str, Names]) -> Groups:
        """Some groups under their own names, or a dict of unions of them."""
        unions = names if isinstance(names, Mapping) else {name: name for name in _listed(names)}
        return {name: self.members(union) for name, union in unions.items()}

    def masks(self, groups: Iterable[tuple[int, ...]]) -> np.ndarray:
        """(m, q) bool: some groups of positions."""
        found = [np.isin(range(len(self.names)), group) for group in groups]
        return np.array(found, bool).reshape(len(found), len(self.names))

    def within(self, names: Names) -> np.ndarray:
        """For each block, whether some named groups hold it."""
        return np.isin([block[0] for block in self.blocks.values()], self.members(names))

    def instruments_of(self, chosen: np.ndarray) -> np.ndarray:
        """From (..., blocks) masks to (..., q) ones, with the instruments that are in no block."""
        masks = self.masks(self.blocks.values())
        return (chosen[..., None] & masks).any(axis=-2) | ~masks.any(axis=0)

    def nested(self, most_skipped: int) -> np.ndarray:
        """(m, blocks) bool: each variable's nearest lags to each depth, without and with levels.

        The same follow without the very nearest. Where those are invalid, so are the levels.
        """
        is_level = self.depths < 0
        lags = (self.depths <= np.arange(self.depths.max() + 1)[:, None]) & ~is_level
        later = [lags[skip:] & (self.depths >= skip) for skip in range(1, most_skipped + 1)]
        return np.vstack([lags, *([lags | is_level] if is_level.any() else []), *later])
