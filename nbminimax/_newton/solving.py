"""Factoring and solving, in as many digits as the matrix needs.

Newton's matrix squares the condition number of J. Its pivots, and every solution, show how much of that is felt.
Where doubles would leave too few digits, the matrix is added up and factored again in double-double arithmetic.
"""

import math

from .._native import Reals, invoke, kernel, reduction, seldom, short
from .._objective.pieces import Point
from .._sparse.factor import factorize, solve, subtract_product
from .._sparse.vectors import add, copy, dot, fill, fill_irregular
from .system import System

MOST_LOSS = 1e13  # leaves three digits, of which Newton's method needs one or two
RECOVERED = 1e-2  # the part of that below which doubles take over again
SHIFT = 1e-15  # of the diagonal, against rounding
BORDER_SHIFT = 1e-14  # without its borders the matrix may be singular. Refinement removes this shift again
REFINEMENTS = 3
SPOILT = 1e-3  # a last relative correction that condemns doubles. One below its square ends refinement


@reduction
def weighted_square(weight: Reals, x: Reals) -> float:
    result = 0.0
    for i in range(weight.size):
        result += weight[i] * x[i] * x[i]
    return result


@reduction
def _pivot_loss(system: System, columns: int) -> float:
    factor, loss = system.factor, 0.0
    for j in range(columns):
        loss = max(loss, factor.reference[j] * abs(factor.inverse[j]))
    return loss


@kernel
def _decompose_precisely(system: System, point: Point, lenient: bool) -> bool:
    if not system.low_parts:
        invoke(system.equip, system.home, system)
    system.precise, system.decompositions = True, system.decompositions + 1
    if not invoke(system.factor_precisely, system.low_parts, point, int(lenient)):
        return False
    system.loss = _pivot_loss(system, system.factor.size)
    return True


@kernel
def _shift_diagonal(system: System) -> None:
    shift, relative = system.factor.shift, BORDER_SHIFT if system.bordered else SHIFT
    for i in range(shift.size - system.wide.size):
        shift[i] = relative * system.diagonal[i]
    add(shift[: system.damping.size], 1.0, system.damping)
    system.precise, system.decompositions = False, system.decompositions + 1


@kernel
def decompose_gill_murray(system: System) -> None:
    """Factor the damped matrix in doubles, corrected where it is not definite."""
    _shift_diagonal(system)
    system.tolerated, system.loss = math.inf, 0.0
    factorize(system.factor, False)


@kernel
def decompose(system: System, point: Point, convex: bool) -> bool:
    """Factor the damped matrix. False if it is not definite; if it is known to be `convex`, that is rounding."""
    if system.loss > (RECOVERED * MOST_LOSS if system.precise else system.tolerated):
        return _decompose_precisely(system, point, convex)
    _shift_diagonal(system)
    definite = factorize(system.factor, True)
    system.loss = _pivot_loss(system, system.factor.size if definite else system.factor.failed)
    if system.loss > system.tolerated or (convex and not definite):
        return _decompose_precisely(system, point, convex)
    return definite


@seldom
def _refine(system: System) -> float:
    """Eliminating a border last can lose digits that no pivot shows. Returns the last relative correction."""
    solution, residual, error = system.solution, system.residual, 0.0
    for _ in range(REFINEMENTS):
        copy(residual, system.rhs)
        subtract_product(system.factor, residual, solution)
        for j in range(system.damping.size):
            residual[j] -= system.damping[j] * solution[j]
        solve(system.factor, residual)
        add(solution, 1.0, residual)
        error = math.sqrt(weighted_square(system.diagonal, residual) / weighted_square(system.diagonal, solution))
        if not error > SPOILT**2:
            break
    return error


@kernel
def _note_loss(system: System) -> None:
    """The solution's Rayleigh quotient bounds the least eigenvalue of the scaled matrix."""
    loss = weighted_square(system.diagonal, system.solution) / abs(dot(system.rhs, system.solution))
    system.loss = max(system.loss, loss)


@kernel
def solve_system(system: System, point: Point, of_multipliers: bool) -> None:
    """Set `solution` for `rhs`. That may be the gradient `of_multipliers` in `shifted`, whose digits matter too."""
    if not system.precise:
        copy(system.solution, system.rhs)
        solve(system.factor, system.solution)
        if system.bordered and _refine(system) > SPOILT:
            system.loss = math.inf
        _note_loss(system)
        if not system.loss > system.tolerated:
            return
        loss = system.loss
        _decompose_precisely(system, point, True)
        system.loss = max(system.loss, loss)
    invoke(system.solve_precisely, system.low_parts, int(of_multipliers))
    _note_loss(system)


@kernel
def largest_share(system: System, point: Point, diagonal: Reals) -> float:
    """About the largest dᵀ D d / dᵀ M d for a diagonal D and the damped matrix M: a step of inverse iteration."""
    rhs = system.rhs[: diagonal.size]
    fill(system.rhs, 0.0)
    fill_irregular(rhs, -0.45, 0.55)
    for j in range(rhs.size):
        rhs[j] *= math.sqrt(diagonal[j])
    for j in short(0, system.fixed.size):
        rhs[system.fixed[j]] = 0.0
    solve_system(system, point, False)
    curvature = abs(dot(rhs, system.solution))
    return weighted_square(diagonal, system.solution) / curvature if curvature else 0.0
