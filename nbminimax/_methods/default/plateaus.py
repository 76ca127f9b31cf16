"""Variables that have gone too far: onto a plateau, as the rate of an exponential that has died, or down a valley.

The optimality conditions hold on a plateau, but say nothing.
"""

import math

from ..._certificate.bound import RUNAWAY
from ..._certificate.rounding import zero_level
from ..._elements.stack import evaluate, is_flat
from ..._native import Reals, kernel, seldom, short
from ..._objective.blocks import derive_values
from ..._sparse.vectors import copy, fill, largest
from ..run import DIVERGED, PLATEAU, RECEDING, RUNNING, SWAMPED
from .ending import FRUITLESS, IDLE_STEPS, MOST_FAILURES
from .start import find_effects, start_again
from .state import PrimalDual

LOST = 1e-4  # the part of a variable's effect that is as good as none
MINOR = 1e-2  # an effect or a share of F below this part is not worth another start
SHRINK, SIZES = 0.25, 8  # a dead variable is tried at so many smaller sizes
ALIVE, IDLE, FADED = range(3)  # a variable with an effect, one with next to none, and one that had some at the start
WINDOW, SPENT = 20, 1e-5  # so many iterations that gain less than this part of F, while x runs away, are a crawl


@kernel
def _weigh_elements(run: PrimalDual, weight: Reals) -> None:
    """An inactive element of the objective counts too, but less. A constraint counts by its multiplier."""
    pieces = run.pieces
    fill(weight, 0.0)
    for i in range(pieces.groups):
        for p in short(pieces.start[i], pieces.start[i + 1]):
            active = run.certificate.u[p] > LOST * run.iterate.w[i] / (pieces.start[i + 1] - pieces.start[i])
            own = run.iterate.w[i] * abs(pieces.slope[p]) * (1.0 if active else LOST / MINOR)
            weight[pieces.element[p]] = max(weight[pieces.element[p]], own)
    for p in range(pieces.start[pieces.groups], pieces.element.size):
        weight[pieces.element[p]] = max(weight[pieces.element[p]], abs(run.certificate.u[p]))


@kernel
def _spread(run: PrimalDual, by_element: Reals, by_variable: Reals) -> None:
    """For each variable, the weighted sum of the magnitudes over its elements."""
    a, blocks = run.stack.jacobian, run.pieces.blocks
    fill(by_variable, 0.0)
    for k in range(by_element.size):
        b = k - blocks.first
        first, last = (blocks.begin[b], blocks.end[b]) if blocks.norms <= b < blocks.count else (k, k + 1)
        for p in short(a.indptr[first], a.indptr[last]):
            by_variable[a.indices[p]] += run.system.y[k] * abs(by_element[k])


@kernel
def _change_at_trial(run: PrimalDual, change: Reals) -> None:
    """By variable: how much its elements change on the way to the trial's x. Infinite if any value is."""
    pieces, x, moved, f = run.pieces, run.iterate.x, run.trial.x, run.trial.f
    for p in range(pieces.element.size, pieces.slope.size):  # not quite as far as a bound
        j, sign = pieces.variable[p - pieces.element.size], pieces.slope[p]
        moved[j] = x[j] + sign * min(sign * (moved[j] - x[j]), (1 - SHRINK**SIZES) * run.iterate.s[p])
    if not evaluate(run.stack, moved, f):
        fill(change, math.inf)
        return
    derive_values(pieces.blocks, f)
    for k in range(f.size):
        f[k] -= run.iterate.f[k]
    _spread(run, f, change)


@kernel
def _find_dead(run: PrimalDual, size: Reals, dead: Reals) -> bool:
    """Mark the variables that have lost their effect since the start, or have next to none, and find what they bear."""
    x, start, pieces, effect = run.iterate.x, run.start, run.pieces, run.work
    _weigh_elements(run, run.system.y)
    _spread(run, run.iterate.f, size)
    find_effects(run, effect)
    for j in range(x.size):
        size[j] = min(size[j], abs(run.iterate.objective))  # in a long sum, F dwarfs what any one variable can do
        idle = effect[j] * abs(x[j]) < MINOR * size[j] and abs(x[j]) > LOST * run.scales.first[j]
        idle &= size[j] > MINOR * abs(run.iterate.objective)
        dead[j] = FADED if effect[j] < LOST * start.effect[j] else IDLE if idle else ALIVE
    for p in range(pieces.element.size, pieces.slope.size):  # a bound may hold it there
        j = pieces.variable[p - pieces.element.size]
        dead[j] = 0.0 if run.iterate.s[p] < LOST * abs(x[j] - start.x[j]) else dead[j]
    for j in short(0, run.system.fixed.size):
        dead[run.system.fixed[j]] = 0.0
    return largest(dead) > 0


