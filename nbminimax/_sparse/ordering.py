"""An approximate-minimum-degree ordering, after Amestoy, Davis and Duff.

Eliminating a node joins its neighbours into a clique, which is kept as one list (a "cover") in place of its edges.
Each node's list holds its covers first, then its remaining neighbours. Nodes with equal lists are merged,
and a degree is an upper bound built from the sizes of the covers outside the newest one.
"""

from .._native import Ints, Longs, Memory, Record, builder, ints, kernel, longs, record
from .graph import Graph, IntsByNode
from .vectors import fill_ints

NODE, COVER, GONE = 0, 1, 2


@record
class Quotient(Record):
    lists: Ints
    free: int  # lists[free:] is unused
    first: IntsByNode
    length: IntsByNode
    covers: IntsByNode  # how many entries of a node's list are covers
    kind: IntsByNode
    weight: IntsByNode  # how many original nodes a node stands for; negated while it is in the newest cover
    degree: IntsByNode  # for a cover, the weight of its nodes
    head: IntsByNode  # doubly linked lists of the nodes of each degree
    after: IntsByNode
    before: IntsByNode
    least: int  # no node has a smaller degree
    follower: IntsByNode  # chains of merged nodes, which are numbered together
    last_follower: IntsByNode
    bucket: IntsByNode  # chains, through `after`, of nodes whose lists have the same hash, kept in `before`
    outside: Longs  # for a cover, stamp + its weight outside the newest cover
    stamp: int


@kernel
def _enlist(q: Quotient, i: int) -> None:
    degree = q.degree[i]
    following = q.head[degree]
    q.after[i], q.before[i], q.head[degree] = following, -1, i
    if following >= 0:
        q.before[following] = i
    q.least = min(q.least, degree)


@kernel
def _delist(q: Quotient, i: int) -> None:
    following, previous = q.after[i], q.before[i]
    if following >= 0:
        q.before[following] = previous
    if previous >= 0:
        q.after[previous] = following
    else:
        q.head[q.degree[i]] = following


@kernel
def _merge(q: Quotient, i: int, j: int) -> None:
    """Number node j, and its followers, right after node i."""
    q.follower[q.last_follower[i]] = j
    q.last_follower[i] = q.last_follower[j]
    q.weight[j], q.kind[j] = 0, GONE


@kernel
def _compact(q: Quotient) -> None:
    """Close the gaps between the lists. Each list's first entry is swapped for a negative tag of its owner."""
    for i in range(q.outside.size):
        if q.kind[i] != GONE and q.length[i] > 0:
            p = q.first[i]
            q.first[i], q.lists[p] = q.lists[p], -1 - i
    end, p = 0, 0
    while p < q.free:
        if q.lists[p] >= 0:
            p += 1
            continue
        i = -1 - q.lists[p]
        q.lists[p], q.first[i] = q.first[i], end
        for _ in range(q.length[i]):
            q.lists[end] = q.lists[p]
            end, p = end + 1, p + 1
    q.free = end


@kernel
def _gather(q: Quotient, nodes: Ints) -> None:
    for p in range(nodes.size):
        i = nodes[p]
        if q.weight[i] > 0:
            q.weight[i] = -q.weight[i]
            q.lists[q.free] = i
            q.free += 1
            _delist(q, i)


@kernel
def _form_cover(q: Quotient, pivot: int) -> None:
    """Turn the pivot into a cover of all the nodes that it reaches, which absorbs its old covers."""
    if q.free + q.outside.size > q.lists.size:
        _compact(q)
    begin, own = q.free, q.lists[q.first[pivot] : q.first[pivot] + q.length[pivot]]
    q.weight[pivot] = 0
    for p in range(q.covers[pivot]):
        e = own[p]
        if q.kind[e] == COVER:
            _gather(q, q.lists[q.first[e] : q.first[e] + q.length[e]])
            q.kind[e] = GONE
    _gather(q, own[q.covers[pivot] :])
    q.kind[pivot], q.first[pivot], q.length[pivot] = COVER, begin, q.free - begin


