"""Element Hessians by differences of gradients (NM), taken anew each time or kept while they still hold."""

from functools import cache

import numpy as np

from ..._native import Ints, Memory, Reals, builder, ints, invoke, kernel, reals, record, short
from ..._native.templates import indented, written_out
from ..._sparse.packed import packed_times
from ..._sparse.rows import Pattern
from ..._sparse.vectors import EPS, combine, copy, fill, fill_irregular
from ..source import GRADIENTS, VALUES, Box, Source, sweep
from .differences import DifferenceGradients, add_colours, place_of_colour, wrapping
from .kept import Kept, add_history, add_matrices, hand_over, inner_gradients, room_to_keep
from .precision import SINGLE

DRIFT = 0.003  # the part of an element's change of gradient that its kept Hessian may fail to predict
WRITTEN_OUT = 4  # variables of an element, up to which loops over them cost more than their arithmetic


@record
class DifferenceHessians(Kept):
    unit: Reals  # by variable: its typical size
    precision: float  # the step, as a part of that size
    relative: float  # the least step, as a part of |x|
    noise: float  # the relative error of a gradient
    needed: Reals  # by element: the factor on its differences; 0 if it needs none
    wanted: Ints  # the elements that need some
    place: Ints  # for each of those: which of its variables the probe moves, or -1
    shifted: Reals  # the Jacobian at the probe
    step: Reals
    differ: int  # the routine that takes the differences
    review: int  # and the one that finds which kept matrices need them
    f: Reals  # for those of values: the values at x, at a probe, and by entry of J, with that variable moved
    f_probe: Reals


@builder
def _furnish(memory: Memory, h: DifferenceHessians) -> None:
    add_colours(memory, h)
    h.needed, h.wanted, h.place = reals(memory, h.count), ints(memory, h.count), ints(memory, h.count)
    h.shifted, h.step = reals(memory, h.indices.size), reals(memory, h.probe.size)


def with_difference_hessians(
    inner: Source, pattern: Pattern, box: Box, unit: Reals, keep: bool, single: bool = False
) -> DifferenceHessians:
    source = DifferenceHessians(unit=unit, precision=1e-8, relative=1e-8, noise=100 * EPS)
    memory, _ = wrapping(source, inner, pattern, box)
    _furnish(memory, source)
    if isinstance(inner, DifferenceGradients):  # noisier gradients need a longer step
        source.fill(unit=inner.step, precision=5.0 if single else 10.0, noise=1e-4 if single else 1e-8)
        source.fill(differ=_of_values.address, f=np.empty(pattern.m), f_probe=np.empty(pattern.m))
        source.relative = 1e-2 if single else source.relative
    else:
        source.differ = _of_gradients.address
        if single:
            source.fill(precision=3e-4, relative=3e-4, noise=10 * SINGLE)
    if keep and room_to_keep(pattern):
        source.hessians, source.review = _kept_hessians.address, _reviewer(min(pattern.widest, WRITTEN_OUT))
        add_matrices(memory, source, pattern)
    elif keep:
        source.hessians = _curved_hessians.address
        add_history(memory, source, 0)
    else:
        source.hessians = _fresh_hessians.address
    return source


@kernel
def _needed_place(h: DifferenceHessians, k: int, c: int) -> int:
    a = place_of_colour(h, k, c) if h.needed[k] != 0 else -1
    return a if a >= 0 and h.step[h.indices[h.indptr[k] + a]] != 0 else -1


@kernel
def _choose_steps(h: DifferenceHessians, x: Reals, stretch: float) -> None:
    for j in range(x.size):
        size = stretch * max(h.precision * h.unit[j], h.relative * abs(x[j]))
        above, below = h.upper[j] - x[j], x[j] - h.lower[j]
        h.step[j] = (x[j] + (min(size, above / 3) if above >= min(below, 3 * size) else -min(size, below / 3))) - x[j]


