"""Rounding errors: what a change in the last digits of x and f does to the elements, and to F."""

import math

from .._elements.stack import Stack
from .._native import Reals, kernel, reduction, short
from .._objective.blocks import Blocks
from .._objective.knees import slope_near_top
from .._objective.pieces import Pieces, Point
from .._sparse.rows import Rows, multiply, multiply_magnitudes
from .._sparse.vectors import EPS, dot_abs, fill
from .state import Scales

ZERO = 1e-14  # F counts as zero below this part of its size at the start, or of 1 if that is less
NEAR = 30.0  # times its noise: a piece with less slack may be the maximum
RIDGE = 4.5 * EPS  # the relative error in J against which the ridge guards. It must be less than the test forgives


@kernel
def zero_level(scales: Scales) -> float:
    return ZERO * min(scales.size, 1.0)


@kernel
def _pass_to_blocks(blocks: Blocks, f: Reals, noise: Reals) -> None:
    for b in range(blocks.count):
        square = 0.0
        for k in short(blocks.begin[b], blocks.end[b]):
            square += noise[k] * (noise[k] + (0.0 if b < blocks.norms else 2 * abs(f[k])))
        noise[blocks.first + b] = math.sqrt(square) if b < blocks.norms else square


@kernel
def find_noise(stack: Stack, blocks: Blocks, point: Point, scales: Scales) -> None:
    """The elements' rounding errors at this point."""
    multiply_magnitudes(stack.jacobian, point.x, scales.noise)
    for s in short(0, stack.digits.size):
        first, last, digits = stack.first[s], stack.first[s + 1], stack.digits[s]
        f, noise, measured = point.f[first:last], scales.noise[first:], scales.measured[first:]
        for k in short(0, f.size if digits else 0):
            measured[k] = digits * (abs(f[k]) + noise[k])
        for k in range(f.size):
            noise[k] = max(EPS * (abs(f[k]) + noise[k]), measured[k])
    _pass_to_blocks(blocks, point.f, scales.noise)


@kernel
def find_shared_noise(a: Rows, blocks: Blocks, point: Point, measured: Reals, noise: Reals) -> None:
    """The part of them that no rival escapes: that of the constant term f - J x, and what J does not show."""
    multiply(a, point.x, noise)
    for k in range(noise.size - blocks.count):
        noise[k] = max(EPS * abs(point.f[k] - noise[k]), 2 * measured[k])
    _pass_to_blocks(blocks, point.f, noise)


@kernel
def worst_rounding(pieces: Pieces, point: Point, noise: Reals) -> float:
    """The error in F, if the noisiest piece near each maximum decides it."""
    result = 0.0
    for i in range(pieces.groups):
        most = 0.0
        for p in short(pieces.start[i], pieces.start[i + 1]):
            own = abs(pieces.slope[p]) * noise[pieces.element[p]]
            most = max(most, own if point.s[p] - point.height[i] <= NEAR * own else 0.0)
        result += (slope_near_top(pieces, point, i, most) if pieces.outer else point.w[i]) * most
    return result


@reduction
def weighted_noise(pieces: Pieces, u: Reals, noise: Reals, first: int, last: int) -> float:
    result, slope, regular = 0.0, pieces.slope, 0 if first or not last else pieces.regular
    if pieces.stride == 1:
        for k in range(regular):
            result += abs(u[k] * slope[k]) * noise[k]
    else:
        for k in range(regular):
            result += (abs(u[2 * k] * slope[2 * k]) + abs(u[2 * k + 1] * slope[2 * k + 1])) * noise[k]
    for p in short(first + pieces.stride * regular, last):
        result += abs(u[p] * slope[p]) * noise[pieces.element[p]]
    return result


@kernel
def limits_rounding(pieces: Pieces, x: Reals, u: Reals, noise: Reals) -> float:
    """What reaches F through the multipliers of the constraints and bounds."""
    result = weighted_noise(pieces, u, noise, pieces.start[pieces.groups], pieces.element.size)
    for b in short(0, pieces.variable.size):
        result += EPS * abs(u[pieces.element.size + b] * x[pieces.variable[b]])
    return result


@kernel
def _weigh_group(pieces: Pieces, point: Point, u: Reals, noise: Reals, i: int, weight: Reals) -> None:
    """Any piece that is not far below the maximum may decide its rounding error, and the noisiest most likely.

    Half of the weight goes to those, and half by the multipliers. No such mean exceeds the error of the noisiest.
    """
    near, squares = point.height[i] + 2 * abs(point.top[i]), 1e-300
    for p in short(pieces.start[i], pieces.start[i + 1]):
        own = abs(pieces.slope[p]) * noise[pieces.element[p]]
        squares += own * own if point.s[p] <= near + NEAR * own else 0.0
    inverse = 1 / squares
    for p in short(pieces.start[i], pieces.start[i + 1]):
        own = abs(pieces.slope[p]) * noise[pieces.element[p]]
        share = point.w[i] * (own * own * inverse) if point.s[p] <= near + NEAR * own else 0.0
        weight[pieces.element[p]] += 0.5 * abs(pieces.slope[p]) * (min(abs(u[p]), point.w[i]) + share)


@kernel
def weigh_columns(pieces: Pieces, a: Rows, point: Point, u: Reals, noise: Reals, weight: Reals, column: Reals) -> None:
    """The sizes c of J's columns, such that F has the rounding error EPS Σ c |x|. `weight` is work space."""
    blocks = pieces.blocks
    fill(weight, 0.0)
    for i in range(pieces.groups):
        p = pieces.start[i]
        if pieces.start[i + 1] == p + 1 or (i < pieces.pairs and pieces.slope[p] == -pieces.slope[p + 1]):
            w = slope_near_top(pieces, point, i, noise[pieces.element[p]]) if pieces.outer else point.w[i]
            weight[pieces.element[p]] = w * abs(pieces.slope[p])
        else:
            _weigh_group(pieces, point, u, noise, i, weight)
    for b in range(blocks.count):
        begin, end, own = blocks.begin[b], blocks.end[b], weight[blocks.first + b]
        for k in short(begin, end):
            weight[k] = own * (1 / math.sqrt(end - begin) if b < blocks.norms else 2 * abs(point.f[k]) + noise[k])
    fill(column, 0.0)
    for k in range(weight.size - blocks.count):
        row = a.data[a.indptr[k] : a.indptr[k + 1]]
        if row.size == column.size:
            for j in range(row.size):
                column[j] += weight[k] * abs(row[j])
        else:
            for p in short(a.indptr[k], a.indptr[k + 1]):
                column[a.indices[p]] += weight[k] * abs(a.data[p])


@kernel
def find_ridge(column: Reals, x: Reals, value: float, error: float, ridge: Reals) -> None:
    """The rounding error (RIDGE + error) Σ c |x| as Σ ridge x² / 2, which has its slope except near zero."""
    width = 0.1 * (abs(value) + dot_abs(column, x)) / x.size
    for j in range(x.size):
        c = column[j]
        ridge[j] = (RIDGE + error) * c * (c / (c * abs(x[j]) + width)) if width else 0.0
