"""Finding the next point of the primal-dual method, on an arc that bends with the active pieces."""

import math

from ..._elements.stack import evaluate, is_flat
from ..._native import kernel
from ..._newton.step import direction
from ..._objective.pieces import copy_point, to_pieces
from ..._sparse.vectors import add, combine, dot, fill, max_ratio
from ..run import ARMIJO, Run, evaluate_point
from .limits import has_rows, weigh, weigh_afresh
from .state import PrimalDual

MEMORY = 0.8  # the part of B's recent fall that the next step may give back, to cut the corners of curved valleys
SURPLUS = 0.55  # of the slope. A full step gains 0.5 on a quadratic, 0.6 on a quartic and 0.63 on an exponential
STEEP = 0.25  # the part of |F| that a step must gain before a longer one is tried
MOST_STRETCH = 256.0  # in steps
FLAT_GROWTH = 1e4  # of the cap, where the elements show no curvature
BENT = 0.5  # the part of a change that a model may miss. Newton's step to the foot of a parabola misses just that
DOUBTED = 6  # halvings after which roughness is taken for a kink at x, which no shorter step would avoid
CAREFUL_CAP = 0.2  # in units, after a plateau
INSIDE = 0.99  # the part of the way to its limit that a slack may go
FELT = 1e-2  # of μ: a rounding error in F that disturbs the slacks


@kernel
def _sufficient(run: Run, merit: float, alpha: float) -> bool:
    return merit <= run.iterate.merit + ARMIJO * alpha * run.step.slope + run.scales.merit_rounding


@kernel
def _longest_step(run: PrimalDual) -> float:
    d = run.step.d
    return min(run.search.cap / max_ratio(d, run.scales.unit), run.goal.max_step / math.sqrt(dot(d, d)))


@kernel
def _move(run: PrimalDual, alpha: float) -> None:
    """Set the trial's x and its rows' slacks."""
    pieces, s = run.pieces, run.iterate.s
    combine(run.trial.x, run.iterate.x, alpha, run.step.d)
    for p in range(pieces.first_slack, pieces.element.size):
        run.trial.s[p] = max(s[p] + alpha * run.limits.ds[p], (1 - INSIDE) * s[p])


@kernel
def linear_search(run: PrimalDual) -> float:
    """A step that lowers B for the linearised pieces, which costs no evaluation. Leaves that model in the trial."""
    iterate, trial, ds, alpha = run.iterate, run.trial, run.limits.ds, min(1.0, _longest_step(run))
    for p in range(run.pieces.first_slack, ds.size if has_rows(run.pieces) else 0):
        alpha = min(alpha, -INSIDE * iterate.s[p] / ds[p]) if ds[p] < 0 else alpha
    for _ in range(200):
        _move(run, alpha)
        combine(trial.f, iterate.f, alpha, run.step.change)
        if _sufficient(run, weigh(run, trial), alpha):
            break
        alpha /= 2
    return alpha


@kernel
def noise_is_felt(run: Run) -> bool:
    return run.scales.merit_rounding > FELT * run.iterate.mu


@kernel
def merit_on_arc(run: PrimalDual, alpha: float, bending: float) -> float:
    """B at x + α d + bending bend.

    Under a narrow barrier, fresh rounding errors would swamp the slacks. So an element takes the value that its
    linear model foretold, as long as that is within rounding of the evaluated one.
    """
    iterate, trial, noise = run.iterate, run.trial, run.scales.noise
    _move(run, alpha)
    add(trial.x, bending, run.search.bend)
    if not evaluate_point(run.system, trial):
        return math.inf
    for k in range(noise.size if noise_is_felt(run) else 0):
        foretold = iterate.f[k] + alpha * run.step.change[k]
        trial.f[k] = foretold if abs(trial.f[k] - foretold) <= 2 * noise[k] else trial.f[k]
    return weigh(run, trial)


