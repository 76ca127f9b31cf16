"""The stage for linear elements: Mehrotra's predictor-corrector.

The problem is then a linear program, or with squares and norms a conic one. So steps need no merit function, and z
need not be exact.
"""

import math

from ..._certificate.feasibility import feasible
from ..._elements.stack import evaluate
from ..._native import kernel, short
from ..._objective.blocks import derive_values
from ..._objective.pieces import measure
from ..._sparse.vectors import EPS, add, copy, dot, fill, max_ratio
from ..rounding import estimate_rounding, wanted_gap
from ..run import CONVERGED, HANDED_ON, JAMMED, RESTORED, RUNNING, evaluate_point
from .arc_search import INSIDE
from .cones import correct_cones, gap_across, longest_in_cones, move_cones, turn_pieces
from .ending import put_to_test, vanishes
from .limits import adapt_regularisation, cost_of_residuals, end_iteration, has_rows, set_pull, weigh
from .multipliers import prepare
from .newton import REFINEMENTS, factor_newton, limit_lengths, newton, step_lengths
from .penalties import outbid, restored
from .start import start_again
from .state import PrimalDual

MOST_STEPS = 150
KEPT = 0.1  # the part of its slack and multiplier that a mended piece keeps, until the steps converge faster
PAYS = 0.8  # a step that leaves more of the gap ends the mending, which could otherwise go in circles
FAR = 2e4  # times the reach: a longer step means that the problem may be unbounded


@kernel
def _gap(run: PrimalDual) -> float:
    return dot(run.iterate.u, run.iterate.s) + gap_across(run)


@kernel
def _tie_lengths(run: PrimalDual, first: int) -> None:
    """Norms and squares tie the multipliers to x, so both go as far. Norms count from the `first` piece on."""
    step = run.step
    if run.pieces.blocks.count:
        length = min(min(step.primal_length, step.dual_length), longest_in_cones(run, first))
        step.primal_length = step.dual_length = length


@kernel
def _predict_and_correct(run: PrimalDual) -> float:
    """Find the step, for a μ that falls with the cube of the part of the gap that a pure Newton step leaves.

    Returns that part.
    """
    pieces, iterate, step, u, s = run.pieces, run.iterate, run.step, run.iterate.u, run.iterate.s
    equations = step.target[pieces.start[pieces.groups] : pieces.first_slack]
    fill(step.target, 0.0)
    fill(step.across[: pieces.blocks.across.size], 0.0)
    newton(run, 0)
    left = step_lengths(pieces, iterate, step)
    _tie_lengths(run, 0)
    left = max(1 - step.primal_length if pieces.blocks.count else left, 1e-4)  # rounding blurs a smaller part
    gap = left**3 * _gap(run)
    if has_rows(pieces):  # slacks that are far smaller than the residuals would keep those from vanishing
        gap += left**3 * cost_of_residuals(run)
        gap = max(gap, min(0.1 * wanted_gap(run.goal, run.scales, iterate.penalised), dot(u, s)))
    iterate.mu = mu = gap / (u.size - equations.size)
    trust = min(3 * step.primal_length * step.dual_length, 1.0)  # a blocked step says little about the product Δu Δs
    for p in range(u.size):
        step.target[p] = mu / s[p] + trust * step.u[p] * (step.u[p] / u[p] - 1)
    fill(equations, 0.0)
    if pieces.blocks.norms:
        correct_cones(run)
    newton(run, REFINEMENTS)
    step.forced = False
    limit_lengths(pieces, u, step, 2 * run.schedule.mended)
    _tie_lengths(run, 2 * run.schedule.mended)
    return left


@kernel
def _keep_inside(run: PrimalDual) -> None:
    """A slack that is below the last digit of its bound must not put x on it."""
    pieces, x = run.pieces, run.iterate.x
    for p in range(pieces.element.size, pieces.slope.size):
        j, sign = pieces.variable[p - pieces.element.size], pieces.slope[p]
        if not sign * x[j] + pieces.offset[p] < 0:
            x[j] = -sign * (pieces.offset[p] + max(run.iterate.s[p], EPS * abs(pieces.offset[p])))