@kernel
def _shifted_gradients(h: DifferenceHessians, wanted: Ints, c: int) -> None:
    """At the probe, for those that have a variable of colour c. Neighbours among them are swept together."""
    first = last = 0
    for i in short(0, wanted.size):
        h.place[i] = _needed_place(h, wanted[i], c)
        if h.place[i] < 0:
            continue
        if wanted[i] > last > first and not h.inner.whole:
            sweep(h.inner, GRADIENTS, first, last, h.probe, h.shifted)
        first, last = wanted[i] if wanted[i] > last else first, wanted[i] + 1
    if last > first:
        sweep(h.inner, GRADIENTS, 0 if h.inner.whole else first, h.count if h.inner.whole else last, h.probe, h.shifted)


@kernel
def _of_gradients(h: DifferenceHessians, x: Reals, jacobian: Reals, target: Reals, start: Ints) -> None:
    """Add needed[k] times element k's symmetrised differences to `target`, from start[k] on."""
    _choose_steps(h, x, 1.0)
    count, noise = 0, h.noise
    for k in short(0, h.count):
        h.wanted[count], count = k, count + int(h.needed[k] != 0)
    for c in range(h.colours):
        for j in range(x.size):
            h.probe[j] = x[j] + h.step[j] if h.colour[j] == c else x[j]
        _shifted_gradients(h, h.wanted[:count], c)
        for i in short(0, count):
            k, b = h.wanted[i], h.place[i]
            if b < 0:
                continue
            p = h.indptr[k]
            half, t = 0.5 * h.needed[k] / h.step[h.indices[p + b]], start[k] + (b * (b + 1) >> 1)
            for a in short(0, h.indptr[k + 1] - p):
                change = h.shifted[p + a] - jacobian[p + a]
                # Curvature that is mere noise would hide the valleys of nearly dependent columns.
                entry = 0.0 if abs(change) <= noise * abs(jacobian[p + a]) else half * change
                target[t] += 2 * entry if a == b else entry
                t += 1 if a < b else a + 1


@kernel
def _values_at(h: DifferenceHessians, x: Reals, c: int, e: int, f: Reals) -> None:
    """With the variables of colour c moved by a step, and those of colour e too."""
    for j in range(x.size):
        h.probe[j] = x[j] + ((h.colour[j] == c) + (h.colour[j] == e)) * h.step[j]
    sweep(h.inner, VALUES, 0, h.count, h.probe, f)


