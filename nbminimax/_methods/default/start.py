"""The first iterate: the scales, the slacks, μ and the multipliers."""

import math

from ..._certificate.bound import never_negative
from ..._certificate.feasibility import within
from ..._elements.stack import OMITTED, curvature_diagonal, forget, is_flat
from ..._native import Reals, kernel, seldom, short
from ..._newton.solving import MOST_LOSS
from ..._objective.blocks import size_of_element
from ..._objective.pieces import Pieces, Point, balance, measure
from ..._sparse.vectors import copy, dot, fill, max_abs
from ..rounding import estimate_rounding
from ..run import HANDED_ON, RUNNING, evaluate_point, linearise, remember
from ..scaling import find_scales, size_of_values
from .damping import REACH
from .limits import FIRST_DELTA, PUSH, find_tolerances, first_slacks, has_rows, room, size_of_limit, weigh
from .linear_start import equilibrate_units, start_linear
from .multipliers import aim, prepare, recall
from .penalties import restoring, set_penalties
from .state import PrimalDual

FIRST_GAP = 10.0  # the first μ times the number of pieces, over the size of F
SMOOTH_GAP = 1.0  # the same where F is smooth as it is, and only limits need the barrier
LEAST_WARM_GAP = 1e-6  # over the size of F
FIRST_CAP = 0.6  # in units


@kernel
def _centre(run: PrimalDual, mu: float, earlier: float) -> bool:
    """Start at this μ, with that share of the earlier multipliers."""
    iterate, target = run.iterate, run.step.target
    iterate.mu = mu
    first_slacks(run, earlier > 0)
    weigh(run, iterate)
    aim(run.pieces, iterate, target)
    for p in range(target.size):
        if run.pieces.start[run.pieces.groups] <= p < run.pieces.first_slack:
            size = size_of_limit(run, p)  # with a multiplier of zero, an equation's curvature would not even show
            iterate.u[p] = iterate.u[p] if earlier else 1e-8 * mu / (size if size else 1.0)
        else:
            iterate.u[p] = earlier * iterate.u[p] + (1 - earlier) * target[p] if earlier else target[p]
    return prepare(run)


@kernel
def gap_left(pieces: Pieces, point: Point, u: Reals) -> float:
    """Σ |u s| for the true slacks, after `measure`."""
    result = dot(u[: pieces.start[pieces.groups]], point.s)
    for p in range(pieces.start[pieces.groups], u.size):
        result += abs(u[p] * room(pieces, point, p))
    return result


@seldom
def _leave_bounds(run: PrimalDual, mu: float) -> None:
    """Give the bounds slacks that suit μ and their multipliers, and the residuals that are to be removed."""
    pieces, iterate, x, least = run.pieces, run.iterate, run.trial.x, 0.0
    for p in range(pieces.start[pieces.groups], pieces.element.size):
        free = room(pieces, iterate, p)
        least = max(least, 0.1 * (abs(free) if p < pieces.first_slack else -free) / size_of_limit(run, p))
    copy(x, iterate.x)
    for p in range(pieces.element.size, iterate.s.size):
        size = size_of_limit(run, p)
        wanted = min(max(mu / iterate.u[p], least * size), PUSH * size)
        x[pieces.variable[p - pieces.element.size]] -= pieces.slope[p] * max(wanted - iterate.s[p], 0.0)
    for p in range(pieces.element.size, iterate.s.size):  # in a narrow box that was too far
        j = pieces.variable[p - pieces.element.size]
        x[j] = (
            x[j]
            if pieces.slope[p] * (x[j] - iterate.x[j]) < iterate.s[p]
            else iterate.x[j] + 0.5 * pieces.slope[p] * iterate.s[p]
        )
    if evaluate_point(run.system, run.trial):
        copy(iterate.x, x)
        copy(iterate.f, run.trial.f)


