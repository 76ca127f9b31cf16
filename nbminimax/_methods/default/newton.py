"""The primal-dual Newton step, and how far it can go."""

import math
import sys

from ..._elements.stack import curvature_times
from ..._native import Reals, kernel, reduction, seldom
from ..._newton.assembly import assemble
from ..._newton.solving import MOST_LOSS
from ..._newton.step import direction, follow
from ..._objective.blocks import add_block_multipliers
from ..._objective.pieces import Pieces, add_bound_terms, to_elements
from ..._sparse.rows import multiply_transposed
from ..._sparse.vectors import add, copy, dot, fill
from ..run import Iterate, Step
from .damping import factor_definite, set_ridge, undamp
from .limits import has_rows, residual, weigh_rows, worth_removing
from .state import PrimalDual

LATE = 1e-4  # the gap, over |F|, from which lost digits are put up with
ANY_FINITE = sys.float_info.max  # a solve that refinement has shown to be spoilt never is
REFINEMENTS = 2
SPOILT = 0.1  # the part of the decrement that a refinement may change


@kernel
def factor_newton(run: PrimalDual) -> bool:
    """Assemble and factor the matrix for v = u / s. Returns False if no shift makes it definite."""
    system, iterate, damping = run.system, run.iterate, run.damping
    for p in range(iterate.u.size):
        system.v[p] = iterate.u[p] / iterate.s[p]
    if has_rows(run.pieces):
        weigh_rows(run)
    # Near a minimum that is not unique, the barrier itself takes the digits, in directions in which F is level.
    # The test for success notices if they were others.
    late = iterate.mu * iterate.u.size < LATE * abs(iterate.penalised) and not run.schedule.tested
    system.tolerated = ANY_FINITE if late or (has_rows(run.pieces) and not run.schedule.tested) else MOST_LOSS
    set_ridge(run)
    assemble(system, iterate)
    if not factor_definite(run):
        return False
    if not damping.untested:
        return True
    damping.untested = False
    return undamp(run) or factor_definite(run)


@kernel
def _pull_of_ridge(run: PrimalDual) -> Reals:
    return run.damping.pull[: run.damping.pull.size if run.damping.ridged else 0]


@kernel
def _imbalance(run: PrimalDual, g: Reals) -> None:
    """What rounding has left of the equation for x: G d + Aᵀ u⁺, with the damping and the ridge."""
    system, pieces, step = run.system, run.pieces, run.step
    to_elements(pieces, step.u, system.y)
    add_block_multipliers(pieces.blocks, step.change, system.y)
    fill(system.y[system.y.size - pieces.blocks.count :], 0.0)
    multiply_transposed(run.stack.jacobian, system.y, g)
    add_bound_terms(pieces, step.u, g)
    curvature_times(run.stack, step.d, run.limits.d)
    for j in range(g.size):
        g[j] += run.limits.d[j] + system.damping[j] * step.d[j] + run.damping.pull[j]


@seldom
def _refine(run: PrimalDual, turns: int) -> None:
    """Refine the step against the matrix without δ, which is the proximal method of multipliers on the model.

    Each solve leaves the residual δ Δu in a row, for its own Δu. `left` is that, as a part of what there was to remove.
    """
    system, pieces, limits, step = run.system, run.pieces, run.limits, run.step
    first, last, more, now = pieces.start[pieces.groups], pieces.element.size, limits.more, 1e-300
    size = abs(dot(system.rhs, system.solution)) + run.iterate.mu * max(pieces.competing, 1)
    for p in range(first, last):
        more[p] = step.u[p] + run.iterate.mu * limits.pull[p] - run.iterate.u[p]
        now += abs(residual(run, run.iterate, p)) / limits.length[p]
    limits.residuals = now
    limits.left = math.inf
    for turn in range(turns):
        fill(limits.aim, 0.0)
        for p in range(first, last):
            limits.aim[p] = system.v[p] * limits.give[p] * more[p]
        _imbalance(run, run.work)
        direction(system, run.iterate, limits.aim, 0.0, run.work[: 0 if system.precise else run.work.size], limits.d)
        follow(system, run.iterate, limits.d, limits.change, limits.aim, more)
        if abs(dot(run.work, limits.d)) > SPOILT * size and not system.precise:
            system.loss = math.inf
        add(step.d, 1.0, limits.d)
        add(step.change, 1.0, limits.change)
        add(step.rise, 1.0, limits.aim)
        add(step.u, 1.0, more)
        before, limits.left = limits.left, 0.0
        for p in range(first, last):
            limits.left += worth_removing(run, limits.give[p] * more[p], p) / (now * limits.length[p])
        if limits.left < 1e-6:
            return
        if limits.left > 0.9 * before and run.stack.curved:
            # Rows that contradict each other add the same to their multipliers at every solve, to no effect.
            add(step.u[first : pieces.first_slack], -2.0 - turn, more[first:])


