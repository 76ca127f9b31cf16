"""The proof: weak duality, with every error accounted for.

For multipliers u ≥ 0 with the right sums, any step d, and the residual r = Aᵀ u + G d, the local model has

    F(x') ≥ F(x) - Σ u s - dᵀ G d / 2 + r (x' - x).

The residual must be no more than errors in the derivatives explain. The part that J's last digits explain gains a rival
x' no more than its own rounding error, which the claim leaves it. All else is charged for the way to a nearby point.
So the rounding error at x is never forgiven as such. A large x earns it only through r x < 0, by being needed.
"""

import math

from .._elements.stack import curvature_size, curvature_times, is_flat, unmodelled_slopes
from .._native import Ints, Reals, kernel, short, verbatim
from .._objective.knees import has_knee
from .._objective.pieces import Pieces, Point, normalise, to_elements
from .._sparse.double_double import add_product
from .._sparse.rows import Rows, size_of_terms
from .._sparse.vectors import EPS, copy, dot, dot_abs, fill, fill_ints, max_abs, total
from .rounding import (
    find_noise,
    find_shared_noise,
    limits_rounding,
    weigh_columns,
    worst_rounding,
    zero_level,
)
from .state import Certificate

# The claim leaves a rival ten times its rounding error: so many for the residual, and so many for its constant terms.
FORGIVEN, GRANTED = 7.0, 3.0
MOST_LIMITS = 1e5 * EPS  # of F's size at the start: the most that the multipliers of the limits may add to that
RUNAWAY = 100.0  # times the size of a variable at the start
LEAST_EXTENT = 1e-6  # of that size. Where the curvature has no bound, the units shrink with x, and would hide any slope


@kernel
def never_negative(pieces: Pieces) -> bool:
    """Whether every group has a piece that is zero, two that cancel, a square or a knee."""
    blocks = pieces.blocks
    for i in range(pieces.groups):
        found = has_knee(pieces, i)
        for p in short(pieces.start[i], pieces.start[i + 1]):
            paired = p > pieces.start[i] and pieces.element[p - 1] == pieces.element[p]
            found |= pieces.slope[p] == 0 or (paired and pieces.slope[p - 1] * pieces.slope[p] < 0)
            found |= blocks.count > 0 and pieces.element[p] >= blocks.first + blocks.norms
        if not found:
            return False
    return not pieces.outer or pieces.knee.size > 0


@kernel
def find_allowance(c: Certificate, point: Point) -> None:
    """It owes nothing to the multipliers, and nothing to the size of x."""
    pieces, stack, size, zero = c.system.pieces, c.system.stack, abs(point.penalised), zero_level(c.scales)
    find_noise(stack, pieces.blocks, point, c.scales)
    find_shared_noise(stack.jacobian, pieces.blocks, point, c.scales.measured, c.weight)
    c.rounding = worst_rounding(pieces, point, c.scales.noise)
    c.allowance = (c.accuracy * size if size > zero else zero) + GRANTED * worst_rounding(pieces, point, c.weight)


@kernel
def survey(c: Certificate, point: Point) -> None:
    """The sizes of x, J and G."""
    system = c.system
    for j in range(c.extent.size):
        c.extent[j] = max(max(c.scales.unit[j], abs(point.x[j])), LEAST_EXTENT * c.scales.first[j])
    weigh_columns(system.pieces, system.stack.jacobian, point, c.u, c.scales.noise, c.weight, c.column)
    for j in short(0, system.fixed.size):
        c.extent[system.fixed[j]] = c.column[system.fixed[j]] = 0.0
    curvature_size(system.stack, c.extent, c.curved)
    for j in range(c.extent.size):
        c.curved[j] = c.curved[j] / c.extent[j] if c.extent[j] else 0.0


