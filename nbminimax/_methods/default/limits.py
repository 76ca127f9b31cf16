"""Constraints and bounds: the slacks of the rows, their residuals, and what both add to the merit function.

A row r(x) ≤ 0 has a slack s > 0 of its own, and an equation has s = 0. The residual c = r + s vanishes only in the end.
"""

import math

from ..._certificate.feasibility import feasible, within
from ..._elements.stack import curvature_diagonal, is_linear
from ..._native import kernel, seldom, short
from ..._objective.pieces import Pieces, Point
from ..._sparse.rows import size_of_terms
from ..._sparse.vectors import EPS, dot, sum_logs
from ..run import count_iteration, evaluate_point, smooth
from .state import PrimalDual

FEASIBLE = 1e-9  # the violation that counts as none, both outright and as a part of its row's size
PUSH = 1e-2  # the least first slack, as a part of that size
RELAXED = 1e-2  # the part of the first residual that is left at the first μ. As it falls with μ, there is an interior
FIRST_DELTA = 1e-8  # the regularisation, for a row of length one against a curvature of one


@kernel
def has_rows(pieces: Pieces) -> bool:
    return pieces.start[pieces.groups] < pieces.element.size


@kernel
def room(pieces: Pieces, point: Point, p: int) -> float:
    """The true slack -r of a row or a bound."""
    count = pieces.element.size
    value = point.f[pieces.element[p]] if p < count else point.x[pieces.variable[p - count]]
    return -(pieces.slope[p] * value + pieces.offset[p])


@kernel
def residual(run: PrimalDual, point: Point, p: int) -> float:
    return point.s[p] - room(run.pieces, point, p) - run.limits.relaxed * run.limits.first_residual[p]


@kernel
def beyond_noise(run: PrimalDual, c: float, p: int) -> float:
    return max(abs(c) - run.scales.noise[run.pieces.element[p]], 0.0)


@kernel
def worth_removing(run: PrimalDual, c: float, p: int) -> float:
    """A row need not be met to within a small part of its own relaxation."""
    return max(beyond_noise(run, c, p) - RELAXED * abs(run.limits.relaxed * run.limits.first_residual[p]), 0.0)


@kernel
def weigh(run: PrimalDual, point: Point) -> float:
    """The merit of a point's x, f and rows' slacks: B, the pull on the slacks, and the weighted residuals."""
    pieces, limits, mu, s = run.pieces, run.limits, run.iterate.mu, point.s
    if not smooth(pieces, point, mu) < math.inf:
        return math.inf
    if limits.pull.size:
        point.infeasibility = 0.0
        for p in range(pieces.start[pieces.groups], pieces.element.size):
            s[p] -= min(residual(run, point, p), 0.0) if p >= pieces.first_slack else 0.0  # a slack may grow for free
            point.infeasibility += limits.weight[p] * beyond_noise(run, residual(run, point, p), p)
        pulled = dot(s[pieces.first_slack :], limits.pull[pieces.first_slack :])
        point.merit += mu * (pulled - sum_logs(s[pieces.first_slack : pieces.element.size])) + point.infeasibility
    return point.merit if abs(point.merit) < math.inf else math.inf


@kernel
def weigh_afresh(run: PrimalDual, point: Point) -> float:
    return weigh(run, point) if evaluate_point(run.system, point) else math.inf


@kernel
def end_iteration(run: PrimalDual) -> None:
    """End an iteration. Only a point that meets the constraints to rounding can be the best."""
    count_iteration(run, not has_rows(run.pieces) or within(run.certificate, run.iterate, 0.0))


@kernel
def size_of_limit(run: PrimalDual, p: int) -> float:
    """How far a row or a bound moves when every variable moves by its unit."""
    pieces = run.pieces
    if p >= pieces.element.size:
        return run.scales.unit[pieces.variable[p - pieces.element.size]]
    return size_of_terms(run.stack.jacobian, pieces.element[p], run.scales.unit)


@kernel
def find_tolerances(run: PrimalDual) -> None:
    pieces = run.pieces
    for p in range(pieces.start[pieces.terms], pieces.element.size):
        k = pieces.element[p]
        size = abs(run.iterate.f[k]) + size_of_limit(run, p) + max(-room(pieces, run.iterate, p), 0.0)
        run.certificate.negligible[k - pieces.first_limited] = FEASIBLE * (min(size, 1.0) if size else 1.0)


@kernel
def _negligible(run: PrimalDual, p: int) -> float:
    return run.certificate.negligible[run.pieces.element[p] - run.pieces.first_limited]


