"""Double-double arithmetic: a number is the unevaluated sum of a high and a low double, and has about 32 digits.

A vector is two arrays, so that loops over it vectorise.
"""

from .._native import Reals, fma, verbatim

Long = tuple[float, float]


@verbatim
def two_sum(a: float, b: float) -> Long:
    """a + b and its rounding error (Knuth)."""
    high = a + b
    part = high - a
    return high, (a - (high - part)) + (b - part)


@verbatim
def times(a: Long, b: Long) -> Long:
    high = a[0] * b[0]
    return high, fma(a[0], b[1], fma(a[1], b[0], fma(a[0], b[0], -high)))


@verbatim
def add_loosely(c: Long, a: Long, b: Long) -> Long:
    """c + a b, whose parts may overlap. A long sum then waits for one addition a term, and ends with `two_sum`."""
    product = times(a, b)
    high, error = two_sum(c[0], product[0])
    return high, c[1] + (error + product[1])


@verbatim
def add_product(c: Long, a: Long, b: Long) -> Long:
    """c + a b."""
    high, low = add_loosely(c, a, b)
    return high + low, low - ((high + low) - high)


@verbatim
def reciprocal(a: Long) -> Long:
    high = 1 / a[0]
    return high, high * fma(-a[1], high, fma(-a[0], high, 1.0))


@verbatim
def accumulate(high: Reals, low: Reals, i: int, a: Long, b: Long) -> None:
    """Add a b to entry i."""
    high[i], low[i] = add_product((high[i], low[i]), a, b)


@verbatim
def add_multiple(high: Reals, low: Reals, a: Long, x: Reals, x_low: Reals) -> None:
    """Add a x to the vector."""
    for i in range(high.size):
        high[i], low[i] = add_product((high[i], low[i]), a, (x[i], x_low[i]))
