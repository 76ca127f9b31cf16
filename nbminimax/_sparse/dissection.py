"""Nested dissection: number a set of nodes last that cuts the graph in two, and treat each side likewise.

A level of a breadth-first search is such a set (George and Liu). On pictures and volumes it is as small as the one
that METIS finds, at a sixth of the cost. On irregular meshes METIS does much better.
"""

import numpy as np
import scipy.sparse as sp

from .._native import Ints, Record, kernel, record, short
from .._native.locks import fork_proof_lock
from .graph import Graph, IntsByNode

LEAF = 4  # nodes that are not cut any further
LEAST_SIDE = 8  # each side of a cut has at least one in so many nodes, which bounds the depth
CAREFUL = 32  # parts with more than one in so many of all nodes hold most of the work, and get several searches
_metis_lock = fork_proof_lock()


@record
class Parts(Record):
    """A part is a range of `order`. Its nodes are those whose `part` is the current `tag`."""

    order: Ints
    tag: int
    part: IntsByNode
    level: IntsByNode
    queue: IntsByNode
    end: IntsByNode  # by place in `order`: the end of the part that begins there, negated if it is not to be cut


def dissect_by_levels(graph: Graph, order: Ints) -> None:
    """Rearrange the nodes in `order`, ignoring all others."""
    _dissect(Parts(order=order, by_node=graph.size), graph)


def dissect_by_metis(graph: Graph, order: Ints) -> None:
    """Likewise. It changes nothing where PyMetis is not installed."""
    try:
        import pymetis
    except ImportError:
        return
    neighbours = graph.neighbours[: graph.start[-1]]
    own = sp.csr_array((np.ones(neighbours.size, bool), neighbours, graph.start), shape=(graph.size,) * 2)[order][
        :, order
    ]
    if own.nnz:
        kind = pymetis.zero_copy_dtype()
        with _metis_lock:  # it seeds and draws C's global random numbers
            found, _ = pymetis.nested_dissection(
                pymetis.CSRAdjacency(own.indptr.astype(kind), own.indices.astype(kind))
            )
        order[:] = order[np.asarray(found)]


@kernel
def _search(p: Parts, g: Graph, root: int, begin: int) -> int:
    """Queue the nodes of the part that the root reaches, from `begin` on, and raise their tag. Returns their end."""
    tag, end = p.tag, begin + 1
    p.queue[begin], p.level[root], p.part[root] = root, 0, tag + 1
    while begin < end:
        i, begin = p.queue[begin], begin + 1
        for e in short(g.start[i], g.start[i + 1]):
            j = g.neighbours[e]
            if p.part[j] == tag:
                p.queue[end], p.level[j], p.part[j] = j, p.level[i] + 1, tag + 1
                end += 1
    return end


@kernel
def _best_level(p: Parts, begin: int, end: int) -> tuple[int, float]:
    """The level with the least ratio of its size to the product of the two sides, or -1; and that ratio."""
    best, least, first = -1, 2.0, begin
    for k in short(begin + 1, end):
        if p.level[p.queue[k]] != p.level[p.queue[first]]:
            ratio = (k - first) / (float(first - begin) * (end - k))
            if ratio < least and LEAST_SIDE * min(first - begin, end - k) >= end - begin:
                best, least = p.level[p.queue[first]], ratio
            first = k
    return best, least


@kernel
def _move_last(p: Parts, g: Graph, begin: int, end: int, level: int) -> int:
    """Order the part as it was searched, but for the level's nodes that touch the next. Returns where those begin."""
    kept, cut = begin, end
    for k in short(begin, end):
        i, touches = p.queue[k], False
        for e in short(g.start[i], g.start[i + 1] if p.level[i] == level else 0):
            touches |= p.part[g.neighbours[e]] == p.tag + 1 and p.level[g.neighbours[e]] > level
        if touches:
            cut -= 1
            p.order[cut] = i
        else:
            p.order[kept] = i
            kept += 1
    return cut


@kernel
def _split(p: Parts, g: Graph, begin: int, end: int) -> None:
    """Make a part of each component of this one."""
    p.tag += 2
    for k in short(begin, end):
        p.part[p.order[k]] = p.tag
    done = begin
    for k in short(begin, end):
        if p.part[p.order[k]] == p.tag:
            p.end[done] = _search(p, g, p.order[k], done)
            done = p.end[done]
    for k in short(begin, end):
        p.order[k] = p.queue[k]


@kernel
def _cut(p: Parts, g: Graph, begin: int, end: int) -> int:
    """For a connected part that ends in a remote node. Returns where its separator begins, or `end` for none."""
    p.tag += 2
    for k in short(begin, end):
        p.part[p.order[k]] = p.tag
    root, cut, least = p.order[end - 1], end, 2.0
    for turn in range(3 if CAREFUL * (end - begin) > p.order.size else 1):
        _search(p, g, root, begin)
        level, ratio = _best_level(p, begin, end)
        if ratio < least:
            cut, least = _move_last(p, g, begin, end, level), ratio
        root = p.queue[end - 1 if turn else (begin + end) // 2]
        p.tag += 1
    return cut


@kernel
def _dissect(p: Parts, g: Graph) -> None:
    _split(p, g, 0, p.order.size)
    begin = 0
    while begin < p.order.size:
        end = p.end[begin]
        cut = _cut(p, g, begin, end) if end - begin > LEAF else end
        if cut < end:
            p.end[cut] = -end
            _split(p, g, begin, cut)
        else:
            begin = abs(end)
