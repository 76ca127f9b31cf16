"""The problem's own scales, read off its first values and derivatives."""

import math

from .._elements.stack import curvature_diagonal
from .._native import kernel, short
from .._sparse.vectors import fill, max_abs, max_ratio, sum_abs, total
from .run import Run

UNEVEN = 1e4  # variables whose effects differ by less are taken to have the same units


@kernel
def objective_elements(run: Run) -> int:
    pieces = run.pieces
    return pieces.element[pieces.start[pieces.priced]] if pieces.priced < pieces.groups else run.point.f.size


@kernel
def size_of_values(run: Run) -> float:
    """The size of F if every piece had the mean magnitude."""
    pieces, f, count = run.pieces, run.point.f, run.pieces.start[run.pieces.priced]
    magnitude = 0.0
    for p in short(0, count):
        magnitude += abs(pieces.slope[p] * f[pieces.element[p]])
    return total(run.point.w[: pieces.priced]) * magnitude / count


@kernel
def find_scales(run: Run) -> None:
    """Set `unit` and `size`. A variable's unit is inverse to its largest effect on an element, curvature included."""
    a, effect, unit, x, m = run.stack.jacobian, run.spare, run.unit, run.point.x, objective_elements(run)
    size, weight = size_of_values(run), total(run.point.w[: run.pieces.priced])
    curvature_diagonal(run.stack, effect)
    typical = sum_abs(run.point.f[:m]) / m / max(max_abs(run.stack.y[:m]), 1e-8 * weight / m)
    for j in range(x.size):
        effect[j] = math.sqrt(typical * abs(effect[j]))
    for p in short(0, a.indptr[m]):
        effect[a.indices[p]] = max(effect[a.indices[p]], abs(a.data[p]))
    least, logs, counted = math.inf, 0.0, 0
    for j in range(x.size):
        least = min(least, effect[j]) if effect[j] > 0 else least
    fill(unit, 1.0)
    floor = 1.0
    if max_abs(effect) > UNEVEN * least:
        for j in short(0, x.size):
            if effect[j] > 0:
                logs, counted = logs + math.log(effect[j]), counted + 1
        mean = math.exp(logs / counted)
        for j in range(x.size):
            unit[j] = mean / effect[j] if effect[j] > 0 else 1.0
        floor = min(1.0, size / weight / mean) if size else 1.0
    base, reach = max(floor, max_ratio(x, unit)), 0.0
    for j in range(x.size):
        unit[j] *= base
        reach += unit[j] * effect[j]
    # F may be small at the start by accident, or because it is nearly solved.
    size = max(size, 1e-3 * weight * reach / x.size)
    if run.size == 0:  # a resumed run keeps that of the true start
        run.size = size if size > 0 else 1.0
