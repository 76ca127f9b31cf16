"""Partitioned variable metric (VM): each element keeps a small matrix B, updated from its own step.

B stands for the Hessian of ±f_k, with the sign of the element's multiplier.
"""

import math

import numpy as np

from .._native import Reals, kernel, record, short
from .._sparse.packed import packed_identity, packed_update
from .._sparse.rows import Pattern
from .._sparse.vectors import dot
from .difference_hessians import Kept, hand_over, inner_gradients, kept_fields, secant
from .differences import wrapper_fields
from .source import Box, Source

SCALING = 0.5, 4.0  # the ratios sᵀBs / sᵀy that count as moderate


@record
class QuasiNewton(Kept):
    sign: Reals
    weight: Reals
    updated: Reals  # by element: 1 once its matrix is no longer the first guess
    rank_one: bool  # use the symmetric rank-one update, which can follow negative curvature
    may_switch: bool  # turn to that update once half of the elements show negative curvature


def with_quasi_newton(inner: Source, pattern: Pattern, box: Box, rank_one: bool, may_switch: bool) -> QuasiNewton:
    return QuasiNewton(
        hessians=_hessians.address,
        sign=np.ones(pattern.m),
        weight=np.ones(pattern.m),
        updated=np.zeros(pattern.m),
        rank_one=rank_one,
        may_switch=may_switch,
        **wrapper_fields(inner, pattern, box),
        **kept_fields(pattern),
    )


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
        if abs(sy - sbs) > 1e-4 * math.sqrt(ss * dot(y, y)):
            packed_update(b, 1.0, 1 / (sy - sbs), y, 0.0, y)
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
            packed_identity(h.matrices[h.start[k] :], h.indptr[k + 1] - h.indptr[k], 1.0)
        elif _learn(h, k, secant(h, k, x, out)):
            downwards += 1
    h.rank_one = h.rank_one or (h.may_switch and 2 * downwards >= h.count)
    hand_over(h, h.weight, x, out)
