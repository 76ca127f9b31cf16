"""The main stage: primal-dual Newton steps, judged by the primal merit function B(x; μ) with its exact z."""

import math

from ..._native import kernel
from ..._objective.pieces import copy_point
from ..._sparse.vectors import copy, dot, fill
from ..rounding import estimate_rounding, wanted_gap
from ..run import (
    CONVERGED,
    HANDED_ON,
    HISTORY,
    INCONSISTENT,
    RUNNING,
    STUCK,
    Progress,
    count_iteration,
    smooth,
    trial_merit,
)
from ..scaling import find_scales
from .arc_search import arc_search, linear_search, stretch
from .certificate import inconsistent
from .damping import adapt_units
from .ending import IDLE_STEPS, conclude, lower_valley, set_mu, vanishes
from .multipliers import aim, prepare, turn_multipliers
from .newton import factor_newton, newton, step_lengths
from .penalties import feasible, largest_load, penalties_too_low, scale_penalties
from .plateaus import leave_plateau, on_plateau, take_care
from .saddles import leave_saddle
from .state import PrimalDual

CENTRED = 0.3  # μ falls once the Newton decrement is below this times √(pieces) μ
NARROW_STEPS = 15  # a warm start that takes longer was not near the solution
WIDE_GAP = 1e-4  # over the size of F: the least gap with which it then goes on
PATIENCE = 50  # times the wanted gap: the most that a crawl may leave, which is far below what a success claims
CRAWL = 10  # steps at one μ. It takes that many when the units no longer fit, so they are measured again
EXCURSION = 0.5  # of |F|: a rise above the best value that no useful barrier causes
LEAST_CAP = 1e-12  # in units. Only an edge at which an element jumps makes steps so short
ROOT_STEPS = 25
MOST_GROWTH = 1e12  # of the penalties


@kernel
def _lower_mu(run: PrimalDual, floor: float) -> None:
    """Cut μ, and let the old slacks and factor predict the new centre. Cuts grow while one step follows each."""
    system, iterate, step, schedule = run.system, run.iterate, run.step, run.schedule
    easy = schedule.steps <= 1
    cut = min(max(0.3 * schedule.cut, 1e-3), 0.2) if easy else 0.2
    if run.damping.shift == 0:
        fill(step.target, 0.0)
        newton(system, iterate, step)
        cut = min(cut, max(step_lengths(iterate, step), 0.1 * cut if easy else 0.1))
    iterate.mu, run.search.leeway = max(cut * iterate.mu, floor), 0.0
    schedule.cut, schedule.steps, schedule.idle = cut, 0, 0
    aim(run.pieces, iterate, step.target)
    newton(system, iterate, step)
    smooth(run.pieces, iterate, iterate.mu)
    aim(run.pieces, iterate, step.target)
    step.slope = dot(step.target, step.rise)
    if step.slope >= 0:
        newton(system, iterate, step)


@kernel
def _widen(run: PrimalDual) -> None:
    """The warm start was not near the solution: go on with a barrier that lets x move."""
    count, size = max(run.pieces.competing, 1), run.scales.size
    run.schedule.narrow = False
    set_mu(run, min(max(run.iterate.mu, max(-run.step.slope, WIDE_GAP * size) / count), size / count))


@kernel
def _raise_penalties(run: PrimalDual) -> int:
    """Far from its centre, a narrow barrier overrates the multipliers. Penalties to match would drown the curvature."""
    if run.schedule.narrow and run.iterate.mu * run.pieces.competing < WIDE_GAP * run.scales.size:
        _widen(run)
    elif run.penalties.growth >= MOST_GROWTH:
        return INCONSISTENT if inconsistent(run) else STUCK
    else:
        scale_penalties(run, 10.0)
    return RUNNING


@kernel
def _advance(run: PrimalDual) -> int:
    """Move to the trial point."""
    iterate, trial, schedule, origin = run.iterate, run.trial, run.schedule, run.search.origin
    adapt_units(run)
    idle = abs(iterate.merit - trial.merit) <= run.scales.merit_rounding or run.search.cap < LEAST_CAP
    schedule.idle = schedule.idle + 1 if idle else 0
    schedule.steps += 1
    copy(origin, iterate.x)
    copy_point(run.pieces, iterate, trial)
    if run.search.too_short:
        stretch(run)
    count_iteration(run)
    for _ in range(30):
        if prepare(run):
            return RUNNING
        for j in range(origin.size):  # the derivatives are not finite here: go half of the way back
            trial.x[j] = 0.5 * (iterate.x[j] + origin[j])
        if trial_merit(run) < math.inf:
            copy_point(run.pieces, iterate, trial)
    return STUCK


