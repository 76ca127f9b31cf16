"""The derivatives of functions that take a series."""

import math
from typing import Any

import numpy as np

from .rules import Real, library, rule


def _polygammas(a: Real) -> tuple[Real, Real]:
    """ψ and ψ': reflect to the right of 1/2, go ten further by the recurrence, and sum the asymptotic series."""
    z, first, second = a.when("<", 0.5, 1 - a, a), 0 * a, 0 * a
    for _ in range(10):
        z, first, second = z + 1, first - 1 / z, second + 1 / (z * z)
    inverse = power = 1 / z
    first, second = first + z.call("log") - inverse / 2, second + inverse + inverse * inverse / 2
    for k, bernoulli in enumerate((1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6), 1):
        first = first - bernoulli / (2 * k) * power * inverse
        power = power * inverse * inverse
        second = second + bernoulli * power
    cotangent = math.pi / (math.pi * (a - (a + 0.5).call("floor"))).call("tan")
    reflected = first - cotangent, math.pi**2 + cotangent * cotangent - second
    return a.when("<", 0.5, reflected[0], first), a.when("<", 0.5, reflected[1], second)


library("lgamma", lambda a, f: _polygammas(a))


@rule(math.gamma)
def _gamma(a: Real) -> tuple[Any, ...]:
    f, (first, second) = a.call("tgamma"), _polygammas(a)
    return f, f * first, f * (first * first + second)


@rule(np.sinc)
def _sinc(a: Real) -> tuple[Any, ...]:
    """Near zero the quotients cancel, so the series of sin(t) / t serves there."""
    t = math.pi * a
    f = t.call("sin") / t
    first = (t.call("cos") - f) / t
    series, power = [1 + 0 * t, 0 * t, 0 * t], 1 + 0 * t
    for k in range(2, 14, 2):
        term = (-1) ** (k // 2) / math.factorial(k + 1) * power
        series, power = (
            [series[0] + term * t * t, series[1] + k * term * t, series[2] + k * (k - 1) * term],
            power * t * t,
        )
    far = f, first, -f - 2 * first / t
    return tuple(math.pi**order * t.call("fabs").when("<", 0.2, series[order], far[order]) for order in range(3))
