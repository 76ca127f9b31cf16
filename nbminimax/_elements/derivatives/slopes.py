"""Comparing slopes along a direction with differences."""

from collections.abc import Callable

import numpy as np

from ..._native import Ints, Reals, kernel, short, verbatim
from ..._sparse.rows import Pattern
from ..._sparse.vectors import EPS, combine, fill_irregular
from ..source import VALUES, Box, Source, sweep

STEP = 1e-6  # of a direction that has the size of x
TOLERANCE = 1e-4
Function = Callable[[Reals], Reals]


@verbatim
def _first_look(
    ahead: Reals, f: Reals, behind: Reals, slopes: Reals, terms: Reals, central: Reals, noise: Reals, wrong: Ints
) -> bool:
    """Set the last three. Returns whether any slope is wrong, or is no number."""
    doubts = False
    for k in range(f.size):
        central[k] = 0.5 * ((ahead[k] - f[k]) / STEP + (f[k] - behind[k]) / STEP)
        noise[k] = 10 * EPS / STEP * (abs(f[k]) + terms[k])
        wrong[k] = abs(central[k] - slopes[k]) > TOLERANCE * terms[k] + noise[k]
        doubts |= wrong[k] > 0 or slopes[k] != slopes[k]
    return doubts


def disagreeing(
    function: Function, x: Reals, f: Reals, v: Reals, slopes: Reals, terms: Reals, box: Box
) -> tuple[np.ndarray, Reals]:
    """Which of the given slopes along v contradict differences, and what those give.

    A slope is sound if it lies among the one-sided differences at two steps, widened by their own spread and by
    rounding: so a kink or noise excuses it. Much shorter steps, for variables in small units, can only clear it.
    Where the function has not moved at all, rounding may have swallowed the step, and longer ones decide.
    `terms` is the size of the sums that make up the slopes.
    """

    def one_sided(h: float) -> list[Reals]:
        return [(function(x + side * v) - f) / side for side in (h, -h)]

    def outside(four: Reals) -> np.ndarray:
        low, high = four.min(axis=0), four.max(axis=0)
        margin = high - low + TOLERANCE * terms + 7 * noise
        return (slopes < low - margin) | (slopes > high + margin)

    with np.errstate(all="ignore"):
        step, central, noise, marks = STEP * v, np.empty(f.size), np.empty(f.size), np.empty(f.size, np.int32)
        ahead, behind = function(x + step), function(x - step)
        doubts, wrong = _first_look(ahead, f, behind, slopes, terms, central, noise, marks), marks > 0
        if not doubts:
            return wrong, central
        estimates = [(ahead - f) / STEP, (f - behind) / STEP]
        for shrink in (1, 1e-3, 1e-6):
            if not wrong.any():
                break
            four = np.array((estimates if shrink == 1 else one_sided(shrink * STEP)) + one_sided(shrink * STEP / 7))
            if shrink == 1:
                wrong, still = wrong & outside(four), ~four.any(axis=0)
            else:
                wrong &= ~(np.abs(0.5 * (four[2] + four[3]) - slopes) <= 10 * TOLERANCE * terms)
        for h in STEP * 30.0 ** np.arange(1, 4):
            if not (
                wrong.any() and (wrong & still).any() and (h * abs(v) <= np.minimum(x - box.lower, box.upper - x)).all()
            ):
                break
            four = np.array(one_sided(h) + one_sided(h / 7))
            wrong, still = wrong & (~still | outside(four) | ~np.isfinite(four).all(axis=0)), still & ~four.any(axis=0)
    return wrong | (np.isnan(slopes) & np.isfinite(central)), central


def room_to_move(x: Reals, size: Reals, box: Box) -> tuple[Reals, Reals]:
    """A point near x, and sizes of directions, such that steps to both sides stay within the bounds."""
    size = np.minimum(size, (box.upper - box.lower) / (8 * STEP))
    return np.clip(x, box.lower + 2 * STEP * size, box.upper - 2 * STEP * size), size


@verbatim
def _slopes_along(indptr: Ints, indices: Ints, entries: Reals, size: Reals, out: Reals) -> None:
    """`out` receives an irregular direction of this size, each row's slope along it, and its sum of magnitudes."""
    n, m = size.size, indptr.size - 1
    fill_irregular(out[:n], 0.5, 1.0)
    for j in short(0, n):
        out[j] *= size[j]
    for k in range(m):
        slope = terms = 0.0
        for p in short(indptr[k], indptr[k + 1]):
            term = entries[p] * out[indices[p]]
            slope, terms = slope + term, terms + abs(term)
        out[n + k], out[n + m + k] = slope, terms


def plainly_right(source: Source, x: Reals, f: Reals, unit: Reals) -> bool:
    """Whether the source's slopes pass the first look of `contradicted`, where there are no bounds."""
    return bool(_look(source, x, f, unit, np.empty(2 * x.size + 6 * f.size), np.empty(f.size, np.int32)))


@kernel
def _look(source: Source, x: Reals, f: Reals, unit: Reals, work: Reals, marks: Ints) -> bool:
    n, m = x.size, f.size
    probe, along, rest = work[:n], work[n : 2 * (n + m)], work[2 * (n + m) :]
    for j in range(n):
        probe[j] = max(abs(x[j]), unit[j])
    _slopes_along(source.indptr, source.indices, source.slopes, probe, along)
    for side in short(0, 2):
        combine(probe, x, -STEP if side else STEP, along)
        sweep(source, VALUES, 0, m, probe, rest[side * m : (side + 1) * m])
    return not _first_look(rest, f, rest[m:], along[n:], along[n + m :], rest[2 * m :], rest[3 * m :], marks)


def irregular(n: int) -> Reals:
    """Numbers between 0.5 and 1 in no order, so that errors in a sum do not cancel."""
    numbers = np.empty(n)
    fill_irregular(numbers, 0.5, 1.0)
    return numbers


def contradicted(
    function: Function, x: Reals, f: Reals, size: Reals, pattern: Pattern, entries: Reals, box: Box
) -> bool:
    """Whether differences along one direction contradict the Jacobian with these entries."""
    n, m, out = x.size, pattern.m, np.empty(x.size + 2 * pattern.m)
    _slopes_along(pattern.indptr, pattern.indices, entries, size, out)
    wrong, _ = disagreeing(function, x, f, out[:n], out[n : n + m], out[n + m :], box)
    return bool(np.count_nonzero(wrong))