@verbatim
def _add_rows(a: Rows, y: Reals, count: int, high: Reals, low: Reals) -> None:
    for k in range(count):
        row, factor = a.data[a.indptr[k] : a.indptr[k + 1]], (y[k], 0.0)
        if row.size == high.size:
            for j in range(row.size):
                high[j], low[j] = add_product((high[j], low[j]), factor, (row[j], 0.0))
        else:
            for p in short(a.indptr[k], a.indptr[k + 1]):
                j = a.indices[p]
                high[j], low[j] = add_product((high[j], low[j]), factor, (a.data[p], 0.0))


@kernel
def _give_right_sums(c: Certificate, point: Point) -> None:
    """Scale each group's multipliers to the sum w + H Δz, and pass them on to the elements."""
    pieces, sums, blocks = c.system.pieces, c.rise[: point.w.size], c.system.pieces.blocks
    copy(sums, point.w)
    for i in range(c.dz.size):
        sums[i] += dot(c.dz, point.hessian[i * c.dz.size :]) if pieces.full else c.dz[i] * point.hessian[i]
    for i in range(pieces.knee.size):  # any sum will do there, at the price of `_gap_of_knees`
        sums[i] = total(c.u[pieces.start[i] : pieces.start[i + 1]]) if pieces.knee[i] else sums[i]
    normalise(pieces, sums, c.u)
    to_elements(pieces, c.u, c.weight)
    for b in range(blocks.count):
        copy(c.weight[blocks.begin[b] : blocks.end[b]], c.y[blocks.begin[b] :])
    copy(c.y, c.weight)


@kernel
def find_residual(c: Certificate, point: Point) -> None:
    """Aᵀ u, summed without error, and Aᵀ u + G d."""
    system, pieces, g = c.system, c.system.pieces, c.gradient
    _give_right_sums(c, point)
    fill(g, 0.0)
    fill(c.residual, 0.0)
    for p in short(pieces.element.size, pieces.slope.size):
        g[pieces.variable[p - pieces.element.size]] += pieces.slope[p] * c.u[p]
    _add_rows(system.stack.jacobian, c.y, c.y.size - pieces.blocks.count, g, c.residual)
    curvature_times(system.stack, c.d, c.residual)
    for j in range(g.size):
        c.residual[j] += g[j] + c.bent * c.curved[j] * c.d[j]
    for j in short(0, system.fixed.size):
        g[system.fixed[j]] = c.residual[system.fixed[j]] = 0.0
    c.optimality = max_abs(g)


@kernel
def complementarity(c: Certificate, point: Point) -> float:
    """F less the Lagrangian, without the credit that a violated constraint would give."""
    pieces, blocks, u, f, result = c.system.pieces, c.system.pieces.blocks, c.u, point.f, 0.0
    for i in range(pieces.groups):
        for p in short(pieces.start[i], pieces.start[i + 1]):
            result += abs(u[p]) * max(point.s[p] - point.height[i], 0.0)
    for p in range(pieces.start[pieces.groups], u.size):
        value = f[pieces.element[p]] if p < pieces.element.size else point.x[pieces.variable[p - pieces.element.size]]
        result += abs(u[p] * (pieces.slope[p] * value + pieces.offset[p]))
    for b in range(blocks.count):
        begin, end, net = blocks.begin[b], blocks.end[b], c.y[blocks.first + b]
        if b < blocks.norms:
            result += net * f[blocks.first + b] - dot(c.y[begin:end], f[begin:end])
        for k in short(begin, begin if b < blocks.norms else end):
            result += (c.y[k] - 2 * net * f[k]) ** 2 / (4 * net)
    return result


@kernel
def _inadmissible(c: Certificate, point: Point) -> float:
    """What F would gain if each piece with a negative multiplier fell as far as a nearby point can take it.

    A norm's multiplier that is longer than its bound is the like of that.
    """
    pieces, blocks, a, u, result = c.system.pieces, c.system.pieces.blocks, c.system.stack.jacobian, c.u, 0.0
    for p in range(u.size):
        if u[p] < 0 and p >= pieces.element.size:
            result -= u[p] * c.extent[pieces.variable[p - pieces.element.size]]
        elif u[p] < 0 and not pieces.start[pieces.groups] <= p < pieces.first_slack:
            slope = abs(pieces.slope[p]) if pieces.slope[p] else 1.0
            result -= u[p] * slope * size_of_terms(a, pieces.element[p], c.extent)
    for b in range(blocks.norms):
        p, begin, end = blocks.piece[b], blocks.begin[b], blocks.end[b]
        excess = math.sqrt(dot(c.y[begin:end], c.y[begin:end])) - (1 + 4 * EPS) * pieces.slope[p] * (u[p] + u[p + 1])
        for k in short(begin, end if excess > 0 else begin):
            result += excess * (abs(point.f[k]) + size_of_terms(a, k, c.extent)) / math.sqrt(end - begin)
    return result


