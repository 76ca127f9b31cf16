"""The bundle variable metric method (BM). It uses F, and one subgradient at each point.

Its matrix B is a sum of parts. A part belongs to a group, and learns from the subgradients of that group's maximum,
jumps at kinks included. Where one dense part for all groups is no larger, it takes their place.
"""

import math
from typing import Annotated

from ..._elements.source import GRADIENTS, ByVariable
from ..._elements.stack import differentiate
from ..._native import Ints, Reals, kernel, record, short
from ..._objective.pieces import Point, measure, to_elements
from ..._sparse.factor import Factor, factorize, solve
from ..._sparse.packed import packed_identity, packed_times, packed_update
from ..._sparse.vectors import add, combine, copy, dot, fill, max_abs, scale
from ..rounding import wanted_gap
from ..run import ARMIJO, CONVERGED, RUNNING, STUCK, Run, accept, count_iteration, evaluate_point
from ..scaling import find_scales

RHO = 1e-10  # d = -(B⁻¹ + ρ I) g
LOCALITY = 1e-3  # γ, in units of the typical curvature
PATIENCE = 200  # steps in a row without progress before it ends

ByColumn = Annotated[Reals, "by_column"]  # beside `part_columns`


@record
class Bundle(Run):
    factor: Factor  # of B, with a clique for each part
    part_start: Ints  # part c has the variables part_columns[part_start[c]:part_start[c + 1]]
    part_columns: Ints
    place: Ints  # by entry of J: its place in `part_columns`
    matrices: Reals
    own: ByColumn  # the parts' subgradients at x
    trial_own: ByColumn
    g: ByVariable  # their sum
    trial_g: ByVariable
    aggregate: ByVariable
    beta: float  # the aggregate's locality measure
    trial_beta: float
    solved: Reals  # (B⁻¹ + ρ I) times the subgradient at x, then times that at the trial point
    s: ByVariable
    y: ByVariable
    product: ByVariable
    gram: Reals
    curvature: float  # the typical one
    alpha: float
    mark: float  # F when it last fell noticeably
    idle: int


@kernel
def _subgradient(run: Bundle, point: Point, own: Reals, g: Reals) -> bool:
    pieces, a = run.pieces, run.stack.jacobian
    fill(run.iterate.u, 0.0)
    for i in range(pieces.groups):
        p = pieces.start[i]
        while point.s[p] > 0:
            p += 1
        run.iterate.u[p] = point.w[i]
    to_elements(pieces, run.iterate.u, run.stack.y)
    finite = differentiate(run.stack, point.x, GRADIENTS)
    fill(own, 0.0)
    for k in range(run.stack.y.size):
        for p in short(a.indptr[k], a.indptr[k + 1] if run.stack.y[k] else 0):
            own[run.place[p]] += run.stack.y[k] * a.data[p]
    fill(g, 0.0)
    for t in short(0, own.size):
        g[run.part_columns[t]] += own[t]
    return finite


@kernel
def _factor(run: Bundle) -> None:
    f = run.factor
    fill(f.matrix, 0.0)
    for t in short(0, run.matrices.size):
        f.matrix[f.slots[t]] += run.matrices[t]
    fill(f.shift, 1e-10 * run.curvature)
    factorize(f, False)
    run.system.decompositions += 1


@kernel
def _apply(run: Bundle, g: Reals, out: Reals) -> None:
    copy(out, g)
    solve(run.factor, out)
    add(out, RHO / run.curvature, g)


@kernel
def _learn(run: Bundle, descent: bool) -> None:
    """After a descent step, damped BFGS. After a null step, rank one, and only where that makes a part larger."""
    for c in range(run.part_start.size - 1):
        first, q = run.part_start[c], run.part_start[c + 1] - run.part_start[c]
        b, s, y, bs = run.matrices[run.factor.slot_start[c] :], run.s[:q], run.y[:q], run.product[:q]
        for a in short(0, q):
            s[a], y[a] = (
                run.alpha * run.step.d[run.part_columns[first + a]],
                run.trial_own[first + a] - run.own[first + a],
            )
        packed_times(b, s, bs)
        sy, sbs = dot(s, y), dot(s, bs)
        if descent and sbs > 0:
            if sy < 0.3 * sbs:  # on a flat piece the metric must soften, or the steps would never grow again
                theta = 0.7 * sbs / (sbs - sy)
                for a in short(0, q):
                    y[a] = theta * y[a] + (1 - theta) * bs[a]
            packed_update(b, 1.0, -1 / sbs, bs, 1 / dot(s, y), y)
        elif not descent:
            add(y, -1.0, bs)
            if sy - sbs > 1e-3 * math.sqrt(dot(s, s) * dot(y, y)):
                packed_update(b, 1.0, 1 / (sy - sbs), y, 0.0, y)


