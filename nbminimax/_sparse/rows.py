"""Matrices stored by rows. Tall runs of rows with the same columns are dense, and go to BLAS."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._native import Ints, Longs, Memory, Reals, Record, builder, call_fortran, ints, invoke, kernel, record, short
from .._native.kernels import Kernel
from .._native.templates import written_out
from . import blas
from .blas import NORMAL, TRANSPOSED
from .stretches import WIDEST, common_widths, list_stretches, over_blocks, over_stretches, routines_by_width
from .vectors import counts_to_starts, dot_abs, fill

DENSE_HEIGHT, DENSE_WIDTH, DENSE_ENTRIES = 8, 4, 1000  # the smallest run for which BLAS pays
_BY_WIDTH = "(a: Rows, x: Reals, y: Reals) -> None"


class Pattern(NamedTuple):
    """Row k has the columns indices[indptr[k]:indptr[k + 1]], in increasing order, out of `n`."""

    indptr: Ints
    indices: Ints
    n: int

    @classmethod
    def of(cls, matrix: sp.sparray) -> "Pattern":
        """The stored entries of a matrix, explicit zeros included."""
        rows = sp.csr_array(matrix, copy=True)
        rows.sum_duplicates()
        return cls(rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.shape[1])

    @classmethod
    def full(cls, m: int, n: int) -> "Pattern":
        return cls(np.arange(m + 1, dtype=np.int32) * np.int32(n), np.tile(np.arange(n, dtype=np.int32), m), n)

    @classmethod
    def stacked(cls, patterns: list["Pattern"]) -> "Pattern":
        if len(patterns) == 1:
            return patterns[0]
        indptr = np.concatenate([[0], *(pattern.widths for pattern in patterns)]).cumsum(dtype=np.int32)
        return cls(indptr, np.concatenate([pattern.indices for pattern in patterns]), patterns[0].n)

    @property
    def m(self) -> int:
        return self.indptr.size - 1

    @property
    def widths(self) -> Ints:
        return self.indptr[1:] - self.indptr[:-1]

    @property
    def widest(self) -> int:
        return widest_row(self.indptr)

    @property
    def row_of_entry(self) -> np.ndarray:
        return np.repeat(np.arange(self.m), self.widths)

    def matrix(self, data: np.ndarray | None = None) -> sp.csr_array:
        data = np.ones(self.indices.size) if data is None else data
        return sp.csr_array((data, self.indices.copy(), self.indptr.copy()), shape=(self.m, self.n))

    def repeated(self, times: int) -> "Pattern":
        """With each row that many times."""
        if times == 1:
            return self
        rows = self._replace(n=self.indices.max(initial=0) + 1).matrix()[np.arange(self.m).repeat(times)]
        return type(self)(*Pattern.of(rows)[:2], self.n)

    def union(self, other: "Pattern") -> "Pattern":
        """Both patterns together: this very object if the other adds nothing."""
        if other is self or first_outside(other.indptr, other.indices, self.indptr, self.indices) < 0:
            return self
        return Pattern.of(self.matrix() + other.matrix())

    def colours(self) -> Ints:
        """A colour for each column, such that no row has two columns of one colour."""
        colour = np.zeros(self.n, np.int32)
        colour_columns(Memory.of_about(self.n + self.indices.size), self.indptr, self.indices, colour)
        return colour


@record
class Rows(Record):
    indptr: Ints
    indices: Ints
    data: Reals
    run: Ints  # rows run[r] to run[r + 1] are sparse for even r, and dense for odd r
    has_dense: bool
    repeats: Ints  # by row: 1 if it has the columns of the row before
    stretches: Ints  # as `list_stretches` gives them, by width
    stretch_end: Ints  # by width
    common: int  # the widths that have routines of their own, as bits
    products: Longs  # for each of those: the routines for J x, and for |J| |x|
    magnitudes: Longs
    transposed_products: Longs
    local: Reals
    gemv: int


def build_rows(pattern: Pattern, data: Reals) -> Rows:
    memory = Memory.of_about(3 * pattern.m, pattern.indptr, pattern.indices, data)
    return with_routines(new_rows(memory, pattern.indptr, pattern.indices, data), pattern.n)


def with_routines(rows: Rows, n: int) -> Rows:
    """Give it those that suit its shape. They are compiled when they are first needed."""
    if rows.common:
        rows.fill(
            products=routines_by_width(_product, rows.common),
            magnitudes=routines_by_width(_magnitude, rows.common),
            transposed_products=routines_by_width(_transposed_product, rows.common),
        )
    if rows.has_dense:
        rows.fill(local=np.empty(n), gemv=blas.routine("dgemv"))
    return rows


@kernel
def widest_row(indptr: Ints) -> int:
    most = 0
    for k in range(indptr.size - 1):
        most = max(most, indptr[k + 1] - indptr[k])
    return most


@kernel
def same_row(indptr: Ints, indices: Ints, k: int) -> bool:
    """Whether row k has the columns of row k - 1."""
    row, before = indices[indptr[k] : indptr[k + 1]], indices[indptr[k - 1] : indptr[k]]
    if row.size != before.size or (row.size and row[0] != before[0]):
        return False
    differ = 0
    for a in range(row.size):
        differ |= row[a] ^ before[a]
    return differ == 0


@kernel
def _find_runs(indptr: Ints, indices: Ints, repeats: Ints, run: Ints) -> int:
    run[0], count, begin = 0, 1, 0
    for k in range(1, repeats.size + 1):
        if k < repeats.size and same_row(indptr, indices, k):
            repeats[k] = 1
            continue
        entries = indptr[k] - indptr[begin]
        if k - begin >= DENSE_HEIGHT and entries >= max(DENSE_ENTRIES, DENSE_WIDTH * (k - begin)):
            run[count], run[count + 1] = begin, k
            count += 2
        begin = k
    run[count] = repeats.size
    return count + 1


@builder
def new_rows(memory: Memory, indptr: Ints, indices: Ints, data: Reals) -> Rows:
    m = indptr.size - 1
    repeats, run, end = ints(memory, m), ints(memory, 2 * (m // DENSE_HEIGHT) + 2), ints(memory, WIDEST + 2)
    a = Rows(memory, indptr=indptr, indices=indices, data=data, repeats=repeats, stretch_end=end)
    a.run = run[: _find_runs(indptr, indices, repeats, run)]
    a.has_dense, a.common = a.run.size > 2, common_widths(indptr, a.run, ints(memory, WIDEST + 2))
    list_stretches(indptr, a.run, a.common, end, a.stretches)
    counts_to_starts(end)
    a.stretches = ints(memory, end[WIDEST + 1])
    list_stretches(indptr, a.run, a.common, end, a.stretches)
    return a


@kernel
def rare_stretches(a: Rows) -> int:
    """So many of the first have no routines of their own."""
    return a.stretch_end[0] >> 1


@kernel
def first_outside(indptr: Ints, indices: Ints, outer_indptr: Ints, outer_indices: Ints) -> int:
    """The first entry that the outer pattern lacks, or -1."""
    for k in range(indptr.size - 1):
        o = outer_indptr[k]
        for p in short(indptr[k], indptr[k + 1]):
            while o < outer_indptr[k + 1] and outer_indices[o] < indices[p]:
                o += 1
            if o == outer_indptr[k + 1] or outer_indices[o] != indices[p]:
                return p
    return -1


@builder
def colour_columns(memory: Memory, indptr: Ints, indices: Ints, colour: Ints) -> None:
    """`colour` begins as zeros."""
    start, rows, taken = ints(memory, colour.size + 2), ints(memory, indices.size), ints(memory, colour.size + 1)
    for p in range(indices.size):
        start[indices[p] + 1] += 1
    counts_to_starts(start)
    for k in range(indptr.size - 1):
        row = -1 if k > 0 and same_row(indptr, indices, k) else k  # a repeated row forbids nothing new
        for p in range(indptr[k], indptr[k + 1]):
            rows[start[indices[p] + 1]] = row
            start[indices[p] + 1] += 1
    for j in range(colour.size):
        for r in range(start[j], start[j + 1]):
            if rows[r] >= 0:
                p = indptr[rows[r]]
                while indices[p] < j:
                    taken[colour[indices[p]]] = j + 1
                    p += 1
        while taken[colour[j]] == j + 1:
            colour[j] += 1


def _row_sums(name: str, q: int, term: str) -> Kernel:
    total = " + ".join(f"{term}(a.data[p + {i}] * x[a.indices[p + {i}]])" for i in range(q))
    body = over_stretches(q, ["for row in short(k, last):", f"    y[row], p = {total}, p + {q}"])
    return written_out(__name__, f"{name}_{q}", _BY_WIDTH, body, Rows=Rows, Reals=Reals, short=short)


def _product(q: int) -> Kernel:
    return _row_sums("product", q, "")


def _magnitude(q: int) -> Kernel:
    return _row_sums("magnitude", q, "abs")


@kernel
def _gather(a: Rows, k: int, x: Reals) -> int:
    """Put the entries of x for row k in `local`, and count them."""
    columns = a.indices[a.indptr[k] : a.indptr[k + 1]]
    for c in range(columns.size):
        a.local[c] = x[columns[c]]
    return columns.size


@kernel
def multiply(a: Rows, x: Reals, y: Reals) -> None:
    """y = A x."""
    for r in range(1, a.run.size - 1, 2):
        first, last = a.run[r], a.run[r + 1]
        block, q = a.data[a.indptr[first] :], _gather(a, first, x)
        call_fortran(a.gemv, TRANSPOSED, q, last - first, 1.0, block, q, a.local, 1, 0.0, y[first:], 1)
    for w in short(0, a.products.size):
        invoke(a.products[w], a, x, y)
    for s in short(0, rare_stretches(a)):
        for k in short(a.stretches[2 * s], a.stretches[2 * s + 1]):
            row = 0.0
            for p in short(a.indptr[k], a.indptr[k + 1]):
                row += a.data[p] * x[a.indices[p]]
            y[k] = row


@kernel
def size_of_terms(a: Rows, k: int, x: Reals) -> float:
    """Σ |a x| over row k."""
    first, last = a.indptr[k], a.indptr[k + 1]
    if last - first == x.size and x.size >= 8:
        return dot_abs(a.data[first:last], x)
    result = 0.0
    for p in short(first, last):
        result += abs(a.data[p] * x[a.indices[p]])
    return result


@kernel
def multiply_magnitudes(a: Rows, x: Reals, y: Reals) -> None:
    """y = |A| |x|."""
    for r in range(1, a.run.size - 1, 2):
        q = _gather(a, a.run[r], x)
        for k in short(a.run[r], a.run[r + 1]):
            y[k] = dot_abs(a.local[:q], a.data[a.indptr[k] :])
    for w in short(0, a.magnitudes.size):
        invoke(a.magnitudes[w], a, x, y)
    for s in short(0, rare_stretches(a)):
        for k in short(a.stretches[2 * s], a.stretches[2 * s + 1]):
            y[k] = size_of_terms(a, k, x)


@kernel
def combine_dense_rows(a: Rows, first: int, last: int, y: Reals) -> None:
    """Put the sum of y_k times row k of a dense run in `local`."""
    q = a.indptr[first + 1] - a.indptr[first]
    call_fortran(a.gemv, NORMAL, q, last - first, 1.0, a.data[a.indptr[first] :], q, y[first:], 1, 0.0, a.local, 1)


def _transposed_product(q: int) -> Kernel:
    before = [f"j{i} = a.indices[p + {i}]; x{i} = x[j{i}]" for i in range(q)]
    each, after = [f"x{i} += a{i} * y[k]" for i in range(q)], [f"x[j{i}] = x{i}" for i in range(q)]
    body = over_blocks(q, before, each, after)
    return written_out(__name__, f"transposed_product_{q}", _BY_WIDTH, body, Rows=Rows, Reals=Reals, short=short)


@kernel
def multiply_transposed(a: Rows, y: Reals, x: Reals) -> None:
    """x = Aᵀ y."""
    fill(x, 0.0)
    for r in range(1, a.run.size - 1, 2):
        first = a.run[r]
        combine_dense_rows(a, first, a.run[r + 1], y)
        for p in short(a.indptr[first], a.indptr[first + 1]):
            x[a.indices[p]] += a.local[p - a.indptr[first]]
    for w in short(0, a.transposed_products.size):
        invoke(a.transposed_products[w], a, x, y)
    for s in short(0, rare_stretches(a)):
        for k in short(a.stretches[2 * s], a.stretches[2 * s + 1]):
            weight = y[k]
            for p in short(a.indptr[k], a.indptr[k + 1]):
                x[a.indices[p]] += weight * a.data[p]


@kernel
def largest_entries(a: Rows, most: Reals) -> None:
    """The largest magnitude in each column."""
    fill(most, 0.0)
    for p in short(0, a.data.size):
        most[a.indices[p]] = max(most[a.indices[p]], abs(a.data[p]))
