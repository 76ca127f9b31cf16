"""Finding the next point of the primal-dual method, on an arc that bends with the active pieces."""

import math

from ..._elements.stack import curvature_times, evaluate, is_flat
from ..._native import Reals, kernel, reduction
from ..._newton.solving import weighted_square
from ..._newton.step import direction
from ..._objective.pieces import copy_point, to_pieces
from ..._sparse.rows import multiply_transposed
from ..._sparse.vectors import add, combine, copy, dot, fill, max_abs, max_ratio, scale
from ..run import ARMIJO, Run, evaluate_point
from .curvature import adapt_marquardt, note_misses, omitted
from .limits import has_rows, weigh, weigh_afresh
from .state import PrimalDual

MEMORY = 0.8  # the part of B's recent fall that the next step may give back, to cut the corners of curved valleys
SURPLUS = 0.55  # of the slope. A full step gains 0.5 on a quadratic, 0.6 on a quartic and 0.63 on an exponential
STEEP = 0.25  # the part of |F| that a step must gain before a longer one is tried
MOST_GROWTH = 1e4  # of the cap, where the elements show no curvature
BENT = 0.5  # the part of a change that a model may miss. Newton's step to the foot of a parabola misses just that
DOUBTED = 6  # halvings after which roughness is taken for a kink at x, which no shorter step would avoid
LOPSIDED = 0.8  # a damping that would shorten the whole step to this part holds the few variables that run ahead
INSIDE = 0.99  # the part of the way to its limit that a slack may go
FELT = 1e-2  # of μ: a rounding error in F that disturbs the slacks


@kernel
def _sufficient(run: PrimalDual, merit: float, alpha: float) -> bool:
    damping, d = run.damping, run.step.d
    if damping.ridged:  # a step may pay for a smaller rounding error with a larger F
        merit += min(alpha * (dot(damping.pull, d) + 0.5 * alpha * weighted_square(damping.ridge, d)), 0.0)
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
    downward = 0.0  # dᵀ G d, if that is negative: the step counts on it, and so must the model
    for turn in range(200):
        _move(run, alpha)
        combine(trial.f, iterate.f, alpha, run.step.change)
        merit = weigh(run, trial)
        if turn == 0 and not (_sufficient(run, merit, alpha) or omitted(run)):
            curvature_times(run.stack, run.step.d, run.work)
            downward = min(dot(run.step.d, run.work), 0.0)
        if _sufficient(run, merit + 0.5 * alpha * alpha * downward, alpha):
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
    """From the trial at x + α d + bend, bend further, until the pieces that count change as their model said."""
    system, blocks, error, more, force = run.system, run.pieces.blocks, run.search.error, run.search.more, run.work
    for k in range(error.size):
        error[k] = run.trial.f[k] - run.iterate.f[k] - alpha * run.step.change[k]
    fill(more, 0.0)
    to_pieces(run.pieces, error, more, system.r)
    for p in range(system.r.size):
        system.r[p] *= system.v[p]
    if blocks.norms < blocks.count:  # for squares that is the geodesic acceleration
        fill(system.y, 0.0)
        for b in range(blocks.norms, blocks.count):
            scale(system.y[blocks.begin[b] : blocks.end[b]], blocks.stiffness[b], error[blocks.begin[b] :])
        multiply_transposed(run.stack.jacobian, system.y, force)
    direction(system, run.iterate, system.r, 0.0, force[: force.size if blocks.norms < blocks.count else 0], more)
    add(more, 1.0, run.search.bend)
    if not max_ratio(more, run.scales.unit) <= longest:
        return False
    copy(run.search.bend, more)
    return True


@kernel
def _gains_more_than_promised(run: PrimalDual) -> bool:
    """Whether a pure Newton step lowers F by much of itself, and B by more than a quadratic would fall."""
    iterate, trial = run.iterate, run.trial
    steep = iterate.penalised - trial.penalised > STEEP * abs(iterate.penalised)
    promised = run.scales.merit_rounding - SURPLUS * run.step.slope
    return run.damping.shift == 0 and steep and iterate.merit - trial.merit > promised


@reduction
def _misfit(start: Reals, end: Reals, alpha: float, change: Reals, noise: Reals) -> float:
    """The squared error of the linear model, beyond noise."""
    result = 0.0
    for k in range(start.size):
        error = max(abs(end[k] - start[k] - alpha * change[k]) - 100 * noise[k], 0.0)
        result += error * error
    return result


@reduction
def _by_midpoint(start: Reals, middle: Reals, end: Reals, alpha: float, change: Reals) -> tuple[float, float, float]:
    """The squared distances from a parabola, from a line, and from the start."""
    cubic, bowed, moved = 0.0, 0.0, 0.0
    for k in range(start.size):
        half, whole = middle[k] - start[k], end[k] - start[k]
        third, second = whole - 4 * half + alpha * change[k], whole - 2 * half
        cubic, bowed, moved = cubic + third * third, bowed + second * second, moved + whole * whole
    return cubic, bowed, moved


