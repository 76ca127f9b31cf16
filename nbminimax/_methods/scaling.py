"""The problem's own scales, read off its first values and derivatives."""

import math

from .._elements.stack import curvature_diagonal
from .._native import Reals, kernel, short
from .._objective.pieces import Pieces, Point
from .._sparse.vectors import copy, max_abs, sum_abs, total
from .run import Run

UNEVEN = 1e2  # variables whose effects differ by less are taken to have the same units


@kernel
def _weight_at(pieces: Pieces, point: Point, magnitude: float) -> float:
    """Σ ∂h/∂z. An outer function that is flat here would not be at values of this magnitude."""
    weight = total(point.w[: pieces.terms])
    return weight if weight > 1e-100 else sum_abs(point.hessian) * magnitude


@kernel
def size_of_values(pieces: Pieces, point: Point) -> float:
    """The size of F if every piece had the mean magnitude, and the penalties."""
    f, count = point.f, pieces.start[pieces.terms]
    magnitude = 0.0
    for p in short(0, count):
        magnitude += abs(pieces.slope[p] * f[pieces.element[p]])
    return _weight_at(pieces, point, magnitude / count) * magnitude / count + 0.1 * (point.penalised - point.objective)


@kernel
def _find_effects(run: Run, effect: Reals) -> float:
    """By variable: its largest effect on an element, curvature included. Returns the typical size of an element."""
    a, x, m = run.stack.jacobian, run.iterate.x, run.pieces.first_limited
    typical, weight = sum_abs(run.iterate.f[:m]) / m, total(run.iterate.w[: run.pieces.terms])
    curvature_diagonal(run.stack, effect)
    stretch = typical / max(max_abs(run.stack.y[:m]), 1e-8 * weight / m)
    for j in range(x.size):
        effect[j] = math.sqrt(stretch * abs(effect[j]))
    for p in short(0, a.indptr[m]):
        effect[a.indices[p]] = max(effect[a.indices[p]], abs(a.data[p]))
    for j in short(0, x.size):
        typical += 0.01 * effect[j] * abs(x[j]) / x.size  # for a start at which the terms cancel
    return typical


@kernel
def find_scales(run: Run) -> None:
    """Set `unit` and `size`.

    A linear problem shows each variable's unit exactly: the move that changes an element by its own size. In a curved
    one an effect can be small by accident, so the variables share one unit unless that is plainly too long for some.
    """
    effect, unit, x = run.work, run.scales.unit, run.iterate.x
    typical, shared, least, reach = _find_effects(run, effect), max(1.0, max_abs(x)), math.inf, 0.0
    for j in range(x.size):
        least = min(least, effect[j]) if effect[j] > 0 else least
    uneven = max_abs(effect) > UNEVEN * least
    for j in short(0, x.size):
        unit[j] = shared
        if typical > 0 and effect[j] > 0 and not run.stack.curved:
            unit[j] = max(abs(x[j]), typical / effect[j])
        elif typical > 0 and effect[j] > 0 and uneven:
            unit[j] = max(abs(x[j]), min(shared, typical / effect[j]))
        reach += unit[j] * effect[j] / x.size
    reach *= _weight_at(run.pieces, run.iterate, reach)
    if run.scales.size == 0:  # a resumed run keeps that of the true start
        copy(run.scales.first, unit)
        # F may be small at the start by accident, or because it is nearly solved.
        run.scales.size = max(size_of_values(run.pieces, run.iterate), 1e-3 * reach)
        run.scales.size = run.scales.size if run.scales.size > 0 else 1.0
