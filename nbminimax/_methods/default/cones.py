"""Norms in Mehrotra's steps, with the scaling of Nesterov and Todd.

A norm's slack (z, f) and its multiplier (σ, -y) lie in second-order cones. Take the unit vector m that halves the way
between f and y, each over the root of its determinant. The scaled Newton system is then that of the two pieces ±m f,
with the stiffness 2 √(v₊ v₋) across m. So only the parts of f and y across m need any code of their own.
"""

import math

from ..._native import Reals, kernel, short
from ..._objective.blocks import Blocks, derive_squares, sum_rows
from ..._sparse.rows import multiply_transposed
from ..._sparse.vectors import add, dot, fill
from .state import PrimalDual

SETTLED = 0.1  # a norm with less of itself in its gap, and of its square in that of its last change, is smooth


@kernel
def _straighten(run: PrimalDual, b: int, z: float, total: float) -> float:
    """Far from its tip a norm is smooth, but the scaled steps would leave f and y at an angle of √μ. With y along f,
    and as long as on the central path, they are Newton's. Returns z, which in a sum keeps the norm's gap as it was."""
    blocks, p = run.pieces.blocks, run.pieces.blocks.piece[b]
    f, y, change, c = run.iterate.f, blocks.across, run.step.change, run.pieces.slope[p]
    gap, square, moved = total * z, 0.0, 0.0
    for k in short(blocks.begin[b], blocks.end[b]):
        gap, square, moved = gap - y[k] * f[k], square + f[k] * f[k], moved + change[k] * change[k]
    if not (blocks.turned and 0 < gap < SETTLED * total * z and moved < SETTLED * square):
        return z
    z = c * math.sqrt(square) + 0.5 * gap / total if p < 2 * run.pieces.pairs else z
    for k in short(blocks.begin[b], blocks.end[b]):
        y[k] = c * c * total / z * f[k]
    return z


@kernel
def turn_pieces(run: PrimalDual) -> bool:
    """Find m, and the pieces' slacks and multipliers along it. False if rounding has put any outside its cone."""
    blocks, f, s, u = run.pieces.blocks, run.iterate.f, run.iterate.s, run.iterate.u
    m, y = blocks.slope, blocks.across
    fill(y[: 0 if blocks.turned else y.size], 0.0)
    for b in range(blocks.norms):
        p, begin, end = blocks.piece[b], blocks.begin[b], blocks.end[b]
        c, total, ff, yy = run.pieces.slope[p], u[p] + u[p + 1], 0.0, 0.0
        for k in short(begin, end):
            y[k] += c * (u[p] - u[p + 1]) * m[k]
        z = _straighten(run, b, 0.5 * (s[p] + s[p + 1]), total)
        for k in short(begin, end):
            ff, yy = ff + f[k] * f[k], yy + y[k] * y[k]
        primal, dual = z * z / (c * c) - ff, c * c * total * total - yy
        if not (primal > 0 and dual > 0):
            return False
        ratio, square = math.sqrt(primal / dual), 0.0
        for k in short(begin, end):
            square += (f[k] + ratio * y[k]) ** 2
        inverse, f_along, y_along = 1 / math.sqrt(square), 0.0, 0.0
        for k in short(begin, end):
            m[k] = (f[k] + ratio * y[k]) * inverse if square else m[k]
            f_along, y_along = f_along + m[k] * f[k], y_along + m[k] * y[k]
        for k in short(begin, end):
            y[k] -= y_along * m[k]
        s[p], s[p + 1] = z - c * f_along, z + c * f_along
        u[p], u[p + 1] = 0.5 * (total + y_along / c), 0.5 * (total - y_along / c)
    derive_squares(blocks, f)
    sum_rows(blocks, run.stack.jacobian)
    blocks.turned = blocks.norms > 0
    return True


@kernel
def gap_across(run: PrimalDual) -> float:
    """What the parts across m add to Σ u s."""
    return -dot(run.pieces.blocks.across, run.iterate.f) if run.pieces.blocks.turned else 0.0


@kernel
def _products(blocks: Blocks, b: int, first: Reals, second: Reals) -> tuple[float, float, float, float, float]:
    """Of two vectors: their parts along m, and the three inner products of their parts across it."""
    m, along1, along2, p11, p12, p22 = blocks.slope, 0.0, 0.0, 0.0, 0.0, 0.0
    for k in short(blocks.begin[b], blocks.end[b]):
        along1, along2 = along1 + m[k] * first[k], along2 + m[k] * second[k]
    for k in short(blocks.begin[b], blocks.end[b]):
        one, two = first[k] - along1 * m[k], second[k] - along2 * m[k]
        p11, p12, p22 = p11 + one * one, p12 + one * two, p22 + two * two
    return along1, along2, p11, p12, p22


@kernel
def _to_boundary(first: float, second: float, d1: float, d2: float, p11: float, p12: float, p22: float) -> float:
    """One over the least positive root of the determinant (first + α d1) (second + α d2) - (p11 + 2 α p12 + α² p22)."""
    now, half, bend = first * second - p11, 0.5 * (first * d2 + second * d1) - p12, d1 * d2 - p22
    return (math.sqrt(max(half * half - bend * now, 0.0)) - half) / now


