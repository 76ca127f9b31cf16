"""Damping the primal-dual matrix, so that it is positive definite and x does not drift.

The Gill–Murray correction alone gives poor steps, so a negative pivot is only the signal to factor again with a shift
of the diagonal. The shift goes mostly to the variables whose elements curve downwards, and spares the others.
"""

import math

from .._native import kernel, short
from .._sparse.vectors import fill, largest
from .start import PrimalDual
from .system import decompose

LEAST_SHARE = 0.1
REACH = 50.0  # the distance, in units, beyond which the barrier alone does not draw x


@kernel
def _factor_shifted(run: PrimalDual, shift: float) -> bool:
    drift = run.mu / REACH**2  # else x would run off wherever only the barrier falls
    for j in range(run.unit.size):
        run.system.damping[j] = (drift + shift * run.local[j]) / (run.unit[j] * run.unit[j])
    return decompose(run.system, 1e-15, True)


@kernel
def _share_out(run: PrimalDual) -> float:
    """Set the shares by what each block lacks to be diagonally dominant. Returns the largest lack."""
    stack, lack, unit, t = run.stack, run.spare, run.unit, 0
    fill(run.local, 0.0)
    for block in range(stack.block_start.size - 1 if stack.curved else 0):
        columns = stack.block_columns[stack.block_start[block] : stack.block_start[block + 1]]
        for b in short(0, columns.size):
            lack[b] = -stack.curvature[t + b] * unit[columns[b]] * unit[columns[b]]
            for a in short(0, b):
                entry = abs(stack.curvature[t + a]) * unit[columns[a]] * unit[columns[b]]
                lack[a], lack[b] = lack[a] + entry, lack[b] + entry
            t += b + 1
        for b in short(0, columns.size):
            run.local[columns[b]] += max(lack[b], 0.0)
    most = largest(run.local)
    for j in range(run.local.size):
        run.local[j] = max(run.local[j] / most, LEAST_SHARE) if most > 0 else 1.0
    return most


@kernel
def factor_definite(run: PrimalDual) -> bool:
    """No shift if possible, else the first of a growing sequence that suffices, from a quarter of the last."""
    run.shift = 0.0
    if _factor_shifted(run, 0.0):
        return True
    most = _share_out(run)
    typical = most if most > 0 else 1e-6 * run.mu  # without downward curvature, only rounding is at fault
    run.shift = min(max(run.last_shift / 4, 1e-10 * typical), typical) if run.last_shift else 1e-4 * typical
    for _ in range(100):
        if _factor_shifted(run, run.shift):
            run.last_shift = run.shift
            return True
        run.shift *= 4
    return False


@kernel
def held_back(run: PrimalDual) -> float:
    """The damping's part of the curvature along d."""
    result = 0.0
    for j in short(0, run.d.size):
        result += run.system.damping[j] * run.d[j] * run.d[j]
    return result


@kernel
def adapt_units(run: PrimalDual) -> None:
    """Before a move to the trial point: lengthen the units that the step shows to be too short."""
    unit, d, fall = run.unit, run.d, run.point.penalised - run.trial.penalised
    far = REACH * math.sqrt(run.u.size)  # no step that only the barrier asks for is as long
    for j in range(unit.size):
        unit[j] = max(unit[j], 0.1 * abs(run.trial.x[j]) if abs(d[j]) > far * unit[j] else 0.0)
    # F falls in a straight line, and nothing but the damping has kept the step from going on.
    if run.shift == 0 and fall > -0.9 * run.slope + run.noise and held_back(run) > -0.9 * run.slope:
        for j in range(unit.size):
            unit[j] = max(unit[j], 0.1 * abs(d[j]))
