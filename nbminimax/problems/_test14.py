"""TEST14: 22 partially separable problems of Lukšan and Vlček (Report V-767, ICS AS CR, 1998). Indices start at 0."""

from math import atan, cos, exp, log, sin, tan
from typing import Any

import numpy as np

from ._definitions import (
    Definition,
    at,
    banded_residual,
    boundary_residual,
    grid,
    repeated,
    rosenbrock_start,
    tridiagonal_residual,
    wood_start,
)


def rosenbrock(k: int, x: Any) -> float:
    return 100 * (x[k] ** 2 - x[k + 1]) ** 2 + (x[k] - 1) ** 2


def wood(k: int, x: Any) -> float:
    a, b, c, d = x[2 * k], x[2 * k + 1], x[2 * k + 2], x[2 * k + 3]
    valleys = 100 * (a * a - b) ** 2 + (a - 1) ** 2 + 90 * (c * c - d) ** 2 + (c - 1) ** 2
    return valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2


def powell(k: int, x: Any) -> float:
    a, b, c, d = x[2 * k], x[2 * k + 1], x[2 * k + 2], x[2 * k + 3]
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def cragg_levy(k: int, x: Any) -> float:
    a, b, c, d = x[2 * k], x[2 * k + 1], x[2 * k + 2], x[2 * k + 3]
    return (exp(a) - b) ** 4 + 100 * (b - c) ** 6 + tan(c - d) ** 4 + a**8 + (d - 1) ** 2


def broyden_tridiagonal(k: int, x: Any) -> float:
    return abs(tridiagonal_residual(k, x)) ** (7 / 3)


def broyden_banded(k: int, x: Any) -> float:
    return abs(banded_residual(k, x)) ** (7 / 3)


