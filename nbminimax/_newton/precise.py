"""Newton's matrix, the gradient and the product J d in double-double arithmetic.

J, the curvature and the weights stay plain doubles: a change of their last digits is a harmless change of the problem.
What must keep its digits is every sum in which they cancel.
"""

import numpy as np

from .._elements.source import ByVariable
from .._elements.stack import curvature_diagonal
from .._native import Memory, Reals, Record, Service, kernel, record, short
from .._objective.blocks import pass_squares_on
from .._objective.pieces import Point, to_elements
from .._sparse.double_double import Long, accumulate, add_loosely, add_multiple, add_product, times
from .._sparse.factor import ByNode
from .._sparse.precise import ONE, LowParts, factorize_precisely, new_low_parts, solve_precisely
from .._sparse.vectors import EPS, copy, fill
from .solving import BORDER_SHIFT, SHIFT
from .system import System, border_pivot, diagonal_outer


@record
class Precise(Record):
    system: System
    factor: LowParts
    solution: ByNode  # the low part
    zeros: ByVariable  # the low part of a row of J
    sums: Reals  # work space for a dense run's triangle
    sums_low: Reals


def _equip(home: int, address: int) -> None:
    """Allocate and compile all this. Most solves never need it."""
    system = Memory.with_identity(home).record_at(address, System)
    room, low = system.squares.sums.size if system.stack.jacobian.has_dense else 0, new_low_parts(system.factor)
    precise = Precise(factor=low, by_node=system.factor.size, by_variable=system.damping.size)
    precise.fill(sums=np.zeros(room), sums_low=np.zeros(room))
    precise.point_to("system", system)
    system.factor_precisely, system.solve_precisely = _decompose.address, _solve.address
    system.multiply_precisely, system.low_parts = _multiply.address, system.keep(precise).address


EQUIP = Service(_equip, 2)


@kernel
def _add(precise: Precise, slot: int, a: Long, b: float) -> None:
    accumulate(precise.system.factor.matrix, precise.factor.matrix, slot, a, (b, 0.0))


@kernel
def _add_square(precise: Precise, k: int, weight: Long, dense: bool) -> None:
    """Add weight a aᵀ for element k: to the matrix, or to `sums` within a dense run."""
    stack, t = precise.system.stack, 0
    row = stack.jacobian.data[stack.jacobian.indptr[k] : stack.jacobian.indptr[k + 1]]
    slots = precise.system.factor.slots[stack.offset[k] :]
    for b in short(0, row.size):
        weighted = times(weight, (row[b], 0.0))
        if dense:
            add_multiple(precise.sums[t : t + b + 1], precise.sums_low[t:], weighted, row, precise.zeros)
        else:
            for a in short(0, b + 1):
                _add(precise, slots[t + a], weighted, row[a])
        t += b + 1


@kernel
def _add_column(precise: Precise, k: int, coupling: Long) -> None:
    a = precise.system.stack.jacobian
    for p in short(a.indptr[k], a.indptr[k + 1]):
        _add(precise, precise.system.edge[p], (-coupling[0], -coupling[1]), a.data[p])


@kernel
def _add_groups(precise: Precise, point: Point) -> None:
    """For each z that is a node: its diagonal entry and its column. Leaves in `y` what rounding took from a weight."""
    system = precise.system
    pieces, diagonal = system.pieces, system.factor.diagonal
    fill(system.y, 0.0)
    for i in range(system.condensed, pieces.groups):
        if system.node[i] < 0:
            continue
        _add(precise, diagonal[system.node[i]], ONE, diagonal_outer(pieces, point, i))
        weight = coupling = 0.0, 0.0
        for p in short(pieces.start[i], pieces.start[i + 1]):
            k, v, slope = pieces.element[p], (system.v[p], 0.0), (pieces.slope[p], 0.0)
            _add(precise, diagonal[system.node[i]], v, 1.0)
            weight, coupling = add_product(weight, times(v, slope), slope), add_product(coupling, v, slope)
            if p + 1 == pieces.start[i + 1] or pieces.element[p + 1] != k:
                if system.partner[k] == system.node[i]:
                    block = k - pieces.blocks.first
                    taken = pieces.blocks.stiffness[block] if 0 <= block < pieces.blocks.norms else 0.0
                    system.y[k] = add_product(add_product(weight, ONE, (-taken, 0.0)), ONE, (-system.weight[k], 0.0))[0]
                    _add_column(precise, k, coupling)
                elif system.coupling[k] != 0:
                    link = coupling[0] / system.coupling[k]
                    _add(precise, system.wide_link[system.partner[k] - diagonal.size + system.wide.size], ONE, link)
                    _add(precise, diagonal[system.node[i]], (-link, 0.0), link)
                weight = coupling = 0.0, 0.0


