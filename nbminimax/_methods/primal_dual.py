"""The default method: primal-dual Newton steps, judged by the primal merit function B(x; μ) with its exact z."""

import math

from .._native import kernel
from .._objective.pieces import copy_point
from .._sparse.vectors import add, copy, dot, fill, scale
from .arc_search import arc_search, linear_search, stretch
from .certificate import balance, judge, vanishes
from .penalties import feasible, largest_load, penalties_too_low, penalty_rounding
from .run import (
    FINISHED,
    INCONSISTENT,
    ROUNDING,
    RUNNING,
    STUCK,
    count_iteration,
    rounding,
    smooth,
    trial_merit,
    wanted_gap,
)
from .saddles import leave_saddle
from .shift import adapt_units
from .start import PrimalDual, aim, prepare
from .steps import factor_newton, newton, step_lengths

CENTRED = 0.3  # μ falls once the Newton decrement is below this times √(pieces) μ
EAGERLY_CENTRED = 100.0
EAGER_CUT = 1e-5  # a smaller μ would be lost in what the linear model misses
EAGER_STEPS = 15  # a warm start that takes longer was not near the solution
WIDE_GAP = 1e-4  # over the size of F: the least gap with which it then goes on
MOST_GROWTH = 1e12  # of the penalties
MOST_DOUBTS = 20
IDLE_STEPS = 3


@kernel
def _lower_mu(run: PrimalDual, floor: float) -> None:
    """Cut μ, and let the old slacks and factor predict the new centre. Cuts grow while one step follows each."""
    easy = run.steps_at_mu <= 1
    cut = min(max(0.3 * run.cut, 1e-3), 0.2) if easy else 0.2
    if run.shift == 0:
        fill(run.target, 0.0)
        newton(run)
        left = step_lengths(run)
        cut = min(cut, max(left**3, EAGER_CUT) if run.eager else max(left, 0.1 * cut if easy else 0.1))
    run.mu, run.cut, run.steps_at_mu, run.leeway, run.idle = max(cut * run.mu, floor), cut, 0, 0.0, 0
    aim(run)
    newton(run)
    smooth(run, run.point)
    aim(run)
    run.slope = dot(run.target, run.rise)
    if run.slope >= 0:
        newton(run)


@kernel
def _raise_mu(run: PrimalDual, mu: float) -> None:
    run.mu, run.leeway = mu, 0.0
    smooth(run, run.point)
    prepare(run)


@kernel
def _widen(run: PrimalDual) -> None:
    """The warm start was not near the solution: go on with a barrier that lets x move."""
    count = max(run.pieces.competing, 1)
    run.eager, run.idle = False, 0
    _raise_mu(run, min(max(run.mu, max(-run.slope, WIDE_GAP * run.size) / count), run.size / count))


@kernel
def _scale_penalties(run: PrimalDual, factor: float) -> None:
    """Scale all penalties, and leave the constraints' net multipliers as they are."""
    pieces, point, first = run.pieces, run.point, run.pieces.start[run.pieces.priced]
    run.growth *= factor
    if run.growth > MOST_GROWTH:
        run.state = INCONSISTENT
        return
    balance(run, run.proof)
    add(run.u[first : pieces.element.size], factor - 1, run.proof[first:])
    scale(point.w[pieces.priced :], factor, point.w[pieces.priced :])
    copy(run.trial.w, point.w)
    smooth(run, point)
    run.best, run.leeway, run.idle, run.scaled_at = point.penalised, 0.0, 0, run.mu
    copy(run.best_x, point.x)
    prepare(run)


@kernel
def _raise_penalties(run: PrimalDual) -> None:
    """Far from its centre, a narrow barrier overrates the multipliers. Penalties to match would drown the curvature."""
    if run.eager and run.mu * run.pieces.competing < WIDE_GAP * run.size:
        _widen(run)
    else:
        _scale_penalties(run, 10.0)


@kernel
def _advance(run: PrimalDual) -> None:
    point, trial = run.point, run.trial
    adapt_units(run)
    run.idle = run.idle + 1 if abs(point.merit - trial.merit) <= run.noise else 0
    run.steps_at_mu += 1
    copy(run.spare, point.x)
    copy_point(run.pieces, point, trial)
    if run.too_short:
        stretch(run)
    count_iteration(run)
    for _ in range(30):
        if prepare(run):
            return
        for j in range(run.spare.size):  # the derivatives are not finite here: go half of the way back
            trial.x[j] = 0.5 * (point.x[j] + run.spare[j])
        if trial_merit(run) < math.inf:
            copy_point(run.pieces, point, trial)
    run.state = STUCK


@kernel
def _conclude(run: PrimalDual) -> bool:
    """At the last centre: leave a saddle, or finish. Returns False if it is worth taking more steps."""
    copy(run.proof, run.u_next)
    proved = judge(run, run.proof) and run.outlook <= run.allowance
    if leave_saddle(run):
        run.mu = max(run.mu, 0.1 * (run.point.merit - run.trial.merit) / max(run.pieces.competing, 1))
        run.leeway, run.too_short = 0.0, False
        smooth(run, run.trial)
        _advance(run)
    elif proved or run.doubts == MOST_DOUBTS:
        run.state = FINISHED if run.idle < IDLE_STEPS else STUCK
    else:
        run.doubts += 1
        newton(run)
        return False
    return True


@kernel
def _iterate(run: PrimalDual) -> None:
    point, count = run.point, max(run.pieces.competing, 1)
    run.own_noise, run.outlook = rounding(run, run.u), 0.0
    run.proved = False
    run.noise = run.own_noise + penalty_rounding(run)
    if vanishes(run, run.own_noise):
        run.state = FINISHED
        return
    floor = max(wanted_gap(run, run.own_noise) / count, run.mu_min)
    if run.eager and run.nit >= EAGER_STEPS:
        _widen(run)
    if run.mu < 1e-3 * floor:  # F has grown so much that this barrier is lost in rounding
        _raise_mu(run, floor)
    if not factor_newton(run):
        run.state, run.outlook = STUCK, math.inf
        return
    newton(run)
    run.outlook = -run.slope
    centred = (EAGERLY_CENTRED if run.eager and run.mu > 2 * floor else CENTRED) * math.sqrt(count) * run.mu
    if run.outlook <= max(centred, run.noise + ROUNDING * abs(point.merit)) or run.idle >= IDLE_STEPS:
        if penalties_too_low(run) or (run.mu <= 2 * floor and not feasible(run)):
            _raise_penalties(run)
            return
        # A large μ inflates the multipliers. Penalties that stayed as high would cost digits, and short steps.
        if run.growth > 1 and run.scaled_at != run.mu and largest_load(run) < 1e-3:
            _scale_penalties(run, max(100 * largest_load(run), 1 / run.growth))
            return
        if run.mu > 2 * floor:
            _lower_mu(run, floor)
        elif _conclude(run):
            return
    alpha = linear_search(run)
    violation, foreseen = point.penalised - point.objective, run.trial.penalised - run.trial.objective
    if foreseen > 1.01 * violation + 10 * count * run.mu + 100 * run.noise:
        _raise_penalties(run)  # the step would buy a lower F with violation
    elif arc_search(run, alpha):
        for p in range(run.u.size):
            run.u[p] = max(run.u_next[p], 0.05 * min(run.u[p], run.target[p]))
        _advance(run)
    else:
        run.idle = IDLE_STEPS  # no step helps, so x is as well centred as it can be


@kernel
def primal_dual(run: PrimalDual, iterations: int) -> None:
    for _ in range(iterations):
        if run.state == RUNNING:
            _iterate(run)
