"""Driving the primal-dual method through its stages."""

import numpy as np

from .._methods.carry_over import carry_over
from .._methods.predictor_corrector import predictor_corrector
from .._methods.primal_dual import primal_dual
from .._methods.run import DIVERGED, FINISHED, INCONSISTENT, RUNNING, STUCK, Run
from .._methods.start import PrimalDual, prepare
from .exchanging import after_exchanges, drive_exchanges, few_exchanges_ahead, misleads_barrier, suits_exchanges
from .result import Status
from .starting import Warm, new_run, ready_for_barrier, start_afresh
from .watch import Watch
from .workspace import Workspace

MOST_LINEAR_STEPS = 50
CRAWL = 100  # iterations after which a run that has not ended is checked for nearly dependent columns
STEPS_BEFORE_EXCHANGES = 4  # by then the barrier has found most of the new basis


def _suits_predictor_corrector(work: Workspace, warm: Warm | None) -> bool:
    """That path cannot adapt the penalties, so constraints need earlier multipliers by which to set them."""
    if work.stack.curved or work.pieces.outer or (work.posed.constraints and warm is None):
        return False
    return work.pieces.competing > 0 and work.settings.mu_min == 0 and work.settings.max_step == np.inf


def _predict_and_correct(work: Workspace, watch: Watch, run: PrimalDual, steps: int) -> Status | None:
    run.last_step = run.nit + steps
    limit = watch.drive(predictor_corrector, run)
    if limit:
        run.proof[:] = run.u
        work.move_to(run, run.point.x)
    return limit


def _start_warm(work: Workspace, watch: Watch, warm: Warm) -> tuple[PrimalDual, Status | None]:
    """Take the steps that only a warm start has. They may finish the run."""
    run, suited = new_run(work, warm, 0.0, work.settings.mu_min), suits_exchanges(work)
    at_once = suited and few_exchanges_ahead(run)
    limit = drive_exchanges(work, watch, run) if at_once else None
    if run.state == FINISHED:
        return after_exchanges(work, run, warm), limit
    run.state = RUNNING
    limit = limit or watch.drive(carry_over, run)
    run = ready_for_barrier(work, run, warm, work.settings.mu_start)
    if limit or at_once or not (suited and _suits_predictor_corrector(work, warm)):
        return run, limit
    limit = _predict_and_correct(work, watch, run, STEPS_BEFORE_EXCHANGES)
    if not limit and run.state == STUCK:
        limit = drive_exchanges(work, watch, run)
    return after_exchanges(work, run, warm), limit


def solve_primal_dual(work: Workspace, watch: Watch, warm: Warm | None) -> tuple[Run, Status]:
    settings = work.settings
    work.use_hessians("cheap" if settings.hessian == "auto" else settings.hessian)
    resumed = work.size > 0  # so its data have not changed
    run, limit = _start_warm(work, watch, warm) if warm and not resumed else (start_afresh(work, warm), None)
    if not limit and run.state == RUNNING and _suits_predictor_corrector(work, warm):
        limit = _predict_and_correct(work, watch, run, MOST_LINEAR_STEPS)
        if not limit and run.state != FINISHED and work.posed.constraints:
            run = start_afresh(work, warm)  # a penalty that was too low may have led far astray
        run.state = FINISHED if run.state == FINISHED else RUNNING
    if not limit and (work.posed.constraints or work.stack.curved):  # exchanges need the penalties, and the curvature
        limit = watch.drive(primal_dual, run, pause=CRAWL)
    if not limit and misleads_barrier(work, run):
        run.u[:] = run.u if run.state == RUNNING else run.proof
        limit = drive_exchanges(work, watch, run)
        run = after_exchanges(work, run, warm)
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
