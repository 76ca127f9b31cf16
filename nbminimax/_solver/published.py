"""Setting up and driving the published methods, and auditing the point at which they stop.

Their own tests for stopping depend on the problem's units, and their multipliers are rough. So the default method goes
on from their point, unseen, to find exact multipliers and a lower bound. That judges the point, which stays theirs.
"""

import sys
import time

import numpy as np
import scipy.sparse as sp

from .._methods.default.ending import certify_at, judge_nearby
from .._methods.default.stages import walk
from .._methods.default.start import start_at
from .._methods.published.bundle import Bundle, bundle, restart_bundle
from .._methods.published.line_search import line_search
from .._methods.published.primal import PROCEDURE_A, PROCEDURE_B, Primal, arrive, begin_primal
from .._methods.published.trust_region import trust_region
from .._methods.run import ACCEPTABLE, CONVERGED, DIVERGED, RUNNING, Run, smooth
from .._native import Reals
from .._objective.layout import choose_barrier
from .._objective.pieces import LOG, SOFTMAX
from .._sparse.analysis import analyse
from .._sparse.rows import Pattern
from .._sparse.tree import FREE
from .default import ready
from .derivatives import Derivatives
from .result import Status
from .settings import BARRIERS
from .structure import Structure
from .watch import Watch

AUDIT_ITERATIONS = 150
ATTEMPTS = 4  # after a failed audit the method goes on with tighter tolerances
DENSE_BUNDLE = 40  # up to this many variables, the bundle method's matrix is one dense part


class Audited:
    """A published method's run. `tallies` and `seconds` are what its audits took."""

    def __init__(self, derivatives: Derivatives, watch: Watch, f: Reals, warm: bool, size: float) -> None:
        structure, settings, x = derivatives.structure, derivatives.structure.settings, derivatives.posed.x0
        self.derivatives, self.structure, self.watch = derivatives, structure, watch
        self.tallies, self.seconds = np.zeros_like(derivatives.tallies), 0.0
        self.barrier = SOFTMAX if settings.method == "smoothing" else BARRIERS.index(settings.barrier)
        self.sources = derivatives.curvature("none" if settings.method == "bundle" else derivatives.hessian)
        self.run: Run = _bundle(structure) if settings.method == "bundle" else _primal(structure)
        run = self.run
        run.iterate.x[:], run.iterate.f[: f.size], run.progress.best_x[:] = x, f, x
        run.iterate.mu = settings.mu_start or (1e-4 * np.abs(f).mean() if warm else 0.0)
        run.scales.size, run.scales.unit[:], run.system.decompositions = size, max(1.0, np.abs(x).max()), 0
        self._take_over()
        if not (restart_bundle(run) if isinstance(run, Bundle) else begin_primal(run)):
            raise derivatives.bad_gradient()

    def _take_over(self) -> None:
        choose_barrier(self.structure.pieces, self.barrier)
        self.derivatives.install(self.sources, [], [])
        self.structure.system.damping[:] = 0

    def solve(self) -> Status:
        """Leaves the point to return, with its certificate, in the default method's run."""
        run, region = self.run, self.structure.settings.method == "trust-region"
        method = bundle if isinstance(run, Bundle) else trust_region if region else line_search
        for attempt in range(ATTEMPTS):
            pause = sys.maxsize
            if attempt:  # its own test may never pass at the tighter tolerances, so the audit does not wait for that
                self._tighten()
                pause = pause if method is bundle else 2 * run.progress.nit + AUDIT_ITERATIONS
            limit = self.watch.drive(method, run, pause=pause)
            if limit or run.progress.outcome == DIVERGED:
                proved = self._audit(0) and limit == Status.ITERATION_LIMIT
                return Status.ACCEPTABLE if proved else limit or Status.UNBOUNDED
            if self._audit(AUDIT_ITERATIONS):
                exact = run.progress.outcome == CONVERGED and method is not bundle
                return Status.CONVERGED if exact else Status.ACCEPTABLE
        return Status.STALLED

    def _tighten(self) -> None:
        run = self.run
        self._take_over()
        run.progress.outcome = RUNNING
        if isinstance(run, Primal):
            wanted = 0.1 * self.structure.default_run.certificate.allowance / max(run.pieces.competing, 1) / run.scale
            run.mu_min = run.goal.mu_min or min(run.mu_min / 30, wanted or np.inf)
            run.epsilon, run.idle, run.radius = run.epsilon / 100, 0, 0
            smooth(run.pieces, run.iterate, run.iterate.mu)
            arrive(run)
        elif isinstance(run, Bundle):
            run.progress.restarts += 1
            restart_bundle(run)

    def _audit(self, iterations: int) -> bool:
        """Without iterations, it only puts the best point to the test."""
        run, derivatives, system = self.run, self.derivatives, self.structure.system
        tallies, paused, decompositions = derivatives.tallies.copy(), time.perf_counter(), system.decompositions
        choose_barrier(run.pieces, LOG)
        derivatives.install(derivatives.curvature("auto"), [], [])
        audit, iterate = ready(self.structure, None, run.scales.size), run.iterate
        width = 0.1 * run.goal.accuracy * (abs(iterate.objective) + 1e-2 * min(run.scales.size, 1.0))
        audit.goal.fill(mu_start=max(width / max(run.pieces.competing, 1), iterate.mu), mu_min=0, max_step=np.inf)
        audit.stages, passed = audit.stages[-1:], False
        if start_at(audit, iterate.x, iterate.f) and iterations:
            self.watch.drive(walk, audit, iterations)
        if audit.progress.outcome in (CONVERGED, ACCEPTABLE):
            passed = judge_nearby(audit, iterate.x)
            if not passed and audit.iterate.objective <= audit.certificate.allowance:
                passed = certify_at(audit, iterate.x) in (CONVERGED, ACCEPTABLE)  # near zero, F is its own proof
        else:
            best = run.progress.best_x if run.progress.best < iterate.penalised else iterate.x
            passed = certify_at(audit, best) in (CONVERGED, ACCEPTABLE)
        system.decompositions = decompositions
        self.tallies += derivatives.tallies - tallies
        self.seconds += time.perf_counter() - paused
        return passed


