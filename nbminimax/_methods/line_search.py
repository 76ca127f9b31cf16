"""The primal line-search method (PL). With the softmax in place of a barrier it is the smoothing method (SM)."""

import math

from .._elements.stack import curvature_diagonal
from .._native import kernel
from .._objective.barriers import merit_at_heights
from .._objective.pieces import measure, raise_slacks
from .._sparse.vectors import combine, dot, fill, scale, total
from .primal import Primal, longest_step, move_on, update_mu
from .run import ARMIJO, RUNNING, evaluate_trial, trial_merit
from .system import assemble, decompose, direction, follow

DESCENT = 1e-8  # the least cosine between d and -g
DIAGONAL = 5e-3, 5e2  # the range of the diagonal that replaces G at a restart


@kernel
def _newton_slope(run: Primal) -> float:
    """Find d by Gill–Murray. Returns the slope of B along it, or 0 unless it is a direction of uniform descent."""
    system, pieces, point = run.system, run.pieces, run.point
    assemble(system, point)
    decompose(system, 1e-15, False)
    direction(system, point, run.u, 1.0, run.d)
    slope, length = dot(run.g, run.d), dot(run.d, run.d)
    if run.iterative:
        follow(system, point, run.d, run.change, run.rise, run.u_next)
        for i in range(pieces.groups):
            slope += (point.w[i] - total(run.u[pieces.start[i] : pieces.start[i + 1]])) * system.dz[i]
    descends = -slope >= DESCENT * math.sqrt(length * dot(run.g, run.g))
    return slope if descends and length <= 1e60 * run.norm**2 / run.scale**2 else 0.0


@kernel
def _restart(run: Primal) -> float:
    """Replace G by a positive diagonal; if that fails too, go down the gradient."""
    run.restarts += 1
    curvature_diagonal(run.stack, run.spare)
    for j in range(run.spare.size):
        run.system.damping[j] = min(max(abs(run.spare[j]), DIAGONAL[0] * run.scale), DIAGONAL[1] * run.scale)
    fill(run.stack.curvature, 0.0)
    slope = _newton_slope(run)
    fill(run.system.damping, 0.0)
    if slope < 0:
        return slope
    scale(run.d, -1 / run.scale, run.g)
    fill(run.system.dz, 0.0)
    return dot(run.g, run.d)


@kernel
def _joint_merit(run: Primal, alpha: float) -> float:
    """B(x + α d, z + α Δz), which is infinite unless every z_i stays above F_i."""
    pieces, point, trial = run.pieces, run.point, run.trial
    if not (evaluate_trial(run) and measure(pieces, trial)):
        return math.inf
    for i in range(pieces.groups):
        trial.height[i] = (point.top[i] - trial.top[i]) + (point.height[i] + alpha * run.system.dz[i])
    trial.merit = merit_at_heights(pieces, trial, run.mu)
    raise_slacks(pieces, trial)
    return trial.merit


@kernel
def _search(run: Primal, slope: float) -> bool:
    """Shrink α, by a safeguarded parabola, until B falls enough."""
    point, alpha = run.point, min(1.0, longest_step(run) / math.sqrt(dot(run.d, run.d)))
    for attempt in range(60):
        combine(run.trial.x, point.x, alpha, run.d)
        # Curvature can push a piece above its z for all but tiny steps. Solving for z then keeps the method moving.
        merit = _joint_merit(run, alpha) if run.iterative and attempt < 2 else trial_merit(run)
        if merit <= point.merit + ARMIJO * alpha * slope + run.noise:
            return True
        excess = merit - point.merit - alpha * slope
        alpha *= min(max(-0.5 * alpha * slope / excess, 0.3), 0.9) if excess < math.inf else 0.3
    return False


@kernel
def line_search(run: Primal, iterations: int) -> None:
    for _ in range(iterations):
        update_mu(run)
        if run.state != RUNNING:
            return
        slope = _newton_slope(run)
        run.outlook = -slope
        move_on(run, run.norm > 0 and ((slope < 0 and _search(run, slope)) or _search(run, _restart(run))))
