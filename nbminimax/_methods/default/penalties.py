"""Restoration. When the steps jam, a second run has the constraints as exact penalties that dwarf the objective.

It ends once they hold. If the test for success passes before that, the violation is at a minimum.
"""

from ..._certificate.feasibility import feasible
from ..._native import kernel, seldom
from ..._objective.pieces import Pieces, measure
from .limits import cost_of_residuals, size_of_limit
from .state import PrimalDual

PENALTY = 1e12  # the cost of a violation as large as its row, over the size of F


@kernel
def restoring(pieces: Pieces) -> bool:
    return pieces.terms < pieces.groups


@seldom
def set_penalties(run: PrimalDual) -> None:
    pieces, iterate = run.pieces, run.iterate
    for i in range(pieces.terms, pieces.groups):
        size = max(size_of_limit(run, pieces.start[i]), iterate.top[i])
        run.trial.w[i] = iterate.w[i] = PENALTY * run.scales.size / (size if size > 0 else 1.0)
    measure(pieces, iterate)


@kernel
def restored(run: PrimalDual) -> bool:
    return restoring(run.pieces) and feasible(run.certificate, run.iterate)


@kernel
def outbid(run: PrimalDual) -> bool:
    """Whether the multipliers have outgrown the penalties, as they do without end where rows contradict each other."""
    price = PENALTY * max(run.scales.size, abs(run.iterate.objective))
    return run.limits.left > 0.5 and cost_of_residuals(run) > price and not feasible(run.certificate, run.iterate)
