"""One solve: run the method, look again at what was assumed on the way, and report."""

from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._certificate.rounding import ZERO
from .._elements.base import FinalPattern, Halted, PatternGrew, evaluate
from .._elements.callables import Vectorised
from .._elements.derivatives.differences import DifferenceGradients
from .._elements.derivatives.slopes import contradicted, plainly_right, room_to_move
from .._elements.room import Room
from .._elements.source import GRADIENTS, VALUES
from .._inputs import warn
from .._methods.default.ending import vanishes
from .._methods.default.start import start_at
from .._methods.default.state import PrimalDual
from .._methods.run import PLATEAU, RECEDING, STUCK
from .._native import Aborted, Reals
from .._sparse.rows import Pattern
from .checking import gradient_findings, hessian_findings
from .default import ready, solve_default
from .derivatives import Derivatives
from .posing import Posed
from .report import Multipliers, net_multipliers, report
from .restoration import Restoration
from .result import SUCCESSES, Result, Status
from .structure import Structure
from .watch import Watch

INTERRUPTED = (Status.TIME_LIMIT, Status.STOPPED)
FINAL = (Status.ITERATION_LIMIT, Status.UNBOUNDED)  # no run is resumed after these
MOST_RESUMPTIONS = 4  # for better difference steps; a growing pattern has no limit
_AGAIN = suppress(PatternGrew)


@dataclass
class Effort:
    """What the method itself took, without the audit of its answer. The published tables count that."""

    nfev: int
    njev: int
    seconds: float