@kernel
def _smooth_along(run: PrimalDual, alpha: float) -> bool:
    """Whether the elements are near their linear model at the trial, or else near a line or a parabola by the midpoint.

    A step that crosses a pole, or saturates an element, is none of these. B may fall there, but only by luck.
    """
    count, middle = run.step.change.size - run.pieces.blocks.count, run.search.error
    start, change = run.iterate.f[:count], run.step.change[:count]
    misfit = _misfit(start, run.trial.f, alpha, change, run.scales.noise)
    if misfit <= (BENT * alpha) ** 2 * dot(change, change):
        return True
    combine(run.work, run.iterate.x, 0.5 * alpha, run.step.d)
    if not evaluate(run.stack, run.work, middle):
        return False
    cubic, bowed, moved = _by_midpoint(start, middle, run.trial.f, alpha, change)
    if cubic <= BENT**2 * misfit:
        return True
    if bowed <= (0.5 * BENT) ** 2 * moved:  # the slopes are those of a ripple, whose curvature would mislead still more
        fill(run.curvature.missed, 0.0)
        return True
    return False


@kernel
def _bend(run: PrimalDual, alpha: float, merit: float) -> float:
    """Second-order corrections of the trial, for as long as each takes away much of its excess. Returns its merit.

    The way to a singular root is a valley that narrows faster than one of them can follow.
    """
    while True:
        excess = merit - run.iterate.merit - alpha * run.step.slope
        if not (merit < math.inf and correct(run, alpha, alpha * max_ratio(run.step.d, run.scales.unit))):
            break
        merit = merit_on_arc(run, alpha, 1.0)
        if _sufficient(run, merit - run.search.leeway, alpha):
            break
        if not merit - run.iterate.merit - alpha * run.step.slope < 0.25 * max(excess, 0.0):
            break
    return merit


@kernel
def _is_lopsided(run: PrimalDual) -> bool:
    """Whether a few variables make the step twenty times as long as it is for most."""
    d, unit, squares = run.step.d, run.scales.unit, 0.0
    for j in range(d.size):
        squares += (d[j] / unit[j]) ** 2
    return 400 * squares < d.size * max_ratio(d, unit) ** 2


@kernel
def _growth(run: PrimalDual, alpha: float) -> float:
    """How much longer the step could have been, before any element had bent by a good part of the largest change."""
    change, missed, most = run.step.change, 0.0, 0.0
    for k in range(change.size - run.pieces.blocks.count):
        missed = max(missed, abs(run.trial.f[k] - run.iterate.f[k] - alpha * change[k]))
        most = max(most, alpha * abs(change[k]))
    return min(max(2.0, 0.25 * BENT * most / missed), MOST_GROWTH) if missed else MOST_GROWTH


@kernel
def _learn(run: PrimalDual, first: float, alpha: float, merit: float) -> None:
    """What the step that was taken, out of the `first` that was tried, says about the next."""
    search, d, gain = run.search, run.step.d, run.iterate.merit - merit
    search.length, length = alpha, alpha * max_ratio(d, run.scales.unit)
    held, cut = alpha * math.sqrt(dot(d, d)) > 0.99 * run.goal.max_step, alpha / first if omitted(run) else 1.0
    if omitted(run) and length >= 0.99 * search.cap and alpha < 0.25 and _is_lopsided(run):
        cut = min(cut, LOPSIDED)
    if held or cut < 1 or run.curvature.marquardt:
        adapt_marquardt(run, alpha if held else cut, gain / (alpha * (alpha / 2 - 1) * run.step.slope))
    if not omitted(run):
        search.leeway = MEMORY * max(search.leeway + gain, 0.0)
    if alpha < first:
        search.cap = max(2 * length, search.cap / 4)
    elif length >= 0.99 * search.cap:
        search.cap *= _growth(run, alpha) if omitted(run) or is_flat(run.stack) else 2.0


@kernel
def arc_search(run: PrimalDual, first: float) -> bool:
    """Put an acceptable point x + α d + (α / first)² bend in the trial."""
    search, alpha = run.search, first
    fill(search.bend, 0.0)
    merit = merit_on_arc(run, alpha, 0.0)
    if omitted(run):
        note_misses(run, alpha, merit < math.inf)
    if not _sufficient(run, merit - search.leeway, alpha):
        merit = _bend(run, alpha, merit)
    bent, length = max_abs(search.bend) > 0, max_ratio(run.step.d, run.scales.unit)
    for halvings in range(50):
        # A small part of a step that still nears the cap has overshot, unless it is on its way to a constraint.
        overshot = alpha <= 0.1 and alpha * length >= 0.45 * search.cap and not has_rows(run.pieces)
        falls = _sufficient(run, merit if overshot else merit - search.leeway, alpha)
        if falls and (bent or halvings >= DOUBTED or _smooth_along(run, alpha)):
            search.too_short = alpha == 1 and not bent and _gains_more_than_promised(run)
            _learn(run, first, alpha, merit)
            return True
        alpha /= 2
        merit = merit_on_arc(run, alpha, (alpha / first) ** 2)
    return False


@kernel
def stretch(run: PrimalDual) -> None:
    """From the new point, go on along d for as long as B falls.

    Down an exponential, or towards a multiple root, Newton's steps are all too short, and each gains the same factor.
    """
    alpha, room = 1.0, _longest_step(run) - 1
    while alpha <= room:
        _move(run, alpha)
        if not weigh_afresh(run, run.trial) < run.iterate.merit - run.scales.merit_rounding:
            return
        copy_point(run.pieces, run.iterate, run.trial)
        alpha, room = 2 * alpha, room - alpha
