"""The net beneath automatic derivatives: their slopes and curvatures along a direction, against differences of values.

Automatic derivatives are those of the code as it ran, and a special branch at a tie or a knot can have others than the
function. Central differences with one step clear nearly all calls. Each of the rest goes down a ladder of shorter
steps, with differences to either side. It is refuted only if those agree with each other far better than with the
claim, along three directions. So noise, truncation and kinks, which make the differences disagree, raise no alarm.
"""

import math
from typing import Annotated

import numpy as np

from ..._native import Aborted, Ints, Reals, Record, kernel, record, short
from ..._sparse.rows import Pattern
from ..._sparse.vectors import EPS
from ..source import GRADIENTS, HESSIANS, VALUES, Box, ByElement, ByVariable, Source, sweep_part
from .tape import WroteToX

STEP = 2e-4  # of a direction that has the size of x, or of 1
RUNG, RUNGS = 6.3, 10  # the factor between two steps of the ladder, and their number
DIRECTIONS = 3
SLOPE_TOLERANCE, BEND_TOLERANCE = 1e-5, 1e-3  # relative to the sizes of the terms that make up a claim
SWALLOWED = 1e-7  # a change that rounding inside the function may hide altogether
CHUNK = 2048  # the least room for the Hessians of one sweep
CLEARED, OPEN, REFUTED = range(3)

ByCall = Annotated[Reals, "by_call"]
ByClaim = Annotated[Reals, "by_claim"]  # the slope of call c at 2 c, and its bend at 2 c + 1


@record
class Net(Record):
    """The outputs of a call are judged together, as their sum with the weights `y`."""

    source: Source
    order: int
    step: float
    lower: Reals
    upper: Reals
    point: ByVariable
    v: ByVariable
    probe: ByVariable
    f: ByElement
    f_ahead: ByElement
    f_behind: ByElement
    y: ByElement
    offset: Ints
    jacobian: Reals
    curvature: Reals
    suspects: Ints  # calls, in increasing order
    claim: ByClaim
    terms: ByClaim
    spread: ByClaim  # of the differences at the last rung, or -1
    trust: ByClaim  # it grows with each rung at which the spread falls as truncation does
    noise: ByCall  # the rounding error of a value
    forward: ByCall  # the one-sided slopes at the last rung
    backward: ByCall
    fault: ByCall  # the order that was refuted, or 0


