"""Partitioned variable metric (VM): each element keeps a small matrix B, updated from its own step.

B stands for the Hessian of ±f_k, with the sign of the element's multiplier. Where that many matrices would take too
much room, each block of elements with the same variables keeps one instead, for its part of the Lagrangian.
"""

import math

import numpy as np

from ..._native import Reals, kernel, record, short
from ..._sparse.packed import packed_identity, packed_times, packed_update
from ..._sparse.rows import Pattern
from ..._sparse.vectors import add, copy, dot, fill, scale
from ..source import Box, Source
from .differences import wrapping
from .kept import Kept, add_history, add_matrices, hand_over, inner_gradients, secant

SCALING = 0.5, 4.0  # the ratios sᵀBs / sᵀy that count as moderate


@record
class QuasiNewton(Kept):
    sign: Reals
    weight: Reals
    updated: Reals  # by element: 1 once its matrix is no longer the first guess
    rank_one: bool  # use the symmetric rank-one update, which can follow negative curvature
    may_switch: bool  # turn to that update once half of the elements show negative curvature


def with_quasi_newton(inner: Source, pattern: Pattern, box: Box, rank_one: bool, may_switch: bool) -> QuasiNewton:
    source = QuasiNewton(
        hessians=_hessians.address,
        sign=np.ones(pattern.m),
        weight=np.ones(pattern.m),
        updated=np.zeros(pattern.m),
        rank_one=rank_one,
        may_switch=may_switch,
    )
    add_matrices(*wrapping(source, inner, pattern, box), pattern)
    return source


def with_block_updates(inner: Source, pattern: Pattern, box: Box, curvature: Reals) -> Kept:
    source = Kept(hessians=_block_hessians.address)
    add_history(*wrapping(source, inner, pattern, box), curvature.size)
    return source


@kernel
def _rank_one(b: Reals, s: Reals, missed: Reals) -> None:
    """The symmetric update, for the part of the change of gradient that B s has missed."""
    along = dot(s, missed)
    if abs(along) > 1e-4 * math.sqrt(dot(s, s) * dot(missed, missed)):
        packed_update(b, 1.0, 1 / along, missed, 0.0, missed)


@kernel
def _block_hessians(h: Kept, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    inner_gradients(h, x, out)
    k = 0
    while k < h.count:
        at, columns = h.offset[k], h.indices[h.indptr[k] : h.indptr[k + 1]]
        q = columns.size
        b, s, missed = h.matrices[at : at + q * (q + 1) // 2], h.s[:q], h.change[:q]
        for a in short(0, q):
            s[a] = x[columns[a]] - h.x[columns[a]]
        packed_times(b, s, h.product)
        scale(missed, -1.0, h.product)
        while k < h.count and h.offset[k] == at and h.indptr[k + 1] - h.indptr[k] == q:
            add(missed, h.y[k], out[h.indptr[k] :])
            add(missed, -h.y[k], h.jacobian[h.indptr[k] :])
            k += 1
        if h.calls:
            _rank_one(b, s, missed)
        else:
            fill(b, 0.0)
        add(h.curvature[at : at + b.size], 1.0, b)
    copy(h.x, x)
    copy(h.jacobian, out)
    h.calls += 1


@kernel
def _learn(h: QuasiNewton, k: int, q: int) -> bool:
    """Update element k's matrix from its secant. Returns whether the element curves downwards."""
    b, s, y, bs = h.matrices[h.start[k] :], h.s[:q], h.change[:q], h.product[:q]
    sy, sbs, ss, yy = h.sign[k] * dot(s, y), dot(s, bs), dot(s, s), dot(y, y)
    if ss == 0:
        return False
    if yy == 0 and not h.updated[k]:
        packed_identity(b, q, 0.0)  # linear so far
    elif h.rank_one:
        for a in short(0, q):
            y[a] = h.sign[k] * y[a] - bs[a]
        _rank_one(b, s, y)
        h.updated[k] = 1.0
    elif sy > 1e-8 * math.sqrt(ss * yy):
        if sbs <= 0:
            packed_identity(b, q, 1.0)
            bs, sbs = s, ss
        gamma = sbs / sy if not h.updated[k] or SCALING[0] <= sbs / sy <= SCALING[1] else 1.0
        packed_update(b, 1 / gamma, -1 / (gamma * sbs), bs, 1 / sy, y)
        h.updated[k] = 1.0
    return sy < 0


@kernel
def _hessians(h: QuasiNewton, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    inner_gradients(h, x, out)
    downwards = 0
    for k in range(h.count):
        if not h.rank_one or h.calls == 0:  # the rank-one update learns the Hessian of one sign, and keeps to it
            h.sign[k] = -1.0 if h.y[k] < 0 else 1.0
        h.weight[k] = h.sign[k] * h.y[k]
        if h.calls == 0:
            h.updated[k] = 0.0
            packed_identity(h.matrices[h.start[k] :], h.indptr[k + 1] - h.indptr[k], 0.0 if h.rank_one else 1.0)
        elif _learn(h, k, secant(h, k, x, out)):
            downwards += 1
    h.rank_one = h.rank_one or (h.may_switch and 2 * downwards >= h.count)
    hand_over(h, h.weight, x, out)
