"""Planning the multifrontal method: the panels, the subtrees that threads take, and where each front lies."""

import numpy as np

from .._native import Ints, Longs, Reals, kernel, short
from .graph import Graph
from .supernodes import Fronts, height_of, width_of
from .tiles import place_of, strip_start, strips_of
from .tree import Tree, postorder, sign_of
from .vectors import fill_ints

# Costs in cycles. A front of height h takes about h² to clear and pass on, and a stored zero h / 8 to multiply.
FRONT_COST, ENTRY_COST = 1500.0, 8.0
LEAST_SHARE = 5e6  # that pays for handing it to a thread, in the substitutions too
TASKS = 4  # for each thread, so that they end at about the same time


@kernel
def _nested(t: Tree, j: int) -> bool:
    """Whether column j + 1 has all rows of column j: as its parent, or as a sibling that has all of their parent's."""
    parent = t.parent[j]
    return parent == j + 1 or (parent >= 0 and parent == t.parent[j + 1] and t.count[j + 1] == t.count[parent] + 1)


@kernel
def _join_columns(t: Tree) -> None:
    """Set `panel` to the first column of each run whose stored zeros cost less than another front would."""
    n, begin, filled = t.order.size, 0, 0
    for j in range(n):
        t.panel[j], filled = begin, filled + t.count[j]
        follows = j + 1 < n and _nested(t, j) and sign_of(t, j) == sign_of(t, j + 1)
        if follows and not (t.parent[j] == j + 1 and t.count[j] == t.count[j + 1] + 1):
            width, below = j + 1 - begin, t.count[j + 1]
            zeros = width * (width + 1) // 2 + width * below - filled
            follows = zeros * ((width + below) / 8 + ENTRY_COST) <= float(t.count[j]) * t.count[j] + FRONT_COST
        if not follows:
            begin, filled = j + 1, 0


@kernel
def group_columns(t: Tree, first: Ints, heights: Ints) -> int:
    """Join columns into panels, and return their number.

    A front is open from the end of its first child on. With the largest child first, only log n are open at a time.
    """
    _join_columns(t)
    n, panels = t.order.size, 0
    for j in short(0, n):  # make a chain of each panel, with all its children at the foot
        if j + 1 < n and t.panel[j + 1] == t.panel[j]:
            t.parent[j], t.count[j] = j + 1, 0
        elif t.parent[j] >= 0:
            t.parent[j] = t.panel[t.parent[j]]
    postorder(t, True)
    for j in short(0, n):
        t.cursor[t.mark[j]] = t.count[j]
    first[0] = 0
    for j in short(0, n):
        if t.cursor[j]:
            first[panels + 1], heights[panels] = j + 1, j - first[panels] + t.cursor[j]
            panels += 1
    return panels


@kernel
def link_panels(t: Tree, f: Fronts, cost: Reals) -> None:
    """Set the tree of the panels, their places in `values`, and the `cost` of each one's subtree."""
    end = 0
    for s in range(f.parent.size):
        f.eldest[s], f.task[s] = -1, -1
        for j in short(f.first[s], f.first[s + 1]):
            t.panel[j] = s
    for s in range(f.parent.size):
        above, width, height = t.parent[f.first[s + 1] - 1], width_of(f, s), height_of(f, s)
        f.parent[s], f.panel_start[s] = t.panel[above] if above >= 0 else -1, end
        end += strip_start(width >> 2) + 4 * width * (strips_of(height) - (width >> 2))
        f.panel_end[s], middle = end, height - width / 2
        cost[s] += FRONT_COST + float(height) * height + width * middle * (ENTRY_COST + middle / 12)
        if above >= 0:
            cost[f.parent[s]] += cost[s]
            if f.eldest[f.parent[s]] < 0:
                f.eldest[f.parent[s]] = s


