"""The graph of a symmetric matrix that is a sum of small dense blocks, called cliques."""

from typing import Annotated

from .._native import Ints, Memory, Record, builder, ints, kernel, record
from .vectors import counts_to_starts, fill_ints

IntsByNode = Annotated[Ints, "by_node"]


@record
class Graph(Record):
    size: int
    clique_start: Ints  # clique c holds the distinct nodes members[clique_start[c]:clique_start[c + 1]]
    members: Ints
    entry_start: Ints  # where each clique's triangle begins when all are packed one after another
    seat_start: IntsByNode  # node i sits in the cliques seat_clique[seat_start[i]:seat_start[i + 1]]
    seat_clique: Ints
    start: IntsByNode  # the neighbours of node i are neighbours[start[i]:start[i + 1]]
    neighbours: Ints
    mark: IntsByNode


@builder
def new_graph(memory: Memory, size: int, clique_start: Ints, members: Ints, entry_start: Ints) -> Graph:
    g = Graph(memory, size=size, clique_start=clique_start, members=members, entry_start=entry_start, by_node=size + 1)
    g.seat_clique = ints(memory, members.size)
    g.neighbours = ints(memory, min(2 * (entry_start[entry_start.size - 1] - members.size), size * (size - 1)))
    _connect(g)
    return g


@kernel
def _connect(g: Graph) -> None:
    for p in range(g.members.size):
        g.seat_start[g.members[p]] += 1
    counts_to_starts(g.seat_start)
    for c in range(g.clique_start.size - 1):
        for p in range(g.clique_start[c], g.clique_start[c + 1]):
            i = g.members[p]
            g.seat_clique[g.seat_start[i] + g.mark[i]] = c
            g.mark[i] += 1
    fill_ints(g.mark, -1)
    end = 0
    for i in range(g.size):
        g.mark[i] = i
        for seat in range(g.seat_start[i], g.seat_start[i + 1]):
            c = g.seat_clique[seat]
            for p in range(g.clique_start[c], g.clique_start[c + 1]):
                j = g.members[p]
                if g.mark[j] != i:
                    g.mark[j] = i
                    g.neighbours[end] = j
                    end += 1
        g.start[i + 1] = end