@kernel
def _prune(q: Quotient, pivot: int, i: int) -> int:
    """Drop from node i's list what the new cover makes redundant; returns i's degree outside that cover."""
    begin = q.first[i]
    end, degree, checksum = begin, 0, 0
    for p in range(begin, begin + q.covers[i]):
        e = q.lists[p]
        if q.kind[e] == COVER:
            if q.outside[e] == q.stamp:
                q.kind[e] = GONE
            else:
                q.lists[end] = e
                end, degree, checksum = end + 1, degree + q.outside[e] - q.stamp, checksum + e
    split = end
    for p in range(begin + q.covers[i], begin + q.length[i]):
        j = q.lists[p]
        if q.weight[j] > 0:
            q.lists[end] = j
            end, degree, checksum = end + 1, degree + q.weight[j], checksum + j
    # The pivot, or a cover that it absorbed, was dropped: so there is room to put the new cover in front.
    q.lists[end] = q.lists[split]
    q.lists[split] = q.lists[begin]
    q.lists[begin] = pivot
    q.covers[i], q.length[i] = split - begin + 1, end - begin + 1
    q.before[i] = checksum % q.outside.size
    return degree


@kernel
def _merge_twins(q: Quotient, key: int) -> None:
    i, q.bucket[key] = q.bucket[key], -1
    while i >= 0 and q.after[i] >= 0:
        if q.kind[i] == NODE:
            q.stamp += 1
            for p in range(q.first[i], q.first[i] + q.length[i]):
                q.outside[q.lists[p]] = q.stamp
            j = q.after[i]
            while j >= 0:
                same = q.kind[j] == NODE and q.length[j] == q.length[i]
                p = q.first[j]
                while same and p < q.first[j] + q.length[j]:
                    same = q.outside[q.lists[p]] == q.stamp
                    p += 1
                if same:
                    q.weight[i] += q.weight[j]
                    _merge(q, i, j)
                j = q.after[j]
        i = q.after[i]


@kernel
def _eliminate(q: Quotient, pivot: int, remaining: int) -> None:
    """Eliminate the pivot, and update the degrees of its neighbours. `remaining` does not count the pivot."""
    _form_cover(q, pivot)
    cover = q.lists[q.first[pivot] : q.first[pivot] + q.length[pivot]]
    q.stamp += 1
    for c in range(cover.size):
        i = cover[c]
        for p in range(q.first[i], q.first[i] + q.covers[i]):
            e = q.lists[p]
            q.outside[e] = (q.outside[e] if q.outside[e] >= q.stamp else q.stamp + q.degree[e]) + q.weight[i]
    q.kind[pivot], size = GONE, 0  # hidden from _prune, which adds it to each list itself
    for c in range(cover.size):
        i = cover[c]
        degree = _prune(q, pivot, i)
        if degree == 0:
            remaining += q.weight[i]
            _merge(q, pivot, i)
        else:
            size -= q.weight[i]
            q.degree[i] = min(q.degree[i], degree)
            q.after[i], q.bucket[q.before[i]] = q.bucket[q.before[i]], i
    q.kind[pivot], q.degree[pivot] = COVER, size
    q.stamp += q.outside.size
    for c in range(cover.size):
        if q.kind[cover[c]] == NODE:
            _merge_twins(q, q.before[cover[c]])
    kept = 0
    for c in range(cover.size):
        i = cover[c]
        if q.kind[i] == NODE:
            q.weight[i] = -q.weight[i]
            q.degree[i] = min(q.degree[i] + size, remaining) - q.weight[i]
            _enlist(q, i)
            cover[kept] = i
            kept += 1
    q.length[pivot], q.free = kept, q.first[pivot] + kept


@kernel
def _eliminate_all(q: Quotient, g: Graph, order: Ints) -> None:
    fill_ints(q.head, -1)
    fill_ints(q.bucket, -1)
    fill_ints(q.follower, -1)
    fill_ints(q.kind, GONE)
    for k in range(order.size):
        q.kind[order[k]] = NODE
    for k in range(order.size):
        i = order[k]
        q.first[i], q.last_follower[i] = q.free, i
        for p in range(g.start[i], g.start[i + 1]):
            if q.kind[g.neighbours[p]] == NODE:
                q.lists[q.free] = g.neighbours[p]
                q.free += 1
        q.weight[i] = 1
        q.length[i] = q.degree[i] = q.free - q.first[i]
        _enlist(q, i)
    done = 0
    while done < order.size:
        while q.head[q.least] < 0:
            q.least += 1
        i = q.head[q.least]
        _delist(q, i)
        _eliminate(q, i, order.size - done - q.weight[i])
        while i >= 0:
            order[done] = i
            i, done = q.follower[i], done + 1


@builder
def minimum_degree(memory: Memory, graph: Graph, order: Ints) -> None:
    """Rearrange the nodes in `order`, ignoring all others."""
    n, edges = graph.size, graph.start[graph.size]
    lists = ints(memory, edges + edges // 2 + 2 * n)
    _eliminate_all(Quotient(memory, lists=lists, outside=longs(memory, n), by_node=n + 1), graph, order)
