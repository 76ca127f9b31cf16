"""Arrays between pages that fault when touched, for routines that nothing else keeps within their arrays."""

import ctypes
import mmap
from functools import cache

import numpy as np

FENCE = 1 << 24
UNSET = 0x7FFC_0000_0000_0BAD  # the bits of a NaN that no arithmetic makes, which shows what a routine has left alone
_NO_ACCESS, _NO_RESERVE = 0, 0x4000


class Overrun(Exception):
    """A routine has set more values than it was asked for."""


@cache
def _process() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def fenced(size: int, dtype: type) -> np.ndarray:
    """A zeroed array of at least this size. Only the pages that are written take up memory."""
    length = -(-size * np.dtype(dtype).itemsize // mmap.PAGESIZE) * mmap.PAGESIZE
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _NO_RESERVE
    whole = np.frombuffer(mmap.mmap(-1, length + 2 * FENCE, flags=flags), np.uint8)
    for offset in (0, FENCE + length):
        if _process().mprotect(ctypes.c_void_p(whole.ctypes.data + offset), ctypes.c_size_t(FENCE), _NO_ACCESS):
            raise OSError("cannot protect the pages around an array")
    return whole[FENCE : FENCE + length].view(dtype)