@kernel
def correct(run: PrimalDual, alpha: float, longest: float) -> bool:
    """From the trial at x + α d, find the bend with which the pieces that count change as their linear model said."""
    r, error, bend = run.system.r, run.search.error, run.search.bend
    for k in range(error.size):
        error[k] = run.trial.f[k] - run.iterate.f[k] - alpha * run.step.change[k]
    to_pieces(run.pieces, error, bend, r)
    for p in range(r.size):
        r[p] *= run.system.v[p]
    direction(run.system, run.iterate, r, 0.0, bend[:0], bend)
    if max_ratio(bend, run.scales.unit) <= longest:
        return True
    fill(bend, 0.0)
    return False


@kernel
def _gains_more_than_promised(run: PrimalDual) -> bool:
    """Whether a pure Newton step lowers F by much of itself, and B by more than a quadratic would fall."""
    iterate, trial = run.iterate, run.trial
    steep = iterate.penalised - trial.penalised > STEEP * abs(iterate.penalised)
    promised = run.scales.merit_rounding - SURPLUS * run.step.slope
    return run.damping.shift == 0 and steep and iterate.merit - trial.merit > promised


@kernel
def _smooth_along(run: PrimalDual, alpha: float) -> bool:
    """Whether the elements are near their linear model at the trial, or else near a parabola through the midpoint.

    A step that crosses a pole, or saturates an element, is neither. B may fall there, but only by luck.
    """
    iterate, trial, change, end = run.iterate, run.trial, run.step.change, run.search.error
    count, misfit, foretold = change.size - run.pieces.blocks.count, 0.0, 0.0
    for k in range(count):
        misfit += max(abs(trial.f[k] - iterate.f[k] - alpha * change[k]) - 100 * run.scales.noise[k], 0.0) ** 2
        foretold += (alpha * change[k]) ** 2
    if misfit <= BENT**2 * foretold:
        return True
    combine(run.work, iterate.x, 0.5 * alpha, run.step.d)
    if not evaluate(run.stack, run.work, end):
        return False
    cubic = 0.0
    for k in range(count):
        cubic += (trial.f[k] - 4 * end[k] + 3 * iterate.f[k] + alpha * change[k]) ** 2
    return cubic <= BENT**2 * misfit


@kernel
def arc_search(run: PrimalDual, first: float) -> bool:
    """Put an acceptable point x + α d + (α / first)² bend in the trial, and adapt the cap."""
    search, alpha, length = run.search, first, max_ratio(run.step.d, run.scales.unit)
    fill(search.bend, 0.0)
    bent = False
    for attempt in range(50):
        merit = merit_on_arc(run, alpha, (alpha / first) ** 2)
        if _sufficient(run, merit - search.leeway, alpha):
            if not (bent or attempt >= DOUBTED or _smooth_along(run, alpha)):
                alpha /= 2
                continue
            search.length = alpha
            search.too_short = attempt == 0 and alpha == 1 and _gains_more_than_promised(run)
            search.leeway = MEMORY * max(search.leeway + run.iterate.merit - merit, 0.0)
            if alpha < first:
                search.cap = max(2 * alpha * length, search.cap / 4)
            elif alpha * length >= 0.99 * search.cap:
                search.cap *= FLAT_GROWTH if is_flat(run.stack) else 2.0
            search.cap = min(search.cap, CAREFUL_CAP) if search.careful else search.cap
            return True
        if attempt == 0 and merit < math.inf and correct(run, alpha, alpha * length):
            bent = True
        else:
            alpha /= 2
    return False


@kernel
def stretch(run: PrimalDual) -> None:
    """From the new point, go on along d for as long as B falls.

    Down an exponential, or towards a multiple root, Newton's steps are all too short, and each gains the same factor.
    """
    alpha, room = 1.0, min(_longest_step(run), MOST_STRETCH) - 1
    while alpha <= room:
        _move(run, alpha)
        if not weigh_afresh(run, run.trial) < run.iterate.merit - run.scales.merit_rounding:
            return
        copy_point(run.pieces, run.iterate, run.trial)
        alpha, room = 2 * alpha, room - alpha
