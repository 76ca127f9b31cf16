"""Running a compiled method in slices, between which Python checks the limits, reports, and takes Ctrl-C."""

import inspect
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._methods.run import HISTORY, RUNNING, Run
from .._newton.system import lagrangian_gradient
from .._sparse.rows import multiply_transposed
from .result import Status

SLICE_SECONDS = 0.03
_NO_POINT = np.empty(0)
# Ctrl-C reaches only the main thread. A worker's `signal` is a list that the main thread fills to stop its solve.
abandoned = threading.local()


class Watch:
    """The clock, the iteration count and the history of one solve, which may consist of several runs."""

    def __init__(self, started: float, time_limit: float, max_iter: int, callback: Any, display: Any) -> None:
        self.started, self.deadline, self.max_iter = started, started + time_limit, max_iter
        self.callback, self.display = callback and _with_result(callback), display
        self.nit, self.x = 0, _NO_POINT  # x is the live array of the run that is counted
        self.sweeps: Callable[[], tuple[int, int]] = lambda: (0, 0)  # of values and of derivatives so far
        self.history: list[np.ndarray] = []  # by slice: F and the gap of each iteration in turn

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def drive(
        self, method: Callable[[Any, int], None], run: Run, uncounted: int = 0, pause: int = sys.maxsize
    ) -> Status | None:
        """Iterate until the run ends, or return the limit that ended it first.

        Up to `uncounted` iterations are instead taken unseen, for a check that is no part of the method.
        The run is left running once it has taken `pause` iterations.
        """
        one_by_one = not uncounted and (self.callback or (self.display and self.display.every_iteration))
        # The first slice takes the set-up, which evaluates everything once, for the cost of a few iterations.
        size = 1 if one_by_one else max(1, min(HISTORY, int(SLICE_SECONDS / self.seconds)))
        progress, self.x = run.progress, self.x if uncounted else run.iterate.x
        end = progress.nit + (uncounted or self.max_iter - self.nit)
        while progress.outcome == RUNNING and (before := progress.nit) < pause:
            now = time.perf_counter()
            if before >= end:
                return Status.ITERATION_LIMIT
            if now >= self.deadline:
                return Status.TIME_LIMIT
            if getattr(abandoned, "signal", None):
                return Status.STOPPED
            row = before % HISTORY
            try:
                method(run, min(size, end - before, pause - before, HISTORY - row))
            finally:
                if counted := 0 if uncounted else progress.nit - before:
                    self.history.append(progress.history[2 * row : 2 * (row + counted)].copy())
                    self.nit += counted
            if not one_by_one and progress.outcome == RUNNING:
                size = max(1, min(HISTORY, int(size * SLICE_SECONDS / (time.perf_counter() - now + 1e-9))))
            if (self.callback or self.display) and counted and self._report(run):
                return Status.STOPPED
        return None

    def _report(self, run: Run) -> bool:
        """Returns whether the callback asks to stop."""
        fun, gap = self.history[-1][-2:]
        if self.display:
            self.display.show(self.nit, fun, gap, run.iterate.mu, self.seconds)
        if not self.callback:
            return False
        nfev, njev = self.sweeps()
        lagrangian_gradient(run.system, run.iterate.u, run.work)
        gradient = run.work.copy()
        if run.pieces.blocks.turned:
            multiply_transposed(run.stack.jacobian, run.pieces.blocks.across, run.work)
            gradient += run.work
            gradient[run.system.fixed] = 0.0
        state = OptimizeResult(
            x=run.iterate.x.copy(),
            fun=float(fun),
            gap=float(gap),
            optimality=float(np.abs(gradient).max()),
            nit=self.nit,
            nfev=nfev,
            njev=njev,
            seconds=self.seconds,
        )
        try:
            answer = self.callback(state)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)


def _with_result(callback: Any) -> Callable[[OptimizeResult], Any]:
    """SciPy's convention: a callback whose only parameter is `intermediate_result` gets the result, any other
    gets x."""
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in
        wants_result = False
    return (
        (lambda result: callback(intermediate_result=result)) if wants_result else (lambda result: callback(result.x))
    )