def new_net(source: Source, order: int, pattern: Pattern, box: Box) -> Net:
    """For the source's derivatives up to this order. It points the source's curvature at memory of its own."""
    calls, widest = pattern.m // source.outputs, pattern.widest if order == HESSIANS else 0
    net = Net(
        source=source,
        order=order,
        step=STEP,
        lower=box.lower,
        upper=box.upper,
        offset=np.empty(pattern.m, np.int32),
        jacobian=np.empty(pattern.indices.size),
        curvature=np.empty(max(widest * (widest + 1) // 2, CHUNK)),
        suspects=np.empty(calls, np.int32),
        by_variable=pattern.n,
        by_element=pattern.m,
        by_call=calls,
        by_claim=2 * calls,
    )
    source.fill(y=net.y, offset=net.offset, curvature=net.curvature)
    return net


def first_refuted(
    source: Source, order: int, pattern: Pattern, box: Box, x: Reals, sample: int
) -> tuple[int, int] | None:
    """The order of a derivative that is wrong at x, and its element, among about `sample` calls."""
    y, offset, curvature = source.y, source.offset, source.curvature
    net = new_net(source, order, pattern, box)
    try:
        for _ in range(3):
            try:
                call = refute(net, x, max(net.suspects.size // sample, 1))
                return None if call < 0 else (int(net.fault[call]), call * source.outputs)
            except Aborted as raised:
                if isinstance(raised.error, WroteToX | MemoryError):
                    raise
                source.progress[0], net.step = -1, net.step / 1000  # the function refuses points that far away
        return None
    finally:
        source.fill(y=y, offset=offset, curvature=curvature)


@kernel
def scattered(i: int) -> float:
    """A number of either sign, between 0.5 and 1 in size, with no relation to that of any other i."""
    mixed = (i + 1) * 0x5851F42D4C957F2D
    mixed = (mixed ^ (mixed >> 29)) * 0x2545F4914F6CDD1D
    share = (mixed >> 40) / 2**24
    return share + (0.5 if share >= 0 else -0.5)


@kernel
def _aim(net: Net, x: Reals, turn: int) -> None:
    """Choose the direction. The point is x, unless that is too near a bound for steps to both sides."""
    for j in range(x.size):
        size = min(max(abs(x[j]), 1.0), (net.upper[j] - net.lower[j]) / (4 * net.step))
        margin = 1.5 * net.step * size
        net.point[j] = min(max(x[j], net.lower[j] + margin), net.upper[j] - margin)
        net.v[j] = size * scattered(DIRECTIONS * j + turn)


@kernel
def _sweep(net: Net, order: int, first: int, last: int, out: Reals) -> None:
    """At the probe, for the suspects first to last."""
    outputs = net.source.outputs
    while first < last:
        end = last if net.suspects[last - 1] - net.suspects[first] == last - 1 - first else first + 1
        while end < last and net.suspects[end] == net.suspects[end - 1] + 1:
            end += 1
        sweep_part(
            net.source, order, net.suspects[first] * outputs, (net.suspects[end - 1] + 1) * outputs, 0, net.probe, out
        )
        first = end


@kernel
def _evaluate(net: Net, count: int, h: float, out: Reals) -> None:
    for j in range(net.probe.size):
        net.probe[j] = net.point[j] + h * net.v[j] if h != 0 else net.point[j]
    _sweep(net, VALUES, 0, count, out)


@kernel
def _weigh(net: Net, call: int) -> None:
    """Let all outputs that have moved count about alike."""
    first, last, most = call * net.source.outputs, (call + 1) * net.source.outputs, 0.0
    for k in short(first, last):
        net.y[k] = abs(net.f_ahead[k] - net.f[k]) + abs(net.f_behind[k] - net.f[k])
        most = max(most, net.y[k])
    net.noise[call] = SWALLOWED * (1 + abs(net.f[first])) if most == 0 else 0.0
    for k in short(first, last):
        if last - first == 1 or most == 0:
            net.y[k] = 1.0
        elif net.y[k] > 0:
            net.y[k] = scattered(k) * min(most / net.y[k], 1e6)


@kernel
def bend_along(packed: Reals, own: Ints, v: Reals, sizes: bool) -> float:
    """vᵀ H v for a Hessian over the variables `own`, or else the sum of the `sizes` of its terms."""
    total, t = 0.0, 0
    for b in short(0, own.size):
        for a in short(0, b + 1):
            term = packed[t + a] * v[own[a]] * v[own[b]] * (1 if a == b else 2)
            if abs(term) < math.inf:  # the method takes any other for zero
                total += abs(term) if sizes else term
        t += b + 1
    return total


@kernel
def _note_claims(net: Net, call: int) -> None:
    indptr, first, last = net.source.indptr, call * net.source.outputs, (call + 1) * net.source.outputs
    own = net.source.indices[indptr[first] : indptr[first + 1]]
    slope = slope_terms = bend = bend_terms = size = 0.0
    for k in short(first, last):
        size += abs(net.y[k] * net.f[k])
        for a in short(0, own.size):
            term = net.y[k] * net.jacobian[indptr[k] + a] * net.v[own[a]]
            slope, slope_terms = slope + term, slope_terms + abs(term)
    if net.order == HESSIANS:
        packed = net.curvature[net.offset[first] :]
        bend, bend_terms = bend_along(packed, own, net.v, False), bend_along(packed, own, net.v, True)
    slope_terms = slope_terms if slope_terms < math.inf else 0.0
    net.claim[2 * call], net.terms[2 * call] = slope, slope_terms
    net.claim[2 * call + 1], net.terms[2 * call + 1] = bend, bend_terms
    net.noise[call] += 10 * EPS * (size + slope_terms)


@kernel
def _take_claims(net: Net, count: int) -> None:
    """Differentiate at the probe, as many suspects at a time as have room for their Hessians."""
    indptr, outputs, first = net.source.indptr, net.source.outputs, 0
    while first < count:
        last = used = 0
        for i in short(first, count):
            k = net.suspects[i] * outputs
            q = indptr[k + 1] - indptr[k] if net.order == HESSIANS else 0
            if used + q * (q + 1) // 2 > net.curvature.size:
                break
            _weigh(net, net.suspects[i])
            for output in short(k, k + outputs):
                net.offset[output] = used
            last, used = i + 1, used + q * (q + 1) // 2
        for t in range(used):
            net.curvature[t] = 0.0
        _sweep(net, net.order, first, last, net.jacobian)
        for i in short(first, last):
            _note_claims(net, net.suspects[i])
        first = last


@kernel
def _take_slopes(net: Net, call: int, h: float) -> None:
    ahead = behind = 0.0
    for k in short(call * net.source.outputs, (call + 1) * net.source.outputs):
        ahead += net.y[k] * (net.f_ahead[k] - net.f[k])
        behind += net.y[k] * (net.f[k] - net.f_behind[k])
    net.forward[call], net.backward[call] = ahead / h, behind / h


@kernel
def _screen(net: Net, call: int, h: float) -> bool:
    """Whether central differences bear the claims out."""
    _take_slopes(net, call, h)
    forward, backward, noise = net.forward[call], net.backward[call], net.noise[call] / h
    if not noise < math.inf:  # a value is missing
        return True
    allowed = SLOPE_TOLERANCE * net.terms[2 * call] + noise
    if not abs(0.5 * (forward + backward) - net.claim[2 * call]) <= allowed + 0.01 * abs(forward - backward):
        return False
    allowed += BEND_TOLERANCE * net.terms[2 * call + 1] + 4 * noise / h
    return net.order == GRADIENTS or abs((forward - backward) / h - net.claim[2 * call + 1]) <= allowed


@kernel
def _judge(net: Net, i: int, a: float, b: float, c: float, d: float, allowed: float, noise: float) -> int:
    """Claim i, given four differences."""
    low, high, before = min(min(a, b), min(c, d)), max(max(a, b), max(c, d)), net.spread[i]
    if not abs(a + b + c + d) < math.inf:
        return OPEN
    net.spread[i] = spread = high - low
    if before >= 0:
        net.trust[i] = net.trust[i] + 1 if before / RUNG**2.2 < spread < before / 2 else -2.0
    distance = max(low - net.claim[i], net.claim[i] - high) - allowed - noise
    if distance <= 2 * spread:
        return CLEARED
    resolved = net.trust[i] >= 2 or (net.trust[i] >= 0 and spread <= 0.01 * max(abs(low), abs(high)) + noise)
    return REFUTED if resolved and not distance <= 100 * spread else OPEN


@kernel
def _descend(net: Net, call: int, h: float) -> bool:
    """Take the rung with step h. Returns whether the call is still in doubt."""
    forward, backward, noise, terms = net.forward[call], net.backward[call], net.noise[call] / h, net.terms[2 * call]
    _take_slopes(net, call, h)
    allowed = SLOPE_TOLERANCE * terms
    slope = _judge(net, 2 * call, forward, backward, net.forward[call], net.backward[call], allowed, noise)
    if slope == CLEARED and net.spread[2 * call] > 0.1 * terms + 0.01:  # the steps are too long to say anything
        slope = OPEN
    bend, gap, central = CLEARED, (RUNG - 1) * h / 2, (forward - backward) / (RUNG * h)
    if net.order == HESSIANS:
        right, left = (forward - net.forward[call]) / gap, (net.backward[call] - backward) / gap
        allowed += BEND_TOLERANCE * net.terms[2 * call + 1]
        bend = _judge(net, 2 * call + 1, right, left, central, central, allowed, 2 * noise / gap)
    net.fault[call] = GRADIENTS if slope == REFUTED else HESSIANS if slope == CLEARED and bend == REFUTED else 0
    return net.fault[call] == 0 and (slope == OPEN or bend == OPEN)


@kernel
def _try_direction(net: Net, count: int) -> None:
    """Set the `fault` of each suspect."""
    h = net.step
    for rung in short(0, RUNGS):
        _evaluate(net, count, h, net.f_ahead)
        _evaluate(net, count, -h, net.f_behind)
        if rung == 0:
            _evaluate(net, count, 0.0, net.f)
            _take_claims(net, count)
        kept = 0
        for i in short(0, count):
            call = net.suspects[i]
            if rung == 0:
                net.fault[call] = 0
                if _screen(net, call, h):
                    continue
                net.spread[2 * call] = net.spread[2 * call + 1] = -1.0
                net.trust[2 * call] = net.trust[2 * call + 1] = 0.0
            elif not _descend(net, call, h):
                continue
            net.suspects[kept], kept = call, kept + 1
        count, h = kept, h / RUNG
        if count == 0:
            return


@kernel
def refute(net: Net, x: Reals, stride: int) -> int:
    """The first of the calls, taken at this stride, whose derivatives are wrong at x; or -1."""
    calls = net.suspects.size
    for turn in short(0, DIRECTIONS + 1):
        count = 0
        for i in short(0, (calls - 1) // stride + 1):
            call = (calls - 1) % stride + i * stride
            if turn == 0 or net.fault[call] != 0:
                net.suspects[count], count = call, count + 1
        if count == 0:
            return -1
        if turn < DIRECTIONS:
            _aim(net, x, turn)
            _try_direction(net, count)
    return net.suspects[0]
