"""The first stage of a warm start: follow the change of the data with the pieces that were active before.

A close fit has residuals far below that change. The barrier would have to be as wide as the change, and would blur
what the earlier multipliers know.
"""

import math

from ..._native import kernel
from ..._newton.assembly import assemble
from ..._newton.step import direction
from ..._objective.pieces import copy_point, measure
from ..._sparse.rows import multiply
from ..._sparse.vectors import add, combine, dot, fill, max_ratio
from ..run import HANDED_ON, RUNNING, evaluate_point, linearise
from ..scaling import size_of_values
from .arc_search import correct
from .damping import factor_definite
from .limits import end_iteration, has_rows, room, weigh_rows
from .start import LEAST_WARM_GAP, centre_warm, gap_left, start_again
from .state import PrimalDual

WORTHWHILE = 0.2  # the part of the gap that such a step may leave
NARROW = 1e-3  # the gap of its barrier, over that at the start


@kernel
def _level_active_pieces(run: PrimalDual, gap: float) -> bool:
    """Newton's step for the equations s = 0 of those pieces. At the earlier centre u s was μ, so v was u² / μ."""
    iterate, step, u, v = run.iterate, run.step, run.iterate.u, run.system.v
    iterate.mu = NARROW * gap / u.size
    pieces = run.pieces
    if has_rows(pieces):
        weigh_rows(run)
    for p in range(u.size):
        row = pieces.start[pieces.groups] <= p < pieces.element.size
        own = math.inf if row and p < pieces.first_slack else max(u[p] * u[p] / iterate.mu, 1e-200)
        v[p] = min(own, 1 / run.limits.give[p]) if row else own
        slack = room(pieces, iterate, p) if row else iterate.s[p] if p < pieces.element.size else 0.0
        step.target[p] = u[p] - v[p] * slack
    assemble(run.system, iterate)
    if not factor_definite(run):
        return False
    direction(run.system, iterate, step.target, 1.0, run.work[:0], step.d)
    multiply(run.stack.jacobian, step.d, step.change)
    return max_ratio(step.d, run.scales.unit) < 1 and dot(step.d, step.d) <= run.goal.max_step**2


@kernel
def _gap_left(run: PrimalDual) -> float:
    """Try the step with its second-order correction."""
    trial = run.trial
    combine(trial.x, run.iterate.x, 1.0, run.step.d)
    add(trial.x, 1.0, run.search.bend)
    inside = evaluate_point(run.system, trial) and measure(run.pieces, trial)
    return gap_left(run.pieces, trial, run.iterate.u) if inside else math.inf


@kernel
def _follow(run: PrimalDual, gap: float) -> bool:
    """Take that step if it closes most of the gap."""
    if not _level_active_pieces(run, gap):
        return False
    fill(run.search.bend, 0.0)
    left = _gap_left(run)
    if run.stack.curved and left < gap and correct(run, 1.0, max_ratio(run.step.d, run.scales.unit)):
        straight, left = left, _gap_left(run)
        if left > straight:
            fill(run.search.bend, 0.0)
            left = _gap_left(run)
    if not (left < WORTHWHILE * gap and (has_rows(run.pieces) or run.trial.penalised < run.iterate.penalised)):
        return False
    run.iterate.mu = max(left, NARROW * gap) / run.iterate.u.size
    copy_point(run.pieces, run.iterate, run.trial)
    end_iteration(run)
    return True


@kernel
def carry_over(run: PrimalDual) -> int:
    """Keeps the earlier multipliers in u until it hands on. A linear problem needs one step at most."""
    pieces, iterate = run.pieces, run.iterate
    gap = gap_left(pieces, iterate, iterate.u)
    followed = not pieces.blocks.count and gap > LEAST_WARM_GAP * size_of_values(pieces, iterate) and _follow(run, gap)
    if followed and run.stack.curved and linearise(run.system, iterate, iterate.u):
        return RUNNING
    if not centre_warm(run):
        start_again(run)
    return HANDED_ON