@kernel
def centre_warm(run: PrimalDual) -> bool:
    """The barrier is a few times as wide as the gap that the earlier multipliers leave."""
    pieces, iterate = run.pieces, run.iterate
    gap, size = gap_left(pieces, iterate, iterate.u), size_of_values(pieces, iterate)
    # In a linear l1 problem many residuals change sign. That takes a wide barrier, or one step for each of them.
    linear_l1 = pieces.pairs == pieces.terms and not run.stack.curved
    # In any other linear problem, large multipliers on pieces that have become idle would block the first steps.
    width, earlier = (35.0, 0.4) if linear_l1 else (4.0, 0.45 if run.stack.curved else 0.1)
    # A change as large as the values leaves the multipliers stale, and a gap that is wide enough as it is.
    fresh = size / (size + 1.5 * gap) if size else 1.0
    mu = max(width * math.sqrt(fresh) * gap, LEAST_WARM_GAP * (size if size else 1.0)) / iterate.u.size
    mu = run.goal.mu_start if run.goal.mu_start else mu
    if has_rows(pieces):
        _leave_bounds(run, mu)
    return _centre(run, mu, earlier * fresh)


@kernel
def _first_mu(run: PrimalDual, size: float) -> float:
    if run.goal.mu_start:
        return run.goal.mu_start
    if run.pieces.competing == 0:  # a smooth problem needs no barrier
        return 1e-3 * run.goal.tol * size
    pieces, own = run.pieces, run.pieces.start[run.pieces.groups]
    gap = SMOOTH_GAP if own == pieces.groups or pieces.knee.size else FIRST_GAP
    return gap * size / (own + run.iterate.u.size - pieces.first_slack)


@kernel
def _clear(run: PrimalDual) -> None:
    """Nothing of an earlier solve may remain."""
    schedule, damping, search, system, limits = run.schedule, run.damping, run.search, run.system, run.limits
    schedule.cut, schedule.failed_at = 1.0, math.inf
    schedule.steps = schedule.idle = schedule.failures = schedule.returns = 0
    schedule.tested, schedule.linear_steps, schedule.fit = False, 0, never_negative(run.pieces)
    schedule.mended = 0 if has_rows(run.pieces) else run.pieces.pairs
    schedule.before, limits.least_residual = math.inf, math.inf
    limits.first_curvature = limits.delta_before = 0.0
    limits.delta, limits.raised, limits.left, limits.jams = FIRST_DELTA, 1.0, 0.0, 0
    schedule.receding, schedule.watched_at, schedule.watched_value = False, run.progress.nit, math.inf
    run.curvature.felt = run.curvature.marquardt = 0.0
    damping.ridged = damping.singular = False
    fill(limits.weight, 0.0)
    fill(damping.ridge, 0.0)
    fill(damping.pull, 0.0)
    fill(run.iterate.s, 0.0)
    damping.reach, damping.shift, damping.last_shift = REACH, 0.0, 0.0
    search.cap, search.leeway = FIRST_CAP if run.stack.curved else 1e6, 0.0
    system.precise, system.tolerated, system.loss = False, MOST_LOSS, 0.0
    run.scales.size, run.scales.rounding = run.start.size, 0.0
    fill(run.scales.noise, 0.0)
    fill(run.scales.measured, 0.0)
    fill(run.scales.unit, max(1.0, max_abs(run.iterate.x)))
    forget(run.stack)
    run.step.forced = False
    run.scales.squared = run.pieces.blocks.count - run.pieces.blocks.norms == run.pieces.start[run.pieces.terms]
    run.scales.squared |= max_abs(run.pieces.knee) > 0


@seldom
def _unit_change(run: PrimalDual) -> float:
    """What a move of one unit in every variable may do to F."""
    pieces, result = run.pieces, 0.0
    for p in range(pieces.start[pieces.terms]):
        size = size_of_element(pieces.blocks, run.stack.jacobian, pieces.element[p], run.scales.unit)
        result += run.iterate.u[p] * abs(pieces.slope[p]) * size
    curvature_diagonal(run.stack, run.work)
    for j in range(run.work.size):
        result += PUSH * abs(run.work[j]) * run.scales.unit[j] ** 2
    return result


