"""The test for success: a bound on how far F is above the minimum, in all directions at once.

One solve with the undamped, accurate Newton matrix corrects the multipliers so that Aᵀ u + G d = 0. If they are not
negative, the problem's local model cannot fall below F - Σ u s - dᵀ G d / 2. For a linear problem that is duality.
"""

import math

from ..._elements.stack import curvature_times
from ..._native import Ints, Reals, kernel, short
from ..._newton.system import System, lagrangian_gradient
from ..._objective.blocks import bending_force
from ..._objective.pieces import Pieces, Point, to_elements
from ..._sparse.rows import multiply_transposed
from ..._sparse.vectors import add, copy, dot, fill, fill_ints, max_abs, scale
from ..rounding import size_of_terms, wanted_gap, worst_rounding, zero_level
from ..run import ACCEPTABLE, CONVERGED, RUNNING
from .damping import undamp
from .multipliers import balance, normalise
from .newton import newton
from .penalties import feasible
from .state import Certificate, PrimalDual

ROUNDINGS = 5.0  # half of what a success may claim, since the rounding error is itself an estimate


@kernel
def allowance(run: PrimalDual, point: Point, u: Reals) -> float:
    """The largest gap of a success."""
    size, zero = abs(point.objective), zero_level(run.scales)
    relative = run.goal.accuracy * size if size > zero else zero
    return relative + ROUNDINGS * worst_rounding(run.pieces, point, u, run.scales.noise)


@kernel
def complementarity(pieces: Pieces, point: Point, u: Reals) -> float:
    """F less the Lagrangian, without the credit that a violated constraint would give."""
    result = dot(u[pieces.element.size :], point.s[pieces.element.size :])
    for i in range(pieces.groups):
        own = -point.w[i] * point.top[i] if i >= pieces.terms else 0.0
        for p in short(pieces.start[i], pieces.start[i + 1]):
            own += u[p] * max(point.s[p] - point.height[i], 0.0)
        result += abs(own)
    return result


@kernel
def _negative_part(run: PrimalDual, u: Reals) -> float:
    """What F would gain if each piece with a negative multiplier fell as far as a unit move of x can take it."""
    pieces, a, extent, result = run.pieces, run.stack.jacobian, run.work, 0.0
    for j in range(extent.size):
        extent[j] = max(run.scales.unit[j], abs(run.iterate.x[j]))
    for p in range(u.size):
        if u[p] < 0 and p >= pieces.element.size:
            result -= u[p] * (run.iterate.s[p] + extent[pieces.variable[p - pieces.element.size]])
        elif u[p] < 0:
            k, slope = pieces.element[p], abs(pieces.slope[p]) if pieces.slope[p] else 1.0
            fall = slope * size_of_terms(a.data, a.indices, a.indptr[k], a.indptr[k + 1], extent)
            result -= u[p] * (run.iterate.s[p] + fall)
    return result


@kernel
def _excess_of_norms(run: PrimalDual) -> float:
    """The like of a negative multiplier: one longer than its bound. It follows `_negative_part`, for its `work`."""
    blocks, a, u, across, result = run.pieces.blocks, run.stack.jacobian, run.step.u, run.system.y, 0.0
    bending_force(blocks, run.step.change, across)
    for b in range(blocks.norms):
        p, begin, end = blocks.piece[b], blocks.begin[b], blocks.end[b]
        up, down = run.pieces.slope[p] * max(u[p], 0.0), run.pieces.slope[p] * max(u[p + 1], 0.0)
        square = dot(across[begin:end], across[begin:end]) - 4 * up * down  # ‖y‖² less the square of its bound
        if square > 0:
            fall = size_of_terms(a.data, a.indices, a.indptr[begin], a.indptr[end], run.work) / math.sqrt(end - begin)
            result += min(square / (up + down), math.sqrt(square)) * (run.iterate.f[blocks.first + b] + fall)
    return result


@kernel
def take_gradient(run: PrimalDual) -> None:
    """Leave the Lagrangian's gradient in `work`, and its norm in the certificate."""
    system, certificate = run.system, run.certificate
    lagrangian_gradient(system, certificate.u, run.work)
    if certificate.across.size:
        fill(system.y, 0.0)
        copy(system.y[: certificate.across.size], certificate.across)
        _add_gradient(system, run.work)
    certificate.optimality = max_abs(run.work)


@kernel
def _add_gradient(system: System, g: Reals) -> None:
    """Add Jᵀ y, for the variables that may move."""
    multiply_transposed(system.stack.jacobian, system.y, system.residual[: g.size])
    add(g, 1.0, system.residual)
    for j in short(0, system.fixed.size):
        g[system.fixed[j]] = 0.0


