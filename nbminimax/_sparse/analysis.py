"""The symbolic phase: order the nodes, lay out the factor, and map the cliques into it. Done once for a solve."""

import math
from collections.abc import Callable

import numpy as np

from .._native import Ints, Reals, kernel, short
from .._native.threads import fork
from .bands import WIDEST, band_entries, band_routines, half_width, lay_out_band
from .columns import eliminate_columns, substitute_columns
from .dissection import dissect_by_levels, dissect_by_metis
from .factor import Factor
from .graph import Graph, connect, new_graph
from .ordering import minimum_degree
from .panels import group_columns, link_panels, map_into_fronts, place_fronts, share_subtrees
from .supernodes import Fronts, do_part, eliminate_fronts, substitute_fronts
from .tree import DENSE, EARLY, FREE, LATE, NEGATIVE, Tree, count_columns, find_slots, list_rows
from .vectors import counts_to_starts

BYTES_PER_SLOT = 24  # the matrix, the factor, and indices
MOST_INDICES = 2**30  # they are 32-bit
TALLEST_FRONT = 65_000  # and so are places in a front
SHORT_COLUMN = 16  # up to this mean length of a column, fronts do not pay
SHORTEST_BAND = 32  # below it, code of its own is not worth compiling
# The operations of a factorization, for each edge of the graph, from which a dissection repays its own cost.
LEVELS_PAY, METIS_PAYS = 600, 6000


class TooDense(MemoryError):
    """The factor would need `needed` bytes or more. If that is within the limit, it has too many indices."""

    def __init__(self, needed: int) -> None:
        super().__init__(f"the factor needs at least {needed} bytes")
        self.needed = needed


def check_room(slots: int, memory_limit: float) -> None:
    if slots * BYTES_PER_SLOT > memory_limit or slots > MOST_INDICES:
        raise TooDense(slots * BYTES_PER_SLOT)