@kernel
def _set_out(run: PrimalDual, warm: bool) -> bool:
    """From the iterate's x and f. Returns whether the derivatives there are finite."""
    pieces, iterate, scales = run.pieces, run.iterate, run.scales
    _clear(run)
    run.schedule.narrow = warm
    if run.schedule.fit and run.stack.curved and len(run.stack.plain) and not warm:
        run.stack.level = OMITTED
    fill(iterate.w[pieces.terms :], 1e-50)  # until the size of F is known
    measure(pieces, iterate)
    size = size_of_values(pieces, iterate)
    iterate.mu = _first_mu(run, size if size else 1.0)
    if warm:  # the first stage centres it
        recall(pieces, run.start, iterate, iterate.u, run.system.r)
    elif has_rows(pieces):  # their slacks and multipliers have to wait for the units
        balance(pieces, iterate.w, iterate.u)
    if not (linearise(run.system, iterate, iterate.u) if warm or has_rows(pieces) else _centre(run, iterate.mu, 0.0)):
        return False
    find_scales(run)
    if pieces.start[pieces.terms] < pieces.element.size and not run.stack.curved:
        equilibrate_units(run)
    if has_rows(pieces) and not run.start.size:  # meeting the constraints may take a move of a whole unit
        scales.size = max(scales.size, PUSH * _unit_change(run))
    find_tolerances(run)
    estimate_rounding(run)
    if not restoring(pieces) and iterate.penalised < run.progress.best and within(run.certificate, iterate, 0.0):
        remember(run)
    if has_rows(pieces) and not (warm or run.stack.curved):  # only linear elements show units that can be trusted
        _leave_bounds(run, math.inf)
    if restoring(pieces):
        set_penalties(run)
        size = scales.size = size_of_values(pieces, iterate)
        _centre(run, _first_mu(run, size), 0.0)
    elif not warm and (run.limits.pull.size or not (scales.size == size or run.goal.mu_start or pieces.competing == 0)):
        _centre(run, _first_mu(run, scales.size), 0.0)
    run.damping.untested = is_flat(run.stack)
    for j in range(0 if run.start.size and scales.first[0] else scales.first.size):
        scales.first[j] = min(max(abs(iterate.x[j]), scales.unit[j]), run.start.x_size)
    if restoring(pieces):
        remember(run)
    return True


@kernel
def find_effects(run: PrimalDual, effect: Reals) -> None:
    """By variable: its largest derivative in the objective, or in a constraint times that one's multiplier."""
    a, pieces = run.stack.jacobian, run.pieces
    fill(effect, 0.0)
    for p in short(0, a.indptr[pieces.first_limited]):
        effect[a.indices[p]] = max(effect[a.indices[p]], abs(a.data[p]))
    for k in range(pieces.first_limited, run.stack.y.size - pieces.blocks.count):
        for p in short(a.indptr[k], a.indptr[k + 1]):
            effect[a.indices[p]] = max(effect[a.indices[p]], abs(run.stack.y[k] * a.data[p]))


@kernel
def begin(run: PrimalDual) -> bool:
    """Start a solve from the iterate's x and f. Returns whether the derivatives there are finite."""
    run.stage, run.progress.outcome, run.progress.nit, run.system.decompositions = 0, RUNNING, 0, 0
    copy(run.start.x, run.iterate.x)
    run.progress.best, run.stack.bends = math.inf, run.stack.bends and run.start.size > 0
    finite = _set_out(run, run.start.warm)
    run.start.objective, run.schedule.plateaus = run.progress.best, 0
    find_effects(run, run.start.effect)
    return finite


@kernel
def start_at(run: PrimalDual, x: Reals, f: Reals) -> bool:
    copy(run.iterate.x, x)
    copy(run.iterate.f[: f.size], f)
    return begin(run)


@kernel
def linear_start(run: PrimalDual) -> int:
    """The stage before Mehrotra's steps on a program with constraints."""
    if start_linear(run):
        find_tolerances(run)
    else:
        start_again(run)
    return HANDED_ON


@kernel
def start_again(run: PrimalDual) -> None:
    """From the first x, and cold."""
    copy(run.iterate.x, run.start.x)
    evaluate_point(run.system, run.iterate)
    _set_out(run, False)
