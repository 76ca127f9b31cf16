"""Setting up and driving the default method."""

import sys
from collections.abc import Callable

import numpy as np

from .._certificate.feasibility import feasible
from .._methods.default.barrier import barrier
from .._methods.default.ending import settle
from .._methods.default.stages import plan, walk
from .._methods.default.state import PrimalDual
from .._methods.run import (
    ACCEPTABLE,
    CONVERGED,
    DIVERGED,
    INCONSISTENT,
    JAMMED,
    PLATEAU,
    RECEDING,
    RESTORED,
    RUNNING,
    STUCK,
)
from .._native import Reals
from .._native.primitives import USUAL
from .report import Multipliers
from .result import Status
from .structure import Structure
from .watch import Watch

FIRST_REVIEW = 50  # iterations; each later one comes after twice as many
STATUSES = {
    CONVERGED: Status.CONVERGED,
    ACCEPTABLE: Status.ACCEPTABLE,
    STUCK: Status.STALLED,
    PLATEAU: Status.STALLED,
    RECEDING: Status.STALLED,
    JAMMED: Status.STALLED,
    RESTORED: Status.STALLED,
    DIVERGED: Status.UNBOUNDED,
    INCONSISTENT: Status.INFEASIBLE,
}
USUAL.extend([barrier])


def ready(
    structure: Structure, warm: Multipliers | None = None, size: float = 0.0, restorations: int = 0
) -> PrimalDual:
    """The run, for the sources that are installed. One that resumes another inherits the `size` of F."""
    run, warm = structure.default_run, None if structure.restoring else warm
    plan(run, warm is not None, size, warm.x_size if warm else np.inf, 0 if structure.restoring else restorations)
    if warm:
        run.start.fill(
            multipliers=np.append(warm.elements, np.zeros(run.pieces.blocks.count)), bound_multipliers=warm.bounds
        )
    return run


def solve_default(run: PrimalDual, watch: Watch, review: Callable[[Reals], None] | None) -> Status:
    """`review` looks at x now and then."""
    pause = FIRST_REVIEW if review else sys.maxsize
    while not (limit := watch.drive(walk, run, pause=pause)) and review and run.progress.outcome == RUNNING:
        review(run.iterate.x)
        pause *= 2
    if run.progress.outcome == DIVERGED and not feasible(run.certificate, run.iterate):
        run.progress.outcome = JAMMED
    if run.progress.outcome == DIVERGED and run.schedule.fit:  # x has run away, but F cannot be negative
        run.progress.outcome = STUCK
    settle(run)
    return limit or STATUSES[run.progress.outcome]
