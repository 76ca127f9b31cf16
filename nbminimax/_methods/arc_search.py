"""Finding the next point of the primal-dual method, on an arc that bends with the active pieces."""

import math

from .._native import kernel
from .._objective.pieces import copy_point, to_pieces
from .._sparse.vectors import add, combine, dot, fill, max_ratio, sum_ratios
from .run import ARMIJO, ROUNDING, smooth, trial_merit
from .start import PrimalDual
from .system import direction

LEVEL, CLOSE = 1e-2, 1e-4  # an exact search ends at this part of the first slope, or this near to all that it can gain
MEMORY = 0.8  # the part of B's recent fall that the next step may give back, to cut the corners of curved valleys
SURPLUS = 0.55  # of the slope. A full step gains 0.5 on a quadratic, 0.6 on a quartic and 0.63 on an exponential
STEEP = 0.25  # the part of |F| that a step must gain before a longer one is tried
MOST_STRETCH = 256.0  # in steps


@kernel
def _sufficient(run: PrimalDual, merit: float, alpha: float) -> bool:
    return merit <= run.point.merit + ARMIJO * alpha * run.slope + run.noise + ROUNDING * abs(run.point.merit)


@kernel
def _linear_merit(run: PrimalDual, alpha: float) -> float:
    combine(run.trial.x, run.point.x, alpha, run.d)
    combine(run.trial.f, run.point.f, alpha, run.change)
    return smooth(run, run.trial)


@kernel
def _linear_minimum(run: PrimalDual, alpha: float, longest: float) -> float:
    """From the trial at α, go to where two tangents of the linear model's B meet, until they leave little to gain.

    That function is convex, and nearly piecewise linear if the barrier is narrow.
    """
    low, low_merit, low_slope = 0.0, run.point.merit, run.slope
    high, high_merit, high_slope = math.inf, math.inf, math.inf
    merit, best, lowest = run.trial.merit, alpha, run.trial.merit
    for _ in range(30):
        slope = run.mu * sum_ratios(run.rise, run.trial.s) if merit < math.inf else math.inf
        if merit < lowest:
            best, lowest = alpha, merit
        if slope < 0:
            low, low_merit, low_slope = alpha, merit, slope
        else:
            high, high_merit, high_slope = alpha, merit, slope
        if low >= longest or abs(slope) <= -LEVEL * run.slope:
            break
        alpha = min(2 * low, longest) if high == math.inf else 0.5 * (low + high)
        if high_merit < math.inf:
            ahead = (high_merit - low_merit - high_slope * (high - low)) / (low_slope - high_slope)
            if not lowest - (low_merit + low_slope * ahead) > CLOSE * (run.point.merit - lowest) + run.noise:
                break
            alpha = low + ahead
        merit = _linear_merit(run, alpha)
    return best


@kernel
def _longest_step(run: PrimalDual) -> float:
    return min(run.cap / max_ratio(run.d, run.unit), run.max_step / math.sqrt(dot(run.d, run.d)))


@kernel
def linear_search(run: PrimalDual) -> float:
    """A step that lowers B for the linearised pieces, which costs no evaluation. Leaves that model in the trial."""
    longest = _longest_step(run)
    alpha = min(1.0, longest)
    for _ in range(200):
        if _sufficient(run, _linear_merit(run, alpha), alpha):
            break
        alpha /= 2
    if run.eager:  # the barrier is narrow, so a step must land on the kink that becomes active
        alpha = _linear_minimum(run, alpha, min(longest, 20.0))
        _linear_merit(run, alpha)
        if alpha > 1:  # with leeway, such steps would cross a curved minimum back and forth
            run.leeway = 0.0
    return alpha


@kernel
def place_on_arc(run: PrimalDual, alpha: float, bending: float) -> None:
    combine(run.trial.x, run.point.x, alpha, run.d)
    add(run.trial.x, bending, run.bend)


@kernel
def merit_on_arc(run: PrimalDual, alpha: float, bending: float) -> float:
    place_on_arc(run, alpha, bending)
    return trial_merit(run)


@kernel
def correct(run: PrimalDual, alpha: float, longest: float) -> bool:
    """From the trial at x + α d, find the bend with which the pieces that count change as their linear model said."""
    r = run.system.r
    for k in range(run.error.size):
        run.error[k] = run.trial.f[k] - run.point.f[k] - alpha * run.change[k]
    to_pieces(run.pieces, run.error, run.bend, r)
    for p in range(r.size):
        r[p] *= run.system.v[p]
    direction(run.system, run.point, r, 0.0, run.bend)
    if max_ratio(run.bend, run.unit) <= longest:
        return True
    fill(run.bend, 0.0)
    return False


@kernel
def _gains_more_than_promised(run: PrimalDual) -> bool:
    """Whether a pure Newton step lowers F by much of itself, and B by more than a quadratic would fall."""
    point, trial = run.point, run.trial
    steep = point.penalised - trial.penalised > STEEP * abs(point.penalised)
    return run.shift == 0 and steep and point.merit - trial.merit > run.noise - SURPLUS * run.slope


@kernel
def arc_search(run: PrimalDual, first: float) -> bool:
    """Put an acceptable point x + α d + (α / first)² bend in the trial, and adapt the cap."""
    alpha, length = first, max_ratio(run.d, run.unit)
    fill(run.bend, 0.0)
    for attempt in range(50):
        merit = merit_on_arc(run, alpha, (alpha / first) ** 2)
        if _sufficient(run, merit - run.leeway, alpha):
            run.too_short = attempt == 0 and alpha == 1 and _gains_more_than_promised(run)
            run.leeway = MEMORY * max(run.leeway + run.point.merit - merit, 0.0)
            if alpha < first:
                run.cap = max(2 * alpha * length, run.cap / 4)
            elif alpha * length >= 0.99 * run.cap:
                run.cap *= 2
            return True
        if not (attempt == 0 and merit < math.inf and correct(run, alpha, alpha * length)):
            alpha /= 2
    return False


@kernel
def stretch(run: PrimalDual) -> None:
    """From the new point, go on along d for as long as B falls.

    Down an exponential, or towards a multiple root, Newton's steps are all too short, and each gains the same factor.
    """
    alpha, room = 1.0, min(_longest_step(run), MOST_STRETCH) - 1
    while alpha <= room:
        combine(run.trial.x, run.point.x, alpha, run.d)
        if not trial_merit(run) < run.point.merit - run.noise:
            return
        copy_point(run.pieces, run.point, run.trial)
        alpha, room = 2 * alpha, room - alpha