@kernel
def _gap_of_knees(c: Certificate, point: Point) -> float:
    """Fenchel's gap h(F_i) + h*(σ) - σ F_i for each sum σ of multipliers.

    No σ may exceed the slope beyond the knee: an excess costs what a negative multiplier does.
    """
    pieces, blocks, result = c.system.pieces, c.system.pieces.blocks, 0.0
    for i in range(pieces.knee.size):
        knee, weight, top, k = pieces.knee[i], pieces.weight[i], point.top[i], pieces.element[pieces.start[i]]
        half = max(total(c.u[pieces.start[i] : pieces.start[i + 1]]) / (2 * weight), 0.0) if knee else 0.0
        if half > (1 + 1e3 * EPS) * knee:
            b = k - blocks.first if blocks.count else -1
            for e in short(blocks.begin[b] if b >= 0 else k, blocks.end[b] if b >= 0 else k + 1):
                result += 2 * weight * (half - knee) * size_of_terms(c.system.stack.jacobian, e, c.extent)
            result += 2 * weight * (half - knee) * top
        half, inner = min(half, knee), min(max(top, 0.0), knee)
        result += weight * (inner - half) * (inner - half + 2 * (top - inner))
    return result


@kernel
def _curvature_gain(c: Certificate, point: Point) -> float:
    """dᵀ G d, and the same for an outer function."""
    pieces, result = c.system.pieces, 0.0
    for j in range(c.d.size):
        result += c.d[j] * (c.residual[j] - c.gradient[j])
    for i in range(c.dz.size):
        result += c.dz[i] * (total(c.u[pieces.start[i] : pieces.start[i + 1]]) - point.w[i])
    return abs(result)


@kernel
def _size_of_limits(c: Certificate) -> float:
    """Σ |u| |a| extent over the constraints and bounds."""
    pieces, result = c.system.pieces, 0.0
    for p in range(pieces.start[pieces.groups], pieces.element.size):
        result += abs(c.u[p]) * size_of_terms(c.system.stack.jacobian, pieces.element[p], c.extent)
    for b in short(0, pieces.variable.size):
        result += abs(c.u[pieces.element.size + b]) * c.extent[pieces.variable[b]]
    return result


@kernel
def _unbalanced(c: Certificate, point: Point) -> float:
    """What the residual may gain a rival beyond its rounding error. Sets `balanced` and `earned`."""
    explained, doubt, excess, curved = 0.0, 0.0, 0.0, 0.0
    for j in range(c.d.size):
        most, known = FORGIVEN * EPS * c.column[j], 2 * c.system.stack.gradient_error * c.column[j]
        own = min(max(c.residual[j], -most), most)
        explained, doubt = explained + own * point.x[j], doubt + 0.5 * known * abs(point.x[j])
        excess += max(abs(c.residual[j] - own) - known, 0.0) * c.extent[j]
        curved += c.curved[j] * c.extent[j] * (c.extent[j] + abs(c.d[j]))
    # A slope that no error accounts for may go on far beyond the extent, as between nearly dependent columns.
    own = dot(c.column, c.extent) + abs(point.penalised) + c.allowance
    c.balanced = excess <= EPS * (0.01 * own + FORGIVEN * _size_of_limits(c) + curved)
    c.earned = max(-explained - doubt, 0.0)  # what the error of differences can feign earns nothing
    return max(explained, 0.0) + excess + EPS * dot_abs(c.gradient, c.extent)  # G d cancels the slope only in doubles


