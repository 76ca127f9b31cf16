"""The factor L D Lᵀ in double-double arithmetic, by columns. The high parts take the memory of the plain factor."""

import numpy as np

from .._native import Ints, Longs, Reals, Record, kernel, record, short
from .double_double import Long, accumulate, add_loosely, add_multiple, reciprocal, times, two_sum
from .factor import ByNode, Factor
from .vectors import fill

ONE = 1.0, 0.0


@record
class LowParts(Record):
    matrix: Reals
    values: Reals
    inverse: ByNode  # by column
    work: ByNode
    pivot: ByNode  # by column: d itself, in two parts
    pivot_low: ByNode
    update: ByNode  # work space
    update_low: ByNode
    top: Longs  # by column: where its diagonal entry is in `values`
    own_row: Ints  # by column: the place of that entry's row in `rows`
    length: Ints  # by column: its entries from there down


def new_low_parts(f: Factor) -> LowParts:
    widths = np.diff(f.first)
    own_row = np.arange(f.size, dtype=np.int32) + np.repeat(f.row_start[:-1] - f.first[:-1], widths)
    length = np.repeat(f.row_start[1:], widths) - own_row
    ends = length.cumsum(dtype=np.int64)
    matrix, values = np.zeros(f.matrix.size), np.zeros(ends[-1])
    return LowParts(matrix=matrix, values=values, top=ends - length, own_row=own_row, length=length, by_node=f.size)


@kernel
def _take_pivot(f: Factor, low: LowParts, j: int, lenient: bool) -> bool:
    """Set d_j. A zero means that the column depends on earlier ones: it gets 1 / d = 0, and stays put."""
    d = f.values[low.top[j]], low.values[low.top[j]]
    if not abs(d[0]) > 0:
        f.inverse[j] = low.inverse[j] = low.pivot[j] = low.pivot_low[j] = 0.0
        return d[0] == d[0]
    if f.sign[j] * d[0] < 0:
        if not lenient:
            return False
        d = -d[0], -d[1]
    low.pivot[j], low.pivot_low[j] = d
    f.inverse[j], low.inverse[j] = reciprocal(d)
    return True


@kernel
def _eliminate_column(f: Factor, low: LowParts, j: int) -> None:
    """For a panel of one column, which updates the later ones entry by entry."""
    top, rows, inverse = low.top[j], f.rows[low.own_row[j] :], (f.inverse[j], low.inverse[j])
    for p in short(1, low.length[j]):
        ratio = times((f.values[top + p], low.values[top + p]), inverse)
        target_rows, target, t = f.rows[low.own_row[rows[p]] :], low.top[rows[p]], 0
        for r in short(p, low.length[j]):
            while target_rows[t] != rows[r]:
                t += 1
            entry = f.values[top + r], low.values[top + r]
            accumulate(f.values, low.values, target + t, (-ratio[0], -ratio[1]), entry)
        f.values[top + p], low.values[top + p] = ratio


@kernel
def _subtract_columns(f: Factor, low: LowParts, first: int, last: int, r: int, high: Reals, rest: Reals) -> None:
    """Subtract what the finished columns first to last of a panel give to the column of the panel's row r."""
    for j in range(first, last):
        at = low.top[j] + r - (j - first)
        if f.values[at] != 0:
            factor = times((f.values[at], low.values[at]), (-low.pivot[j], -low.pivot_low[j]))
            add_multiple(high, rest, factor, f.values[at:], low.values[at:])


@kernel
def _eliminate_panel(f: Factor, low: LowParts, s: int, lenient: bool) -> bool:
    first, last, rows = f.first[s], f.first[s + 1], f.rows[f.row_start[s] : f.row_start[s + 1]]
    for j in range(first, last):
        column, column_low = f.values[low.top[j] : low.top[j] + low.length[j]], low.values[low.top[j] :]
        _subtract_columns(f, low, first, j, j - first, column, column_low)
        if not _take_pivot(f, low, j, lenient):
            return False
        inverse = f.inverse[j], low.inverse[j]
        for p in range(1, column.size):
            column[p], column_low[p] = times((column[p], column_low[p]), inverse)
    for r in range(last - first, rows.size):
        update, update_low = low.update[: rows.size - r], low.update_low[: rows.size - r]
        fill(update, 0.0)
        fill(update_low, 0.0)
        _subtract_columns(f, low, first, last, r, update, update_low)
        target_rows, target, t = f.rows[low.own_row[rows[r]] :], low.top[rows[r]], 0
        for p in short(0, update.size):
            while target_rows[t] != rows[r + p]:
                t += 1
            accumulate(f.values, low.values, target + t, ONE, (update[p], update_low[p]))
    return True


@kernel
def factorize_precisely(f: Factor, low: LowParts, lenient: bool) -> bool:
    """Factor `matrix` plus `shift`. False if a pivot has the wrong sign, which a lenient factorization turns round."""
    fill(f.values, 0.0)
    fill(low.values, 0.0)
    for j in range(f.size):
        rows, t = f.rows[low.own_row[j] :], 0
        for slot in short(f.column_start[j], f.column_start[j + 1]):
            while rows[t] != f.slot_rows[slot]:
                t += 1
            f.values[low.top[j] + t], low.values[low.top[j] + t] = f.matrix[slot], low.matrix[slot]
        accumulate(f.values, low.values, low.top[j], ONE, (f.shift[f.order[j]], 0.0))
        f.reference[j] = abs(f.values[low.top[j]])
    for s in range(f.first.size - 1):
        if f.first[s + 1] - f.first[s] > 1:
            if not _eliminate_panel(f, low, s, lenient):
                return False
        elif _take_pivot(f, low, f.first[s], lenient):
            _eliminate_column(f, low, f.first[s])
        else:
            return False
    return True


@kernel
def _less_later_unknowns(f: Factor, low: LowParts, j: int, known: Long) -> Long:
    top, rows = low.top[j], f.rows[low.own_row[j] :]
    for back in short(1, low.length[j]):
        p = low.length[j] - back  # the newest unknown comes last
        known = add_loosely(known, (-f.values[top + p], -low.values[top + p]), (f.work[rows[p]], low.work[rows[p]]))
    return two_sum(known[0], known[1])


@kernel
def solve_precisely(f: Factor, low: LowParts, b: Reals, b_low: Reals) -> None:
    """Overwrite b with the solution."""
    for j in range(f.size):
        f.work[j], low.work[j] = b[f.order[j]], b_low[f.order[j]]
    for j in range(f.size):
        top, rows, known = low.top[j], f.rows[low.own_row[j] :], (-f.work[j], -low.work[j])
        for p in short(1, low.length[j]):
            accumulate(f.work, low.work, rows[p], known, (f.values[top + p], low.values[top + p]))
        f.work[j], low.work[j] = times(known, (-f.inverse[j], -low.inverse[j]))
    for j in range(f.size - 1, -1, -1):
        f.work[j], low.work[j] = _less_later_unknowns(f, low, j, (f.work[j], low.work[j]))
        b[f.order[j]], b_low[f.order[j]] = f.work[j], low.work[j]
