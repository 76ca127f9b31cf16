"""Keeping the multipliers admissible: positive, and with the sum w in each group."""

import math

from ..._native import Reals, kernel, short
from ..._objective.blocks import bending_force, gather_multipliers
from ..._objective.pieces import Pieces, Point, to_pieces
from ..._sparse.vectors import add, scale, total
from ..run import Iterate, Run, linearise
from .state import Start

STRAY = 1e5  # the largest ratio between u and the primal multipliers μ / s
LEAST_FILL = 1e-9  # the part of each group's sum that makes earlier multipliers positive


@kernel
def normalise(pieces: Pieces, w: Reals, u: Reals) -> None:
    """Scale each group's multipliers to the sum w."""
    for i in range(pieces.pairs):
        factor = w[i] / (u[2 * i] + u[2 * i + 1])
        u[2 * i], u[2 * i + 1] = factor * u[2 * i], factor * u[2 * i + 1]
    for i in range(pieces.pairs, pieces.groups):
        own = u[pieces.start[i] : pieces.start[i + 1]]
        scale(own, w[i] / total(own), own)


@kernel
def balance(pieces: Pieces, w: Reals, u: Reals) -> None:
    """Multipliers that cancel within every element that has slopes of both signs, or a zero slope."""
    for p in range(u.size):
        u[p] = 1 / max(abs(pieces.slope[p]), 1e-100) if p < pieces.element.size else 1e-300
    normalise(pieces, w, u)


@kernel
def aim(pieces: Pieces, iterate: Iterate, target: Reals) -> None:
    mu = iterate.mu
    for p in range(target.size):
        target[p] = mu / iterate.s[p]
    scale(target[pieces.element.size :], pieces.bound_share, target[pieces.element.size :])


@kernel
def prepare(run: Run) -> bool:
    """Keep u within reach of the primal multipliers, and take the derivatives. Returns whether they are finite."""
    u, target = run.iterate.u, run.step.target
    aim(run.pieces, run.iterate, target)
    for p in range(u.size):
        u[p] = min(max(u[p], (1 / STRAY) * target[p]), STRAY * target[p])
    normalise(run.pieces, run.iterate.w, u)
    return linearise(run.system, run.iterate)


@kernel
def turn_multipliers(run: Run) -> None:
    """A norm's multiplier is a vector. Share the step's between its two pieces by the part along the trial's n."""
    blocks, u, f, across = run.pieces.blocks, run.step.u, run.trial.f, run.system.y
    if blocks.norms:
        bending_force(blocks, run.step.change, across)
    for b in range(blocks.norms):
        p, value, along = blocks.piece[b], f[blocks.first + b], 0.0
        net, weight = u[p] - u[p + 1], run.pieces.slope[p]
        for k in short(blocks.begin[b], blocks.end[b]):
            along += (net * blocks.slope[k] + across[k] / weight) * f[k]
        moved = 0.5 * (net - along / value) if value else 0.0
        u[p], u[p + 1] = u[p] - moved, u[p + 1] + moved


@kernel
def recall(pieces: Pieces, start: Start, point: Point, u: Reals, work: Reals) -> None:
    """Give each earlier multiplier to the piece whose slope has its sign, and fill up the groups' sums."""
    gather_multipliers(pieces.blocks, point.f, start.multipliers)
    to_pieces(pieces, start.multipliers, start.bound_multipliers, u)
    for p in range(u.size):
        own = u[p] / pieces.slope[p] / pieces.slope[p]
        u[p] = own if 0 < own < math.inf else 0.0
    balance(pieces, point.w, work)
    for i in range(pieces.groups):
        group = u[pieces.start[i] : pieces.start[i + 1]]
        add(group, max(1 - total(group) / point.w[i], LEAST_FILL), work[pieces.start[i] :])
    normalise(pieces, point.w, u)
