"""Plateaus: where a variable has gone so far that it has lost its effect, as the rate of an exponential that has died.

The optimality conditions hold there, but say nothing.
"""

import math

from ..._elements.stack import evaluate
from ..._native import Reals, kernel, short
from ..._objective.blocks import derive_values
from ..._sparse.rows import largest_entries
from ..._sparse.vectors import copy, fill, largest
from ..run import PLATEAU, RUNNING
from .arc_search import CAREFUL_CAP
from .start import start_again
from .state import PrimalDual

LOST = 1e-4  # of a variable's effect


@kernel
def _weighted_change(run: PrimalDual, x: Reals, change: Reals, size: Reals) -> None:
    """By variable: how much the move to x changes its active elements, and their size. Infinite if any value is."""
    a, pieces, f, weight = run.stack.jacobian, run.pieces, run.trial.f, run.system.y
    finite = evaluate(run.stack, x, f)
    derive_values(pieces.blocks, f)
    fill(change, 0.0 if finite else math.inf)
    fill(size, 0.0)
    fill(weight, 0.0)
    for i in range(pieces.groups):
        for p in short(pieces.start[i], pieces.start[i + 1]):
            if run.certificate.u[p] > LOST * run.iterate.w[i] / (pieces.start[i + 1] - pieces.start[i]):
                weight[pieces.element[p]] = max(weight[pieces.element[p]], run.iterate.w[i] * abs(pieces.slope[p]))
    for p in range(pieces.start[pieces.groups], pieces.element.size):
        weight[pieces.element[p]] = max(weight[pieces.element[p]], abs(run.certificate.u[p]))
    for k in range(f.size if finite else 0):
        for p in short(a.indptr[k], a.indptr[k + 1]):
            change[a.indices[p]] += weight[k] * abs(f[k] - run.iterate.f[k])
            size[a.indices[p]] += weight[k] * abs(run.iterate.f[k])


@kernel
def on_plateau(run: PrimalDual) -> bool:
    """Whether variables whose derivatives have faded change nothing by going as far again, but much by going back.

    That clears a variable at a flat minimum, in inactive pieces, or under an amplitude that is zero.
    """
    x, start, pieces, faded, moved = run.iterate.x, run.start, run.pieces, run.work, run.trial.x
    onward, back, size = run.search.bend, run.search.origin, run.step.d
    if not run.stack.curved or abs(run.iterate.objective) <= run.certificate.allowance + run.certificate.rounding:
        return False
    largest_entries(run.stack.jacobian, faded)
    for j in range(x.size):
        faded[j] = faded[j] < LOST * start.effect[j]
        moved[j] = 2 * x[j] - start.x[j] if faded[j] else x[j]
    if not largest(faded):
        return False
    for p in range(pieces.element.size, pieces.slope.size):  # no further than half of the way to a bound
        j, sign = pieces.variable[p - pieces.element.size], pieces.slope[p]
        moved[j] = x[j] + sign * min(sign * (moved[j] - x[j]), 0.5 * run.iterate.s[p])
        faded[j] = 0.0 if run.iterate.s[p] < LOST * abs(x[j] - start.x[j]) else faded[j]  # the bound holds it there
    _weighted_change(run, moved, onward, size)
    for j in range(x.size):
        moved[j] = start.x[j] if faded[j] else x[j]
    _weighted_change(run, moved, back, size)
    for j in range(x.size):
        own = min(size[j], abs(run.iterate.objective))  # in a long sum, F dwarfs what any one variable can do
        if faded[j] and back[j] > run.certificate.allowance and onward[j] < LOST * min(back[j], own):
            run.schedule.flat_variable = j
            return True
    return False


@kernel
def take_care(run: PrimalDual) -> None:
    """After a plateau, no variable may change by more than a small part of itself in one step."""
    unit, x = run.scales.unit, run.iterate.x
    for j in range(x.size if run.search.careful else 0):
        unit[j] = min(unit[j], max(abs(x[j]), abs(run.start.x[j]))) if run.start.x[j] else unit[j]


@kernel
def leave_plateau(run: PrimalDual) -> int:
    """Go back to the start, once. The plateau stays the best point until a lower one is found."""
    progress, plateau, level = run.progress, run.search.bend, run.iterate.penalised
    run.schedule.plateaus += 1
    if run.schedule.plateaus > 1:
        return PLATEAU
    copy(plateau, run.iterate.x)
    start_again(run)
    run.stack.approximate, run.search.careful, run.search.cap = False, True, CAREFUL_CAP
    take_care(run)
    if level < progress.best:
        progress.best = level
        copy(progress.best_x, plateau)
    return RUNNING
