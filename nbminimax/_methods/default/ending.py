"""How a run ends: when it is put to the test, what follows a failure, and which point it returns."""

import math

from ..._native import Reals, kernel
from ..._objective.pieces import copy_point
from ..._sparse.vectors import combine, copy, dot
from ..rounding import estimate_rounding, measure_noise, wanted_zero
from ..run import ACCEPTABLE, CONVERGED, INCONSISTENT, RUNNING, STUCK, evaluate_point, remember, smooth
from .certificate import allowance, certify, complementarity, never_negative, take_gradient
from .multipliers import prepare
from .newton import factor_newton
from .penalties import feasible
from .state import PrimalDual

IDLE_STEPS = 3
MOST_FAILURES, MOST_RETURNS = 20, 3
FRUITLESS = 3  # failures after which noise is measured, and an acceptable point accepted


@kernel
def set_mu(run: PrimalDual, mu: float) -> None:
    run.iterate.mu, run.search.leeway, run.schedule.idle = mu, 0.0, 0
    smooth(run.pieces, run.iterate, mu)
    prepare(run)


@kernel
def _certify_afresh(run: PrimalDual, factored: bool) -> int:
    """The test, on values just as the elements return them. The iterate takes those if it succeeds."""
    iterate, trial = run.iterate, run.trial
    copy(trial.x, iterate.x)
    if not (evaluate_point(run.system, trial) and smooth(run.pieces, trial, iterate.mu) < math.inf):
        return RUNNING
    outcome = certify(run, trial, run.step.u, factored)
    if outcome == CONVERGED or (outcome == ACCEPTABLE and run.schedule.failures >= FRUITLESS):
        copy_point(run.pieces, iterate, trial)
        return outcome
    return RUNNING


@kernel
def vanishes(run: PrimalDual) -> bool:
    """Whether F is zero, and cannot be negative. That test needs no matrix."""
    iterate = run.iterate
    if abs(iterate.objective) > max(wanted_zero(run.scales), run.scales.rounding) or not feasible(run, iterate):
        return False
    return never_negative(run, run.step.u) and _certify_afresh(run, False) == CONVERGED


@kernel
def conclude(run: PrimalDual) -> int:
    """Put the last centre to the test. If it fails, make the barrier wide enough to follow what the test has seen."""
    iterate, schedule, certificate, count = run.iterate, run.schedule, run.certificate, max(run.pieces.competing, 1)
    outcome = _certify_afresh(run, True)
    if outcome != RUNNING:
        return outcome
    if iterate.penalised < schedule.failed_at - certificate.allowance:
        schedule.failures, schedule.failed_at = 0, iterate.penalised
    schedule.failures += 1
    if schedule.failures == FRUITLESS:
        measure_noise(run)
    # Against the barrier's curvature, a slope that can gain g shows as a decrement of g² / μ.
    gain = min(math.sqrt(certificate.gap * iterate.mu), max(abs(iterate.objective), certificate.allowance))
    set_mu(run, max(iterate.mu, gain / count) if schedule.failures == 1 else iterate.mu)
    return STUCK if schedule.failures > MOST_FAILURES else RUNNING


@kernel
def _move_to(run: PrimalDual, x: Reals) -> bool:
    iterate = run.iterate
    copy(iterate.x, x)
    return evaluate_point(run.system, iterate) and smooth(run.pieces, iterate, iterate.mu) < math.inf and prepare(run)


@kernel
def lower_valley(run: PrimalDual) -> bool:
    """If the barrier has led out of a lower valley, go back there with one too narrow to do so again."""
    iterate, progress = run.iterate, run.progress
    depth = iterate.penalised - progress.best
    if (
        not depth > allowance(run, iterate, iterate.u) + run.scales.merit_rounding
        or run.schedule.returns >= MOST_RETURNS
    ):
        return False
    run.schedule.returns += 1
    iterate.mu, run.search.leeway, run.schedule.idle = 0.1 * depth / max(run.pieces.competing, 1), 0.0, 0
    copy(run.search.origin, iterate.x)
    if not _move_to(run, progress.best_x):
        _move_to(run, run.search.origin)
    remember(progress, iterate)
    return True


@kernel
def certify_at(run: PrimalDual, x: Reals) -> int:
    """Move the iterate to any x, and put it to the test there. Returns STUCK if it cannot be made."""
    iterate, certificate = run.iterate, run.certificate
    if _move_to(run, x):
        estimate_rounding(run.pieces, run.stack.jacobian, iterate, run.scales)
        if factor_newton(run):
            return certify(run, iterate, iterate.u, True)
    copy(certificate.u, iterate.u)
    certificate.gap, certificate.optimality, certificate.allowance = math.inf, math.inf, 0.0
    return STUCK


@kernel
def judge_nearby(run: PrimalDual, x: Reals) -> bool:
    """After a success: move to x, and tell whether the same multipliers and lower bound make that one too."""
    iterate, certificate, way = run.iterate, run.certificate, run.search.bend
    lower = iterate.objective - certificate.gap
    combine(way, x, -1.0, iterate.x)
    copy(iterate.u, certificate.u)
    if not _move_to(run, x):
        return False
    estimate_rounding(run.pieces, run.stack.jacobian, iterate, run.scales)
    take_gradient(run)
    certificate.gap = max(iterate.objective - lower, 0.0)
    certificate.allowance = allowance(run, iterate, certificate.u)
    misfit = complementarity(run.pieces, iterate, certificate.u) + 0.5 * abs(dot(run.work, way))
    return max(certificate.gap, misfit) <= certificate.allowance and feasible(run, iterate)


@kernel
def settle(run: PrimalDual) -> None:
    """Leave the iterate at the point to return: the best one after a failure, and the start if that was optimal."""
    iterate, progress, end, gap = run.iterate, run.progress, run.search.origin, run.certificate.gap
    copy(end, iterate.x)
    if progress.outcome not in (CONVERGED, ACCEPTABLE):
        lower = progress.best < iterate.penalised and progress.outcome != INCONSISTENT
        certify_at(run, progress.best_x if lower else end)
    elif 0 < iterate.objective - run.start.objective <= run.certificate.allowance and not judge_nearby(
        run, run.start.x
    ):
        judge_nearby(run, end)
        run.certificate.gap = gap
