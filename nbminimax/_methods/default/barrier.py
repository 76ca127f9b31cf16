"""The main stage: primal-dual Newton steps, judged by the primal merit function B(x; μ) with its exact z."""

import math

from ..._certificate.bound import passes, rests_on_curvature
from ..._certificate.feasibility import feasible
from ..._certificate.rounding import zero_level
from ..._elements.stack import EXACT, forget_stale
from ..._native import kernel
from ..._objective.pieces import copy_point
from ..._sparse.vectors import copy, fill
from ..rounding import estimate_rounding, wanted_gap
from ..run import ACCEPTABLE, CONVERGED, JAMMED, RESTORED, RUNNING, STUCK
from ..scaling import find_scales
from .arc_search import arc_search, linear_search, stretch
from .curvature import omitted, take_up, weigh_misses
from .damping import adapt_units
from .ending import IDLE_STEPS, conclude, lower_valley, set_mu, vanishes, widen
from .limits import (
    adapt_regularisation,
    choose_weights,
    cost_of_residuals,
    end_iteration,
    follow_mu,
    has_rows,
    weigh,
    weigh_afresh,
)
from .multipliers import aim, move_multipliers, prepare
from .newton import REFINEMENTS, factor_newton, find_slope, newton, step_lengths
from .penalties import outbid, restored, restoring
from .plateaus import SPENT, WINDOW, leave_plateau, name_failure, on_plateau, watch_valley
from .saddles import leave_saddle, may_be_saddle
from .start import FIRST_CAP
from .state import PrimalDual

CENTRED = 0.3  # μ falls once the Newton decrement is below this times √(pieces) μ
NARROW_STEPS = 15  # a warm start that takes longer was not near the solution
WIDE_GAP = 1e-4  # over the size of F: the least gap with which it then goes on
CRAWL = 10  # steps at one μ. It takes that many when the units no longer fit, so they are measured again
LEAST_CAP = 1e-12  # in units. Only an edge at which an element jumps makes steps so short
MOST_JAMS = 15  # steps that do not lower the residuals by a tenth
EXCURSION = 0.5  # of |F|: a rise above the best value that no useful barrier causes


@kernel
def _lower_mu(run: PrimalDual, floor: float) -> None:
    """Cut μ, and let the old slacks and factor predict the new centre. Cuts grow while one step follows each."""
    iterate, step, schedule = run.iterate, run.step, run.schedule
    easy = schedule.steps <= 1
    cut = min(max(0.3 * schedule.cut, 1e-3), 0.2) if easy else 0.2
    if run.pieces.competing == 0:  # there is no path to follow, and μ only damps the steps
        cut = 0.0
    elif run.damping.shift == 0:
        fill(step.target, 0.0)
        newton(run, 0)
        cut = min(cut, max(step_lengths(run.pieces, iterate, step), 0.1 * cut if easy else 0.1))
    iterate.mu, run.search.leeway = max(cut * iterate.mu, floor), 0.0
    schedule.cut, schedule.steps, schedule.idle = cut, 0, 0
    follow_mu(run, iterate.mu <= 2 * floor)
    aim(run.pieces, iterate, step.target)
    newton(run, REFINEMENTS)
    weigh(run, iterate)
    aim(run.pieces, iterate, step.target)
    find_slope(run)
    if step.slope >= cost_of_residuals(run):
        newton(run, REFINEMENTS)


@kernel
def _give_up_warmth(run: PrimalDual) -> None:
    """The warm start was not near the solution: go on with a barrier that lets x move."""
    pieces, size = max(run.pieces.competing, 1), run.scales.size
    run.schedule.narrow = False
    widen(run, min(max(-run.step.slope, WIDE_GAP * size), size) / pieces)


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
    end_iteration(run)
    for _ in range(30):
        if prepare(run):
            return RUNNING
        for j in range(origin.size):  # the derivatives are not finite here: go half of the way back
            trial.x[j] = 0.5 * (iterate.x[j] + origin[j])
        if weigh_afresh(run, trial) < math.inf:
            copy_point(run.pieces, iterate, trial)
    return STUCK


@kernel
def _take_step(run: PrimalDual) -> int:
    pieces, iterate, step, limits = run.pieces, run.iterate, run.step, run.limits
    held = False  # whether the step is mostly about the residuals
    if has_rows(pieces):
        held = (cost_of_residuals(run) > -step.slope or limits.left > 0.5 or limits.residuals > 0.1) and not feasible(
            run.certificate, iterate
        )
        if outbid(run):
            return JAMMED
        choose_weights(run)
    if not arc_search(run, linear_search(run)):
        run.schedule.idle = IDLE_STEPS  # no step helps, so x is as well centred as it can be
        return JAMMED if held else RUNNING
    if held and limits.residuals > 0.9 * limits.least_residual:
        limits.jams += 1
    else:
        limits.jams, limits.least_residual = 0, limits.residuals if held else math.inf
    if limits.jams >= MOST_JAMS << run.start.restorations**2:  # where restoring has not helped, patience may
        return JAMMED
    if has_rows(pieces):
        adapt_regularisation(run)
        weigh(run, run.trial)
    if omitted(run):
        weigh_misses(run)
        if run.curvature.felt == math.inf and not run.progress.nit:  # the first step picks the valley: take it with G
            run.search.cap = FIRST_CAP
            return RUNNING if prepare(run) else STUCK
    move_multipliers(run)
    return _advance(run)


