"""The Newton system, as one sparse matrix.

Its nodes are the variables, then the z_i that are not condensed in closed form, then one for each linear row that is
too wide to add as v a aᵀ. Such a row enters as the border [√v a; -1], whose elimination adds the same term.
"""

import math

from .._elements.source import ByElement, ByVariable
from .._elements.stack import Stack
from .._native import Ints, Reals, Record, kernel, record, short
from .._objective.pieces import ByGroup, ByPiece, Pieces, Point, add_bound_terms, to_elements, to_pieces
from .._sparse.factor import ByNode, Factor, factorize, solve, subtract_product
from .._sparse.rows import combine_dense_rows, multiply, multiply_transposed
from .._sparse.squares import Squares, square_run
from .._sparse.vectors import add, copy, dot, fill, scale, total

REFINEMENTS = 2
# Without its borders the matrix may be singular. Refinement removes this part of its diagonal again.
BORDER_FLOOR = 1e-12


@record
class System(Record):
    stack: Stack
    pieces: Pieces
    factor: Factor
    node: Ints  # by group: the node of its z, or -1 if it is condensed
    condensed: int  # the leading groups that are condensed pairs
    partner: Ints  # by element: the node with which its gradient fills a column, or -1
    edge: Ints  # by entry of J: its slot in that column
    wide: Ints  # the elements that are borders
    wide_group: Ints
    wide_link: Ints  # the slots where their nodes meet their z
    outer_slots: Ints  # the packed slots of a full H
    fixed: Ints  # the variables that must not move
    fixed_slots: Ints
    damping: ByVariable  # what a method adds to the diagonal
    decompositions: int
    squares: Squares  # if there are dense runs
    v: ByPiece
    pivot: ByGroup  # Σ v, plus H if that is diagonal
    dz: ByGroup
    weight: ByElement  # the factor on a aᵀ
    coupling: ByElement  # the factor on a in its partner's column
    r: ByPiece  # work space
    shifted: ByPiece  # the target multipliers, shifted to their groups' sums
    y: ByElement
    solution: ByNode
    rhs: ByNode
    residual: ByNode


@kernel
def _respond_group(v: Reals, r: Reals, pivot: float, h: float) -> float:
    """r ← v (r - Δz) with Δz = Σ v r / pivot, which is returned. Small groups subtract their stiffest piece first."""
    lead = 0
    for p in short(1, r.size if r.size <= 3 else 0):
        lead = p if v[p] > v[lead] else lead
    base = r[lead] if r.size <= 3 else 0.0
    for p in short(0, r.size if r.size <= 3 else 0):
        r[p] -= base
    mean = (dot(v, r) - h * base) / pivot
    for p in range(r.size):
        r[p] = v[p] * (r[p] - mean)
    return base + mean


@kernel
def _diagonal_outer(pieces: Pieces, point: Point, i: int) -> float:
    return point.hessian[i] if i < point.hessian.size and not pieces.full else 0.0


@kernel
def _respond_pairs(pairs: int, v: Reals, pivot: Reals, r: Reals, out: Reals) -> None:
    for i in range(pairs):
        change = v[2 * i] * v[2 * i + 1] * (r[2 * i] - r[2 * i + 1]) / pivot[i]
        out[2 * i], out[2 * i + 1] = change, -change


@kernel
def _has_partners(system: System) -> bool:
    """Whether the matrix has nodes besides the variables."""
    return system.factor.size > system.damping.size


@kernel
def _weigh_elements(system: System, point: Point) -> None:
    pieces, v, r, pivot = system.pieces, system.v, system.r, system.pivot
    for i in range(system.condensed):
        pivot[i] = v[2 * i] + v[2 * i + 1]
    _respond_pairs(system.condensed, v, pivot, pieces.slope, r)
    for i in range(system.condensed, pieces.groups):
        first, last, h = pieces.start[i], pieces.start[i + 1], _diagonal_outer(pieces, point, i)
        pivot[i] = total(v[first:last]) + h
        if system.node[i] < 0:
            copy(r[first:last], pieces.slope[first:])
            _respond_group(v[first:last], r[first:last], pivot[i], h)
        else:
            system.factor.matrix[system.factor.diagonal[system.node[i]]] += pivot[i]
            for p in range(first, last):
                r[p] = v[p] * pieces.slope[p]
    to_elements(pieces, r, system.weight)
    if _has_partners(system):
        to_elements(pieces, v, system.coupling)


