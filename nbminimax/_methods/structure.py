"""Where everything goes in the Newton system. Worked out once for a solve."""

from typing import NamedTuple

import numpy as np

from .._elements.stack import Stack
from .._native import Ints, kernel, short, zeros
from .._objective.pieces import Pieces
from .._sparse import blas
from .._sparse.analysis import EARLY, FREE, LATE, NEGATIVE, analyse
from .._sparse.factor import Factor
from .._sparse.rows import Rows
from .system import CHUNK, System

WIDE = 100  # a linear row with fewer variables is never a border
LATE_VARIABLES = 500
_Z_STAGE = {"auto": FREE, "schur": LATE, "condensed": EARLY}
_NONE = np.empty(0, np.int32)


class Limits(NamedTuple):
    memory: float
    threads: int


def wide_rows(rows: Rows, linear: np.ndarray) -> Ints:
    """The linear rows to keep as borders: the widest r of them, if each has many more than r variables."""
    widths = np.where(linear, rows.indptr[1:] - rows.indptr[:-1], 0)
    candidates = np.flatnonzero(widths > WIDE)
    ranked = np.sort(widths[candidates])[::-1]
    # A cut among rows of one width would leave their block dense all the same.
    cuts = np.flatnonzero((ranked > 4 * np.arange(1, ranked.size + 1)) & (ranked > 2 * np.append(ranked[1:], 0)))
    if not cuts.size and (not ranked.size or ranked[-1] <= 4 * ranked.size):
        return _NONE
    return candidates[widths[candidates] >= ranked[cuts[-1] if cuts.size else -1]].astype(np.int32)


def build_system(
    stack: Stack, pieces: Pieces, n: int, wide: Ints, fixed: Ints, elimination: str, limits: Limits
) -> System:
    """Give nodes to the z and the borders, analyse the matrix, and lay the stack's curvature out to match it."""
    rows, m = stack.jacobian, stack.y.size
    node, group, partner = np.empty(pieces.groups, np.int32), np.empty(m, np.int32), np.empty(m, np.int32)
    with_z = _number_groups(pieces, n, elimination == "schur", node, group, partner)
    size = with_z + wide.size
    stage = np.full(size, FREE, np.int32)
    stage[n:] = _Z_STAGE[elimination]
    if wide.size:
        partner[wide] = np.arange(with_z, size)

    # The cliques: the blocks, then a pair for each entry of a partner's column, the borders' links, and a full H.
    block_of, block_start = np.empty(m, np.int32), np.empty(m + 1, np.int32)
    members = np.empty(
        rows.indices.size * (3 if size > n else 1) + 2 * wide.size + pieces.priced * pieces.full, np.int32
    )
    blocks = _list_blocks(rows, partner, with_z, block_of, block_start, members)
    starts, edge = block_start[: blocks + 1], _NONE
    stack.fill(block_start=starts, block_columns=members[: starts[-1]])
    if size > n:
        edge, seen = np.zeros(rows.indices.size, np.int32), np.full(2 * n, -1, np.int32)
        end = _list_edges(pieces, rows, partner, int(starts[-1]), edge, seen, members)
        edges = (end - starts[-1]) // 2
        linked = wide[node[group[wide]] >= 0]
        if linked.size:
            members[end : end + 2 * linked.size] = np.column_stack([node[group[linked]], partner[linked]]).ravel()
            end += 2 * linked.size
        starts = np.concatenate([starts, np.arange(starts[-1] + 2, end + 1, 2, dtype=np.int32)])
        if pieces.full:
            members[end : end + pieces.priced] = node[: pieces.priced]
            starts = np.append(starts, np.int32(end + pieces.priced))
    if wide.size:
        _stage_borders(stage, stack, pieces, n, node[group[linked]], wide.size)
    factor = analyse(starts, members[: starts[-1]], stage, limits.memory, limits.threads)

    stack.fill(offset=factor.slot_start[block_of], curvature=np.zeros(factor.slot_start[blocks] if stack.curved else 0))
    system = System(
        stack=stack,
        pieces=pieces,
        factor=factor,
        node=node,
        condensed=0 if elimination == "schur" else pieces.pairs,
        partner=partner,
        damping=np.zeros(n),
        **zeros(pieces.slope.size, "v r shifted"),
        **zeros(pieces.groups, "pivot dz"),
        **zeros(m, "weight coupling y"),
        **zeros(size, "solution rhs residual"),
    )
    if size > n:
        between = factor.slots[factor.slot_start[blocks] + 1 :: 3]  # the off-diagonal slot of each pair
        system.fill(edge=between[edge] if edges else edge, outer_slots=factor.slots[factor.slot_start[-2] :])
    if wide.size:
        stack.offset[wide], link = -1, np.zeros(wide.size, np.int32)
        link[np.isin(wide, linked)] = between[edges : edges + linked.size]
        system.fill(wide=wide, wide_group=group[wide], wide_link=link)
    if fixed.size:
        system.fill(fixed=fixed, fixed_slots=_slots_of_nodes(factor, fixed))
    if rows.run.size > 2:
        dense = rows.run[1:-1:2][stack.offset[rows.run[1:-1:2]] >= 0]
        q = int((rows.indptr[dense + 1] - rows.indptr[dense]).max(initial=0))
        system.fill(syrk=blas.routine("dsyrk"), chunk=np.empty(max(CHUNK, 64 * q)), square=np.empty(q * q))
    return system


