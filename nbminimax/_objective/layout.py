"""Laying out an objective, constraints and bounds as pieces."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._elements.source import Box, view
from .._native import Callback, Ints, Memory, Reals, builder, filled, ints, reals
from .._sparse import blas
from .._sparse.analysis import starts_of
from .._sparse.rows import Pattern
from .barriers import centre_barrier, centre_softmax
from .blocks import Blocks
from .knees import centre_knees, outer_of_knees
from .logarithmic import centre_logarithmic
from .objective import NAMED, Objective, Outer, outer_derivatives
from .pieces import LOG, SOFTMAX, Pieces, find_lone
from .terms import Term

NO_BLOCKS = Blocks()


class Groups(NamedTuple):
    start: Ints
    element: Ints
    slope: Reals
    offset: Reals
    weight: Reals


@builder
def _alike(memory: Memory, count: int, separate: bool, stride: int, first: float, last: float) -> Pieces:
    """Every element has one slope, or the same two. It is a group by itself, or all are one."""
    groups, size = count if separate else 1, stride * count
    start, element, slope, weight = (
        ints(memory, groups + 1),
        ints(memory, size),
        reals(memory, size),
        reals(memory, groups),
    )
    for i in range(groups):
        start[i], weight[i] = stride * i, 1.0
    start[groups] = size
    for p in range(size):
        element[p], slope[p] = p >> (stride - 1), last if p & 1 else first
    pieces = Pieces(memory, start=start, element=element, slope=slope, offset=reals(memory, size), weight=weight)
    pieces.groups, pieces.terms, pieces.first_slack, pieces.first_limited = groups, groups, size, count
    pieces.pairs, pieces.regular, pieces.stride = count if separate and stride == 2 else 0, count, stride
    pieces.competing, pieces.blocks = size if size > groups else 0, Blocks(memory)
    return pieces


def _pieces_named(memory: Memory, name: str, count: int) -> Pieces:
    separate, slopes = NAMED[name]
    return _alike(memory, count, separate, len(slopes), slopes[0], slopes[-1])


def _named(name: str, count: int) -> tuple[Groups, dict[str, int]]:
    """The same, to be joined with others."""
    p = _pieces_named(Memory.of_about(7 * count), name, count)
    shortcuts = {"pairs": p.pairs, "regular": p.regular, "stride": p.stride, "competing": p.competing}
    return Groups(p.start, p.element, p.slope, p.offset, p.weight), shortcuts


def _general(objective: Objective) -> tuple[Groups, dict[str, int]]:
    """Of an element's slopes only the largest and the smallest can attain the maximum, so only they are kept."""
    order = objective.groups.argsort(kind="stable").astype(np.int32)
    extremes = np.column_stack([np.max(objective.slopes, axis=0), np.min(objective.slopes, axis=0)])[order]
    counts = 1 + (extremes[:, 0] != extremes[:, 1])
    slope = extremes[np.arange(2) < counts[:, None]]
    sizes, members = np.bincount(objective.groups[order], counts).astype(np.int32), np.bincount(objective.groups)
    shortcuts = {
        "pairs": 0 if objective.outer else _leading((sizes == 2) & (members == 1)),
        "regular": _leading((order == np.arange(order.size)) & (counts == counts[0])),
        "stride": int(counts[0]),
        "competing": _competing(sizes),
    }
    return Groups(
        starts_of(sizes), np.repeat(order, counts), slope, np.zeros(slope.size), objective.weights.copy()
    ), shortcuts


def _competing(sizes: np.ndarray) -> int:
    return int(sizes[sizes > 1].sum())


def _leading(holds: np.ndarray) -> int:
    return holds.size if holds.all() else int(holds.argmin())


def _with_penalties(groups: Groups, first: int, limits: Box) -> Groups:
    """Add max(c - upper, lower - c, 0) for each constraint c. An equality needs no zero; an infinite limit, no
    piece."""
    lower, upper = limits.lower, limits.upper
    present = np.column_stack([np.isfinite(upper), np.isfinite(lower), lower < upper])
    rows, kinds = np.nonzero(present)
    added = Groups(
        groups.start[-1] + starts_of(present.sum(axis=1))[1:],
        (first + rows).astype(np.int32),
        np.array([1.0, -1.0, 0.0])[kinds],
        np.column_stack([-upper, lower, np.zeros(lower.size)])[present],
        np.ones(lower.size),
    )
    return Groups._make(np.r_[old, new] for old, new in zip(groups, added, strict=True))


