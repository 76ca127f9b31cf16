"""The factor P (M + E) Pᵀ = L D Lᵀ, and the Gill–Murray rule that chooses D.

L is stored as panels. Panel s holds the columns first[s] to first[s + 1], which share the row indices
rows[row_start[s]:row_start[s + 1]], as a column-major rectangle that begins at values[panel_start[s]].
Where there is little fill, every panel is one column. M is assembled in the same layout.
"""

import math
from typing import Annotated

from .._native import Ints, Reals, Record, invoke, kernel, record, short
from .vectors import EPS, add, copy, dot, max_abs

ROUNDING = 1e-13  # a pivot that is negative by less than this part of its diagonal entry may be a rounded zero

ByNode = Annotated[Reals, "by_node"]  # or by column
BySlot = Annotated[Reals, "by_slot"]


@record
class Factor(Record):
    size: int
    order: Ints  # column j eliminates node order[j]
    sign: ByNode  # by column: -1 where the pivot is meant to be negative
    first: Ints
    row_start: Ints
    rows: Ints
    panel_start: Ints
    slots: Ints  # where the cliques' entries are in `matrix`: clique by clique, packed as 11, 12, 22, 13, ...
    slot_start: Ints  # by clique: where its slots begin
    diagonal: Ints  # by node: where its diagonal entry is in `matrix`
    matrix: BySlot
    shift: ByNode  # added to the diagonal of M
    values: BySlot
    reference: ByNode  # by column: the magnitude of the diagonal entry before elimination
    inverse: ByNode  # by column: 1 / d
    work: ByNode
    gathered: ByNode
    eliminate: int  # the routine that factors `values` in place
    substitute: int  # the routine that solves for `work` in place
    strict: bool  # stop at a negative pivot instead of correcting it
    bound: float  # β²
    corrected: int  # the number of non-zeros in E, apart from those at rounding level
    failed: int  # the column at which a strict factorization stopped, or -1


@kernel
def choose_pivot(f: Factor, j: int, entry: float, below: Reals) -> float:
    """d_j for the updated diagonal entry and the column below it, or 0 if a strict factorization must stop."""
    c, reference = f.sign[j] * entry, f.reference[j]
    # δ follows the column's own diagonal, so the units of a variable do not matter. Any pivot suits an empty row.
    delta = EPS * reference if reference > 0 else EPS * f.bound
    if f.strict:
        if not c >= -ROUNDING * reference or (reference == 0 and max_abs(below) > 0):
            f.failed = j
            return 0.0
        return f.sign[j] * max(abs(c), delta)
    theta = max_abs(below) if f.sign[j] > 0 else 0.0
    d = max(max(abs(c), delta), theta * theta / f.bound)
    if d - c > ROUNDING * reference:
        f.corrected += 1
    return f.sign[j] * d


@kernel
def factorize(f: Factor, strict: bool) -> bool:
    """Factor `matrix` plus `shift`. False if a strict factorization finds that a pivot has the wrong sign."""
    copy(f.values, f.matrix)
    gamma = 0.0
    for j in range(f.size):
        i = f.order[j]
        f.values[f.diagonal[i]] += f.shift[i]
        f.reference[j] = abs(f.values[f.diagonal[i]])
        gamma = max(gamma, f.reference[j])
    xi = 0.0 if strict else max_abs(f.values)
    f.bound = max(max(gamma, xi / max(1.0, math.sqrt(f.size * f.size - 1.0))), EPS)
    f.strict, f.corrected, f.failed = strict, 0, -1
    invoke(f.eliminate, f)
    return f.failed < 0


@kernel
def solve(f: Factor, b: Reals) -> None:
    """Overwrite b with the solution of (M + E) x = b."""
    for j in range(f.size):
        f.work[j] = b[f.order[j]]
    invoke(f.substitute, f)
    for j in range(f.size):
        b[f.order[j]] = f.work[j]


@kernel
def subtract_product(f: Factor, r: Reals, x: Reals) -> None:
    """r -= M x, for the matrix as assembled, without its shift."""
    for s in range(f.first.size - 1):
        rows = f.rows[f.row_start[s] : f.row_start[s + 1]]
        local, product = f.gathered[: rows.size], f.work[: rows.size]
        for p in short(0, rows.size):
            local[p], product[p] = x[f.order[rows[p]]], 0.0
        for c in range(f.first[s + 1] - f.first[s]):
            column = f.matrix[f.panel_start[s] + c * rows.size + c :]
            product[c] += dot(local[c:], column)
            add(product[c + 1 :], local[c], column[1:])
        for p in short(0, rows.size):
            r[f.order[rows[p]]] -= product[p]