def _stage_borders(stage: Ints, stack: Stack, pieces: Pieces, n: int, linked_nodes: Ints, borders: int) -> None:
    """Nodes that owe their diagonal to the borders must be eliminated after them."""
    stage[-borders:], stage[linked_nodes] = NEGATIVE, LATE
    held = np.zeros(n, bool)
    held[stack.block_columns] = held[pieces.variable] = True
    if n - held.sum() <= LATE_VARIABLES:
        stage[:n][~held] = LATE


def _slots_of_nodes(factor: Factor, nodes: Ints) -> Ints:
    """The slots in the rows and columns of the given nodes."""
    chosen, found = np.zeros(factor.size, np.int32), np.zeros(factor.matrix.size, np.int32)
    chosen[nodes] = 1
    _mark_slots(factor, chosen, found)
    return np.flatnonzero(found).astype(np.int32)


@kernel
def _mark_slots(f: Factor, chosen: Ints, found: Ints) -> None:
    for s in range(f.first.size - 1):
        rows = f.rows[f.row_start[s] : f.row_start[s + 1]]
        for c in short(0, f.first[s + 1] - f.first[s]):
            for r in short(c, rows.size):
                found[f.panel_start[s] + c * rows.size + r] = chosen[f.order[rows[c]]] | chosen[f.order[rows[r]]]


@kernel
def _number_groups(pieces: Pieces, n: int, schur: bool, node: Ints, group: Ints, partner: Ints) -> int:
    """A group of one element is condensed, unless H couples it or the Schur complement is asked for."""
    for i in range(pieces.groups):
        first, last = pieces.start[i], pieces.start[i + 1]
        node[i] = -1
        if (
            pieces.element[first] != pieces.element[last - 1]
            or (pieces.full and i < pieces.priced)
            or (schur and last - first > 1)
        ):
            node[i], n = n, n + 1
        for p in short(first, last):
            group[pieces.element[p]], partner[pieces.element[p]] = i, node[i]
    return n


@kernel
def _list_blocks(rows: Rows, partner: Ints, first_border: int, block_of: Ints, start: Ints, members: Ints) -> int:
    blocks, start[0] = 0, 0
    for k in range(partner.size):
        if partner[k] < first_border and not (rows.repeats[k] and partner[k - 1] < first_border):
            shift = start[blocks] - rows.indptr[k]
            for p in short(rows.indptr[k], rows.indptr[k + 1]):
                members[shift + p] = rows.indices[p]
            start[blocks + 1] = shift + rows.indptr[k + 1]
            blocks += 1
        block_of[k] = max(blocks - 1, 0)
    return blocks


@kernel
def _list_edges(pieces: Pieces, rows: Rows, partner: Ints, begin: int, edge: Ints, seen: Ints, members: Ints) -> int:
    """Append to `members` each distinct pair of a variable and a partner, and number it in `edge`."""
    end, previous = begin, -1
    for p in range(pieces.element.size):
        k = pieces.element[p]
        for e in short(rows.indptr[k], rows.indptr[k + 1] if k != previous and partner[k] >= 0 else 0):
            j = rows.indices[e]
            if seen[2 * j] != partner[k]:
                seen[2 * j], seen[2 * j + 1] = partner[k], (end - begin) // 2
                members[end], members[end + 1] = j, partner[k]
                end += 2
            edge[e] = seen[2 * j + 1]
        previous = k
    return end