@kernel
def _aggregate(run: Bundle) -> None:
    """The convex combination of (g, 0), the trial's pair and the aggregate that minimises gᵀ(B⁻¹ + ρI)g + 2β."""
    n, q = run.step.d.size, run.gram
    at_x, at_trial = run.solved[:n], run.solved[n:]
    _apply(run, run.g, at_x)
    _apply(run, run.trial_g, at_trial)
    q[0], q[4], q[8] = dot(run.g, at_x), dot(run.trial_g, at_trial), -dot(run.aggregate, run.step.d)
    q[1] = q[3] = dot(run.trial_g, at_x)
    q[2] = q[6] = dot(run.aggregate, at_x)
    q[5] = q[7] = dot(run.aggregate, at_trial)
    weight, beta = q[9:12], q[12:15]
    weight[0], weight[1], weight[2], beta[0], beta[1], beta[2] = 0.0, 0.0, 1.0, 0.0, run.trial_beta, run.beta
    for turn in range(60):  # exact steps along the three edge directions in turn
        i, j = (turn + 1) % 3, (turn + 2) % 3
        slope = dot(weight, q[3 * i :]) - dot(weight, q[3 * j :]) + beta[i] - beta[j]
        move = min(max(-slope / max(q[4 * i] + q[4 * j] - 2 * q[3 * i + j], 1e-300), -weight[i]), weight[j])
        weight[i], weight[j] = weight[i] + move, weight[j] - move
    scale(run.aggregate, weight[2], run.aggregate)
    add(run.aggregate, weight[0], run.g)
    add(run.aggregate, weight[1], run.trial_g)
    run.beta = dot(weight, beta)


@kernel
def _step(run: Bundle, w: float) -> bool:
    """Search along d until there is a descent step or a null step."""
    point, trial, length = run.iterate, run.trial, math.sqrt(dot(run.step.d, run.step.d))
    run.alpha = min(1.0, min(run.goal.max_step, 10 * max(max_abs(run.scales.unit), max_abs(point.x))) / length)
    for attempt in range(60):
        combine(trial.x, point.x, run.alpha, run.step.d)
        if not (evaluate_point(run.system, run.trial) and measure(run.pieces, trial) and trial.objective < math.inf):
            run.alpha *= 0.1
            continue
        rise = trial.objective - point.objective
        descent = rise <= -ARMIJO * run.alpha * w
        # A subgradient from far above says little about x, so the first tries only shorten the step.
        if (descent or attempt >= 6 or rise <= run.alpha * w) and _subgradient(run, trial, run.trial_own, run.trial_g):
            if descent:
                _learn(run, True)
                accept(run)
                copy(run.own, run.trial_own)
                copy(run.g, run.trial_g)
                copy(run.aggregate, run.g)
                run.beta = 0.0
                return True
            slope = dot(run.step.d, run.trial_g)
            run.trial_beta = max(abs(run.alpha * slope - rise), LOCALITY * run.curvature * (run.alpha * length) ** 2)
            if slope >= run.trial_beta - w / 4:
                _aggregate(run)
                _learn(run, False)
                count_iteration(run, True)
                return True
        run.alpha *= min(max(0.5 * run.alpha * w / (rise + run.alpha * w), 0.1), 0.5)
    return False


@kernel
def restart_bundle(run: Bundle) -> bool:
    measure(run.pieces, run.iterate)
    if not _subgradient(run, run.iterate, run.own, run.g):
        return False
    if run.curvature == 0:
        find_scales(run)
        run.progress.best = run.iterate.penalised
    run.curvature = (max_abs(run.own) if max_abs(run.own) else run.scales.size) / max_abs(run.scales.unit)
    for c in range(run.part_start.size - 1):
        packed_identity(
            run.matrices[run.factor.slot_start[c] :], run.part_start[c + 1] - run.part_start[c], run.curvature
        )
    copy(run.aggregate, run.g)
    run.beta, run.idle, run.mark = 0.0, 0, run.iterate.objective
    return True


@kernel
def bundle(run: Bundle, iterations: int) -> None:
    for _ in range(iterations):
        _factor(run)
        _apply(run, run.aggregate, run.step.d)
        scale(run.step.d, -1.0, run.step.d)
        w = -dot(run.aggregate, run.step.d) + 2 * run.beta
        tiny = wanted_gap(run.goal, run.scales, run.iterate.objective)
        run.idle += 1
        if run.iterate.objective < run.mark - 100 * tiny:
            run.mark, run.idle = run.iterate.objective, 0
        if w <= tiny or run.idle > PATIENCE:
            run.progress.outcome = CONVERGED
        elif not _step(run, w):
            run.progress.outcome = STUCK
        if run.progress.outcome != RUNNING:
            return
