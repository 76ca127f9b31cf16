"""One solve: run the method, look again at what was assumed on the way, and report."""

import operator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._elements.base import FinalPattern, PatternGrew, evaluate
from .._elements.callables import Vectorised
from .._elements.differences import choose_steps
from .._elements.source import VALUES
from .._inputs import warn
from .._methods.certificate import judge
from .._methods.penalties import feasible
from .._methods.run import Run
from .._native import Reals
from .._objective.pieces import to_elements
from .._sparse.rows import multiply_transposed
from .checking import disagreeing, gradient_findings, hessian_findings, irregular, room_to_move, row_sums
from .default_method import solve_primal_dual
from .posing import Posed
from .result import MESSAGES, Result, Status
from .settings import Settings
from .starting import Warm
from .watch import Watch
from .workspace import Workspace

SUCCESSES = (Status.CONVERGED, Status.ACCEPTABLE)
INTERRUPTED = (Status.TIME_LIMIT, Status.STOPPED)
MOST_RESUMPTIONS = 3  # for better difference steps, or from a better point; a growing pattern has no limit


@dataclass
class Effort:
    """What the method itself took, without the audit of its answer. The published tables count that."""

    nfev: int
    njev: int
    seconds: float


class Solve:
    def __init__(self, posed: Posed, settings: Settings, watch: Watch) -> None:
        self.posed, self.settings, self.watch = posed, settings, watch
        self.patterns = [elements._first_pattern(posed.x0, posed.box) for elements in posed.sets]
        self.tallies = np.zeros((len(posed.sets), 2), np.int64)
        watch.sweeps = partial(_sweeps, posed, self.tallies)
        self.size = 0.0  # of F at the true start, which resumed runs inherit
        self.start_value = np.inf
        self.resumptions = self.decompositions = 0

    def result(self, warm: Warm | None) -> Result:
        x = self.posed.x0
        steps: dict[int, tuple[Reals, Reals]] = {}
        while True:
            with Workspace(self.posed, self.settings, self.patterns, x, self.tallies, self.size, steps) as work:
                work.build()
                try:
                    run, status = self._run_method(work, warm)
                    resume_at = None if status in INTERRUPTED else self._reconsider(work, run, status)
                    if resume_at is None:
                        return self._report(work, run, status)
                    x, warm = resume_at, self._multipliers(work, run)
                except PatternGrew:
                    x, warm = x if work.point is None else work.point.x.copy(), None
                    self._grow_patterns(x)
                steps = {s: (source.step, source.relative) for s, source in work.differenced.items()}
                self.decompositions += work.system.decompositions

    def _run_method(self, work: Workspace, warm: Warm | None) -> tuple[Run, Status]:
        if self.settings.method == "primal-dual":
            run, status = solve_primal_dual(work, self.watch, warm)
        else:
            from .published_methods import solve_published

            run, status = solve_published(work, self.watch, warm)
        if not self.size:
            self.size, self.start_value = run.size, run.start_value
        return run, status

    def _grow_patterns(self, x: Reals) -> bool:
        before, self.patterns = self.patterns, self.patterns.copy()
        for s, elements in enumerate(self.posed.sets):
            if not isinstance(before[s], FinalPattern):
                self.patterns[s] = before[s].union(elements._pattern(x, self.posed.box))
        return any(map(operator.is_not, before, self.patterns))

    def _reconsider(self, work: Workspace, run: Run, status: Status) -> Reals | None:
        """The point from which to go on, if something that the run relied on does not hold where it ended."""
        if status in (Status.ITERATION_LIMIT, Status.UNBOUNDED):
            return None
        x = run.point.x.copy()
        if self._grow_patterns(x):  # a branch on x had hidden a variable
            return x
        if self.settings.hessian in ("auto", "exact") and self._wrong_hessian(x):
            self.settings = replace(self.settings, hessian="differences")
            return x
        self.resumptions += 1
        if self.resumptions > MOST_RESUMPTIONS or self.settings.method != "primal-dual" and status in SUCCESSES:
            return None
        if sum(choose_steps(source, x) for source in work.differenced.values()):
            return x
        if (
            status != Status.INFEASIBLE
            and run.best < run.point.penalised - run.allowance
            and self.settings.method == "primal-dual"
        ):
            return run.best_x.copy()  # the barrier led out of a lower valley
        return None

    def _wrong_hessian(self, x: Reals) -> bool:
        for elements, first in zip(self.posed.sets, self.posed.first, strict=False):
            findings = hessian_findings(elements, x, self.posed.box) if elements._given_hessians else []
            if findings and not gradient_findings(elements, x, self.posed.box):
                described = findings[0].describe(self.posed.name_of(first + findings[0].element))
                warn(f"{described}. Differences are used from here on.")
                return True
        return False

    def _wrong_gradient(self, work: Workspace, run: Run, thorough: bool) -> str | None:
        """One difference along a direction; then, if that fails or `thorough` is set, one for each derivative."""
        posed, rows = self.posed, work.stack.jacobian
        for s, elements in enumerate(posed.sets):
            if not elements._given_gradients:
                continue
            x, size, own = (
                run.point.x,
                np.maximum(np.abs(run.point.x), work.unit),
                slice(work.first[s], work.first[s + 1]),
            )
            f, data = run.point.f[own], rows.data[rows.indptr[own.start] : rows.indptr[own.stop]]
            if posed.bounded:
                x, size = room_to_move(x, size, posed.box)
                f, data = evaluate(work.sources[s], VALUES, x), work.gradients(s, x)
            v, values = size * irregular(x.size), partial(evaluate, work.sources[s], VALUES)
            slopes, terms = row_sums(work.patterns[s], data * v[work.patterns[s].indices])
            if thorough or disagreeing(values, x, f, v, slopes, terms)[0].any():
                for finding in gradient_findings(elements, run.point.x, posed.box)[:1]:
                    described = finding.describe(posed.name_of(own.start + finding.element))
                    return (
                        f"{described[0].upper()}{described[1:]}. Correct it; check_derivatives lists all such faults."
                    )
        return None

    def _multipliers(self, work: Workspace, run: Run) -> Warm:
        if not run.proved:
            judge(run, run.proof)
        y, bounds = np.empty(work.f.size), np.zeros(work.x.size)
        to_elements(work.pieces, run.proof, y)
        if self.posed.bounded:
            pieces = work.pieces
            np.add.at(bounds, pieces.variable, (pieces.slope * run.proof)[pieces.element.size :])
            multiply_transposed(work.stack.jacobian, y, run.spare)
            bounds[work.system.fixed] = -run.spare[work.system.fixed]
        return Warm(y, bounds)

    def _settle(self, work: Workspace, run: Run, status: Status) -> None:
        """Leave the run at the point to return: the best one if it ended early, and the start if that was optimal."""
        if status in SUCCESSES and self.start_value < run.point.objective:
            end = run.point.x.copy()
            work.move_to(run, self.posed.x0)
            if not (judge(run, run.proof) and feasible(run)):
                work.move_to(run, end)
        elif status not in (*SUCCESSES, Status.INFEASIBLE) and run.best < run.point.penalised:
            work.move_to(run, run.best_x)

    def _report(self, work: Workspace, run: Run, status: Status) -> Result:
        posed, pieces, point = self.posed, work.pieces, run.point
        fault = None if status in INTERRUPTED else self._wrong_gradient(work, run, status == Status.STALLED)
        self._settle(work, run, status)
        y, bound_multipliers = self._multipliers(work, run)
        violations = np.maximum(point.top[pieces.priced :], 0) if posed.constraints else np.empty(0)
        if fault:
            status = Status.BAD_DERIVATIVES
        elif status == Status.INFEASIBLE:
            worst = int((violations * point.w[pieces.priced :]).argmax())
            fault = (
                "The constraints cannot be met near here: "
                f"{posed.name_of(posed.count + worst)} is violated by {violations[worst]:.6g}. "
                "Relax it or the bounds; if a constraint is nonlinear, another start may help."
            )
        elif status in (*SUCCESSES, Status.UNBOUNDED) and violations.size and not feasible(run):
            status = Status.STALLED
        nfev, njev = _sweeps(posed, self.tallies)
        history = np.concatenate(self.watch.history) if self.watch.history else np.empty((0, 2))
        result = Result(
            x=point.x.copy(),
            fun=point.objective,
            element_values=point.f[: posed.count].copy(),
            success=status in SUCCESSES,
            status=status,
            message=fault or MESSAGES[status],
            multipliers=y[: posed.count],
            bound_multipliers=bound_multipliers,
            constraint_multipliers=[
                y[work.first[s] : work.first[s + 1]]
                for s in range(len(posed.sets) - posed.constraints, len(posed.sets))
            ],
            constr_violation=float(violations.max()) if violations.size else 0.0,
            optimality=run.optimality,
            gap=run.gap,
            accuracy=run.accuracy,
            start_size=run.size,
            active=work.active(run),
            nit=self.watch.nit,
            nfev=nfev,
            njev=njev,
            ndec=self.decompositions + work.system.decompositions,
            restarts=run.restarts,
            fun_history=history[:, 0],
            gap_history=history[:, 1],
            seconds=self.watch.seconds,
        )
        if work.audit_seconds:
            nfev, njev = _sweeps(posed, self.tallies - work.audited)
        self.effort = Effort(nfev, njev, result.seconds - work.audit_seconds)
        return result


def _sweeps(posed: Posed, tallies: np.ndarray) -> tuple[int, int]:
    """Sweeps of values and of derivatives over all of the objective's elements, rounded up."""
    own = list(zip(posed.sets[: len(posed.sets) - posed.constraints], tallies.tolist(), strict=False))
    values = sum(e.calls * e.count if isinstance(e, Vectorised) else tally[0] for e, tally in own)
    return -(-values // posed.count), -(-sum(tally[1] for _, tally in own) // posed.count)
