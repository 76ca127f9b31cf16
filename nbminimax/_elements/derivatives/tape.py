"""Derivatives from a tape, on which one call of an element function has noted its arithmetic.

A number that depends on x is a handle: a NaN whose low bits name a variable or a node of the tape. Handles pass
through arrays like any other number, so only the arithmetic has to know them; `autodiff.recording` sees to that.

A node v = f(a, b) holds its value, its operands, and the derivatives of f. One pass backwards gives the adjoints
∂F/∂v, and with them the gradient. The Hessian is Σ_v ∂F/∂v [∇a ∇b] f'' [∇a ∇b]ᵀ, over the nodes that are not linear.
"""

import math
import weakref
from typing import Annotated

import numpy as np

from ..._native import (
    Aborted,
    Callback,
    Ints,
    Longs,
    Reals,
    Record,
    bits,
    filled,
    from_bits,
    invoke,
    kernel,
    record,
    short,
)
from ..._sparse.vectors import fill
from .. import room
from ..source import LINE, Source

TAG, TAG_SHIFT = 0x7FFD, 48  # a handle's leading bits. The rest is j for variable j, and n + i for node i
NODE = 8
VALUE, A, B, FA, FB, FAA, FAB, FBB = range(NODE)
COUNT, BRANCHED, FULL = A, B, FA  # node 0 stands for any constant, and holds these instead
FIRST_NODES = 256
WORDS_PER_NODE = NODE + 5  # with its slot

BySlot = Annotated[Longs, "by_slot"]  # an element's own variables come first, and then the nodes
RealsBySlot = Annotated[Reals, "reals_by_slot"]


@record
class Tape(Record):
    nodes: Reals
    place: Ints  # by variable: its slot, or -1
    adjoint: RealsBySlot
    weight: RealsBySlot  # the adjoints of the outputs that share a Hessian, times their multipliers
    low: BySlot  # the gradient of a slot is zero outside low:high, and that part lies in `rows` from `start` on
    high: BySlot
    start: BySlot
    rows: Reals
    rows_wanted: int
    grow: int  # a callback. Each tape has its own, since threads may outgrow theirs at the same time


@record
class Taped(Source):
    """Arrays that grow are read only by `step`, which is called by address, because a kernel takes them for fixed."""

    recorder: int  # the sweep for values, with the tape's nodes and the true x as further arguments
    returned: int  # the numbers that one call gives
    handles: Reals  # in place of x
    results: Reals
    tapes: list[Tape]  # one for each thread
    step: int  # (source, k, part, curved, x, out) does one call, and returns 0 if the tape was too short


class WroteToX(Exception):
    """The function has overwritten a handle, so later calls would lose that variable."""


def equip(source: Taped, recorder: int, returned: int, n: int, widest: int, threads: int, step: int) -> None:
    tapes = [_new_tape(n, widest, threads) for _ in range(threads)]
    source.fill(recorder=recorder, returned=returned, tapes=tapes, step=step, results=np.empty(source.count + returned))
    source.handles = (np.arange(n) + (TAG << TAG_SHIFT)).view(float)


