"""The first iterate: the scales, the penalties, μ and the multipliers."""

import math

from ..._elements.stack import forget, is_flat
from ..._native import kernel
from ..._newton.solving import MOST_LOSS
from ..._objective.pieces import measure
from ..._sparse.rows import largest_entries
from ..._sparse.vectors import copy, dot, fill, max_abs
from ..run import RUNNING, evaluate_point, linearise, remember, smooth
from ..scaling import find_scales, size_of_values
from .damping import REACH
from .multipliers import aim, prepare, recall
from .penalties import first_penalties
from .state import PrimalDual

FIRST_GAP, FIRST_LINEAR_GAP = 10.0, 30.0  # the first μ times the number of pieces, over the size of F
LEAST_WARM_GAP = 1e-6  # over the size of F
# With all of μ, the bounds of a curved problem would push x as hard as the data pull it, out to where they say nothing.
# A smaller share than this costs iterations where many bounds are active.
BOUND_SHARE = 1e-3
FIRST_CAP = 0.6  # in units


@kernel
def _centre(run: PrimalDual, mu: float, earlier: float) -> bool:
    """Start at this μ, with that share of the earlier multipliers."""
    iterate, target = run.iterate, run.step.target
    iterate.mu = mu
    smooth(run.pieces, iterate, mu)
    aim(run.pieces, iterate, target)
    for p in range(target.size):
        iterate.u[p] = earlier * iterate.u[p] + (1 - earlier) * target[p] if earlier else target[p]
    return prepare(run)


@kernel
def centre_warm(run: PrimalDual) -> bool:
    """The barrier is a few times as wide as the gap that the earlier multipliers leave."""
    pieces, iterate = run.pieces, run.iterate
    gap, size = dot(iterate.u, iterate.s), size_of_values(pieces, iterate)
    # In a linear l1 problem many residuals change sign. That takes a wide barrier, or one step for each of them.
    linear_l1 = pieces.pairs == pieces.terms and not run.stack.curved
    # In any other linear problem, large multipliers on pieces that have become idle would block the first steps.
    width, earlier = (35.0, 0.4) if linear_l1 else (4.0, 0.45 if run.stack.curved else 0.1)
    # A change as large as the values leaves the multipliers stale, and a gap that is wide enough as it is.
    fresh = size / (size + 1.5 * gap) if size else 1.0
    mu = max(width * math.sqrt(fresh) * gap, LEAST_WARM_GAP * (size if size else 1.0)) / iterate.u.size
    return _centre(run, run.goal.mu_start if run.goal.mu_start else mu, earlier * fresh)


@kernel
def _first_mu(run: PrimalDual, size: float) -> float:
    if run.goal.mu_start:
        return run.goal.mu_start
    if run.pieces.competing == 0:  # a smooth problem needs no barrier
        return 1e-3 * run.goal.tol * size
    return (FIRST_GAP if run.stack.curved else FIRST_LINEAR_GAP) * size / run.pieces.element.size


@kernel
def _clear(run: PrimalDual) -> None:
    """Nothing of an earlier solve may remain."""
    schedule, damping, search, system = run.schedule, run.damping, run.search, run.system
    schedule.cut, schedule.residual, schedule.failed_at = 1.0, 1.0, math.inf
    schedule.steps = schedule.idle = schedule.failures = schedule.returns = 0
    schedule.tested, schedule.before = False, math.inf
    damping.reach, damping.shift, damping.last_shift = REACH, 0.0, 0.0
    search.cap, search.leeway = FIRST_CAP if run.stack.curved else 1e6, 0.0
    system.precise, system.tolerated, system.loss = False, MOST_LOSS, 0.0
    run.scales.size, run.scales.rounding = run.start.size, 0.0
    fill(run.scales.noise, 0.0)
    fill(run.scales.measured, 0.0)
    fill(run.scales.unit, max(1.0, max_abs(run.iterate.x)))
    forget(run.stack)
    run.pieces.bound_share = BOUND_SHARE if run.stack.curved else 1.0
    search.careful = False
    run.scales.squared = run.pieces.blocks.count - run.pieces.blocks.norms == run.pieces.start[run.pieces.terms]


@kernel
def _set_out(run: PrimalDual, warm: bool) -> bool:
    """From the iterate's x and f. Returns whether the derivatives there are finite."""
    pieces, iterate, scales = run.pieces, run.iterate, run.scales
    _clear(run)
    run.schedule.narrow = warm
    if pieces.terms < pieces.groups:
        fill(iterate.w[pieces.terms :], 1e-50)
        if not _centre(run, 1.0, 0.0):  # for the Jacobian and the objective's curvature, by which the penalties are set
            return False
        first_penalties(run)
    measure(pieces, iterate)
    size = size_of_values(pieces, iterate)
    iterate.mu = _first_mu(run, size if size else 1.0)
    if warm:  # the first stage centres it
        recall(pieces, run.start, iterate, iterate.u, run.system.r)
    if not (linearise(run.system, iterate) if warm else _centre(run, iterate.mu, 0.0)):
        return False
    find_scales(run)
    if scales.size != size and not (warm or run.goal.mu_start or pieces.competing == 0):
        _centre(run, _first_mu(run, scales.size), 0.0)
    run.damping.untested = is_flat(run.stack)
    remember(run.progress, iterate)
    return True


@kernel
def begin(run: PrimalDual) -> bool:
    """Start a solve from the iterate's x and f. Returns whether the derivatives there are finite."""
    run.stage, run.progress.outcome, run.progress.nit, run.system.decompositions = 0, RUNNING, 0, 0
    copy(run.start.x, run.iterate.x)
    finite = _set_out(run, run.start.warm)
    run.start.objective, run.schedule.plateaus = run.iterate.objective, 0
    largest_entries(run.stack.jacobian, run.start.effect)
    return finite


@kernel
def start_again(run: PrimalDual) -> None:
    """From the first x, and cold."""
    copy(run.iterate.x, run.start.x)
    evaluate_point(run.system, run.iterate)
    _set_out(run, False)
