"""Sparse rows in stretches of one width.

Loops over a few entries cost more than their arithmetic. So each width that is common in a matrix has kernels that are
written out for it, and compiled when it is first met. What a block of rows with the same columns shares stays in
registers.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from .._native import Ints, Longs, kernel, short
from .._native.kernels import Kernel
from .._native.templates import indented

WIDEST = 12
COMMON, FEWEST_ROWS = 6, 32  # a width is common if one in so many rows has it, and at least so many
LEAST_WORK = 48  # rows times the squared width, for which a call pays


@kernel
def find_stretches(indptr: Ints, run: Ints, stretches: Ints, tally: Ints) -> tuple[int, int]:
    """List the first row, the end and the width of each stretch of the sparse runs. Rows of a width that is not common
    are joined under width 0. Returns the length of the list, and the common widths as bits."""
    end = 0
    for r in short(0, run.size >> 1):
        first, last = run[2 * r], run[2 * r + 1]
        while first < last:
            q, k = indptr[first + 1] - indptr[first], first + 1
            while k < last and indptr[k + 1] - indptr[k] == q:
                k += 1
            q = q if q <= WIDEST and (k - first) * q * q >= LEAST_WORK else 0
            stretches[end], stretches[end + 1], stretches[end + 2] = first, k, q
            tally[q], first, end = tally[q] + k - first, k, end + 3
    common, kept = 0, 0
    for q in short(1, WIDEST + 1):
        common |= int(tally[q] >= FEWEST_ROWS and COMMON * tally[q] >= indptr.size - 1) << q
    for s in short(0, end // 3):
        first, last, q = stretches[3 * s], stretches[3 * s + 1], stretches[3 * s + 2]
        q *= common >> q & 1
        if q or not kept or stretches[kept - 1] or stretches[kept - 2] < first:
            stretches[kept], stretches[kept + 2], kept = first, q, kept + 3
        stretches[kept - 2] = last
    return kept, common


def over_blocks(q: int, before: list[str], each: list[str], after: list[str]) -> list[str]:
    """The lines for the rows of the matrix `a` from k to `last`, of width q. Row k has its entries a{i} from p on."""
    row = [*(f"a{i} = a.data[p + {i}]" for i in range(q)), *each, f"k, p = k + 1, p + {q}"]
    block = [*before, "while True:", *indented([*row, "if k == last or not a.repeats[k]: break"]), *after]
    return ["p = a.indptr[k]", "while k < last:", *indented(block)]


@cache
def routines_by_width(write: Callable[[int], Kernel], common: int) -> Longs:
    """The addresses of the kernels for the common widths."""
    return np.array([write(q).address if common >> q & 1 else 0 for q in range(WIDEST + 1)], np.int64)
