"""When the elements' curvature G counts. A fit begins without it, and takes it up for good once the steps miss it.

Far from the solution G is weighted by residuals that the next step will remove, so it misleads. Until it comes in, the
steps are Gauss-Newton's, with Marquardt's damping.
"""

import math

from ..._elements.stack import EXACT, OMITTED, UPDATED
from ..._native import Reals, kernel, reduction
from ..._newton.solving import weighted_square
from ..._objective.blocks import add_block_multipliers
from ..._objective.pieces import normalise, to_elements
from ..._sparse.vectors import dot, fill, max_abs
from .state import PrimalDual


@kernel
def omitted(run: PrimalDual) -> bool:
    return run.stack.level == OMITTED


@kernel
def take_up(run: PrimalDual, level: int) -> None:
    run.stack.level, run.curvature.marquardt = level if len(run.stack.updated) else EXACT, 0.0


@kernel
def note_misses(run: PrimalDual, alpha: float, finite: bool) -> None:
    """The first trial, at x + α d, shows each element's second derivative along d."""
    missed, noise, f, trial = run.curvature.missed, run.scales.noise, run.iterate.f, run.trial.f
    fill(missed, 0.0)
    for k in range(missed.size - run.pieces.blocks.count if finite else 0):
        error = trial[k] - f[k] - alpha * run.step.change[k]
        missed[k] = 2 * error / (alpha * alpha) if abs(error) > 100 * noise[k] + 1e-9 * abs(trial[k] - f[k]) else 0.0
    run.stack.bends |= not finite or max_abs(missed) > 0


@reduction
def _upward(y: Reals, missed: Reals) -> float:
    """dᵀ G d for the present multipliers, if nearly all elements add to it. Such curvature does not mislead."""
    net, size = 0.0, 0.0
    for k in range(y.size):
        net, size = net + y[k] * missed[k], size + abs(y[k] * missed[k])
    return net if net > 0.9 * size else 0.0


@kernel
def weigh_misses(run: PrimalDual) -> None:
    """Weight them by the multipliers that the step foretells."""
    pieces, curvature, step, u, y = run.pieces, run.curvature, run.step, run.system.r, run.system.y
    for p in range(u.size):
        u[p] = step.u[p] if pieces.start[pieces.groups] <= p < pieces.first_slack else max(step.u[p], 1e-300)
    if not pieces.outer:
        normalise(pieces, run.iterate.w, u)
    to_elements(pieces, u, y)
    add_block_multipliers(pieces.blocks, step.change, y)
    # Damping leaves multipliers that a full step would remove, so a step counts only as far as it is Newton's.
    decrement = max(-step.slope, 1e-300)
    free = run.search.length * max(1 - weighted_square(run.system.damping, step.d) / decrement, 0.0) ** 2
    curvature.felt += free * abs(dot(y, curvature.missed)) / decrement
    # Unlike a square's, a piece's multiplier stays until a step gets it to its kink, and one maximum keeps their sum.
    if run.search.length < 1 or pieces.terms == 1:
        to_elements(pieces, run.iterate.u, y)
        upward = _upward(y, curvature.missed)
        curvature.felt += math.inf if upward and pieces.terms == 1 else upward / decrement
    if not run.stack.bends:  # the elements are flat, so that their curvature costs nothing, and misleads nobody
        run.damping.untested = True
        take_up(run, EXACT)
    elif not curvature.felt <= 1:  # G has changed as much as one whole step was worth
        take_up(run, UPDATED)


@kernel
def adapt_marquardt(run: PrimalDual, cut: float, gain_ratio: float) -> None:
    """After a step that was cut to this part, add the damping that would have made it so short. Take it away again
    as far as the gain ratio shows that the model holds."""
    curvature, system, d = run.curvature, run.system, run.step.d
    if cut < 1:
        curvature.marquardt += (
            (1 / cut - 1) * -run.step.slope / max(weighted_square(system.diagonal[: d.size], d), 1e-300)
        )
    elif gain_ratio > 0.75:
        curvature.marquardt *= 0.1
    elif gain_ratio > 0.25:
        curvature.marquardt *= 0.25
