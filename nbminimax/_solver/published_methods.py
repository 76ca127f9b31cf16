"""Setting up and driving the published methods, and auditing the point at which they stop.

Their own tests for stopping depend on the problem's units, and their multipliers are rough. So the default method goes
on from their point, unseen, to find exact multipliers. The point, which stays theirs, is then judged with those.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._methods.bundle import Bundle, bundle, restart_bundle
from .._methods.certificate import judge
from .._methods.line_search import line_search
from .._methods.primal import PROCEDURE_A, PROCEDURE_B, Primal, arrive, begin_primal
from .._methods.primal_dual import primal_dual
from .._methods.run import DIVERGED, FINISHED, RUNNING, Run, smooth
from .._methods.trust_region import trust_region
from .._objective.layout import choose_barrier
from .._objective.pieces import LOG, SOFTMAX
from .._sparse.analysis import analyse
from .._sparse.rows import Pattern
from .._sparse.tree import FREE
from .result import Status
from .settings import BARRIERS
from .starting import Warm, start_primal_dual
from .watch import Watch
from .workspace import Workspace

AUDIT_ITERATIONS = 150
ATTEMPTS = 4  # after a failed audit the method goes on with tighter tolerances
DENSE_BUNDLE = 40  # up to this many variables, the bundle method's matrix is one dense part


def solve_published(work: Workspace, watch: Watch, warm: Warm | None) -> tuple[Run, Status]:
    run, method, resume = _bundle(work) if work.settings.method == "bundle" else _primal(work, warm)
    for attempt in range(ATTEMPTS):
        limit = watch.drive(method, run)
        if limit or run.state == DIVERGED:
            choose_barrier(work.pieces, LOG)
            work.use_hessians("auto")
            run.proof[:], run.mu = run.u, run.mu or run.tol * run.size
            work.move_to(run, run.point.x)
            return run, limit or Status.UNBOUNDED
        tallies, paused = work.tallies.copy(), time.perf_counter()
        audit, passed = _audit(work, watch, run)
        work.audited += work.tallies - tallies
        work.audit_seconds += time.perf_counter() - paused
        if passed:
            return (
                audit,
                Status.CONVERGED if run.state == FINISHED and work.settings.method != "bundle" else Status.ACCEPTABLE,
            )
        if attempt < ATTEMPTS - 1:
            run.state = RUNNING
            resume()
    return audit, Status.STALLED


def _audit(work: Workspace, watch: Watch, run: Run) -> tuple[Run, bool]:
    x, objective = run.point.x.copy(), run.point.objective
    choose_barrier(work.pieces, LOG)
    work.use_hessians("auto")
    work.system.damping[:] = 0
    zero = 1e-2 * min(run.size, 1.0)
    mu = 0.1 * work.settings.accuracy * (abs(objective) + zero) / max(work.pieces.competing, 1)
    audit = start_primal_dual(work, None, max(mu, run.mu))
    audit.size, audit.restarts, audit.mu_min = run.size, run.restarts, 1e-3 * mu
    watch.drive(primal_dual, audit, AUDIT_ITERATIONS)
    if audit.state == RUNNING:
        audit.proof[:] = audit.u
    lowest = audit.best
    work.move_to(audit, x)
    audit.best, audit.best_x[:] = run.best, run.best_x
    return audit, judge(audit, audit.proof) and audit.state != DIVERGED and objective - lowest <= audit.allowance


def _primal(work: Workspace, warm: Warm | None) -> tuple[Run, Callable[[Any, int], None], Callable[[], None]]:
    settings = work.settings
    region = settings.method == "trust-region"
    barrier = SOFTMAX if settings.method == "smoothing" else BARRIERS.index(settings.barrier)
    procedure = settings.procedure or ("B" if region else "A")
    choose_barrier(work.pieces, barrier)
    work.use_hessians(settings.hessian)
    sources = work.chosen
    run = work.new_run(
        Primal,
        mu=settings.mu_start or (1e-4 * np.abs(work.f).mean() if warm else 0.0),
        procedure=PROCEDURE_A if procedure == "A" else PROCEDURE_B,
        rho=0.01 if region else 0.1,
        iterative=settings.z == "iterative",
        mu_min=settings.mu_min or settings.tol / 10,
        epsilon=1e-6,
    )
    if not begin_primal(run):
        raise work.bad_gradient()

    def resume() -> None:
        choose_barrier(work.pieces, barrier)
        work.stack.fill(sources=sources)
        work.point = run.point
        work.system.damping[:] = 0
        run.mu_min, run.epsilon, run.idle, run.radius = settings.mu_min or run.mu_min / 30, run.epsilon / 100, 0, 0
        smooth(run, run.point)
        arrive(run)

    return run, trust_region if region else line_search, resume


def _bundle(work: Workspace) -> tuple[Run, Callable[[Any, int], None], Callable[[], None]]:
    pattern, pieces, n = work.pattern, work.pieces, work.x.size
    group = np.empty(pattern.m, np.int64)
    group[pieces.element] = np.repeat(np.arange(pieces.groups), np.diff(pieces.start))
    part = group[pattern.row_of_entry]
    parts = Pattern.of(sp.coo_array((np.ones(part.size), (part, pattern.indices)), shape=(pieces.groups, n)))
    if n <= DENSE_BUNDLE or n * n <= parts.widths @ parts.widths.astype(float):
        parts, part = Pattern.full(1, n), np.zeros_like(part)
    factor = work.within_memory(
        lambda: analyse(parts.indptr, parts.indices, np.full(n, FREE, np.int32), work.settings.memory_limit)
    )
    work.use_hessians("none")
    run = work.new_run(
        Bundle,
        factor=factor,
        part_start=parts.indptr,
        part_columns=parts.indices,
        place=(parts.row_of_entry * n + parts.indices).searchsorted(part * n + pattern.indices).astype(np.int32),
        matrices=np.zeros(factor.slots.size),
        solved=np.zeros(2 * n),
        gram=np.zeros(15),
        by_column=parts.indices.size,
    )

    def resume() -> None:
        work.use_hessians("none")
        work.point = run.point
        if not restart_bundle(run):
            raise work.bad_gradient()

    def restart() -> None:
        run.restarts += 1
        resume()

    resume()
    return run, bundle, restart