@kernel
def _of_values(h: DifferenceHessians, x: Reals, jacobian: Reals, target: Reals, start: Ints) -> None:
    """The same from second differences of values. That takes a sweep for each pair of colours that meet."""
    _choose_steps(h, x, 1.0)
    _values_at(h, x, -1, -1, h.f)
    for c in range(h.colours):
        for e in range(-1, c + 1):
            swept = False
            for k in range(h.count):
                a, p = _needed_place(h, k, c), h.indptr[k]
                b = _needed_place(h, k, e) if e >= 0 and a >= 0 else a
                if b < 0:
                    continue
                if not swept:
                    _values_at(h, x, c, e, h.f_probe)
                swept = True
                if e < 0:
                    h.shifted[p + a] = h.f_probe[k]
                    continue
                change, terms = (h.f_probe[k] - h.shifted[p + a]) - (h.shifted[p + b] - h.f[k]), abs(h.f[k])
                for t in short(p, h.indptr[k + 1]):
                    terms += abs(jacobian[t] * x[h.indices[t]])
                if abs(change) > 2 * h.noise * h.noise * terms + 4 * EPS * terms:
                    high, area = max(a, b), h.step[h.indices[p + a]] * h.step[h.indices[p + b]]
                    target[start[k] + high * (high + 1) // 2 + min(a, b)] += h.needed[k] * change / area


@kernel
def _fresh_hessians(h: DifferenceHessians, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    inner_gradients(h, x, out)
    copy(h.needed, h.y)
    invoke(h.differ, h, x, out, h.curvature, h.offset)


@kernel
def _first_look(h: DifferenceHessians, x: Reals) -> None:
    """Take gradients at a point nearby, in place of those of an earlier call. They show which elements are linear."""
    _choose_steps(h, x, 100.0)
    fill_irregular(h.x, 0.5, 1.0)
    for j in range(x.size):
        h.x[j] = x[j] + h.step[j] * h.x[j]
    inner_gradients(h, h.x, h.jacobian)


@kernel
def _changes(h: DifferenceHessians, k: int, jacobian: Reals) -> bool:
    """Whether element k's gradient has changed by more than noise."""
    change, size = 0.0, 0.0
    for p in short(h.indptr[k], h.indptr[k + 1]):
        change += h.unit[h.indices[p]] * abs(jacobian[p] - h.jacobian[p])
        size += h.unit[h.indices[p]] * abs(jacobian[p])
    return not change <= h.noise * size


@kernel
def _curved_hessians(h: DifferenceHessians, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    """Fresh differences, but not for elements whose gradients are still those of the first look."""
    if h.calls == 0:
        _first_look(h, x)
    inner_gradients(h, x, out)
    for k in range(h.count):
        h.needed[k] = h.y[k] if _changes(h, k, out) else 0.0
    invoke(h.differ, h, x, out, h.curvature, h.offset)
    h.calls += 1


@kernel
def _judge(h: DifferenceHessians, k: int, error: float, change: float, size: float) -> bool:
    """Whether element k's matrix has failed to predict the change of its gradient. If so, it is dropped."""
    noise = h.noise * size
    if error <= DRIFT * change + noise:
        h.needed[k], h.stale = 0.0, h.stale | (error > DRIFT**2 * change + noise)
        return False
    for t in short(h.start[k], h.start[k + 1]):
        h.matrices[t] = 0.0
    h.needed[k] = 1.0
    return True


@kernel
def _misprediction(h: DifferenceHessians, k: int, jacobian: Reals) -> tuple[float, float, float]:
    p, q, error, change, size = h.indptr[k], h.indptr[k + 1] - h.indptr[k], 0.0, 0.0, 0.0
    for a in short(0, q):
        h.s[a] = h.step[h.indices[p + a]]
    packed_times(h.matrices[h.start[k] :], h.s[:q], h.product)
    for a in short(0, q):
        unit, own = h.unit[h.indices[p + a]], jacobian[p + a] - h.jacobian[p + a]
        error += unit * abs(own - h.product[a])
        change, size = change + unit * abs(own), size + unit * abs(jacobian[p + a])
    return error, change, size


@cache
def _reviewer(widest: int) -> int:
    """The routine that judges all elements after the `step`, and tells whether any matrix was dropped.

    It has `_misprediction` written out for the widths from 2 to `widest`.
    """
    cases = []
    for q in range(2, widest + 1):
        own = range(q)
        products = [
            " + ".join(f"h.matrices[t + {max(a, b) * (max(a, b) + 1) // 2 + min(a, b)}] * s{b}" for b in own)
            for a in own
        ]
        lines = [
            *(f"j = h.indices[p + {a}]; s{a}, u{a}, g{a} = h.step[j], h.unit[j], jacobian[p + {a}]" for a in own),
            *(f"c{a} = g{a} - h.jacobian[p + {a}]" for a in own),
            "error = " + " + ".join(f"u{a} * abs(c{a} - ({products[a]}))" for a in own),
            "change = " + " + ".join(f"u{a} * abs(c{a})" for a in own),
            "size = " + " + ".join(f"u{a} * abs(g{a})" for a in own),
        ]
        cases += [f"elif q == {q}:", *indented(lines)]
    each = [
        "p, q, t = h.indptr[k], h.indptr[k + 1] - h.indptr[k], h.start[k]",
        f"if not 2 <= q <= {widest}: error, change, size = misprediction(h, k, jacobian)",
        *cases,
        "dropped |= int(judge(h, k, error, change, size))",
    ]
    body = [
        "dropped, error, change, size = 0, 0.0, 0.0, 0.0",
        "for k in short(0, h.count):",
        *indented(each),
        "return dropped",
    ]
    named = {
        "Own": DifferenceHessians,
        "Reals": Reals,
        "short": short,
        "judge": _judge,
        "misprediction": _misprediction,
    }
    return written_out(__name__, f"review_{widest}", "(h: Own, jacobian: Reals) -> int", body, **named).address


@kernel
def _kept_hessians(h: DifferenceHessians, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    if h.calls == 0:
        fill(h.matrices, 0.0)
        _first_look(h, x)
    inner_gradients(h, x, out)
    combine(h.step, x, -1.0, h.x)
    if invoke(h.review, h, out):
        invoke(h.differ, h, x, out, h.matrices, h.start)
    h.stale &= h.calls > 0
    hand_over(h, h.y, x, out)
