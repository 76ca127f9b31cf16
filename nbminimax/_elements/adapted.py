"""An element set fitted into a restated problem: with elements scaled or left out, and over more variables."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._native import Ints, Reals, kernel, record, short
from .._sparse.cliques import packed_starts
from .._sparse.rows import Pattern, build_rows
from .._sparse.vectors import add, fill
from .base import Doubt, ElementSet
from .source import GRADIENTS, HESSIANS, VALUES, Box, Source, source_fields, sweep_part


@record
class Adapter(Source):
    inner: Source
    n: int  # the variables that it sees
    factor: Reals
    first_copy: int  # the variable that is subtracted from element 0, or -1
    jacobian: Reals  # the inner one
    start: Ints  # by element: where its triangle lies in the inner curvature. The next differs if it is the last there


class Adapted(ElementSet):
    """The elements factor_k f_k(x_0, ..., x_{n-1}) - x_{first_copy + k}, without the last term if there are no copies.

    A factor of zero leaves an element out, even if it is NaN.
    """

    def __init__(self, inner: ElementSet, n: int, factor: Reals | None = None, first_copy: int = -1) -> None:
        self.inner, self.count, self._n, self._first_copy = inner, inner.count, n, first_copy
        self._factor = np.ones(self.count) if factor is None else factor
        self._thread_safe, self._opaque = inner._thread_safe, inner._opaque
        self._given_gradients, self._given_hessians = inner._given_gradients, inner._given_hessians

    @property
    def _declared(self) -> Pattern | None:  # type: ignore[override]
        declared = self.inner._declared
        return declared and self._with_copies(declared, declared.n)

    def _with_copies(self, pattern: Pattern, n: int) -> Pattern:
        if self._first_copy < 0:
            return pattern._replace(n=n)
        rows = np.arange(self.count + 1, dtype=np.int32)
        indices = np.insert(pattern.indices, pattern.indptr[1:], self._first_copy + rows[:-1])
        return type(pattern)(pattern.indptr + rows, indices, n)

    def _without_copies(self, pattern: Pattern) -> Pattern:
        if self._first_copy < 0:
            return pattern._replace(n=self._n)
        rows = np.arange(self.count + 1, dtype=np.int32)
        return Pattern(pattern.indptr - rows, np.delete(pattern.indices, pattern.indptr[1:] - 1), self._n)

    def _inside(self, method: Callable[[Reals, Box], Any], x: Reals, box: Box) -> Any:
        return method(x[: self._n], Box(box.lower[: self._n], box.upper[: self._n]))

    def _pattern(self, x: Reals, box: Box) -> Pattern:
        return self._with_copies(self._inside(self.inner._pattern, x, box), x.size)

    def _first_pattern(self, x: Reals, box: Box) -> Pattern:
        return self._with_copies(self._inside(self.inner._first_pattern, x, box), x.size)

    def _gives_up_gradients(self, x: Reals, box: Box) -> bool:
        return self._inside(self.inner._gives_up_gradients, x, box)

    def _around(self, inner: ElementSet) -> "Adapted":
        return self if inner is self.inner else Adapted(inner, self._n, self._factor, self._first_copy)

    def _doubt(self, source: Any, pattern: Pattern, box: Box, x: Reals, f: Reals, every: bool) -> Doubt | None:
        inner, own = self.inner, self._without_copies(pattern)
        if type(inner)._doubt is ElementSet._doubt:  # it has nothing to check, so spare it the evaluation
            return None
        return self._inside(lambda x, box: inner._doubt(source.inner, own, box, x, inner._values(x), every), x, box)

    def _doubting(self, order: int) -> "Adapted":
        return self._around(self.inner._doubting(order))

    def _sound_at(self, x: Reals, box: Box, order: int, f: Reals | None = None) -> "Adapted":
        return self._around(self._inside(lambda x, box: self.inner._sound_at(x, box, order), x, box))

    def _values(self, x: Reals) -> Reals:
        f = self.inner._values(x[: self._n])
        f = self._factor * np.where(self._factor != 0, f, 0.0)
        return f if self._first_copy < 0 else f - x[self._first_copy : self._first_copy + self.count]

    def _constant_jacobian(self) -> Reals | None:
        if (entries := self.inner._constant_jacobian()) is None:
            return None
        pattern = self.inner._pattern(np.zeros(self._n), Box.unbounded(self._n))
        entries = entries * self._factor.repeat(pattern.widths)
        return entries if self._first_copy < 0 else np.insert(entries, pattern.indptr[1:], -1.0)

    def _jacobian(self, x: Reals, box: Box) -> sp.csr_array:
        entries = self._constant_jacobian()
        return super()._jacobian(x, box) if entries is None else self._pattern(x, box).matrix(entries)

    def _source(self, pattern: Pattern, order: int, threads: int = 1) -> Source:
        own = self._without_copies(pattern)
        inner = self.inner._source(own, order)
        source = Adapter(inner=inner, n=self._n, factor=self._factor, first_copy=self._first_copy, whole=True)
        source.fill(values=_values.address, linear=inner.linear, **source_fields(pattern))
        source.outputs, entries = inner.outputs, self.inner._constant_jacobian()
        source.jacobian = np.zeros(own.indices.size) if entries is None else entries
        source.gradients = _gradients.address if inner.gradients else 0
        if inner.hessians:  # rows with the same variables share a triangle, as they do in the stack
            fresh = build_rows(own, source.jacobian).repeats == 0
            starts = packed_starts(np.r_[0, own.widths[fresh].cumsum()].astype(np.int32))
            source.fill(start=np.append(starts[fresh.cumsum() - 1], starts[-1]), hessians=_hessians.address)
            inner.fill(y=np.zeros(self.count), offset=source.start[:-1], curvature=np.zeros(starts[-1]))
        return source

    def _evaluating(self, source: Any) -> AbstractContextManager[None]:
        return self.inner._evaluating(source.inner)

    def _blame_data(self) -> str:
        return self.inner._blame_data()


@kernel
def _values(s: Adapter, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    sweep_part(s.inner, VALUES, 0, s.count, 0, x[: s.n], out)
    for k in range(s.count):
        out[k] = s.factor[k] * out[k] if s.factor[k] else 0.0
    if s.first_copy >= 0:
        add(out[: s.count], -1.0, x[s.first_copy :])


@kernel
def adapt_rows(s: Adapter, out: Reals) -> None:
    """The Jacobian, from the inner one."""
    for k in range(s.count):
        shift, last = k if s.first_copy >= 0 else 0, s.indptr[k + 1] - (s.first_copy >= 0)
        for p in short(s.indptr[k], last):
            out[p] = s.factor[k] * s.jacobian[p - shift] if s.factor[k] else 0.0
        if s.first_copy >= 0:
            out[last] = -1.0


@kernel
def _gradients(s: Adapter, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    sweep_part(s.inner, GRADIENTS, 0, s.count, 0, x[: s.n], s.jacobian)
    adapt_rows(s, out)


@kernel
def _hessians(s: Adapter, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    """Calls that are left out are not made: their NaN would spoil a triangle that they share."""
    inner, begin = s.inner, 0
    fill(inner.curvature, 0.0)
    for call in range(s.count // s.outputs):
        needed, end = inner.whole, (call + 1) * s.outputs
        for k in short(end - s.outputs, end):
            inner.y[k] = s.factor[k] * s.y[k]
            needed |= s.factor[k] != 0
        stop = end if needed else end - s.outputs
        if stop > begin and (end == s.count or not needed):
            sweep_part(inner, HESSIANS, begin, stop, 0, x[: s.n], s.jacobian)
        begin = begin if needed else end
    adapt_rows(s, out)
    for k in range(s.count):  # a copy is its row's last variable, so the inner triangle is the start of the row's own
        add(s.curvature[s.offset[k] : s.offset[k] + s.start[k + 1] - s.start[k]], 1.0, inner.curvature[s.start[k] :])
