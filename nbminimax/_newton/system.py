"""The Newton system, as one sparse matrix, and the elimination of z within a group.

Its nodes are the variables, then the z_i that are not condensed in closed form, then one for each linear row that is
too wide to add as v a aᵀ. Such a row enters as the border [√v a; -1], whose elimination adds the same term.
The row of a condensed norm takes curvature away, so its border has the pivot +1.
"""

from .._elements.source import ByElement, ByVariable
from .._elements.stack import Stack
from .._native import Ints, Longs, Reals, Record, kernel, record, short
from .._objective.blocks import derive_changes, pass_squares_on
from .._objective.pieces import ByGroup, ByPiece, Pieces, Point, add_bound_terms, to_elements
from .._sparse.factor import Factor
from .._sparse.rows import multiply, multiply_transposed
from .._sparse.squares import Squares
from .._sparse.vectors import dot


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
    wide_node: Ints  # those of their z, or -1
    wide_link: Ints  # the slots where their nodes meet their z
    outer_slots: Ints  # the packed slots of a full H
    fixed: Ints  # the variables that must not move
    fixed_slots: Ints
    damping: ByVariable  # what a method adds to the diagonal
    v: ByPiece
    decompositions: int
    adders: Longs  # the routines for the blocks of J's common widths
    squares: Squares  # if there are dense runs
    pivot: ByGroup  # Σ v, plus H if that is diagonal
    weight: ByElement  # the factor on a aᵀ
    coupling: ByElement  # the factor on a in its partner's column
    diagonal: Reals  # by node: the magnitude of M's
    loss: float  # the factor by which solving magnifies rounding, as far as pivots and solutions have shown it
    tolerated: float  # the loss above which the system turns to double-double arithmetic
    precise: bool  # whether the factor is in that arithmetic
    home: int  # the identity of the memory in which it lies
    equip: int  # the routine (home, system) that sets the four fields below, when they are first needed
    low_parts: int  # the address of the record that the three routines take
    factor_precisely: int
    solve_precisely: int
    multiply_precisely: int
    # The last direction:
    shifted: ByPiece  # the target multipliers, shifted to their groups' sums
    force: ByVariable  # what is added to their gradient, if it is `forced`
    forced: bool
    bordered: bool  # whether any border has weight. The row of a linear cost has none
    rhs: Reals  # by node
    solution: Reals  # the negative of the step
    dz: ByGroup
    # Work space:
    r: ByPiece
    y: ByElement
    residual: Reals


@kernel
def respond_group(v: Reals, r: Reals, pivot: float, h: float) -> float:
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
def diagonal_outer(pieces: Pieces, point: Point, i: int) -> float:
    return point.hessian[i] if i < point.hessian.size and not pieces.full else 0.0


@kernel
def stiffen_pairs(system: System, point: Point, r: Reals, out: Reals) -> None:
    """Add what a diagonal H contributes to the response v (r - Δz) of the condensed pairs."""
    for i in range(min(system.condensed, point.hessian.size)):
        share = point.hessian[i] / system.pivot[i]
        out[2 * i] += share * system.v[2 * i] * r[2 * i]
        out[2 * i + 1] += share * system.v[2 * i + 1] * r[2 * i + 1]


@kernel
def border_pivot(system: System, b: int) -> float:
    block = system.wide[b] - system.pieces.blocks.first
    return 1.0 if 0 <= block < system.pieces.blocks.norms and system.wide_node[b] < 0 else -1.0


@kernel
def find_changes(system: System, d: Reals, change: Reals) -> None:
    """change = J d."""
    multiply(system.stack.jacobian, d, change)
    derive_changes(system.pieces.blocks, change)


@kernel
def lagrangian_gradient(system: System, u: Reals, g: Reals) -> None:
    """g = Σ u a over all pieces, and zero for fixed variables."""
    to_elements(system.pieces, u, system.y)
    pass_squares_on(system.pieces.blocks, system.y)
    multiply_transposed(system.stack.jacobian, system.y, g)
    add_bound_terms(system.pieces, u, g)
    for j in short(0, system.fixed.size):
        g[system.fixed[j]] = 0.0
