"""Where everything goes in the Newton system. Worked out once for a solve."""

import numpy as np

from .._elements.stack import Stack
from .._native import Ints, Longs, Memory, builder, ints, kernel, reals, record, seldom, short
from .._objective.pieces import Pieces
from .._sparse.analysis import factor_for
from .._sparse.cliques import Cliques, survey_cliques
from .._sparse.factor import Factor
from .._sparse.rows import Rows
from .._sparse.squares import new_squares
from .._sparse.stretches import routines_by_width
from .._sparse.tree import EARLY, FREE, LATE, NEGATIVE
from .._sparse.vectors import fill_ints
from .assembly import block_adder
from .precise import EQUIP
from .system import System, border_pivot

WIDE = 100  # a linear row with fewer variables is never a border
SLENDER = 1.5  # r rows are cheaper as borders than as a dense block once they have this many times r variables
LATE_VARIABLES = 500
_Z_STAGE = {"auto": FREE, "schur": LATE, "condensed": EARLY}
_NONE = np.empty(0, np.int32)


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
class Listing(Cliques):
    """The matrix as a sum of cliques: the blocks, then a pair for each entry of a partner's column, a pair for each
    link between a border and its z, and a full H. At first its arrays have room for the most that they may hold."""

    system: System
    count: int
    blocks: int
    size: int  # the number of nodes
    block: Ints  # by element
    seen: Ints  # for each variable: the last partner that it was paired with, and that pair's clique


def build_system(
    memory: Memory,
    stack: Stack,
    pieces: Pieces,
    wide: Ints,
    fixed: Ints,
    elimination: str,
    memory_limit: float,
    threads: int,
    corrects: bool,
) -> System:
    """Give nodes to the z and the borders, analyse the matrix, and lay the stack's curvature out to match it.

    A method that `corrects` indefinite matrices does not get a twisted band.
    """
    listing = _list_system(memory, stack, pieces, wide, elimination == "schur", _Z_STAGE[elimination])
    if corrects:  # where two chains of Gill–Murray corrections meet, the published methods fail twice as often
        listing.band = 0
    factor, rows = factor_for(memory, listing, memory_limit, threads), stack.jacobian
    system = _connect_factor(memory, listing, factor, routines_by_width(block_adder, rows.common), EQUIP.address)
    if fixed.size:
        system.fill(fixed=fixed, fixed_slots=_slots_of_nodes(factor, fixed))
    if rows.has_dense:
        system.squares = memory.include(new_squares(rows, system.weight, stack.offset >= 0, threads))
    return system


def _slots_of_nodes(factor: Factor, nodes: Ints) -> Ints:
    """The slots in the rows and columns of the given nodes."""
    chosen = np.zeros(factor.size, bool)
    chosen[nodes] = True
    chosen = chosen[factor.order]
    return np.flatnonzero(chosen[factor.slot_rows] | chosen.repeat(np.diff(factor.column_start))).astype(np.int32)


@kernel
def _number_nodes(c: Listing, system: System, schur: bool, z_stage: int) -> None:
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
def _append(c: Listing, nodes: Ints) -> None:
    begin = c.start[c.count]
    for a in short(0, nodes.size):
        c.members[begin + a] = nodes[a]
    c.count += 1
    c.start[c.count] = begin + nodes.size


@kernel
def _append_pair(c: Listing, i: int, j: int) -> int:
    begin = c.start[c.count]
    c.members[begin], c.members[begin + 1], c.start[c.count + 1] = i, j, begin + 2
    c.count += 1
    return c.count - 1


@kernel
def _list_cliques(c: Listing, system: System, schur: bool, z_stage: int) -> None:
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


@seldom
def _stage_borders(c: Listing, system: System) -> None:
    """Nodes that owe their diagonal to the borders must be eliminated after them."""
    held, loose = c.seen[: system.damping.size], 0
    for b in short(0, system.wide.size):
        c.stage[c.size - system.wide.size + b] = NEGATIVE if border_pivot(system, b) < 0 else LATE
        if system.wide_node[b] >= 0:
            c.stage[system.wide_node[b]] = LATE
    fill_ints(held, 0)
    for p in short(0, c.start[c.blocks]):
        held[c.members[p]] = 1
    for b in short(0, system.pieces.variable.size):
        held[system.pieces.variable[b]] = 1
    for j in short(0, held.size):
        loose += 1 - held[j]
    for j in short(0, held.size if loose <= LATE_VARIABLES else 0):
        c.stage[j] = c.stage[j] if held[j] else LATE


@builder
def _list_system(memory: Memory, stack: Stack, pieces: Pieces, wide: Ints, schur: bool, z_stage: int) -> Listing:
    n, m, entries, groups = stack.probe.size, stack.y.size, stack.jacobian.indices.size, pieces.groups
    system = System(
        memory, stack=stack, pieces=pieces, by_variable=n, by_element=m, by_piece=pieces.slope.size, by_group=groups
    )
    system.node, system.partner, system.edge = ints(memory, groups), ints(memory, m), ints(memory, entries)
    system.wide, system.wide_node, system.wide_link = wide, ints(memory, wide.size), ints(memory, wide.size)
    system.condensed, system.home = 0 if schur else pieces.pairs, memory.identity
    c = Listing(memory, system=system, block=ints(memory, m), seen=ints(memory, 2 * n))
    c.start, c.stage = ints(memory, m + entries + wide.size + 2), ints(memory, n + groups + wide.size)
    c.members = ints(memory, 3 * entries + 2 * wide.size + pieces.terms)
    _list_cliques(c, system, schur, z_stage)
    if wide.size:
        _stage_borders(c, system)
    c.start, c.members, c.stage = c.start[: c.count + 1], c.members[: c.start[c.count]], c.stage[: c.size]
    survey_cliques(memory, c)
    return c


@kernel
def _find_slots(c: Listing, system: System) -> None:
    """Turn the numbers of cliques into the offsets of the blocks, and the off-diagonal slots of the pairs."""
    slots, slot_start, indptr = system.factor.slots, system.factor.slot_start, system.stack.jacobian.indptr
    for k in range(c.block.size):
        system.stack.offset[k] = slot_start[c.block[k]] if c.block[k] >= 0 else -1
        for e in short(indptr[k], indptr[k + 1] if system.partner[k] >= 0 else 0):
            system.edge[e] = slots[slot_start[system.edge[e]] + 1]
    for b in short(0, system.wide.size):
        if system.wide_node[b] >= 0:
            system.wide_link[b] = slots[slot_start[system.wide_link[b]] + 1]


@builder
def _connect_factor(memory: Memory, c: Listing, factor: Factor, adders: Longs, equip: int) -> System:
    system, stack = c.system, c.system.stack
    stack.block_start, stack.block_columns = c.start[: c.blocks + 1], c.members[: c.start[c.blocks]]
    stack.offset = ints(memory, c.block.size)
    stack.curvature = reals(memory, factor.slot_start[c.blocks] if stack.curved else 0)
    system.factor, system.adders, system.equip = factor, adders, equip
    system.diagonal, system.rhs = reals(memory, c.size), reals(memory, c.size)
    system.solution, system.residual = reals(memory, c.size), reals(memory, c.size)
    if system.pieces.full:
        system.outer_slots = factor.slots[factor.slot_start[c.count - 1] :]
    _find_slots(c, system)
    return system
