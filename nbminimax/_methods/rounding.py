"""The rounding errors in f, F and B, and the accuracy that they leave."""

import math

from .._native import Ints, Reals, kernel, reduction, short
from .._objective.blocks import Blocks
from .._objective.pieces import Pieces, Point
from .._sparse.rows import Rows
from .._sparse.vectors import EPS, combine, fill, fill_irregular
from .run import Goal, Iterate, Run, Scales, evaluate_point

ZERO = 1e-14  # F counts as zero below this part of its size at the start, or of 1 if that is less
MARGIN = 4.0  # B is a difference of sums, each with several roundings
NEAR = 30.0  # times its noise: a piece with less slack may be the maximum
PROBE = 1e-9  # of x. Far above its last digit, and too short for curvature to show


@reduction
def _dense_terms(row: Reals, x: Reals) -> float:
    result = 0.0
    for p in range(row.size):
        result += abs(row[p] * x[p])
    return result


@kernel
def size_of_terms(data: Reals, indices: Ints, first: int, last: int, x: Reals) -> float:
    """Σ |a x| over the entries first to last of J."""
    if last - first == x.size and x.size >= 8:
        return _dense_terms(data[first:last], x)
    result = 0.0
    for p in short(first, last):
        result += abs(data[p] * x[indices[p]])
    return result


@kernel
def _element_noise(blocks: Blocks, a: Rows, point: Point, scales: Scales) -> None:
    """What a change in the last digit of f, and of every variable, amounts to."""
    for k in range(scales.noise.size - blocks.count):
        terms = abs(point.f[k]) + size_of_terms(a.data, a.indices, a.indptr[k], a.indptr[k + 1], point.x)
        scales.noise[k] = max(EPS * terms, scales.measured[k])
    for b in range(blocks.count):
        square = 0.0
        for k in short(blocks.begin[b], blocks.end[b]):
            square += scales.noise[k] * (scales.noise[k] + (0.0 if b < blocks.norms else 2 * abs(point.f[k])))
        scales.noise[blocks.first + b] = math.sqrt(square) if b < blocks.norms else square


@reduction
def _weighted_noise(pieces: Pieces, u: Reals, noise: Reals, first: int, last: int) -> float:
    result = 0.0
    for p in range(first, last):
        result += u[p] * abs(pieces.slope[p]) * noise[pieces.element[p]]
    return result


@kernel
def _limits_rounding(pieces: Pieces, point: Point, u: Reals, noise: Reals) -> float:
    """What reaches F through the net multipliers of the constraints and bounds, and its own last digit."""
    result = EPS * abs(point.objective)
    for i in range(pieces.terms, pieces.groups):
        net = 0.0
        for p in short(pieces.start[i], pieces.start[i + 1]):
            net += u[p] * pieces.slope[p]
        result += abs(net) * noise[pieces.element[pieces.start[i]]]
    for b in short(0, pieces.variable.size):
        result += EPS * u[pieces.element.size + b] * abs(point.x[pieces.variable[b]])
    return result


@kernel
def estimate_rounding(pieces: Pieces, a: Rows, iterate: Iterate, scales: Scales) -> None:
    """Each piece's noise reaches F by its multiplier. A constraint's reaches B by its whole penalty."""
    u, noise, own = iterate.u, scales.noise, pieces.start[pieces.terms]
    _element_noise(pieces.blocks, a, iterate, scales)
    scales.rounding = _weighted_noise(pieces, u, noise, 0, own) + _limits_rounding(pieces, iterate, u, noise)
    penalties = _weighted_noise(pieces, u, noise, own, pieces.element.size)
    scales.merit_rounding = MARGIN * (scales.rounding + penalties + EPS * abs(iterate.merit))


@kernel
def worst_rounding(pieces: Pieces, point: Point, u: Reals, noise: Reals) -> float:
    """The rounding error in F if the noisiest piece near each maximum decides it, whatever its multiplier."""
    result = _limits_rounding(pieces, point, u, noise)
    for i in range(pieces.terms):
        most = 0.0
        for p in short(pieces.start[i], pieces.start[i + 1]):
            own = abs(pieces.slope[p]) * noise[pieces.element[p]]
            most = max(most, own if point.s[p] - point.height[i] <= NEAR * own else 0.0)
        result += point.w[i] * most
    return result


@kernel
def _third_difference(run: Run, side: float, result: Reals) -> bool:
    """Of the elements along the step, on one side of x. Scaled so that it is as large as their noise."""
    fill(result, 0.0)
    for turn, weight in enumerate((0.25, -0.75, 0.75, -0.25)):
        combine(run.trial.x, run.iterate.x, side * (turn + 1), run.step.d)
        if not evaluate_point(run.system, run.trial):
            return False
        for k in range(result.size):
            result[k] += weight * (run.trial.f[k] - run.iterate.f[k])
    return True


@kernel
def measure_noise(run: Run) -> None:
    """Find the noise that the derivatives do not show, as from large constants that cancel within an element.

    A kink or a jump lies on one side of x only, so it does not pass for noise.
    """
    d, ahead, behind, measured = run.step.d, run.system.y, run.step.change, run.scales.measured
    for turn in range(1, 4):
        fill_irregular(d, -0.3 * turn * PROBE, PROBE)
        for j in range(d.size):
            d[j] *= run.iterate.x[j]
        for j in short(0, run.system.fixed.size):
            d[run.system.fixed[j]] = 0.0
        if _third_difference(run, 1.0, ahead) and _third_difference(run, -1.0, behind):
            for k in range(measured.size):
                measured[k] = max(measured[k], min(abs(ahead[k]), abs(behind[k])))


@kernel
def zero_level(scales: Scales) -> float:
    return ZERO * min(scales.size, 1.0)


@kernel
def wanted_zero(scales: Scales) -> float:
    """A sum of squares has to fall twice as many digits, for its elements and x to be as accurate."""
    return zero_level(scales) * (ZERO if scales.squared else 1.0)


@kernel
def wanted_gap(goal: Goal, scales: Scales, objective: float) -> float:
    size, zero = abs(objective), wanted_zero(scales)
    return max(goal.tol * size if size > zero else 0.1 * zero, 0.5 * scales.rounding)
