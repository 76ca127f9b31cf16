"""The primal trust-region method (PT): a dogleg step on the quadratic model of B."""

import math

from ..._elements.stack import curvature_times
from ..._native import Reals, kernel, short
from ..._newton.assembly import assemble
from ..._newton.solving import decompose_gill_murray
from ..._newton.step import direction
from ..._newton.system import find_changes
from ..._objective.blocks import add_block_multipliers
from ..._objective.pieces import to_pieces
from ..._sparse.vectors import add, combine, dot, fill, total
from ..run import RUNNING, trial_merit
from .primal import Primal, longest_step, move_on, update_mu

POOR, GOOD = 0.1, 0.75  # ratios of the actual to the predicted decrease


@kernel
def _curvature_along(run: Primal, d: Reals) -> float:
    """dᵀ ∇²B d, with each z following the weighted mean of its pieces."""
    pieces, v, r, mean, hessian = run.pieces, run.system.v, run.step.rise, run.system.dz, run.iterate.hessian
    curvature_times(run.stack, d, run.work)
    result = dot(d, run.work)
    find_changes(run.system, d, run.step.change)
    fill(run.system.y, 0.0)
    add_block_multipliers(pieces.blocks, run.step.change, run.system.y)
    result += dot(run.system.y, run.step.change)
    to_pieces(pieces, run.step.change, d, r)
    for i in range(pieces.groups):
        own = v[pieces.start[i] : pieces.start[i + 1]]
        mean[i] = dot(own, r[pieces.start[i] :]) / total(own)
        for p in short(pieces.start[i], pieces.start[i + 1]):
            r[p] -= mean[i]
    for p in short(0, r.size):
        result += v[p] * r[p] * r[p]
    for i in range(pieces.terms if pieces.outer else 0):
        result += mean[i] * (
            dot(mean[: pieces.terms], hessian[i * pieces.terms :]) if pieces.full else hessian[i] * mean[i]
        )
    return result


@kernel
def _step(run: Primal) -> bool:
    """Shrink the radius until a step a g + b d, where d is Newton's, lowers B."""
    point, g, d = run.iterate, run.g, run.step.d
    assemble(run.system, point)
    decompose_gill_murray(run.system)
    direction(run.system, point, run.iterate.u, 1.0, run.work[:0], d)
    gg, gd, dd = dot(g, g), dot(g, d), dot(d, d)
    run.decrement = -gd
    # The model's matrix includes the Gill–Murray correction, whose curvature along g is at least gg² / -gd.
    ghg = max(_curvature_along(run, g), gg * gg / -gd)
    cauchy = gg / ghg
    for _ in range(60):
        a, b, radius = 0.0, 1.0, run.radius
        if cauchy * math.sqrt(gg) >= radius or not (gd < 0 and dd < math.inf):
            a, b = -min(radius / math.sqrt(gg), abs(cauchy)), 0.0
        elif dd > radius * radius:  # where the line from the Cauchy point to d leaves the region
            room, along = radius * radius - cauchy * cauchy * gg, -cauchy * (gd + cauchy * gg)
            b = room / (along + math.sqrt(along * along + (dd + 2 * cauchy * gd + cauchy * cauchy * gg) * room))
            a = -cauchy * (1 - b)
        combine(run.trial.x, point.x, a, g)
        slope, predicted, length = a * gg, a * gg + 0.5 * a * a * ghg, a * a * gg
        if b:
            add(run.trial.x, b, d)
            slope, length = slope + b * gd, length + 2 * a * b * gd + b * b * dd
            predicted += b * gd - a * b * gg - 0.5 * b * b * gd
        actual, length = trial_merit(run) - point.merit, math.sqrt(length)
        if actual - run.scales.merit_rounding > POOR * predicted:
            run.radius = length * min(max(-0.5 * slope / (actual - slope), 0.05), 0.75)
        elif actual - run.scales.merit_rounding < GOOD * predicted:
            run.radius = min(max(radius, 2 * length), longest_step(run))
        if actual < run.scales.merit_rounding:
            return True
    return False


@kernel
def trust_region(run: Primal, iterations: int) -> None:
    if run.radius == 0:
        run.radius = min(longest_step(run), math.sqrt(dot(run.scales.unit, run.scales.unit)))
    for _ in range(iterations):
        update_mu(run)
        if run.progress.outcome != RUNNING:
            return
        move_on(run, run.norm > 0 and _step(run))
