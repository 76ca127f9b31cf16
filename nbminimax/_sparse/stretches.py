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
COMMON, FEWEST_ROWS = 8, 32  # a width is common if one in so many rows has it, and at least so many


@kernel
def common_widths(indptr: Ints, run: Ints, tally: Ints) -> int:
    """Those of the sparse runs, as bits."""
    for r in short(0, run.size >> 1):
        for k in short(run[2 * r], run[2 * r + 1]):
            tally[min(indptr[k + 1] - indptr[k], WIDEST + 1)] += 1
    common = 0
    for q in short(1, WIDEST + 1):
        common |= int(tally[q] >= FEWEST_ROWS and COMMON * tally[q] >= indptr.size - 1) << q
    return common


@kernel
def _kind(indptr: Ints, k: int, common: int) -> int:
    q = min(indptr[k + 1] - indptr[k], WIDEST + 1)
    return q * (common >> q & 1)


@kernel
def list_stretches(indptr: Ints, run: Ints, common: int, place: Ints, stretches: Ints) -> None:
    """Put the first row and the end of each stretch of width q at place[q], and advance that. All widths that are not
    common count as 0. If `stretches` is empty, they are only counted."""
    for r in short(0, run.size >> 1):
        first, last = run[2 * r], run[2 * r + 1]
        while first < last:
            q, k = _kind(indptr, first, common), first + 1
            while k < last and _kind(indptr, k, common) == q:
                k += 1
            if stretches.size:
                stretches[place[q]], stretches[place[q] + 1] = first, k
            place[q], first = place[q] + 2, k


def over_stretches(q: int, lines: list[str]) -> list[str]:
    """The lines for each stretch of width q in the matrix `a`. It has the rows from k to `last`, and entries from p."""
    each = ["k, last = a.stretches[2 * s], a.stretches[2 * s + 1]", "p = a.indptr[k]", *lines]
    return [f"for s in short(a.stretch_end[{q - 1}] >> 1, a.stretch_end[{q}] >> 1):", *indented(each)]


def over_blocks(q: int, before: list[str], each: list[str], after: list[str]) -> list[str]:
    """The lines for the rows of width q in the matrix `a`. Row k has its entries a{i} from p on."""
    row = [*(f"a{i} = a.data[p + {i}]" for i in range(q)), *each, f"k, p = k + 1, p + {q}"]
    block = [*before, "while True:", *indented([*row, "if k == last or not a.repeats[k]: break"]), *after]
    return over_stretches(q, ["while k < last:", *indented(block)])


@cache
def routines_by_width(write: Callable[[int], Kernel], common: int) -> Longs:
    """The addresses of the kernels for the common widths."""
    return np.array([write(q).address for q in range(WIDEST + 1) if common >> q & 1], np.int64)