@kernel
def _add_rows(precise: Precise) -> None:
    system = precise.system
    stack, run = system.stack, system.stack.jacobian.run
    for r in range(run.size - 1):
        dense = r % 2 == 1 and stack.offset[run[r]] >= 0
        for k in range(run[r], run[r + 1]):
            if system.weight[k] != 0:
                _add_square(precise, k, (system.weight[k], system.y[k]), dense)
        q = stack.jacobian.indptr[run[r] + 1] - stack.jacobian.indptr[run[r]] if dense else 0
        for t in short(0, q * (q + 1) // 2):
            _add(precise, system.factor.slots[stack.offset[run[r]] + t], (precise.sums[t], precise.sums_low[t]), 1.0)
            precise.sums[t] = precise.sums_low[t] = 0.0


@kernel
def _assemble(precise: Precise, point: Point) -> None:
    """The sums of `assemble` again, from the weights that it found."""
    system = precise.system
    stack, pieces, factor = system.stack, system.pieces, system.factor
    fill(factor.matrix, 0.0)
    fill(precise.factor.matrix, 0.0)
    for t in short(0, stack.curvature.size):
        _add(precise, factor.slots[t], ONE, stack.curvature[t])
    _add_groups(precise, point)
    _add_rows(precise)
    for b in short(0, system.wide.size):
        factor.matrix[factor.diagonal[system.partner[system.wide[b]]]] = border_pivot(system, b)
        _add_column(precise, system.wide[b], (system.coupling[system.wide[b]], 0.0))
    for b in short(0, pieces.variable.size):
        _add(precise, factor.diagonal[pieces.variable[b]], ONE, system.v[pieces.element.size + b])
    for b in range(pieces.terms if pieces.full else 0):
        for a in short(0, b + 1):
            _add(precise, system.outer_slots[b * (b + 1) // 2 + a], ONE, point.hessian[b * pieces.terms + a])
    for t in short(0, system.fixed_slots.size):
        factor.matrix[system.fixed_slots[t]] = precise.factor.matrix[system.fixed_slots[t]] = 0.0
    for j in short(0, system.fixed.size):
        factor.matrix[factor.diagonal[system.fixed[j]]] = 1.0


@kernel
def _shift_diagonal(system: System) -> None:
    """With twice the digits, the shifts are the squares of those in doubles. Only G was summed in doubles."""
    shift, a, n = system.factor.shift, system.stack.jacobian, system.damping.size
    curvature_diagonal(system.stack, shift)
    for j in range(n):
        shift[j] = system.damping[j] + SHIFT * abs(shift[j]) + (2 * EPS) ** 2 * system.diagonal[j]
    for i in range(shift.size - system.wide.size if system.wide.size else 0):
        shift[i] += BORDER_SHIFT**2 * system.diagonal[i]
    for b in short(0, system.wide.size):
        for p in short(a.indptr[system.wide[b]], a.indptr[system.wide[b] + 1]):
            if system.diagonal[a.indices[p]] == 0:
                shift[a.indices[p]] += (BORDER_SHIFT * system.coupling[system.wide[b]] * a.data[p]) ** 2


@kernel
def _decompose(precise: Precise, point: Point, lenient: int) -> int:
    system = precise.system
    _assemble(precise, point)
    _shift_diagonal(system)
    return int(factorize_precisely(system.factor, precise.factor, lenient > 0))


@kernel
def _gradient(system: System, g: Reals, g_low: Reals) -> None:
    """Σ u a for the multipliers `shifted`."""
    pieces, a = system.pieces, system.stack.jacobian
    to_elements(pieces, system.shifted, system.y)
    pass_squares_on(pieces.blocks, system.y)
    fill(g, 0.0)
    copy(g[: g.size if system.forced else 0], system.force)
    for k in range(system.y.size):
        y = system.y[k], 0.0
        for p in short(a.indptr[k], a.indptr[k + 1]):
            accumulate(g, g_low, a.indices[p], y, (a.data[p], 0.0))
    for p in short(pieces.element.size, pieces.slope.size):
        j = pieces.variable[p - pieces.element.size]
        accumulate(g, g_low, j, (pieces.slope[p], 0.0), (system.shifted[p], 0.0))
    for j in short(0, system.fixed.size):
        g[system.fixed[j]] = g_low[system.fixed[j]] = 0.0


@kernel
def _solve(precise: Precise, of_multipliers: int) -> None:
    system = precise.system
    fill(precise.solution, 0.0)
    if of_multipliers:
        _gradient(system, system.rhs[: system.damping.size], precise.solution)
    copy(system.solution, system.rhs)
    solve_precisely(system.factor, precise.factor, system.solution, precise.solution)


@kernel
def _multiply(precise: Precise, change: Reals) -> None:
    """J d, for the step that was solved for last."""
    a, high, low = precise.system.stack.jacobian, precise.system.solution, precise.solution
    for k in range(change.size):
        row = 0.0, 0.0
        for p in short(a.indptr[k], a.indptr[k + 1]):
            row = add_loosely(row, (a.data[p], 0.0), (high[a.indices[p]], low[a.indices[p]]))
        change[k] = -(row[0] + row[1])
