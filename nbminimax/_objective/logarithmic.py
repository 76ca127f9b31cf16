"""z(x; μ) for the logarithmic barrier and a weighted sum: the path that the default method takes.

It solves for the height t = z_i - F_i, and never for z_i, so that small slacks keep their digits.
"""

import math

from .._native import Reals, kernel, reduction
from .._sparse.vectors import dot, sum_logs
from .pieces import Pieces, Point, of_lone


@kernel
def pair_height(nu: float, difference: float) -> float:
    """The closed form for two pieces, with ν = μ / w."""
    return nu + nu * nu / (math.sqrt(nu * nu + 0.25 * difference * difference) + 0.5 * difference)


@reduction
def _newton_step(below: Reals, t: float, nu: float) -> float:
    """Newton's step for 1 / Σ (ν / s) = 1. That function is concave, so from below the steps rise to the root."""
    first, second = 0.0, 0.0
    for p in range(below.size):
        share = nu / (t + below[p])
        first, second = first + share, second + share * share
    return nu * first * (first - 1) / second


@kernel
def group_height(below: Reals, nu: float) -> float:
    if below.size <= 2:
        return nu if below.size == 1 else pair_height(nu, below[0] + below[1])
    t = nu
    for _ in range(100):
        step = _newton_step(below, t, nu)
        t += step
        if not step > 1e-7 * t:  # convergence is quadratic
            break
    return t


@kernel
def centre_logarithmic(pieces: Pieces, point: Point, mu: float) -> None:
    s, w, height = point.s, point.w, point.height
    for i in range(pieces.pairs):
        height[i] = t = pair_height(mu / w[i], s[2 * i] + s[2 * i + 1])
        s[2 * i], s[2 * i + 1] = s[2 * i] + t, s[2 * i + 1] + t
    lone = of_lone(pieces, s)
    for i in range(lone.size):
        height[pieces.lone + i] = lone[i] = mu / w[pieces.lone + i]
    for i in range(pieces.pairs, pieces.lone):
        own = s[pieces.start[i] : pieces.start[i + 1]]
        height[i] = t = group_height(own, mu / w[i])
        for p in range(own.size):
            own[p] += t
    logs = sum_logs(s[: pieces.start[pieces.groups]]) + sum_logs(s[pieces.element.size :])
    point.merit = point.penalised + dot(w, height) - mu * logs
