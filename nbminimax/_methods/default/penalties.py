"""Constraints as exact penalties: their weights ρ, whether those are high enough, and whether the constraints hold."""

import math

from ..._elements.stack import curvature_diagonal
from ..._native import Reals, kernel, short
from ..._objective.pieces import Pieces, Point
from ..._sparse.vectors import add, copy, fill, largest, max_abs, scale
from ..rounding import size_of_terms
from ..run import remember, smooth
from .multipliers import balance, prepare
from .state import PrimalDual

PENALTY = 10.0  # the first penalty of a constraint, over the multiplier that would balance the objective's gradient
FEASIBLE = 1e-9
NOISE = 40.0  # a violation within this many times its constraint's rounding error is none
SATURATED = 10.0  # a violation above this many μ / ρ means that the multiplier has nearly reached ρ


@kernel
def _weigh_variables(run: PrimalDual, unit: Reals) -> float:
    """By variable: the move that changes an element of the objective by one at most. Returns the least of them."""
    a, pieces = run.stack.jacobian, run.pieces
    fill(unit, 0.0)
    for p in short(0, a.indptr[pieces.element[pieces.start[pieces.terms]]]):
        unit[a.indices[p]] = max(unit[a.indices[p]], abs(a.data[p]))
    most = largest(unit) if largest(unit) > 0 else 1.0
    for j in range(unit.size):
        unit[j] = 1 / (max(unit[j], 1e-3 * most) if unit[j] > 0 else most)
    return 1 / most


@kernel
def first_penalties(run: PrimalDual) -> None:
    """Weigh each constraint so that its gradient, times its penalty, outweighs the objective's."""
    a, pieces, iterate, unit, w = run.stack.jacobian, run.pieces, run.iterate, run.work, run.iterate.w
    least, curvature = _weigh_variables(run, unit), run.search.bend
    curvature_diagonal(run.stack, curvature)
    pull = largest(w[: pieces.terms]) * max_abs(pieces.slope[: pieces.start[pieces.terms]])
    # Mehrotra's steps cannot raise the penalties, and do not mind high ones. So these outweigh all rows at once.
    rows = a.indptr[pieces.element[pieces.start[pieces.terms]]] / unit.size
    surplus = 1.0 if run.stack.curved else PENALTY * max(min(rows, pieces.terms), 1.0)
    for i in range(pieces.terms, pieces.groups):
        k, violation = pieces.element[pieces.start[i]], max(iterate.top[i], 0.0)
        steepness = 1e-2 * violation * least / max(1.0, max_abs(iterate.x)) if violation else 0.0
        needed = math.inf  # the multiplier that curvature alone asks for: the start may be the objective's own minimum
        for p in short(a.indptr[k], a.indptr[k + 1]):
            steepness = max(steepness, abs(a.data[p]) * unit[a.indices[p]])
            needed = min(needed, abs(curvature[a.indices[p]]) * violation / a.data[p] ** 2)
        w[i] = PENALTY * (pull if pull else 1.0) / (steepness if steepness > 0 else least)
        run.penalties.start_violation[i - pieces.terms] = violation
        needed = 3 * abs(run.start.multipliers[k]) if run.start.warm else needed if needed < math.inf else 0.0
        surplus = max(surplus, needed / w[i])
    scale(w[pieces.terms :], surplus, w[pieces.terms :])
    copy(run.trial.w, w)
    run.penalties.growth, run.penalties.scaled_at = 1.0 if run.stack.curved else surplus, 0.0


@kernel
def scale_penalties(run: PrimalDual, factor: float) -> None:
    """Scale all penalties, and leave the constraints' net multipliers as they are."""
    pieces, iterate, first, balanced = run.pieces, run.iterate, run.pieces.start[run.pieces.terms], run.system.r
    run.penalties.growth, run.penalties.scaled_at = factor * run.penalties.growth, iterate.mu
    balance(pieces, iterate.w, balanced)
    add(iterate.u[first : pieces.element.size], factor - 1, balanced[first:])
    scale(iterate.w[pieces.terms :], factor, iterate.w[pieces.terms :])
    copy(run.trial.w, iterate.w)
    smooth(pieces, iterate, iterate.mu)
    remember(run.progress, iterate)
    run.search.leeway, run.schedule.idle = 0.0, 0
    prepare(run)


@kernel
def feasible(run: PrimalDual, point: Point) -> bool:
    """Whether every violation is tiny, both outright and in its constraint's own units, or is mere rounding."""
    a, pieces = run.stack.jacobian, run.pieces
    for i in range(pieces.terms, pieces.groups):
        if point.top[i] > 0:
            k = pieces.element[pieces.start[i]]
            size = abs(point.f[k]) + size_of_terms(a.data, a.indices, a.indptr[k], a.indptr[k + 1], run.scales.unit)
            size = max(size, run.penalties.start_violation[i - pieces.terms])
            if point.top[i] > FEASIBLE * min(size, 1.0) + NOISE * run.scales.noise[k]:
                return False
    return True


@kernel
def penalties_too_low(run: PrimalDual) -> bool:
    """At a centre of the barrier: whether a constraint is violated by more than the barrier explains."""
    iterate, low = run.iterate, False
    for i in range(run.pieces.terms, run.pieces.groups):
        low |= iterate.w[i] * iterate.top[i] > SATURATED * iterate.mu
    return low and not feasible(run, iterate)


@kernel
def largest_load(pieces: Pieces, y: Reals, w: Reals) -> float:
    """The largest ratio of a constraint's multiplier to its penalty."""
    load = 0.0
    for i in range(pieces.terms, pieces.groups):
        load = max(load, abs(y[pieces.element[pieces.start[i]]]) / w[i])
    return load
