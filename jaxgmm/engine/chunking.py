"""How many members of a batch are computed together.

One call to a device computes a *chunk*. On a CPU a loop walks over its *blocks*, which fit a
core's cache. On an accelerator a chunk is one block, which is meant to fill the device.
"""

from dataclasses import dataclass

from jaxgmm.engine import devices

CHUNKS_IN_FLIGHT = 2  # on each accelerator, so that one computes while the other is copied
_CACHE_BYTES = 576 * 2**10  # of the largest array of a CPU's block: 64 members of 100 rows by 11
_CACHE_MEMBERS = 256  # in a CPU's block, at most
_BLOCKS_PER_CHUNK = 32
_STRIDE = 32  # numbers that one round of a vectorised loop takes, at most
_SECOND_TRIES = 64  # at a time on a CPU, where the slowest of a block holds up the others
# The sizes for an accelerator have not been tuned on one.
_DEVICE_MEMBERS = 2**18
_DEVICE_PARTS = 4  # of a large batch, so that it is copied while it is computed
_LARGE_BATCH = 2**20  # numbers
_LIVE_ARRAYS = 16  # that a program is taken to hold at once, each as large as its largest
_LEAST_SECOND_TRIES = 2**10


def rounded_up(count: int) -> int:
    """The next power of two, so that similar numbers of members share a compilation."""
    return 1 << (count - 1).bit_length()


def second_tries(expected: int) -> int:
    """How many members to redo at a time. On an accelerator, it is all that are expected."""
    if not devices.has_accelerator():
        return _SECOND_TRIES
    return max(rounded_up(expected), _LEAST_SECOND_TRIES)


@dataclass(frozen=True)
class Chunking:
    """How many members a plan is for, and how they are to be divided."""

    count: int  # of a batch
    parts: int = 1  # the least number of chunks on a CPU, if there are that many blocks
    chunk: int | None = None  # the most members in a chunk
    batches: int | None = 1  # as in `Draft`
    task: int | None = None  # the most members that are asked for at once, if not the batch

    def blocks(self, largest: int) -> tuple[int, int]:
        """The members of a CPU's block and the blocks of a chunk, from a member's largest array."""
        fitting = min(max(_CACHE_BYTES // (8 * largest), 1), _CACHE_MEMBERS)
        fitting = min(fitting, self.chunk or fitting)
        if self.count <= fitting:
            return self.count, 1
        # A vectorised loop over the members has no remainder if they are a multiple of this.
        stride = min(_STRIDE, 1 << fitting.bit_length() - 1)
        block = fitting - fitting % stride
        share = max(self.count // self.parts, block)
        wanted = min(self.count, self.chunk or min(block * _BLOCKS_PER_CHUNK, share))
        blocks = wanted // block if self.chunk else -(-wanted // block)
        return min(block, -(-wanted // (blocks * stride)) * stride), blocks

    def device_block(self, largest: int, given: int, memory: int, device_count: int) -> int:
        """The members of an accelerator's chunk, from the numbers that each makes and is given.

        The chunks of a task are nearly equal.
        """
        fitting = max(memory // (CHUNKS_IN_FLIGHT * _LIVE_ARRAYS * 8 * max(largest, given)), 1)
        most = min(fitting, self.chunk or _DEVICE_MEMBERS)
        is_large = self.task is None and self.count * given > _LARGE_BATCH
        parts = max(device_count, _DEVICE_PARTS if is_large else 1)
        task = min(self.task or self.count, -(-self.count // parts))
        chunks = -(-task // most)
        return -(-task // chunks)
