"""The state of the primal-dual method, and its first values."""

import math

from .._elements.source import ByElement, ByVariable
from .._native import Reals, kernel, record
from .._objective.pieces import ByPiece, measure, to_pieces
from .._sparse.vectors import add, dot, total
from .certificate import balance, normalise
from .run import Run, linearise, smooth
from .scaling import find_scales, size_of_values

FIRST_GAP, FIRST_LINEAR_GAP = 10.0, 30.0  # the first μ times the number of pieces, over the size of F
LEAST_WARM_GAP = 1e-6  # over the size of F
LEAST_FILL = 1e-9  # the part of each group's sum that makes earlier multipliers positive
FIRST_CAP = 0.6  # in units
STRAY = 1e5  # the largest ratio between u and the primal multipliers μ / s


@record
class PrimalDual(Run):
    warm: bool  # u holds earlier multipliers
    eager: bool  # near a known solution: cut μ early and far, and search the linearised pieces exactly
    exchanged: bool  # exchanges have ended at an optimal vertex
    mu_min: float
    target: ByPiece  # μ / s
    slope: float  # of B along d
    own_noise: float  # the rounding error in F
    noise: float  # and in F with the penalties
    outlook: float  # the decrease that the last Newton step promised
    cut: float  # the factor by which μ fell last
    primal_length: float
    dual_length: float
    infeasibility: float  # the part of the first Σ u a that the predictor-corrector steps have left
    last_step: int  # the iteration at which they hand over
    start_x: Reals
    steps_at_mu: int
    idle: int  # steps in a row that left B as it was
    doubts: int  # steps at the floor of μ that ended without a certificate
    growth: float  # the factor by which the penalties have been raised
    scaled_at: float  # μ when they last changed
    cap: float  # the longest step, in units
    leeway: float  # how far B may rise in the next step
    too_short: bool  # the step to the trial point is worth stretching
    bend: ByVariable  # the second-order correction
    error: ByElement  # what the linear model misses
    shift: float
    last_shift: float
    local: ByVariable  # its share of the shift


@kernel
def aim(run: PrimalDual) -> None:
    mu = run.mu
    for p in range(run.target.size):
        run.target[p] = mu / run.point.s[p]


@kernel
def prepare(run: PrimalDual) -> bool:
    """Keep u within reach of the primal multipliers, and take the derivatives. Returns whether they are finite."""
    aim(run)
    for p in range(run.u.size):
        run.u[p] = min(max(run.u[p], (1 / STRAY) * run.target[p]), STRAY * run.target[p])
    normalise(run, run.u)
    return linearise(run, run.point.x)


@kernel
def recall(run: PrimalDual, elements: Reals, bounds: Reals) -> None:
    """Give each earlier multiplier to the piece whose slope has its sign."""
    slope = run.pieces.slope
    to_pieces(run.pieces, elements, bounds, run.u)
    for p in range(run.u.size):
        u = run.u[p] / slope[p] / slope[p]
        run.u[p] = u if 0 < u < math.inf else 0.0


@kernel
def complete(run: Run, u: Reals, least: float) -> float:
    """Fill up each group's multipliers to their sum, by at least that part of it. Returns the gap that they leave."""
    pieces, point = run.pieces, run.point
    balance(run, run.proof)
    for i in range(pieces.groups):
        own = u[pieces.start[i] : pieces.start[i + 1]]
        add(own, max(1 - total(own) / point.w[i], least), run.proof[pieces.start[i] :])
    normalise(run, u)
    return dot(u, point.s)


@kernel
def warm_gap(run: PrimalDual) -> float:
    """The gap that the earlier multipliers, made positive, leave with today's values."""
    measure(run.pieces, run.point)
    return complete(run, run.u, LEAST_FILL)


@kernel
def _centre(run: PrimalDual, mu: float, earlier: float) -> bool:
    """Start at this μ, with that share of the earlier multipliers."""
    run.mu = mu
    smooth(run, run.point)
    aim(run)
    for p in range(run.u.size):
        run.u[p] = earlier * run.u[p] + (1 - earlier) * run.target[p]
    return prepare(run)


@kernel
def begin(run: PrimalDual) -> bool:
    """Choose the scales and, unless it is given, μ. Returns whether the derivatives at the start are finite."""
    pieces = run.pieces
    measure(pieces, run.point)
    size, share, chosen = (
        size_of_values(run),
        (FIRST_GAP if run.stack.curved else FIRST_LINEAR_GAP) / pieces.start[pieces.priced],
        run.mu,
    )
    earlier = 0.0
    if run.warm:
        # In a linear l1 problem many residuals change sign. That takes a wide barrier, or one step for each of them.
        linear_l1 = pieces.pairs == pieces.priced and not run.stack.curved
        width, earlier = (35.0, 0.4) if linear_l1 else (4.0, 0.45)
        run.eager, gap = True, complete(run, run.u, LEAST_FILL)
        # A change as large as the values leaves the multipliers stale, and a gap that is wide enough as it is.
        fresh = size / (size + 1.5 * gap) if size else 1.0
        width, earlier = width * math.sqrt(fresh), earlier * fresh
        chosen = chosen if chosen else max(width * gap, LEAST_WARM_GAP * (size if size else 1.0)) / run.u.size
    elif pieces.competing == 0 and not chosen:
        chosen = 1e-3 * run.tol * size  # a smooth problem needs no barrier
    if not _centre(run, chosen if chosen else share * (size if size else 1.0), earlier):
        return False
    find_scales(run)
    if run.size != size and not chosen:
        _centre(run, share * run.size, 0.0)
    run.cap = FIRST_CAP if run.stack.curved else 1e6
    run.infeasibility, run.cut, run.growth, run.best = 1.0, 1.0, 1.0, run.point.penalised
    return True