@kernel
def _along_valley(c: Certificate, point: Point) -> float:
    """What F may gain from the variables that have run far from their start, if it falls for ever that way.

    Out there the error in G dwarfs its true curvature, unless G is exact, so only the slope counts. Nor does x earn
    its rounding error by going on, unless F is as small as that.
    """
    slope, far, size, error = 0.0, False, abs(point.penalised), c.system.stack.gradient_error
    for j in range(c.d.size):
        if abs(point.x[j]) > RUNAWAY * c.scales.first[j]:
            unseen = error * c.column[j] if abs(point.x[j]) > RUNAWAY**2 * c.scales.first[j] else 0.0
            slope, far = slope + (abs(c.gradient[j]) + unseen) * abs(point.x[j]), True
    if not far or is_flat(c.system.stack) or size <= zero_level(c.scales) + FORGIVEN * c.rounding:
        return 0.0
    if c.system.stack.exact and not c.bent:
        slope = min(slope, 10 * _curvature_gain(c, point))
    return slope + (c.earned if size > 1e4 * c.rounding else 0.0)


@kernel
def _borrowed(c: Certificate) -> float:
    """Curvature that was added to make the matrix definite is not there. The slope that it has met may go on."""
    result = 0.0
    for j in range(c.d.size if c.bent else 0):
        result += c.bent * c.curved[j] * abs(c.d[j]) * c.extent[j]
    return result


@kernel
def _unmodelled(c: Certificate, point: Point) -> float:
    """What F may gain by the falling slopes that the model misses, where no lower bound's multiplier pays for them.

    The way out of the tip of a cone may be as long as the way in.
    """
    pieces, slopes, result = c.system.pieces, c.correction, 0.0
    if not unmodelled_slopes(c.system.stack, point.x, c.d, slopes):
        return 0.0
    for p in short(pieces.element.size, pieces.slope.size):
        slopes[pieces.variable[p - pieces.element.size]] += max(-pieces.slope[p] * c.u[p], 0.0)
    for j in range(slopes.size):
        result += max(-slopes[j], 0.0) * (max(c.extent[j], c.scales.first[j]) if c.extent[j] else 0.0)
    return result


@kernel
def find_gap(c: Certificate, point: Point) -> None:
    """After `find_residual`. The values at x are only as good as their own rounding, which is half of a last digit."""
    pieces, own = c.system.pieces, 0.0
    for j in range(c.d.size):
        own += EPS * c.column[j] * abs(point.x[j])
    limits = limits_rounding(pieces, point.x, c.u, c.scales.noise)
    inadmissible = _inadmissible(c, point)
    gap = complementarity(c, point) + inadmissible + _curvature_gain(c, point) + _unbalanced(c, point)
    gap += _along_valley(c, point) + _borrowed(c) + _unmodelled(c, point) + _gap_of_knees(c, point)
    c.gap, c.clipped = gap + 0.5 * (own + limits) if gap < math.inf else math.inf, inadmissible > 0
    c.earned += min(GRANTED * limits, MOST_LIMITS * c.scales.size)


@kernel
def passes(c: Certificate) -> bool:
    return c.balanced and c.gap <= c.allowance + c.earned


@kernel
def rests_on_curvature(c: Certificate) -> bool:
    """Whether the slopes that G has met would matter without it."""
    return dot_abs(c.gradient, c.extent) > c.allowance


@kernel
def mark_active(c: Certificate, point: Point, chosen: Ints) -> None:
    """Flag the elements with a piece that is at its group's maximum, within the allowance and rounding."""
    pieces = c.system.pieces
    for i in range(pieces.terms):
        for p in short(pieces.start[i], pieces.start[i + 1]):
            if point.w[i] * (point.s[p] - point.height[i]) <= c.allowance + FORGIVEN * c.rounding:
                chosen[pieces.element[p]] = 1
    for b in range(pieces.blocks.count):
        fill_ints(chosen[pieces.blocks.begin[b] : pieces.blocks.end[b]], chosen[pieces.blocks.first + b])
