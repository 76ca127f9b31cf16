"""How a run ends: when it is put to the test, what follows a failure, and which point it returns."""

import math

from ..._certificate.bound import FORGIVEN, complementarity, find_allowance, find_residual
from ..._certificate.feasibility import feasible, surely_feasible
from ..._certificate.search import adopt, certify, is_zero
from ..._elements.stack import EXACT, forget_stale, is_flat
from ..._native import Reals, kernel, seldom
from ..._objective.pieces import copy_point, measure
from ..._sparse.vectors import combine, copy, dot, fill
from ..rounding import estimate_rounding, measure_noise, wanted_gap, wanted_zero
from ..run import ACCEPTABLE, CONVERGED, INCONSISTENT, RESTORED, RUNNING, STUCK, evaluate_point
from .curvature import take_up
from .limits import ease_pull, first_slacks, has_rows, weigh
from .multipliers import prepare
from .newton import factor_newton
from .penalties import restoring
from .state import PrimalDual

IDLE_STEPS = 3
MOST_FAILURES, MOST_RETURNS = 20, 3
FRUITLESS = 3  # failures after which noise is measured, and an acceptable point accepted


@kernel
def set_mu(run: PrimalDual, mu: float) -> None:
    run.iterate.mu, run.search.leeway, run.schedule.idle = mu, 0.0, 0
    ease_pull(run)
    weigh(run, run.iterate)
    prepare(run)


@kernel
def widen(run: PrimalDual, mu: float) -> None:
    """A wider barrier needs a wider interior."""
    if mu > run.iterate.mu:
        run.limits.relaxed = (
            run.limits.relaxed if run.limits.settled else min(run.limits.relaxed * mu / run.iterate.mu, 1.0)
        )
    set_mu(run, max(mu, run.iterate.mu))


@kernel
def tolerance(run: PrimalDual) -> float:
    """The least fall in F, from the iterate, that would belie a success there."""
    find_allowance(run.certificate, run.iterate)
    return run.certificate.allowance + FORGIVEN * run.certificate.rounding


@kernel
def _above_the_best(run: PrimalDual, value: float) -> bool:
    """Flat elements have no other valley, and their lower points may owe that to rounding."""
    room = run.certificate.allowance + FORGIVEN * run.progress.best_rounding
    return value - run.progress.best > room and not is_flat(run.stack)


@kernel
def _fresh_trial(run: PrimalDual) -> bool:
    """The iterate again, with values just as the elements return them."""
    copy_point(run.pieces, run.trial, run.iterate)
    fill(run.trial.height, 0.0)
    return evaluate_point(run.system, run.trial) and measure(run.pieces, run.trial)


@kernel
def _verdict(run: PrimalDual) -> int:
    """What it means that the trial has passed the test. RUNNING unless the run ends there."""
    certificate, trial = run.certificate, run.trial
    if restoring(run.pieces):
        outcome = INCONSISTENT if trial.penalised - trial.objective > 2 * certificate.allowance else RESTORED
        outcome = RESTORED if feasible(certificate, trial) else outcome
    elif not surely_feasible(certificate, trial) or _above_the_best(run, trial.penalised):
        return RUNNING
    else:
        unavoidable = max(certificate.allowance - run.goal.accuracy * abs(trial.penalised), 0.0) + certificate.earned
        reached = certificate.gap <= 10 * wanted_gap(run.goal, run.scales, trial.penalised) + unavoidable
        outcome = CONVERGED if reached and not run.stack.single else ACCEPTABLE
    return outcome


@kernel
def put_to_test(run: PrimalDual, u: Reals) -> int:
    """It needs Newton's matrix factored at the iterate, which takes fresh values if the run ends."""
    run.schedule.tested, run.schedule.narrow = True, False
    if not (_fresh_trial(run) and certify(run.certificate, run.trial, run.iterate, u)):
        return RUNNING
    outcome = _verdict(run)
    if outcome == RUNNING or (outcome == ACCEPTABLE and run.schedule.failures < FRUITLESS and not run.stack.single):
        return RUNNING
    copy_point(run.pieces, run.iterate, run.trial)
    return outcome


@kernel
def vanishes(run: PrimalDual) -> bool:
    """Whether F is zero, and cannot be negative. That test needs no matrix."""
    if abs(run.iterate.penalised) > max(wanted_zero(run.scales), run.scales.rounding) or restoring(run.pieces):
        return False
    if not (run.schedule.fit and _fresh_trial(run) and is_zero(run.certificate, run.trial)):
        return False
    if _verdict(run) == RUNNING:
        return False
    copy_point(run.pieces, run.iterate, run.trial)
    return True