@kernel
def set_pull(run: PrimalDual) -> None:
    """So that the barrier leaves each slack where it is, unless that is next to nothing.

    A variable may move by its own size, so the slack of a bound far from zero counts as that large.
    """
    pieces, iterate = run.pieces, run.iterate
    for p in range(pieces.first_slack, run.limits.pull.size):
        least = (PUSH if run.stack.curved else 1.0) * size_of_limit(run, p)
        if p >= pieces.element.size:
            least = max(least, abs(iterate.x[pieces.variable[p - pieces.element.size]]))
        run.limits.pull[p] = 1 / max(iterate.s[p], least)


@kernel
def ease_pull(run: PrimalDual) -> None:
    """At a new μ, no pull may hold back a slack that has grown."""
    for p in range(run.pieces.first_slack, run.limits.pull.size):
        run.limits.pull[p] = min(run.limits.pull[p], 10 / run.iterate.s[p])


@kernel
def first_slacks(run: PrimalDual, warm: bool) -> None:
    """Slacks as large as the rows' distances from their limits, on whichever side. Warm, they suit the multipliers."""
    pieces, limits, iterate = run.pieces, run.limits, run.iterate
    limits.relaxed, limits.first_mu, limits.settled = 1.0 if pieces.competing else 0.0, iterate.mu, False
    for p in range(pieces.start[pieces.groups], limits.pull.size):
        free, size = room(pieces, iterate, p), size_of_limit(run, p)
        least = PUSH * (size if size else 1.0)
        if pieces.first_slack <= p < pieces.element.size:
            iterate.s[p] = max(abs(free), min(least, iterate.mu / iterate.u[p]) if warm else least)
        if p < pieces.element.size:
            # Rows that hold may have no interior either. A curved row's size says little, so it gets just enough to
            # open a way across it if it only touches its limit, as x² ≥ 0 does.
            spare = (1e-4 if warm else 1.0) * least  # a warm start has a narrow barrier
            spare = spare if is_linear(run.stack, pieces.element[p]) else 1e-6 * max(size, 1.0)
            limits.first_residual[p] = RELAXED * (-free if p < pieces.first_slack else max(-free, 0.0) + spare)
    set_pull(run)


@kernel
def follow_mu(run: PrimalDual, last: bool) -> None:
    """Let the relaxation fall with μ, and in the end below the tolerance."""
    pieces, limits, last = run.pieces, run.limits, last and not run.limits.settled
    limits.relaxed = limits.relaxed if limits.settled else min(limits.relaxed, run.iterate.mu / limits.first_mu)
    cost = 0.0
    for p in range(pieces.start[pieces.groups], pieces.element.size if last else 0):
        cost += abs(run.iterate.u[p] * limits.first_residual[p])
        limits.relaxed = min(limits.relaxed, 0.1 * _negligible(run, p) / abs(limits.first_residual[p]))
    if cost:
        limits.relaxed = min(limits.relaxed, run.iterate.mu * pieces.competing / cost)
    ease_pull(run)


@kernel
def _squared_length(run: PrimalDual, k: int) -> float:
    a, result = run.stack.jacobian, 0.0
    for p in short(a.indptr[k], a.indptr[k + 1]):
        result += (a.data[p] * run.scales.unit[a.indices[p]]) ** 2
    return result


@kernel
def _objective_scale(run: PrimalDual) -> float:
    """The largest slope or curvature of the objective, in units.

    Later curvature is left out: it grows with multipliers that inconsistent rows drive up, and they would with it.
    """
    blocks, unit, limits = run.pieces.blocks, run.scales.unit, run.limits
    if not limits.first_curvature:
        curvature_diagonal(run.stack, run.work)
        limits.first_curvature = run.iterate.mu
        for j in range(unit.size):
            limits.first_curvature = max(limits.first_curvature, abs(run.work[j]) * unit[j] * unit[j])
    scale = max(limits.first_curvature, run.damping.shift)
    for p in range(run.pieces.start[run.pieces.groups]):
        k = run.pieces.element[p]
        scale = max(scale, abs(run.iterate.u[p] * run.pieces.slope[p]) * math.sqrt(_squared_length(run, k)))
    for b in range(blocks.norms, blocks.count):
        for k in short(blocks.begin[b], blocks.end[b]):
            length = math.sqrt(_squared_length(run, k))
            scale = max(scale, run.iterate.w[blocks.group[b]] * length * max(length, abs(blocks.slope[k])))
    return scale


