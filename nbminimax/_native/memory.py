"""Memory in which compiled code lays out records and arrays, so that a small solve makes few Python objects."""

import ctypes
from typing import TypeVar

import numpy as np

from .kernels import Service, builder
from .primitives import IMPLIED, as_ints, as_reals, invoke
from .records import DATA_OF, LINE, Ints, Longs, Reals, Record, record

R = TypeVar("R", bound=Record)

LEAST_WORDS = 1600  # for the records, and the history of a run
MOST_WORDS = 500_000  # of the first block. Arrays beyond it get zeros of their own, which cost nothing until touched


@record
class Memory(Record):
    """It lasts as long as any record in it, and each block as long as any array in it."""

    left: Longs  # of the first block
    fresh: Longs  # the latest other block
    grow: int
    identity: int

    @classmethod
    def of_about(cls, words: int, *used: np.ndarray) -> "Memory":
        """`used` are arrays from elsewhere to which builders will point."""
        self, block = cls.__new__(cls), np.empty(min(words, MOST_WORDS) + LEAST_WORDS, np.int64)
        skipped = -(DATA_OF[id(block) >> 3] >> 3) % LINE
        self._at_left, self._size_left = DATA_OF[id(block) >> 3] + 8 * skipped, block.size - LINE
        self.grow, self.identity = _GROW.address, id(self)
        self.__dict__ = {"blocks": [block, *used], "included": {}, "given": {}}
        return self

    @staticmethod
    def with_identity(identity: int) -> "Memory":
        return ctypes.cast(identity, ctypes.py_object).value

    def record_at(self, address: int, kind: type[R]) -> R:
        """An object that stands for it. We do not keep that, since a cycle would hold the blocks."""
        found = kind.from_address(address)
        found._memory = self
        return found

    def lend_to(self, other: R) -> R:
        """Let Python read what builders will put into a record that it has made."""
        other._memory, other._blocks = self, self.blocks
        return other

    def include(self, other: R) -> R:
        """Keep a record that Python has made, to which those in this memory will point."""
        self.included[other.address] = other
        return other


def _grow(identity: int, words: int) -> None:
    memory = Memory.with_identity(identity)
    memory.fresh = np.zeros(words, np.int64)
    memory.blocks.append(memory.fresh)


_GROW = Service(_grow, 2)


@builder
def longs(memory: Memory, size: int) -> Longs:
    """Zeros."""
    left, taken = memory.left, (size + LINE - 1) & -LINE
    if taken > left.size:
        invoke(memory.grow, memory.identity, size)
        return memory.fresh
    for i in range(taken):
        left[i] = 0
    memory.left = left[taken:]
    return left[:size]


IMPLIED["longs"] = longs


@builder
def reals(memory: Memory, size: int) -> Reals:
    return as_reals(longs(memory, size), size)


@builder
def ints(memory: Memory, size: int) -> Ints:
    return as_ints(longs(memory, (size + 1) >> 1), size)