def _with_rows(groups: Groups, first: int, limits: Box) -> tuple[Groups, int]:
    """Add a piece for each equation, and then for each finite limit of an inequality. Also counts the equations."""
    lower, upper = limits.lower, limits.upper
    equal = np.flatnonzero(lower == upper)
    rows, kinds = np.nonzero(np.column_stack([np.isfinite(upper), np.isfinite(lower)]) & (lower < upper)[:, None])
    return groups._replace(
        element=np.concatenate([groups.element, first + equal, first + rows], dtype=np.int32),
        slope=np.concatenate([groups.slope, np.ones(equal.size), 1.0 - 2 * kinds]),
        offset=np.concatenate([groups.offset, -upper[equal], np.where(kinds, lower[rows], -upper[rows])]),
    ), equal.size


def _of_blocks(term: Term) -> Groups:
    """With the blocks, numbered from 0, for elements."""
    groups = _named({"sum": "sum_abs", "max": "max_abs", "squares": "sum"}[term.combine], term.sizes.size)[0]
    if term.combine == "max":
        return groups._replace(slope=groups.slope * term.weights.repeat(2))
    return groups._replace(weight=term.weights.copy())


def _in_order(terms: list[Term]) -> list[Term]:
    """Norms come before squares, and sums of them first of all, where they are pairs."""
    return sorted(terms, key=lambda term: ("sum", "", "max", "squares").index(term.combine))


