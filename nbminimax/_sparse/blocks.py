"""Sparse rows in blocks, sorted by width. A block is a stretch of rows with the same columns.

Loops over a few entries cost more than their arithmetic. So each width that is common in a matrix has kernels that are
written out for it, and compiled when it is first met. They keep what a block's rows share in registers.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from .._native import Ints, Longs, kernel, short
from .._native.kernels import Kernel
from .._native.templates import indented

WIDEST = 12
COMMON, FEWEST_ROWS = 6, 32  # a width is common if one in so many rows has it, and at least so many
CLASSES = WIDEST + 2
TALLY = 4 * CLASSES  # the zeros that `sort_blocks` needs


@kernel
def sort_blocks(indptr: Ints, repeats: Ints, run: Ints, blocks: Ints, tally: Ints) -> int:
    """List the first row and the end of each block in the sparse runs. Those of a common width q go from tally[q] to
    tally[q + 1], and all others stand for width 0. Returns the common widths, as bits."""
    start, rows, count, done = tally, tally[CLASSES:], tally[2 * CLASSES :], tally[3 * CLASSES :]
    for r in range(0, run.size - 1, 2):
        for k in short(run[r], run[r + 1]):
            q = indptr[k + 1] - indptr[k]
            q = q if q <= WIDEST else 0
            rows[q], count[q] = rows[q] + 1, count[q] + 1 - repeats[k]
    common = 0
    for q in short(1, WIDEST + 1):
        if rows[q] >= FEWEST_ROWS and COMMON * rows[q] >= repeats.size:
            common |= 1 << q
        else:
            count[0], count[q] = count[0] + count[q], 0
    for q in short(0, WIDEST + 1):
        start[q + 1] = start[q] + count[q]
    b = 0
    for r in range(0, run.size - 1, 2):
        for k in short(run[r], run[r + 1]):
            if not repeats[k]:
                q = indptr[k + 1] - indptr[k]
                q = q if q <= WIDEST and common >> q & 1 else 0
                b = start[q] + done[q]
                blocks[2 * b], done[q] = k, done[q] + 1
            blocks[2 * b + 1] = k + 1
    return common


def over_blocks(q: int, before: list[str], each: list[str], after: list[str]) -> list[str]:
    """The lines for `blocks` of width q in the matrix `a`. Row k has its entries a{i} from p on."""
    row = [*(f"a{i} = data[p + {i}]" for i in range(q)), *each, f"k, p = k + 1, p + {q}", "if k == end: break"]
    block = ["k, end = blocks[2 * b], blocks[2 * b + 1]", "p = a.indptr[k]", *before, "while True:", *indented(row)]
    return ["data = a.data", "for b in short(0, blocks.size >> 1):", *indented(block + after)]


@cache
def routines_by_width(write: Callable[[int], Kernel], common: int) -> Longs:
    """The addresses of the kernels for the common widths."""
    return np.array([write(q).address if common >> q & 1 else 0 for q in range(WIDEST + 1)], np.int64)
