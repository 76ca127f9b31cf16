"""Loops over whole vectors. Each runs over the length of its first array."""

import math

from .._native import Ints, Reals, bits, from_bits, kernel, reduction

EPS = 2.220446049250313e-16


@kernel
def fill(y: Reals, value: float) -> None:
    for i in range(y.size):
        y[i] = value


@kernel
def fill_ints(y: Ints, value: int) -> None:
    for i in range(y.size):
        y[i] = value


@kernel
def copy(y: Reals, x: Reals) -> None:
    for i in range(y.size):
        y[i] = x[i]


@kernel
def scale(y: Reals, alpha: float, x: Reals) -> None:
    """y = alpha x."""
    for i in range(y.size):
        y[i] = alpha * x[i]


@kernel
def add(y: Reals, alpha: float, x: Reals) -> None:
    """y += alpha x."""
    for i in range(y.size):
        y[i] += alpha * x[i]


@kernel
def combine(z: Reals, y: Reals, alpha: float, x: Reals) -> None:
    """z = y + alpha x."""
    for i in range(z.size):
        z[i] = y[i] + alpha * x[i]


@reduction
def dot(x: Reals, y: Reals) -> float:
    result = 0.0
    for i in range(x.size):
        result += x[i] * y[i]
    return result


@reduction
def dot_abs(x: Reals, y: Reals) -> float:
    """Σ |x y|."""
    result = 0.0
    for i in range(x.size):
        result += abs(x[i] * y[i])
    return result


@reduction
def sum_ratios(x: Reals, y: Reals) -> float:
    """Σ x / y."""
    result = 0.0
    for i in range(x.size):
        result += x[i] / y[i]
    return result


@reduction
def total(x: Reals) -> float:
    result = 0.0
    for i in range(x.size):
        result += x[i]
    return result


@reduction
def sum_abs(x: Reals) -> float:
    result = 0.0
    for i in range(x.size):
        result += abs(x[i])
    return result


@reduction
def largest(x: Reals) -> float:
    result = -1.7e308
    for i in range(x.size):
        result = max(result, x[i])
    return result


@kernel
def first_largest(x: Reals) -> int:
    """The first place of the largest of one or more numbers."""
    most, i = largest(x), 0
    while i < x.size - 1 and x[i] != most:
        i += 1
    return i


@reduction
def max_abs(x: Reals) -> float:
    result = 0.0
    for i in range(x.size):
        result = max(result, abs(x[i]))
    return result


@reduction
def max_ratio(x: Reals, unit: Reals) -> float:
    """The maximum norm of x, measured in the given units."""
    result = 0.0
    for i in range(x.size):
        result = max(result, abs(x[i]) / unit[i])
    return result


@kernel
def all_finite(x: Reals) -> bool:
    return sum_abs(x) < math.inf


@reduction
def sum_logs(x: Reals) -> float:
    """Σ log x of positive numbers, with one logarithm for 1000 of them: add exponents, multiply mantissas."""
    result, exponents, first = 0.0, 0, 0
    while first < x.size:
        part, product = x[first : first + 1000], 1.0
        for i in range(part.size):
            word = bits(part[i])
            exponents += (word >> 52) - 1023
            product *= from_bits((word & 0x000FFFFFFFFFFFFF) | 0x3FF0000000000000)
        result += math.log(product)
        first += 1000
    return result + exponents * math.log(2.0)


@kernel
def fill_irregular(y: Reals, low: float, high: float) -> None:
    """Numbers between two limits in no order, and the same ones every time."""
    for i in range(y.size):
        y[i] = low + (high - low) * (0.6180339887498949 * (i + 1) * (i + 1) % 1)


@kernel
def counts_to_starts(counts: Ints) -> None:
    """Replace each count by the sum of those before it."""
    running = 0
    for i in range(counts.size):
        running, counts[i] = running + counts[i], running
