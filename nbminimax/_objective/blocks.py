"""Blocks of elements whose norm, or its square, is an element of its own. Those follow the elements of all sets.

The barrier of ‖f‖ ≤ z is -log(z² - ‖f‖²), which is that of the two pieces ±‖f‖. So a norm is an absolute value with
the gradient nᵀ J, where n = f / ‖f‖. All that it adds is curvature across n, which stays finite where f vanishes.
A square needs no row of J: it has no weight in Newton's matrix, and products with it go by the chain rule.
"""

import math

from .._native import Ints, Reals, Record, kernel, record, short
from .._sparse.rows import Rows, size_of_terms
from .._sparse.vectors import add, dot, fill


@record
class Blocks(Record):
    count: int
    norms: int  # so many come first. The others are squared
    first: int  # the element that is block 0
    begin: Ints  # block b holds the elements begin[b] to end[b]
    end: Ints
    piece: Ints  # by block: its first piece
    group: Ints
    place: Ints  # by entry of J in a norm: its column's place in the norm's own row
    slope: Reals  # by element of a block: the derivative of the block by it, where J was last taken
    stiffness: Reals  # by block: the curvature t, across n or for a square in all directions, times its multiplier
    turned: bool  # whether the norms' slopes are not n, but the m of Mehrotra's steps
    across: Reals  # by element: the part of its multiplier across that m. It is empty without norms


@kernel
def derive_values(blocks: Blocks, f: Reals) -> None:
    for b in range(blocks.count):
        square = 0.0
        for k in short(blocks.begin[b], blocks.end[b]):
            square += f[k] * f[k]
        f[blocks.first + b] = math.sqrt(square) if b < blocks.norms else square


@kernel
def _slope(blocks: Blocks, b: int, k: int, f: float, value: float) -> float:
    """The derivative of block b by its element k. Where a norm vanishes, any n will do."""
    return 2 * f if b >= blocks.norms else f / value if value else 1.0 * (k == blocks.begin[b])


@kernel
def derive_squares(blocks: Blocks, f: Reals) -> None:
    for b in range(blocks.norms, blocks.count):
        for k in short(blocks.begin[b], blocks.end[b]):
            blocks.slope[k] = 2 * f[k]


@kernel
def sum_rows(blocks: Blocks, a: Rows) -> None:
    """The norms' rows of J, from their slopes."""
    fill(a.data[a.indptr[blocks.first] if blocks.norms else a.data.size :], 0.0)
    for b in range(blocks.norms):
        row = a.data[a.indptr[blocks.first + b] : a.indptr[blocks.first + b + 1]]
        for k in short(blocks.begin[b], blocks.end[b]):
            slope, whole = blocks.slope[k], a.indptr[k + 1] - a.indptr[k] == row.size
            if whole:
                add(row, slope, a.data[a.indptr[k] :])
            for p in short(a.indptr[k], 0 if whole else a.indptr[k + 1]):
                row[blocks.place[p]] += slope * a.data[p]


@kernel
def derive_rows(blocks: Blocks, f: Reals, a: Rows) -> None:
    """The blocks' slopes, and the norms' rows of J."""
    for b in range(blocks.norms):
        for k in short(blocks.begin[b], blocks.end[b]):
            blocks.slope[k] = _slope(blocks, b, k, f[k], f[blocks.first + b])
    blocks.turned = False
    derive_squares(blocks, f)
    sum_rows(blocks, a)


@kernel
def derive_changes(blocks: Blocks, change: Reals) -> None:
    """Complete a product J d with the squares."""
    for b in range(blocks.norms, blocks.count):
        own = 0.0
        for k in short(blocks.begin[b], blocks.end[b]):
            own += blocks.slope[k] * change[k]
        change[blocks.first + b] = own


@kernel
def pass_squares_on(blocks: Blocks, y: Reals) -> None:
    """Prepare a product Jᵀ y: give the multipliers of the squares to their elements."""
    for b in range(blocks.norms, blocks.count):
        for k in short(blocks.begin[b], blocks.end[b]):
            y[k] = y[blocks.first + b] * blocks.slope[k]


@kernel
def size_of_element(blocks: Blocks, a: Rows, k: int, x: Reals) -> float:
    """Σ |a x| over its gradient, even if it is a square."""
    b, result = k - blocks.first, size_of_terms(a, k, x)
    if blocks.norms <= b < blocks.count:
        for e in short(blocks.begin[b], blocks.end[b]):
            result += abs(blocks.slope[e]) * size_of_terms(a, e, x)
    return result


@kernel
def spread_multipliers(blocks: Blocks, f: Reals, y: Reals) -> None:
    """Give each block's multiplier to its elements, by the chain rule at the values f."""
    for b in range(blocks.count):
        value = f[blocks.first + b]
        for k in short(blocks.begin[b], blocks.end[b]):
            y[k] = y[blocks.first + b] * _slope(blocks, b, k, f[k], value)


@kernel
def restore_turned(blocks: Blocks, y: Reals) -> None:
    """After `spread_multipliers`: give the elements of turned norms the multipliers that they have of their own."""
    for b in range(blocks.norms if blocks.turned else 0):
        for k in short(blocks.begin[b], blocks.end[b]):
            y[k] = y[blocks.first + b] * blocks.slope[k] + blocks.across[k]


@kernel
def gather_multipliers(blocks: Blocks, f: Reals, y: Reals) -> None:
    """Give each norm the part of its elements' multipliers that lies along n."""
    for b in range(blocks.norms):
        begin, end, value = blocks.begin[b], blocks.end[b], f[blocks.first + b]
        y[blocks.first + b] = dot(y[begin:end], f[begin:end]) / value if value else 0.0


@kernel
def add_block_multipliers(blocks: Blocks, change: Reals, y: Reals) -> None:
    """The multipliers of the blocks' elements after a step: each block's own, and what its curvature adds."""
    for b in range(blocks.count):
        along = change[blocks.first + b] if b < blocks.norms else 0.0
        net = y[blocks.first + b]
        for k in short(blocks.begin[b], blocks.end[b]):
            y[k] = net * blocks.slope[k] + blocks.stiffness[b] * (change[k] - along * blocks.slope[k])
