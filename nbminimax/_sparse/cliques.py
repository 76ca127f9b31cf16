"""A symmetric matrix as a sum of small dense blocks: the room that it needs at least, and whether it is a band."""

import math

import numpy as np

from .._native import Ints, Memory, Record, builder, ints, kernel, record, short
from .bands import WIDEST, band_entries, half_width
from .tree import EARLY, FREE

BYTES_PER_SLOT = 24  # the matrix, the factor, and indices
MOST_INDICES = 2**30  # they are 32-bit
SHORTEST_BAND = 32  # below it, code of its own is not worth compiling


class TooDense(MemoryError):
    """The factor would need `needed` bytes or more. If that is within the limit, it has too many indices."""

    def __init__(self, needed: int) -> None:
        super().__init__(f"the factor needs at least {needed} bytes")
        self.needed = needed


def check_room(slots: int, memory_limit: float) -> None:
    if slots * BYTES_PER_SLOT > memory_limit or slots > MOST_INDICES:
        raise TooDense(slots * BYTES_PER_SLOT)


@kernel
def _sum_triangles(start: Ints, packed: Ints) -> int:
    """Returns the entries that a factor of these blocks needs at least, counting those of a map as half."""
    entries, most = 0, 0
    for c in short(0, start.size - 1):
        q = start[c + 1] - start[c]
        packed[c], entries, most = entries, entries + q * (q + 1) // 2, max(most, q * (q + 1) // 2)
    packed[start.size - 1] = entries
    return max(most, entries // 2)


def packed_starts(start: Ints) -> Ints:
    """For index lists that begin at `start`: where a triangle over each begins, if they are stored in a row."""
    packed = np.empty_like(start)
    check_room(_sum_triangles(start, packed), math.inf)
    return packed


@record
class Cliques(Record):
    """A symmetric matrix as a sum of dense blocks. Block c has the nodes members[start[c]:start[c + 1]]."""

    start: Ints
    members: Ints
    stage: Ints  # by node. Those in NEGATIVE have negative pivots
    entry_start: Ints  # where each block's triangle begins when all are packed one after another
    least_entries: int  # of any factor
    band: int  # the half-width, if the nodes form a narrow band in their own order; else 0
    tail: int
    band_entries: int


@kernel
def _band_shape(clique_start: Ints, members: Ints, stage: Ints) -> tuple[int, int]:
    last = stage.size - 1
    for i in short(0, last):
        if stage[i] != FREE:
            return 0, 0
    if stage.size < SHORTEST_BAND or stage[last] == EARLY:
        return 0, 0
    for tail in short(int(stage[last] != FREE), 2):
        b = half_width(clique_start, members, stage.size - tail)
        if b <= WIDEST:
            return b, tail
    return 0, 0


@builder
def survey_cliques(memory: Memory, c: Cliques) -> None:
    """From the first three fields, find the others."""
    c.entry_start = ints(memory, c.start.size)
    c.least_entries = _sum_triangles(c.start, c.entry_start)
    c.band, c.tail = _band_shape(c.start, c.members, c.stage)
    c.band_entries = band_entries(c.stage.size, c.band, c.tail)