def _of_terms(terms: list[Term], first_block: int) -> tuple[Groups, dict[str, int], Blocks]:
    parts, blocks, pieces, count = [], [], 0, 0
    for term in _in_order(terms):
        if term.plain is None:
            groups, first, end = _of_blocks(term), first_block, term.first + np.cumsum(term.sizes)
            piece = np.arange(end.size) * (groups.slope.size // end.size)
            blocks.append(
                (end - term.sizes, end, pieces + piece, count + groups.start.searchsorted(piece, "right") - 1)
            )
            first_block += end.size
        else:
            groups, first = _plain(term.plain, term.size)[0], term.first
        parts.append(groups._replace(start=groups.start[:-1] + pieces, element=groups.element + first))
        pieces, count = pieces + groups.slope.size, count + groups.weight.size
    groups = Groups._make(map(np.concatenate, zip(*parts, strict=True)))
    start = np.append(groups.start, pieces).astype(np.int32)
    sizes, alone = np.diff(start), groups.element[start[:-1]] == groups.element[start[1:] - 1]
    shortcuts = {"pairs": _leading((sizes == 2) & alone), "competing": _competing(sizes)}
    if not blocks:
        return groups._replace(start=start), shortcuts, NO_BLOCKS
    begin, end, piece, group = (np.concatenate(part).astype(np.int32) for part in zip(*blocks, strict=True))
    record = Blocks(begin=begin, end=end, piece=piece, group=group, count=end.size, first=first_block - end.size)
    norms = sum(term.sizes.size for term in terms if term.combine != "squares")
    record.fill(norms=norms, slope=np.zeros(record.first), stiffness=np.zeros(end.size))
    record.across = np.zeros(first_block if norms else 0)
    return groups._replace(start=start), shortcuts, record


def _plain(objective: str | Objective, count: int) -> tuple[Groups, dict[str, int]]:
    return _named(objective, count) if isinstance(objective, str) else _general(objective)


def with_rows_of_blocks(pattern: Pattern, blocks: Blocks) -> Pattern:
    """A norm's row has the variables of all its elements, and a square's is empty. Sets the places of theirs in it."""
    if not blocks.norms:
        return pattern._replace(indptr=np.append(pattern.indptr, filled(blocks.count, pattern.indices.size, np.int32)))
    sizes = (blocks.end - blocks.begin)[: blocks.norms]
    block = np.arange(blocks.norms).repeat(sizes)
    element = np.arange(block.size) + (blocks.begin[: blocks.norms] - starts_of(sizes)[:-1])[block]
    members = sp.csr_array((np.ones(block.size), (block, element)), shape=(blocks.count, pattern.m))
    rows, owner = Pattern.of(members @ pattern.matrix()), np.zeros(pattern.m, np.int64)
    owner[element] = block
    owner = owner[pattern.row_of_entry]
    found = (rows.row_of_entry * pattern.n + rows.indices).searchsorted(owner * pattern.n + pattern.indices)
    blocks.place = (found - rows.indptr[owner]).astype(np.int32)
    return Pattern.stacked([pattern, rows])


def _joined(terms: list[Term], limits: Box | None, penalised: bool) -> Pieces:
    count, objective = terms[-1].first + terms[-1].size, terms[0].plain if len(terms) == 1 else None
    if objective is None:
        groups, shortcuts, blocks = _of_terms(terms, count + (limits.lower.size if limits else 0))
    else:
        (groups, shortcuts), blocks = _plain(objective, count), NO_BLOCKS
    own, equations = groups.weight.size, 0
    if limits is not None and not penalised:
        groups, equations = _with_rows(groups, count, limits)
        shortcuts["competing"] += int(groups.slope.size - groups.start[-1]) - equations
    elif limits is not None:
        groups = _with_penalties(groups, count, limits)
        shortcuts["competing"] += _competing(np.diff(groups.start[own:]))
    start, element, slope, offset, weight = groups
    return Pieces(
        groups=weight.size,
        terms=own,
        first_slack=start.item(-1) + equations,
        first_limited=count,
        blocks=blocks,
        has_blocks=blocks.count > 0,
        start=start,
        element=element,
        slope=slope,
        offset=offset,
        weight=weight,
        **shortcuts,
    )


def lay_out(
    memory: Memory, terms: list[Term], values: Callable[[], Reals], box: Box | None, limits: Box | None, penalised: bool
) -> Pieces:
    """`values` gives the objective's elements at the start."""
    objective = terms[0].plain if len(terms) == 1 else None
    if isinstance(objective, str) and not (limits or box or terms[0].knee):
        pieces = _pieces_named(memory, objective, terms[0].size)
    else:
        pieces = memory.include(_joined(terms, limits, penalised))
        memory.blocks.append(pieces.weight)
        _complete(pieces, terms, values, box)
    find_lone(pieces)
    return pieces


def _complete(pieces: Pieces, terms: list[Term], values: Callable[[], Reals], box: Box | None) -> None:
    """Add the bounds, and an outer function or knees."""
    own, objective = pieces.terms, terms[0].plain if len(terms) == 1 else None
    if box is not None:
        above, below = (np.flatnonzero(np.isfinite(side) & (box.lower < box.upper)) for side in (box.upper, box.lower))
        pieces.fill(
            variable=np.concatenate([above, below]).astype(np.int32),
            slope=np.concatenate([pieces.slope, np.ones(above.size), -np.ones(below.size)]),
            offset=np.concatenate([pieces.offset, -box.upper[above], box.lower[below]]),
        )
        pieces.competing += pieces.variable.size
    if isinstance(objective, Objective) and objective.outer:
        start = pieces.start
        first = pieces.slope[: start[own]] * values()[pieces.element[: start[own]]]
        _attach_outer(pieces, objective.outer, np.maximum.reduceat(first, start[:own]))
    elif any(term.knee for term in terms):
        knee = np.concatenate([filled(term.groups, term.knee) for term in _in_order(terms)])
        pieces.fill(outer=outer_of_knees.address, knee=knee)
        pieces.competing += int(np.count_nonzero(knee == np.inf))  # a lone piece competes with zero
        _room_for_outer(pieces, own)


def _attach_outer(pieces: Pieces, outer: Outer, top: Reals) -> None:
    first = outer_derivatives(outer, top)
    if first is None:
        raise ValueError("the outer function or one of its derivatives is not finite at x0")
    if first[1].max() <= 1e-150 and not first[2].any():
        raise ValueError("the outer function must be increasing, but its gradient is zero at x0")
    size = first[2].size

    def evaluate(*words: int) -> None:
        z, h, w, hessian = (view(*words[i : i + 2]) for i in range(1, 9, 2))
        value, gradient, curvature = outer_derivatives(outer, z) or (np.inf, np.ones(z.size), np.zeros(size))
        if curvature.size != size:
            raise ValueError("the outer function's Hessian must keep its shape")
        h[0], w[:], hessian[:size] = value, gradient, curvature.ravel()

    pieces.fill(outer=pieces.keep(Callback(evaluate, 9)).address, full=size > top.size, posv=blas.routine("dposv"))
    _room_for_outer(pieces, size)


def _room_for_outer(pieces: Pieces, hessian: int) -> None:
    pieces.fill(z=np.zeros(pieces.groups), h=np.zeros(1), step=np.zeros(pieces.terms), matrix=np.zeros(hessian))


def choose_barrier(pieces: Pieces, barrier: int) -> None:
    routine: Any = centre_logarithmic if barrier == LOG and not pieces.outer else centre_barrier
    routine = centre_knees if barrier == LOG and pieces.outer and pieces.knee.size else routine
    pieces.barrier, pieces.centre = barrier, (centre_softmax if barrier == SOFTMAX else routine).address