@kernel
def _move_pairs(run: PrimalDual, first: int, primal: float, dual: float, kept: float) -> None:
    """A pair has a z of its own, so it need not hold up the step. Its z rises instead, and its multipliers are clipped,
    until each has `kept` so much of itself. The next step removes the residual that this leaves."""
    step, u, s = run.step, run.iterate.u, run.iterate.s
    for i in range(first, run.schedule.mended):
        p, q = 2 * i, 2 * i + 1
        one = s[p] + primal * (step.target[p] - step.u[p]) * s[p] / u[p]
        two = s[q] + primal * (step.target[q] - step.u[q]) * s[q] / u[q]
        rise = max(max(kept * s[p] - one, kept * s[q] - two), 0.0)
        s[p], s[q] = max(one + rise, kept * s[p]), max(two + rise, kept * s[q])
        one, two = u[p] + dual * (step.u[p] - u[p]), u[q] + dual * (step.u[q] - u[q])
        clipped = max(kept * u[p] - one, 0.0) - max(kept * u[q] - two, 0.0)
        u[p], u[q] = max(one + clipped, kept * u[p]), max(two - clipped, kept * u[q])


@kernel
def _move(run: PrimalDual) -> bool:
    pieces, iterate, trial, step, u, s = run.pieces, run.iterate, run.trial, run.step, run.iterate.u, run.iterate.s
    if run.schedule.linear_steps >= MOST_STEPS or not (turn_pieces(run) and factor_newton(run)):
        return False
    run.limits.relaxed *= run.limits.settled  # these steps need no interior, and no pull
    fill(run.limits.pull, 0.0)
    left = _predict_and_correct(run)
    primal, dual = max(INSIDE, 1 - left) * step.primal_length, max(INSIDE, 1 - left) * step.dual_length
    if not (min(primal, dual) > 1e-4 and max_ratio(step.d, run.scales.unit) < FAR * run.damping.reach):
        return False
    kept, before = min(left, KEPT), _gap(run) if run.schedule.mended else 0.0
    summed = move_cones(run, dual, kept)
    _move_pairs(run, summed, primal, dual, kept)
    for p in range(2 * run.schedule.mended, u.size):
        s[p] += primal * (step.target[p] - step.u[p]) * s[p] / u[p]
        u[p] += dual * (step.u[p] - u[p])
    fill(s[pieces.start[pieces.groups] : pieces.first_slack], 0.0)
    add(iterate.x, primal, step.d)
    add(iterate.f, primal, step.change)
    derive_values(pieces.blocks, iterate.f)
    _keep_inside(run)
    if run.schedule.mended and _gap(run) > PAYS * before:
        run.schedule.mended = 0
    if has_rows(pieces):
        evaluate(run.stack, iterate.x, iterate.f)  # their residuals need all digits
        estimate_rounding(run)
        adapt_regularisation(run)
    run.schedule.linear_steps += 1
    copy(trial.x, iterate.x)
    copy(trial.f, iterate.f)
    measure(pieces, trial)
    for i in range(pieces.groups if has_rows(pieces) else 0):  # nor may the slacks keep the errors of a larger x
        own = s[pieces.start[i] : pieces.start[i + 1]]
        height = own[0]
        for p in short(1, own.size):
            height = min(height, own[p])
        for p in short(0, own.size):
            own[p] = trial.s[pieces.start[i] + p] + height
    iterate.objective, iterate.penalised = trial.objective, trial.penalised
    end_iteration(run)
    return True


@kernel
def _near_the_end(run: PrimalDual) -> bool:
    iterate, gap = run.iterate, _gap(run)
    if gap > 1e-5 * run.scales.size + run.goal.tol * abs(iterate.penalised):
        return False
    estimate_rounding(run)
    met = not has_rows(run.pieces) or feasible(run.certificate, iterate)
    return met and gap + cost_of_residuals(run) <= wanted_gap(run.goal, run.scales, iterate.penalised)


@kernel
def predictor_corrector(run: PrimalDual) -> int:
    """Whenever it does not reach a certified end, it hands its point on."""
    pieces, iterate = run.pieces, run.iterate
    moved = _move(run)
    if restored(run):
        return RESTORED
    if vanishes(run):
        return CONVERGED
    if outbid(run):
        return JAMMED
    if moved and not _near_the_end(run):
        return RUNNING
    iterate.mu = _gap(run) / pieces.competing
    outcome = put_to_test(run, iterate.u) if moved else RUNNING
    if outcome != RUNNING:
        return outcome
    if run.schedule.mended:  # the residual that mending leaves may be at fault
        run.schedule.mended = 0
        return RUNNING
    if has_rows(pieces) and not feasible(run.certificate, iterate):
        return JAMMED
    set_pull(run)
    if not (evaluate_point(run.system, iterate) and weigh(run, iterate) < math.inf and prepare(run)):
        start_again(run)
    return HANDED_ON
