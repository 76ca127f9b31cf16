"""The optimality conditions, in a form that does not depend on the units of f or x. `verify` states them in full."""

import math

from .._elements.stack import curvature_diagonal
from .._native import Ints, Reals, kernel, short
from .._objective.pieces import to_elements
from .._sparse.vectors import fill, max_abs, scale, total
from .penalties import feasible
from .run import Run, rounding, zero_level
from .system import lagrangian_gradient

ACCURACY = 1e-6
ZERO = 1e-8  # F counts as zero below this part of its size at the start
ROUNDINGS = 1000


@kernel
def normalise(run: Run, u: Reals) -> None:
    """Scale each group's multipliers to the sum w."""
    pieces, w = run.pieces, run.point.w
    for i in range(pieces.pairs):
        factor = w[i] / (u[2 * i] + u[2 * i + 1])
        u[2 * i], u[2 * i + 1] = factor * u[2 * i], factor * u[2 * i + 1]
    for i in range(pieces.pairs, pieces.groups):
        own = u[pieces.start[i] : pieces.start[i + 1]]
        scale(own, w[i] / total(own), own)


@kernel
def balance(run: Run, u: Reals) -> None:
    """Multipliers that cancel within every element that has slopes of both signs, or a zero slope."""
    for p in range(u.size):
        u[p] = 1 / max(abs(run.pieces.slope[p]), 1e-100) if p < run.pieces.element.size else 1e-300
    normalise(run, u)


@kernel
def _tolerances(run: Run, u: Reals, accuracy: float, tolerance: Reals) -> None:
    """By variable: the largest gradient that a harmless change of the multipliers or of x could cancel."""
    pieces, point, a, allowance = run.pieces, run.point, run.stack.jacobian, run.allowance
    play, y, widest = run.change, run.system.y, run.system.residual[: tolerance.size]
    fill(play, 0.0)
    for i in range(pieces.priced):
        for p in short(pieces.start[i], pieces.start[i + 1]):
            room = min(accuracy * point.w[i], allowance / max(point.s[p] - point.height[i], 1e-300))
            play[pieces.element[p]] = max(play[pieces.element[p]], abs(pieces.slope[p]) * room)
    fill(widest, 0.0)
    curvature_diagonal(run.stack, tolerance)
    for j in range(tolerance.size):
        tolerance[j] = math.sqrt(allowance * abs(tolerance[j]))
    for i in range(pieces.priced, pieces.groups):
        k, magnitude = pieces.element[pieces.start[i]], point.s[pieces.start[i]] - point.height[i]
        for p in short(a.indptr[k], a.indptr[k + 1]):
            magnitude += abs(a.data[p] * point.x[a.indices[p]])
        play[k] = -min(3 * abs(y[k]), allowance / max(magnitude, 1e-300))
    for k in range(y.size):
        summed, largest = accuracy * abs(y[k]) - min(play[k], 0.0), play[k]
        for p in short(a.indptr[k], a.indptr[k + 1]):
            j = a.indices[p]
            tolerance[j] += summed * abs(a.data[p])
            widest[j] = max(widest[j], largest * abs(a.data[p]))
    for j in range(tolerance.size):
        tolerance[j] += widest[j]
    for b in short(0, pieces.variable.size):
        p, j = pieces.element.size + b, pieces.variable[b]
        tolerance[j] += min(3 * u[p], accuracy * u[p] + allowance / (abs(point.x[j]) + point.s[p]))


@kernel
def judge(run: Run, u: Reals) -> bool:
    """Whether the multipliers u, once made admissible, show the point to be optimal. Sets `g`, `gap` and
    `allowance`."""
    pieces, point, accuracy = run.pieces, run.point, run.accuracy
    for p in range(u.size):
        u[p] = max(u[p], 1e-300) if u[p] < math.inf else 1.0
    normalise(run, u)
    zero = ZERO * (accuracy / ACCURACY) * min(run.size, 1.0)
    run.allowance = accuracy * abs(point.objective) + zero + ROUNDINGS * rounding(run, u)
    run.gap = 0.0
    for i in range(pieces.groups):
        for p in short(pieces.start[i], pieces.start[i + 1]):
            run.gap += u[p] * max(point.s[p] - point.height[i], 0.0)
    for p in short(pieces.element.size, u.size):
        run.gap += u[p] * point.s[p]
    lagrangian_gradient(run.system, u, run.g)
    run.optimality = max_abs(run.g)
    _tolerances(run, u, accuracy, run.spare)
    holds = run.gap <= 0.5 * run.allowance
    for j in range(run.g.size):
        holds &= abs(run.g[j]) <= 0.5 * run.spare[j]
    run.proved = holds
    return holds


@kernel
def vanishes(run: Run, noise: float) -> bool:
    """Whether F is zero, and multipliers that cancel prove that it cannot be negative."""
    if run.pieces.outer or abs(run.point.objective) > max(zero_level(run), 3 * noise) or not feasible(run):
        return False
    balance(run, run.proof)
    to_elements(run.pieces, run.proof, run.system.y)
    return max_abs(run.system.y) <= 1e-14 * max_abs(run.proof) * max_abs(run.pieces.slope) and judge(run, run.proof)


@kernel
def mark_active(run: Run, chosen: Ints) -> None:
    """After `judge`: flag the elements with a piece that is at its group's maximum, within the allowance."""
    pieces, point = run.pieces, run.point
    for i in range(pieces.priced):
        for p in short(pieces.start[i], pieces.start[i + 1]):
            if point.w[i] * (point.s[p] - point.height[i]) <= run.allowance:
                chosen[pieces.element[p]] = 1