@kernel
def _unseen_gain(run: PrimalDual) -> float:
    """What F can gain along the directions that the factor has left out, since they have no curvature at all."""
    system, step, g, result = run.system, run.step, run.work, 0.0
    lagrangian_gradient(system, step.u, g)
    for j in range(g.size):
        if system.diagonal[j] == 0 and g[j] != 0 and not system.wide.size:
            return math.inf
    if not (system.precise and system.dependent):
        return 0.0
    bending_force(run.pieces.blocks, step.change, system.y)
    _add_gradient(system, g)
    curvature = system.residual[: g.size]
    curvature_times(run.stack, step.d, curvature)
    for j in short(0, system.fixed.size):
        curvature[system.fixed[j]] = 0.0
    for j in range(g.size):
        slope = g[j] + curvature[j] + system.factor.shift[j] * step.d[j]
        result += abs(slope) * max(run.scales.unit[j], abs(run.iterate.x[j]))
    return result


@kernel
def _make_admissible(pieces: Pieces, point: Point, u: Reals) -> None:
    for p in range(u.size):
        u[p] = max(u[p], 1e-300) if u[p] < math.inf else 1.0
    normalise(pieces, point.w, u)


@kernel
def _correct(run: PrimalDual, point: Point) -> float:
    """Correct the step's target multipliers into its new ones. Returns what that adds to the gap."""
    system, step = run.system, run.step
    newton(system, run.iterate, step)
    gap = abs(dot(system.rhs, system.solution)) + _negative_part(run, step.u)  # the decrement bounds dᵀ G d
    gap += _excess_of_norms(run) if run.pieces.blocks.norms else 0.0
    normalise(run.pieces, point.w, step.u)
    gap += _unseen_gain(run)
    _make_admissible(run.pieces, point, step.u)
    return gap if gap < math.inf else math.inf


@kernel
def inconsistent(run: PrimalDual) -> bool:
    """Whether the test, applied to F with its penalties, shows that they cannot fall by half."""
    iterate, u = run.iterate, run.step.u
    copy(run.step.target, iterate.u)
    gap = _correct(run, iterate) + dot(u, iterate.s) - dot(iterate.w, iterate.height) if undamp(run) else math.inf
    return gap < 0.5 * (iterate.penalised - iterate.objective)


@kernel
def never_negative(run: PrimalDual, u: Reals) -> bool:
    """Whether there are multipliers that cancel, and so prove that F ≥ 0. Puts them in u."""
    if run.pieces.outer:
        return False
    balance(run.pieces, run.iterate.w, u)
    to_elements(run.pieces, u, run.system.y)
    return max_abs(
        run.system.y[: run.system.y.size - run.pieces.blocks.count + run.pieces.blocks.norms]
    ) <= 1e-14 * max_abs(u) * max_abs(run.pieces.slope)


@kernel
def certify(run: PrimalDual, point: Point, u: Reals, factored: bool) -> int:
    """Judge the values in `point`, which has the iterate's x, from the multipliers u. RUNNING unless it succeeds.

    Unless F is zero, it needs Newton's matrix `factored` at x, with any weights. It uses up that factor and the step.
    """
    certificate, step, run.schedule.tested = run.certificate, run.step, True
    copy(certificate.u, u)
    _make_admissible(run.pieces, point, certificate.u)
    fill(certificate.across, 0.0)
    certificate.gap = max(point.objective, 0.0) if never_negative(run, step.u) else math.inf
    certificate.allowance = allowance(run, point, step.u if certificate.gap < math.inf else certificate.u)
    # The second try starts from zero. It clears the idle pieces, whose barrier may be far from its centre.
    for attempt in range(2 if factored and certificate.gap > certificate.allowance and undamp(run) else 0):
        scale(step.target, 1.0 - attempt, certificate.u)
        gap = _correct(run, point) + complementarity(run.pieces, point, step.u)
        if gap < certificate.gap:
            certificate.gap, certificate.allowance = gap, allowance(run, point, step.u)
        if certificate.gap <= certificate.allowance:
            bending_force(run.pieces.blocks, step.change, certificate.across)
            break
    proved = certificate.gap <= certificate.allowance
    if proved:
        copy(certificate.u, step.u)
    take_gradient(run)
    if not (proved and feasible(run, point)):
        return RUNNING
    unavoidable = max(certificate.allowance - run.goal.accuracy * abs(point.objective), 0.0)
    reached = certificate.gap <= 10 * wanted_gap(run.goal, run.scales, point.objective) + unavoidable
    return CONVERGED if reached else ACCEPTABLE


@kernel
def mark_active(pieces: Pieces, point: Point, certificate: Certificate, chosen: Ints) -> None:
    """Flag the elements with a piece that is at its group's maximum, within the allowance."""
    for i in range(pieces.terms):
        for p in short(pieces.start[i], pieces.start[i + 1]):
            if point.w[i] * (point.s[p] - point.height[i]) <= certificate.allowance:
                chosen[pieces.element[p]] = 1
    for b in range(pieces.blocks.count):
        fill_ints(chosen[pieces.blocks.begin[b] : pieces.blocks.end[b]], chosen[pieces.blocks.first + b])