@kernel
def longest_in_cones(run: PrimalDual, first: int) -> float:
    """Turn the step's target `across` m into the change of y there. Returns the longest step, up to 1, for the norms
    from the `first` piece on."""
    blocks, step, s, u, most = run.pieces.blocks, run.step, run.iterate.s, run.iterate.u, 1.0
    y, change, target = blocks.across, step.change, step.across
    for b in range(blocks.norms):
        p, q = blocks.piece[b], blocks.piece[b] + 1
        square, yy, yd, dd = run.pieces.slope[p] ** 2, 0.0, 0.0, 0.0
        _, along, p11, p12, p22 = _products(blocks, b, run.iterate.f, change)
        for k in short(blocks.begin[b], blocks.end[b]):
            target[k] += blocks.stiffness[b] * (change[k] - along * blocks.slope[k]) - y[k]
            yy, yd, dd = yy + y[k] * y[k], yd + y[k] * target[k], dd + target[k] * target[k]
        if p < first:
            continue
        d1, d2 = (step.target[p] - step.u[p]) / run.system.v[p], (step.target[q] - step.u[q]) / run.system.v[q]
        most = max(most, _to_boundary(s[p], s[q], d1, d2, square * p11, square * p12, square * p22))
        d1, d2, share = step.u[p] - u[p], step.u[q] - u[q], 0.25 / square
        most = max(most, _to_boundary(u[p], u[q], d1, d2, share * yy, share * yd, share * dd))
    return 1 / most


@kernel
def correct_cones(run: PrimalDual) -> None:
    """After the predictor: the norms' targets, along m and across it, and the `force` of the latter.

    With the scaled point λ and the scaled predictor a, solve λ ∘ x = 2 μ e + a ∘ (λ + a) in the cone's algebra.
    """
    blocks, step, s, v, f = run.pieces.blocks, run.step, run.iterate.s, run.system.v, run.iterate.f
    for b in range(blocks.norms):
        p, q, t = blocks.piece[b], blocks.piece[b] + 1, blocks.stiffness[b]
        f_along, along, ll, la, aa = _products(blocks, b, f, step.change)
        ll, la, aa, root1, root2 = t * ll, t * la, t * aa, math.sqrt(2 * v[p]), math.sqrt(2 * v[q])
        l1, l2, a1, a2 = root1 * s[p], root2 * s[q], -2 * step.u[p] / root1, -2 * step.u[q] / root2
        l0, a0, shared = 0.5 * (l1 + l2), 0.5 * (a1 + a2), 2 * run.iterate.mu + la + aa
        r1, r2 = shared + a1 * (l1 + a1), shared + a2 * (l2 + a2)
        of_l, of_a = a0, l0 + 2 * a0  # the right side across m, in terms of λ and a there
        inner = (of_l * ll + of_a * la - 0.5 * ll * (r1 / l1 + r2 / l2)) / (l0 * (1 - ll / (l1 * l2)))
        x1, x2 = (r1 - inner) / l1, (r2 - inner) / l2
        step.target[p], step.target[q] = 0.5 * root1 * x1, 0.5 * root2 * x2
        of_l, of_a = -t * (of_l - 0.5 * (x1 + x2)) / l0, -t * of_a / l0
        for k in short(blocks.begin[b], blocks.end[b]):
            m = blocks.slope[k]
            step.across[k] = of_l * (f[k] - f_along * m) + of_a * (step.change[k] - along * m)
    multiply_transposed(run.stack.jacobian, step.across, step.force)
    add(step.force, 1.0, run.damping.pull)
    step.forced = True


@kernel
def move_cones(run: PrimalDual, length: float, kept: float) -> int:
    """Before f moves. The norms that are mended take their own pieces along, and their number is returned. Their z
    rises and their y shrinks, until each has `kept` so much of its distance from the edge of its cone."""
    blocks, step, s, u, f = run.pieces.blocks, run.step, run.iterate.s, run.iterate.u, run.iterate.f
    y, b = blocks.across, 0
    while b < min(blocks.norms, run.schedule.mended) and blocks.piece[b] == 2 * b:
        p, q, c = 2 * b, 2 * b + 1, run.pieces.slope[2 * b]
        ff = yy = ff_next = yy_next = 0.0
        for k in short(blocks.begin[b], blocks.end[b]):
            ff, ff_next = ff + f[k] * f[k], ff_next + (f[k] + length * step.change[k]) ** 2
            yy, yy_next = yy + y[k] * y[k], yy_next + (y[k] + length * step.across[k]) ** 2
        primal = 0.5 * (s[p] + s[q]) - c * math.sqrt(ff)
        dual = u[p] + u[q] - math.sqrt((u[p] - u[q]) ** 2 + yy / (c * c))
        for r in short(p, q + 1):
            s[r] += length * (step.target[r] - step.u[r]) * s[r] / u[r]
            u[r] += length * (step.u[r] - u[r])
        rise = max(c * math.sqrt(ff_next) + kept * primal - 0.5 * (s[p] + s[q]), 0.0)
        total, net = u[p] + u[q], u[p] - u[q]
        shrunk = min(1.0, (total - kept * dual) / math.sqrt(net * net + yy_next / (c * c)))
        s[p], s[q] = s[p] + rise, s[q] + rise
        u[p], u[q] = u[p] - 0.5 * (1 - shrunk) * net, u[q] + 0.5 * (1 - shrunk) * net
        for k in short(blocks.begin[b], blocks.end[b]):
            y[k] = shrunk * (y[k] + length * step.across[k])
        b += 1
    for rest in range(b, blocks.norms):
        add(y[blocks.begin[rest] : blocks.end[rest]], length, step.across[blocks.begin[rest] :])
    return b
