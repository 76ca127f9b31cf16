"""The symbolic phase: order the nodes, lay out the factor, and map the cliques into it. Done once for a solve."""

import math
from collections.abc import Callable

import numpy as np

from .._native import Ints, Memory, Reals, builder, ints, kernel, reals, short
from .._native.threads import fork
from .bands import band_routines, lay_out_band
from .cliques import (
    BYTES_PER_SLOT,
    MOST_INDICES,
    Cliques,
    TooDense,
    check_room,
    survey_cliques,
)
from .columns import eliminate_columns, substitute_columns
from .dissection import dissect_by_levels, dissect_by_metis
from .factor import Factor
from .graph import Graph, new_graph
from .ordering import minimum_degree
from .panels import group_columns, link_panels, map_into_fronts, place_fronts, share_subtrees
from .supernodes import Fronts, do_part, eliminate_fronts, substitute_fronts
from .tree import DENSE, FREE, LATE, NEGATIVE, Tree, count_columns, find_slots, list_rows
from .vectors import counts_to_starts

TALLEST_FRONT = 65_000  # places in a front are 32-bit
SHORT_COLUMN = 16  # up to this mean length of a column, fronts do not pay
# The operations of a factorization, for each edge of the graph, from which a dissection repays its own cost.
LEVELS_PAY, METIS_PAYS = 600, 6000


def starts_of(counts: np.ndarray) -> Ints:
    starts = np.zeros(counts.size + 1, np.int32)
    starts[:-1] = counts
    counts_to_starts(starts)
    return starts


def analyse(clique_start: Ints, members: Ints, stage: Ints, memory_limit: float = math.inf, threads: int = 1) -> Factor:
    """Prepare to factor sums of dense blocks on the given cliques."""
    memory = Memory.of_about(16 * stage.size + 4 * members.size)
    survey_cliques(memory, cliques := memory.lend_to(Cliques(start=clique_start, members=members, stage=stage)))
    return factor_for(memory, cliques, memory_limit, threads)


def factor_for(memory: Memory, cliques: Cliques, memory_limit: float, threads: int) -> Factor:
    check_room(cliques.least_entries, memory_limit)
    if cliques.band and cliques.band_entries <= min(memory_limit / BYTES_PER_SLOT, MOST_INDICES):
        return _band(memory, cliques, *band_routines(cliques.band, cliques.tail))
    scratch = Memory.of_about(48 * cliques.least_entries)
    tree = _given_order(scratch, cliques)
    if not tree.settled:
        tree = _best_order(scratch, tree, memory_limit)
    if tree.operations <= SHORT_COLUMN * tree.entries:
        check_room(tree.entries, memory_limit)
        return _columns(memory, tree, eliminate_columns.address, substitute_columns.address)
    return memory.include(_fronts(tree, cliques.entry_start, memory_limit, threads))


@builder
def _in_columns(memory: Memory, n: int, entries: int, entry_start: Ints, eliminate: int, substitute: int) -> Factor:
    f = Factor(memory, size=n, slot_start=entry_start, eliminate=eliminate, substitute=substitute, by_node=n)
    f.first, f.slots = ints(memory, n + 1), ints(memory, entry_start[entry_start.size - 1])
    f.order, f.diagonal = ints(memory, n), ints(memory, n)
    f.column_start = f.row_start = ints(memory, n + 1)
    f.slot_rows = f.rows = ints(memory, entries)
    f.values, f.matrix = reals(memory, entries), reals(memory, entries)
    return f


@builder
def _band(memory: Memory, c: Cliques, eliminate: int, substitute: int) -> Factor:
    n = c.stage.size
    f = _in_columns(memory, n, c.band_entries, c.entry_start, eliminate, substitute)
    lay_out_band(f, c.start, c.members, c.band, c.tail, ints(memory, n))
    f.sign[n - 1] = -1.0 if c.stage[n - 1] == NEGATIVE else 1.0  # only a tail can be
    return f


@builder
def _by_stage(memory: Memory, g: Graph, stage: Ints) -> Tree:
    t, done = Tree(memory, graph=g, stage=stage, order=ints(memory, g.size), by_node=g.size), 0
    t.edges = g.start[g.size] >> 1
    for turn in short(0, LATE + 1):
        begin = done
        for i in short(0, g.size):
            if stage[i] == turn:
                t.order[done] = i
                done += 1
        if turn == FREE:
            t.free = t.order[begin:done]
    return t