@kernel
def _add_borders(system: System) -> None:
    """Complete the square V (a, -M / V)(a, -M / V)ᵀ of each wide row, and make its root the border."""
    matrix, diagonal = system.factor.matrix, system.factor.diagonal
    for b in range(system.wide.size):
        k, node = system.wide[b], system.node[system.wide_group[b]]
        root = math.sqrt(system.weight[k])
        matrix[diagonal[system.partner[k]]] = -1.0
        if node >= 0 and root > 0:
            matrix[system.wide_link[b]] = -system.coupling[k] / root
            matrix[diagonal[node]] -= (system.coupling[k] / root) ** 2
        system.weight[k], system.coupling[k] = 0.0, -root


@kernel
def _add_dense_run(system: System, r: int) -> None:
    slots = system.factor.slots[system.stack.offset[system.stack.jacobian.run[r]] :]
    matrix, q = system.factor.matrix, square_run(system.squares, r)
    for b in range(q):
        for c in short(0, b + 1):
            matrix[slots[b * (b + 1) // 2 + c]] += system.squares.sums[b * q + c]


@kernel
def _add_sparse_run(system: System, first: int, last: int) -> None:
    indptr, data, offset = system.stack.jacobian.indptr, system.stack.jacobian.data, system.stack.offset
    matrix, slots = system.factor.matrix, system.factor.slots
    for k in range(first, last):
        weight, t, begin = system.weight[k], offset[k], indptr[k]
        for b in short(begin, indptr[k + 1] if weight != 0 else begin):
            weighted = weight * data[b]
            for a in short(begin, b + 1):
                matrix[slots[t]] += weighted * data[a]
                t += 1


@kernel
def _add_columns(system: System, first: int, last: int, dense: bool) -> None:
    """Add the elements' parts of -C, and of the borders."""
    a, matrix, alike = system.stack.jacobian, system.factor.matrix, dense
    for k in range(first, last if dense else first):
        alike &= system.partner[k] == system.partner[first]
    if alike and system.partner[first] >= 0:
        combine_dense_rows(a, first, last, system.coupling)
        for p in range(a.indptr[first], a.indptr[first + 1]):
            matrix[system.edge[p]] -= a.local[p - a.indptr[first]]
    for k in range(first, first if alike else last):
        coupling = system.coupling[k]
        for p in short(a.indptr[k], a.indptr[k + 1] if system.partner[k] >= 0 else 0):
            matrix[system.edge[p]] -= coupling * a.data[p]


@kernel
def assemble(system: System, point: Point) -> None:
    """The matrix for the weights `v`, and the stack's Jacobian and curvature."""
    stack, pieces, matrix, diagonal = system.stack, system.pieces, system.factor.matrix, system.factor.diagonal
    fill(matrix, 0.0)
    for t in short(0, stack.curvature.size):
        matrix[system.factor.slots[t]] += stack.curvature[t]
    _weigh_elements(system, point)
    _add_borders(system)
    run = stack.jacobian.run
    for r in range(run.size - 1):
        if r % 2 and stack.offset[run[r]] >= 0:
            _add_dense_run(system, r)
        else:
            _add_sparse_run(system, run[r], run[r + 1])
        if _has_partners(system):
            _add_columns(system, run[r], run[r + 1], r % 2 == 1)
    for b in short(0, pieces.variable.size):
        matrix[diagonal[pieces.variable[b]]] += system.v[pieces.element.size + b]
    for b in range(pieces.priced if pieces.full else 0):
        for a in short(0, b + 1):
            matrix[system.outer_slots[b * (b + 1) // 2 + a]] += point.hessian[b * pieces.priced + a]
    for t in short(0, system.fixed_slots.size):
        matrix[system.fixed_slots[t]] = 0.0
    for j in short(0, system.fixed.size):
        matrix[diagonal[system.fixed[j]]] = 1.0


@kernel
def decompose(system: System, relative: float, strict: bool) -> bool:
    """Factor the matrix with `damping`, and with its diagonal raised by a relative amount against rounding."""
    factor = system.factor
    relative = max(relative, BORDER_FLOOR) if system.wide.size else relative
    for i in range(factor.size - system.wide.size):
        factor.shift[i] = relative * abs(factor.matrix[factor.diagonal[i]])
    add(factor.shift[: system.damping.size], 1.0, system.damping)
    system.decompositions += 1
    return factorize(factor, strict)


@kernel
def lagrangian_gradient(system: System, u: Reals, g: Reals) -> None:
    """g = Σ u a over all pieces, and zero for fixed variables. Leaves the elements' multipliers in `y`."""
    to_elements(system.pieces, u, system.y)
    multiply_transposed(system.stack.jacobian, system.y, g)
    add_bound_terms(system.pieces, u, g)
    for j in short(0, system.fixed.size):
        g[system.fixed[j]] = 0.0


@kernel
def direction(system: System, point: Point, target: Reals, load: float, d: Reals) -> None:
    """The step d that aims at the multipliers `target`, in groups whose sums are to be `load` times w.

    The new multipliers are u = target + v (A d - Δz), and solve G d + Aᵀ u = 0 and Σ u = load w + H Δz.
    """
    pieces, v, shifted, solution = system.pieces, system.v, system.shifted, system.solution
    fill(solution[d.size :], 0.0)
    for i in range(system.condensed):
        lack = (load * point.w[i] - target[2 * i] - target[2 * i + 1]) / system.pivot[i]
        shifted[2 * i], shifted[2 * i + 1] = target[2 * i] + lack * v[2 * i], target[2 * i + 1] + lack * v[2 * i + 1]
        system.dz[i] = -lack
    copy(shifted[2 * system.condensed :], target[2 * system.condensed :])
    for i in range(system.condensed, pieces.groups):
        own = shifted[pieces.start[i] : pieces.start[i + 1]]
        lack = load * point.w[i] - total(own)
        if pieces.full and i < pieces.priced:
            solution[system.node[i]], system.dz[i] = lack, 0.0
        else:
            system.dz[i] = -lack / system.pivot[i]
            add(own, -system.dz[i], v[pieces.start[i] :])
    lagrangian_gradient(system, shifted, solution[: d.size])
    copy(system.rhs, solution)
    solve(system.factor, solution)
    for _ in range(REFINEMENTS if system.wide.size else 0):  # eliminating a border last can lose many digits
        copy(system.residual, system.rhs)
        subtract_product(system.factor, system.residual, solution)
        for j in range(d.size):
            system.residual[j] -= system.damping[j] * solution[j]
        solve(system.factor, system.residual)
        add(solution, 1.0, system.residual)
    scale(d, -1.0, solution)


@kernel
def _respond(system: System, point: Point, rise: Reals, u: Reals) -> None:
    """The multipliers u = shifted + v (rise - Δz) for the pieces' changes. Adds Δz to `dz`."""
    pieces, v, dz, shifted, paired = system.pieces, system.v, system.dz, system.shifted, 2 * system.condensed
    for i in range(system.condensed):
        dz[i] += (v[2 * i] * rise[2 * i] + v[2 * i + 1] * rise[2 * i + 1]) / system.pivot[i]
        change = v[2 * i] * v[2 * i + 1] * (rise[2 * i] - rise[2 * i + 1]) / system.pivot[i]
        u[2 * i], u[2 * i + 1] = shifted[2 * i] + change, shifted[2 * i + 1] - change
    copy(u[paired:], rise[paired:])
    for i in range(system.condensed, pieces.groups):
        first, last = pieces.start[i], pieces.start[i + 1]
        if pieces.full and i < pieces.priced:
            dz[i] = -system.solution[system.node[i]]
            for p in short(first, last):
                u[p] = v[p] * (u[p] - dz[i])
        else:
            dz[i] += _respond_group(v[first:last], u[first:last], system.pivot[i], _diagonal_outer(pieces, point, i))
    for p in range(pieces.element.size, u.size):
        u[p] *= v[p]
    add(u[paired:], 1.0, shifted[paired:])


@kernel
def follow(system: System, point: Point, d: Reals, change: Reals, rise: Reals, u: Reals) -> None:
    """After `direction`: the changes J d of the elements and `rise` of the pieces, the new multipliers, and `dz`."""
    multiply(system.stack.jacobian, d, change)
    for b in short(0, system.wide.size):  # a border's own unknown has the digits that a long product loses
        k = system.wide[b]
        if system.node[system.wide_group[b]] < 0 and system.coupling[k] != 0:
            change[k] = system.solution[system.partner[k]] / system.coupling[k]
    to_pieces(system.pieces, change, d, rise)
    _respond(system, point, rise, u)