class Solve:
    """The `posed` problem changes its x0, and the `structure` its pattern, when a run has to be resumed."""

    def __init__(self, posed: Posed, structure: Structure, watch: Watch) -> None:
        self.posed, self.structure, self.watch, self.hessian = posed, structure, watch, structure.settings.hessian
        self.tallies = np.zeros((len(posed.sets), 2), np.int64)
        self.audited: Any = 0  # the audits' share of those
        self.audit_seconds = 0.0
        watch.sweeps = partial(_sweeps, posed, self.tallies)
        self.size = 0.0  # of F at the true start
        self.resumptions = self.decompositions = self.restarts = 0
        self.restoration = Restoration(posed)

    def result(self, warm: Multipliers | None) -> Result:
        differenced: dict[int, DifferenceGradients] = {}
        while True:
            # A set that finds its tape unfit in the middle of a sweep says so as the context closes.
            with _AGAIN, Room(self.structure.settings.memory_limit), ExitStack() as context:
                derivatives = Derivatives(context, self.posed, self.structure, self.hessian, self.tallies, differenced)
                f = derivatives.first_values()
                try:
                    run, status = self._run_method(derivatives, f, warm)
                    structure, self.decompositions = self.structure, self.decompositions + run.system.decompositions
                    self.size = self.size if structure.restoring else run.scales.size
                    if following := self.restoration.next_run(run, structure):
                        (x, restoring), warm = following, None
                        self.structure = Structure(self.posed, structure.settings, structure.patterns, restoring)
                    elif status in INTERRUPTED or not self._must_resume(derivatives, run, status):
                        return self._report(derivatives, run, status)
                    else:
                        x, warm = run.iterate.x.copy(), net_multipliers(run, self.posed)
                except Aborted as raised:
                    return self._halted(derivatives, raised)
                except PatternGrew:
                    x, warm = self.watch.x.copy() if self.watch.nit else self.posed.x0, None
                    self._grow_patterns(x)
                self.posed, differenced = replace(self.posed, x0=x), derivatives.differenced

    def effort(self, result: Result) -> Effort:
        return Effort(*_sweeps(self.posed, self.tallies - self.audited), result.seconds - self.audit_seconds)

    def _run_method(self, derivatives: Derivatives, f: Reals, warm: Multipliers | None) -> tuple[PrimalDual, Status]:
        if self.structure.settings.method != "primal-dual":
            from .published import Audited

            self._check_start(derivatives, f, None)
            method = Audited(derivatives, self.watch, f, warm is not None, self.size)
            status = method.solve()
            self.audited, self.audit_seconds = self.audited + method.tallies, self.audit_seconds + method.seconds
            self.restarts += method.run.progress.restarts
            return self.structure.default_run, status
        derivatives.install_for_default_method()
        self.restoration.before(self.structure)
        run = ready(self.structure, warm, self.size, self.restoration.rounds)
        begun = start_at(run, self.posed.x0, f)
        self._check_start(derivatives, f, run if begun else None)
        if not begun:
            if not self.watch.nit:
                raise derivatives.bad_gradient()
            run.progress.outcome = STUCK  # a solve that has begun returns its best point
        self.restoration.recall(run)
        status = solve_default(run, self.watch, partial(self._review, derivatives) if derivatives.differenced else None)
        return run, Status.UNBOUNDED if self.restoration.after(run, self.structure) else status

    def _review(self, derivatives: Derivatives, x: Reals) -> None:
        """Differences with a stale pattern or stale steps would make the run crawl, and never reach its end."""
        if self._grow_patterns(x):
            raise PatternGrew
        derivatives.review_steps(x)

    def _grow_patterns(self, x: Reals) -> bool:
        before, box = self.structure.patterns, self.posed.box
        patterns, grown = [*before], False
        for s, pattern in enumerate(before):
            if not isinstance(pattern, FinalPattern):
                patterns[s] = pattern.union(self.posed.sets[s]._pattern(x, box))
                grown |= patterns[s] is not pattern
        if grown:
            self.structure = Structure(self.posed, self.structure.settings, patterns, self.structure.restoring)
        return grown

    def _must_resume(self, derivatives: Derivatives, run: PrimalDual, status: Status) -> bool:
        """Whether something that the run relied on does not hold where it ended."""
        if status in FINAL or run.progress.outcome in (PLATEAU, RECEDING):
            return False
        if status == Status.INFEASIBLE and not self.restoration.curved:
            return False
        x = run.iterate.x.copy()
        if self._grow_patterns(x):  # a branch on x had hidden a variable
            return True
        if self._doubts(derivatives, x, run.iterate.f, run, every=True):
            return True
        for elements in self.posed.sets:
            if elements._gives_up_gradients(x, self.posed.box):
                return True
        if self.hessian in ("auto", "exact") and self._wrong_hessian(x):
            self.hessian = "differences"
            return True
        self.resumptions += 1
        published = self.structure.settings.method != "primal-dual"
        if self.resumptions > MOST_RESUMPTIONS or (published and status in SUCCESSES):
            return False
        return derivatives.review_steps(x)

    def _check_start(self, derivatives: Derivatives, f: Reals, run: PrimalDual | None) -> None:
        if not self.watch.nit and self._doubts(derivatives, self.posed.x0, f, run, every=False):
            raise PatternGrew

    def _doubts(self, derivatives: Derivatives, x: Reals, f: Reals, run: PrimalDual | None, every: bool) -> bool:
        """Whether a set's compiled values or automatic derivatives are wrong at x. The solve then does without them."""
        posed, patterns = self.posed, self.structure.patterns
        curved = every and run is not None and not self._is_least(run)  # whether a success rests on the curvature
        for s, elements in enumerate(posed.sets):
            source, first, last = derivatives.sources[s], posed.first[s], posed.first[s + 1]
            if run is not None and elements._cleared(source, posed.box, x, f[first:last], every, curved):
                continue
            if doubt := elements._doubt(source, patterns[s], posed.box, x, f[first:last], every):
                warn(doubt.describe(posed.name_of(first + doubt.element)))
                sets = [*posed.sets[:s], elements._doubting(doubt.order), *posed.sets[s + 1 :]]
                self.posed, self.hessian = replace(posed, sets=sets), self.hessian.replace("exact", "auto")
                self.structure.patterns = [*patterns[:s], Pattern(*patterns[s]), *patterns[s + 1 :]]  # not final
                self.size *= doubt.order != VALUES
                self._grow_patterns(x)
                return True
        return False

    def _wrong_hessian(self, x: Reals) -> bool:
        for s, elements in enumerate(self.posed.sets):
            findings = hessian_findings(elements, x, self.posed.box) if elements._given_hessians else []
            if findings and not gradient_findings(elements, x, self.posed.box):
                described = findings[0].describe(self.posed.name_of(self.posed.first[s] + findings[0].element))
                warn(f"{described}. Differences are used from here on.")
                return True
        return False

    def _wrong_gradient(self, derivatives: Derivatives, run: PrimalDual, thorough: bool) -> str | None:
        """One difference along a direction; then, if that fails or `thorough` is set, one for each derivative."""
        posed, iterate = self.posed, run.iterate
        for s, elements in enumerate(posed.sets):
            if not elements._given_gradients:
                continue
            source, x, unit, (first, last) = derivatives.sources[s], iterate.x, run.scales.unit, posed.first[s : s + 2]
            f = iterate.f[first:last]
            if not (thorough or posed.bounded) and plainly_right(source, x, f, unit):
                continue
            size, data, values = np.maximum(np.abs(x), unit), source.slopes, partial(evaluate, source, VALUES)
            if posed.bounded:
                x, size = room_to_move(x, size, posed.box)
                f, data = values(x), evaluate(derivatives.gradient_source(s), GRADIENTS, x)
            if thorough or contradicted(values, x, f, size, self.structure.patterns[s], data, posed.box):
                for finding in gradient_findings(elements, iterate.x, posed.box)[:1]:
                    fault = finding.describe(posed.name_of(first + finding.element))
                    return f"{fault[0].upper()}{fault[1:]}. Correct it; check_derivatives lists all such faults."
        return None

    def _halted(self, derivatives: Derivatives, raised: Aborted) -> Result:
        """The latest iterate, if a routine has asked to stop. It is not called again, so the gap is unknown."""
        begun = self.watch.x.size and self.structure.settings.method == "primal-dual"
        if not (begun and isinstance(raised.error, Halted)):
            raise raised
        result = self._report(derivatives, self.structure.default_run, Status.STOPPED)
        result.update(gap=np.inf, optimality=np.nan, message=f"The run was stopped: {raised.error}.")
        return result

    def _is_zero(self, run: PrimalDual, status: Status) -> bool:
        """Whether F cannot be negative, and is zero at a point that is known to be feasible."""
        if status in SUCCESSES and vanishes(run):
            return True
        feasible = status in SUCCESSES or (status == Status.STALLED and not self.posed.constraints)
        return feasible and self._is_least(run)

    def _is_least(self, run: PrimalDual) -> bool:
        size = run.scales.size
        rounding = min(run.scales.rounding, 100 * ZERO * size)  # a wrong gradient may have inflated it
        small = run.iterate.objective <= max(ZERO * min(size, 1.0), rounding)
        return small and all(term.plain in (None, "max_abs", "sum_abs") for term in self.posed.terms)

    def _report(self, derivatives: Derivatives, run: PrimalDual, status: Status) -> Result:
        fault = None if status in INTERRUPTED else self._wrong_gradient(derivatives, run, status == Status.STALLED)
        if fault and self._is_zero(run, status):  # that proves itself, whatever the derivatives
            warn(f"F = 0 is the minimum, but a derivative looks wrong there. {fault}")
            fault, run.certificate.gap = None, max(run.iterate.objective, 0.0)
            status = status if status in SUCCESSES else Status.CONVERGED
        status = Status.BAD_DERIVATIVES if fault else status
        return report(run, self.posed, status, fault, self.watch, ndec=self.decompositions, restarts=self.restarts)


def _sweeps(posed: Posed, tallies: np.ndarray) -> tuple[int, int]:
    """Sweeps of values and of derivatives over all of the objective's elements, rounded up."""
    values = derivatives = 0
    for s, elements in enumerate(posed.own_sets):
        values += elements.calls * elements.count if isinstance(elements, Vectorised) else tallies.item(s, 0)
        derivatives += tallies.item(s, 1)
    return -(-values // posed.count), -(-derivatives // posed.count)
