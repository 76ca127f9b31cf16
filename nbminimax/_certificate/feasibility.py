"""Whether the constraints hold."""

from .._native import kernel
from .._objective.pieces import Point
from .._sparse.vectors import max_abs
from .bound import RUNAWAY
from .state import Certificate

NOISE = 40.0  # a violation within this many times its constraint's rounding error is none


@kernel
def _within(c: Certificate, point: Point, share: float, roundings: float) -> bool:
    pieces = c.system.pieces
    for p in range(pieces.start[pieces.terms], pieces.element.size):
        k = pieces.element[p]
        value = pieces.slope[p] * point.f[k] + pieces.offset[p]
        violation = abs(value) if pieces.start[pieces.groups] <= p < pieces.first_slack else value
        if not violation <= share * c.negligible[k - pieces.first_limited] + roundings * c.scales.noise[k]:
            return False
    return True


@kernel
def within(c: Certificate, point: Point, share: float) -> bool:
    """Whether no violation exceeds rounding and this share of what is negligible."""
    return _within(c, point, share, NOISE)


@kernel
def feasible(c: Certificate, point: Point) -> bool:
    return within(c, point, 1.0)


@kernel
def surely_feasible(c: Certificate, point: Point) -> bool:
    """For a success. Far enough from the start, rounding would excuse any violation."""
    return _within(c, point, 1.0, 0.0 if max_abs(point.x) > RUNAWAY**5 * max_abs(c.scales.first) else NOISE)
