"""Going to the optimal vertex by exchanging active pieces, from the one that the multipliers point to.

After a change of the data, a barrier must widen as far as they have moved and then close again, whereas exchanges
repair only what has changed. Nor do they square the condition number. An iteration linearises the elements once and
makes at most one exchange for each unknown, which takes the same order of work as Newton's matrix of dense rows.
"""

import math

from .._elements.stack import is_flat
from .._native import Reals, kernel, short
from .._objective.pieces import measure
from .._sparse.vectors import EPS, copy, dot, fill_irregular, first_largest, max_ratio
from .certificate import judge, vanishes
from .kinks import Kinks, find_cost, find_rates, move, piece_of, start_at, weigh_kinks
from .penalties import feasible, penalty_rounding
from .run import (
    FINISHED,
    ROUNDING,
    RUNNING,
    STUCK,
    accept,
    count_iteration,
    evaluate_trial,
    linearise,
    revisit,
    rounding,
    wanted_gap,
)
from .scaling import find_scales
from .simplex import HELD, dual_step, form_basis, level, price, primal_step
from .start import PrimalDual, complete

MOST_ROUNDS = 15
ACTIVE = 1e-4  # how far within its range the multiplier of an earlier active kink lies


@kernel
def _recall_basis(run: PrimalDual, kinks: Kinks) -> None:
    """The sides and the basis that the earlier multipliers show."""
    pieces, depth, count = run.pieces, kinks.distance, 0
    for k in short(0, depth.size):
        p = piece_of(pieces, k)
        share = run.u[p] / kinks.weight[k]
        kinks.side[k] = 1.0 if k < pieces.pairs and share > 0.5 else -1.0
        depth[count], kinks.crossed[count] = 1 - share if kinks.side[k] > 0 else share, k
        count += depth[count] > ACTIVE and (p < pieces.start[pieces.priced] or pieces.slope[p] != 0)
    chosen = min(count, 2 * kinks.basis.size)
    for c in range(chosen):
        deepest = c + first_largest(depth[c:count])
        depth[deepest], kinks.crossed[c], kinks.crossed[deepest] = depth[c], kinks.crossed[deepest], kinks.crossed[c]
    form_basis(run, kinks, kinks.crossed[:chosen])


@kernel
def _at_vertex(run: PrimalDual, kinks: Kinks) -> bool:
    held = 0
    for j in short(0, kinks.basis.size):
        held += kinks.basis[j] == HELD
    return held == run.system.fixed.size


@kernel
def _begin(run: PrimalDual, kinks: Kinks) -> bool:
    measure(run.pieces, run.point)
    run.mu = complete(run, run.u, 0.0) / run.u.size
    if not linearise(run, run.point.x):
        return False
    find_scales(run)
    weigh_kinks(run, kinks, run.spare)
    run.proved, run.outlook = False, 0.0
    run.best = run.best if run.nit else run.point.penalised
    _recall_basis(run, kinks)
    return _at_vertex(run, kinks) or is_flat(run.stack)  # else it is the curvature that holds x in place


@kernel
def _renew(run: PrimalDual, kinks: Kinks) -> bool:
    """Invert the basis afresh, for the gradients at the point."""
    if run.stack.curved and not linearise(run, run.point.x):
        return False
    for j in short(0, kinks.basis.size):
        kinks.crossed[j] = kinks.basis[j]
        if kinks.basis[j] != HELD:
            kinks.side[kinks.basis[j]] = -1.0
    form_basis(run, kinks, kinks.crossed[: kinks.basis.size])
    return True


@kernel
def _vertex_gap(run: PrimalDual, u: Reals) -> float:
    """The gap to aim at. A vertex can come closer to the rounding error in F than the barrier can."""
    return wanted_gap(run, 0.1 * (rounding(run, u) + penalty_rounding(run)))


@kernel
def _optimal(run: PrimalDual, kinks: Kinks) -> bool:
    """Whether the multipliers of the basis, which go to `u_next`, are in their ranges and close the gap."""
    pieces, u = run.pieces, run.u_next
    find_cost(run, kinks, u)
    if price(run, kinks) >= 0:
        return False
    for j in short(0, kinks.basis.size):
        k = kinks.basis[j]
        if k != HELD:
            p = piece_of(pieces, k)
            u[p] = kinks.weight[k] * kinks.multiplier[j]
            if k < pieces.pairs:
                u[p + 1] -= u[p]
    return complete(run, u, 0.0) <= _vertex_gap(run, u) and feasible(run)


@kernel
def _rise(kinks: Kinks, pairs: int, direction: Reals) -> float:
    """The change of F along a direction, if `cost` holds for the sides that the kinks are taken to have."""
    result = dot(kinks.cost, direction)
    for k in range(pairs):
        c, rate = kinks.value[k], kinks.rate[k]
        result += max(c + rate, 0.0) - max(c, 0.0) - (rate if kinks.side[k] > 0 else 0.0)
    return result