@kernel
def _at_the_floor(run: PrimalDual) -> int:
    """At the last centre: look for a way on, and else put the point to the test."""
    if run.stack.level != EXACT:  # only true curvature can tell a minimum from a saddle, or from a long flat valley
        take_up(run, EXACT)
        run.schedule.idle = 0
        return RUNNING if prepare(run) else STUCK
    if lower_valley(run):
        return RUNNING
    if may_be_saddle(run) and leave_saddle(run):
        return _advance(run)
    outcome = conclude(run)
    if outcome not in (RUNNING, STUCK) and rests_on_curvature(run.certificate) and forget_stale(run.stack):
        set_mu(run, run.iterate.mu)  # in a narrow valley, the least error in G can pass for a minimum. Look again
        return RUNNING
    if outcome != RUNNING and not restoring(run.pieces) and on_plateau(run):
        return leave_plateau(run)
    if outcome == STUCK or (outcome == RUNNING and run.schedule.receding):
        return name_failure(run, STUCK)
    if outcome != RUNNING or not factor_newton(run):
        return outcome if outcome != RUNNING else STUCK
    newton(run, REFINEMENTS)
    return _take_step(run)


@kernel
def _mend_course(run: PrimalDual, floor: float) -> None:
    """Correct a μ or units that the steps so far have shown to be unsuitable."""
    iterate, schedule, best = run.iterate, run.schedule, run.progress.best
    rise = iterate.penalised - best if iterate.penalised > schedule.before else 0.0
    # The barrier of a squared hinge falls without end. Units that followed it would let it push x on for ever.
    pushed = run.pieces.outer != 0 and abs(iterate.penalised - schedule.before) < 0.01 * abs(run.step.slope)
    risen, schedule.before = min(rise, iterate.mu * run.pieces.competing) > EXCURSION * abs(best), iterate.penalised
    if schedule.narrow and run.progress.nit >= NARROW_STEPS and schedule.steps > 4:
        _give_up_warmth(run)
    elif iterate.mu < 1e-3 * floor:  # F has grown so much that this barrier is lost in rounding
        set_mu(run, floor)
    elif risen and run.stack.curved and has_rows(run.pieces):
        set_mu(run, max(0.1 * iterate.mu, floor))  # the barrier of a curved piece can push x away without end
    if run.stack.curved:
        watch_valley(run)
    if run.stack.curved and schedule.steps % CRAWL == CRAWL - 1 and not pushed:
        find_scales(run)


@kernel
def _centred(run: PrimalDual) -> bool:
    """Whether the Newton decrement is small beside μ, or, after a step, beside the accuracy that is wanted."""
    iterate, schedule = run.iterate, run.schedule
    near = CENTRED * math.sqrt(max(run.pieces.competing, 1)) * iterate.mu
    negligible = wanted_gap(run.goal, run.scales, iterate.penalised) if schedule.steps else 0.0
    if schedule.failures and not passes(run.certificate):  # the test needs a better centre
        near, negligible = near * 0.5**schedule.failures, 0.0
        near = min(near, iterate.mu) if run.pieces.blocks.norms else near
    negligible = max(negligible, SPENT / WINDOW * abs(iterate.penalised) if schedule.receding else 0.0)
    decrement = abs(run.step.slope) + cost_of_residuals(run) if has_rows(run.pieces) else -run.step.slope
    return not decrement > max(max(near, negligible), run.scales.merit_rounding) or schedule.idle >= IDLE_STEPS


@kernel
def barrier(run: PrimalDual) -> int:
    """One Newton step, and before it a cut of μ if x is centred."""
    iterate, scales = run.iterate, run.scales
    estimate_rounding(run)
    if vanishes(run):
        return ACCEPTABLE if run.stack.single else CONVERGED
    if restored(run):
        return RESTORED
    run.damping.ridged |= scales.rounding > 1e-2 * run.goal.accuracy * abs(iterate.penalised) + zero_level(scales)
    floor = max(wanted_gap(run.goal, scales, iterate.penalised) / max(run.pieces.competing, 1), run.goal.mu_min)
    _mend_course(run, floor)
    if not factor_newton(run):
        return STUCK
    newton(run, REFINEMENTS)
    if not _centred(run):
        return _take_step(run)
    if run.curvature.marquardt:  # a damped decrement does not show a centre
        run.curvature.marquardt = 0.0
        return RUNNING
    if iterate.mu > 2 * floor:
        _lower_mu(run, floor)
    elif not has_rows(run.pieces) or feasible(run.certificate, iterate):
        return _at_the_floor(run)
    else:
        relaxed = run.limits.relaxed
        follow_mu(run, True)
        if run.limits.relaxed < 0.5 * relaxed:
            set_mu(run, iterate.mu)
            return RUNNING
        if run.schedule.idle >= IDLE_STEPS:
            return JAMMED
    return _take_step(run)
