"""Adding up Newton's matrix in plain doubles."""

import math

from .._native import Reals, invoke, kernel, seldom, short
from .._native.kernels import Kernel
from .._native.templates import written_out
from .._objective.pieces import Point, of_lone, to_elements
from .._sparse.rows import combine_dense_rows, rare_stretches
from .._sparse.squares import square_run
from .._sparse.stretches import over_blocks
from .._sparse.vectors import add, copy, fill, total
from .system import System, border_pivot, diagonal_outer, respond_group, stiffen_pairs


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
def _weigh_blocks(system: System, point: Point) -> None:
    """A block adds t Jᵀ J over its elements. A norm then takes the part along n away again, on its own row."""
    pieces, blocks, v, s = system.pieces, system.pieces.blocks, system.v, point.s
    for b in range(blocks.count):
        p, t = blocks.piece[b], 2 * point.w[blocks.group[b]]
        if b < blocks.norms:
            # On the central path t is 2 μ / (s₊ s₋). The limit keeps the sign of the row's weight fixed.
            most = v[p] + v[p + 1] - 0.25 * (v[p] - v[p + 1]) ** 2 / (v[p] + v[p + 1])
            t = 2 * math.sqrt(v[p] * v[p + 1]) if blocks.turned else v[p] * s[p] / s[p + 1] + v[p + 1] * s[p + 1] / s[p]
            t = pieces.slope[p] ** 2 * min(t, most)
            if system.node[blocks.group[b]] < 0:  # an outer function may have stiffened the row
                t = max(t, system.weight[blocks.first + b])
            system.weight[blocks.first + b] -= t
        blocks.stiffness[b] = t
        for k in short(blocks.begin[b], blocks.end[b]):
            system.weight[k] = t


@kernel
def _weigh_elements(system: System, point: Point) -> None:
    pieces, v, r, pivot = system.pieces, system.v, system.r, system.pivot
    for i in range(system.condensed):
        pivot[i] = v[2 * i] + v[2 * i + 1]
    add(pivot[: min(system.condensed, point.hessian.size)], 1.0, point.hessian)
    _respond_pairs(system.condensed, v, pivot, pieces.slope, r)
    stiffen_pairs(system, point, pieces.slope, r)
    copy(pivot[pieces.lone :], of_lone(pieces, v))
    fill(of_lone(pieces, r), 0.0)
    for i in range(system.condensed, pieces.lone):
        first, last, h = pieces.start[i], pieces.start[i + 1], diagonal_outer(pieces, point, i)
        pivot[i] = total(v[first:last]) + h
        if system.node[i] < 0:
            copy(r[first:last], pieces.slope[first:])
            respond_group(v[first:last], r[first:last], pivot[i], h)
        else:
            system.factor.matrix[system.factor.diagonal[system.node[i]]] += pivot[i]
            for p in range(first, last):
                r[p] = v[p] * pieces.slope[p]
    for p in range(pieces.start[pieces.groups], pieces.element.size):
        r[p] = v[p] * pieces.slope[p]
    to_elements(pieces, r, system.weight)
    if _has_partners(system):
        to_elements(pieces, v, system.coupling)
    _weigh_blocks(system, point)


@kernel
def _add_borders(system: System) -> None:
    """Complete the square V (a, -M / V)(a, -M / V)ᵀ of each wide row, and make its root the border."""
    matrix, diagonal = system.factor.matrix, system.factor.diagonal
    system.bordered = False
    for b in range(system.wide.size):
        k, node = system.wide[b], system.wide_node[b]
        root = math.sqrt(abs(system.weight[k]))
        matrix[diagonal[system.partner[k]]] = border_pivot(system, b)
        if node >= 0 and root > 0:
            matrix[system.wide_link[b]] = -system.coupling[k] / root
            matrix[diagonal[node]] -= (system.coupling[k] / root) ** 2
        system.weight[k], system.coupling[k] = 0.0, -root
        system.bordered |= root > 0


