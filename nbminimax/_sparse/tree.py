"""The elimination tree of an ordered graph, and the shape of the factor that follows from it."""

from .._native import Ints, Record, kernel, record, short
from .factor import Factor
from .graph import Graph, IntsByNode
from .vectors import fill_ints

# Nodes are eliminated stage by stage. Within FREE the order is ours, and dense rows move from there to DENSE.
EARLY, FREE, DENSE, NEGATIVE, LATE = range(5)


@record
class Tree(Record):
    graph: Graph
    edges: int  # of that
    stage: Ints
    order: Ints  # column j eliminates node order[j]
    free: Ints  # the part of `order` with the nodes of that stage
    column: IntsByNode  # the inverse of `order`
    parent: IntsByNode
    count: IntsByNode  # the entries in each column of L, the diagonal included
    panel: IntsByNode  # the panel of each column
    entries: int  # Σ count
    operations: float  # Σ count²
    settled: bool  # whether no other order need be tried
    # Work space:
    size: IntsByNode
    mark: IntsByNode
    cursor: IntsByNode
    link: IntsByNode


@kernel
def _find_parents(t: Tree, g: Graph) -> None:
    """Liu's algorithm, in which `link` leads towards the root of each subtree so far."""
    for j in short(0, g.size):
        t.column[t.order[j]] = j
    for i in range(g.size):
        t.parent[i], t.link[i], node = -1, i, t.order[i]
        for p in short(g.start[node], g.start[node + 1]):
            j = t.column[g.neighbours[p]]
            while j < i:
                above, t.link[j] = t.link[j], i
                if above == j:
                    t.parent[j] = above = i
                j = above


@kernel
def postorder(t: Tree, largest_first: bool) -> None:
    """Renumber the columns so that every subtree is contiguous, and leave its size in `size`. The fill stays.

    Children keep their order, except that the largest may go first. Column j is now `mark[j]`.
    """
    n, size, end, new, first = t.order.size, t.size, t.cursor, t.mark, t.link
    fill_ints(size, 1)
    fill_ints(first, -1)
    for j in short(0, n):
        parent = t.parent[j]
        if parent >= 0:
            size[parent] += size[j]
            if largest_first and (first[parent] < 0 or size[j] > size[first[parent]]):
                first[parent] = j
    roots_end = n
    for back in short(0, n):
        j = n - 1 - back
        parent = t.parent[j]
        if parent < 0:
            new[j], roots_end = roots_end - 1, roots_end - size[j]
        elif first[parent] == j:
            new[j] = new[parent] - size[parent] + size[j]
        else:
            new[j] = end[parent] - 1
            end[parent] -= size[j]
        end[j] = new[j]
    for j in short(0, n):
        t.column[t.order[j]] = new[j]
        first[new[j]], end[new[j]] = size[j], new[t.parent[j]] if t.parent[j] >= 0 else -1
    for j in short(0, n):
        t.order[t.column[j]], size[j], t.parent[j] = j, first[j], end[j]


@kernel
def count_columns(t: Tree, g: Graph) -> None:
    """Find the tree, put it in postorder, and count the columns in about the time of one pass over the graph.

    After Gilbert, Ng and Peyton: a row adds 1 at each leaf of its subtree, and takes 1 away where two of them meet.
    """
    _find_parents(t, g)
    postorder(t, False)
    last_leaf, count = t.mark, t.count
    for j in short(0, g.size):
        last_leaf[j], t.link[j], count[j] = -1, j, t.size[j] == 1
    t.entries, t.operations = 0, 0.0
    for j in range(g.size):
        node = t.order[j]
        for p in short(g.start[node], g.start[node + 1]):
            i = t.column[g.neighbours[p]]
            if i > j and last_leaf[i] <= j - t.size[j]:
                meeting, last_leaf[i] = last_leaf[i], j
                count[j] += 1
                if meeting >= 0:
                    while t.link[meeting] != meeting:
                        t.link[meeting] = t.link[t.link[meeting]]
                        meeting = t.link[meeting]
                    count[meeting] -= 1
        if t.parent[j] >= 0:
            t.link[j] = t.parent[j]
            count[t.parent[j]] += count[j] - 1
        t.entries += count[j]
        t.operations += float(count[j]) * count[j]


@kernel
def sign_of(t: Tree, j: int) -> float:
    return -1.0 if t.stage[t.order[j]] == NEGATIVE else 1.0


@kernel
def list_rows(t: Tree, g: Graph, f: Factor) -> None:
    """Fill in each panel's rows, in increasing order."""
    for s in range(f.first.size - 1):
        t.cursor[s], t.mark[s] = f.row_start[s], -1
        for j in short(f.first[s], f.first[s + 1]):
            t.panel[j], f.sign[j] = s, sign_of(t, j)
            f.rows[t.cursor[s]] = j
            t.cursor[s] += 1
    for i in range(g.size):
        node = t.order[i]
        t.mark[t.panel[i]] = i
        for p in short(g.start[node], g.start[node + 1]):
            s = t.panel[min(t.column[g.neighbours[p]], i)]
            while t.mark[s] != i:
                t.mark[s], f.rows[t.cursor[s]] = i, i
                t.cursor[s] += 1
                s = t.panel[t.parent[f.first[s + 1] - 1]]


@kernel
def find_slots(t: Tree, g: Graph, f: Factor) -> None:
    """The slot of every entry of the cliques."""
    slot_of = t.cursor  # by node: the slot of its entry in the current row
    for i in range(g.size):
        node = t.order[i]
        slot_of[node] = f.diagonal[node] = f.column_start[i]
        for p in short(g.start[node], g.start[node + 1]):
            other = g.neighbours[p]
            while t.column[other] < i and f.slot_rows[slot_of[other]] != i:
                slot_of[other] += 1
        for seat in short(g.seat_start[node], g.seat_start[node + 1]):
            c = g.seat_clique[seat]
            members, a = g.members[g.clique_start[c] : g.clique_start[c + 1]], 0
            while members[a] != node:
                a += 1
            for b in short(0, members.size):
                if t.column[members[b]] <= i:
                    high = max(a, b)
                    f.slots[g.entry_start[c] + high * (high + 1) // 2 + min(a, b)] = slot_of[members[b]]
