"""The state of a solve, split by owner, and the steps that all methods share."""

import math

from .._certificate.state import Scales
from .._elements.source import HESSIANS, ByElement, ByVariable
from .._elements.stack import Stack, differentiate, evaluate
from .._native import Memory, Reals, Record, builder, invoke, kernel, reals, record, short
from .._newton.system import System
from .._objective.blocks import derive_rows, spread_multipliers
from .._objective.pieces import ByPiece, Pieces, Point, copy_point, furnish_point, measure, to_elements
from .._sparse.vectors import all_finite, copy, fill, max_abs

# Why a method, or one of its stages, returned.
RUNNING, HANDED_ON, CONVERGED, ACCEPTABLE, STUCK, DIVERGED, INCONSISTENT, PLATEAU, RECEDING, JAMMED, RESTORED = range(
    11
)
ARMIJO = 1e-4
HISTORY = 256  # iterations in a slice at most
# The problem counts as unbounded once F falls this far below zero, or x goes this far, over their first sizes.
FAR_BELOW, FAR_AWAY = 1e20, 1e40
SWAMPED = 1e14  # this far below is enough if the steps crawl or fail there, since the start has lost its digits


@record
class Goal(Record):
    """What the user asked for. Zero leaves a μ to the method."""

    tol: float
    accuracy: float  # the relative accuracy that a success must prove
    max_step: float
    mu_start: float
    mu_min: float


@record
class Iterate(Point):
    u: Reals  # by piece: the multiplier
    mu: float


@record
class Step(Record):
    target: ByPiece  # the multipliers at which it aims: μ / s, to return to the central path
    across: ByElement  # those across the turned norms
    force: ByVariable  # their gradient, with the ridge's
    forced: bool  # whether it aims at them too
    d: ByVariable
    change: ByElement  # J d
    rise: ByPiece  # the change of the pieces
    u: ByPiece  # the multipliers after a full step
    slope: float  # of B along d
    primal_length: float  # the longest steps that keep s and u positive
    dual_length: float


@record
class Progress(Record):
    outcome: int
    nit: int
    restarts: int
    history: Reals  # F and the barrier's gap at the latest iterations, as a ring
    best: float  # the least penalised objective at a feasible point so far
    best_rounding: float  # its rounding error
    best_x: Reals


@record
class Run(Record):
    stack: Stack
    pieces: Pieces
    system: System
    goal: Goal
    iterate: Iterate
    trial: Point
    step: Step
    scales: Scales
    progress: Progress
    work: Reals  # by variable. It carries nothing from one kernel to another


@builder
def furnish_run(memory: Memory, run: Run, unit: Reals) -> None:
    """Give it what is its own: all but the stack, the pieces, the system and the goal."""
    n, m, pieces, count = unit.size, run.stack.y.size, run.pieces, run.pieces.slope.size
    run.iterate, run.trial, run.work = Iterate(memory, u=reals(memory, count)), Point(memory), reals(memory, n)
    furnish_point(memory, run.iterate, pieces, n, m)
    furnish_point(memory, run.trial, pieces, n, m)
    run.step = Step(memory, by_variable=n, by_element=m, by_piece=count)
    run.scales = Scales(memory, unit=unit, by_variable=n, by_element=m)
    run.progress = Progress(memory, history=reals(memory, 2 * HISTORY), best_x=reals(memory, n))


@kernel
def smooth(pieces: Pieces, point: Point, mu: float) -> float:
    """B(x; μ) from the point's x and f: infinite outside the bounds, and never NaN."""
    if not measure(pieces, point) or not abs(point.penalised) < math.inf:
        return math.inf
    invoke(pieces.centre, pieces, point, mu)
    return point.merit if abs(point.merit) < math.inf else math.inf


@kernel
def evaluate_point(system: System, point: Point) -> bool:
    """Set f at the point's x, unless that is outside the bounds. Returns whether there are finite values."""
    pieces, x, first = system.pieces, point.x, system.pieces.element.size
    for b in short(0, pieces.variable.size):
        if not pieces.slope[first + b] * x[pieces.variable[b]] + pieces.offset[first + b] < 0:
            return False
    return all_finite(x) and evaluate(system.stack, x, point.f)


@kernel
def trial_merit(run: Run) -> float:
    return smooth(run.pieces, run.trial, run.iterate.mu) if evaluate_point(run.system, run.trial) else math.inf


@kernel
def linearise(system: System, iterate: Iterate, u: Reals) -> bool:
    """J at x, and G for the multipliers u. Returns whether J is finite."""
    stack, blocks = system.stack, system.pieces.blocks
    to_elements(system.pieces, u, stack.y)
    spread_multipliers(blocks, iterate.f, stack.y)
    fill(stack.jacobian.data[stack.jacobian.indptr[stack.y.size - blocks.count] :], 0.0)
    finite = differentiate(stack, iterate.x, HESSIANS)
    derive_rows(blocks, iterate.f, stack.jacobian)
    return finite


@kernel
def remember(run: Run) -> None:
    """Make the iterate the best point."""
    run.progress.best, run.progress.best_rounding = run.iterate.penalised, run.scales.rounding
    copy(run.progress.best_x, run.iterate.x)


@kernel
def count_iteration(run: Run, feasible: bool) -> None:
    """Take note of the point at which an iteration ends."""
    iterate, progress, row = run.iterate, run.progress, 2 * (run.progress.nit % HISTORY)
    progress.history[row], progress.history[row + 1] = iterate.objective, iterate.mu * run.pieces.competing
    progress.nit += 1
    if feasible and iterate.penalised < progress.best:
        remember(run)
    far = max_abs(iterate.x) / FAR_AWAY
    if iterate.penalised < -FAR_BELOW * run.scales.size or (far > 1 and far > max_abs(run.scales.first)):
        progress.outcome = DIVERGED


@kernel
def accept(run: Run) -> None:
    """Move to the trial point."""
    copy_point(run.pieces, run.iterate, run.trial)
    count_iteration(run, True)
