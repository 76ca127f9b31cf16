"""Arrays between pages that fault when touched, for routines that nothing else keeps within their arrays."""

import ctypes
import mmap

import numpy as np

FENCE = 1 << 24
_NO_ACCESS = 0


def fenced(size: int, dtype: type) -> np.ndarray:
    """A zeroed array of at least this size. Only the pages that are written take up memory."""
    length = -(-size * np.dtype(dtype).itemsize // mmap.PAGESIZE) * mmap.PAGESIZE
    whole = np.frombuffer(mmap.mmap(-1, length + 2 * FENCE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS), np.uint8)
    for offset in (0, FENCE + length):
        if ctypes.CDLL(None).mprotect(ctypes.c_void_p(whole.ctypes.data + offset), ctypes.c_size_t(FENCE), _NO_ACCESS):
            raise OSError("cannot protect the pages around an array")
    return whole[FENCE : FENCE + length].view(dtype)
