"""Leaving a point that meets the first-order conditions, but is a summit, a saddle or a ledge."""

import math

from ..._native import kernel, seldom, short
from ..._newton.solving import solve_system
from ..._newton.system import find_changes
from ..._sparse.vectors import fill, fill_irregular, max_ratio, scale
from .arc_search import correct, merit_on_arc
from .ending import tolerance
from .limits import weigh
from .state import PrimalDual

FIRST_STEP = 0.01  # in units
FLAT = 1e-3  # the curvature, over the size of F for each piece, below which higher derivatives decide


@kernel
def _has_flat_pivot(run: PrimalDual) -> bool:
    factor, flat = run.system.factor, FLAT * run.scales.size / run.iterate.u.size
    for column in range(factor.size):
        j = factor.order[column]
        if j < run.scales.unit.size and run.scales.unit[j] * run.scales.unit[j] < flat * factor.inverse[column]:
            return True
    return False


@kernel
def _lowest_curvature(run: PrimalDual) -> float:
    """Put the direction of least curvature in d, one unit long, by inverse iteration. Returns that curvature."""
    system, d, curvature = run.system, run.step.d, math.inf
    fill_irregular(d, -0.45, 0.55)
    for j in range(d.size):
        d[j] *= run.scales.unit[j]
    for _ in range(40 if run.damping.shift else 3):
        fill(system.rhs, 0.0)
        for j in range(d.size):
            system.rhs[j] = system.damping[j] * d[j]
        for j in short(0, system.fixed.size):
            system.rhs[system.fixed[j]] = 0.0
        solve_system(system, run.iterate, False)
        length, previous, curvature = max_ratio(system.solution[: d.size], run.scales.unit), curvature, 0.0
        for j in range(d.size):
            curvature += system.solution[j] * system.damping[j] * (d[j] - system.solution[j]) / (length * length)
        scale(d, 1 / length, system.solution)
        if previous < 0 and curvature > 1.1 * previous:
            break
    return curvature


@kernel
def _bent_merit(run: PrimalDual, alpha: float) -> float:
    """B at x + α d, with the second-order correction unless B is lower without."""
    fill(run.search.bend, 0.0)
    merit = merit_on_arc(run, alpha, 0.0)
    if run.iterate.merit <= merit < math.inf and correct(run, alpha, abs(alpha)):
        return merit_on_arc(run, alpha, 1.0)
    return merit


@kernel
def _slide(run: PrimalDual, alpha: float, gain: float) -> bool:
    """Lengthen the step for as long as B does not rise. Returns whether the best one gains that much."""
    best, lowest = 0.0, run.iterate.merit
    for _ in range(25):
        merit = _bent_merit(run, alpha)
        if not merit < lowest + (run.scales.merit_rounding if abs(alpha) < 1 else 0.0):
            break
        best, lowest, alpha = alpha, merit, 3 * alpha
    if not lowest < run.iterate.merit - gain:
        return False
    run.search.cap = max(run.search.cap, abs(best))
    return _bent_merit(run, best) < run.iterate.merit


@kernel
def may_be_saddle(run: PrimalDual) -> bool:
    """Whether the matrix needed a shift, or is nearly singular."""
    return run.stack.curved and (run.damping.shift > 0 or _has_flat_pivot(run))


@seldom
def leave_saddle(run: PrimalDual) -> bool:
    """Look both ways along the matrix's least curvature for a lower point. Leaves that in the trial."""
    curvature, alpha, gain = _lowest_curvature(run), FIRST_STEP, tolerance(run)
    if not abs(curvature) < math.inf:
        return False
    if curvature < 0:
        alpha = min(alpha, math.sqrt(gain / -curvature))  # enough to gain half of the allowance
    find_changes(run.system, run.step.d, run.step.change)
    for p in range(run.pieces.first_slack, run.pieces.element.size):
        run.limits.ds[p] = -run.pieces.slope[p] * run.step.change[run.pieces.element[p]]
    if not (_slide(run, alpha, gain) or _slide(run, -alpha, gain)):
        return False
    iterate = run.iterate
    iterate.mu = max(iterate.mu, 0.1 * (iterate.merit - run.trial.merit) / max(run.pieces.competing, 1))
    run.search.leeway, run.search.too_short = 0.0, False
    weigh(run, run.trial)
    return True
