"""TEST15: 22 sparse residual problems of Lukšan and Vlček (Report V-767, ICS AS CR, 1998). Indices start at 0."""

from collections.abc import Callable
from math import cos, exp, log, sin, sqrt, tan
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
    i = k // 2
    return 10 * (x[i] ** 2 - x[i + 1]) if k % 2 == 0 else x[i] - 1


def wood(k: int, x: Any) -> float:
    i, row = 2 * (k // 6), k % 6
    if row < 4:
        j = i + 2 * (row // 2)
        return x[j] - 1 if row % 2 else (10 if row == 0 else sqrt(90)) * (x[j] ** 2 - x[j + 1])
    return sqrt(10) * (x[i + 1] + x[i + 3] - 2) if row == 4 else (x[i + 1] - x[i + 3]) / sqrt(10)


def powell(k: int, x: Any) -> float:
    i, row = 2 * (k // 4), k % 4
    if row < 2:
        return x[i] + 10 * x[i + 1] if row == 0 else sqrt(5) * (x[i + 2] - x[i + 3])
    return (x[i + 1] - 2 * x[i + 2]) ** 2 if row == 2 else sqrt(10) * (x[i] - x[i + 3]) ** 2


def cragg_levy(k: int, x: Any) -> float:
    i, row = 2 * (k // 5), k % 5
    if row == 0:
        return (exp(x[i]) - x[i + 1]) ** 2
    if row == 1:
        return 10 * (x[i + 1] - x[i + 2]) ** 3
    if row == 2:
        return tan(x[i + 2] - x[i + 3]) ** 2
    return x[i] ** 4 if row == 3 else x[i + 3] - 1


def freudenstein_roth(k: int, x: Any) -> float:
    a, b = x[k // 2], x[k // 2 + 1]
    return a + b * ((5 - b) * b - 2) - 13 if k % 2 == 0 else a + b * ((1 + b) * b - 14) - 29


def wright_holt(k: int, x: Any) -> float:
    half, m, number = len(x) // 2, 5 * len(x), k + 1
    i = number % half
    return (x[i] ** (2 if number > m // 2 else 1) - x[i + half] ** (5 - 4 * number // m)) ** (number % 5 + 1)


def toint_merging(k: int, x: Any) -> float:
    i, row = 2 * (k // 6), k % 6
    a, b, c, d = x[i], x[i + 1], x[i + 2], x[i + 3]
    if row < 2:
        return a + 3 * b * (c - 1) + d * d - 1 if row == 0 else (a + b) ** 2 + (c - 1) ** 2 - d - 3
    if row < 4:
        return a * b - c * d if row == 2 else 2 * a * c + b * d - 3
    return (a + b + c + d) ** 2 + (a - 1) ** 2 if row == 4 else a * b * c * d + (d - 1) ** 2 - 1


def chained_exponential(k: int, x: Any) -> float:
    i = k // 2
    if k % 2:
        return 6 - exp(2 * x[i]) - exp(2 * x[i + 1])
    before = 8 - exp(3 * x[i - 1]) - exp(3 * x[i]) if i > 0 else 0.0
    return before + (4 - exp(x[i]) - exp(x[i + 1]) if i < len(x) - 1 else 0.0)


def serpentine(k: int, x: Any) -> float:
    a = x[k // 2]
    return 10 * (2 * a / (1 + a * a) - x[k // 2 + 1]) if k % 2 == 0 else a - 1


def hock_schittkowski_1(k: int, x: Any) -> float:
    i, row = 3 * (k // 6), k % 6
    a, b, c, d, e = x[i], x[i + 1], x[i + 2], x[i + 3], x[i + 4]
    if row < 2:
        return 10 * (a * a - b) if row == 0 else c - 1
    if row < 4:
        return (d - 1) ** 2 if row == 2 else (e - 1) ** 3
    return a * a * d + sin(d - e) - 10 if row == 4 else b + c**4 * d * d - 20


def hock_schittkowski_2(k: int, x: Any) -> float:
    i, row = 3 * (k // 7), k % 7
    if row < 2:
        return 10 * (x[i + row] ** 2 - x[i + row + 1])
    if row < 4:
        return (x[i + row] - x[i + row + 1]) ** 2
    if row < 6:
        return x[i] + x[i + 1] ** 2 + x[i + 2] - 30 if row == 4 else x[i + 1] - x[i + 2] ** 2 + x[i + 3] - 10
    return x[i] * x[i + 4] - 10


def signomial(k: int, x: Any) -> float:
    i, row, sign, logs = 2 * (k // 4), k % 4 + 1, 1.0, 0.0
    for q in range(4):
        u = x[i + q] + (1e-16 if x[i + q] == 0 else 0.0)
        sign = -sign if u < 0 else sign
        logs += (q + 1) * log(abs(u))
    return sign * _three_powers(logs, row) - (14.4, 6.8, 4.2, 3.2)[row - 1]


def _three_powers(exponent: float, row: int) -> float:
    return (exp(exponent / row) + 4 * exp(exponent / (2 * row)) + 9 * exp(exponent / (3 * row))) / row


def sparse_exponential(k: int, x: Any) -> float:
    i, row = 2 * (k // 4), k % 4 + 1
    return _three_powers(x[i] + 2 * x[i + 1] + 3 * x[i + 2] + 4 * x[i + 3], row) - (35.8, 11.2, 6.2, 4.4)[row - 1]


def sparse_trigonometric(k: int, x: Any) -> float:
    i, row, total = 2 * (k // 4), k % 4 + 1, 0.0
    for q in range(1, 5):
        total += (-row if q % 2 else row) * q * q * sin(x[i + q - 1]) + row * row * q * cos(x[i + q - 1])
    return total - (30.6, 72.2, 124.4, 187.4)[row - 1]


def reactors(k: int, x: Any) -> float:
    before = 1.0 if k == 0 else at(x, k - 2)
    after = 1.0 if k == len(x) - 1 else at(x, k + 2)
    if k % 2 == 0:
        return 0.5 * before - 0.5 * after - x[k] * (1 + 4 * x[k + 1])
    return 0.5 * before - 1.5 * after - x[k] * (1 + 4 * x[k - 1])


def tridiagonal_system(k: int, x: Any) -> float:
    before = 8 * x[k] * (x[k] ** 2 - x[k - 1]) - 2 * (1 - x[k]) if k > 0 else 0.0
    return before + (4 * (x[k] - x[k + 1] ** 2) if k < len(x) - 1 else 0.0)


def structured_jacobian(k: int, x: Any) -> float:
    band = (3 - 2 * x[k]) * x[k] - at(x, k - 1) - 2 * at(x, k + 1)
    return band + 3 * x[-5] - x[-4] - x[-3] + 0.5 * x[-2] - x[-1] + 1


def modified_boundary_value(k: int, x: Any) -> float:
    return boundary_residual(k, x) + 1


def hock_schittkowski_3(k: int, x: Any) -> float:
    i, row = 3 * (k // 7), k % 7
    a, b, c, d, e = x[i], x[i + 1], x[i + 2], x[i + 3], x[i + 4]
    if row < 2:
        return 10 * (a * a - b) if row == 0 else b + c - 2
    if row < 4:
        return x[i + row + 1] - 1
    if row < 6:
        return a + 3 * b if row == 4 else c + d - 2 * e
    return 10 * (b * b - e)


def attracting_repelling(k: int, x: Any) -> float:
    if k == 0:
        return x[0] - 1
    i = (k - 1) // 2
    if k % 2:
        return 10 * (x[i] ** 2 - x[i + 1])
    return 2 * exp(-((x[i] - x[i + 1]) ** 2)) + exp(-2 * (x[i + 1] - x[i + 2]) ** 2)


def _blocks(width: int, stride: int, residuals: int) -> Callable[[int], int]:
    return lambda n: residuals * ((n - width) // stride + 1)


_ZIGZAG = repeated(-0.8, 1.2, -1.2, 0.8)

PROBLEMS = [
    Definition("Chained Rosenbrock", rosenbrock, rosenbrock_start, 2, 2, _blocks(2, 1, 2)),
    Definition("Chained Wood", wood, wood_start, 4, 2, _blocks(4, 2, 6)),
    Definition("Chained Powell singular", powell, repeated(3, -1, 0, 1), 4, 2, _blocks(4, 2, 4)),
    Definition("Chained Cragg and Levy", cragg_levy, repeated(2, head=(1,)), 4, 2, _blocks(4, 2, 5), 10),
    Definition("Generalized Broyden tridiagonal", tridiagonal_residual, repeated(-1), 3),
    Definition("Generalized Broyden banded", banded_residual, repeated(-1), 6),
    Definition(
        "Chained Freudenstein and Roth",
        freudenstein_roth,
        lambda n: np.r_[np.full(n - 1, 0.5), -2],
        2,
        1,
        _blocks(2, 1, 2),
    ),
    Definition(
        "Wright and Holt zero residual", wright_holt, lambda n: np.sin(np.arange(1, n + 1)) ** 2, 4, 4, lambda n: 5 * n
    ),
    Definition("Toint quadratic merging", toint_merging, repeated(5), 4, 2, _blocks(4, 2, 6)),
    Definition("Chained exponential", chained_exponential, repeated(0.2), 2, 1, lambda n: 2 * n - 1),
    Definition("Chained serpentine", serpentine, repeated(-0.8), 2, 2, _blocks(2, 1, 2)),
    Definition("Chained modified Hock-Schittkowski 1", hock_schittkowski_1, repeated(-1), 5, 3, _blocks(5, 3, 6)),
    Definition("Chained modified Hock-Schittkowski 2", hock_schittkowski_2, repeated(-1), 5, 3, _blocks(5, 3, 7)),
    Definition("Sparse signomial", signomial, _ZIGZAG, 4, 2, _blocks(4, 2, 4)),
    Definition("Sparse exponential", sparse_exponential, _ZIGZAG, 4, 2, _blocks(4, 2, 4)),
    Definition("Sparse trigonometric", sparse_trigonometric, _ZIGZAG, 4, 2, _blocks(4, 2, 4)),
    Definition("Countercurrent reactors", reactors, repeated(0.1, 0.2, 0.3, 0.4, 0.5, 0.4, 0.3, 0.2), 4, 2),
    Definition("Tridiagonal system", tridiagonal_system, repeated(12), 3),
    Definition("Structured Jacobian", structured_jacobian, repeated(-1), 7),
    Definition("Modified discrete boundary value", modified_boundary_value, lambda n: grid(n) * (grid(n) - 1), 3),
    Definition("Chained modified Hock-Schittkowski 3", hock_schittkowski_3, repeated(-1), 5, 3, _blocks(5, 3, 7)),
    Definition("Attracting-repelling", attracting_repelling, rosenbrock_start, 3, 1, _blocks(2, 1, 2)),
]
