"""What the integer arrays of the old interfaces mean: patterns, kinds of bounds, and the choice of objective."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._elements.source import Box
from .._objective.objective import Objective
from .._sparse.rows import Pattern

FREE, LOWER, UPPER, BOTH, AT_UPPER_OF_BOTH, FIXED, ALSO_FIXED = range(7)


class OutOfRange(ValueError):
    """An index in a pattern. Its `code` is 1 for an element, and 2 for a variable."""

    code: int


def one_based_pattern(rows: np.ndarray, columns: np.ndarray, m: int, n: int, name: str) -> Pattern:
    """From the row and the column of each entry, in any order."""
    for code, (indices, size, what) in enumerate([(rows, m, "element"), (columns, n, "variable")], 1):
        if (bad := np.flatnonzero((indices < 1) | (indices > size))).size:
            error = OutOfRange(
                f"the pattern from {name} is out of range: "
                f"entry {bad[0] + 1} has {what} {indices[bad[0]]}, outside 1..{size}"
            )
            error.code = code
            raise error
    return Pattern.of(sp.coo_array((np.ones(rows.size), (rows - 1, columns - 1)), shape=(m, n)))


def rows_of(starts: np.ndarray, name: str) -> np.ndarray:
    """The row of each entry, from the starts of compressed rows."""
    if starts[0] != 1 or np.any(np.diff(starts) < 0):
        raise ValueError(
            f"the pattern from {name} is out of range: its row starts must begin at 1 and never fall, but are {starts}"
        )
    return np.repeat(np.arange(1, starts.size), np.diff(starts))


def limits_of(codes: np.ndarray, lower: np.ndarray, upper: np.ndarray, held: np.ndarray) -> Box:
    """From IX or IC. A negative code is what an earlier solve has left, and crossed limits mean the lower one."""
    kinds, size = np.abs(codes), codes.size
    if (bad := np.flatnonzero(kinds > ALSO_FIXED)).size:
        raise ValueError(
            f"the kinds of bounds and constraints must be 0 to 6, but number {bad[0] + 1} is {codes[bad[0]]}"
        )
    low = np.where(np.isin(kinds, (LOWER, BOTH, AT_UPPER_OF_BOTH)), lower[:size], -np.inf)
    high = np.where(np.isin(kinds, (UPPER, BOTH, AT_UPPER_OF_BOTH)), np.maximum(upper[:size], low), np.inf)
    return Box(np.where(kinds >= FIXED, held[:size], low), np.where(kinds >= FIXED, held[:size], high))


def codes_at(x: np.ndarray, box: Box, on_bound: np.ndarray) -> np.ndarray:
    """IX after a solve: negative for a variable on a bound."""
    kinds = np.where(box.lower == box.upper, FIXED, LOWER * (box.lower > -np.inf) + UPPER * (box.upper < np.inf))
    nearer_upper = (kinds == BOTH) & (box.upper - x < x - box.lower)
    return np.where(on_bound, -np.where(nearer_upper, AT_UPPER_OF_BOTH, kinds), kinds)


def objective_for(iext: int, count: int) -> Any:
    return "max" if iext < 0 else "max_abs" if iext == 0 else Objective(np.zeros(count), slopes=(-1,))