@kernel
def _take_step(run: PrimalDual) -> int:
    iterate, trial, step = run.iterate, run.trial, run.step
    alpha = linear_search(run)
    excused = 10 * max(run.pieces.competing, 1) * iterate.mu + 100 * run.scales.merit_rounding
    if trial.penalised - trial.objective > 1.01 * (iterate.penalised - iterate.objective) + excused:
        return _raise_penalties(run)  # the step would buy a lower F with violation
    if not arc_search(run, alpha):
        run.schedule.idle = IDLE_STEPS  # no step helps, so x is as well centred as it can be
        return RUNNING
    turn_multipliers(run)
    for p in range(step.u.size):
        iterate.u[p] = max(step.u[p], 0.05 * min(iterate.u[p], step.target[p]))
    return _advance(run)


@kernel
def _at_the_floor(run: PrimalDual) -> int:
    """At the last centre: look for a way on, and else put the point to the test."""
    if run.stack.approximate:  # only true curvature can tell a minimum from a saddle, or from a long flat valley
        return HANDED_ON
    if lower_valley(run):
        return RUNNING
    if leave_saddle(run):
        return _advance(run)
    outcome = conclude(run)
    if outcome != RUNNING and on_plateau(run):
        return leave_plateau(run)
    if outcome != RUNNING or not factor_newton(run):
        return outcome if outcome != RUNNING else STUCK
    newton(run.system, run.iterate, run.step)
    return _take_step(run)


@kernel
def _mend_course(run: PrimalDual, floor: float) -> None:
    """Correct a μ or units that the steps so far have shown to be unsuitable."""
    iterate, schedule, best = run.iterate, run.schedule, run.progress.best
    rise = iterate.penalised - best if iterate.penalised > schedule.before else 0.0
    risen, schedule.before = min(rise, iterate.mu * run.pieces.competing) > EXCURSION * abs(best), iterate.penalised
    if schedule.narrow and run.progress.nit >= NARROW_STEPS:
        _widen(run)
    elif iterate.mu < 1e-3 * floor:  # F has grown so much that this barrier is lost in rounding
        set_mu(run, floor)
    elif risen and run.pieces.terms < run.pieces.groups and run.stack.curved:
        set_mu(run, max(0.1 * iterate.mu, floor))  # a nonlinear constraint's barrier can push x away without end
    if run.stack.curved and schedule.steps % CRAWL == CRAWL - 1:
        find_scales(run)
        take_care(run)


@kernel
def _centred(run: PrimalDual) -> bool:
    """Whether the Newton decrement is small beside μ, or, after many steps, beside the accuracy that is wanted."""
    iterate, schedule = run.iterate, run.schedule
    near = CENTRED * math.sqrt(max(run.pieces.competing, 1)) * iterate.mu
    negligible = min(schedule.steps, PATIENCE) * wanted_gap(run.goal, run.scales, iterate.objective)
    if schedule.failures and run.certificate.gap > run.certificate.allowance:  # the test needs a better centre
        near, negligible = near * 0.5**schedule.failures, 0.0
    return not -run.step.slope > max(max(near, negligible), run.scales.merit_rounding) or schedule.idle >= IDLE_STEPS


@kernel
def _no_root_in_sight(progress: Progress) -> bool:
    """Whether the last steps have hardly lowered F."""
    now, before = (progress.nit - 1) % HISTORY, (progress.nit - 1 - ROOT_STEPS) % HISTORY
    return progress.nit > ROOT_STEPS and progress.history[2 * now] > 0.9 * progress.history[2 * before]


@kernel
def barrier(run: PrimalDual) -> int:
    """One Newton step, and before it a cut of μ if x is centred."""
    iterate, penalties, count = run.iterate, run.penalties, max(run.pieces.competing, 1)
    estimate_rounding(run.pieces, run.stack.jacobian, iterate, run.scales)
    if vanishes(run):
        return CONVERGED
    if run.stack.approximate and run.stack.equations and _no_root_in_sight(run.progress):
        return HANDED_ON
    floor = max(wanted_gap(run.goal, run.scales, iterate.objective) / count, run.goal.mu_min)
    _mend_course(run, floor)
    if not factor_newton(run):
        return STUCK
    newton(run.system, iterate, run.step)
    if not _centred(run):
        return _take_step(run)
    last = iterate.mu <= 2 * floor
    if penalties_too_low(run) or (last and not feasible(run, iterate)):
        return _raise_penalties(run)
    # A large μ inflates the multipliers. Penalties that stayed as high would cost digits, and short steps.
    load = largest_load(run.pieces, run.stack.y, iterate.w)
    if penalties.growth > 1 and penalties.scaled_at != iterate.mu and load < 1e-3:
        scale_penalties(run, max(100 * load, 1 / penalties.growth))
        return RUNNING
    if last:
        return _at_the_floor(run)
    _lower_mu(run, floor)
    return _take_step(run)


@kernel
def true_curvature(run: PrimalDual) -> int:
    """The stage between approximate curvature and the elements' own Hessians."""
    run.stack.approximate, run.schedule.idle = False, 0
    return HANDED_ON if prepare(run) else STUCK
