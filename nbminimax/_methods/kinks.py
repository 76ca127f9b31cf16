"""The linearised problem as a dense linear program.

Its unknowns are the step in x, then the steps in the z_i of the objective's groups that are not pairs. Each kink has a
linear function c of them. A pair comes first: c is the difference of its pieces, it adds max(c, 0) to F, and its
multiplier lies in [0, 1]. Every other piece is a wall c ≤ 0, whose multiplier may be any positive number. Unknowns and
kinks are all scaled to the units of F.
"""

from typing import Annotated

import numpy as np

from .._native import Ints, Reals, Record, kernel, record, short
from .._objective.pieces import Pieces, Point, to_pieces
from .._sparse.rows import multiply
from .._sparse.vectors import add, copy, fill, total
from .run import Run
from .system import lagrangian_gradient

ByUnknown = Annotated[Reals, "by_unknown"]
ByKink = Annotated[Reals, "by_kink"]


@record
class Kinks(Record):
    scale: ByUnknown  # of the variables
    weight: ByKink  # c over the pieces' own units
    value: ByKink  # c at `step`
    rate: ByKink  # its change along a direction
    side: ByKink  # the sign that c is taken to have, or 0 in the basis
    step: ByUnknown
    direction: ByUnknown
    cost: ByUnknown  # the gradient of F on these sides
    basis: Ints  # the kinks whose c is held at zero. A negative one stands for a direction that is merely held still
    multiplier: ByUnknown  # of those kinks
    edges: Reals  # the inverse of the basis: along row j, kink j rises by one and the others stay
    gradient: ByUnknown  # of the kink that enters the basis
    along: ByUnknown  # its rates along the edges
    rounds: int  # the iterations that have been spent on them
    crossed: Ints  # the kinks that a ray meets
    distance: ByKink  # where it meets them


def count_unknowns(pieces: Pieces, n: int) -> int:
    return n + pieces.priced - pieces.pairs


def new_kinks(pieces: Pieces, n: int) -> Kinks:
    unknowns, count = count_unknowns(pieces, n), pieces.slope.size - pieces.pairs
    return Kinks(
        by_unknown=unknowns,
        by_kink=count,
        basis=np.empty(unknowns, np.int32),
        edges=np.empty(unknowns**2),
        crossed=np.empty(max(count, unknowns), np.int32),
    )


@kernel
def piece_of(pieces: Pieces, k: int) -> int:
    """The piece of a wall, or the first of a pair."""
    return k + min(k, pieces.pairs)


@kernel
def weigh_kinks(run: Run, kinks: Kinks, effect: Reals) -> None:
    """`effect` has each variable's largest effect on an element."""
    pieces, w, pairs = run.pieces, run.point.w, run.pieces.pairs
    mean = total(w[: pieces.priced]) / pieces.priced
    for j in range(effect.size):
        kinks.scale[j] = 1 / (mean * effect[j]) if effect[j] > 0 else run.unit[j] / run.size
    copy(kinks.weight[:pairs], w)
    for i in range(pairs, pieces.groups):
        fill(kinks.weight[pieces.start[i] - pairs : pieces.start[i + 1] - pairs], w[i])
    for b in short(0, pieces.variable.size):
        kinks.weight[pieces.element.size - pairs + b] = 1 / kinks.scale[pieces.variable[b]]


@kernel
def _to_kinks(pairs: int, weight: Reals, sign: float, r: Reals, c: Reals) -> None:
    """c for pieces that have the values sign r, if the z_i are zero."""
    for k in range(pairs):
        c[k] = sign * weight[k] * (r[2 * k] - r[2 * k + 1])
    walls, own, own_weight = c[pairs:], r[2 * pairs :], weight[pairs:]
    for k in range(walls.size):
        walls[k] = sign * own_weight[k] * own[k]


@kernel
def start_at(pieces: Pieces, point: Point, kinks: Kinks) -> None:
    """Measure steps from this point, with z_i = F_i."""
    fill(kinks.step, 0.0)
    _to_kinks(pieces.pairs, kinks.weight, -1.0, point.s, kinks.value)
    for i in range(pieces.priced, pieces.groups):
        for p in short(pieces.start[i], pieces.start[i + 1]):
            kinks.value[p - pieces.pairs] += point.w[i] * point.top[i]


@kernel
def find_rates(run: Run, kinks: Kinks, direction: Reals) -> None:
    pieces, pairs = run.pieces, run.pieces.pairs
    for j in range(run.d.size):
        run.d[j] = kinks.scale[j] * direction[j]
    multiply(run.stack.jacobian, run.d, run.change)
    to_pieces(pieces, run.change, run.d, run.rise)
    _to_kinks(pairs, kinks.weight, 1.0, run.rise, kinks.rate)
    for i in range(pairs, pieces.priced):
        own, dz = kinks.rate[pieces.start[i] - pairs : pieces.start[i + 1] - pairs], direction[run.d.size + i - pairs]
        for k in range(own.size):
            own[k] -= dz


@kernel
def move(kinks: Kinks, length: float, direction: Reals) -> None:
    """Go along the direction whose rates were found last."""
    add(kinks.step, length, direction)
    add(kinks.value, length, kinks.rate)


@kernel
def add_gradient(run: Run, kinks: Kinks, k: int, factor: float, g: Reals) -> None:
    """Add a multiple of the gradient of kink k to g. Fixed variables have no part in it."""
    pieces, a, p = run.pieces, run.stack.jacobian, piece_of(run.pieces, k)
    slope = factor * kinks.weight[k] * (pieces.slope[p] - (pieces.slope[p + 1] if k < pieces.pairs else 0.0))
    if p >= pieces.element.size:
        j = pieces.variable[p - pieces.element.size]
        g[j] += slope * kinks.scale[j]
        return
    for entry in short(a.indptr[pieces.element[p]], a.indptr[pieces.element[p] + 1]):
        g[a.indices[entry]] += slope * a.data[entry] * kinks.scale[a.indices[entry]]
    for j in short(0, run.system.fixed.size):
        g[run.system.fixed[j]] = 0.0
    for i in short(pieces.pairs, pieces.priced):
        if pieces.start[i] <= p < pieces.start[i + 1]:
            g[run.d.size + i - pieces.pairs] -= factor


@kernel
def find_cost(run: Run, kinks: Kinks, u: Reals) -> None:
    """Also sets the pieces' multipliers u that give this gradient, as if those of the basis were zero."""
    pairs, side, weight = run.pieces.pairs, kinks.side, kinks.weight
    for k in range(pairs):
        above = weight[k] if side[k] > 0 else 0.0
        u[2 * k], u[2 * k + 1] = above, weight[k] - above
    fill(u[2 * pairs :], 0.0)
    lagrangian_gradient(run.system, u, run.g)
    fill(kinks.cost, 1.0)
    for j in range(run.g.size):
        kinks.cost[j] = kinks.scale[j] * run.g[j]