def _new_tape(n: int, widest: int, threads: int) -> Tape:
    tape = Tape(place=filled(n, -1, np.int32), rows=np.ones(1))
    weak, limit = weakref.ref(tape), room.limit()

    def lengthen(own: Tape, count: int) -> None:
        own.nodes = np.empty(0)  # so that the old and the new are never held together
        own.fill(nodes=filled(NODE * count, np.nan), by_slot=widest + count, reals_by_slot=widest + count)

    def grow() -> None:
        own = weak()
        assert own is not None
        count = own.nodes.size // NODE
        spare = min(limit / threads, 2**62) // 8 - WORDS_PER_NODE * count - own.rows.size
        if own.rows.size < own.rows_wanted <= own.rows.size + spare:
            own.rows = np.ones(int(min(2 * own.rows_wanted, own.rows.size + spare)))
        elif own.rows_wanted <= own.rows.size and spare >= WORDS_PER_NODE:
            lengthen(own, count + int(min(3 * count, spare // WORDS_PER_NODE)))
        else:
            with room.Room(limit):
                advice = "Split the element, give its grad, use fewer threads"
                raise Aborted(room.refusal(f"the tapes for derivatives, of over {count:,} operations, take", advice))

    lengthen(tape, FIRST_NODES)
    tape.grow = tape.keep(Callback(grow, 0)).address
    return tape


def is_handle(numbers: np.ndarray) -> np.ndarray:
    return numbers.view(np.int64) >> TAG_SHIFT == TAG


@kernel
def _sweep(source: Taped, first: int, last: int, part: int, curved: bool, x: Reals, out: Reals) -> None:
    for call in range(first // source.outputs, (last - 1) // source.outputs + 1):
        while not invoke(source.step, source, call * source.outputs, part, int(curved), x, out):
            invoke(source.tapes[part].grow)


@kernel
def gradients(source: Taped, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    _sweep(source, first, last, part, False, x, out)


@kernel
def hessians(source: Taped, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    _sweep(source, first, last, part, True, x, out)


@kernel
def play(source: Taped, k: int, part: int, x: Reals) -> int:
    """Record the call that begins with element k. Returns the number of nodes, or 0 if they did not fit."""
    nodes = source.tapes[part].nodes
    nodes[COUNT], nodes[BRANCHED], nodes[FULL] = from_bits(1), 0.0, 0.0
    source.progress[LINE * part] = k
    invoke(source.recorder, source, k, k + source.outputs, part, source.handles, source.results, nodes, x)
    return 0 if bits(nodes[FULL]) else bits(nodes[COUNT])


@kernel
def name_of(number: float, n: int, count: int) -> int:
    name = bits(number) - (TAG << TAG_SHIFT)
    return name if 0 <= name < n + count else n


@kernel
def _slot(tape: Tape, name: int, q: int) -> int:
    """A variable outside the pattern counts as a constant."""
    n = tape.place.size
    return q + name - n if name >= n else tape.place[name] if tape.place[name] >= 0 else q


@kernel
def _pull_back(tape: Tape, root: int, q: int, count: int) -> None:
    nodes, adjoint = tape.nodes, tape.adjoint
    fill(adjoint[: q + count], 0.0)
    adjoint[root] = 1.0
    for i in range(root - q, 0, -1):
        own, at = adjoint[q + i], NODE * i
        if own != 0:  # here and below: an infinite slope times no dependence is no dependence
            adjoint[bits(nodes[at + A])] += own * nodes[at + FA] if nodes[at + FA] != 0 else 0.0
            adjoint[bits(nodes[at + B])] += own * nodes[at + FB] if nodes[at + FB] != 0 else 0.0


@kernel
def _is_curved(nodes: Reals, at: int) -> bool:
    return nodes[at + FAA] != 0 or nodes[at + FAB] != 0 or nodes[at + FBB] != 0


@kernel
def _lay_out_rows(tape: Tape, q: int, count: int) -> bool:
    """Find room for the gradients that the curved nodes need. A variable's is the 1 in rows[0]."""
    nodes, low, high, start = tape.nodes, tape.low, tape.high, tape.start
    for slot in range(q + count):
        start[slot] = 0
    for i in range(count - 1, 0, -1):
        if start[q + i] or _is_curved(nodes, NODE * i):
            start[bits(nodes[NODE * i + A])] = start[bits(nodes[NODE * i + B])] = 1
    for slot in range(q):
        low[slot], high[slot], start[slot] = slot, slot + 1, 0
    low[q], high[q], start[q], used = q, 0, 0, 1
    for i in range(1, count):
        if start[q + i]:
            a, b = bits(nodes[NODE * i + A]), bits(nodes[NODE * i + B])
            low[q + i], high[q + i], start[q + i] = min(low[a], low[b]), max(high[a], high[b]), used
            used += max(high[q + i] - low[q + i], 0)
    tape.rows_wanted = used
    return used <= tape.rows.size


@kernel
def _row(tape: Tape, slot: int) -> Reals:
    return tape.rows[tape.start[slot] : tape.start[slot] + max(tape.high[slot] - tape.low[slot], 0)]


@kernel
def _push_forward(tape: Tape, q: int, count: int) -> None:
    for i in range(1, count):
        if tape.start[q + i]:
            row = _row(tape, q + i)
            fill(row, 0.0)
            for side in range(2):
                operand, slope = bits(tape.nodes[NODE * i + A + side]), tape.nodes[NODE * i + FA + side]
                given = _row(tape, operand)
                if given.size:
                    target = row[tape.low[operand] - tape.low[q + i] :]
                    for a in range(given.size):
                        target[a] += slope * given[a] if given[a] != 0 else 0.0


@kernel
def _add_outer(tape: Tape, factor: float, left: int, right: int, curvature: Reals) -> None:
    """Add the lower triangle of factor ∇left ∇rightᵀ. At the tip of a cone, no curvature is the best guess."""
    if not 0 < abs(factor) < math.inf:
        return
    u, v, shift = _row(tape, left), _row(tape, right), tape.low[right]
    for place in short(0, u.size):
        b = tape.low[left] + place
        if u[place] != 0 and b >= shift:
            target, scaled = curvature[b * (b + 1) // 2 + shift :], factor * u[place]
            for a in range(min(v.size, b + 1 - shift)):
                target[a] += scaled * v[a]


@kernel
def _add_curvature(tape: Tape, q: int, count: int, curvature: Reals) -> None:
    nodes = tape.nodes
    for i in range(1, count):
        weight, at = tape.weight[q + i], NODE * i
        if weight != 0 and _is_curved(nodes, at):
            a, b = bits(nodes[at + A]), bits(nodes[at + B])
            _add_outer(tape, weight * nodes[at + FAA], a, a, curvature)
            _add_outer(tape, weight * nodes[at + FAB], a, b, curvature)
            _add_outer(tape, weight * nodes[at + FAB], b, a, curvature)
            _add_outer(tape, weight * nodes[at + FBB], b, b, curvature)


@kernel
def _derive(source: Taped, tape: Tape, first: int, count: int, curved: int, out: Reals) -> bool:
    q, nodes = source.indptr[first + 1] - source.indptr[first], tape.nodes
    for i in range(1, count):
        for word in range(NODE * i + A, NODE * i + B + 1):
            nodes[word] = from_bits(_slot(tape, bits(nodes[word]), q))
    if curved:
        if not _lay_out_rows(tape, q, count):
            return False
        _push_forward(tape, q, count)
    last, fresh = first + source.outputs - 1, True
    for k in range(first, last + 1):
        _pull_back(tape, _slot(tape, name_of(source.results[k], tape.place.size, count), q), q, count)
        for a in range(q):
            out[source.indptr[k] + a] = tape.adjoint[a]
        if curved:
            for slot in range(q, q + count):
                tape.weight[slot] = source.y[k] * tape.adjoint[slot] + (0.0 if fresh else tape.weight[slot])
            fresh = k == last or source.offset[k + 1] != source.offset[k]
            if fresh:
                _add_curvature(tape, q, count, source.curvature[source.offset[k] :])
    return True


@kernel
def differentiate_call(source: Taped, k: int, part: int, curved: int, x: Reals, out: Reals) -> int:
    tape, own = source.tapes[part], source.indices[source.indptr[k] : source.indptr[k + 1]]
    count = play(source, k, part, x)
    for a in short(0, own.size):
        tape.place[own[a]] = a
    done = count > 0 and _derive(source, tape, k, count, curved, out)
    overwritten = False
    for a in short(0, own.size):
        tape.place[own[a]] = -1
        overwritten |= bits(source.handles[own[a]]) != (TAG << TAG_SHIFT) + own[a]
    if overwritten:
        for j in short(0, x.size):
            source.handles[j] = from_bits((TAG << TAG_SHIFT) + j)
        raise WroteToX("the function writes to x")
    return int(done)
