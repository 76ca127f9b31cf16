"""The test for success: a bound on how far F is above the minimum, in all directions at once.

One solve with the undamped, accurate Newton matrix corrects the multipliers so that Aᵀ u + G d = 0. If they are not
negative, the problem's local model cannot fall below F - Σ u s - dᵀ G d / 2. For a linear problem that is duality.
"""

import math

from ..._elements.stack import curvature_times
from ..._native import Ints, Reals, kernel, short
from ..._newton.solving import MOST_LOSS
from ..._newton.system import lagrangian_gradient, resolution
from ..._objective.pieces import Pieces, Point, to_elements
from ..._sparse.vectors import copy, dot, fill, max_abs
from ..rounding import size_of_terms, wanted_gap, worst_rounding, zero_level
from ..run import ACCEPTABLE, CONVERGED, RUNNING
from .damping import undamp
from .multipliers import balance, normalise
from .newton import newton
from .penalties import feasible
from .state import Certificate, PrimalDual

ROUNDINGS = 5.0  # half of what a success may claim, since the rounding error is itself an estimate
UNRESOLVED = 1e4  # times the resolution of J: the largest relative slope along dependent columns that counts as none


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
def _sum_magnitudes(run: PrimalDual, u: Reals, terms: Reals) -> None:
    """Σ |u a| by variable."""
    pieces, a = run.pieces, run.stack.jacobian
    fill(terms, 0.0)
    for p in range(pieces.element.size):
        for e in short(a.indptr[pieces.element[p]], a.indptr[pieces.element[p] + 1]):
            terms[a.indices[e]] += abs(u[p] * pieces.slope[p] * a.data[e])
    for b in short(0, pieces.variable.size):
        terms[pieces.variable[b]] += abs(u[pieces.element.size + b])


@kernel
def _slopes_unseen(run: PrimalDual) -> bool:
    """Whether F falls in a direction that has no curvature at all, and that the factor has therefore left out."""
    system, step, g, n = run.system, run.step, run.work, run.work.size
    lagrangian_gradient(system, step.u, g)
    for j in range(n):
        if system.diagonal[j] == 0 and g[j] != 0 and not system.wide.size:
            return True
    if not (system.precise and system.dependent):
        return False
    curvature, terms = system.residual[:n], system.rhs[:n]
    curvature_times(run.stack, step.d, curvature)
    _sum_magnitudes(run, step.u, terms)
    for j in short(0, system.fixed.size):
        curvature[system.fixed[j]] = 0.0
    for j in range(n):
        residual = g[j] + curvature[j] + system.factor.shift[j] * step.d[j]
        if abs(residual) > UNRESOLVED * resolution(system) * (terms[j] + abs(curvature[j])):
            return True
    return False


@kernel
def _make_admissible(pieces: Pieces, point: Point, u: Reals) -> None:
    for p in range(u.size):
        u[p] = max(u[p], 1e-300) if u[p] < math.inf else 1.0
    normalise(pieces, point.w, u)


@kernel
def _correct(run: PrimalDual, point: Point, u: Reals) -> float:
    """Correct the multipliers u, and leave them in the step. Returns what that adds to the gap."""
    system, step = run.system, run.step
    copy(step.target, u)
    _make_admissible(run.pieces, point, step.target)
    system.tolerated = MOST_LOSS
    if not undamp(run):
        return math.inf
    newton(system, run.iterate, step)
    gap = abs(dot(system.rhs, system.solution)) + _negative_part(run, step.u)  # the decrement bounds dᵀ G d
    normalise(run.pieces, point.w, step.u)
    if not gap < math.inf or _slopes_unseen(run):
        return math.inf
    _make_admissible(run.pieces, point, step.u)
    return gap


@kernel
def inconsistent(run: PrimalDual) -> bool:
    """Whether the test, applied to F with its penalties, shows that they cannot fall by half."""
    pieces, iterate, u = run.pieces, run.iterate, run.step.u
    gap = _correct(run, iterate, u) + dot(u, iterate.s) - dot(iterate.w[: pieces.groups], iterate.height)
    return gap < 0.5 * (iterate.penalised - iterate.objective)


@kernel
def never_negative(run: PrimalDual, u: Reals) -> bool:
    """Whether there are multipliers that cancel, and so prove that F ≥ 0. Puts them in u."""
    if run.pieces.outer:
        return False
    balance(run.pieces, run.iterate.w, u)
    to_elements(run.pieces, u, run.system.y)
    return max_abs(run.system.y) <= 1e-14 * max_abs(u) * max_abs(run.pieces.slope)


@kernel
def certify(run: PrimalDual, point: Point, u: Reals, factored: bool) -> int:
    """Judge the values in `point`, which has the iterate's x, from the multipliers u. RUNNING unless it succeeds.

    Unless F is zero, it needs Newton's matrix `factored` at x, with any weights. It uses up that factor and the step.
    """
    certificate, step = run.certificate, run.step
    copy(certificate.u, u)
    _make_admissible(run.pieces, point, certificate.u)
    certificate.gap = max(point.objective, 0.0) if never_negative(run, step.u) else math.inf
    certificate.allowance = allowance(run, point, step.u if certificate.gap < math.inf else certificate.u)
    if factored and certificate.gap > certificate.allowance:
        gap = _correct(run, point, certificate.u) + complementarity(run.pieces, point, step.u)
        if gap < certificate.gap:
            certificate.gap, certificate.allowance = gap, allowance(run, point, step.u)
    proved = certificate.gap <= certificate.allowance
    if proved:
        copy(certificate.u, step.u)
    lagrangian_gradient(run.system, certificate.u, run.work)
    certificate.optimality = max_abs(run.work)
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
