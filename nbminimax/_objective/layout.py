"""Laying out an objective, constraints and bounds as pieces."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._elements.source import Box, view
from .._native import Callback, Ints, Reals, filled
from .._sparse import blas
from .._sparse.analysis import starts_of
from .barriers import centre_barrier, centre_softmax
from .logarithmic import centre_logarithmic
from .objective import NAMED, Objective, Outer, outer_derivatives
from .pieces import LOG, SOFTMAX, Pieces, Point

P = TypeVar("P", bound=Point)


class Groups(NamedTuple):
    start: Ints
    element: Ints
    slope: Reals
    offset: Reals
    weight: Reals


def _named(name: str, count: int) -> tuple[Groups, dict[str, int]]:
    separate, slopes = NAMED[name]
    stride = len(slopes)
    members = stride if separate else stride * count
    start = np.arange(0, stride * count + 1, members, dtype=np.int32)
    slope = filled(stride * count, slopes[0])
    slope[stride - 1 :: stride] = slopes[-1]
    element = np.arange(count, dtype=np.int32).repeat(stride)
    groups = Groups(start, element, slope, np.zeros(slope.size), filled(start.size - 1, 1.0))
    pairs = count if name == "sum_abs" else 0
    return groups, {"pairs": pairs, "regular": count, "stride": stride, "competing": slope.size if members > 1 else 0}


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


def lay_out(
    objective: str | Objective, count: int, values: Callable[[], Reals], box: Box | None, limits: Box | None
) -> tuple[Pieces, Reals]:
    """The pieces, and the groups' weights. `values` gives the objective's `count` elements at the start."""
    groups, shortcuts = _named(objective, count) if isinstance(objective, str) else _general(objective)
    terms = groups.weight.size
    if limits is not None:
        groups = _with_penalties(groups, count, limits)
        shortcuts["competing"] += _competing(np.diff(groups.start[terms:]))
    start, element, slope, offset, weight = groups
    pieces = Pieces(
        groups=weight.size, terms=terms, start=start, element=element, slope=slope, offset=offset, **shortcuts
    )
    if box is not None:
        above, below = (np.flatnonzero(np.isfinite(side) & (box.lower < box.upper)) for side in (box.upper, box.lower))
        pieces.fill(
            variable=np.concatenate([above, below]).astype(np.int32),
            slope=np.concatenate([slope, np.ones(above.size), -np.ones(below.size)]),
            offset=np.concatenate([offset, -box.upper[above], box.lower[below]]),
        )
        pieces.competing += pieces.variable.size
    if isinstance(objective, Objective) and objective.outer:
        own = slice(start[terms])
        _attach_outer(pieces, objective.outer, np.maximum.reduceat(slope[own] * values()[element[own]], start[:terms]))
    return pieces, weight


def _attach_outer(pieces: Pieces, outer: Outer, top: Reals) -> None:
    first = outer_derivatives(outer, top)
    if first is None:
        raise ValueError("the outer function or one of its derivatives is not finite at x0")
    if first[1].max() <= 1e-150:
        raise ValueError("the outer function must be increasing, but its gradient is zero at x0")
    size = first[2].size

    def evaluate(*words: int) -> None:
        z, h, w, hessian = (view(*words[i : i + 2]) for i in range(0, 8, 2))
        value, gradient, curvature = outer_derivatives(outer, z) or (np.inf, np.ones(z.size), np.zeros(size))
        if curvature.size != size:
            raise ValueError("the outer function's Hessian must keep its shape")
        h[0], w[:], hessian[:size] = value, gradient, curvature.ravel()

    pieces.fill(
        outer=pieces.keep(Callback(evaluate, 8)).address,
        full=size > top.size,
        z=np.zeros(pieces.groups),
        h=np.zeros(1),
        step=np.zeros(top.size),
        matrix=np.zeros(size),
        posv=blas.routine("dposv"),
    )


def choose_barrier(pieces: Pieces, barrier: int) -> None:
    routine: Any = centre_logarithmic if barrier == LOG and not pieces.outer else centre_barrier
    pieces.bound_share = 1.0
    pieces.barrier, pieces.centre = barrier, (centre_softmax if barrier == SOFTMAX else routine).address


def new_point(kind: type[P], pieces: Pieces, weight: Reals, n: int, m: int) -> P:
    point = kind(x=np.empty(n), f=np.empty(m), s=np.zeros(pieces.slope.size), w=weight, by_group=weight.size)
    if pieces.outer:
        point.fill(w=weight.copy(), hessian=np.zeros(pieces.matrix.size))
    return point
