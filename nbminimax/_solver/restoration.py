"""Going from a run whose steps have jammed to one that restores feasibility, and back."""

import numpy as np

from .._methods.default.state import PrimalDual
from .._methods.run import DIVERGED, INCONSISTENT, JAMMED, RECEDING, RESTORED, STUCK, SWAMPED
from .._native import Reals
from .._objective.pieces import measure
from .._sparse.vectors import max_abs
from .posing import Posed
from .structure import Structure

MOST_ROUNDS = 4
FAINT = 2.0**-300  # the weight of an objective that is known to fall without end, while feasibility is decided
INWARDS = 1e-3  # the part of the way back to x0 that takes a restored point off its bounds


class Restoration:
    def __init__(self, posed: Posed) -> None:
        self.limited, self.tried_cold = posed.constraints > 0, False  # a warm start that fails under them is made cold
        self.curved = self.limited and any(e._constant_jacobian() is None for e in posed.sets[-posed.constraints :])
        self.x0, self.size, self.rounds, self.tried_x0 = posed.x0, 0.0, 0, False
        self.extent = np.inf  # of x at the true start
        self.met = not self.limited  # whether they are known to hold somewhere. Far out, rounding hides a violation
        self.muted: Reals | None = None  # the objective's own weights, once they are to be made FAINT
        self.far: Reals | None = None  # where it has diverged, under linear constraints
        self.best, self.best_x = np.inf, posed.x0  # the lowest feasible point of the runs that have jammed

    def next_run(self, run: PrimalDual, structure: Structure) -> tuple[Reals, bool] | None:
        """Where it starts, and whether it restores. None if this one was the last."""
        outcome, x, restoring = run.progress.outcome, run.iterate.x, structure.restoring
        if outcome in (JAMMED, STUCK) and run.start.warm and self.limited and not self.tried_cold:
            self.tried_cold = True
            return self.x0, False
        self.met |= self.muted is not None or (run.start.objective < np.inf and not self.rounds)
        if outcome == DIVERGED and not self.met:
            self.muted, self.far = structure.pieces.weight[: run.pieces.terms].copy(), None if self.curved else x.copy()
            return self.x0, True
        if outcome == JAMMED and not restoring and self.rounds < MOST_ROUNDS:
            self.rounds += 1
            if run.progress.best < self.best:
                self.best, self.best_x = run.progress.best, run.progress.best_x.copy()
            return x.copy() if self.curved else self.x0, True
        if outcome == RESTORED:
            return x + INWARDS * (self.x0 - x) if self.far is None else self.far, False
        if not (restoring and outcome in (INCONSISTENT, STUCK)):
            return None
        if self.best < np.inf:
            return self.best_x, False
        if self.curved and not self.tried_x0:  # the steps themselves may have led to where the violation is stuck
            self.tried_x0 = True
            return self.x0, True
        return None

    def before(self, structure: Structure) -> None:
        if structure.restoring and self.muted is not None:
            structure.pieces.weight[: self.muted.size] = FAINT * self.muted

    def after(self, run: PrimalDual, structure: Structure) -> bool:
        """Returns whether the run has diverged. So has one that failed because F fell so far."""
        if structure.restoring and self.muted is not None:
            structure.pieces.weight[: self.muted.size] = self.muted
            measure(run.pieces, run.iterate)
        if run.progress.outcome in (JAMMED, STUCK, RECEDING) and run.iterate.objective < -SWAMPED * self.size:
            run.progress.outcome = DIVERGED
        return run.progress.outcome == DIVERGED

    def recall(self, run: PrimalDual) -> None:
        """No run may end above an earlier one's best point. One from where another diverged has nothing left to do.

        The sizes of the true start hold for all runs.
        """
        if self.far is not None and run.pieces.terms == run.pieces.groups:
            run.progress.outcome = DIVERGED
        self.size = self.size or run.scales.size
        if self.limited:
            self.extent = min(self.extent, max_abs(run.scales.first))
            np.minimum(run.scales.first, self.extent, out=run.scales.first)
        if self.best < run.progress.best and run.pieces.terms == run.pieces.groups:
            run.progress.best, run.progress.best_x[:] = self.best, self.best_x
