"""The symbolic phase: order the nodes, lay out the factor, and map the cliques into it. Done once for a solve."""

import math
from typing import Any, TypeVar

import numpy as np

from .._native import Ints, kernel
from .._native.threads import fork
from . import blas
from .columns import eliminate_columns, substitute_columns
from .factor import Factor
from .graph import Graph, connect, new_graph
from .ordering import minimum_degree
from .supernodes import Fronts, eliminate_fronts, substitute_fronts, update_tile
from .tree import DENSE, FREE, LATE, Tree, count_columns, group_columns, link_fronts, list_rows, postorder
from .vectors import counts_to_starts

F = TypeVar("F", bound=Factor)
BYTES_PER_ENTRY = 24  # the matrix, the factor, and indices or work space
MOST_ENTRIES = 2**30  # slots are 32-bit
SHORT_COLUMN = 16  # up to this mean length of a column, BLAS does not pay


class TooDense(MemoryError):
    """The factor would need `needed` bytes or more."""

    def __init__(self, needed: int) -> None:
        super().__init__(f"the factor needs at least {needed} bytes")
        self.needed = needed


def check_room(entries: int, memory_limit: float) -> None:
    if entries > min(memory_limit / BYTES_PER_ENTRY, MOST_ENTRIES):
        raise TooDense(entries * BYTES_PER_ENTRY)


@kernel
def _sum_triangles(start: Ints, packed: Ints) -> int:
    """Returns the entries that a factor of these blocks needs at least, counting those of a map as half."""
    entries, most = 0, 0
    for c in range(start.size - 1):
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


@kernel
def _try_given_order(t: Tree, g: Graph, given: Ints, most: int) -> bool:
    """Order the nodes by stage alone. That order stays if it leaves hardly any fill: it is free, and keeps neighbours
    close in memory."""
    connect(g)
    dense, done = max(16.0, 10 * math.sqrt(g.size)), 0
    for i in range(g.size):
        t.stage[i] = DENSE if given[i] == FREE and g.start[i + 1] - g.start[i] > dense else given[i]
    for turn in range(LATE + 1):
        for i in range(g.size):
            if t.stage[i] == turn:
                t.order[done] = i
                done += 1
    return count_columns(t, g, min(most, g.size + int(0.55 * g.start[g.size])))


def analyse(clique_start: Ints, members: Ints, stage: Ints, memory_limit: float = math.inf, threads: int = 1) -> Factor:
    """Prepare to factor sums of dense blocks on the given cliques. Nodes in stage NEGATIVE have negative pivots."""
    n, most = stage.size, int(min(memory_limit / BYTES_PER_ENTRY, MOST_ENTRIES))
    graph = new_graph(n, clique_start, members, packed_starts(clique_start, memory_limit))
    tree = Tree(order=np.empty(n, np.int32), by_node=n)
    if not _try_given_order(tree, graph, stage, most):
        early, free = np.bincount(tree.stage, minlength=2)[:2].tolist()
        minimum_degree(graph, tree.stage, FREE, tree.order[early : early + free])
        count_columns(tree, graph, most)
        check_room(tree.entries, memory_limit)
    if tree.operations <= SHORT_COLUMN * tree.entries:
        return _columns(tree, graph)
    return _fronts(tree, graph, memory_limit, threads)


def _allocate(kind: type[F], tree: Tree, graph: Graph, rows: int, slots: int, **fields: Any) -> F:
    return kind(
        size=graph.size,
        order=tree.order,
        rows=np.empty(rows, np.int32),
        slots=np.empty(graph.entry_start.item(-1), np.int32),
        slot_start=graph.entry_start,
        diagonal=np.empty(graph.size, np.int32),
        by_slot=slots,
        by_node=graph.size,
        **fields,
    )


def _columns(tree: Tree, graph: Graph) -> Factor:
    start = starts_of(tree.count)
    factor = _allocate(
        Factor,
        tree,
        graph,
        tree.entries,
        tree.entries,
        first=np.arange(graph.size + 1, dtype=np.int32),
        row_start=start,
        panel_start=start,
        eliminate=eliminate_columns.address,
        substitute=substitute_columns.address,
    )
    list_rows(tree, graph, factor)
    return factor


def _fronts(tree: Tree, graph: Graph, memory_limit: float, threads: int) -> Fronts:
    postorder(tree)
    first = np.empty(graph.size + 1, np.int32)
    first = first[: group_columns(tree, first) + 1]
    widths = np.diff(first).astype(np.int64)
    rest = tree.count[first[1:] - 1].astype(np.int64) - 1
    areas = widths * (widths + rest)
    check_room(int(areas.sum()), memory_limit)
    row_start, panel_start = starts_of(widths + rest), starts_of(areas)
    fronts = _allocate(
        Fronts, tree, graph, row_start[-1], panel_start[-1], first=first, row_start=row_start, panel_start=panel_start
    )
    list_rows(tree, graph, fronts)
    fronts.fill(relative=np.empty_like(fronts.rows), by_panel=widths.size)
    fronts.fill(
        stack=np.empty(link_fronts(tree, fronts)),
        update=np.empty(rest.max() ** 2),
        scaled=np.zeros(areas.max()),
        gemm=blas.routine("dgemm"),
        syrk=blas.routine("dsyrk"),
        eliminate=eliminate_fronts.address,
        substitute=substitute_fronts.address,
    )
    if threads > 1:
        fronts.fork = fork(update_tile, fronts, threads)
    return fronts
