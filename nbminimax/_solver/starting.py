"""Setting up a run of the primal-dual method."""

from typing import NamedTuple

import numpy as np

from .._methods.run import RUNNING, Run
from .._methods.start import PrimalDual, begin, recall
from .._native import Reals
from .workspace import Workspace

PENALTY = 10.0  # the first penalty of a constraint, over the multiplier that would balance the objective's gradient


class Warm(NamedTuple):
    """Multipliers to start from."""

    elements: Reals  # the objective's, then the constraints'
    bounds: Reals


def _set_penalties(work: Workspace, run: Run, warm: Warm | None) -> None:
    """Weigh each constraint so that its gradient, times its penalty, outweighs the objective's."""
    posed, limits, pieces = work.posed, work.posed.limits, work.pieces
    assert limits is not None
    parts = [work.gradients(s, work.x) for s in range(len(work.sources))]
    sizes, pattern = np.nan_to_num(np.abs(np.concatenate(parts)), posinf=0), work.pattern
    own = pattern.indptr[posed.count]  # the objective's entries come first
    effect, steepness = np.zeros(pattern.n), np.zeros(limits.lower.size)
    np.maximum.at(effect, pattern.indices[:own], sizes[:own])
    # A variable's own unit: the move that changes a typical element by one.
    unit = 1 / np.where(effect > 0, np.maximum(effect, 1e-3 * effect.max()), effect.max() or 1.0)
    values = work.f[posed.count :]
    violation = np.maximum(np.maximum(limits.lower - values, values - limits.upper), 0)
    np.maximum.at(steepness, pattern.row_of_entry[own:] - posed.count, sizes[own:] * unit[pattern.indices[own:]])
    steepness = np.maximum(steepness, 1e-2 * violation * unit.min() / work.unit.max())
    weight = work.weight[: pieces.priced].max() * np.abs(pieces.slope[: pieces.start[pieces.priced]]).max()
    penalty = PENALTY * (weight or 1.0) / np.where(steepness > 0, steepness, unit.min())
    if warm is not None:
        penalty *= max(1.0, 3 * (np.abs(warm.elements[posed.count :]) / penalty).max())
    run.point.w[pieces.priced :] = run.trial.w[pieces.priced :] = penalty
    run.start_violation = violation


def new_run(work: Workspace, warm: Warm | None, mu: float, mu_min: float) -> PrimalDual:
    run = work.new_run(PrimalDual, start_x=work.x, mu=mu, mu_min=mu_min, warm=warm is not None)
    if work.posed.limits is not None:
        _set_penalties(work, run, warm)
    if warm is not None:
        recall(run, *warm)
    return run


def start_primal_dual(work: Workspace, warm: Warm | None, mu: float = 0.0, mu_min: float = 0.0) -> PrimalDual:
    run = new_run(work, warm, mu, mu_min)
    if not begin(run):
        raise work.bad_gradient()
    return run


def start_afresh(work: Workspace, warm: Warm | None) -> PrimalDual:
    work.point = None
    return start_primal_dual(work, warm, work.settings.mu_start, work.settings.mu_min)


def ready_for_barrier(work: Workspace, run: PrimalDual, warm: Warm | None, mu: float) -> PrimalDual:
    run.mu, run.state = mu, RUNNING
    return run if begin(run) else start_afresh(work, warm)
