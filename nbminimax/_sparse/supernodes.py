"""Multifrontal numeric factorization on BLAS, for matrices with fill.

Each panel gathers the update matrices of its children, which lie on top of a stack, is factored, and pushes its own.
"""

import math
from typing import Annotated

from .._native import Ints, Reals, call_fortran, invoke, kernel, record
from .blas import LOWER, NORMAL, TRANSPOSED
from .factor import Factor, choose_pivot
from .vectors import add, copy, dot, fill, scale

BLOCK = 16  # columns factored by our own loops before BLAS updates the rest of the panel
TILE = 256  # columns of an update matrix in one BLAS call; fixed, so that the bits do not depend on the threads
THREADED_WORK = 2e7  # multiplications that pay for waking threads

ByPanel = Annotated[Ints, "by_panel"]


@record
class Fronts(Factor):
    children: ByPanel  # how many it has
    relative: Ints  # beside `rows`: the place of each row below a panel among the rows of its parent
    waiting: ByPanel  # the panels whose update matrices are on the stack
    stack: Reals
    update: Reals
    scaled: Reals  # the current panel's columns of L, times √|d|
    gemm: int
    syrk: int
    fork: int  # the routine that runs `update_tile` on several threads, or 0


@kernel
def _extend_add(f: Fronts, child: int, source: Reals, panel: Reals, width: int, height: int) -> None:
    """Add a child's update matrix, packed by columns, to the panel and to its update matrix."""
    place = f.relative[f.row_start[child] + f.first[child + 1] - f.first[child] : f.row_start[child + 1]]
    p = 0
    for c in range(place.size):
        if place[c] < width:
            target, offset = panel, place[c] * height
        else:
            target, offset = f.update, (place[c] - width) * (height - width) - width
        for r in range(c, place.size):
            target[offset + place[r]] += source[p + r - c]
        p += place.size - c


@kernel
def _factor_panel(f: Fronts, j: int, panel: Reals, width: int, height: int) -> bool:
    sign = f.sign[j]
    for c in range(width):
        block = c - c % BLOCK
        if c == block and c > 0:
            left, count = f.scaled[c:], min(BLOCK, width - c)
            call_fortran(
                f.gemm, NORMAL, TRANSPOSED, height - c, count, c, -sign, left, height, left, height,
                1.0, panel[c * height + c :], height,
            )  # fmt: skip
        column = panel[c * height + c : (c + 1) * height]
        for k in range(block, c):
            earlier = f.scaled[k * height + c :]
            if earlier[0] != 0:  # siblings in one panel do not meet
                add(column, -sign * earlier[0], earlier)
        below = column[1:]
        d = choose_pivot(f, j + c, column[0], below)
        if d == 0:
            return False
        f.inverse[j + c] = 1 / d
        scale(f.scaled[c * height + c + 1 : (c + 1) * height], 1 / math.sqrt(abs(d)), below)
        scale(below, 1 / d, below)
    return True


@kernel
def update_tile(f: Fronts, s: int, tile: int) -> None:
    """Subtract panel s's product from TILE columns of the update matrix."""
    width, height = f.first[s + 1] - f.first[s], f.row_start[s + 1] - f.row_start[s]
    rest, alpha, c = height - width, -f.sign[f.first[s]], tile * TILE
    count, left, corner = min(TILE, rest - c), f.scaled[width + c :], f.update[c * rest + c :]
    call_fortran(f.syrk, LOWER, NORMAL, count, width, alpha, left, height, 1.0, corner, rest)
    if c + count < rest:
        call_fortran(
            f.gemm, NORMAL, TRANSPOSED, rest - c - count, count, width, alpha, left[count:], height,
            left, height, 1.0, corner[count:], rest,
        )  # fmt: skip


@kernel
def eliminate_fronts(f: Fronts) -> None:
    top, waiting = 0, 0
    for s in range(f.first.size - 1):
        width, height = f.first[s + 1] - f.first[s], f.row_start[s + 1] - f.row_start[s]
        rest, panel = height - width, f.values[f.panel_start[s] :]
        fill(f.update[: rest * rest], 0.0)
        for _ in range(f.children[s]):
            waiting -= 1
            child = f.waiting[waiting]
            order = f.row_start[child + 1] - f.row_start[child] - f.first[child + 1] + f.first[child]
            top -= order * (order + 1) // 2
            _extend_add(f, child, f.stack[top:], panel, width, height)
        if not _factor_panel(f, f.first[s], panel, width, height):
            return
        if rest == 0:
            continue
        tiles = (rest + TILE - 1) // TILE
        if f.fork and tiles > 1 and width * rest * rest > THREADED_WORK:
            invoke(f.fork, s, tiles)
        else:
            for tile in range(tiles):
                update_tile(f, s, tile)
        for c in range(rest):
            copy(f.stack[top : top + rest - c], f.update[c * rest + c :])
            top += rest - c
        f.waiting[waiting] = s
        waiting += 1


@kernel
def substitute_fronts(f: Fronts) -> None:
    w = f.work
    for s in range(f.first.size - 1):
        rows, width = f.rows[f.row_start[s] : f.row_start[s + 1]], f.first[s + 1] - f.first[s]
        local = f.gathered[: rows.size]
        for r in range(rows.size):
            local[r] = w[rows[r]]
        for c in range(width):
            add(local[c + 1 :], -local[c], f.values[f.panel_start[s] + c * rows.size + c + 1 :])
        for r in range(rows.size):
            w[rows[r]] = local[r]
    for s in range(f.first.size - 2, -1, -1):
        rows, width = f.rows[f.row_start[s] : f.row_start[s + 1]], f.first[s + 1] - f.first[s]
        local = f.gathered[: rows.size]
        for r in range(rows.size):
            local[r] = w[rows[r]]
        for c in range(width - 1, -1, -1):
            column = f.values[f.panel_start[s] + c * rows.size + c + 1 :]
            w[rows[c]] = local[c] = local[c] * f.inverse[rows[c]] - dot(local[c + 1 :], column)
