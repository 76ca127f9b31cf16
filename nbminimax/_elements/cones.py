"""Elements that are not positive on rotated second-order cones: ‖e‖² / t - s, where e is a run of affine forms.

For any r such an element is at least 2 r e - ‖r‖² t - s. The quadratic model turns r = e / t by Δr, and has all of that
bound but the slope -‖Δr‖² in t. Near the tip of a cone this matters: there, a turn of any size costs the model nothing.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._native import Ints, Reals, kernel, record, short
from .._sparse.rows import Pattern, Rows, build_rows, multiply
from .._sparse.vectors import add, dot, fill
from .base import ElementSet, FinalPattern
from .source import Box, Source, source_fields


@record
class ConeRows(Source):
    forms: Rows
    b: Reals
    start: Ints  # row i has the forms start[i] to start[i + 1]
    place: Ints  # by entry of a form: its variable's place in the row, whose last two are t and s
    e: Reals


class Cones(ElementSet):
    """Row i has the forms `A x - b` from start[i] to start[i + 1]. Its variable t follows theirs, and s comes last."""

    _thread_safe = True

    def __init__(self, A: sp.csr_array, b: Reals, start: np.ndarray, t: np.ndarray, s: np.ndarray) -> None:
        self.count, n, row = t.size, int(s.max()) + 1, np.arange(t.size).repeat(np.diff(start))
        self._forms, self._data, self._b, self._start = Pattern.of(A), A.data, b, start.astype(np.int32)
        owner, rows = row[self._forms.row_of_entry], np.arange(t.size)
        entries = np.r_[owner, rows, rows], np.r_[self._forms.indices, t, s]
        self._rows = Pattern.of(sp.coo_array((np.ones(entries[0].size), entries), shape=(t.size, n)))
        found = (self._rows.row_of_entry * n + self._rows.indices).searchsorted(owner * n + self._forms.indices)
        self._place = (found - self._rows.indptr[owner]).astype(np.int32)

    def _pattern(self, x: Reals, box: Box) -> Pattern:
        return FinalPattern(self._rows.indptr, self._rows.indices, x.size)

    def _jacobians_near(self, x: Reals, box: Box) -> tuple[Callable[[Reals], sp.csr_array], float]:
        """To first order only. Near a cone's tip, any step that shows curvature would be far longer than t."""
        rows, (bent, owner, t) = self._jacobian(x, box), self._turning(x)
        forms = np.arange(owner.size)
        return lambda at: rows + sp.csr_array((2 * (bent @ (at - x)) / x[t], (owner, forms))) @ bent, 0.0

    def _unmodelled(self, x: Reals, y: Reals, d: Reals) -> Reals:
        bent, owner, t = self._turning(x)
        return -np.bincount(t, y[owner] * (bent @ d / x[t]) ** 2, x.size).astype(float)

    def _turning(self, x: Reals) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
        """By form: t times the slope of e / t, its cone, and that cone's variable t."""
        owner = np.arange(self.count).repeat(np.diff(self._start))
        A, t = self._forms._replace(n=x.size).matrix(self._data), self._rows.indices[self._rows.indptr[1:] - 2][owner]
        return A - sp.csr_array(((A @ x - self._b) / x[t], (np.arange(t.size), t)), shape=A.shape), owner, t

    def _source(self, pattern: Pattern, order: int, threads: int = 1) -> Source:
        source = ConeRows(forms=build_rows(self._forms, self._data), b=self._b, start=self._start, place=self._place)
        source.fill(e=np.empty(self._b.size), whole=True, **source_fields(self._rows))
        source.fill(values=_values.address, gradients=_gradients.address, hessians=_hessians.address)
        source.unmodelled = _unmodelled.address
        return source


@kernel
def _evaluate_forms(c: ConeRows, x: Reals) -> None:
    multiply(c.forms, x, c.e)
    add(c.e, -1.0, c.b)


@kernel
def _values(c: ConeRows, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    _evaluate_forms(c, x)
    for i in range(c.count):
        e, end = c.e[c.start[i] : c.start[i + 1]], c.indptr[i + 1]
        out[i] = dot(e, e) / x[c.indices[end - 2]] - x[c.indices[end - 1]]


@kernel
def _gradients(c: ConeRows, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    _evaluate_forms(c, x)
    for i in range(c.count):
        row, t, square = out[c.indptr[i] : c.indptr[i + 1]], x[c.indices[c.indptr[i + 1] - 2]], 0.0
        fill(row, 0.0)
        for k in short(c.start[i], c.start[i + 1]):
            ratio = c.e[k] / t
            square += ratio * ratio
            for p in short(c.forms.indptr[k], c.forms.indptr[k + 1]):
                row[c.place[p]] += 2 * ratio * c.forms.data[p]
        row[row.size - 2], row[row.size - 1] = -square, -1.0


@kernel
def _hessians(c: ConeRows, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    _gradients(c, first, last, part, x, out)
    a = c.forms
    for i in range(c.count):
        row, triangle = out[c.indptr[i] : c.indptr[i + 1] - 1], c.curvature[c.offset[i] :]
        q, weight = row.size - 1, c.y[i] / x[c.indices[c.indptr[i + 1] - 2]]
        for k in short(c.start[i], c.start[i + 1]):
            for p in short(a.indptr[k], a.indptr[k + 1]):
                line, factor = c.place[p] * (c.place[p] + 1) // 2, 2 * weight * a.data[p]
                for r in short(a.indptr[k], p + 1):
                    triangle[line + c.place[r]] += factor * a.data[r]
        for j in short(0, q + 1):  # the gradient by the forms' variables falls like 1 / t, and that by t like 1 / t²
            triangle[q * (q + 1) // 2 + j] -= weight * row[j] * (2 if j == q else 1)


@kernel
def _unmodelled(c: ConeRows, x: Reals, d: Reals, out: Reals) -> None:
    _evaluate_forms(c, x)
    for i in range(c.count):
        t = c.indices[c.indptr[i + 1] - 2]
        for k in short(c.start[i], c.start[i + 1]):
            turn = -c.e[k] * d[t] / x[t]
            for p in short(c.forms.indptr[k], c.forms.indptr[k + 1]):
                turn += c.forms.data[p] * d[c.forms.indices[p]]
            out[t] -= c.y[i] * (turn / x[t]) ** 2
