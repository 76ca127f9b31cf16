"""The course of the default method: a list of stages, and the driver that walks it.

A stage takes one iteration at most, and returns RUNNING to be called again, HANDED_ON, or how the run has ended.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._native import Longs, invoke, kernel
from ..run import DIVERGED, HANDED_ON, RUNNING
from .barrier import barrier
from .carry_over import carry_over
from .predictor_corrector import predictor_corrector
from .start import linear_start
from .state import PrimalDual


class Stage(NamedTuple):
    routine: Any
    applies: Callable[[PrimalDual], bool]


def _is_conic_program(run: PrimalDual) -> bool:
    unrestricted = run.goal.mu_min == 0 and run.goal.max_step == math.inf
    return (
        unrestricted
        and run.pieces.competing > 0
        and not run.start.restorations
        and not (run.stack.curved or run.pieces.outer)
    )


def _has_rows(run: PrimalDual) -> bool:
    return run.pieces.start.item(-1) < run.pieces.element.size


STAGES = (
    Stage(carry_over, lambda run: run.start.warm),
    Stage(linear_start, lambda run: _has_rows(run) and _is_conic_program(run) and not run.start.warm),
    Stage(predictor_corrector, _is_conic_program),
    Stage(barrier, lambda run: True),
)


def stages_for(run: PrimalDual) -> Longs:
    return np.array([stage.routine.address for stage in STAGES if stage.applies(run)], np.int64)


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