@kernel
def find_slope(run: PrimalDual) -> None:
    """That of B and the pull along the step, for the targets μ / s."""
    pieces, limits, step, first = run.pieces, run.limits, run.step, run.pieces.start[run.pieces.groups]
    step.slope = dot(step.target[:first], step.rise) + dot(_pull_of_ridge(run), step.d)
    for p in range(pieces.first_slack, limits.pull.size):
        step.slope -= (step.target[p] - run.iterate.mu * limits.pull[p]) * limits.ds[p]


@kernel
def _solve(run: PrimalDual, refinements: int) -> None:
    system, pieces, limits, iterate, step = run.system, run.pieces, run.limits, run.iterate, run.step
    aim, u, s, mu = limits.aim if limits.aim.size else step.target, iterate.u, iterate.s, iterate.mu
    copy(limits.aim, step.target)
    for p in range(pieces.start[pieces.groups], limits.aim.size):
        change = s[p] * (step.target[p] / u[p] - 1) if p >= pieces.first_slack else 0.0
        closing = residual(run, iterate, p)
        if p < pieces.element.size:
            aim[p] = u[p] + system.v[p] * (closing + change) - mu * limits.pull[p]
        else:
            aim[p] += system.v[p] * closing - mu * limits.pull[p]
    direction(system, iterate, aim, 1.0, step.force if step.forced else _pull_of_ridge(run), step.d)
    follow(system, iterate, step.d, step.change, step.rise, step.u)
    if has_rows(pieces) and refinements:
        _refine(run, refinements)


@kernel
def newton(run: PrimalDual, refinements: int) -> None:
    """The step for the multipliers `target`. The slacks change by (target - step.u) s / u."""
    limits, step, u, s, mu = run.limits, run.step, run.iterate.u, run.iterate.s, run.iterate.mu
    _solve(run, refinements)
    if run.system.loss == math.inf and not run.system.precise and factor_definite(run):
        _solve(run, refinements)
    for p in range(run.pieces.first_slack, limits.aim.size):
        step.u[p] += mu * limits.pull[p]
        limits.ds[p] = (step.target[p] - step.u[p]) * s[p] / u[p]
    find_slope(run)


@reduction
def _shortest(u: Reals, target: Reals, u_next: Reals, step: Step) -> None:
    primal, dual = 1 / step.primal_length, 1 / step.dual_length
    for p in range(u.size):
        inverse = 1 / u[p]
        primal, dual = max(primal, (u_next[p] - target[p]) * inverse), max(dual, 1 - u_next[p] * inverse)
    step.primal_length, step.dual_length = 1 / primal, 1 / dual


@reduction
def _products(u: Reals, s: Reals, target: Reals, u_next: Reals, primal: float, dual: float) -> float:
    result = 0.0
    for p in range(u.size):
        result += s[p] * (1 + primal * (target[p] - u_next[p]) / u[p]) * (u[p] + dual * (u_next[p] - u[p]))
    return result


@kernel
def limit_lengths(pieces: Pieces, u: Reals, step: Step, first: int) -> None:
    """Find the longest steps, up to 1, that keep s and u positive from the `first` piece on."""
    a, b = pieces.start[pieces.groups], pieces.first_slack
    step.primal_length = step.dual_length = 1.0
    _shortest(u[first:a], step.target[first:], step.u[first:], step)
    _shortest(u[b:], step.target[b:], step.u[b:], step)


@kernel
def step_lengths(pieces: Pieces, iterate: Iterate, step: Step) -> float:
    """The same for all pieces. Returns the part of Σ u s that they leave."""
    u, s, a, b = iterate.u, iterate.s, pieces.start[pieces.groups], pieces.first_slack
    limit_lengths(pieces, u, step, 0)
    then = _products(u[:a], s, step.target, step.u, step.primal_length, step.dual_length)
    then += _products(u[b:], s[b:], step.target[b:], step.u[b:], step.primal_length, step.dual_length)
    return then / dot(u, s)
