"""Where everything goes in the Newton system. Worked out once for a solve."""

from typing import Annotated, NamedTuple

import numpy as np

from .._elements.stack import Stack
from .._native import Ints, Record, kernel, record, short
from .._objective.pieces import Pieces
from .._sparse.analysis import analyse
from .._sparse.factor import Factor
from .._sparse.rows import Rows
from .._sparse.squares import new_squares
from .._sparse.stretches import routines_by_width
from .._sparse.tree import EARLY, FREE, LATE, NEGATIVE
from .._sparse.vectors import fill_ints
from .assembly import block_adder
from .precise import equip_on_demand
from .system import System, border_pivot

WIDE = 100  # a linear row with fewer variables is never a border
SLENDER = 1.5  # r rows are cheaper as borders than as a dense block once they have this many times r variables
LATE_VARIABLES = 500
_Z_STAGE = {"auto": FREE, "schur": LATE, "condensed": EARLY}
_NONE = np.empty(0, np.int32)

IntsByElement = Annotated[Ints, "by_element"]


class Limits(NamedTuple):
    memory: float
    threads: int


def wide_rows(rows: Rows, linear: np.ndarray) -> Ints:
    """The linear rows to keep as borders: the widest r of them, if each has more than r variables."""
    widths = np.where(linear, rows.indptr[1:] - rows.indptr[:-1], 0)
    candidates = np.flatnonzero(widths > WIDE)
    ranked = np.sort(widths[candidates])[::-1]
    # A cut among rows of one width would leave their block dense all the same.
    cuts = np.flatnonzero((ranked > SLENDER * np.arange(1, ranked.size + 1)) & (ranked > 2 * np.append(ranked[1:], 0)))
    if not cuts.size and (not ranked.size or ranked[-1] <= SLENDER * ranked.size):
        return _NONE
    return candidates[widths[candidates] >= ranked[cuts[-1] if cuts.size else -1]].astype(np.int32)


@record
class Cliques(Record):
    """The matrix as a sum of cliques: the blocks, then a pair for each entry of a partner's column, a pair for each
    link between a border and its z, and a full H. Its arrays have room for the most that they may hold."""

    count: int
    blocks: int
    start: Ints
    members: Ints
    size: int  # the number of nodes
    stage: Ints
    block: IntsByElement
    seen: Ints  # for each variable: the last partner that it was paired with, and that pair's clique


def build_system(
    stack: Stack, pieces: Pieces, n: int, wide: Ints, fixed: Ints, elimination: str, limits: Limits
) -> System:
    """Give nodes to the z and the borders, analyse the matrix, and lay the stack's curvature out to match it."""
    rows, m, entries = stack.jacobian, stack.y.size, stack.jacobian.indices.size
    system = System(
        stack=stack,
        pieces=pieces,
        node=np.empty(pieces.groups, np.int32),
        condensed=0 if elimination == "schur" else pieces.pairs,
        partner=np.empty(m, np.int32),
        edge=np.empty(entries, np.int32),
        by_variable=n,
        by_element=m,
        by_piece=pieces.slope.size,
        by_group=pieces.groups,
    )
    if wide.size:
        system.fill(wide=wide, wide_node=np.empty_like(wide), wide_link=np.zeros_like(wide))
    cliques = Cliques(
        start=np.empty(m + entries + wide.size + 2, np.int32),
        members=np.empty(3 * entries + 2 * wide.size + pieces.terms, np.int32),
        stage=np.empty(n + pieces.groups + wide.size, np.int32),
        seen=np.zeros(2 * n, np.int32),
        by_element=m,
    )
    _list_cliques(cliques, system, elimination == "schur", _Z_STAGE[elimination])
    start, members, stage = cliques.start[: cliques.count + 1], cliques.members, cliques.stage[: cliques.size]
    block_columns = members[: start.item(cliques.blocks)]
    if wide.size:
        _stage_borders(stage, system, block_columns)
    factor = analyse(start, members[: start.item(-1)], stage, limits.memory, limits.threads)

    stack.fill(
        block_start=start[: cliques.blocks + 1],
        block_columns=block_columns,
        offset=np.empty(m, np.int32),
        curvature=np.zeros(factor.slot_start.item(cliques.blocks) if stack.curved else 0),
    )
    system.fill(factor=factor, by_node=stage.size)
    rows.fill(squares=routines_by_width(block_adder, rows.common))
    _find_slots(cliques, system)
    if pieces.full:
        system.outer_slots = factor.slots[factor.slot_start[-2] :]
    if fixed.size:
        system.fill(fixed=fixed, fixed_slots=_slots_of_nodes(factor, fixed))
    if rows.run.size > 2:
        system.squares = new_squares(rows, system.weight, stack.offset >= 0, limits.threads)
    system.equip = equip_on_demand(system)
    return system


