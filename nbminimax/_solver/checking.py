"""Checking derivatives that a user wrote, against differences."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._elements.base import ElementSet, evaluate
from .._elements.derivatives.precision import SINGLE, in_single_precision
from .._elements.derivatives.probing import probe_pattern
from .._elements.derivatives.slopes import STEP, Function, disagreeing, room_to_move
from .._elements.source import GRADIENTS, HESSIANS, VALUES, Box
from .._inputs import read_point
from .._native import Reals
from .._sparse.cliques import packed_starts
from .._sparse.rows import Pattern
from .posing import element_sets, read_bounds

COARSE = 1e3  # times the usual step: one that single precision resolves


class Finding(NamedTuple):
    """A derivative of `element` by `variable` that disagrees with differences."""

    kind: str  # "gradient", "pattern" or "hessian"
    element: int
    variable: int
    given: float
    estimate: float

    def describe(self, element: str) -> str:
        if self.kind == "pattern":
            return f"{element} depends on variable {self.variable}, which its sparsity pattern lacks"
        what = "derivative" if self.kind == "gradient" else "Hessian, in an entry"
        return (
            f"{element} has a wrong {what} for variable {self.variable}: "
            f"{self.given:.6g}, where differences give {self.estimate:.6g}"
        )


@dataclass(frozen=True)
class DerivativeCheck:
    """The outcome of `check_derivatives`. It is true if nothing is wrong, and prints what is."""

    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        return not self.findings

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = [finding.describe(f"element {finding.element}") for finding in self.findings[:20]]
        more = [f"and {len(self.findings) - 20} more"] if len(self.findings) > 20 else []
        return "\n".join(lines + more) or "the derivatives agree with differences"


def _column_by_column(
    kind: str, function: Function, x: Reals, size: Reals, given: sp.csr_array, pattern: Pattern, box: Box
) -> Iterator[Finding]:
    f, colour, rows, magnitude = function(x), pattern.colours(), pattern.row_of_entry, abs(given)
    largest = 1e-3 * (magnitude @ size)  # rounding in a row follows all of its terms
    for c in range(colour.max() + 1):
        v = np.where(colour == c, size, 0.0)
        slopes = given @ v
        wrong, central = disagreeing(function, x, f, v, slopes, np.nan_to_num(magnitude @ v + largest), box)
        for p in np.flatnonzero((colour[pattern.indices] == c) & wrong[rows] & (size[pattern.indices] > 0)):
            k, j = int(rows[p]), int(pattern.indices[p])
            yield Finding(kind, k, j, float(slopes[k] / size[j]), float(central[k] / size[j]))


def _beyond_single_precision(
    findings: list[Finding], function: Function, x: Reals, given: sp.csr_array, pattern: Pattern, box: Box
) -> list[Finding]:
    """Those that long steps confirm. The usual ones span a few last digits, and their errors may agree by chance."""
    x, size = room_to_move(x, COARSE * np.maximum(np.abs(x), 1), box)
    f, colour, confirmed = function(x), pattern.colours(), []
    rounding = SINGLE * (abs(f) + abs(given) @ abs(x))
    for c in {colour[finding.variable] for finding in findings}:
        v = np.where(colour == c, size, 0.0)
        slopes, ahead, behind = given @ v, (function(x + STEP * v) - f) / STEP, (f - function(x - STEP * v)) / STEP
        central = 0.5 * (ahead + behind)
        sound = abs(central - slopes) <= 3 * abs(ahead - behind) + 1e-3 * abs(slopes) + 10 * rounding / STEP
        confirmed += [
            finding._replace(estimate=float(central[finding.element] / size[finding.variable]))
            for finding in findings
            if colour[finding.variable] == c and not sound[finding.element]
        ]
    return sorted(confirmed)


def _is_single(elements: ElementSet, pattern: Pattern, x: Reals, box: Box) -> bool:
    source = elements._source(pattern, VALUES)
    with elements._evaluating(source):
        return in_single_precision(source, x, box)


def gradient_findings(elements: ElementSet, x: Reals, box: Box) -> list[Finding]:
    x, size = room_to_move(x, np.maximum(np.abs(x), 1), box)
    known = elements._pattern(x, box)
    declared, needed = elements._declared or known, known.union(probe_pattern(elements._values, x, box))
    missing = sp.coo_array(needed.matrix() > declared._replace(n=x.size).matrix())
    if missing.nnz and elements._declared:
        return [Finding("pattern", int(k), int(j), 0.0, np.nan) for k, j in zip(missing.row, missing.col, strict=True)]
    given = elements._jacobian(x, box)
    findings = sorted(_column_by_column("gradient", elements._values, x, size, given, needed, box))
    if findings and elements._opaque and _is_single(elements, known, x, box):
        return _beyond_single_precision(findings, elements._values, x, given, needed, box)
    return findings


def hessian_findings(elements: ElementSet, x: Reals, box: Box) -> list[Finding]:
    """The entries of the Jacobian are functions too, and the rows of the Hessians are their gradients."""
    x, size = room_to_move(x, np.maximum(np.abs(x), 1), box)
    pattern = elements._pattern(x, box)
    exact, first = elements._source(pattern, HESSIANS), elements._source(pattern, GRADIENTS)
    if not exact.hessians:
        return []
    start = packed_starts(pattern.indptr)
    exact.fill(y=np.ones(pattern.m), offset=start, curvature=np.zeros(start[-1]))
    elements._sweep(exact, HESSIANS, x)
    owner = pattern.row_of_entry
    rows = Pattern.of(pattern.matrix()[owner])
    entry = rows.row_of_entry
    a, b = entry - pattern.indptr[owner[entry]], np.arange(entry.size) - rows.indptr[entry]
    packed = start[owner[entry]] + np.maximum(a, b) * (np.maximum(a, b) + 1) // 2 + np.minimum(a, b)
    with elements._evaluating(first):
        found = list(
            _column_by_column(
                "hessian",
                lambda y: evaluate(first, GRADIENTS, y),
                x,
                size,
                rows.matrix(exact.curvature[packed]),
                rows,
                box,
            )
        )
    return [finding._replace(element=int(owner[finding.element])) for finding in found]


def check_derivatives(elements: Any, x: Any, *, jac: Any = None, args: Any = (), bounds: Any = None) -> DerivativeCheck:
    """Compare the pattern, the gradients and any given Hessians with differences at x.

    Rounding noise and kinks raise no alarm.

    Parameters
    ----------
    elements : element set, callable, or list of them
    x : array_like
    jac, args
        For a plain callable, as in `minimize`.
    bounds : scipy.optimize.Bounds, optional
        Nothing is evaluated outside them.

    Returns
    -------
    DerivativeCheck
        True if all is well. Its `findings` have the fields `kind`, `element`, `variable`, `given` and `estimate`.
    """
    point, shape = read_point(x, "x")
    box, findings, first = read_bounds(bounds, point.size, shape), [], 0
    for part in element_sets(elements, np.clip(point, box.lower, box.upper), jac, None, args, shape):
        found = gradient_findings(part, point, box)
        found = found or (hessian_findings(part, point, box) if part._given_hessians else [])
        findings += [finding._replace(element=first + finding.element) for finding in found]
        first += part.count
    return DerivativeCheck(tuple(findings))
