"""Refuse a file that is too large for memory, before it has filled it."""

import os
from typing import IO

from jaxgmm.engine import memory
from jaxgmm.errors import InputError

REMEDY = "save a file with fewer rows or columns, or use a machine with more memory"


def size_of(source: IO[bytes]) -> int:
    """A file's length in bytes. It is left at its start."""
    size = source.seek(0, os.SEEK_END)
    source.seek(0)
    return size


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


class Allowance:
    """The memory that was free when a piece of reading began."""

    def __init__(self) -> None:
        self.free = memory.free_memory()

    def check(self, size: float, what: str = "The columns in use") -> None:
        """Raise an `InputError` if `size` bytes do not fit."""
        if size > self.free:
            raise InputError(
                f"{what} would need {_amount(size)} of memory or more, but "
                f"{_amount(self.free)} is free: {REMEDY}."
            )
