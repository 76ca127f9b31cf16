"""Mehrotra's start for a linear program with constraints, after equilibration."""

import math

from ..._native import Reals, kernel, seldom, short
from ..._newton.assembly import assemble
from ..._newton.solving import decompose
from ..._newton.step import direction, follow
from ..._objective.blocks import derive_rows
from ..._objective.pieces import measure
from ..._sparse.rows import Rows
from ..._sparse.vectors import add, copy, fill, largest, max_ratio, scale
from ..run import evaluate_point, smooth
from .limits import FIRST_DELTA, room
from .state import PrimalDual

PASSES = 10
FAR = 1e9  # times the largest value or violation: a limit that is further away counts as no further


@kernel
def _equilibrate(a: Rows, rows: Reals, columns: Reals, sums: Reals, counts: Reals) -> None:
    """Factors that give the entries of every row and column a mean magnitude of one."""
    fill(rows, 1.0)
    fill(columns, 1.0)
    for _ in range(PASSES):
        fill(sums, 0.0)
        fill(counts, 0.0)
        for k in range(rows.size):
            for p in short(a.indptr[k], a.indptr[k + 1]):
                sums[a.indices[p]] += rows[k] * abs(a.data[p])
                counts[a.indices[p]] += a.data[p] != 0
        for j in range(columns.size):
            columns[j] = counts[j] / sums[j] if sums[j] else 1.0
        for k in range(rows.size):
            total, count = 0.0, 0
            for p in short(a.indptr[k], a.indptr[k + 1]):
                total, count = total + abs(a.data[p]) * columns[a.indices[p]], count + (a.data[p] != 0)
            rows[k] = count / total if total else 1.0


@seldom
def equilibrate_units(run: PrimalDual) -> None:
    """For linear elements with constraints, in which some variables may have no part in the objective."""
    pieces, iterate, rows, unit = run.pieces, run.iterate, run.search.error, run.scales.unit
    _equilibrate(run.stack.jacobian, rows, unit, run.work, run.search.more)
    typical = 0.0
    for p in range(pieces.element.size):
        value = -room(pieces, iterate, p)
        value = (
            abs(value)
            if p < pieces.start[pieces.terms] or pieces.start[pieces.groups] <= p < pieces.first_slack
            else value
        )
        typical = max(typical, rows[pieces.element[p]] * value / (abs(pieces.slope[p]) if pieces.slope[p] else 1.0))
    typical = max(typical, max_ratio(iterate.x, unit))
    scale(unit, typical if typical else 1 / largest(unit), unit)


@kernel
def _scale_pieces(run: PrimalDual, factor: Reals) -> None:
    """Equilibrate. Leaves the columns' factors in the units, and the true slacks in the iterate."""
    pieces, iterate, rows, columns, s = run.pieces, run.iterate, run.limits.change, run.scales.unit, run.iterate.s
    _equilibrate(run.stack.jacobian, rows, columns, run.work, run.limits.d)
    measure(pieces, iterate)
    first, most = pieces.start[pieces.groups], 0.0
    for p in range(s.size):
        if p < pieces.element.size:
            factor[p] = rows[pieces.element[p]] / (abs(pieces.slope[p]) if pieces.slope[p] else 1.0)
        else:
            factor[p] = 1 / columns[pieces.variable[p - pieces.element.size]]
        s[p] = room(pieces, iterate, p) if p >= first else s[p]
        most = max(most, factor[p] * (abs(s[p]) if p < pieces.first_slack else -s[p]))
    most = max(most, max_ratio(iterate.x, columns))
    for p in range(pieces.first_slack, s.size if most else 0):
        factor[p] = min(factor[p], FAR * most / s[p]) if s[p] > 0 else factor[p]


@kernel
def _least_squares(run: PrimalDual, factor: Reals) -> bool:
    """Move x to where the equations hold and the slacks are least, and find the least multipliers that balance."""
    system, pieces, iterate, step = run.system, run.pieces, run.iterate, run.step
    for p in range(factor.size):
        equation = pieces.start[pieces.groups] <= p < pieces.first_slack
        system.v[p] = factor[p] ** 2 / (FIRST_DELTA if equation else 1.0)
        step.target[p] = -system.v[p] * iterate.s[p]
    for j in range(system.damping.size):
        system.damping[j] = FIRST_DELTA / run.scales.unit[j] ** 2
    pieces.blocks.turned = True  # so that a norm's weight owes nothing to the slacks
    assemble(system, iterate)
    system.tolerated = math.inf  # a start needs few digits
    if not decompose(system, iterate, True):
        return False
    direction(system, iterate, step.target, 0.0, run.work[:0], step.d)
    add(iterate.x, 1.0, step.d)
    follow(system, iterate, step.d, step.change, step.rise, step.u)
    for p in range(factor.size):
        iterate.s[p] = -step.u[p] / system.v[p]
    fill(step.target, 0.0)
    direction(system, iterate, step.target, 1.0, run.work[:0], step.d)
    follow(system, iterate, step.d, step.change, step.rise, iterate.u)
    system.loss = 0.0
    return True