@kernel
def _sum_triangles(start: Ints, packed: Ints) -> int:
    """Returns the entries that a factor of these blocks needs at least, counting those of a map as half."""
    entries, most = 0, 0
    for c in short(0, start.size - 1):
        q = start[c + 1] - start[c]
        packed[c], entries, most = entries, entries + q * (q + 1) // 2, max(most, q * (q + 1) // 2)
    packed[start.size - 1] = entries
    return max(most, entries // 2)


def packed_starts(start: Ints, memory_limit: float = math.inf) -> Ints:
    """For index lists that begin at `start`: where a triangle over each begins, if they are stored in a row."""
    packed = np.empty_like(start)
    check_room(_sum_triangles(start, packed), memory_limit)
    return packed


def starts_of(counts: np.ndarray) -> Ints:
    starts = np.zeros(counts.size + 1, np.int32)
    starts[:-1] = counts
    counts_to_starts(starts)
    return starts


def analyse(clique_start: Ints, members: Ints, stage: Ints, memory_limit: float = math.inf, threads: int = 1) -> Factor:
    """Prepare to factor sums of dense blocks on the given cliques. Nodes in stage NEGATIVE have negative pivots."""
    n, entry_start = stage.size, packed_starts(clique_start, memory_limit)
    b, tail = divmod(_band_shape(clique_start, members, stage), 2)
    if b and band_entries(n, b, tail) <= min(memory_limit / BYTES_PER_SLOT, MOST_INDICES):
        return _band(clique_start, members, entry_start, stage, b, tail)
    graph = new_graph(n, clique_start, members, entry_start)
    tree = Tree(stage=np.empty_like(stage), order=np.empty_like(stage), by_node=n)
    if not _try_given_order(tree, graph, stage):
        tree = _best_order(tree, graph, memory_limit)
    if tree.operations <= SHORT_COLUMN * tree.entries:
        check_room(tree.entries, memory_limit)
        return _columns(tree, graph)
    return _fronts(tree, graph, memory_limit, threads)


@kernel
def _band_shape(clique_start: Ints, members: Ints, stage: Ints) -> int:
    """Twice the half-width, plus one if there is a tail; or 0 if this is no narrow band."""
    last = stage.size - 1
    for i in short(0, last):
        if stage[i] != FREE:
            return 0
    if stage.size < SHORTEST_BAND or stage[last] == EARLY:
        return 0
    for tail in short(int(stage[last] != FREE), 2):
        b = half_width(clique_start, members, stage.size - tail)
        if b <= WIDEST:
            return 2 * b + tail
    return 0


def _band(clique_start: Ints, members: Ints, entry_start: Ints, stage: Ints, b: int, tail: int) -> Factor:
    n, (eliminate, substitute) = stage.size, band_routines(b, tail)
    first, start = np.empty(n + 1, np.int32), np.empty(n + 1, np.int32)
    factor = _in_columns(first[:n], first, start, start[:n], band_entries(n, b, tail), entry_start)
    factor.eliminate, factor.substitute = eliminate, substitute
    lay_out_band(factor, clique_start, members, b, tail)
    if stage.item(-1) == NEGATIVE:
        factor.sign[-1] = -1.0
    return factor


def _in_columns(order: Ints, first: Ints, start: Ints, diagonal: Ints, entries: int, entry_start: Ints) -> Factor:
    rows = np.empty(entries, np.int32)
    return Factor(
        size=order.size,
        order=order,
        first=first,
        row_start=start,
        rows=rows,
        values=np.empty(entries),
        matrix=np.zeros(entries),
        column_start=start,
        slot_rows=rows,
        slots=np.empty(entry_start.item(-1), np.int32),
        slot_start=entry_start,
        diagonal=diagonal,
        by_node=order.size,
    )


@kernel
def _order_by_stage(t: Tree) -> None:
    done = 0
    for turn in short(0, LATE + 1):
        for i in short(0, t.order.size):
            if t.stage[i] == turn:
                t.order[done] = i
                done += 1


@kernel
def _try_given_order(t: Tree, g: Graph, given: Ints) -> bool:
    """Order the nodes by stage alone. That order stays if it leaves hardly any fill: it is free, and keeps neighbours
    close in memory."""
    connect(g)
    dense = max(16.0, 10 * math.sqrt(g.size))
    for i in short(0, g.size):
        t.stage[i] = DENSE if given[i] == FREE and g.start[i + 1] - g.start[i] > dense else given[i]
    _order_by_stage(t)
    count_columns(t, g)
    return t.entries <= g.size + 0.55 * g.start[g.size]


def _best_order(given: Tree, graph: Graph, memory_limit: float) -> Tree:
    """Minimum degree, or where that leaves much fill, a dissection that leaves less."""
    stage, edges = given.stage, graph.start.item(-1) // 2
    early, free = np.bincount(stage, minlength=2)[:2].tolist()

    def tree_of(arrange: Callable[[Graph, Ints], None]) -> Tree:
        tree = Tree(stage=stage, order=np.empty_like(stage), by_node=graph.size)
        _order_by_stage(tree)
        arrange(graph, tree.order[early : early + free])
        count_columns(tree, graph)
        return tree

    def operations(tree: Tree) -> float:
        return tree.operations

    best = by_degree = tree_of(minimum_degree)
    if free and best.operations > LEVELS_PAY * edges:
        best = min(best, tree_of(dissect_by_levels), key=operations)
        irregular = best.operations > 0.7 * by_degree.operations
        # METIS is slow, and seldom saves more than half of the entries: a refusal should not wait for it.
        if irregular and best.operations > METIS_PAYS * edges and 8 * best.entries < 3 * memory_limit:
            best = min(best, tree_of(dissect_by_metis), key=operations)
    return best


@kernel
def _lay_out_columns(t: Tree, g: Graph, f: Factor) -> None:
    f.first[0] = f.row_start[0] = 0
    for j in short(0, f.size):
        f.first[j + 1], f.row_start[j + 1] = j + 1, f.row_start[j] + t.count[j]
    list_rows(t, g, f)
    find_slots(t, g, f)


def _columns(tree: Tree, graph: Graph) -> Factor:
    first, start = np.empty(graph.size + 1, np.int32), np.empty(graph.size + 1, np.int32)
    factor = _in_columns(tree.order, first, start, np.empty_like(tree.order), tree.entries, graph.entry_start)
    factor.eliminate, factor.substitute = eliminate_columns.address, substitute_columns.address
    _lay_out_columns(tree, graph, factor)
    return factor


@kernel
def _lay_out_fronts(t: Tree, g: Graph, f: Fronts) -> None:
    list_rows(t, g, f)
    map_into_fronts(t, g, f)
    find_slots(t, g, f)


def _aligned(size: int) -> Reals:
    """So that no quad straddles two lines of the cache."""
    room = np.empty(size + 7)
    return room[-room.ctypes.data % 64 // 8 :][:size]


def _fronts(tree: Tree, graph: Graph, memory_limit: float, threads: int) -> Fronts:
    n, slots = graph.size, graph.size + graph.start.item(-1) // 2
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
        order=tree.order,
        rows=np.empty(rows, np.int32),
        relative=np.empty(rows, np.int32),
        values=_aligned(values),
        arena=_aligned(arena),
        matrix=np.zeros(slots),
        column_start=np.empty(n + 1, np.int32),
        slot_rows=np.empty(slots, np.int32),
        place=np.empty(slots, np.int32),
        slots=np.empty(graph.entry_start.item(-1), np.int32),
        slot_start=graph.entry_start,
        diagonal=np.empty(n, np.int32),
        lanes=np.eye(4).ravel(),
        below=np.triu(np.ones((4, 4)), 1).ravel(),
        by_node=n,
        eliminate=eliminate_fronts.address,
        substitute=substitute_fronts.address,
    )
    _lay_out_fronts(tree, graph, fronts)
    return fronts
