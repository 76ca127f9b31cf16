"""The primal line-search method (PL). With the softmax in place of a barrier it is the smoothing method (SM)."""

import math

from ..._elements.stack import curvature_diagonal
from ..._native import kernel
from ..._newton.assembly import assemble
from ..._newton.solving import decompose_gill_murray
from ..._newton.step import direction, follow
from ..._objective.barriers import merit_at_heights
from ..._objective.pieces import measure, raise_slacks
from ..._sparse.vectors import combine, dot, fill, scale, total
from ..run import ARMIJO, RUNNING, evaluate_point, trial_merit
from .primal import Primal, longest_step, move_on, update_mu

DESCENT = 1e-8  # the least cosine between d and -g
DIAGONAL = 5e-3, 5e2  # the range of the diagonal that replaces G at a restart


@kernel
def _newton_slope(run: Primal) -> float:
    """Find d by Gill–Murray. Returns the slope of B along it, or 0 unless it is a direction of uniform descent."""
    system, pieces, point = run.system, run.pieces, run.iterate
    assemble(system, point)
    decompose_gill_murray(system)
    direction(system, point, run.iterate.u, 1.0, run.work[:0], run.step.d)
    slope, length = dot(run.g, run.step.d), dot(run.step.d, run.step.d)
    if run.iterative:
        follow(system, point, run.step.d, run.step.change, run.step.rise, run.step.u)
        for i in range(pieces.groups):
            slope += (point.w[i] - total(run.iterate.u[pieces.start[i] : pieces.start[i + 1]])) * system.dz[i]
    descends = -slope >= DESCENT * math.sqrt(length * dot(run.g, run.g))
    return slope if descends and length <= 1e60 * run.norm**2 / run.scale**2 else 0.0


@kernel
def _within_reach(run: Primal, slope: float) -> float:
    """A step that is too long may owe that to one flat direction, and cutting it would leave nothing of the others.
    Levenberg's damping ‖g‖ / XMAX shortens just that one."""
    if not (slope < 0 and dot(run.step.d, run.step.d) > longest_step(run) ** 2):
        return slope
    fill(run.system.damping, run.norm / longest_step(run))
    slope = _newton_slope(run)
    fill(run.system.damping, 0.0)
    return slope


@kernel
def _restart(run: Primal) -> float:
    """Replace G by a positive diagonal; if that fails too, go down the gradient."""
    run.progress.restarts += 1
    curvature_diagonal(run.stack, run.work)
    for j in range(run.work.size):
        run.system.damping[j] = min(max(abs(run.work[j]), DIAGONAL[0] * run.scale), DIAGONAL[1] * run.scale)
    fill(run.stack.curvature, 0.0)
    slope = _newton_slope(run)
    fill(run.system.damping, 0.0)
    if slope < 0:
        return slope
    scale(run.step.d, -1 / run.scale, run.g)
    fill(run.system.dz, 0.0)
    return dot(run.g, run.step.d)


@kernel
def _joint_merit(run: Primal, alpha: float) -> float:
    """B(x + α d, z + α Δz), which is infinite unless every z_i stays above F_i."""
    pieces, point, trial = run.pieces, run.iterate, run.trial
    if not (evaluate_point(run.system, run.trial) and measure(pieces, trial)):
        return math.inf
    for i in range(pieces.groups):
        trial.height[i] = (point.top[i] - trial.top[i]) + (point.height[i] + alpha * run.system.dz[i])
    trial.merit = merit_at_heights(pieces, trial, run.iterate.mu)
    raise_slacks(pieces, trial)
    return trial.merit


@kernel
def _search(run: Primal, slope: float) -> bool:
    """Shrink α, by a safeguarded parabola, until B falls enough."""
    point, alpha = run.iterate, min(1.0, longest_step(run) / math.sqrt(dot(run.step.d, run.step.d)))
    for attempt in range(60):
        combine(run.trial.x, point.x, alpha, run.step.d)
        # Curvature can push a piece above its z for all but tiny steps. Solving for z then keeps the method moving.
        merit = _joint_merit(run, alpha) if run.iterative and attempt < 2 else trial_merit(run)
        if merit <= point.merit + ARMIJO * alpha * slope + run.scales.merit_rounding:
            return True
        excess = merit - point.merit - alpha * slope
        alpha *= min(max(-0.5 * alpha * slope / excess, 0.3), 0.9) if excess < math.inf else 0.3
    return False


@kernel
def line_search(run: Primal, iterations: int) -> None:
    for _ in range(iterations):
        update_mu(run)
        if run.progress.outcome != RUNNING:
            return
        slope = _newton_slope(run)
        run.decrement, slope = -slope, _within_reach(run, slope)
        move_on(run, run.norm > 0 and ((slope < 0 and _search(run, slope)) or _search(run, _restart(run))))