@kernel
def _competes(run: PrimalDual, p: int) -> bool:
    pieces = run.pieces
    return p >= pieces.first_slack or (p < pieces.start[pieces.groups] and run.iterate.s[p] != 0)


@kernel
def _shifts(run: PrimalDual, factor: Reals) -> tuple[float, float]:
    """What makes the scaled slacks and multipliers positive, and their products alike."""
    s, u, least_s, least_u, most_s, most_u = run.iterate.s, run.iterate.u, 0.0, 0.0, 0.0, 0.0
    for p in range(s.size):
        most_u = max(most_u, abs(u[p]) / factor[p])
        if _competes(run, p):
            least_s, least_u = min(least_s, s[p] * factor[p]), min(least_u, u[p] / factor[p])
            most_s = max(most_s, abs(s[p]) * factor[p])
    most_s = max(most_s, max_ratio(run.iterate.x, run.scales.unit))
    shift_s = max(-1.5 * least_s, 1e-4 * most_s if most_s else 1.0)
    shift_u = max(-1.5 * least_u, 1e-4 * most_u if most_u else 1.0)
    product, sum_s, sum_u = shift_s * shift_u, shift_s, shift_u
    for p in range(s.size):
        if _competes(run, p):
            own_s, own_u = s[p] * factor[p] + shift_s, u[p] / factor[p] + shift_u
            product, sum_s, sum_u = product + own_s * own_u, sum_s + own_s, sum_u + own_u
    return shift_s + 0.5 * product / sum_u, shift_u + 0.5 * product / sum_s


@kernel
def _move_inside(run: PrimalDual, margin: float) -> None:
    """So far from every bound, or half of the way between two."""
    pieces, x, upper = run.pieces, run.iterate.x, run.work
    fill(upper, math.inf)
    for p in range(pieces.element.size, pieces.slope.size):  # the upper bounds come first
        j, bound = pieces.variable[p - pieces.element.size], -pieces.slope[p] * pieces.offset[p]
        own = max(margin * run.scales.unit[j], 1e-8 * abs(bound))
        if pieces.slope[p] > 0:
            upper[j], x[j] = bound, min(x[j], bound - own)
        else:
            x[j] = max(x[j], bound + own) if upper[j] - bound > 2 * own else 0.5 * (bound + upper[j])


@kernel
def start_linear(run: PrimalDual) -> bool:
    """Set x, the slacks, the multipliers, μ and the units. Returns False, with x as it was, if that fails."""
    pieces, iterate, factor, u, s = run.pieces, run.iterate, run.limits.more, run.iterate.u, run.iterate.s
    copy(run.trial.x, iterate.x)
    _scale_pieces(run, factor)
    solved = _least_squares(run, factor)
    shift_s, shift_u = _shifts(run, factor)
    _move_inside(run, shift_s)
    iterate.mu = shift_s * shift_u
    solved = solved and evaluate_point(run.system, iterate) and measure(pieces, iterate)
    if pieces.blocks.norms:  # a cone that starts far from its centre would block the first steps
        iterate.mu = max(iterate.mu, abs(iterate.penalised) / pieces.competing)
    if not (solved and smooth(pieces, iterate, iterate.mu) < math.inf):
        copy(iterate.x, run.trial.x)
        evaluate_point(run.system, iterate)
        return False
    for p in range(s.size):
        if p < pieces.start[pieces.groups]:
            u[p] = iterate.mu / s[p]
        elif p < pieces.first_slack:
            s[p] = 0.0
        else:
            s[p] = max(room(pieces, iterate, p), shift_s / factor[p]) if p < pieces.element.size else s[p]
            u[p] = max(u[p] + shift_u * factor[p], iterate.mu / s[p])
    derive_rows(pieces.blocks, iterate.f, run.stack.jacobian)
    for j in range(iterate.x.size):
        run.scales.unit[j] *= shift_s
    return True
