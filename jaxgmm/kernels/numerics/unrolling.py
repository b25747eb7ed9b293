"""Whether short loops are written out. That runs faster on a batch, and compiles slower."""

from contextlib import AbstractContextManager

import jax

_compact = jax.make_user_context(False)  # JAX keeps its traces apart for each value of this


def compact(wanted: bool) -> AbstractContextManager[None]:
    """Trace the smallest programs, as for a few data sets. Only the rounding of results changes."""
    return _compact(wanted)


def is_written_out(count: int, most: int, always: int = 2) -> bool:
    """Whether to write out so many steps, where up to `most` are worth it on a large batch."""
    return count <= (always if _compact.value else most)


def is_compact() -> bool:
    """Whether the smallest programs are wanted."""
    return _compact.value
