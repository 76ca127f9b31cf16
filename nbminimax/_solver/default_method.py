"""Setting up and driving the primal-dual method."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._methods.carry_over import carry_over
from .._methods.dependence import nearly_dependent
from .._methods.exchange import exchange
from .._methods.kinks import count_unknowns, new_kinks
from .._methods.predictor_corrector import predictor_corrector
from .._methods.primal_dual import primal_dual
from .._methods.run import DIVERGED, FINISHED, INCONSISTENT, RUNNING, STUCK, Run
from .._methods.start import PrimalDual, begin, prepare, recall, warm_gap
from .._native import Reals
from .result import Status
from .watch import Watch
from .workspace import Workspace

PENALTY = 10.0  # the first penalty of a constraint, over the multiplier that would balance the objective's gradient
MOST_LINEAR_STEPS = 50
FEW_UNKNOWNS = 40  # up to here, exchanges take no longer than the barrier even after a large change
MOST_UNKNOWNS = 128
SMALL_CHANGE = 0.3  # the gap that the earlier multipliers leave, over |F|
STEPS_BEFORE_EXCHANGES = 4  # by then the barrier has found most of the new basis


class Warm(NamedTuple):
    """Multipliers to start from."""

    elements: Reals  # the objective's, then the constraints'
    bounds: Reals


def _new_run(work: Workspace, warm: Warm | None, mu: float, mu_min: float) -> PrimalDual:
    run = work.new_run(PrimalDual, start_x=work.x, mu=mu, mu_min=mu_min, warm=warm is not None)
    if work.posed.limits is not None:
        _set_penalties(work, run, warm)
    if warm is not None:
        recall(run, *warm)
    return run


def start_primal_dual(work: Workspace, warm: Warm | None, mu: float = 0.0, mu_min: float = 0.0) -> PrimalDual:
    run = _new_run(work, warm, mu, mu_min)
    if not begin(run):
        raise work.bad_gradient()
    return run


def _allows_exchanges(work: Workspace) -> bool:
    settings = work.settings
    return not (work.pieces.outer or settings.mu_start or settings.mu_min or settings.max_step < np.inf)


def _suits_exchanges(work: Workspace, unknowns: int) -> bool:
    """A large basis must cost less than the products with the Jacobian."""
    return unknowns <= FEW_UNKNOWNS or (unknowns <= MOST_UNKNOWNS and 3 * unknowns**2 < work.pattern.indices.size)


def _few_exchanges_ahead(run: PrimalDual, unknowns: int) -> bool:
    """A small change replaces few pieces of a maximum, but much of the basis of an l1 fit."""
    return unknowns <= FEW_UNKNOWNS or (
        run.pieces.pairs == 0 and warm_gap(run) < SMALL_CHANGE * abs(run.point.objective)
    )


def _exchange(work: Workspace, watch: Watch, run: PrimalDual) -> Status | None:
    run.state = RUNNING
    return watch.drive(partial(exchange, new_kinks(work.pieces, work.x.size)), run)


def _predict_and_correct(work: Workspace, watch: Watch, run: PrimalDual, steps: int) -> Status | None:
    run.last_step = run.nit + steps
    limit = watch.drive(predictor_corrector, run)
    if limit:
        run.proof[:] = run.u
        work.move_to(run, run.point.x)
    return limit


def _ready_for_barrier(work: Workspace, run: PrimalDual, warm: Warm | None, mu: float) -> PrimalDual:
    run.mu, run.state = mu, RUNNING
    return run if begin(run) else _start_afresh(work, warm)


def _start_warm(work: Workspace, watch: Watch, warm: Warm) -> tuple[PrimalDual, Status | None]:
    """Take the steps that only a warm start has. They may finish the run."""
    run, unknowns = _new_run(work, warm, 0.0, work.settings.mu_min), count_unknowns(work.pieces, work.x.size)
    suited = _allows_exchanges(work) and _suits_exchanges(work, unknowns)
    at_once = suited and _few_exchanges_ahead(run, unknowns)
    limit = _exchange(work, watch, run) if at_once else None
    if run.state == FINISHED:  # at a vertex, where only the barrier's matrix can rule out a saddle of curved elements
        return run if run.proved else _ready_for_barrier(work, run, warm, run.mu), None
    run.state = RUNNING
    limit = limit or watch.drive(carry_over, run)
    run = _ready_for_barrier(work, run, warm, work.settings.mu_start)
    if limit or at_once or not (suited and _suits_predictor_corrector(work, warm)):
        return run, limit
    limit = _predict_and_correct(work, watch, run, STEPS_BEFORE_EXCHANGES)
    if not limit and run.state == STUCK:
        limit = _exchange(work, watch, run)
    return run if run.state == FINISHED else _ready_for_barrier(work, run, warm, 0.0), limit


def _start_afresh(work: Workspace, warm: Warm | None) -> PrimalDual:
    work.point = None
    return start_primal_dual(work, warm, work.settings.mu_start, work.settings.mu_min)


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


def _suits_predictor_corrector(work: Workspace, warm: Warm | None) -> bool:
    """That path cannot adapt the penalties, so constraints need earlier multipliers by which to set them."""
    if work.stack.curved or work.pieces.outer or (work.posed.constraints and warm is None):
        return False
    return work.pieces.competing > 0 and work.settings.mu_min == 0 and work.settings.max_step == np.inf


def _misleads_barrier(work: Workspace, run: PrimalDual) -> bool:
    """Whether a linear problem needs exchanges to find its minimum, and can afford them."""
    if work.stack.curved or run.exchanged or run.state in (DIVERGED, INCONSISTENT) or not _allows_exchanges(work):
        return False
    if run.proved and abs(run.point.objective) <= run.allowance:  # an exact fit
        return False
    unknowns = count_unknowns(work.pieces, work.x.size)
    return (unknowns <= MOST_UNKNOWNS or unknowns**2 < work.pattern.indices.size) and nearly_dependent(run)


def solve_primal_dual(work: Workspace, watch: Watch, warm: Warm | None) -> tuple[Run, Status]:
    settings = work.settings
    work.use_hessians("cheap" if settings.hessian == "auto" else settings.hessian)
    resumed = work.size > 0  # so its data have not changed
    run, limit = _start_warm(work, watch, warm) if warm and not resumed else (_start_afresh(work, warm), None)
    if not limit and run.state == RUNNING and _suits_predictor_corrector(work, warm):
        limit = _predict_and_correct(work, watch, run, MOST_LINEAR_STEPS)
        if not limit and run.state != FINISHED and work.posed.constraints:
            run = _start_afresh(work, warm)  # a penalty that was too low may have led far astray
        run.state = FINISHED if run.state == FINISHED else RUNNING
    if not limit and work.posed.constraints:
        limit = watch.drive(primal_dual, run)
    if not limit and _misleads_barrier(work, run):
        run.u[:] = run.u if run.state == RUNNING else run.proof
        limit = _exchange(work, watch, run)
        if run.state != FINISHED:
            run.warm = True
            run = _ready_for_barrier(work, run, warm, 0.0)
    limit = limit or watch.drive(primal_dual, run)
    if work.approximate and not limit and run.state not in (DIVERGED, INCONSISTENT):
        # Only true curvature can tell a minimum from a saddle, or from a point in a long flat valley.
        work.use_hessians("auto")
        prepare(run)
        run.proved = False
        run.state, run.doubts, run.idle = RUNNING, 0, 0
        limit = watch.drive(primal_dual, run)
    if limit or run.state in (DIVERGED, INCONSISTENT):
        run.proof[:], run.proved = run.u, False
        return run, limit or (Status.UNBOUNDED if run.state == DIVERGED else Status.INFEASIBLE)
    if not (run.proved and run.outlook <= run.allowance and run.state in (FINISHED, STUCK)):
        return run, Status.STALLED
    return run, Status.CONVERGED if run.state == FINISHED else Status.ACCEPTABLE