@kernel
def conclude(run: PrimalDual) -> int:
    """Put the last centre to the test. If it fails, make the barrier wide enough to follow what the test has seen."""
    iterate, schedule, certificate, count = run.iterate, run.schedule, run.certificate, max(run.pieces.competing, 1)
    outcome = put_to_test(run, run.step.u)
    if outcome != RUNNING:
        return outcome
    if abs(run.trial.penalised - iterate.penalised) > run.scales.merit_rounding:
        copy(iterate.f, run.trial.f)  # the iterate's values still carry the rounding of a larger x
    if iterate.penalised < schedule.failed_at - certificate.allowance - certificate.rounding:
        schedule.failures, schedule.failed_at = 0, iterate.penalised
    schedule.failures += 1
    run.damping.ridged, run.damping.untested = True, certificate.decrement > certificate.allowance
    if schedule.failures == FRUITLESS:
        measure_noise(run)
    # Against the barrier's curvature, a slope that can gain g shows as a decrement of g² / μ.
    seen = max(certificate.gap, certificate.decrement)
    gain = min(math.sqrt(seen * iterate.mu), max(abs(iterate.penalised), certificate.allowance))
    narrower = max(max(0.1 * iterate.mu, 0.5 * run.scales.rounding / count), run.goal.mu_min)
    if run.pieces.blocks.norms and -run.step.slope > iterate.mu and schedule.failures < FRUITLESS:
        schedule.idle = 0  # away from the centre, the multiplier of a norm is too long
    elif schedule.failures == 1:
        widen(run, gain / count)
    else:  # or else it is the barrier's own slope that the test has seen
        set_mu(run, min(iterate.mu, narrower) if schedule.failures <= FRUITLESS else iterate.mu)
    return STUCK if schedule.failures > MOST_FAILURES else RUNNING


@kernel
def _move_to(run: PrimalDual, x: Reals) -> bool:
    copy(run.iterate.x, x)
    if not evaluate_point(run.system, run.iterate):
        return False
    if has_rows(run.pieces):
        first_slacks(run, True)
    return weigh(run, run.iterate) < math.inf and prepare(run)


@kernel
def lower_valley(run: PrimalDual) -> bool:
    """If the barrier has led out of a lower valley, go back there with one too narrow to do so again."""
    iterate, progress = run.iterate, run.progress
    depth = iterate.penalised - progress.best
    if not depth > run.scales.merit_rounding or run.schedule.returns >= MOST_RETURNS:
        return False
    find_allowance(run.certificate, iterate)
    if not _above_the_best(run, iterate.penalised):
        return False
    run.schedule.returns += 1
    iterate.mu, run.search.leeway, run.schedule.idle = 0.1 * depth / max(run.pieces.competing, 1), 0.0, 0
    if run.schedule.returns > 1:
        iterate.mu *= 1e-3 ** (run.schedule.returns - 1)
    copy(run.search.origin, iterate.x)
    if not _move_to(run, progress.best_x):
        _move_to(run, run.search.origin)
    return True


@seldom
def certify_at(run: PrimalDual, x: Reals) -> int:
    """Move the iterate to any x, and put it to the test there. Returns STUCK if it cannot be made."""
    iterate, certificate = run.iterate, run.certificate
    take_up(run, EXACT)
    forget_stale(run.stack)
    if _move_to(run, x):
        estimate_rounding(run)
        if factor_newton(run) and _fresh_trial(run):
            passed = certify(certificate, run.trial, iterate, iterate.u)
            certificate.gap = certificate.gap if certificate.balanced else math.inf
            return _verdict(run) if passed else RUNNING
    adopt(certificate, iterate, iterate.u)
    certificate.gap, certificate.optimality, certificate.allowance = math.inf, math.inf, 0.0
    return STUCK


@seldom
def judge_nearby(run: PrimalDual, x: Reals) -> bool:
    """After a success: move to x, and tell whether the same multipliers and lower bound make that one too."""
    iterate, certificate, way = run.iterate, run.certificate, run.search.bend
    lower = iterate.penalised - certificate.gap
    combine(way, x, -1.0, iterate.x)
    copy(iterate.u, certificate.u)
    if not _move_to(run, x):
        return False
    find_allowance(certificate, iterate)
    find_residual(certificate, iterate)
    certificate.gap = max(iterate.penalised - lower, 0.0)
    misfit = complementarity(certificate, iterate) + 0.5 * abs(dot(certificate.gradient, way))
    return max(certificate.gap, misfit) <= certificate.allowance + certificate.earned and feasible(certificate, iterate)


@kernel
def settle(run: PrimalDual) -> None:
    """Leave the iterate at the point to return: the best one after a failure, and the start if that was optimal."""
    iterate, progress, end, gap = run.iterate, run.progress, run.search.origin, run.certificate.gap
    copy(end, iterate.x)
    if progress.outcome in (CONVERGED, ACCEPTABLE):
        if 0 < iterate.penalised - run.start.objective <= run.certificate.allowance and not judge_nearby(
            run, run.start.x
        ):
            judge_nearby(run, end)
            run.certificate.gap = gap
    elif progress.outcome != INCONSISTENT:
        lower = progress.best < iterate.penalised
        certify_at(run, progress.best_x if lower and not restoring(run.pieces) else end)
