"""The stage for linear elements: Mehrotra's predictor-corrector.

The problem is then a linear program, so steps need no merit function, and z need not be exact.
"""

import math

from ..._native import kernel
from ..._newton.assembly import assemble
from ..._newton.system import System
from ..._objective.pieces import copy_point, measure
from ..._sparse.vectors import add, copy, dot, fill, max_ratio, total
from ..rounding import estimate_rounding, wanted_gap
from ..run import CONVERGED, HANDED_ON, RUNNING, Iterate, Step, count_iteration, evaluate_point, smooth
from .certificate import certify
from .damping import factor_definite
from .multipliers import prepare
from .newton import factor_newton, newton, step_lengths
from .penalties import feasible
from .start import start_again
from .state import PrimalDual

RESIDUAL_LEFT = 1e-9  # the part of the first Σ u a that may be left
LEAST_LEFT = 1e-6  # no step aims at a smaller part of the gap
MOST_STEPS = 150
SPREAD = 1e9  # of the weights in the test for success
FAR = 2e4  # times the reach: a longer step means that the problem may be unbounded


@kernel
def _predict_and_correct(system: System, iterate: Iterate, step: Step) -> float:
    """Find the step, for a μ that falls with the cube of the part of the gap that a pure Newton step leaves.

    Returns the part of the way to the boundary that it may go.
    """
    u, s = iterate.u, iterate.s
    fill(step.target, 0.0)
    newton(system, iterate, step)
    left = step_lengths(iterate, step)
    iterate.mu = mu = max(left**3, LEAST_LEFT) * dot(u, s) / u.size
    trust = min(3 * step.primal_length * step.dual_length, 1.0)  # a blocked step says little about the product Δu Δs
    for p in range(u.size):
        step.target[p] = mu / s[p] + trust * step.u[p] * (step.u[p] / u[p] - 1)
    newton(system, iterate, step)
    step_lengths(iterate, step)
    return min(max(0.99, 1 - left), 0.9999)


@kernel
def _move(run: PrimalDual) -> bool:
    iterate, trial, step, u, s = run.iterate, run.trial, run.step, run.iterate.u, run.iterate.s
    if run.progress.nit >= MOST_STEPS or not factor_newton(run):
        return False
    inside = _predict_and_correct(run.system, iterate, step)
    primal, dual = inside * step.primal_length, inside * step.dual_length
    if not (min(primal, dual) > 1e-4 and max_ratio(step.d, run.scales.unit) < FAR * run.damping.reach):
        return False
    for p in range(u.size):
        s[p] += primal * (step.target[p] - step.u[p]) * s[p] / u[p]
        u[p] += dual * (step.u[p] - u[p])
    add(iterate.x, primal, step.d)
    add(iterate.f, primal, step.change)
    run.schedule.residual *= 1 - dual
    copy(trial.x, iterate.x)
    copy(trial.f, iterate.f)
    measure(run.pieces, trial)
    iterate.objective, iterate.penalised = trial.objective, trial.penalised
    count_iteration(run)
    return True


@kernel
def _near_the_end(run: PrimalDual) -> bool:
    iterate, gap = run.iterate, dot(run.iterate.u, run.iterate.s)
    if run.schedule.residual >= RESIDUAL_LEFT or gap > 1e-5 * run.scales.size + run.goal.tol * abs(iterate.objective):
        return False
    estimate_rounding(run.pieces, run.stack.jacobian, iterate, run.scales)
    return gap <= wanted_gap(run.goal, run.scales, iterate.objective)


@kernel
def _soften(run: PrimalDual) -> bool:
    """Where the minimum is not unique, the barrier's weights cost digits. The test may use any, so cap them."""
    system, iterate, pieces = run.system, run.iterate, run.pieces
    if system.precise or system.loss < SPREAD:
        return True
    slack = total(iterate.s[: pieces.start[pieces.terms]]) / pieces.start[pieces.terms]
    for p in range(iterate.u.size):
        system.v[p] = min(
            iterate.u[p] / iterate.s[p], SPREAD * iterate.mu / slack**2 if p < pieces.start[pieces.terms] else math.inf
        )
    assemble(system, iterate)
    system.loss = 0.0
    return factor_definite(run)


@kernel
def predictor_corrector(run: PrimalDual) -> int:
    """Whenever it does not reach a certified end, it hands its point on."""
    iterate, trial = run.iterate, run.trial
    moved = _move(run)
    if moved and not _near_the_end(run):
        return RUNNING
    iterate.mu = dot(iterate.u, iterate.s) / iterate.u.size
    copy(trial.x, iterate.x)
    inside = evaluate_point(run.system, trial) and measure(run.pieces, trial)  # rounding may have put x on a bound
    if not (inside and feasible(run, trial)):  # a penalty that was too low may have led far astray
        start_again(run)
        return HANDED_ON
    fill(trial.height, 0.0)
    if moved and _soften(run) and certify(run, trial, iterate.u, True) == CONVERGED:
        copy_point(run.pieces, iterate, trial)
        return CONVERGED
    copy(iterate.f, trial.f)
    if not (smooth(run.pieces, iterate, iterate.mu) < math.inf and prepare(run)):
        start_again(run)
    return HANDED_ON