@seldom
def _add_dense_run(system: System, r: int) -> None:
    slots = system.factor.slots[system.stack.offset[system.stack.jacobian.run[r]] :]
    matrix, q = system.factor.matrix, square_run(system.squares, r)
    for b in range(q):
        for c in short(0, b + 1):
            matrix[slots[b * (b + 1) // 2 + c]] += system.squares.sums[b * q + c]


@kernel
def _add_squares(system: System, first: int, last: int) -> None:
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
def _add_curvature(system: System, first: int, last: int) -> None:
    """That of the blocks of these rows, whose triangles lie one after another."""
    stack, indptr, begin, end = system.stack, system.stack.jacobian.indptr, system.stack.curvature.size, 0
    for k in short(first, last if stack.holds else first):
        if stack.offset[k] >= 0:
            q = indptr[k + 1] - indptr[k]
            begin, end = min(begin, stack.offset[k]), stack.offset[k] + q * (q + 1) // 2
    for t in short(begin, end):
        system.factor.matrix[system.factor.slots[t]] += stack.curvature[t]


def block_adder(q: int) -> Kernel:
    """`_add_curvature`, `_add_squares` and `_add_columns` for blocks of q variables: too few for a border."""
    entries = [(i, j) for j in range(q) for i in range(j + 1)]
    before = [
        "t = system.stack.offset[k]",
        "if system.stack.holds:",
        *(f"    s{e} = curvature[t + {e}]" for e in range(len(entries))),
        f"else: {' = '.join(f's{e}' for e in range(len(entries)))} = 0.0",
    ]
    each = [
        *(f"w{j} = weight[k] * a{j}" for j in range(q)),
        *(f"s{e} += w{j} * a{i}" for e, (i, j) in enumerate(entries)),
        "if partnered and system.partner[k] >= 0:",
        "    coupling, edge = system.coupling[k], system.edge",
        *(f"    matrix[edge[p + {i}]] -= coupling * a{i}" for i in range(q)),
    ]
    body = [
        "a, curvature, weight = system.stack.jacobian, system.stack.curvature, system.weight",
        "matrix, slots, partnered = system.factor.matrix, system.factor.slots, has_partners(system)",
        *over_blocks(q, before, each, [f"matrix[slots[t + {e}]] += s{e}" for e in range(len(entries))]),
    ]
    named = {"System": System, "has_partners": _has_partners, "short": short}
    return written_out(__name__, f"add_blocks_{q}", "(system: System) -> None", body, **named)


@kernel
def _add_rows(system: System) -> None:
    a, partnered = system.stack.jacobian, _has_partners(system)
    for r in range(1, a.run.size - 1, 2):
        first, last = a.run[r], a.run[r + 1]
        _add_curvature(system, first, last)
        if system.stack.offset[first] >= 0:
            _add_dense_run(system, r)
        else:
            _add_squares(system, first, last)
        if partnered:
            _add_columns(system, first, last, True)
    for w in short(0, system.adders.size):
        invoke(system.adders[w], system)
    for s in short(0, rare_stretches(a)):
        first, last = a.stretches[2 * s], a.stretches[2 * s + 1]
        _add_curvature(system, first, last)
        _add_squares(system, first, last)
        if partnered:
            _add_columns(system, first, last, False)


@kernel
def assemble(system: System, point: Point) -> None:
    """The matrix for the weights `v`, and the stack's Jacobian and curvature."""
    pieces, matrix, diagonal = system.pieces, system.factor.matrix, system.factor.diagonal
    fill(matrix, 0.0)
    _weigh_elements(system, point)
    _add_borders(system)
    _add_rows(system)
    for b in short(0, pieces.variable.size):
        matrix[diagonal[pieces.variable[b]]] += system.v[pieces.element.size + b]
    for b in range(pieces.terms if pieces.full else 0):
        for a in short(0, b + 1):
            matrix[system.outer_slots[b * (b + 1) // 2 + a]] += point.hessian[b * pieces.terms + a]
    for t in short(0, system.fixed_slots.size):
        matrix[system.fixed_slots[t]] = 0.0
    for j in short(0, system.fixed.size):
        matrix[diagonal[system.fixed[j]]] = 1.0
    for i in short(0, diagonal.size):
        system.diagonal[i] = abs(matrix[diagonal[i]])
