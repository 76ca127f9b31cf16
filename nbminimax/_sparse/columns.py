"""Numeric factorization one column at a time, for matrices with little fill. M has the layout of L."""

from .._native import Reals, kernel, short
from .factor import Factor, choose_pivot, is_pivot, to_columns, to_nodes
from .vectors import copy, max_abs


@kernel
def load_from(f: Factor, first: int) -> None:
    """Put the shifted matrix in `values`, from that column on."""
    start, values = f.row_start, f.values
    copy(values[start[first] :], f.matrix[start[first] :])
    for j in short(first, f.size):
        values[start[j]] += f.shift[f.order[j]]
        f.reference[j] = abs(values[start[j]])


@kernel
def eliminate_from(f: Factor, first: int) -> None:
    start, rows, values = f.row_start, f.rows, f.values
    for j in range(first, f.size):
        top, end = start[j], start[j + 1]
        d = values[top]
        if not is_pivot(f, j, d):
            d = choose_pivot(f, j, d, max_abs(values[top + 1 : end]))
            if d == 0:
                f.failed = j
                return
        f.inverse[j] = inverse = 1 / d
        for p in short(top + 1, end):
            multiplier, target = values[p] * inverse, start[rows[p]]
            # The rest of column j is a subset of the column that it updates, and often the top of that.
            if rows[target + end - 1 - p] == rows[end - 1]:
                for r in short(p, end):
                    values[target - p + r] -= multiplier * values[r]
            else:
                for r in short(p, end):
                    while rows[target] != rows[r]:
                        target += 1
                    values[target] -= multiplier * values[r]
                    target += 1
            values[p] = multiplier


@kernel
def eliminate_columns(f: Factor) -> None:
    load_from(f, 0)
    eliminate_from(f, 0)


@kernel
def substitute_from(f: Factor, b: Reals, first: int) -> None:
    start, rows, values, w = f.row_start, f.rows, f.values, f.work
    to_columns(f, b, first)
    for j in range(first, f.size):
        known = w[j]
        for p in short(start[j] + 1, start[j + 1]):
            w[rows[p]] -= values[p] * known
    for j in range(f.size - 1, first - 1, -1):
        unknown = w[j] * f.inverse[j]
        for back in short(1, start[j + 1] - start[j]):
            p = start[j + 1] - back  # the newest entry of w comes last
            unknown -= values[p] * w[rows[p]]
        w[j] = unknown
    to_nodes(f, b, first)


@kernel
def substitute_columns(f: Factor, b: Reals) -> None:
    substitute_from(f, b, 0)
