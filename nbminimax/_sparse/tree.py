"""The elimination tree of an ordered graph, and the shape of the factor that follows from it."""

from .._native import Ints, Record, kernel, record
from .factor import Factor
from .graph import Graph, IntsByNode
from .supernodes import Fronts
from .vectors import fill_ints

# Nodes are eliminated stage by stage. Within FREE the order is ours, and dense rows move from there to DENSE.
EARLY, FREE, DENSE, NEGATIVE, LATE = range(5)


@record
class Tree(Record):
    stage: IntsByNode
    order: Ints  # column j eliminates node order[j]
    column: IntsByNode  # the inverse of `order`
    parent: IntsByNode
    count: IntsByNode  # the entries in each column of L, the diagonal included
    panel: IntsByNode  # the panel of each column
    mark: IntsByNode
    cursor: IntsByNode
    entries: int  # Σ count
    operations: float  # Σ count²


@kernel
def count_columns(t: Tree, g: Graph, most: int) -> bool:
    """Find the tree and the column counts by walking each row's subtree. Gives up beyond `most` entries."""
    for j in range(g.size):
        t.column[t.order[j]] = j
    entries = g.size
    for i in range(g.size):
        t.parent[i], t.mark[i], t.count[i] = -1, i, 1
        node = t.order[i]
        for p in range(g.start[node], g.start[node + 1]):
            j = t.column[g.neighbours[p]]
            while j < i and t.mark[j] != i:
                if t.parent[j] < 0:
                    t.parent[j] = i
                t.mark[j] = i
                t.count[j] += 1
                j, entries = t.parent[j], entries + 1
        t.entries = entries
        if entries > most:
            return False
    t.operations = 0.0
    for j in range(g.size):
        t.operations += float(t.count[j]) * t.count[j]
    return True


@kernel
def postorder(t: Tree) -> None:
    """Renumber the columns so that every subtree is contiguous. The fill does not change."""
    n, size, end, new = t.order.size, t.mark, t.cursor, t.panel
    fill_ints(size, 1)
    for j in range(n):
        if t.parent[j] >= 0:
            size[t.parent[j]] += size[j]
    roots_end = n
    for j in range(n - 1, -1, -1):
        if t.parent[j] < 0:
            roots_end -= size[j]
            new[j] = roots_end + size[j] - 1
        else:
            end[t.parent[j]] -= size[j]
            new[j] = end[t.parent[j]] + size[j] - 1
        end[j] = new[j]
    for j in range(n):
        t.column[t.order[j]] = new[j]
        size[new[j]], end[new[j]] = t.count[j], new[t.parent[j]] if t.parent[j] >= 0 else -1
    for j in range(n):
        t.order[t.column[j]], t.count[j], t.parent[j] = j, size[j], end[j]


@kernel
def _sign(t: Tree, j: int) -> float:
    return -1.0 if t.stage[t.order[j]] == NEGATIVE else 1.0


@kernel
def _nested(t: Tree, j: int) -> bool:
    """Whether column j + 1 has all rows of column j: as its parent, or as a sibling that has all of their parent's."""
    parent = t.parent[j]
    return parent == j + 1 or (parent >= 0 and parent == t.parent[j + 1] and t.count[j + 1] == t.count[parent] + 1)


@kernel
def group_columns(t: Tree, first: Ints) -> int:
    """Join runs of columns into panels, where that stores few zeros. Returns the number of panels."""
    n, panels, begin, filled = t.order.size, 0, 0, 0
    for j in range(n):
        filled += t.count[j]
        follows = j + 1 < n and _nested(t, j) and _sign(t, j) == _sign(t, j + 1)
        if follows:
            width = j + 2 - begin
            stored = width * (width - 1) // 2 + width * t.count[j + 1]
            zeros = stored - filled - t.count[j + 1]
            follows = (t.parent[j] == j + 1 and t.count[j] == t.count[j + 1] + 1) or zeros <= (
                0.4 if width <= 8 else 0.15
            ) * stored
        if not follows:
            first[panels] = begin
            panels, begin, filled = panels + 1, j + 1, 0
    first[panels] = n
    return panels


@kernel
def list_rows(t: Tree, g: Graph, f: Factor) -> None:
    """Fill in each panel's rows, in increasing order, and with them the slot of every entry of the cliques."""
    for s in range(f.first.size - 1):
        t.cursor[s], t.mark[s] = f.row_start[s], -1
        for j in range(f.first[s], f.first[s + 1]):
            t.panel[j], f.sign[j] = s, _sign(t, j)
            f.rows[t.cursor[s]] = j
            t.cursor[s] += 1
    slot_of = t.count  # by node: the slot of its entry in the current row
    for i in range(g.size):
        node, own = t.order[i], t.panel[i]
        t.mark[own] = i
        for p in range(g.start[node], g.start[node + 1]):
            j = t.column[g.neighbours[p]]
            if j < i:
                s = t.panel[j]
                while t.mark[s] != i:
                    t.mark[s], f.rows[t.cursor[s]] = i, i
                    t.cursor[s] += 1
                    s = t.panel[t.parent[f.first[s + 1] - 1]]
                s = t.panel[j]
                row = i - f.first[s] if s == own else t.cursor[s] - 1 - f.row_start[s]
                height = f.row_start[s + 1] - f.row_start[s]
                slot_of[g.neighbours[p]] = f.panel_start[s] + (j - f.first[s]) * height + row
        height = f.row_start[own + 1] - f.row_start[own]
        slot_of[node] = f.diagonal[node] = f.panel_start[own] + (i - f.first[own]) * (height + 1)
        for seat in range(g.seat_start[node], g.seat_start[node + 1]):
            c = g.seat_clique[seat]
            members, a = g.members[g.clique_start[c] : g.clique_start[c + 1]], 0
            while members[a] != node:
                a += 1
            for b in range(members.size):
                if t.column[members[b]] <= i:
                    high = max(a, b)
                    f.slots[g.entry_start[c] + high * (high + 1) // 2 + min(a, b)] = slot_of[members[b]]


@kernel
def link_fronts(t: Tree, f: Fronts) -> int:
    """Find each panel's children and the places of its rows in its parent. Returns the depth of the stack."""
    depth, deepest, pushed = 0, 0, t.cursor  # by panel: the room that its children take on the stack
    fill_ints(pushed, 0)
    for s in range(f.first.size - 1):
        below = f.row_start[s] + f.first[s + 1] - f.first[s]
        rest = f.row_start[s + 1] - below
        depth += rest * (rest + 1) // 2 - pushed[s]
        deepest = max(deepest, depth)
        if rest > 0:
            parent, place = t.panel[f.rows[below]], 0
            f.children[parent] += 1
            pushed[parent] += rest * (rest + 1) // 2
            for p in range(below, below + rest):
                while f.rows[f.row_start[parent] + place] != f.rows[p]:
                    place += 1
                f.relative[p] = place
    return deepest