@seldom
def weigh_rows(run: PrimalDual) -> None:
    """Their weights in Newton's matrix, v = 1 / (s / u + δ). The regularisation δ keeps those finite."""
    pieces, limits, iterate = run.pieces, run.limits, run.iterate
    limits.scale = _objective_scale(run)
    for p in range(pieces.start[pieces.groups], pieces.element.size):
        square = _squared_length(run, pieces.element[p])
        limits.length[p] = math.sqrt(square) if square else 1.0
        limits.give[p] = limits.delta * limits.length[p] ** 2 / limits.scale
        run.system.v[p] = 1 / (limits.give[p] + (iterate.s[p] / iterate.u[p] if p >= pieces.first_slack else 0.0))


@kernel
def _good_enough(run: PrimalDual, share: float) -> bool:
    """Whether the rows hold, and their residuals cost less than this share of what a success may leave."""
    pieces, iterate, cost = run.pieces, run.iterate, 0.0
    for p in range(pieces.start[pieces.groups], pieces.element.size):
        cost += abs(iterate.u[p] * (iterate.s[p] - room(pieces, iterate, p)))
    return cost < share * run.goal.accuracy * abs(iterate.objective) and feasible(run.certificate, iterate)


@kernel
def _settle_for_residuals(run: PrimalDual) -> None:
    """Relax the rows to where they are. To insist on more would only drive up the multipliers."""
    pieces, limits = run.pieces, run.limits
    for p in range(pieces.start[pieces.groups], pieces.element.size):
        free, tolerance = room(pieces, run.iterate, p), _negligible(run, p)
        limits.first_residual[p] = min(run.iterate.s[p] - free, max(-free, 0.1 * tolerance))
    limits.relaxed, limits.settled = 1.0, True


@seldom
def adapt_regularisation(run: PrimalDual) -> None:
    """Lower δ if it keeps the step from the linearised rows. A small one costs digits, so raise it again if it can."""
    limits, before = run.limits, run.limits.delta
    stuck = min(limits.left, limits.left_before) > 0.5 and limits.delta < limits.delta_before
    limits.settled = limits.settled and _good_enough(run, 0.5 if run.schedule.tested else 1e3)
    if stuck and _good_enough(run, 1e3):  # the multipliers fall again once the rows are left alone
        _settle_for_residuals(run)
    elif limits.left > 1e-3 and _good_enough(run, 0.01):
        if limits.left > 0.5:
            _settle_for_residuals(run)
    elif 0.5 * limits.left_before < limits.left < 0.9 and limits.delta < limits.delta_before:
        limits.delta = limits.delta_before  # that did not help: the linearised rows contradict each other
    elif limits.left > 1e-3:
        limits.delta = max(limits.delta * max(1e-4 / limits.left, 1e-3), EPS * EPS)
    elif limits.left < 1e-6:
        limits.delta = min(limits.delta * 10, FIRST_DELTA)
    limits.delta_before, limits.left_before = before, limits.left


@kernel
def cost_of_residuals(run: PrimalDual) -> float:
    """Σ |u c| for the step's multipliers: what F may change on the way to the constraints."""
    result = 0.0
    for p in range(run.pieces.start[run.pieces.groups], run.pieces.element.size):
        result += abs(run.step.u[p]) * worth_removing(run, residual(run, run.iterate, p), p)
    return result


@seldom
def choose_weights(run: PrimalDual) -> None:
    """Powell's weights for the residuals in the merit, raised until the step descends. They never enter a step."""
    pieces, limits, iterate, step, now, left = run.pieces, run.limits, run.iterate, run.step, 0.0, 0.0
    for p in range(pieces.start[pieces.groups], pieces.element.size):
        y, c = abs(step.u[p] - iterate.mu * limits.pull[p]), residual(run, iterate, p)
        if p < pieces.first_slack or c > iterate.s[p]:  # even where F does not care, a violation must cost something
            y = max(y, iterate.mu / limits.length[p])
        limits.weight[p] = max(y, min(0.5 * (limits.weight[p] / limits.raised + y), 1e3 * y))
        now += limits.weight[p] * beyond_noise(run, c, p)
        left += limits.weight[p] * beyond_noise(run, c + step.rise[p] + limits.ds[p], p)
    limits.raised = max(1.0, 2 * step.slope / now) if now else 1.0
    for p in range(pieces.start[pieces.groups], pieces.element.size):
        limits.weight[p] *= limits.raised
    iterate.merit += limits.raised * now - iterate.infeasibility
    iterate.infeasibility = limits.raised * now
    step.slope = min(step.slope - limits.raised * max(now - left, 0.0), 0.0)
