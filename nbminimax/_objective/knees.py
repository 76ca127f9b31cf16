"""Huber's function as the outer function of a group: h(z) = z² from 0 up to a knee δ, and 2δz - δ² beyond.

Over |f| or a norm that is Huber's loss. Over f alone, with no end to the parabola, it is max(f, 0)².
"""

import math

from .._native import Reals, kernel, reduction, short
from .._sparse.vectors import dot, fill, sum_logs
from .logarithmic import group_height, pair_height
from .pieces import Pieces, Point

LEAST_SLOPE = 1e-150  # the methods divide by ∂h/∂z


@reduction
def outer_of_knees(pieces: Pieces, z: Reals, h: Reals, w: Reals, hessian: Reals) -> None:
    """h and its two derivatives. A knee of zero stands for h(z) = z."""
    knees, weights, total = pieces.knee, pieces.weight, 0.0
    for i in range(z.size):
        knee, weight = knees[i], weights[i]
        inner = min(max(z[i], 0.0), knee)
        total += weight * (inner * (2 * z[i] - inner) if knee else z[i])
        w[i] = weight * (max(2 * inner, LEAST_SLOPE) if knee else 1.0)
        hessian[i] = 2 * weight if knee and z[i] < knee else 0.0
    h[0] = total


@kernel
def _height_of_pair(top: float, knee: float, nu: float) -> float:
    """Up to the knee, h'(z) = ν Σ 1 / s means z² - f² = ν."""
    square = top * top + nu
    return nu / (math.sqrt(square) + top) if square < knee * knee else pair_height(0.5 * nu / knee, 2 * top)


@kernel
def centre_knees(pieces: Pieces, point: Point, mu: float) -> None:
    """z(x; μ) for the logarithmic barrier, in closed form, and without differences that would cost digits."""
    s, z, top, height, terms = point.s, pieces.z, point.top, point.height, pieces.terms
    for i in range(pieces.groups):
        first, last, knee = pieces.start[i], pieces.start[i + 1], pieces.knee[i] if i < terms else 0.0
        nu = mu / (pieces.weight[i] if knee else point.w[i])
        if knee == math.inf:  # 2 z (z - f) = ν
            far = 0.5 * (math.sqrt(top[i] * top[i] + 2 * nu) + abs(top[i]))
            z[i], t = (far, 0.5 * nu / far) if top[i] > 0 else (0.5 * nu / far, far)
        else:
            t = _height_of_pair(top[i], knee, nu) if knee else group_height(s[first:last], nu)
            z[i] = top[i] + t
        height[i] = t
        for p in short(first, last):
            s[p] += t
    outer_of_knees(pieces, z[:terms], pieces.h, point.w, point.hessian)
    logs = sum_logs(s[: pieces.start[pieces.groups]]) + sum_logs(s[pieces.element.size :])
    point.merit = pieces.h[0] + dot(point.w[terms:], z[terms:]) - mu * logs


@kernel
def slope_near_top(pieces: Pieces, point: Point, i: int, above: float) -> float:
    """∂h/∂z_i just above F_i. The barrier may hold z much higher, where h is steeper."""
    if i < pieces.knee.size and pieces.knee[i]:
        return 2 * pieces.weight[i] * min(max(point.top[i] + above, 0.0), pieces.knee[i])
    curvature = point.hessian[i] if i < point.hessian.size and not pieces.full else 0.0
    return max(point.w[i] - curvature * (point.height[i] - above), 0.0)


@kernel
def has_knee(pieces: Pieces, i: int) -> bool:
    return i < pieces.knee.size and pieces.knee[i] != 0


@kernel
def clear_at_knees(pieces: Pieces, u: Reals) -> None:
    """A group with a knee is never negative, which multipliers of zero prove."""
    for i in range(pieces.knee.size):
        if pieces.knee[i]:
            fill(u[pieces.start[i] : pieces.start[i + 1]], 0.0)
