"""Multifrontal factorization and substitution, for matrices with fill.

A panel's front is the dense triangle over its rows, in `tiles`. Once the panel's columns are eliminated, the rest of
the front is added to its parent's, while it is still in the cache. The columns go to `values` strip by strip, with
zeros on and above the diagonal. A thin leaf, such as a point that a few cameras see, updates its parent directly.

Threads first share subtrees, and then the strips of the large fronts above those. Every front receives its children
in one order, so threads change no bit.
"""

import math
from typing import Annotated

from .._native import Ints, Longs, Reals, invoke, kernel, record, short
from .._native.quads import quad, quad_of, quad_sum, set_quad, spread
from .factor import Factor, choose_pivot, is_pivot, to_columns, to_nodes
from .tiles import (
    eliminate_in_tile,
    extend_add,
    largest_below,
    place_of,
    strip_start,
    strips_of,
    subtract_square,
    subtract_thin,
)
from .vectors import fill

BLOCK = 96  # columns that update the rest of a front together: three strips of them stay in the first cache
PART = 24  # strips that a thread takes at a time
THREADED_WORK = 1e7  # multiplications that pay for waking threads
ELIMINATE, FORWARD, BACKWARD, UPDATE = range(4)  # the jobs that threads share

ByPanel = Annotated[Ints, "by_panel"]
LongsByPanel = Annotated[Longs, "longs_by_panel"]


@record
class Fronts(Factor):
    parent: ByPanel  # or -1. Every subtree is contiguous, and ends in its root
    eldest: ByPanel  # its first child, or -1
    task: ByPanel  # the subtree for a thread that it lies in, or -1
    panel_start: LongsByPanel  # in `values`
    panel_end: LongsByPanel
    front_start: LongsByPanel  # in `arena`
    relative: Ints  # beside `rows`: the place of each row below a panel among the rows of its parent
    place: Ints  # by slot: where it lies in its front
    arena: Reals  # the fronts that are open; in a substitution, a vector over the rows of each
    lanes: Reals  # the identity of order 4
    below: Reals  # a tile with ones below its diagonal
    task_first: Ints  # by task: its first panel
    task_root: Ints
    task_failed: Ints
    fork: int  # the routine that runs `do_part` on several threads, or 0
    shared_panel: int  # the panel and the block whose update the threads are sharing
    shared_block: int


@kernel
def width_of(f: Factor, s: int) -> int:
    return f.first[s + 1] - f.first[s]


@kernel
def height_of(f: Factor, s: int) -> int:
    return f.row_start[s + 1] - f.row_start[s]


@kernel
def _is_thin(f: Fronts, s: int) -> bool:
    return f.eldest[s] < 0 and width_of(f, s) <= 4


@kernel
def _open_front(f: Fronts, s: int) -> None:
    front, first, last = f.arena[f.front_start[s] :], f.first[s], f.first[s + 1]
    if _is_thin(f, s):
        for tile in short(0, 4 * strips_of(height_of(f, s))):
            set_quad(front, strip_start(tile >> 2) + 4 * (tile & 3), spread(0.0))
    else:
        fill(front[: strip_start(strips_of(height_of(f, s)))], 0.0)
    for slot in short(f.column_start[first], f.column_start[last]):
        front[f.place[slot]] = f.matrix[slot]
    for j in short(first, last):
        pivot = f.place[f.column_start[j]]
        front[pivot] += f.shift[f.order[j]]
        f.reference[j] = abs(front[pivot])


@kernel
def _pass_front_on(f: Fronts, s: int) -> None:
    parent = f.parent[s]
    if parent >= 0:
        if f.eldest[parent] == s:
            _open_front(f, parent)
        target, places = f.arena[f.front_start[parent] :], f.relative[f.row_start[s] : f.row_start[s + 1]]
        if _is_thin(f, s):
            subtract_thin(target, f.values[f.panel_start[s] :], f.inverse[f.first[s] : f.first[s + 1]], places, f.lanes)
        else:
            extend_add(target, f.arena[f.front_start[s] :], width_of(f, s), places)


@kernel
def _update(f: Fronts, s: int, begin: int, top: int, bottom: int) -> None:
    """Take the block of columns that starts at `begin` out of the rest of some strips."""
    end = min(begin + BLOCK, width_of(f, s))
    subtract_square(f.arena[f.front_start[s] :], top, bottom, strips_of(end), bottom, begin, end, f.sign[f.first[s]])


@kernel
def _store_panel(f: Fronts, s: int) -> None:
    front, first, at = f.arena[f.front_start[s] :], f.first[s], f.panel_start[s]
    for strip in short(0, strips_of(height_of(f, s))):
        start = strip_start(strip)
        for c in short(0, min(4 * strip + 4, width_of(f, s))):
            set_quad(f.values, at, quad(front, start + 4 * c) * f.work[first + c])
            at += 4