@kernel
def _go_to_vertex(run: PrimalDual, kinks: Kinks) -> None:
    """Fresh noise throws the earlier vertex of an l1 fit far off. Then its pairs are only held, until released."""
    pairs, direction = run.pieces.pairs, kinks.direction
    level(kinks, direction)
    find_rates(run, kinks, direction)
    if kinks.rounds == 0 and pairs == run.pieces.priced and _rise(kinks, pairs, direction) > 0:
        for j in short(0, kinks.basis.size):
            if 0 <= kinks.basis[j] < pairs:
                kinks.side[kinks.basis[j]], kinks.basis[j] = -1.0, HELD
        level(kinks, direction)
        find_rates(run, kinks, direction)
    move(kinks, 1.0, direction)


@kernel
def _exchange_kinks(run: PrimalDual, kinks: Kinks, gap: float) -> bool:
    """One iteration's steps towards a vertex that leaves this gap. Returns whether no more are to be had."""
    pairs, left = run.pieces.pairs, kinks.basis.size
    start_at(run.pieces, run.point, kinks)
    fill_irregular(kinks.rate[:pairs], -1.0, 1.0)
    for k in range(pairs):  # data on a grid make many kinks meet, and the steps between them would cycle
        kinks.value[k] += 0.1 * gap / pairs * kinks.rate[k]
    _go_to_vertex(run, kinks)
    while left and dual_step(run, kinks, 0.1 * gap / (1 + run.pieces.priced - pairs)):
        left -= 1
    for k in range(pairs):
        kinks.side[k] = 0.0 if kinks.side[k] == 0 else 1.0 if kinks.value[k] > 0 else -1.0
    find_cost(run, kinks, run.u_next)
    while left and primal_step(run, kinks):
        left -= 1
    return left > 0


@kernel
def _try(run: PrimalDual, kinks: Kinks, x: Reals, step: Reals) -> float:
    """Put x plus the step in the trial, strictly within the bounds. Returns F with the penalties."""
    pieces, trial, first = run.pieces, run.trial, run.pieces.element.size
    for j in range(x.size):
        run.d[j] = kinks.scale[j] * step[j]
        trial.x[j] = x[j] + run.d[j]
    for b in short(0, pieces.variable.size):
        j, sign, limit = pieces.variable[b], pieces.slope[first + b], -pieces.offset[first + b]
        trial.x[j] = sign * min(sign * trial.x[j], limit - EPS * (abs(limit) + 1e-3 * run.unit[j]))
    near = is_flat(run.stack) or max_ratio(run.d, run.unit) < 1
    return trial.penalised if near and evaluate_trial(run) and measure(pieces, trial) else math.inf


@kernel
def _reach(run: PrimalDual, kinks: Kinks) -> float:
    """Try the step, and a second-order correction that levels the basis again. Leaves the better one in the trial."""
    first = _try(run, kinks, run.point.x, kinks.step)
    if not (run.stack.curved and first < math.inf):
        return first
    copy(run.spare, run.trial.x)
    start_at(run.pieces, run.trial, kinks)
    level(kinks, kinks.direction)
    second = _try(run, kinks, run.spare, kinks.direction)
    return second if second <= first else _try(run, kinks, run.spare, kinks.step)


@kernel
def _blur(run: PrimalDual, kinks: Kinks) -> float:
    """What a move to the trial adds to the rounding error in F. Nearly dependent columns can make x huge."""
    growth = 0.0
    for j in short(0, run.d.size):
        growth += (abs(run.trial.x[j]) - abs(run.point.x[j])) / kinks.scale[j]
    return ROUNDING * run.pieces.priced * growth


@kernel
def _verdict(run: PrimalDual, kinks: Kinks) -> int:
    """The multipliers of a linear problem are its proof. A curved one could still be at a saddle."""
    if vanishes(run, rounding(run, run.u)):
        return FINISHED
    if not _optimal(run, kinks):
        return RUNNING
    copy(run.proof, run.u_next)
    run.mu = wanted_gap(run, rounding(run, run.proof)) / max(run.pieces.competing, 1)
    if run.stack.curved and not (is_flat(run.stack) and _at_vertex(run, kinks)):
        copy(run.u, run.proof)
        return FINISHED
    return FINISHED if revisit(run) and judge(run, run.proof) else STUCK


@kernel
def _iterate(run: PrimalDual, kinks: Kinks) -> int:
    gap = _vertex_gap(run, run.u)
    ended = _exchange_kinks(run, kinks, gap)
    kinks.rounds += 1
    gain = run.point.penalised - _reach(run, kinks)
    if gain > max(_blur(run, kinks), 0.0) - gap:
        run.mu = (gap if ended else max(gain, gap)) / run.u.size  # for the history, in which it stands for the gap
        accept(run)
    elif ended:
        return STUCK
    else:
        count_iteration(run)  # dual steps raise F until the last of them
    state = _verdict(run, kinks) if _renew(run, kinks) else STUCK
    return STUCK if state == RUNNING and (kinks.rounds == MOST_ROUNDS or (ended and gain < gap)) else state


@kernel
def exchange(kinks: Kinks, run: PrimalDual, iterations: int) -> None:
    """Ends as FINISHED, or as STUCK at a point that is no worse. Until the gap has closed, u stays as it was."""
    if kinks.rounds == 0:
        run.state = _verdict(run, kinks) if _begin(run, kinks) else STUCK
    for _ in range(iterations):
        if run.state == RUNNING:
            run.state = _iterate(run, kinks)
    run.exchanged = run.state == FINISHED
