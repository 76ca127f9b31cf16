"""Polynomials, interpolation, filters and special functions."""

import math
from typing import Any

import numpy as np
import scipy.special
from numba import types

from .registry import absent, helper, is_array, item_type, stand_in


@stand_in(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    zero = item_type(p, x)(0)

    def polyval(p: Any, x: Any) -> Any:
        total = x * zero
        for i in range(len(p)):
            total = total * x + p[i]
        return total

    return polyval


def _register_series(function: Any, recurrence: Any) -> None:
    """`recurrence(n)` gives a and b in P[n + 1] = a x P[n] - b P[n - 1]. The sum is Clenshaw's."""
    recurrence = helper(recurrence)

    def choose(x: Any, c: Any) -> Any:
        zero = item_type(x, c, least=float)(0)

        def series(x: Any, c: Any) -> Any:
            total = previous = x * zero
            for n in range(len(c) - 1, -1, -1):
                total, previous = c[n] + recurrence(n)[0] * x * total - recurrence(n + 1)[1] * previous, total
            return total

        return series

    stand_in(function)(choose)


_register_series(np.polynomial.polynomial.polyval, lambda n: (1, 0))
_register_series(np.polynomial.chebyshev.chebval, lambda n: (2 if n else 1, 1))
_register_series(np.polynomial.legendre.legval, lambda n: ((2 * n + 1) / (n + 1), n / (n + 1)))


@helper
def _interpolated(x: float, xp: Any, fp: Any) -> Any:
    """At a knot, the slope is that of one side."""
    if len(xp) != len(fp) or len(xp) == 0:
        raise ValueError("the shapes of the knots and values of np.interp do not match")
    low, high = 0, len(xp) - 1
    if x < xp[low] or x > xp[high] or high == 0:
        return fp[low if x < xp[low] else high] * 1.0
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if x < xp[middle] else (middle, high)
    if xp[high] == xp[low]:
        return fp[high] * 1.0
    return fp[low] + (fp[high] - fp[low]) * ((x - xp[low]) / (xp[high] - xp[low]))


@stand_in(np.interp)
def _interp(x: Any, xp: Any, fp: Any) -> Any:
    kind = item_type(fp, least=float)

    def each(x: Any, xp: Any, fp: Any) -> Any:
        out = np.empty(x.shape, kind)
        for place in np.ndindex(x.shape):
            out[place] = _interpolated(x[place], xp, fp)
        return out

    return each if is_array(x) else lambda x, xp, fp: _interpolated(x, xp, fp)


@stand_in(np.where)
def _where(condition: Any, *choices: Any) -> Any:
    if len(choices) == 2 and not any(isinstance(kind, types.IterableType) for kind in (condition, *choices)):
        return lambda condition, *choices: choices[0] if condition else choices[1]
    return lambda condition, *choices: np.where(condition, *choices)


@stand_in(np.clip, "clip")
def _clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    if absent(a_min):
        return lambda a, a_min=None, a_max=None: np.minimum(a, a_max)
    if absent(a_max):
        return lambda a, a_min=None, a_max=None: np.maximum(a, a_min)
    return lambda a, a_min=None, a_max=None: np.minimum(np.maximum(a, a_min), a_max)


@helper
def _convolved(a: Any, v: Any, mode: str, kind: Any, late: bool) -> Any:
    shorter, longer = min(len(a), len(v)), max(len(a), len(v))
    if mode == "same":
        skipped, size = (shorter - 1 + late) // 2, longer
    elif mode in ("valid", "full"):
        skipped, size = (shorter - 1, longer - shorter + 1) if mode == "valid" else (0, longer + shorter - 1)
    else:
        raise ValueError("mode must be 'full', 'same' or 'valid'")
    out = np.zeros(size, kind)
    for i in range(skipped, skipped + size):
        for j in range(max(i - len(v) + 1, 0), min(i + 1, len(a))):
            out[i - skipped] += a[j] * v[i - j]
    return out


@stand_in(np.convolve)
def _convolve(a: Any, v: Any, mode: Any = "full") -> Any:
    kind = item_type(a, v)
    return lambda a, v, mode="full": _convolved(a, v, mode, kind, False)


@stand_in(np.correlate)
def _correlate(a: Any, v: Any, mode: Any = "valid") -> Any:
    kind = item_type(a, v)
    return lambda a, v, mode="valid": _convolved(a, np.conj(v[::-1]), mode, kind, len(v) > len(a))


@helper
def _fourier(a: Any, n: int, count: int, sign: float) -> Any:
    """The sum as it is defined, which suits the short arrays of elements."""
    out = np.zeros(count, np.complex128)
    for i in range(count):
        for j in range(min(n, len(a))):
            angle = sign * 2 * np.pi * (i * j % n) / n
            out[i] += a[j] * complex(math.cos(angle), math.sin(angle))
    return out


@stand_in()
def _points(a: Any, n: Any) -> Any:
    return (lambda a, n: len(a)) if absent(n) else lambda a, n: n


stand_in(np.fft.fft)(lambda a, n=None: lambda a, n=None: _fourier(a, _points(a, n), _points(a, n), -1))
stand_in(np.fft.rfft)(lambda a, n=None: lambda a, n=None: _fourier(a, _points(a, n), _points(a, n) // 2 + 1, -1))
stand_in(np.fft.ifft)(lambda a, n=None: lambda a, n=None: _fourier(a, _points(a, n), _points(a, n), 1) / _points(a, n))


@stand_in(np.gradient)
def _gradient(f: Any, step: Any = 1.0) -> Any:
    kind = item_type(f, least=float)

    def gradient(f: Any, step: float = 1.0) -> Any:
        out = np.empty(len(f), kind)
        for i in range(len(f)):
            before, after = max(i - 1, 0), min(i + 1, len(f) - 1)
            out[i] = (f[after] - f[before]) / ((after - before) * step)
        return out

    return gradient if is_array(f) and f.ndim == 1 and not is_array(step) else None


def _has_jets(*kinds: Any) -> bool:
    """They have rules of their own for NumPy's functions."""
    return not all(isinstance(kind, types.Number | types.Boolean | types.Array) for kind in kinds)


def _register_log_of_sum(function: Any, log_base: float) -> None:
    """At a tie Numba returns a + log 2, which has no slope by b."""

    def log_of_sum(a: Any, b: Any) -> Any:
        high, low = _where(a >= b, a, b), _where(a >= b, b, a)
        return _where(np.isinf(low) & (low == high), high, high + np.log1p(np.exp(log_base * (low - high))) / log_base)

    stand_in(function)(lambda a, b: (lambda a, b: function(a, b)) if _has_jets(a, b) else log_of_sum)


_register_log_of_sum(np.logaddexp, 1.0)
_register_log_of_sum(np.logaddexp2, math.log(2))


def _register_real(function: Any, formula: Any) -> None:
    scalar = helper(lambda x: formula(x))

    def each(x: Any) -> Any:
        out = np.empty(x.shape)
        for place in np.ndindex(x.shape):
            out[place] = scalar(x[place])
        return out

    def choose(x: Any) -> Any:
        if function is np.sinc and (_has_jets(x) or isinstance(getattr(x, "dtype", x), types.Complex)):
            return lambda x: np.sinc(x)
        return each if is_array(x) else lambda x: scalar(x)

    stand_in(function)(choose)


@helper
def _expit(x: float) -> float:
    return 1 / (1 + math.exp(-x)) if x > 0 else math.exp(x) / (1 + math.exp(x))


@helper
def _sinc(x: float) -> float:
    """Numba replaces a zero by a constant, which has no curvature. Near it the quotient's derivatives cancel."""
    t, series = math.pi * x, 1.0
    if abs(t) > 0.2:
        return math.sin(t) / t
    for k in range(12, 0, -2):
        series = 1 - series * t * t / (k * (k + 1))
    return series


for _function, _formula in {
    np.sinc: _sinc,
    scipy.special.erf: math.erf,
    scipy.special.erfc: math.erfc,
    scipy.special.gamma: math.gamma,
    scipy.special.gammaln: math.lgamma,
    scipy.special.expit: _expit,
    scipy.special.logit: helper(lambda p: math.log(p / (1 - p))),
    scipy.special.ndtr: helper(lambda x: math.erfc(-x / math.sqrt(2)) / 2),
}.items():
    _register_real(_function, _formula)
