"""Element sets stacked into one, with the Jacobian and the curvature that the methods work on.

The curvature G = Σ y_k ∇²f_k is kept as one packed triangle for each block: a run of elements with the same variables.
"""

import math

from .._native import Ints, Longs, Memory, Reals, Record, builder, invoke, kernel, reals, record, short
from .._sparse.rows import Rows, new_rows
from .._sparse.vectors import all_finite, copy, fill, max_abs, sum_abs
from .source import GRADIENTS, VALUES, Source, sweep

OMITTED, UPDATED, EXACT = range(3)  # how the curvature is taken


@record
class Stack(Record):
    sources: list[Source]
    updated: list[Source]  # the same with quasi-Newton updates in place of dear Hessians; empty if none is
    plain: list[Source]  # the same for gradients alone
    level: int
    first: Ints  # source s holds the elements first[s] to first[s + 1]
    curved: bool  # whether any is not linear
    digits: Reals  # by source: the relative error in x and f, if it computes in single precision
    single: bool  # whether any does
    gradient_error: float  # the relative error in J, if it comes from differences
    bends: bool  # whether the elements have shown any curvature so far
    holds: bool  # whether `curvature` holds any. If not, it is zero
    exact: bool  # whether G is free of differences
    jacobian: Rows
    y: Reals  # the multipliers that weight the curvature
    block_start: Ints  # block b has the variables block_columns[block_start[b]:block_start[b + 1]]
    block_columns: Ints
    offset: Ints  # by element: where its block's triangle begins in `curvature`
    curvature: Reals
    probe: Reals


@builder
def new_stack(memory: Memory, first: Ints, indptr: Ints, indices: Ints, n: int, data: Reals, curved: bool) -> Stack:
    """`data` are the entries of J, unless none is known yet."""
    jacobian = new_rows(memory, indptr, indices, data if data.size else reals(memory, indices.size))
    digits, y = reals(memory, first.size - 1), reals(memory, indptr.size - 1)
    return Stack(memory, first=first, curved=curved, digits=digits, jacobian=jacobian, y=y, probe=reals(memory, n))


@builder
def _attach(source: Source, stack: Stack, s: int, swept: Longs) -> None:
    first, last, a = stack.first[s], stack.first[s + 1], stack.jacobian
    source.y, source.offset, source.curvature = stack.y[first:last], stack.offset[first:last], stack.curvature
    source.slopes, source.swept = a.data[a.indptr[first] : a.indptr[last]], swept


def attach(source: Source, stack: Stack, s: int, swept: Longs) -> None:
    """Give a new source the share of set s in the stack."""
    _attach(source, stack, s, swept)
    source._blocks = *source._blocks, *stack._memory.blocks, swept


@kernel
def evaluate(stack: Stack, x: Reals, f: Reals) -> bool:
    """Set f to the values at x; returns whether all are finite."""
    for s in range(stack.first.size - 1):
        copy(stack.probe, x)
        sweep(stack.sources[s], VALUES, 0, stack.sources[s].count, stack.probe, f[stack.first[s] : stack.first[s + 1]])
    return all_finite(f[: stack.first[stack.first.size - 1]])


@kernel
def differentiate(stack: Stack, x: Reals, order: int) -> bool:
    """Set the Jacobian at x and, at order HESSIANS, the curvature for `y`; returns whether the Jacobian is finite."""
    if not stack.curved:
        return True
    fill(stack.curvature[: stack.curvature.size if stack.holds else 0], 0.0)
    a, stack.holds = stack.jacobian, stack.level != OMITTED
    for s in range(stack.first.size - 1):
        source, own_order = stack.sources[s], order
        if stack.level == UPDATED:
            source = stack.updated[s]
        elif stack.level == OMITTED:
            source, own_order = stack.plain[s], GRADIENTS
        if not source.linear:
            copy(stack.probe, x)
            own = a.data[a.indptr[stack.first[s]] : a.indptr[stack.first[s + 1]]]
            sweep(source, own_order, 0, source.count, stack.probe, own)
    if stack.holds and not all_finite(stack.curvature):  # as at the tip of a cone, where no curvature is the best guess
        for t in range(stack.curvature.size):
            if not abs(stack.curvature[t]) < math.inf:
                stack.curvature[t] = 0.0
    stack.bends = stack.bends or (stack.level == EXACT and max_abs(stack.curvature) > 0)
    return all_finite(a.data)


@kernel
def forget(stack: Stack) -> None:
    """Let the sources start afresh, with none of the curvature that they have kept."""
    stack.level = UPDATED if len(stack.updated) else EXACT
    for s in range(len(stack.sources)):
        stack.sources[s].calls = 0
    for s in range(len(stack.updated)):
        stack.updated[s].calls = 0


@kernel
def forget_stale(stack: Stack) -> bool:
    """The same for the sources whose curvature is out of date. Returns whether there are any."""
    found = False
    for s in range(len(stack.sources)):
        if stack.sources[s].stale:
            stack.sources[s].calls, found = 0, True
    return found


@kernel
def curvature_times(stack: Stack, d: Reals, product: Reals) -> None:
    """product = G d."""
    fill(product, 0.0)
    t = 0
    for block in range(stack.block_start.size - 1 if stack.holds and sum_abs(d) != 0 else 0):
        columns = stack.block_columns[stack.block_start[block] : stack.block_start[block + 1]]
        for b in short(0, columns.size):
            row = stack.curvature[t + b] * d[columns[b]]
            for a in short(0, b):
                row += stack.curvature[t + a] * d[columns[a]]
                product[columns[a]] += stack.curvature[t + a] * d[columns[b]]
            product[columns[b]] += row
            t += b + 1


@kernel
def curvature_size(stack: Stack, d: Reals, product: Reals) -> None:
    """product = |G| d."""
    fill(product, 0.0)
    t = 0
    for block in range(stack.block_start.size - 1 if stack.holds else 0):
        columns = stack.block_columns[stack.block_start[block] : stack.block_start[block + 1]]
        for b in short(0, columns.size):
            for a in short(0, b + 1):
                product[columns[b]] += abs(stack.curvature[t + a]) * d[columns[a]]
                product[columns[a]] += abs(stack.curvature[t + a]) * d[columns[b]] if a < b else 0.0
            t += b + 1


@kernel
def unmodelled_slopes(stack: Stack, x: Reals, d: Reals, slopes: Reals) -> bool:
    """Those that the model misses at x + d. Returns whether any source knows them; if not, they are not set."""
    known = False
    for s in range(len(stack.sources)):
        if stack.sources[s].unmodelled:
            fill(slopes[: 0 if known else slopes.size], 0.0)
            invoke(stack.sources[s].unmodelled, stack.sources[s], x, d, slopes)
            known = True
    return known


@kernel
def is_linear(stack: Stack, k: int) -> bool:
    """Whether element k comes from a linear set."""
    s = 0
    while stack.first[s + 1] <= k:
        s += 1
    return not stack.curved or stack.sources[s].linear


@kernel
def is_flat(stack: Stack) -> bool:
    """Whether the elements show no curvature, as when a linear model is written as a function."""
    return not stack.curved or (stack.level != OMITTED and not stack.bends and max_abs(stack.curvature) == 0)


@kernel
def curvature_diagonal(stack: Stack, diagonal: Reals) -> None:
    fill(diagonal, 0.0)
    t = 0
    for block in range(stack.block_start.size - 1 if stack.holds else 0):
        first = stack.block_start[block]
        for b in short(0, stack.block_start[block + 1] - first):
            diagonal[stack.block_columns[first + b]] += stack.curvature[t + b]
            t += b + 1
