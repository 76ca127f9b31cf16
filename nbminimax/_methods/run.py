"""The state of a solve, and the steps that all methods share."""

import math

from .._elements.source import HESSIANS, ByElement, ByVariable
from .._elements.stack import Stack, differentiate, evaluate
from .._native import Reals, Record, invoke, kernel, record, short
from .._objective.pieces import ByPiece, Pieces, Point, copy_point, measure, to_elements
from .._sparse.vectors import all_finite, copy, max_abs, total
from .system import System

RUNNING, FINISHED, STUCK, DIVERGED, INCONSISTENT = range(5)
ARMIJO = 1e-4
ROUNDING = 1e-15
SAMPLE = 1000
HISTORY = 256  # iterations in a slice at most
# The problem counts as unbounded once F falls this far below zero, over its size at the start, or x goes this far.
FAR_BELOW, FAR_AWAY = 1e20, 1e100


@record
class Run(Record):
    stack: Stack
    pieces: Pieces
    system: System
    point: Point
    trial: Point
    tol: float
    accuracy: float  # the relative accuracy that a success must prove
    max_step: float
    unit: Reals  # by variable: its typical size
    size: float  # the typical size of F at the start
    start_value: float
    mu: float
    u: ByPiece
    u_next: ByPiece
    proof: ByPiece  # the multipliers with which a method ends
    d: ByVariable
    change: ByElement  # J d
    rise: ByPiece  # the change of the pieces along d
    g: ByVariable
    spare: ByVariable  # work space
    best_x: ByVariable
    best: float  # the penalised objective at `best_x`
    start_violation: Reals  # by constraint
    proved: bool  # whether `proof` has been judged at the point as it is now, and has passed
    gap: float
    optimality: float
    allowance: float  # the largest gap that counts as optimal
    history: Reals  # F and the barrier's gap at the latest iterations, as a ring
    nit: int
    restarts: int
    state: int


@kernel
def smooth(run: Run, point: Point) -> float:
    """B(x; μ) from the point's x and f: infinite outside the bounds, and never NaN."""
    if not measure(run.pieces, point) or not abs(point.penalised) < math.inf:
        return math.inf
    invoke(run.pieces.centre, run.pieces, point, run.mu)
    return point.merit if abs(point.merit) < math.inf else math.inf


@kernel
def evaluate_trial(run: Run) -> bool:
    """Set f at the trial's x, unless that is outside the bounds. Returns whether there are finite values."""
    pieces, x, first = run.pieces, run.trial.x, run.pieces.element.size
    for b in short(0, pieces.variable.size):
        if not pieces.slope[first + b] * x[pieces.variable[b]] + pieces.offset[first + b] < 0:
            return False
    return all_finite(x) and evaluate(run.stack, x, run.trial.f)


@kernel
def trial_merit(run: Run) -> float:
    return smooth(run, run.trial) if evaluate_trial(run) else math.inf


@kernel
def linearise(run: Run, x: Reals) -> bool:
    """J at x, and G for the multipliers u. Returns whether J is finite."""
    to_elements(run.pieces, run.u, run.stack.y)
    return differentiate(run.stack, x, HESSIANS)


@kernel
def count_iteration(run: Run) -> None:
    """Take note of the point at which an iteration ends."""
    point, row = run.point, 2 * (run.nit % HISTORY)
    run.history[row], run.history[row + 1] = point.objective, run.mu * run.pieces.competing
    run.nit, run.proved = run.nit + 1, False
    if point.penalised < run.best:
        run.best = point.penalised
        copy(run.best_x, point.x)
    if point.penalised < -FAR_BELOW * run.size or max_abs(point.x) > FAR_AWAY:
        run.state = DIVERGED


@kernel
def accept(run: Run) -> None:
    """Move to the trial point."""
    copy_point(run.pieces, run.point, run.trial)
    count_iteration(run)


@kernel
def magnitudes(run: Run, u: Reals, y: Reals) -> None:
    """y_k = Σ |slope| u over the pieces of element k; for a constraint, the size of its net multiplier."""
    pieces, r = run.pieces, run.system.r
    first = pieces.start[pieces.priced]
    for p in range(first):
        r[p] = u[p] if pieces.slope[p] > 0 else -u[p]
    copy(r[first:], u[first:])
    to_elements(pieces, r, y)
    for k in short(y.size - pieces.groups + pieces.priced, y.size):
        y[k] = abs(y[k])


@kernel
def rounding(run: Run, u: Reals) -> float:
    """The rounding error in F: that of its own size, and what a last-digit change of x does to the active pieces."""
    a, x, y, pieces = run.stack.jacobian, run.point.x, run.system.y, run.pieces
    magnitudes(run, u, y)
    result = abs(run.point.objective)
    for r in range(a.run.size - 1):
        # A dense run is sampled, since a pass over all of it would cost as much as a product.
        first, last = a.run[r], a.run[r + 1]
        stride = max((last - first) // SAMPLE, 1) if r % 2 else 1
        while first < last:
            terms = abs(run.point.f[first])
            for p in short(a.indptr[first], a.indptr[first + 1]):
                terms += abs(a.data[p] * x[a.indices[p]])
            result += terms * (y[first] if stride == 1 else total(y[first : min(first + stride, last)]))
            first += stride
    for b in short(0, pieces.variable.size):
        result += u[pieces.element.size + b] * abs(x[pieces.variable[b]])
    return ROUNDING * result


@kernel
def zero_level(run: Run) -> float:
    """Below this, F counts as zero, and a relative accuracy would have no meaning."""
    return 1e-3 * run.tol * min(run.size, 1.0)


@kernel
def wanted_gap(run: Run, noise: float) -> float:
    size = abs(run.point.objective)
    return max(run.tol * size if size > zero_level(run) else zero_level(run), 100 * noise)


@kernel
def revisit(run: Run) -> bool:
    """Evaluate the point afresh at its x, with the curvature for the multipliers `proof`."""
    copy(run.u, run.proof)
    run.proved = False
    return (
        evaluate(run.stack, run.point.x, run.point.f)
        and smooth(run, run.point) < math.inf
        and linearise(run, run.point.x)
    )
