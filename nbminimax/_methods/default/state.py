"""What the default method keeps besides the state of every method, by owner."""

from ..._certificate.state import Certificate, new_certificate
from ..._elements.source import ByElement, ByVariable
from ..._native import Longs, Memory, Reals, Record, builder, reals, record
from ..._newton.system import System
from ..._objective.pieces import ByPiece
from ..run import Goal, Run, furnish_run


@record
class Start(Record):
    x: ByVariable
    effect: ByVariable  # its largest derivative there
    warm: bool  # whether there are earlier multipliers
    multipliers: Reals  # by element
    bound_multipliers: Reals  # by variable
    x_size: float  # that of x at the first of a series of warm starts
    size: float  # that of F at the true start, if the run resumes another; else zero
    objective: float  # F there, if the constraints hold
    restorations: int  # that have led here


@record
class Schedule(Record):
    """How μ falls."""

    cut: float  # the factor by which it fell last
    steps: int  # since then
    idle: int  # steps in a row that left B as it was
    narrow: bool  # a warm start has begun with a small μ
    tested: bool  # whether the test for success has been tried
    failures: int  # tests for success that failed, since F last fell by the allowance
    failed_at: float  # F at that time
    plateaus: int  # on which the run has ended
    away: ByVariable  # 1 if it has lost its effect there, or runs away down a valley
    receding: bool  # whether any does that
    watched_at: int  # the iteration at which that was last looked into, with its F, B and x
    watched_value: float
    watched_merit: float
    watched_x: ByVariable
    before: float  # F before the last step
    returns: int  # to a lower valley
    fit: bool  # whether F cannot be negative
    linear_steps: int
    mended: int  # the leading pairs that are mended after each of those, so that they do not shorten it


@record
class Damping(Record):
    reach: float  # the distance, in units, beyond which the barrier alone does not draw x
    untested: bool  # whether it may still hide a valley of flat elements
    shift: float  # what makes the matrix definite
    last_shift: float
    share: ByVariable  # its part of the shift
    ridged: bool  # whether the rounding error in F matters, and so is part of the objective
    singular: bool  # whether columns of flat elements have been found dependent to rounding
    ridge: ByVariable  # the curvature with which that error draws x to zero
    pull: ByVariable  # and its slope


@record
class Search(Record):
    cap: float  # the longest step, in units
    leeway: float  # how far B may rise in the next step
    length: float  # the part of the last step that was taken
    too_short: bool  # the step to the trial point is worth stretching
    bend: ByVariable  # the second-order correction
    more: ByVariable  # work space for it
    origin: ByVariable  # where the last step began
    error: ByElement  # what the linear model misses


@record
class Curvature(Record):
    """While G is omitted."""

    missed: ByElement  # the second derivative along the step
    felt: float  # the sum over the steps of |dᵀ G d| / dᵀ M d
    marquardt: float  # the part of its own diagonal that damps M


@record
class Limits(Record):
    """Its arrays are empty if there are no constraints or bounds."""

    pull: ByPiece  # μ (pull s - log s) does not push a slack out to infinity
    first_residual: ByPiece  # by which a row is relaxed at first
    relaxed: float  # the part of that which is left
    first_mu: float
    settled: bool  # whether the relaxation is to stay, since the rows cannot be met more closely
    weight: ByPiece  # of a residual in the merit function
    raised: float  # the factor by which those had to be raised for the last step
    length: ByPiece  # of a row's gradient, in units
    scale: float  # the objective's slope or curvature, in units
    first_curvature: float
    delta: float
    delta_before: float
    left_before: float
    give: ByPiece  # δ, in the row's own scale
    left: float  # the part of the residuals that δ has kept the step from removing
    residuals: float  # their sum, in units
    least_residual: float
    jams: int  # steps since that fell by a tenth
    ds: ByPiece  # the step of the slacks
    # Work space:
    aim: ByPiece
    more: ByPiece
    d: ByVariable
    change: ByElement


@record
class PrimalDual(Run):
    start: Start
    schedule: Schedule
    damping: Damping
    search: Search
    limits: Limits
    curvature: Curvature
    certificate: Certificate
    stages: Longs  # their routines
    stage: int  # the one that is running


@builder
def new_run(
    memory: Memory, system: System, tol: float, accuracy: float, max_step: float, mu_start: float, mu_min: float
) -> PrimalDual:
    n, m, pieces, count = system.damping.size, system.y.size, system.pieces, system.v.size
    goal = Goal(memory, tol=tol, accuracy=accuracy, max_step=max_step, mu_start=mu_start, mu_min=mu_min)
    run = PrimalDual(memory, stack=system.stack, pieces=pieces, system=system, goal=goal)
    furnish_run(memory, run, reals(memory, n))
    run.start, run.schedule = Start(memory, by_variable=n), Schedule(memory, by_variable=n)
    run.damping, run.search = Damping(memory, by_variable=n), Search(memory, by_variable=n, by_element=m)
    run.curvature, limited = Curvature(memory, by_element=m), int(count > pieces.start[pieces.groups])
    run.limits = Limits(memory, by_variable=limited * n, by_element=limited * m, by_piece=limited * count)
    run.certificate = new_certificate(memory, system, run.scales, accuracy)
    return run
