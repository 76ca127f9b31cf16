"""The first steps of a warm start: follow the change of the data with the pieces that were active before.

A close fit has residuals far below that change. The barrier would have to be as wide as the change, and would blur
what the earlier multipliers know.
"""

import math

from .._native import kernel
from .._objective.pieces import measure
from .._sparse.vectors import dot, fill, max_ratio
from .arc_search import correct, place_on_arc
from .run import FINISHED, RUNNING, accept, evaluate_trial, linearise
from .scaling import size_of_values
from .shift import factor_definite
from .start import LEAST_WARM_GAP, PrimalDual, warm_gap
from .steps import newton
from .system import assemble

WORTHWHILE = 0.2  # the part of the gap that such a step may leave
NARROW = 1e-3  # the gap of its barrier, over that at the start


@kernel
def _level_active_pieces(run: PrimalDual, gap: float) -> bool:
    """Newton's step for the equations s = 0 of those pieces. At the earlier centre u s was μ, so v was u² / μ."""
    point, u, v = run.point, run.u, run.system.v
    run.mu = NARROW * gap / u.size
    for p in range(u.size):
        v[p] = max(u[p] * u[p] / run.mu, 1e-200)
        run.target[p] = u[p] - v[p] * point.s[p] if p < run.pieces.element.size else u[p]
    if not linearise(run, point.x):
        return False
    assemble(run.system, point)
    if not factor_definite(run):
        return False
    newton(run)
    return max_ratio(run.d, run.unit) < 1 and dot(run.d, run.d) <= run.max_step**2


@kernel
def _gap_left(run: PrimalDual) -> float:
    """Try the step with its second-order correction."""
    place_on_arc(run, 1.0, 1.0)
    return dot(run.u, run.trial.s) if evaluate_trial(run) and measure(run.pieces, run.trial) else math.inf


@kernel
def _follow(run: PrimalDual) -> bool:
    """Take that step if it closes most of the gap."""
    point, trial = run.point, run.trial
    gap = warm_gap(run)
    if not (gap > LEAST_WARM_GAP * size_of_values(run) and _level_active_pieces(run, gap)):
        return False
    fill(run.bend, 0.0)
    left = _gap_left(run)
    if run.stack.curved and left < gap and correct(run, 1.0, max_ratio(run.d, run.unit)):
        straight, left = left, _gap_left(run)
        if left > straight:
            fill(run.bend, 0.0)
            left = _gap_left(run)
    if not (left < WORTHWHILE * gap and trial.penalised < point.penalised):
        return False
    run.mu, run.best = left / run.u.size, point.penalised
    accept(run)
    return True


@kernel
def carry_over(run: PrimalDual, iterations: int) -> None:
    """Ends as FINISHED, with the earlier multipliers still in u. A linear problem needs one step at most."""
    for _ in range(iterations):
        run.state = RUNNING if _follow(run) and run.stack.curved else FINISHED
        if run.state == FINISHED:
            return
