"""The symbolic phase: order the nodes, lay out the factor, and map the cliques into it. Done once for a solve."""

import math

import numpy as np

from .._native import Ints, Reals, int_zeros, kernel, zeros
from .._native.threads import fork
from . import blas
from .columns import eliminate_columns, substitute_columns
from .factor import Factor
from .graph import Graph, build_graph
from .ordering import minimum_degree
from .supernodes import Fronts, eliminate_fronts, substitute_fronts, update_tile
from .tree import Tree, count_columns, group_columns, link_fronts, list_rows, postorder

# Nodes are eliminated stage by stage. Within FREE the order is ours, and dense rows move from there to DENSE.
EARLY, FREE, DENSE, NEGATIVE, LATE = range(5)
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


@kernel
def _accumulate(counts: Ints, starts: Ints) -> None:
    starts[0] = 0
    for i in range(counts.size):
        starts[i + 1] = starts[i] + counts[i]


def starts_of(counts: np.ndarray) -> Ints:
    starts = np.empty(counts.size + 1, np.int32)
    _accumulate(counts.astype(np.int32, copy=False), starts)
    return starts


@kernel
def _order_by_stage(g: Graph, stage: Ints, order: Ints, final: Ints) -> None:
    """Keep the given order within each stage, once dense rows have moved to theirs."""
    dense, done = max(16.0, 10 * math.sqrt(g.size)), 0
    for i in range(g.size):
        final[i] = DENSE if stage[i] == FREE and g.start[i + 1] - g.start[i] > dense else stage[i]
    for turn in range(LATE + 1):
        for i in range(g.size):
            if final[i] == turn:
                order[done] = i
                done += 1


@kernel
def _find_signs(order: Ints, stage: Ints, sign: Reals) -> None:
    for j in range(order.size):
        sign[j] = -1.0 if stage[order[j]] == NEGATIVE else 1.0


def analyse(clique_start: Ints, members: Ints, stage: Ints, memory_limit: float = math.inf, threads: int = 1) -> Factor:
    """Prepare to factor sums of dense blocks on the given cliques. Nodes in stage NEGATIVE have negative pivots."""
    graph = build_graph(stage.size, clique_start, members, packed_starts(clique_start, memory_limit))
    tree = _order(graph, stage, memory_limit)
    if tree.operations <= SHORT_COLUMN * tree.entries:
        start = starts_of(tree.count)
        factor = Factor(
            first=np.arange(graph.size + 1, dtype=np.int32),
            row_start=start,
            panel_start=start,
            eliminate=eliminate_columns.address,
            substitute=substitute_columns.address,
        )
        _allocate(factor, tree, graph, stage)
        return factor
    return _fronts(tree, graph, stage, memory_limit, threads)


def _order(graph: Graph, given: Ints, memory_limit: float) -> Tree:
    n = graph.size
    tree, stage = Tree(**int_zeros(n, "order column parent count panel mark cursor")), np.empty_like(given)
    _order_by_stage(graph, given, tree.order, stage)
    most = int(min(memory_limit / BYTES_PER_ENTRY, MOST_ENTRIES))
    # The given order stays if it leaves hardly any fill: it is free, and keeps neighbours close in memory.
    if not count_columns(tree, graph, min(most, n + int(0.55 * graph.start[n]))):
        early, free = np.bincount(stage, minlength=2)[:2]
        minimum_degree(graph, stage, FREE, tree.order[early : early + free])
        count_columns(tree, graph, most)
        check_room(tree.entries, memory_limit)
    return tree


def _signs(tree: Tree, stage: Ints) -> Reals:
    sign = np.empty(stage.size)
    _find_signs(tree.order, stage, sign)
    return sign


def _allocate(factor: Factor, tree: Tree, graph: Graph, stage: Ints) -> None:
    factor.fill(
        size=graph.size,
        order=tree.order,
        sign=_signs(tree, stage),
        rows=np.empty(factor.row_start[-1], np.int32),
        slots=np.empty(graph.entry_start[-1], np.int32),
        slot_start=graph.entry_start,
        diagonal=np.empty(graph.size, np.int32),
        **zeros(factor.panel_start[-1], "matrix values"),
        **zeros(graph.size, "shift reference inverse work"),
    )
    list_rows(tree, graph, factor)


def _fronts(tree: Tree, graph: Graph, stage: Ints, memory_limit: float, threads: int) -> Fronts:
    postorder(tree)
    first = np.empty(graph.size + 1, np.int32)
    first = first[: group_columns(tree, _signs(tree, stage), first) + 1]
    widths = np.diff(first).astype(np.int64)
    rest = tree.count[first[1:] - 1].astype(np.int64) - 1
    areas = widths * (widths + rest)
    check_room(int(areas.sum()), memory_limit)
    fronts = Fronts(first=first, row_start=starts_of(widths + rest), panel_start=starts_of(areas))
    _allocate(fronts, tree, graph, stage)
    fronts.fill(relative=np.empty_like(fronts.rows), **int_zeros(widths.size, "children waiting"))
    fronts.fill(
        stack=np.empty(link_fronts(tree, fronts)),
        update=np.empty(rest.max() ** 2),
        scaled=np.zeros(areas.max()),
        gathered=np.empty(graph.size),
        gemm=blas.routine("dgemm"),
        syrk=blas.routine("dsyrk"),
        eliminate=eliminate_fronts.address,
        substitute=substitute_fronts.address,
    )
    if threads > 1:
        fronts.fork = fork(update_tile, fronts, threads)
    return fronts
