"""Restoration. When the steps jam, a second run has the constraints as exact penalties that dwarf the objective.

It ends once they nearly hold. If the test for success passes before that, the violation is at a minimum.
"""

from ..._certificate.bound import feasible
from ..._native import kernel
from ..._objective.pieces import Pieces, measure
from .limits import size_of_limit
from .state import PrimalDual

PENALTY = 1e12  # the cost of a violation as large as its row, over the size of F
ENOUGH = 1e-6  # the part of its violation that the first restoration may leave. Later ones leave none


@kernel
def restoring(pieces: Pieces) -> bool:
    return pieces.terms < pieces.groups


@kernel
def set_penalties(run: PrimalDual) -> None:
    pieces, iterate = run.pieces, run.iterate
    for i in range(pieces.terms, pieces.groups):
        size = max(size_of_limit(run, pieces.start[i]), iterate.top[i])
        run.trial.w[i] = iterate.w[i] = PENALTY * run.scales.size / (size if size > 0 else 1.0)
    measure(pieces, iterate)
    run.start.violation = iterate.penalised - iterate.objective


@kernel
def restored(run: PrimalDual) -> bool:
    iterate = run.iterate
    if not restoring(run.pieces):
        return False
    enough = ENOUGH * run.start.violation if run.start.restorations == 1 else 0.0
    return iterate.penalised - iterate.objective <= enough or feasible(run.certificate, iterate)
