"""The simplex method on the kinks: dual steps to get within the walls, then long primal steps to lower F.

For one maximum the first are Stiefel's exchanges, and for an l1 fit the second are Barrodale and Roberts'.
"""

import math

from .._native import Ints, Reals, kernel, short
from .._sparse.vectors import add, dot, fill, fill_ints, first_largest, max_abs, scale
from .kinks import Kinks, add_gradient, find_rates, move
from .run import Run

HELD = -1  # in the basis, in place of a kink
NOISE = 1e-13  # a smaller rate, over the largest entry of its edge, may be rounding
EXCESS = 1e-9  # by which a multiplier may leave its range


@kernel
def _edge(kinks: Kinks, j: int) -> Reals:
    return kinks.edges[j * kinks.basis.size : (j + 1) * kinks.basis.size]


@kernel
def _noise(kinks: Kinks, j: int) -> float:
    return NOISE * max_abs(_edge(kinks, j))


@kernel
def _offer(run: Run, kinks: Kinks, k: int) -> None:
    """Find the rates of kink k along the edges."""
    fill(kinks.gradient, 0.0)
    add_gradient(run, kinks, k, 1.0, kinks.gradient)
    for j in range(kinks.basis.size):
        kinks.along[j] = dot(kinks.gradient, _edge(kinks, j))


@kernel
def _clarity(kinks: Kinks, j: int) -> float:
    """Above 1, the kink that was offered last can take place j. Below, its rate there may be mere rounding."""
    return abs(kinks.along[j]) / (_noise(kinks, j) * max(max_abs(kinks.gradient), 1.0))


@kernel
def _replace(kinks: Kinks, j: int, k: int) -> None:
    """Put the kink that was offered last in place j of the basis."""
    edge = _edge(kinks, j)
    scale(edge, 1 / kinks.along[j], edge)
    for i in range(kinks.basis.size):
        if i != j and kinks.along[i] != 0:
            add(_edge(kinks, i), -kinks.along[i], edge)
    kinks.basis[j], kinks.side[k] = k, 0.0


@kernel
def form_basis(run: Run, kinks: Kinks, candidates: Ints) -> None:
    """Take the candidates in their order, but for those that depend on earlier ones."""
    size = kinks.basis.size
    fill_ints(kinks.basis, HELD)
    fill(kinks.edges, 0.0)
    for j in range(size):
        kinks.edges[j * size + j] = 1.0
    for c in range(candidates.size):
        if candidates[c] == HELD:
            continue
        _offer(run, kinks, candidates[c])
        best, clearest = -1, 1.0
        for j in short(0, size):
            clear = _clarity(kinks, j) if kinks.basis[j] == HELD else 0.0
            if clear > clearest:
                best, clearest = j, clear
        if best >= 0:
            _replace(kinks, best, candidates[c])


@kernel
def level(kinks: Kinks, direction: Reals) -> None:
    """The direction that brings the basis' kinks to zero."""
    fill(direction, 0.0)
    for j in range(kinks.basis.size):
        if kinks.basis[j] != HELD:
            add(direction, -kinks.value[kinks.basis[j]], _edge(kinks, j))


@kernel
def _ceiling(run: Run, k: int) -> float:
    return 0.0 if k == HELD else 1.0 if k < run.pieces.pairs else math.inf


@kernel
def price(run: Run, kinks: Kinks) -> int:
    """Find the multipliers, and cut them to their ranges. Returns the place where that cut most, or -1."""
    worst, most = -1, 0.0
    for j in range(kinks.basis.size):
        exact = -dot(kinks.cost, _edge(kinks, j))
        kinks.multiplier[j] = min(max(exact, 0.0), _ceiling(run, kinks.basis[j]))
        # Along nearly dependent columns the gentlest slope goes a long way, so only rounding excuses it.
        excuse = 0.1 * _noise(kinks, j) * math.sqrt(1 + run.pieces.pairs)
        if kinks.basis[j] != HELD:
            excuse = min(100 * excuse, EXCESS)
        excess = abs(exact - kinks.multiplier[j])
        if not excess <= max(excuse, most):
            worst, most = j, excess
    return worst


