"""When the default method turns to exchanges, and how it goes on from them."""

from functools import partial

import numpy as np

from .._elements.stack import is_flat
from .._methods.dependence import nearly_dependent
from .._methods.exchange import exchange
from .._methods.kinks import count_unknowns, new_kinks
from .._methods.run import DIVERGED, FINISHED, INCONSISTENT, RUNNING
from .._methods.start import PrimalDual, warm_gap
from .result import Status
from .starting import Warm, ready_for_barrier
from .watch import Watch
from .workspace import Workspace

FEW_UNKNOWNS = 40  # up to here, exchanges take no longer than the barrier even after a large change
MOST_UNKNOWNS = 128
SMALL_CHANGE = 0.3  # the gap that the earlier multipliers leave, over |F|


def _allows_exchanges(work: Workspace) -> bool:
    settings = work.settings
    return not (work.pieces.outer or settings.mu_start or settings.mu_min or settings.max_step < np.inf)


def suits_exchanges(work: Workspace) -> bool:
    """For a warm start. A large basis must cost less than the products with the Jacobian."""
    unknowns = count_unknowns(work.pieces, work.x.size)
    dense = unknowns <= MOST_UNKNOWNS and 3 * unknowns**2 < work.pattern.indices.size
    return (unknowns <= FEW_UNKNOWNS or dense) and _allows_exchanges(work)


def few_exchanges_ahead(run: PrimalDual) -> bool:
    """A small change replaces few pieces of a maximum, but much of the basis of an l1 fit."""
    if count_unknowns(run.pieces, run.d.size) <= FEW_UNKNOWNS:
        return True
    return run.pieces.pairs == 0 and warm_gap(run) < SMALL_CHANGE * abs(run.point.objective)


def misleads_barrier(work: Workspace, run: PrimalDual) -> bool:
    """Whether a linear problem needs exchanges to find its minimum, and can afford them."""
    unknowns = count_unknowns(work.pieces, work.x.size)
    affordable = unknowns <= MOST_UNKNOWNS or unknowns**2 < work.pattern.indices.size
    if not affordable or run.exchanged or run.state in (DIVERGED, INCONSISTENT):
        return False
    exact_fit = run.proved and abs(run.point.objective) <= run.allowance
    return not exact_fit and _allows_exchanges(work) and is_flat(work.stack) and nearly_dependent(run)


def drive_exchanges(work: Workspace, watch: Watch, run: PrimalDual) -> Status | None:
    run.state = RUNNING
    return watch.drive(partial(exchange, new_kinks(work.pieces, work.x.size)), run)


def after_exchanges(work: Workspace, run: PrimalDual, warm: Warm | None) -> PrimalDual:
    """Only the barrier's matrix can tell whether a vertex of curved elements is a saddle. It starts at its last μ."""
    if run.state == FINISHED and run.proved and not work.approximate:
        return run
    run.warm = True
    return ready_for_barrier(work, run, warm, run.mu if run.state == FINISHED else 0.0)
