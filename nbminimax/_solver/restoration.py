"""Going from a run whose steps have jammed to one that restores feasibility, and back."""

import numpy as np

from .._methods.default.state import PrimalDual
from .._methods.run import DIVERGED, INCONSISTENT, JAMMED, RESTORED, STUCK
from .._native import Reals

MOST_ROUNDS = 4
SWAMPED = 1e12  # an F this far below zero, over its size at x0, leaves the constraints no digits
INWARDS = 1e-3  # the part of the way back to x0 that takes a restored point off its bounds


class Restoration:
    def __init__(self, x0: Reals, limited: bool) -> None:
        self.limited, self.tried_cold = limited, False  # a warm start that fails under constraints is made again, cold
        self.x0, self.size, self.rounds, self.tried_x0 = x0, 0.0, 0, False
        self.best, self.best_x = np.inf, x0  # the lowest feasible point of the runs that have jammed

    def next_run(self, run: PrimalDual, restoring: bool) -> tuple[Reals, bool] | None:
        """Where it starts, and whether it restores. None if this one was the last."""
        outcome, x = run.progress.outcome, run.iterate.x.copy()
        if outcome in (JAMMED, STUCK) and run.start.warm and self.limited and not self.tried_cold:
            self.tried_cold = True
            return self.x0, False
        if outcome == JAMMED and not restoring and self.rounds < MOST_ROUNDS:
            self.rounds += 1
            if run.progress.best < self.best:
                self.best, self.best_x = run.progress.best, run.progress.best_x.copy()
            return x if run.stack.curved else self.x0, True
        if outcome == RESTORED:
            return x + INWARDS * (self.x0 - x), False
        if not (restoring and outcome in (INCONSISTENT, STUCK)):
            return None
        if self.best < np.inf:
            return self.best_x, False
        if run.stack.curved and not self.tried_x0:  # the steps themselves may have led to where the violation is stuck
            self.tried_x0 = True
            return self.x0, True
        return None

    def swamped(self, run: PrimalDual) -> bool:
        """Whether the run has failed because F fell so far. It then counts as one that has diverged."""
        if self.limited and run.progress.outcome in (JAMMED, STUCK) and run.iterate.objective < -SWAMPED * self.size:
            run.progress.outcome = DIVERGED
        return run.progress.outcome == DIVERGED

    def recall(self, run: PrimalDual) -> None:
        """No run may end above an earlier one's best point."""
        self.size = self.size or run.scales.size
        if self.best < run.progress.best and run.pieces.terms == run.pieces.groups:
            run.progress.best, run.progress.best_x[:] = self.best, self.best_x
