"""What the default method keeps besides the state of every method, by owner."""

from ..._elements.source import ByElement, ByVariable
from ..._native import Longs, Reals, Record, record
from ..run import Run


@record
class Start(Record):
    x: ByVariable
    effect: ByVariable  # its largest derivative there
    warm: bool  # whether there are earlier multipliers
    multipliers: Reals  # by element
    bound_multipliers: Reals  # by variable
    size: float  # that of F at the true start, if the run resumes another; else zero
    objective: float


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
    flat_variable: int  # the variable that had lost its effect there
    before: float  # the penalised objective before the last step
    returns: int  # to a lower valley
    residual: float  # the part of the first Σ u a that the predictor-corrector steps have left


@record
class Damping(Record):
    reach: float  # the distance, in units, beyond which the barrier alone does not draw x
    untested: bool  # whether it may still hide a valley of flat elements
    shift: float  # what makes the matrix definite
    last_shift: float
    share: Reals  # by variable: its part of the shift


@record
class Search(Record):
    cap: float  # the longest step, in units
    careful: bool  # the run has gone back from a plateau
    leeway: float  # how far B may rise in the next step
    too_short: bool  # the step to the trial point is worth stretching
    bend: ByVariable  # the second-order correction
    origin: ByVariable  # where the last step began
    error: ByElement  # what the linear model misses


@record
class Penalties(Record):
    growth: float  # the factor by which they have been raised
    scaled_at: float  # μ when they last changed
    start_violation: Reals  # by constraint


@record
class Certificate(Record):
    u: Reals  # by piece: admissible multipliers
    across: Reals  # by element of a block: what the block's curvature adds to its multiplier
    gap: float  # how far F may be above the minimum
    allowance: float  # the largest gap of a success
    optimality: float  # the maximum norm of the Lagrangian's gradient


@record
class PrimalDual(Run):
    start: Start
    schedule: Schedule
    damping: Damping
    search: Search
    penalties: Penalties
    certificate: Certificate
    stages: Longs  # their routines
    stage: int  # the one that is running
