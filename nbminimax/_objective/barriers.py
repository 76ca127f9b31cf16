"""The barriers P1, P2 and P3 for any h, and exponential smoothing, which plays the same part."""

import math

from .._native import Reals, call_fortran, kernel, short
from .._sparse.blas import LOWER
from .._sparse.vectors import EPS, add, copy, max_abs, sum_logs
from .pieces import BOUNDED, LOG, POSITIVE, SOFTMAX, Pieces, Point, apply_outer, raise_slacks


@kernel
def phi(barrier: int, t: float) -> float:
    if barrier == POSITIVE:
        return math.log1p(1 / t)
    return -1 / t + 4 / math.sqrt(t) - 3 if barrier == BOUNDED and t > 1 else -math.log(t)


@kernel
def pull(barrier: int, t: float) -> float:
    """-φ'(t)."""
    if barrier == POSITIVE:
        return 1 / (t * (t + 1))
    return (2 * math.sqrt(t) - 1) / (t * t) if barrier == BOUNDED and t > 1 else 1 / t


@kernel
def stiffness(barrier: int, t: float) -> float:
    """φ''(t)."""
    if barrier == POSITIVE:
        return (2 * t + 1) / (t * (t + 1)) ** 2
    return (3 * math.sqrt(t) - 2) / (t * t * t) if barrier == BOUNDED and t > 1 else 1 / (t * t)


@kernel
def _bracket(barrier: int, a: float, upper: bool) -> float:
    """A bound on z_i - F_i: the lower for a = μ / w, the upper for a = n_i μ / w."""
    if barrier == POSITIVE:
        return 2 * a / (1 + math.sqrt(1 + 4 * a))
    return min(1.0, a) if barrier == BOUNDED and not upper else a


@kernel
def _height(barrier: int, below: Reals, nu: float) -> float:
    """Solve ν Σ -φ'(t + below) = 1 by Newton's method on the reciprocal, and bisection where that leaves the
    bracket."""
    low, high = _bracket(barrier, nu, False), _bracket(barrier, below.size * nu, True)
    t = low
    for _ in range(200):
        total, slope = 0.0, 0.0
        for p in range(below.size):
            total, slope = total + nu * pull(barrier, t + below[p]), slope + nu * stiffness(barrier, t + below[p])
        step = total * (total - 1) / slope
        if not abs(step) > 1e-14 * t or high - low <= 4 * EPS * high:
            break
        low, high = (t, high) if total > 1 else (low, t)
        t = min(t + step, high) if low < t + step <= high * (1 + 1e-12) else math.sqrt(low * high)
    return t


@kernel
def merit_at_heights(pieces: Pieces, point: Point, mu: float) -> float:
    """B(x, z; μ) for the heights as they are, while the slacks are still those that `measure` left."""
    barrier = -sum_logs(point.s[pieces.element.size :])  # bounds always have the logarithmic barrier
    for i in range(pieces.groups):
        if not point.height[i] > 0:
            return math.inf
        for p in short(pieces.start[i], pieces.start[i + 1]):
            barrier += phi(pieces.barrier, point.s[p] + point.height[i])
    return apply_outer(pieces, point, 1.0) + mu * barrier


@kernel
def _outer_step(pieces: Pieces, point: Point, mu: float) -> float:
    """Newton's step in z on B. Returns the largest relative residual of the equations for z."""
    m, residual = pieces.terms, 0.0
    copy(pieces.matrix, point.hessian)
    for i in range(m):
        u, v = 0.0, 0.0
        for p in short(pieces.start[i], pieces.start[i + 1]):
            slack = point.s[p] + point.height[i]
            u, v = u + mu * pull(pieces.barrier, slack), v + mu * stiffness(pieces.barrier, slack)
        residual = max(residual, abs(u / point.w[i] - 1))
        if pieces.full:
            pieces.step[i] = u - point.w[i]
            pieces.matrix[i * (m + 1)] += v
        else:
            pieces.step[i] = (u - point.w[i]) / (v + point.hessian[i])
    if pieces.full:
        call_fortran(pieces.posv, LOWER, m, 1, pieces.matrix, m, pieces.step, m, 0)
    return residual


