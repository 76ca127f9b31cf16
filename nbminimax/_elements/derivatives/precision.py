"""Telling a function that computes in single precision, as JAX and PyTorch do unless told otherwise."""

import numpy as np

from ..._native import Reals
from ..._sparse.vectors import fill_irregular
from ..source import VALUES, Box, Source, sweep

SINGLE = 1.2e-7  # the last digit of such a number


def in_single_precision(source: Source, x: Reals, box: Box) -> bool:
    """Whether its values have only so many digits, or ignore the tenth digit of x though they follow its third."""
    v = np.empty(x.size)
    fill_irregular(v, 0.5, 1.0)
    v *= np.where(x == 0, 1, np.abs(x))
    v = np.where(box.upper - x >= x - box.lower, np.minimum(v, box.upper - x), -np.minimum(v, x - box.lower))

    def values(length: float) -> Reals:
        f = np.empty(source.count)
        sweep(source, VALUES, 0, source.count, x + length * v, f)
        return f

    with np.errstate(all="ignore"):
        here = values(1e-3)
        short, same = bool((here.astype(np.float32) == here).all()), values(1e-3 + 3e-10) == here
        if not (short or same.any()):
            return False
        moving = abs(values(2e-3) - here) > 1e-6 * abs(here)
        same |= values(1e-3 - 3e-10) == here
    return bool(moving.any() and (same[moving].all() or (short and moving.sum() > 1)))
