"""Damping the primal-dual matrix, so that it is positive definite and x does not drift.

The Gill–Murray correction alone gives poor steps, so a negative pivot is only the signal to factor again with a shift
of the diagonal. The shift goes mostly to the variables whose elements curve downwards, and spares the others.
"""

import math

from ..._certificate.rounding import find_ridge, weigh_columns
from ..._elements.stack import Stack, is_flat
from ..._native import Reals, kernel, seldom, short
from ..._newton.solving import MOST_LOSS, decompose, largest_share, weighted_square
from ..._sparse.vectors import fill, largest, max_ratio
from .curvature import omitted
from .state import PrimalDual

LEAST_SHARE = 0.1
REACH = 50.0  # the first distance, in units, beyond which the barrier alone does not draw x
HIDING = 1e-2  # a damping with a larger share of the curvature in some direction may hide a slope there
SINGULAR = 1e26  # the loss at which columns count as dependent


@kernel
def _factor_shifted(run: PrimalDual, drift: float, shift: float, convex: bool) -> bool:
    unit, share, ridge, marquardt = run.scales.unit, run.damping.share, run.damping.ridge, run.curvature.marquardt
    run.damping.shift = shift
    for j in range(unit.size):
        own = (drift + shift * share[j]) / (unit[j] * unit[j]) + ridge[j]
        run.system.damping[j] = own + marquardt * run.system.diagonal[j]
    return decompose(run.system, run.iterate, convex)


@kernel
def set_ridge(run: PrimalDual) -> None:
    """Once the rounding error in F matters, it is part of the objective, as a ridge weighted afresh at each x."""
    damping, stack, iterate = run.damping, run.stack, run.iterate
    if not damping.ridged:
        return
    weigh_columns(run.pieces, stack.jacobian, iterate, iterate.u, run.scales.noise, run.system.y, run.work)
    for j in short(0, run.system.fixed.size):
        run.work[run.system.fixed[j]] = 0.0
    find_ridge(run.work, iterate.x, iterate.penalised, stack.gradient_error if is_flat(stack) else 0.0, damping.ridge)
    for j in range(iterate.x.size):
        damping.pull[j] = damping.ridge[j] * iterate.x[j]


@kernel
def _share_out(stack: Stack, unit: Reals, share: Reals, deficit: Reals) -> float:
    """Set the shares by each block's deficit of diagonal dominance. Returns the largest deficit."""
    t = 0
    fill(share, 0.0)
    for block in range(stack.block_start.size - 1 if stack.holds else 0):
        columns = stack.block_columns[stack.block_start[block] : stack.block_start[block + 1]]
        for b in short(0, columns.size):
            deficit[b] = -stack.curvature[t + b] * unit[columns[b]] * unit[columns[b]]
            for a in short(0, b):
                entry = abs(stack.curvature[t + a]) * unit[columns[a]] * unit[columns[b]]
                deficit[a], deficit[b] = deficit[a] + entry, deficit[b] + entry
            t += b + 1
        for b in short(0, columns.size):
            share[columns[b]] += max(deficit[b], 0.0)
    most = largest(share)
    for j in range(share.size):
        share[j] = max(share[j] / most, LEAST_SHARE) if most > 0 else 1.0
    return most


@kernel
def _drift(run: PrimalDual) -> float:
    """Without it, x would run off wherever only the barrier falls."""
    return run.iterate.mu / run.damping.reach**2


@kernel
def factor_definite(run: PrimalDual) -> bool:
    """No shift if possible, else the first of a growing sequence that suffices, from a quarter of the last."""
    damping, drift = run.damping, _drift(run)
    if _factor_shifted(run, drift, 0.0, omitted(run) or not run.stack.curved):
        return True
    most = _share_out(run.stack, run.scales.unit, damping.share, run.work)
    if not most > 0:  # without downward curvature, only rounding is at fault
        return _factor_shifted(run, drift, 0.0, True)
    shift = min(max(damping.last_shift / 4, 1e-10 * most), most) if damping.last_shift else 1e-4 * most
    for _ in range(100):
        if _factor_shifted(run, drift, shift, shift > most / LEAST_SHARE):
            damping.last_shift = shift
            return True
        shift *= 4
    return False


@seldom
def undamp(run: PrimalDual) -> bool:
    """See whether the drift or rounding hides a direction, by a step of inverse iteration. True if the factor stands.

    If the drift hid one, the reach grows so that it no longer does. If there is next to nothing in its place, the
    columns are dependent, and only the ridge keeps x from running off.
    """
    system, damping, unit, n = run.system, run.damping, run.scales.unit, run.work.size
    system.tolerated = MOST_LOSS
    for j in range(n):
        rounding = 0.0 if system.precise else HIDING / MOST_LOSS * system.diagonal[j]
        run.work[j] = _drift(run) / (unit[j] * unit[j]) + rounding if system.diagonal[j] else 0.0
    if (system.precise or system.loss <= MOST_LOSS) and largest_share(system, run.iterate, run.work) <= HIDING:
        return True
    if _factor_shifted(run, 0.0, damping.shift, True):
        damping.singular |= largest_share(system, run.iterate, system.diagonal[:n]) > SINGULAR
        damping.ridged |= damping.singular
        for j in range(n):
            run.work[j] = _drift(run) / (unit[j] * unit[j]) if system.diagonal[j] else 0.0
        damping.reach *= math.sqrt(max(1.0, largest_share(system, run.iterate, run.work) / HIDING))
        set_ridge(run)
    return False


@kernel
def adapt_units(run: PrimalDual) -> None:
    """Before a move to the trial point: lengthen the units that the step shows to be too short."""
    unit, d, slope = run.scales.unit, run.step.d, run.step.slope
    reach = run.damping.reach if run.pieces.outer else REACH
    far = reach * math.sqrt(run.iterate.u.size)  # no step that only the barrier asks for is as long
    for j in range(unit.size if max_ratio(d, unit) > far else 0):
        unit[j] = max(unit[j], 0.1 * abs(run.trial.x[j]) if abs(d[j]) > far * unit[j] else 0.0)
    # F falls in a straight line, and nothing but the damping has kept the step from going on.
    straight = run.iterate.penalised - run.trial.penalised > -0.9 * slope + run.scales.merit_rounding
    if run.damping.shift == 0 and straight and weighted_square(run.system.damping, d) > -0.9 * slope:
        for j in range(unit.size):
            unit[j] = max(unit[j], 0.1 * abs(d[j]))
