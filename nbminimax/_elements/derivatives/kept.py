"""What differences and quasi-Newton updates share: a matrix for each element, kept from one call to the next."""

from ..._native import Ints, Memory, Reals, builder, kernel, reals, record, short
from ..._sparse.cliques import packed_starts
from ..._sparse.packed import packed_times
from ..._sparse.rows import Pattern, widest_row
from ..._sparse.vectors import copy
from ..source import GRADIENTS, sweep
from .differences import Wrapper

ROOM = 4e7  # twice the numbers that the elements' own matrices may hold in any case


@record
class Kept(Wrapper):
    """A wrapper that keeps a matrix for each element, and the point and gradients of the last call."""

    start: Ints  # where each element's packed matrix begins in `matrices`
    matrices: Reals
    x: Reals
    jacobian: Reals
    s: Reals  # for one element: its step, its change of gradient, and its matrix times the step
    change: Reals
    product: Reals


def room_to_keep(pattern: Pattern) -> bool:
    """Whether a matrix for each element takes little memory, or not much more than the Jacobian."""
    if pattern.indices.size * (pattern.n + 1) <= ROOM:  # no row is wider than n
        return True
    widths = pattern.widths.astype(float)
    return bool(widths.dot(widths + 1) <= max(ROOM, 12 * pattern.indices.size))


@builder
def add_history(memory: Memory, h: Kept, entries: int) -> None:
    """With room for so many entries of matrices."""
    h.matrices, h.x, h.jacobian = reals(memory, entries), reals(memory, h.probe.size), reals(memory, h.indices.size)
    widest = widest_row(h.indptr)
    h.s, h.change, h.product = reals(memory, widest), reals(memory, widest), reals(memory, widest)


def add_matrices(memory: Memory, h: Kept, pattern: Pattern) -> None:
    h.fill(start=packed_starts(pattern.indptr))
    add_history(memory, h, h.start.item(-1))


@kernel
def inner_gradients(h: Wrapper, x: Reals, jacobian: Reals) -> None:
    copy(h.probe, x)
    sweep(h.inner, GRADIENTS, 0, h.count, h.probe, jacobian)


@kernel
def secant(h: Kept, k: int, x: Reals, jacobian: Reals) -> int:
    """Set `s`, `change` and `product` for element k; returns its number of variables."""
    p, q = h.indptr[k], h.indptr[k + 1] - h.indptr[k]
    for b in short(0, q):
        h.s[b], h.change[b] = x[h.indices[p + b]] - h.x[h.indices[p + b]], jacobian[p + b] - h.jacobian[p + b]
    packed_times(h.matrices[h.start[k] :], h.s[:q], h.product)
    return q


@kernel
def hand_over(h: Kept, weight: Reals, x: Reals, jacobian: Reals) -> None:
    """Add the weighted matrices to the curvature, and remember the point."""
    for k in range(h.count):
        shift, factor = h.offset[k] - h.start[k], weight[k]
        for t in short(h.start[k], h.start[k + 1]):
            h.curvature[shift + t] += factor * h.matrices[t]
    copy(h.x, x)
    copy(h.jacobian, jacobian)
    h.calls += 1