@kernel
def _lower_heights(pieces: Pieces, point: Point, mu: float) -> None:
    """Where h is steep, z may lie far below the first guess, and Newton's steps towards it would be short."""
    for _ in range(300):
        lowered = False
        for i in range(pieces.terms):
            most = (pieces.start[i + 1] - pieces.start[i]) * mu * pull(pieces.barrier, point.height[i])
            if point.w[i] > 4 * most or not point.merit < math.inf:
                point.height[i], lowered = 0.25 * point.height[i], True
        if not lowered:
            return
        point.merit = merit_at_heights(pieces, point, mu)


@kernel
def _settle_outer(pieces: Pieces, point: Point, mu: float) -> None:
    """Damped Newton on B in z, from heights that are right for the weights near z = F."""
    heights, step = point.height[: pieces.terms], pieces.step
    _lower_heights(pieces, point, mu)
    for _ in range(100):
        residual = _outer_step(pieces, point, mu)
        if not residual > 1e-13:
            return
        alpha = 1.0
        for i in range(heights.size):
            alpha = min(alpha, -0.9 * heights[i] / step[i]) if step[i] < 0 else alpha
        add(heights, alpha, step)
        merit = merit_at_heights(pieces, point, mu)
        while residual > 1e-2 and alpha > 1e-9 and not merit <= point.merit + 1e-14 * abs(point.merit):
            alpha /= 2
            add(heights, -alpha, step)
            merit = merit_at_heights(pieces, point, mu)
        point.merit = merit
        if residual < 1e-8:  # convergence is quadratic
            return


@kernel
def _first_weight(pieces: Pieces, point: Point, i: int, mu: float, span: float) -> float:
    """A guess of ∂h/∂z_i at the centre. It may vanish at z = F, as for a squared hinge, but then rises with z."""
    if not (pieces.outer and i < pieces.terms):
        return point.w[i]
    w, curvature = point.w[i], point.hessian[i * (pieces.terms + 1) if pieces.full else i]
    return max(0.5 * (w + math.sqrt(w * w + 4 * mu * max(curvature, 0.0))), mu / span if w < 1e-100 else 0.0)


@kernel
def centre_barrier(pieces: Pieces, point: Point, mu: float) -> None:
    span = max(max_abs(point.top), 1e-30) if pieces.outer else 0.0
    for i in range(pieces.groups):
        nu = mu / _first_weight(pieces, point, i, mu, span)
        point.height[i] = _height(pieces.barrier, point.s[pieces.start[i] : pieces.start[i + 1]], nu)
    point.merit = merit_at_heights(pieces, point, mu)
    if pieces.outer:
        _settle_outer(pieces, point, mu)
    raise_slacks(pieces, point)


@kernel
def centre_softmax(pieces: Pieces, point: Point, mu: float) -> None:
    """z_i = μ log Σ exp(f_ij / μ), with the maximum taken out."""
    for i in range(pieces.groups):
        total = 0.0
        for p in short(pieces.start[i], pieces.start[i + 1]):
            total += math.exp(-point.s[p] / mu)
        point.height[i] = mu * math.log(total)
    point.merit = apply_outer(pieces, point, 1.0) - mu * sum_logs(point.s[pieces.element.size :])
    raise_slacks(pieces, point)


@kernel
def primal_multipliers(pieces: Pieces, point: Point, mu: float, u: Reals, v: Reals) -> None:
    """u = -μ φ'(s) and v = μ φ''(s), or their like for smoothing."""
    for i in range(pieces.groups):
        for p in short(pieces.start[i], pieces.start[i + 1]):
            if pieces.barrier == SOFTMAX:
                u[p] = point.w[i] * math.exp(-point.s[p] / mu)
                v[p] = u[p] / mu
            else:
                u[p], v[p] = mu * pull(pieces.barrier, point.s[p]), mu * stiffness(pieces.barrier, point.s[p])
    for p in range(pieces.element.size, u.size):
        u[p], v[p] = mu * pull(LOG, point.s[p]), mu * stiffness(LOG, point.s[p])
