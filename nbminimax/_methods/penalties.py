"""Constraints as exact penalties: whether they hold, and whether their weights ρ are high enough."""

from .._native import kernel, short
from .run import Run

FEASIBLE = 1e-9
SATURATED = 10.0  # a violation above this many μ / ρ means that the multiplier has nearly reached ρ


@kernel
def feasible(run: Run) -> bool:
    """Whether every violation is tiny in its constraint's own units, or is mere rounding."""
    pieces, point, a, holds = run.pieces, run.point, run.stack.jacobian, True
    for i in range(pieces.priced, pieces.groups):
        k = pieces.element[pieces.start[i]]
        terms, reach = abs(point.f[k]), abs(point.f[k])
        for p in short(a.indptr[k], a.indptr[k + 1]):
            terms += abs(a.data[p] * point.x[a.indices[p]])
            reach += abs(a.data[p]) * run.unit[a.indices[p]]
        holds &= point.top[i] <= FEASIBLE * min(max(reach, run.start_violation[i - pieces.priced]), 1.0) + 1e-14 * terms
    return holds


@kernel
def penalties_too_low(run: Run) -> bool:
    """At a centre of the barrier: whether a constraint is violated by more than the barrier explains."""
    point, low = run.point, False
    for i in range(run.pieces.priced, run.pieces.groups):
        low |= point.w[i] * point.top[i] > SATURATED * run.mu
    return low and not feasible(run)


@kernel
def largest_load(run: Run) -> float:
    """The largest ratio of a constraint's multiplier to its penalty."""
    pieces, load = run.pieces, 0.0
    for i in range(pieces.priced, pieces.groups):
        load = max(load, abs(run.stack.y[pieces.element[pieces.start[i]]]) / run.point.w[i])
    return load
