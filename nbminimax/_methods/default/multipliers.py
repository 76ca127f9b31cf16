"""Keeping the multipliers admissible: positive, and with the sum w in each group."""

import math

from ..._native import Reals, kernel, seldom, short
from ..._objective.blocks import add_block_multipliers, gather_multipliers
from ..._objective.pieces import Pieces, Point, balance, normalise, to_elements, to_pieces
from ..._sparse.vectors import add, copy, dot, fill, total
from ..run import Iterate, Run, linearise
from .state import PrimalDual, Start

STRAY = 1e5  # the largest ratio between u and the primal multipliers μ / s
LEAST_FILL = 1e-9  # the part of each group's sum that makes earlier multipliers positive


@kernel
def aim(pieces: Pieces, iterate: Iterate, target: Reals) -> None:
    mu = iterate.mu
    for p in range(target.size):
        target[p] = mu / iterate.s[p]
    fill(target[pieces.start[pieces.groups] : pieces.first_slack], 0.0)


@kernel
def prepare(run: PrimalDual) -> bool:
    """Keep u within reach of the primal multipliers, and take the derivatives. Returns whether they are finite."""
    pieces, u, target, net = run.pieces, run.iterate.u, run.step.target, run.limits.aim
    aim(pieces, run.iterate, target)
    for p in range(u.size):
        u[p] = min(max(u[p], (1 / STRAY) * target[p]), STRAY * target[p]) if target[p] else u[p]
    normalise(pieces, run.iterate.w, u)
    copy(net, u)
    add(net, -run.iterate.mu, run.limits.pull)
    return linearise(run.system, run.iterate, net if net.size else u)


@kernel
def _turn_multipliers(run: Run) -> None:
    """A norm's multiplier is a vector. Share the step's between its two pieces by the part along the trial's n."""
    blocks, u, f, y = run.pieces.blocks, run.step.u, run.trial.f, run.system.y
    if blocks.norms:
        to_elements(run.pieces, u, y)
        add_block_multipliers(blocks, run.step.change, y)
    for b in range(blocks.norms):
        p, value, begin, end = blocks.piece[b], f[blocks.first + b], blocks.begin[b], blocks.end[b]
        net, along = u[p] - u[p + 1], dot(y[begin:end], f[begin:end]) / run.pieces.slope[p]
        moved = 0.5 * (net - along / value) if value else 0.0
        u[p], u[p + 1] = u[p] - moved, u[p + 1] + moved


@kernel
def _move_positive(u: Reals, length: float, u_next: Reals, target: Reals) -> None:
    for p in range(u.size):
        u[p] = max(u[p] + length * (u_next[p] - u[p]), 0.1 * min(u[p], target[p]))


@kernel
def move_multipliers(run: PrimalDual) -> None:
    """Those of equations go as far as x. The others go all the way, unless x has hardly set out: then they would swing
    about. The old multipliers of norms belong to the old n, so they are not kept even then."""
    step, u, a, b = run.step, run.iterate.u, run.pieces.start[run.pieces.groups], run.pieces.first_slack
    _turn_multipliers(run)
    length = min(1.0, 10 * run.search.length)
    _move_positive(u[:a], 1.0 if run.pieces.blocks.norms else length, step.u, step.target)
    _move_positive(u[b:], length, step.u[b:], step.target[b:])
    for p in short(a, b):
        u[p] += run.search.length * (step.u[p] - u[p])


@seldom
def recall(pieces: Pieces, start: Start, point: Point, u: Reals, work: Reals) -> None:
    """Give each earlier multiplier to the piece whose slope has its sign, and fill up the groups' sums."""
    gather_multipliers(pieces.blocks, point.f, start.multipliers)
    to_pieces(pieces, start.multipliers, start.bound_multipliers, u)
    for p in range(u.size):
        own = u[p] / pieces.slope[p] / pieces.slope[p]
        free = pieces.start[pieces.groups] <= p < pieces.first_slack
        u[p] = own if (free or own > 0) and abs(own) < math.inf else 0.0
    balance(pieces, point.w, work)
    for i in range(pieces.groups):
        group = u[pieces.start[i] : pieces.start[i + 1]]
        add(group, max(1 - total(group) / point.w[i], LEAST_FILL), work[pieces.start[i] :])
    normalise(pieces, point.w, u)
