"""Looking for evidence that passes: iterative refinement of the multipliers, with Newton's matrix for any weights."""

import math

from .._elements.stack import is_flat
from .._native import Reals, kernel
from .._newton.solving import MOST_LOSS, decompose
from .._newton.step import direction, follow
from .._objective.blocks import add_block_multipliers, restore_turned, spread_multipliers
from .._objective.knees import clear_at_knees
from .._objective.pieces import Point, balance, to_elements
from .._sparse.vectors import add, copy, dot, fill, scale
from .bound import find_allowance, find_gap, find_residual, never_negative, passes, survey
from .rounding import find_ridge
from .state import Certificate

ROUNDS = 4


@kernel
def _keep_signs(c: Certificate, u: Reals) -> None:
    pieces = c.system.pieces
    for p in range(u.size):
        free = pieces.start[pieces.groups] <= p < pieces.first_slack
        c.u[p] = (u[p] if free else max(u[p], 1e-300)) if abs(u[p]) < math.inf else 1.0


@kernel
def adopt(c: Certificate, point: Point, u: Reals) -> None:
    """Start from these multipliers, made admissible."""
    pieces = c.system.pieces
    _keep_signs(c, u)
    to_elements(pieces, c.u, c.y)
    spread_multipliers(pieces.blocks, point.f, c.y)
    restore_turned(pieces.blocks, c.y)
    fill(c.d, 0.0)
    fill(c.dz, 0.0)
    find_residual(c, point)


@kernel
def _correct(c: Certificate, point: Point, centre: Point, kept: float) -> None:
    """Remove the residual, but for the slope of the rounding error. That part of the multipliers is `kept`."""
    system, pieces, change = c.system, c.system.pieces, c.weight
    for j in range(c.d.size):
        c.residual[j] += c.ridge[j] * (point.x[j] + c.d[j])
    scale(c.more, kept - 1, c.u)
    direction(system, centre, c.more, 0.0, c.residual, c.correction)
    follow(system, centre, c.correction, change, c.rise, c.more)
    c.decrement = max(c.decrement, abs(dot(system.rhs, system.solution)))
    add(c.u, 1.0, c.more)
    add(c.d, 1.0, c.correction)
    add(c.dz, 1.0, system.dz)
    if pieces.blocks.count:
        to_elements(pieces, c.more, system.y)
        add_block_multipliers(pieces.blocks, change, system.y)
        add(c.y, 1.0, system.y)
    find_residual(c, point)


@kernel
def _refine(c: Certificate, point: Point, centre: Point, u: Reals, kept: float) -> bool:
    adopt(c, point, u)
    c.decrement = 0.0
    find_gap(c, point)
    for turn in range(0 if passes(c) else ROUNDS):
        _correct(c, point, centre, 1.0 if turn else kept)
        find_gap(c, point)
        if c.balanced and (turn or passes(c)):
            break
    if not passes(c):
        return False
    if c.clipped:
        _keep_signs(c, c.u)  # the gap has paid for those that are negative
        find_residual(c, point)
    return True


@kernel
def _factor_undamped(c: Certificate, centre: Point) -> bool:
    """With the ridge, and with hardly more of a change of G than makes the matrix definite."""
    system = c.system
    system.tolerated = MOST_LOSS
    while c.bent < 100:
        for j in range(c.d.size):
            system.damping[j] = c.ridge[j] + c.bent * c.curved[j]
        if decompose(system, centre, c.bent > 1 or is_flat(system.stack)):
            return True
        c.bent = max(30 * c.bent, 1e-15)
    return False


@kernel
def is_zero(c: Certificate, point: Point) -> bool:
    """Whether F is zero and cannot be negative. That needs no matrix: the multipliers of each element cancel."""
    pieces = c.system.pieces
    find_allowance(c, point)
    if not (point.penalised <= c.allowance and never_negative(pieces)):
        return False
    balance(pieces, point.w, c.more)
    clear_at_knees(pieces, c.more)
    adopt(c, point, c.more)
    c.gap, c.earned, c.balanced = max(point.penalised, 0.0), 0.0, True
    return True


@kernel
def certify(c: Certificate, point: Point, centre: Point, u: Reals) -> bool:
    """Whether multipliers near u prove that `point` is a minimum.

    It uses up Newton's matrix, which is factored at a `centre` with the same x, with any weights and any damping.
    """
    system, stack = c.system, c.system.stack
    if is_zero(c, point):
        return True
    copy(c.u, u)
    survey(c, point)
    find_ridge(c.column, point.x, point.penalised, stack.gradient_error if is_flat(stack) else 0.0, c.ridge)
    c.bent = 0.0
    if _refine(c, point, centre, u, 1.0):
        return True
    if _factor_undamped(c, centre):
        proved = _refine(c, point, centre, u, 1.0)
        if not (proved or c.balanced or system.precise):
            system.loss = math.inf  # doubles have lost more than their pivots showed
            proved = _factor_undamped(c, centre) and _refine(c, point, centre, u, 1.0)
        gap, earned, balanced, decrement = c.gap, c.earned, c.balanced, c.decrement
        # Starting from zero clears the idle pieces, whose barrier may be far from its centre.
        if proved or _refine(c, point, centre, u, 0.0):
            return True
        c.gap, c.earned, c.balanced, c.decrement = gap, earned, balanced, decrement
    adopt(c, point, u)
    return False
