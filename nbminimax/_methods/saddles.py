"""Leaving a point that meets the first-order conditions, but is a summit, a saddle or a ledge."""

import math

from .._native import kernel, short
from .._sparse.factor import solve
from .._sparse.rows import multiply
from .._sparse.vectors import fill, fill_irregular, max_ratio, scale
from .arc_search import correct, merit_on_arc
from .start import PrimalDual

FIRST_STEP = 0.01  # in units
FLAT = 1e-3  # the curvature, over the size of F for each piece, below which higher derivatives decide


@kernel
def _has_flat_pivot(run: PrimalDual) -> bool:
    factor, flat = run.system.factor, FLAT * run.size / run.u.size
    for column in range(factor.size):
        j = factor.order[column]
        if j < run.unit.size and run.unit[j] * run.unit[j] < flat * factor.inverse[column]:
            return True
    return False


@kernel
def _lowest_curvature(run: PrimalDual) -> float:
    """Put the direction of least curvature in d, one unit long, by inverse iteration. Returns that curvature."""
    system, d, curvature = run.system, run.d, math.inf
    fill_irregular(d, -0.45, 0.55)
    for j in range(d.size):
        d[j] *= run.unit[j]
    for _ in range(40 if run.shift else 3):
        fill(system.solution, 0.0)
        for j in range(d.size):
            system.solution[j] = system.damping[j] * d[j]
        for j in short(0, system.fixed.size):
            system.solution[system.fixed[j]] = 0.0
        solve(system.factor, system.solution)
        length, previous, curvature = max_ratio(system.solution[: d.size], run.unit), curvature, 0.0
        for j in range(d.size):
            curvature += system.solution[j] * system.damping[j] * (d[j] - system.solution[j]) / (length * length)
        scale(d, 1 / length, system.solution)
        if previous < 0 and curvature > 1.1 * previous:
            break
    return curvature


@kernel
def _bent_merit(run: PrimalDual, alpha: float) -> float:
    """B at x + α d, with the second-order correction unless B is lower without."""
    fill(run.bend, 0.0)
    merit = merit_on_arc(run, alpha, 0.0)
    if run.point.merit <= merit < math.inf and correct(run, alpha, abs(alpha)):
        return merit_on_arc(run, alpha, 1.0)
    return merit


@kernel
def _slide(run: PrimalDual, alpha: float) -> bool:
    """Lengthen the step for as long as B does not rise. Returns whether the best one gains the allowance."""
    best, lowest = 0.0, run.point.merit
    for _ in range(25):
        merit = _bent_merit(run, alpha)
        if not merit < lowest + (run.noise if abs(alpha) < 1 else 0.0):
            break
        best, lowest, alpha = alpha, merit, 3 * alpha
    if not lowest < run.point.merit - run.allowance:
        return False
    run.cap = max(run.cap, abs(best))
    return _bent_merit(run, best) < run.point.merit


@kernel
def leave_saddle(run: PrimalDual) -> bool:
    """If the matrix needed a shift or is nearly singular, look both ways along its least curvature for a lower
    point."""
    if not (run.stack.curved and (run.shift > 0 or _has_flat_pivot(run))):
        return False
    curvature, alpha = _lowest_curvature(run), FIRST_STEP
    if not abs(curvature) < math.inf:
        return False
    if curvature < 0:
        alpha = min(alpha, math.sqrt(run.allowance / -curvature))  # enough to gain half of the allowance
    multiply(run.stack.jacobian, run.d, run.change)
    return _slide(run, alpha) or _slide(run, -alpha)
