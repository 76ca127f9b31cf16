"""Noticing nearly dependent columns, as in a fit by powers of t.

Newton's matrix squares their condition number. Its damping and its rounding then hide a long, gentle slope, on which
the optimality conditions hold to their tolerance while F is still far above its minimum.
"""

from .._native import kernel
from .._sparse.vectors import fill
from .run import Run
from .system import assemble, decompose

INDEPENDENT = 1e-5  # the least part of its squared length that a column has outside the span of the earlier ones


@kernel
def nearly_dependent(run: Run) -> bool:
    """For linear elements, each with the weight of its group. It uses up the factor."""
    system, factor, pieces = run.system, run.system.factor, run.pieces
    fill(system.v, 0.0)
    for i in range(pieces.groups):
        fill(system.v[pieces.start[i] : pieces.start[i + 1]], run.point.w[i] ** 2)
    fill(system.damping, 0.0)
    assemble(system, run.point)
    dependent = not decompose(system, 0.0, True)
    for j in range(factor.size):
        dependent |= INDEPENDENT * factor.reference[j] * factor.inverse[j] > 1
    return dependent