def broyden_seven_diagonal(k: int, x: Any) -> float:
    n = len(x)
    return abs(tridiagonal_residual(k, x) if k < n else x[k - n] + x[k - n + n // 2]) ** (7 / 3)


def _partner(k: int, n: int, term: int) -> int:
    """The variable of one of the six terms of a trigonometric element, or -1 if it has no such term."""
    if term < 5:
        return k + term - 2 if k + term - 2 < n else -1
    opposite = k + n // 2 if k < n // 2 else k - n // 2
    return opposite if abs(opposite - k) > 2 else -1


def _amplitude(k: int, j: int) -> float:
    return 5.0 * (1 + (k + 1) % 5 + (j + 1) % 5)


def _waves(k: int, x: Any) -> float:
    total = 0.0
    for term in range(6):
        j = _partner(k, len(x), term)
        if j >= 0:
            total += _amplitude(k, j) * sin(x[j]) + (k + j + 2) / 10 * cos(x[j])
    return total


def nazareth(k: int, x: Any) -> float:
    return (len(x) + k + 1 - _waves(k, x)) ** 2 / len(x)


def trigonometric(k: int, x: Any) -> float:
    return ((k + 1) * (1 - cos(x[k])) + _waves(k, x)) / len(x)


def toint(k: int, x: Any) -> float:
    total = 0.0
    for term in range(6):
        j = _partner(k, len(x), term)
        if j >= 0:
            total += _amplitude(k, j) * sin((1 + (k + 1) / 10) * x[k] + (1 + (j + 1) / 10) * x[j] + (k + j + 2) / 10)
    return total / len(x)


def augmented_lagrangian(k: int, x: Any) -> float:
    a, b, c, d, e = x[5 * k], x[5 * k + 1], x[5 * k + 2], x[5 * k + 3], x[5 * k + 4]
    sphere = a * a + b * b + c * c + d * d + e * e - 10 + 0.002008
    return exp(a * b * c * d * e) + 10 * (sphere**2 + (b * c - 5 * d * e + 0.0019) ** 2 + (a**3 + b**3 + 1.000261) ** 2)


def brown_1(k: int, x: Any) -> float:
    return (x[k] - 3) ** 2 + (x[k] - x[k + 1]) ** 2 + exp(20 * (x[k] - x[k + 1]))


def brown_2(k: int, x: Any) -> float:
    a, b = x[k] ** 2, x[k + 1] ** 2
    return a ** (b + 1) + b ** (a + 1)


def boundary_value(k: int, x: Any) -> float:
    return boundary_residual(k, x) ** 2


def _mean_exp(u: float, v: float) -> float:
    """(exp(u) - exp(v)) / (u - v), by a series where that cancels."""
    delta = u - v
    if abs(delta) > 0.1:
        return (exp(u) - exp(v)) / delta
    series = 1.0
    for j in range(11, 1, -1):
        series = 1 + series * delta * (1 / j)
    return exp(v) * series


def discrete_variational(k: int, x: Any) -> float:
    h = 1 / (len(x) + 1)
    f = 2 / h * x[k] * (x[k] - x[k + 1]) + 2 * h * _mean_exp(x[k], x[k + 1])
    if k == 0:
        f += 2 * h * _mean_exp(x[0], 0.0)
    elif k == len(x) - 2:
        f += 2 / h * x[k + 1] ** 2 + 2 * h * _mean_exp(x[k + 1], 0.0)
    return f


def banded_trigonometric(k: int, x: Any) -> float:
    return (k + 1) * (1 - cos(x[k]) + sin(at(x, k - 1)) - sin(at(x, k + 1)))


def _variational(name: str, integrand: Any, left: float = 0.0, right: float = 0.0, ends: Any = None) -> Any:
    """The trapezoidal rule for ∫ L(t, u, u') dt with u(0) = left and u(1) = right. `ends` replaces L at t = 0 and 1."""
    at_end = ends or (lambda t, u, p, h: integrand(t, u, p))

    def element(k: int, x: Any) -> float:
        n, h = len(x), 1 / (len(x) + 1)
        before, after = x[k - 1] if k > 0 else left, x[k + 1] if k < n - 1 else right
        f = h * integrand((k + 1) * h, x[k], (after - before) / (2 * h))
        if k == 0:
            f += h / 2 * at_end(0.0, left, (x[k] - left) / h, h)
        if k == n - 1:
            f += h / 2 * at_end(1.0, right, (right - x[k]) / h, h)
        return f

    element.__name__ = element.__qualname__ = name
    return element


exponential_source = _variational("exponential_source", lambda t, u, p: p * p / 2 + exp(u) - 1)
indefinite = _variational("indefinite", lambda t, u, p: p * p - u * u - 2 * t * u)
convex = _variational(
    "convex",
    lambda t, u, p: p * p + u * u + 2 * u * exp(2 * t),
    1 / 3,
    exp(2) / 3,
    lambda t, u, p, h: p * p + 14 * u * u / h,
)
gaussian = _variational(
    "gaussian", lambda t, u, p: (p * p - 1) * exp(-2 * u * u), ends=lambda t, u, p, h: (p * p - 2) * exp(-2 * t)
)
arctangent = _variational("arctangent", lambda t, u, p: u * u + p * atan(p) - 0.5 * log(1 + p * p), 1.0, 2.0)
curved_valley = _variational("curved_valley", lambda t, u, p: 100 * (u - p * p) ** 2 + (1 - p) ** 2)


def _arch(n: int) -> np.ndarray:
    return grid(n) * (1 - grid(n))


def _blocks(n: int) -> int:
    return n // 2 - 1


def _links(n: int) -> int:
    return n - 1


PROBLEMS = [
    Definition("Chained Rosenbrock", rosenbrock, rosenbrock_start, 2, 2, _links),
    Definition("Chained Wood", wood, wood_start, 4, 2, _blocks),
    Definition("Chained Powell singular", powell, repeated(3, -1, 0, 1), 4, 2, _blocks),
    Definition("Chained Cragg and Levy", cragg_levy, repeated(2, head=(1,)), 4, 2, _blocks),
    Definition("Generalized Broyden tridiagonal", broyden_tridiagonal, repeated(-1), 3),
    Definition("Generalized Broyden banded", broyden_banded, repeated(-1), 7),
    Definition("Seven-diagonal Broyden", broyden_seven_diagonal, repeated(-1), 4, 2, lambda n: 3 * n // 2),
    Definition("Sparse Nazareth trigonometric", nazareth, lambda n: np.full(n, 1 / n), 6),
    Definition("Another trigonometric", trigonometric, lambda n: np.full(n, 1 / n), 6),
    Definition("Toint trigonometric", toint, repeated(1), 6),
    Definition(
        "Augmented Lagrangian",
        augmented_lagrangian,
        repeated(-1, -1, 2, -1, -1, head=(-2, 2)),
        5,
        5,
        lambda n: n // 5,
        10,
    ),
    Definition("Generalized Brown 1", brown_1, repeated(0, -1), 2, 2, _links, 10),
    Definition("Generalized Brown 2", brown_2, repeated(-1, 1), 2, 2, _links),
    Definition("Discrete boundary value", boundary_value, lambda n: -_arch(n), 3),
    Definition("Discretized variational problem", discrete_variational, _arch, 2, 1, _links),
    Definition("Banded trigonometric", banded_trigonometric, repeated(1), 3),
    Definition("Variational, exponential source", exponential_source, _arch, 3),
    Definition("Variational, indefinite quadratic", indefinite, _arch, 3),
    Definition("Variational, convex quadratic", convex, lambda n: (exp(2) * grid(n) + 1) / 3, 3),
    Definition("Variational, Gaussian weight", gaussian, grid, 3),
    Definition("Variational, arctangent", arctangent, lambda n: grid(n) + 1, 3),
    Definition("Variational, Rosenbrock-like", curved_valley, _arch, 3),
]
