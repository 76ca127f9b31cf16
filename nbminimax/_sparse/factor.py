"""The factor P (M + E) Pᵀ = L D Lᵀ, and the Gill–Murray rule that chooses D.

L is made of panels. Panel s holds the columns first[s] to first[s + 1], which share the row indices
rows[row_start[s]:row_start[s + 1]]. Where there is little fill, every panel is one column, and `values` lies beside
`rows`. The lower triangle of P M Pᵀ is stored by columns, each beginning with its diagonal entry.
"""

import math
from typing import Annotated

from .._native import Ints, Reals, Record, invoke, kernel, record, short
from .vectors import EPS, max_abs

ROUNDING = 1e-13  # a pivot that is negative by less than this part of its diagonal entry may be a rounded zero

ByNode = Annotated[Reals, "by_node"]  # or by column


@record
class Factor(Record):
    size: int
    order: Ints  # column j eliminates node order[j]
    sign: ByNode  # by column: -1 where the pivot is meant to be negative
    first: Ints
    row_start: Ints
    rows: Ints
    values: Reals
    matrix: Reals  # by slot
    column_start: Ints  # by column: where its slots begin
    slot_rows: Ints  # by slot: its row, increasing within a column
    slots: Ints  # those of the cliques' entries: clique by clique, packed as 11, 12, 22, 13, ...
    slot_start: Ints  # by clique: where it begins in `slots`
    diagonal: Ints  # by node: the slot of its diagonal entry
    shift: ByNode  # added to the diagonal of M
    reference: ByNode  # by column: the magnitude of the diagonal entry before elimination
    inverse: ByNode  # by column: 1 / d
    work: ByNode
    eliminate: int  # the routine that sets `values`, `reference` and `inverse`
    substitute: int  # the routine that overwrites a right-hand side with its solution
    strict: bool  # stop at a negative pivot instead of correcting it
    bound: float  # β², or 0 until a pivot needs it
    corrected: bool  # whether E has an entry above rounding level
    failed: int  # the column at which a strict factorization stopped, or -1


@kernel
def _bound(f: Factor) -> float:
    if f.bound == 0:
        gamma = EPS if f.strict else max(max_abs(f.matrix) / max(1.0, math.sqrt(f.size * f.size - 1.0)), EPS)
        for i in short(0, f.size):
            gamma = max(gamma, abs(f.matrix[f.diagonal[i]] + f.shift[i]))
        f.bound = gamma
    return f.bound


@kernel
def is_pivot(f: Factor, j: int, entry: float) -> bool:
    """Whether the updated diagonal entry serves as d_j whatever lies below it. If not, ask `choose_pivot`."""
    return f.strict and f.sign[j] * entry > EPS * f.reference[j]


@kernel
def choose_pivot(f: Factor, j: int, entry: float, below: float) -> float:
    """d_j for the updated diagonal entry and the largest magnitude below it, or 0 if a strict factorization stops."""
    c, reference = f.sign[j] * entry, f.reference[j]
    # δ follows the column's own diagonal, so the units of a variable do not matter. Any pivot suits an empty row.
    d = max(abs(c), EPS * (reference if reference > 0 else _bound(f)))
    if f.strict:
        return f.sign[j] * d if c >= -ROUNDING * reference and not (reference == 0 and below > 0) else 0.0
    if f.sign[j] > 0:
        d = max(d, below * below / _bound(f))
    if d - c > ROUNDING * reference:
        f.corrected = True
    return f.sign[j] * d


@kernel
def factorize(f: Factor, strict: bool) -> bool:
    """Factor `matrix` plus `shift`. False if a strict factorization finds that a pivot has the wrong sign."""
    f.strict, f.bound, f.corrected, f.failed = strict, 0.0, False, -1
    invoke(f.eliminate, f)
    return f.failed < 0


@kernel
def solve(f: Factor, b: Reals) -> None:
    """Overwrite b with the solution of (M + E) x = b."""
    invoke(f.substitute, f, b)


@kernel
def to_columns(f: Factor, b: Reals, first: int) -> None:
    for j in short(first, f.size):
        f.work[j] = b[f.order[j]]


@kernel
def to_nodes(f: Factor, b: Reals, first: int) -> None:
    for j in short(first, f.size):
        b[f.order[j]] = f.work[j]


@kernel
def subtract_product(f: Factor, r: Reals, x: Reals) -> None:
    """r -= M x, for the matrix as assembled, without its shift."""
    for j in range(f.size):
        own = x[f.order[j]]
        product = f.matrix[f.column_start[j]] * own
        for slot in short(f.column_start[j] + 1, f.column_start[j + 1]):
            i = f.order[f.slot_rows[slot]]
            product += f.matrix[slot] * x[i]
            r[i] -= f.matrix[slot] * own
        r[f.order[j]] -= product