@kernel
def dual_step(run: Run, kinks: Kinks, tolerance: float) -> bool:
    """Bring in the wall that is violated most, for the kink whose multiplier first reaches the end of its range."""
    pairs, along, multiplier = run.pieces.pairs, kinks.along, kinks.multiplier
    if pairs == kinks.value.size:
        return False
    k = pairs + first_largest(kinks.value[pairs:])
    if not kinks.value[k] > tolerance:
        return False
    _offer(run, kinks, k)
    leaving, least = -1, math.inf
    for j in short(0, along.size):
        room = multiplier[j] if along[j] > 0 else _ceiling(run, kinks.basis[j]) - multiplier[j]
        if room + EXCESS < least * abs(along[j]) and _clarity(kinks, j) > 1:  # of ties, the largest pivot
            leaving, least = j, (room + EXCESS) / abs(along[j])
    if leaving < 0:  # rounding, as in the other wall of an equality; or no point is feasible, which the trial will show
        kinks.value[k] = 0.0
        return True
    if kinks.basis[leaving] != HELD:
        kinks.side[kinks.basis[leaving]] = -1.0
    _replace(kinks, leaving, k)
    for j in short(0, along.size):
        multiplier[j] = min(max(multiplier[j] - least * along[j], 0.0), _ceiling(run, kinks.basis[j]))
    multiplier[leaving] = least
    find_rates(run, kinks, _edge(kinks, leaving))
    move(kinks, -kinks.value[k], _edge(kinks, leaving))
    return True


@kernel
def _select(kinks: Kinks, pairs: int, count: int, descent: float) -> int:
    """Order the first `count` crossed kinks so that those before the one at which F stops falling come first.

    Returns their number, which is `count` if F falls on. This is quickselect, for a weighted quantile.
    """
    crossed, distance, low, high = kinks.crossed, kinks.distance, 0, count
    while low < high:
        middle = (low + high) // 2
        pivot, crossed[middle] = crossed[middle], crossed[high - 1]
        split, bend = low, 0.0
        for c in short(low, high - 1):
            k = crossed[c]
            if distance[k] < distance[pivot]:
                crossed[c], crossed[split] = crossed[split], k
                split, bend = split + 1, bend + (abs(kinks.rate[k]) if k < pairs else math.inf)
        crossed[high - 1], crossed[split] = crossed[split], pivot
        if bend >= descent:
            high = split
        elif pivot >= pairs or bend + abs(kinks.rate[pivot]) >= descent:
            return split
        else:
            low, descent = split + 1, descent - bend - abs(kinks.rate[pivot])
    return low


@kernel
def _search(kinks: Kinks, pairs: int, descent: float, noise: float) -> int:
    """The number of kinks that a ray passes before F stops falling, or -1. The next in `crossed` is where it ends."""
    value, rate, side = kinks.value, kinks.rate, kinks.side
    count, room, reach = 0, 16, 1e200
    for k in short(0, value.size):
        if side[k] * (value[k] + reach * rate[k]) < 0 and side[k] * rate[k] < -noise:
            kinks.crossed[count], kinks.distance[k] = k, -value[k] / rate[k]
            count += 1
            if count == room:  # the kinks so far limit the step, which spares most of the others
                passed = _select(kinks, pairs, count, descent)
                if passed < count:
                    count, reach = passed + 1, kinks.distance[kinks.crossed[passed]]
                room = 2 * count + 16
    passed = _select(kinks, pairs, count, descent)
    return passed if passed < count else -1


@kernel
def _find_stop(run: Run, kinks: Kinks, j: int, descent: float) -> int:
    """As `_search`, but past the kinks that depend on the rest of the basis. It offers the one at which it ends."""
    for _ in range(kinks.basis.size):
        passed = _search(kinks, run.pieces.pairs, descent, 0.1 * _noise(kinks, j))
        if passed < 0:
            break
        _offer(run, kinks, kinks.crossed[passed])
        if _clarity(kinks, j) > 1:
            return passed
        kinks.rate[kinks.crossed[passed]] = 0.0
    return -1


@kernel
def _change_side(run: Run, kinks: Kinks, k: int, side: float) -> None:
    if (side > 0) != (kinks.side[k] > 0):
        add_gradient(run, kinks, k, 1.0 if side > 0 else -1.0, kinks.cost)
    kinks.side[k] = side


@kernel
def primal_step(run: Run, kinks: Kinks) -> bool:
    """Release the kink whose multiplier is furthest out of range, and go along its edge for as long as F falls."""
    j = price(run, kinks)
    if j < 0:
        return False
    edge, direction = _edge(kinks, j), kinks.direction
    excess = -dot(kinks.cost, edge) - kinks.multiplier[j]
    sign = 1.0 if excess > 0 else -1.0
    scale(direction, sign, edge)
    find_rates(run, kinks, direction)
    passed = _find_stop(run, kinks, j, abs(excess) * (1 - EXCESS))
    if passed < 0:
        return False
    k = kinks.crossed[passed]
    move(kinks, max(kinks.distance[k], 0.0), direction)
    for c in short(0, passed):
        _change_side(run, kinks, kinks.crossed[c], -kinks.side[kinks.crossed[c]])
    if kinks.basis[j] != HELD:
        _change_side(run, kinks, kinks.basis[j], sign)
    _change_side(run, kinks, k, 0.0)
    _replace(kinks, j, k)
    return True