@seldom
def _any_revives(run: PrimalDual, size: Reals, dead: Reals) -> bool:
    """Whether dead variables change nothing by going as far again, but much by going back, or at a smaller size.

    That clears a variable at a flat minimum, or under an amplitude that is zero.
    """
    x, x0, moved, revived, waiting = run.iterate.x, run.start.x, run.trial.x, run.search.origin, run.search.more
    onward, change, tolerance = run.search.bend, run.work, run.certificate.allowance
    for j in range(x.size):
        moved[j] = (
            2 * x[j] - x0[j]
            if dead[j] == FADED and abs(x[j] - x0[j]) > 0.5 * abs(x[j])
            else 2 * x[j]
            if dead[j]
            else x[j]
        )
    _change_at_trial(run, onward)
    copy(revived, x0)
    for j in range(x.size):
        waiting[j] = dead[j] if onward[j] < LOST * size[j] else 0.0
    fill(dead, 0.0)
    for turn in range(SIZES + 1):
        if not largest(waiting):
            break
        for j in range(x.size):
            moved[j] = x[j] * SHRINK**turn if turn and waiting[j] else x0[j] if waiting[j] == FADED else x[j]
        _change_at_trial(run, change)
        for j in range(x.size):
            if moved[j] != x[j] and change[j] > max(tolerance, onward[j] / LOST):
                dead[j] = max(dead[j], turn == 0)
                if change[j] > size[j]:
                    dead[j], waiting[j], revived[j] = 1.0, 0.0, moved[j]
    return largest(dead) > 0


@kernel
def on_plateau(run: PrimalDual) -> bool:
    """Marks the variables that are in `away`, and leaves in the search's origin where they come to life."""
    if not run.stack.curved or abs(run.iterate.objective) <= run.certificate.allowance + run.certificate.rounding:
        return False
    return _find_dead(run, run.step.d, run.schedule.away) and _any_revives(run, run.step.d, run.schedule.away)


@seldom
def leave_plateau(run: PrimalDual) -> int:
    """Start again, once, with those variables alive. The plateau stays the best point until a lower one is found."""
    progress, plateau, level, borne = run.progress, run.search.bend, run.iterate.penalised, 0.0
    for j in range(plateau.size):
        borne += run.schedule.away[j] * run.step.d[j]
    run.schedule.plateaus += 1
    if run.schedule.plateaus > 1 or borne < MINOR * abs(level):
        return PLATEAU
    if level < progress.best:
        progress.best = level
        copy(progress.best_x, run.iterate.x)
    copy(run.start.x, run.search.origin)
    start_again(run)
    find_effects(run, run.start.effect)
    return RUNNING


@kernel
def watch_valley(run: PrimalDual) -> None:
    """Notice when variables that are far from their start go on growing for next to no gain, and mark them."""
    schedule, x, value = run.schedule, run.iterate.x, run.iterate.penalised
    swamp = -SWAMPED * run.scales.size
    if run.progress.nit < schedule.watched_at + WINDOW and not value < swamp <= schedule.watched_value:
        return
    swamped = max(value, schedule.watched_value) < swamp
    if swamped or abs(schedule.watched_value - value) < SPENT * abs(value):
        for j in range(x.size):
            schedule.away[j] = abs(x[j]) > max(RUNAWAY * run.scales.first[j], 1.01 * abs(schedule.watched_x[j]))
        schedule.receding = largest(schedule.away) > 0 and not is_flat(run.stack)
    if swamped and schedule.receding:
        run.progress.outcome = DIVERGED
    # F may stand still while the barrier moves x along a level floor, to where it falls again.
    moving = schedule.steps >= WINDOW and schedule.watched_merit - run.iterate.merit > WINDOW * run.iterate.mu
    gain = math.inf if moving else abs(schedule.watched_value - value)
    if gain < run.goal.tol * abs(value) + zero_level(run.scales) and schedule.steps >= WINDOW:
        schedule.idle = IDLE_STEPS  # noise that nobody has measured keeps the steps going
    if schedule.failures >= FRUITLESS and gain < run.certificate.allowance:
        schedule.idle, schedule.failures = IDLE_STEPS, MOST_FAILURES  # the next test is the last
    schedule.watched_at, schedule.watched_value, schedule.watched_merit = run.progress.nit, value, run.iterate.merit
    copy(schedule.watched_x, x)


@kernel
def name_failure(run: PrimalDual, outcome: int) -> int:
    """RECEDING, if variables have run far from their start."""
    for j in range(0 if run.schedule.receding else run.iterate.x.size):
        run.schedule.away[j] = abs(run.iterate.x[j]) > RUNAWAY * run.scales.first[j]
    return RECEDING if largest(run.schedule.away) > 0 and not is_flat(run.stack) else outcome
