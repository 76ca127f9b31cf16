"""Constraints as exact penalties: whether they hold, and whether their weights ρ are high enough."""

from .._native import Reals, kernel, short
from .run import ROUNDING, Run

FEASIBLE = 1e-9
SATURATED = 10.0  # a violation above this many μ / ρ means that the multiplier has nearly reached ρ


@kernel
def _terms(run: Run, i: int, x: Reals) -> float:
    """The size of the sum that makes up the constraint of group i, if the variables had the size x."""
    a, k = run.stack.jacobian, run.pieces.element[run.pieces.start[i]]
    result = abs(run.point.f[k])
    for p in short(a.indptr[k], a.indptr[k + 1]):
        result += abs(a.data[p] * x[a.indices[p]])
    return result


@kernel
def penalty_rounding(run: Run) -> float:
    """The rounding error in the penalties of the constraints that are at their limits."""
    pieces, result = run.pieces, 0.0
    for i in range(pieces.priced, pieces.groups):
        for p in short(pieces.start[i], pieces.start[i + 1]):
            result += run.u[p] * abs(pieces.slope[p]) * _terms(run, i, run.point.x)
    return ROUNDING * result


@kernel
def feasible(run: Run) -> bool:
    """Whether every violation is tiny, both outright and in its constraint's own units, or is mere rounding."""
    for i in range(run.pieces.priced, run.pieces.groups):
        if run.point.top[i] > 0:
            size = max(_terms(run, i, run.unit), run.start_violation[i - run.pieces.priced])
            if run.point.top[i] > FEASIBLE * min(size, 1.0) + 10 * ROUNDING * _terms(run, i, run.point.x):
                return False
    return True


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
