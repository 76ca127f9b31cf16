"""The first stage of a warm start: follow the change of the data with the pieces that were active before.

A close fit has residuals far below that change. The barrier would have to be as wide as the change, and would blur
what the earlier multipliers know.
"""

import math

from ..._native import kernel
from ..._newton.assembly import assemble
from ..._objective.pieces import measure
from ..._sparse.vectors import add, combine, dot, fill, max_ratio
from ..run import HANDED_ON, RUNNING, accept, evaluate_point, linearise
from ..scaling import size_of_values
from .arc_search import correct
from .damping import factor_definite
from .newton import newton
from .start import LEAST_WARM_GAP, centre_warm, start_again
from .state import PrimalDual

WORTHWHILE = 0.2  # the part of the gap that such a step may leave
NARROW = 1e-3  # the gap of its barrier, over that at the start


@kernel
def _level_active_pieces(run: PrimalDual, gap: float) -> bool:
    """Newton's step for the equations s = 0 of those pieces. At the earlier centre u s was μ, so v was u² / μ."""
    iterate, step, u, v = run.iterate, run.step, run.iterate.u, run.system.v
    iterate.mu = NARROW * gap / u.size
    for p in range(u.size):
        v[p] = max(u[p] * u[p] / iterate.mu, 1e-200)
        step.target[p] = u[p] - v[p] * iterate.s[p] if p < run.pieces.element.size else u[p]
    assemble(run.system, iterate)
    if not factor_definite(run):
        return False
    newton(run.system, iterate, step)
    return max_ratio(step.d, run.scales.unit) < 1 and dot(step.d, step.d) <= run.goal.max_step**2


@kernel
def _gap_left(run: PrimalDual) -> float:
    """Try the step with its second-order correction."""
    trial = run.trial
    combine(trial.x, run.iterate.x, 1.0, run.step.d)
    add(trial.x, 1.0, run.search.bend)
    return dot(run.iterate.u, trial.s) if evaluate_point(run.system, trial) and measure(run.pieces, trial) else math.inf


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
    if not (left < WORTHWHILE * gap and run.trial.penalised < run.iterate.penalised):
        return False
    run.iterate.mu = max(left, NARROW * gap) / run.iterate.u.size
    accept(run)
    return True


@kernel
def carry_over(run: PrimalDual) -> int:
    """Keeps the earlier multipliers in u until it hands on. A linear problem needs one step at most."""
    pieces, iterate = run.pieces, run.iterate
    gap = dot(iterate.u, iterate.s)
    followed = not pieces.blocks.count and gap > LEAST_WARM_GAP * size_of_values(pieces, iterate) and _follow(run, gap)
    if followed and run.stack.curved and linearise(run.system, iterate):
        return RUNNING
    if not centre_warm(run):
        start_again(run)
    return HANDED_ON