def share_subtrees(f: Fronts, cost: Reals, threads: int, room: float) -> int:
    """Make tasks of the largest subtrees within a share of the cost, the costliest first, but not of tiny ones.

    Returns the size of the arena. Each task has fronts open of its own, so there are none if they exceed the `room`.
    """
    total = cost[f.parent < 0].sum()
    share = max(total / (TASKS * threads), LEAST_SHARE)
    above = np.where(f.parent < 0, np.inf, cost[f.parent])
    found = np.flatnonzero((cost <= share) & (above > share) & (cost > share / 32) & (total > 8 * LEAST_SHARE))
    for roots in (found[np.argsort(-cost[found], kind="stable")].astype(np.int32), np.empty(0, np.int32)):
        f.fill(task_root=roots, task_first=roots.copy(), task_failed=np.empty_like(roots))
        _mark_tasks(f)
        if (arena := place_fronts(f)) <= room:
            break
    return arena


@kernel
def _mark_tasks(f: Fronts) -> None:
    fill_ints(f.task, -1)
    for task in range(f.task_root.size):
        while f.eldest[f.task_first[task]] >= 0:
            f.task_first[task] = f.eldest[f.task_first[task]]
        for s in short(f.task_first[task], f.task_root[task] + 1):
            f.task[s] = task


def place_fronts(f: Fronts) -> int:
    """Returns the size of the arena."""
    stacks = 2 * (f.task_root.size + 1)
    return _place_fronts(f, np.empty_like(f.parent), np.zeros(stacks, np.int64), np.zeros(stacks, np.int64))


@kernel
def _push(f: Fronts, s: int, stack: int, top: Longs, peak: Longs) -> None:
    f.front_start[s] = top[stack]
    top[stack] += strip_start(strips_of(height_of(f, s)))
    peak[stack] = max(peak[stack], top[stack])


@kernel
def _place_fronts(f: Fronts, stack: Ints, top: Longs, peak: Longs) -> int:
    """A front opens just before its first child closes, so the generations take turns on two stacks. Each task has
    two of its own."""
    for s in range(f.parent.size - 1, -1, -1):
        stack[s] = 2 * (f.task[s] + 1) + (~stack[f.parent[s]] & 1 if f.parent[s] >= 0 else 0)
    for s in range(f.parent.size):
        parent = f.parent[s]
        if f.eldest[s] < 0:
            _push(f, s, stack[s], top, peak)
        if parent >= 0 and f.eldest[parent] == s:
            _push(f, parent, stack[parent], top, peak)
        top[stack[s]] = f.front_start[s]
    size = 0
    for k in short(0, peak.size):
        top[k], size = size, size + peak[k]
    for s in short(0, f.parent.size):
        f.front_start[s] += top[stack[s]]
    return size


@kernel
def map_into_fronts(t: Tree, g: Graph, f: Fronts) -> None:
    """List the entries of the matrix. Find their places in the fronts, and those of each front's rows in its parent."""
    f.column_start[0] = 0
    for j in range(g.size):
        node, count = t.order[j], 1
        for p in short(g.start[node], g.start[node + 1]):
            i = t.column[g.neighbours[p]]
            count += i > j
            if i < j:
                f.slot_rows[t.cursor[i]] = j
                t.cursor[i] += 1
        f.slot_rows[f.column_start[j]], t.cursor[j] = j, f.column_start[j] + 1
        f.column_start[j + 1] = f.column_start[j] + count
    for s in range(f.parent.size):
        for p in short(f.row_start[s], f.row_start[s + 1]):
            t.mark[f.rows[p]] = p - f.row_start[s]
        for j in short(f.first[s], f.first[s + 1]):
            for slot in short(f.column_start[j], f.column_start[j + 1]):
                f.place[slot] = place_of(t.mark[f.slot_rows[slot]], j - f.first[s])
        child = s - 1
        while child >= 0 and f.parent[child] == s:
            for p in short(f.row_start[child] + width_of(f, child), f.row_start[child + 1]):
                f.relative[p] = t.mark[f.rows[p]]
            before = f.first[child + 1] - 1 - t.size[f.first[child + 1] - 1]
            child = t.panel[before] if before >= 0 else -1