@builder
def _given_order(memory: Memory, c: Cliques) -> Tree:
    """Order the nodes by stage alone. That order stays if it leaves hardly any fill: it is free, and keeps neighbours
    close in memory."""
    g, stage = new_graph(memory, c.stage.size, c.start, c.members, c.entry_start), ints(memory, c.stage.size)
    dense = max(16.0, 10 * math.sqrt(g.size))
    for i in short(0, g.size):
        stage[i] = DENSE if c.stage[i] == FREE and g.start[i + 1] - g.start[i] > dense else c.stage[i]
    t = _by_stage(memory, g, stage)
    count_columns(t, g)
    t.settled = t.entries <= g.size + 1.1 * t.edges
    return t


@builder
def _by_degree(memory: Memory, given: Tree) -> Tree:
    t, g = _by_stage(memory, given.graph, given.stage), given.graph
    minimum_degree(memory, g, t.free)
    count_columns(t, g)
    t.settled = not t.free.size
    return t


def _best_order(memory: Memory, given: Tree, memory_limit: float) -> Tree:
    """Minimum degree, or where that leaves much fill, a dissection that leaves less."""

    def tree_of(dissect: Callable[[Graph, Ints], None]) -> Tree:
        tree = _by_stage(memory, given.graph, given.stage)
        dissect(given.graph, tree.free)
        count_columns(tree, given.graph)
        return tree

    def operations(tree: Tree) -> float:
        return tree.operations

    by_degree, edges = _by_degree(memory, given), given.edges
    if by_degree.settled or by_degree.operations <= LEVELS_PAY * edges:
        return by_degree
    best = min(by_degree, tree_of(dissect_by_levels), key=operations)
    irregular = best.operations > 0.7 * by_degree.operations
    # METIS is slow, and seldom saves more than half of the entries: a refusal should not wait for it.
    if irregular and best.operations > METIS_PAYS * edges and 8 * best.entries < 3 * memory_limit:
        return min(best, tree_of(dissect_by_metis), key=operations)
    return best


@builder
def _columns(memory: Memory, t: Tree, eliminate: int, substitute: int) -> Factor:
    g = t.graph
    f = _in_columns(memory, g.size, t.entries, g.entry_start, eliminate, substitute)
    for j in short(0, f.size):
        f.order[j], f.first[j + 1], f.row_start[j + 1] = t.order[j], j + 1, f.row_start[j] + t.count[j]
    list_rows(t, g, f)
    find_slots(t, g, f)
    return f


@kernel
def _lay_out_fronts(t: Tree, g: Graph, f: Fronts) -> None:
    list_rows(t, g, f)
    map_into_fronts(t, g, f)
    find_slots(t, g, f)


def _aligned(size: int) -> Reals:
    """So that no quad straddles two lines of the cache."""
    room = np.empty(size + 7)
    return room[-room.ctypes.data % 64 // 8 :][:size]


def _fronts(tree: Tree, entry_start: Ints, memory_limit: float, threads: int) -> Fronts:
    graph = tree.graph
    n, slots = graph.size, graph.size + tree.edges
    first, heights = np.empty(n + 1, np.int32), np.empty(n, np.int32)
    panels = group_columns(tree, first, heights)
    heights, cost = heights[:panels], np.zeros(panels)
    rows = int(heights.sum(dtype=np.int64))
    if rows > MOST_INDICES or heights.max() > TALLEST_FRONT:
        raise TooDense(8 * tree.entries)
    fronts = Fronts(
        size=n, first=first[: panels + 1], row_start=starts_of(heights), by_panel=panels, longs_by_panel=panels
    )
    link_panels(tree, fronts, cost)
    values, arena = fronts.panel_end.item(-1), place_fronts(fronts)
    fixed = 8 * (values + rows) + 16 * slots
    if fixed + 8 * arena > memory_limit:
        raise TooDense(fixed + 8 * arena)
    if threads > 1:
        fronts.fork = fork(do_part, fronts, threads)
        arena = share_subtrees(fronts, cost, threads, (memory_limit - fixed) / 8)
    fronts.fill(
        order=tree.order.copy(),
        rows=np.empty(rows, np.int32),
        relative=np.empty(rows, np.int32),
        values=_aligned(values),
        arena=_aligned(arena),
        matrix=np.zeros(slots),
        column_start=np.empty(n + 1, np.int32),
        slot_rows=np.empty(slots, np.int32),
        place=np.empty(slots, np.int32),
        slots=np.empty(entry_start.item(-1), np.int32),
        slot_start=entry_start,
        diagonal=np.empty(n, np.int32),
        lanes=np.eye(4).ravel(),
        below=np.triu(np.ones((4, 4)), 1).ravel(),
        by_node=n,
        eliminate=eliminate_fronts.address,
        substitute=substitute_fronts.address,
    )
    _lay_out_fronts(tree, graph, fronts)
    return fronts
