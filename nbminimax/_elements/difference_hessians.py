"""Element Hessians by differences of gradients (NM), taken anew each time or kept while they still hold."""

import numpy as np

from .._native import Ints, Reals, kernel, record, short, zeros
from .._sparse.analysis import packed_starts
from .._sparse.packed import packed_times
from .._sparse.rows import Pattern
from .._sparse.vectors import EPS, copy, fill
from .differences import DifferenceGradients, Wrapper, colour_fields, wrapper_fields
from .source import GRADIENTS, Box, Source, sweep

DRIFT = 0.003  # the part of an element's change of gradient that its kept Hessian may fail to predict
MOST_KEPT = 40_000_000  # numbers; beyond that, nothing is kept for each element


@record
class Kept(Wrapper):
    """A wrapper that keeps a matrix for each element, and the point and gradients of the last call."""

    start: Ints  # where each element's packed matrix begins in `matrices`
    matrices: Reals
    x: Reals
    jacobian: Reals
    calls: int
    s: Reals  # for one element: its step, its change of gradient, and its matrix times the step
    change: Reals
    product: Reals


@record
class DifferenceHessians(Kept):
    unit: Reals  # by variable: its typical size
    precision: float  # the step, as a part of that size
    noise: float  # the relative error of a gradient
    needed: Reals  # by element: the factor on its differences; 0 if it needs none
    shifted: Reals  # the Jacobian at the probe
    step: Reals


def kept_fields(pattern: Pattern) -> dict:
    start = packed_starts(pattern.widths)
    fields = {"start": start, "matrices": np.zeros(start[-1]), "x": np.zeros(pattern.n)}
    return fields | zeros(pattern.indices.size, "jacobian") | zeros(pattern.widths.max(), "s change product")


def with_difference_hessians(inner: Source, pattern: Pattern, box: Box, unit: Reals, keep: bool) -> DifferenceHessians:
    source = DifferenceHessians(
        unit=unit,
        precision=1e-8,
        noise=100 * EPS,
        needed=np.ones(pattern.m),
        shifted=np.empty(pattern.indices.size),
        step=np.empty(pattern.n),
        **wrapper_fields(inner, pattern, box),
        **colour_fields(pattern),
    )
    if isinstance(inner, DifferenceGradients):  # noisier gradients need a longer step
        source.fill(unit=inner.step, precision=10.0, noise=1e-9)
    if keep and pattern.widths @ (pattern.widths + 1.0) <= 2 * MOST_KEPT:
        source.fill(hessians=_kept_hessians.address, **kept_fields(pattern))
    else:
        source.hessians = _fresh_hessians.address
    return source


@kernel
def secant(h: Kept, k: int, x: Reals, jacobian: Reals) -> int:
    """Set `s`, `change` and `product` for element k; returns its number of variables."""
    p, q = h.indptr[k], h.indptr[k + 1] - h.indptr[k]
    for b in short(0, q):
        h.s[b], h.change[b] = x[h.indices[p + b]] - h.x[h.indices[p + b]], jacobian[p + b] - h.jacobian[p + b]
    packed_times(h.matrices[h.start[k] :], h.s[:q], h.product)
    return q


@kernel
def hand_over(h: Kept, weight: Reals, x: Reals, jacobian: Reals) -> None:
    """Add the weighted matrices to the curvature, and remember the point."""
    for k in range(h.count):
        shift, factor = h.offset[k] - h.start[k], weight[k]
        for t in short(h.start[k], h.start[k + 1]):
            h.curvature[shift + t] += factor * h.matrices[t]
    copy(h.x, x)
    copy(h.jacobian, jacobian)
    h.calls += 1


@kernel
def _place_of_colour(h: DifferenceHessians, k: int, c: int) -> int:
    if h.needed[k] != 0:
        for p in short(h.indptr[k], h.indptr[k + 1]):
            if h.colour[h.indices[p]] == c:
                return p - h.indptr[k] if h.step[h.indices[p]] != 0 else -1
    return -1


@kernel
def _add_differences(h: DifferenceHessians, x: Reals, jacobian: Reals, target: Reals, start: Ints) -> None:
    """Add needed[k] times element k's symmetrised differences to `target`, from start[k] on."""
    for j in range(x.size):
        size = max(h.precision * h.unit[j], min(h.precision, 1e-8) * abs(x[j]))
        above, below = h.upper[j] - x[j], x[j] - h.lower[j]
        h.step[j] = (x[j] + (min(size, above / 2) if above >= min(below, 2 * size) else -min(size, below / 2))) - x[j]
    for c in range(h.colours):
        for j in range(x.size):
            h.probe[j] = x[j] + h.step[j] if h.colour[j] == c else x[j]
        first = 0
        while first < h.count:
            last = first
            while last < h.count and _place_of_colour(h, last, c) >= 0:
                last += 1
            if last > first and h.inner.whole:
                first, last = 0, h.count
            if last > first:
                sweep(h.inner, GRADIENTS, first, last, h.probe, h.shifted)
            for k in range(first, last):
                b, p = _place_of_colour(h, k, c), h.indptr[k]
                if b >= 0:
                    half = 0.5 * h.needed[k] / h.step[h.indices[p + b]]
                    for a in short(0, h.indptr[k + 1] - p):
                        high, entry = max(a, b), half * (h.shifted[p + a] - jacobian[p + a])
                        target[start[k] + high * (high + 1) // 2 + min(a, b)] += 2 * entry if a == b else entry
            first = last + 1


@kernel
def _fresh_hessians(h: DifferenceHessians, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    copy(h.probe, x)
    sweep(h.inner, GRADIENTS, 0, h.count, h.probe, out)
    copy(h.needed, h.y)
    _add_differences(h, x, out, h.curvature, h.offset)


@kernel
def _kept_hessians(h: DifferenceHessians, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    copy(h.probe, x)
    sweep(h.inner, GRADIENTS, 0, h.count, h.probe, out)
    stale = 0
    for k in range(h.count):
        error, allowed = 0.0, 0.0
        for a in short(0, secant(h, k, x, out)):
            unit = h.unit[h.indices[h.indptr[k] + a]]
            error += unit * abs(h.change[a] - h.product[a])
            allowed += unit * (DRIFT * abs(h.change[a]) + h.noise * abs(out[h.indptr[k] + a]))
        h.needed[k] = 0.0 if h.calls and error <= allowed else 1.0
        if h.needed[k]:
            fill(h.matrices[h.start[k] : h.start[k + 1]], 0.0)
            stale += 1
    if stale:
        _add_differences(h, x, out, h.matrices, h.start)
    hand_over(h, h.y, x, out)