def _stage_borders(stage: Ints, system: System, block_columns: Ints) -> None:
    """Nodes that owe their diagonal to the borders must be eliminated after them."""
    linked, n = system.wide_node, system.damping.size
    stage[-system.wide.size :] = [NEGATIVE if border_pivot(system, b) < 0 else LATE for b in range(linked.size)]
    stage[linked[linked >= 0]] = LATE
    held = np.zeros(n, bool)
    held[block_columns] = held[system.pieces.variable] = True
    if n - held.sum() <= LATE_VARIABLES:
        stage[:n][~held] = LATE


def _slots_of_nodes(factor: Factor, nodes: Ints) -> Ints:
    """The slots in the rows and columns of the given nodes."""
    chosen = np.zeros(factor.size, bool)
    chosen[nodes] = True
    chosen = chosen[factor.order]
    return np.flatnonzero(chosen[factor.slot_rows] | chosen.repeat(np.diff(factor.column_start))).astype(np.int32)


@kernel
def _number_nodes(c: Cliques, system: System, schur: bool, z_stage: int) -> None:
    """A group of one element is condensed, unless H couples it or the Schur complement is asked for."""
    pieces, node, n = system.pieces, system.node, system.damping.size
    size = n
    fill_ints(system.partner, -1)
    for i in range(pieces.groups):
        first, last = pieces.start[i], pieces.start[i + 1]
        node[i] = -1
        if (
            pieces.element[first] != pieces.element[last - 1]
            or (pieces.full and i < pieces.terms)
            or (schur and last - first > 1)
        ):
            node[i], size = size, size + 1
        for p in short(first, last):
            system.partner[pieces.element[p]] = node[i]
    for b in short(0, system.wide.size):
        system.partner[system.wide[b]], system.wide_node[b] = size + b, system.partner[system.wide[b]]
    c.size = size + system.wide.size
    fill_ints(c.stage[:n], FREE)
    fill_ints(c.stage[n : c.size], z_stage)


@kernel
def _append(c: Cliques, nodes: Ints) -> None:
    begin = c.start[c.count]
    for a in short(0, nodes.size):
        c.members[begin + a] = nodes[a]
    c.count += 1
    c.start[c.count] = begin + nodes.size


@kernel
def _append_pair(c: Cliques, i: int, j: int) -> int:
    begin = c.start[c.count]
    c.members[begin], c.members[begin + 1], c.start[c.count + 1] = i, j, begin + 2
    c.count += 1
    return c.count - 1


@kernel
def _list_cliques(c: Cliques, system: System, schur: bool, z_stage: int) -> None:
    """Also leaves, in `edge` and `wide_link`, the numbers of their cliques."""
    _number_nodes(c, system, schur, z_stage)
    pieces, rows, partner = system.pieces, system.stack.jacobian, system.partner
    c.start[0], first_border, previous = 0, c.size - system.wide.size, -1
    for k in range(partner.size):
        if partner[k] < first_border and not (rows.repeats[k] and partner[k - 1] < first_border):
            _append(c, rows.indices[rows.indptr[k] : rows.indptr[k + 1]])
        c.block[k] = c.count - 1 if partner[k] < first_border else -1
    c.blocks = c.count
    for p in range(pieces.element.size + system.wide.size if c.size > system.damping.size else 0):
        k = pieces.element[p] if p < pieces.element.size else system.wide[p - pieces.element.size]
        if partner[k] >= first_border and p < pieces.element.size:  # borders come last, since not all have pieces
            continue
        for e in short(rows.indptr[k], rows.indptr[k + 1] if k != previous and partner[k] >= 0 else 0):
            j = rows.indices[e]
            if c.seen[2 * j] != partner[k]:
                c.seen[2 * j], c.seen[2 * j + 1] = partner[k], _append_pair(c, j, partner[k])
            system.edge[e] = c.seen[2 * j + 1]
        previous = k
    for b in short(0, system.wide.size):
        if system.wide_node[b] >= 0:
            system.wide_link[b] = _append_pair(c, system.wide_node[b], first_border + b)
    if pieces.full:
        _append(c, system.node[: pieces.terms])


@kernel
def _find_slots(c: Cliques, system: System) -> None:
    """Turn the numbers of cliques into the offsets of the blocks, and the off-diagonal slots of the pairs."""
    slots, slot_start, indptr = system.factor.slots, system.factor.slot_start, system.stack.jacobian.indptr
    for k in range(c.block.size):
        system.stack.offset[k] = slot_start[c.block[k]] if c.block[k] >= 0 else -1
        for e in short(indptr[k], indptr[k + 1] if system.partner[k] >= 0 else 0):
            system.edge[e] = slots[slot_start[system.edge[e]] + 1]
    for b in short(0, system.wide.size):
        if system.wide_node[b] >= 0:
            system.wide_link[b] = slots[slot_start[system.wide_link[b]] + 1]
