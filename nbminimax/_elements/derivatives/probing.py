"""Finding a pattern from values alone."""

from collections.abc import Callable

import numpy as np

from ..._native import Reals
from ..._sparse.rows import Pattern
from .. import room
from ..source import Box
from .slopes import irregular

MOVE = 1e-3
SAMPLE = 512  # variables that are moved one by one, to see whether an element is too wide to be worth probing
BYTES_PER_ENTRY = 64  # while the next level is probed


def probe_pattern(values: Callable[[Reals], Reals], x: Reals, box: Box) -> Pattern:
    """An element that is NaN at x, for a missing reading, gets no variables."""
    n, random = x.size, np.random.default_rng(0)
    # Leave special points such as zeros, where a product hides its other factors.
    base = _moved(x, MOVE * random.uniform(0.1, 1, n) * np.where(x == 0, 1, np.abs(x)), box)
    f = values(base)
    if not np.isfinite(f).all() and (np.isfinite(at_x := values(x)) > np.isfinite(f)).any():
        base, f = x, at_x
    moved = _moved(base, MOVE * random.uniform(0.5, 1, n) * np.maximum(np.abs(base), 1), box)
    present = ~np.isnan(f)
    return pattern_by_halving(lambda chosen: (values(np.where(chosen, moved, base)) != f) & present, f.size, n)


def pattern_by_halving(changes: Callable[[np.ndarray], np.ndarray], m: int, n: int) -> Pattern:
    """Halve ranges of variables, level by level, keeping for each element the ranges whose move `changes` it.

    Ranges that share no element move in the same sweep, so it takes about 2 q log n sweeps for q variables an element.
    """
    rows, ranges = np.arange(m), np.zeros(m, np.int32)
    unmeasured = n > room.most_variables()
    for level in reversed(range(max((n - 1).bit_length(), 1))):
        room.require_entries(rows.size, BYTES_PER_ENTRY)
        if unmeasured and rows.size and np.bincount(rows).max() >= SAMPLE // 8:
            unmeasured = False
            _refuse_if_wide(changes, m, n)
        rows, ranges = np.repeat(rows, 2), np.add.outer(2 * ranges, np.arange(2, dtype=np.int32)).ravel()
        exists = ranges <= (n - 1) >> level
        rows, ranges = rows[exists], ranges[exists]
        colour = _as_pattern(rows, ranges, m, ((n - 1) >> level) + 1).colours()
        of_variable, of_entry, matters = colour[np.arange(n) >> level], colour[ranges], np.zeros(rows.size, bool)
        for c in range(colour.max() + 1):
            changed, tested = changes(of_variable == c), np.flatnonzero(of_entry == c)
            matters[tested] = changed[rows[tested]]
        rows, ranges = rows[matters], ranges[matters]
    return _as_pattern(rows, ranges, m, n)


def _refuse_if_wide(changes: Callable[[np.ndarray], np.ndarray], m: int, n: int) -> None:
    """An element's width is at least the share of the sample that it feels, less six standard deviations."""
    felt, variables = np.zeros(m), np.arange(n)
    for j in np.random.default_rng(1).integers(n, size=SAMPLE):
        felt += changes(variables == j)
    share = felt.max() / SAMPLE
    least = share - 6 * np.sqrt(share * (1 - share) / SAMPLE) - 20 / SAMPLE
    room.require_width(int(felt.argmax()), int(least * n))


def _as_pattern(rows: np.ndarray, columns: np.ndarray, m: int, n: int) -> Pattern:
    return Pattern(rows.searchsorted(np.arange(m + 1)).astype(np.int32), columns, n)


def moved_a_little(x: Reals, box: Box) -> Reals:
    return _moved(x, MOVE * irregular(x.size) * np.where(x == 0, 1, np.abs(x)), box)


def _moved(x: Reals, size: Reals, box: Box) -> Reals:
    """Move away from zero, where functions are most often undefined, unless a bound is in the way."""
    step = np.where(x < 0, -size, size)
    halfway = x + (box.lower - x) / 2, x + (box.upper - x) / 2
    ahead, behind = np.clip(x + step, *halfway), np.clip(x - step, *halfway)
    return np.where(np.abs(ahead - x) >= 0.5 * np.abs(behind - x), ahead, behind)
