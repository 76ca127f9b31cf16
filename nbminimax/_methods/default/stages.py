"""The course of the default method: a list of stages, and the driver that walks it.

A stage takes one iteration at most, and returns RUNNING to be called again, HANDED_ON, or how the run has ended.
"""

import math
from functools import cache

import numpy as np

from ..._native import Longs, invoke, kernel
from ..run import DIVERGED, HANDED_ON, RUNNING
from .barrier import barrier
from .carry_over import carry_over
from .predictor_corrector import predictor_corrector
from .start import linear_start
from .state import PrimalDual

STAGES = carry_over, linear_start, predictor_corrector, barrier


@kernel
def _applying(run: PrimalDual, warm: bool, size: float, x_size: float, restorations: int) -> int:
    """Note how the run starts. Returns a bit for each of the STAGES."""
    pieces, start = run.pieces, run.start
    start.warm, start.size, start.x_size, start.restorations = warm, size, x_size, restorations
    unrestricted = run.goal.mu_min == 0 and run.goal.max_step == math.inf and not restorations
    conic = unrestricted and pieces.competing > 0 and not (run.stack.curved or pieces.outer)
    cold_with_rows = pieces.start[pieces.groups] < pieces.element.size and not warm
    return int(warm) | int(conic and cold_with_rows) << 1 | int(conic) << 2 | 1 << 3


@cache
def _routines(bits: int) -> Longs:
    """Only those that a run needs are compiled."""
    return np.array([stage.address for place, stage in enumerate(STAGES) if bits >> place & 1], np.int64)


def plan(run: PrimalDual, warm: bool, size: float, x_size: float, restorations: int) -> None:
    """Choose the stages for a run with these fields of `Start`."""
    run.fill(stages=_routines(_applying(run, warm, size, x_size, restorations)))


@kernel
def walk(run: PrimalDual, turns: int) -> None:
    """Take so many turns, unless the run ends before. Between calls, Python checks the limits and takes Ctrl-C."""
    for _ in range(turns):
        if run.progress.outcome != RUNNING:
            return
        outcome = invoke(run.stages[run.stage], run)
        if outcome == HANDED_ON:
            run.stage += 1
        elif outcome != RUNNING and run.progress.outcome != DIVERGED:
            run.progress.outcome = outcome