@kernel
def _eliminate_panel(f: Fronts, s: int, shared: bool) -> int:
    """Returns the column that stops a strict factorization, or -1. In the front, columns are those of L √|D|."""
    if f.eldest[s] < 0:
        _open_front(f, s)
    front, first, width, height = f.arena[f.front_start[s] :], f.first[s], width_of(f, s), height_of(f, s)
    strips, sign, begin = strips_of(height), f.sign[first], 0
    while begin < width:
        end = min(begin + BLOCK, width)
        for c in short(begin, end):
            tile, lane, pivot = c >> 2, c & 3, place_of(c, c)
            if lane == 0 and c > begin:
                subtract_square(front, tile, strips, tile, tile + 1, begin, c, sign)
            d = front[pivot]
            if not is_pivot(f, first + c, d):
                d = choose_pivot(f, first + c, d, largest_below(front, c, height))
                if d == 0:
                    return first + c
            f.inverse[first + c] = inverse = 1 / d
            root = math.sqrt(abs(inverse))
            f.work[first + c] = sign * root
            set_quad(front, pivot - lane, quad(front, pivot - lane) * quad(f.below, 4 * lane))
            eliminate_in_tile(front, c, strips, inverse, root)
        rest = 0 if _is_thin(f, s) else strips - strips_of(end)
        if shared and 8 * rest * rest * (end - begin) > THREADED_WORK:
            f.shared_panel, f.shared_block = s, begin
            invoke(f.fork, UPDATE, (rest + PART - 1) // PART)
        else:
            _update(f, s, begin, strips - rest, strips)
        begin = end
    _store_panel(f, s)
    return -1


@kernel
def eliminate_fronts(f: Fronts) -> None:
    if f.task_root.size:
        invoke(f.fork, ELIMINATE, f.task_root.size)
    for s in range(f.parent.size):
        if f.task[s] < 0 or f.task_root[f.task[s]] == s:
            f.failed = _eliminate_panel(f, s, f.fork != 0) if f.task[s] < 0 else f.task_failed[f.task[s]]
            if f.failed >= 0:
                return
            _pass_front_on(f, s)


@kernel
def _open_vector(f: Fronts, s: int) -> None:
    local = f.arena[f.front_start[s] :]
    for strip in short(0, strips_of(height_of(f, s))):
        set_quad(local, 4 * strip, spread(0.0))
    for c in short(0, width_of(f, s)):
        local[c] = f.work[f.first[s] + c]


@kernel
def _pass_vector_on(f: Fronts, s: int) -> None:
    parent = f.parent[s]
    if parent >= 0:
        if f.eldest[parent] == s:
            _open_vector(f, parent)
        target, local = f.arena[f.front_start[parent] :], f.arena[f.front_start[s] :]
        for r in short(width_of(f, s), height_of(f, s)):
            target[f.relative[f.row_start[s] + r]] += local[r]


@kernel
def _forward(f: Fronts, s: int) -> None:
    if f.eldest[s] < 0:
        _open_vector(f, s)
    local, values, at, width = f.arena[f.front_start[s] :], f.values, f.panel_start[s], width_of(f, s)
    for strip in short(0, strips_of(height_of(f, s))):
        top = 4 * strip
        even, odd, pairs = quad(local, top), spread(0.0), min(top, width) >> 1
        for pair in short(0, pairs):
            even -= quad(values, at) * local[2 * pair]
            odd -= quad(values, at + 4) * local[2 * pair + 1]
            at += 8
        even += odd
        set_quad(local, top, even)
        for c in short(2 * pairs, min(top + 4, width)):
            even -= quad(values, at) * local[c]
            set_quad(local, top, even)
            at += 4
    for c in short(0, width):
        f.work[f.first[s] + c] = local[c] * f.inverse[f.first[s] + c]


@kernel
def _backward(f: Fronts, s: int) -> None:
    """Reads `values` from the end to the beginning, so that the processor can fetch ahead."""
    rows, first, width = f.rows[f.row_start[s] : f.row_start[s + 1]], f.first[s], width_of(f, s)
    w, values, at, strips, last = f.work, f.values, f.panel_end[s], strips_of(rows.size), rows.size - 1
    sums = f.arena[f.front_start[s] :]  # a quad for each column
    for c in short(0, width):
        set_quad(sums, 4 * c, spread(0.0))
    for up in short(0, strips):
        top = 4 * (strips - 1 - up)
        known = quad_of(
            w[rows[top]], w[rows[min(top + 1, last)]], w[rows[min(top + 2, last)]], w[rows[min(top + 3, last)]]
        )
        c = min(top + 4, width)
        while c > top:
            c, at = c - 1, at - 4
            change = quad_sum(quad(sums, 4 * c) + quad(values, at) * known)
            w[first + c] -= change
            known -= quad(f.lanes, 4 * (c - top)) * change
        while c > 0:
            c, at = c - 1, at - 4
            set_quad(sums, 4 * c, quad(sums, 4 * c) + quad(values, at) * known)


@kernel
def substitute_fronts(f: Fronts, b: Reals) -> None:
    to_columns(f, b, 0)
    if f.task_root.size:
        invoke(f.fork, FORWARD, f.task_root.size)
    for s in range(f.parent.size):
        if f.task[s] < 0:
            _forward(f, s)
        if f.task[s] < 0 or f.task_root[f.task[s]] == s:
            _pass_vector_on(f, s)
    for s in range(f.parent.size - 1, -1, -1):
        if f.task[s] < 0:
            _backward(f, s)
    if f.task_root.size:
        invoke(f.fork, BACKWARD, f.task_root.size)
    to_nodes(f, b, 0)


@kernel
def do_part(f: Fronts, job: int, part: int) -> None:
    if job == UPDATE:  # the longest strips come first
        s = f.shared_panel
        top, bottom = strips_of(min(f.shared_block + BLOCK, width_of(f, s))), strips_of(height_of(f, s)) - part * PART
        _update(f, s, f.shared_block, max(top, bottom - PART), bottom)
        return
    first, root = f.task_first[part], f.task_root[part]
    for s in range(first, root + 1):
        if job == BACKWARD:
            _backward(f, root + first - s)
        elif job == FORWARD:
            _forward(f, s)
            if s < root:
                _pass_vector_on(f, s)
        else:
            f.task_failed[part] = _eliminate_panel(f, s, False)
            if f.task_failed[part] >= 0:
                return
            if s < root:
                _pass_front_on(f, s)