def _primal(structure: Structure) -> Primal:
    settings = structure.settings
    region = settings.method == "trust-region"
    return structure.new_run(
        Primal,
        g=np.empty(structure.pattern.n),
        procedure=PROCEDURE_A if (settings.procedure or ("B" if region else "A")) == "A" else PROCEDURE_B,
        rho=0.01 if region else 0.1,
        iterative=settings.z == "iterative",
        mu_min=settings.mu_min or settings.tol / 10,
        epsilon=1e-6,
    )


def _bundle(structure: Structure) -> Bundle:
    pattern, pieces, n = structure.pattern, structure.pieces, structure.pattern.n
    group = np.empty(pattern.m, np.int64)
    group[pieces.element] = np.repeat(np.arange(pieces.groups), np.diff(pieces.start))
    part = group[pattern.row_of_entry]
    parts = Pattern.of(sp.coo_array((np.ones(part.size), (part, pattern.indices)), shape=(pieces.groups, n)))
    if n <= DENSE_BUNDLE or n * n <= parts.widths @ parts.widths.astype(float):
        parts, part = Pattern.full(1, n), np.zeros_like(part)
    factor = structure.within_memory(
        analyse, parts.indptr, parts.indices, np.full(n, FREE, np.int32), structure.settings.memory_limit
    )
    return structure.new_run(
        Bundle,
        factor=factor,
        part_start=parts.indptr,
        part_columns=parts.indices,
        place=(parts.row_of_entry * n + parts.indices).searchsorted(part * n + pattern.indices).astype(np.int32),
        matrices=np.zeros(factor.slots.size),
        solved=np.zeros(2 * n),
        gram=np.zeros(15),
        by_variable=n,
        by_column=parts.indices.size,
    )
