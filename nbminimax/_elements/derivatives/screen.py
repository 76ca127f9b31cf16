"""A quick look at the derivatives that a run already holds, which spares nearly every solve the `net`.

It takes two sweeps of values and no derivatives. It can only clear them: kinks, noise, a bound nearby and curvature
that is out of date all leave the verdict to the net.
"""

import numpy as np

from ..._native import Reals, kernel, short
from ..._sparse.vectors import EPS
from ..source import VALUES, Box, Source, sweep_part
from .net import BEND_TOLERANCE, RUNG, SLOPE_TOLERANCE, STEP, bend_along, scattered

FALL = 1.5  # a misfit that falls by this factor with the step is truncation
LEFT = 0.01  # of the claim: with more left than that, the steps are too long to say anything


def is_clear(source: Source, box: Box, x: Reals, f: Reals, calls: int, needed: bool) -> bool:
    """For so many calls, at the end of the set."""
    first, work = max(source.count - calls * source.outputs, 0), np.empty(2 * x.size + 4 * source.count)
    return bool(screen(source, first, needed, box.lower, box.upper, x, f, work))


@kernel
def _passes(misfits: Reals, i: int, misfit: float, allowed: float, claim: float, again: bool) -> bool:
    if again:
        return misfits[i] == 0 or misfit <= max(allowed, min(misfits[i] / FALL, LEFT * claim))
    misfits[i] = 0.0 if misfit <= allowed else misfit
    return misfit <= allowed


@kernel
def screen(
    source: Source, first: int, needed: bool, lower: Reals, upper: Reals, x: Reals, f: Reals, work: Reals
) -> bool:
    """Whether differences bear out the Jacobian, and the curvature that the source has added up with its weights.

    Unless it is `needed`, the run may be doing without curvature.
    """
    n, m, h, slopes = x.size, source.count, STEP, source.slopes
    v, probe, rest = work[:n], work[n : 2 * n], work[2 * n :]
    ahead, behind, misfits = rest[:m], rest[m : 2 * m], rest[2 * m :]
    cramped = False
    for j in range(n):
        v[j] = max(abs(x[j]), 1.0) * scattered(j) if lower[j] < upper[j] else 0.0
        cramped |= h * abs(v[j]) > min(x[j] - lower[j], upper[j] - x[j])
    curved = source.hessians != 0 and source.y.size > 0
    for rung in short(0, 0 if cramped else 2):
        for side in short(0, 2):
            for j in range(n):
                probe[j] = x[j] + (h if side else -h) * v[j]
            sweep_part(source, VALUES, first, m, 0, probe, ahead if side else behind)
        clear, bend, allowed = True, 0.0, 0.0
        for k in short(first, m):
            slope = terms = 0.0
            for p in short(source.indptr[k], source.indptr[k + 1]):
                slope, terms = slope + slopes[p] * v[source.indices[p]], terms + abs(slopes[p] * v[source.indices[p]])
            second, noise = ahead[k] - 2 * f[k] + behind[k], 10 * EPS * (abs(f[k]) + terms)
            leeway = SLOPE_TOLERANCE * h * terms + noise + 0.01 * abs(second)
            misfit = abs(0.5 * (ahead[k] - behind[k]) - h * slope)
            clear &= _passes(misfits, 2 * k, misfit * (STEP / h), leeway * (STEP / h), STEP * terms, rung > 0)
            if not curved:
                continue
            bend += source.y[k] * second
            allowed += abs(source.y[k]) * (SLOPE_TOLERANCE * h * h * terms + 4 * noise)
            if k + 1 == m or source.offset[k + 1] != source.offset[k]:
                own = source.indices[source.indptr[k] : source.indptr[k + 1]]
                claim, size = bend_along(source.curvature[source.offset[k] :], own, v, False), 0.0
                if abs(bend * (1 / (h * h)) - claim) > BEND_TOLERANCE * abs(claim):
                    size = bend_along(source.curvature[source.offset[k] :], own, v, True)
                if (needed or claim != 0) and (first == 0 or source.offset[k] != source.offset[first - 1]):
                    leeway = allowed * (1 / (h * h)) + BEND_TOLERANCE * max(size, abs(claim))
                    clear &= _passes(
                        misfits, 2 * k + 1, abs(bend * (1 / (h * h)) - claim), leeway, max(size, abs(claim)), rung > 0
                    )
                bend = allowed = 0.0
        if clear:
            return True
        h /= RUNG
    return False
