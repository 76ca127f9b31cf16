"""Linear elements."""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import first_not_finite, is_complex, paired, real_array, require_finite, sparse_rows, spread
from .._native import Reals, kernel, record
from .._sparse.rows import Pattern, Rows, build_rows, multiply
from .._sparse.vectors import add
from .base import ElementSet
from .source import Box, Source, source_fields

SPARSE = 0.25  # a dense array with a smaller share of non-zeros is stored sparsely


@record
class Affine(Source):
    a: Rows
    b: Reals


class Linear(ElementSet):
    """The elements f = A x − b. They need no curvature, and a few of them may touch every variable at little cost.

    Parameters
    ----------
    A : array_like or sparse matrix of shape (count, n)
        It and `b` may be complex.
        A vector stands for one column if `b` has as many entries, and otherwise for one row.
    b : array_like of shape (count,), or float
    """

    _thread_safe = True
    _pairs: "Linear | None" = None

    def __init__(self, A: Any, b: Any = 0.0) -> None:
        if is_complex(A) or is_complex(b):
            self._pairs = Linear._of_complex(A, b)
            self.count = self._pairs.count // 2
            return
        if sp.issparse(A):
            matrix = sparse_rows(A, "A")
            if (bad := first_not_finite(matrix.data)) is not None:
                row = matrix.indptr.searchsorted(bad, "right") - 1
                raise ValueError(f"A[{row}, {matrix.indices[bad]}] is {matrix.data[bad]}: remove or replace it")
            matrix.eliminate_zeros()
        else:
            matrix = real_array(A, "A")
            if matrix.ndim < 2:
                matrix = matrix.reshape((-1, 1) if np.size(b) == matrix.size else (1, -1))
            if matrix.ndim > 2:
                raise ValueError(f"A must be a matrix, but has shape {matrix.shape}")
            require_finite(matrix, "A")
            if np.count_nonzero(matrix != 0) < SPARSE * matrix.size:
                matrix = sp.csr_array(matrix)
        if 0 in matrix.shape:
            raise ValueError(f"A is empty: its shape is {matrix.shape}")
        self.count = matrix.shape[0]
        self._b = spread(b, "b", self.count)
        if sp.issparse(matrix):
            self._entries, self._data = Pattern.of(matrix), matrix.data
        else:
            self._entries, self._data = Pattern.full(*matrix.shape), matrix.flatten()

    @staticmethod
    def _of_complex(A: Any, b: Any) -> "Linear":
        Linear(abs(A) if sp.issparse(A) else np.abs(A), np.abs(b))  # checks them, under the user's own indices
        if not sp.issparse(A) and np.ndim(A) < 2:
            A = np.reshape(A, (-1, 1) if np.size(b) == np.size(A) else (1, -1))
        rows = paired(A)
        pairs = Linear(rows, paired(np.broadcast_to(np.ravel(b), rows.shape[0] // 2)))
        pairs._paired = True
        return pairs

    def _real(self) -> "Linear":
        return self._pairs or self

    def _constant_jacobian(self) -> Reals:
        return self._data

    def _arguments(self) -> Reals:
        return self._b.view(complex) if self._paired else self._b

    def _with_data(self, data: Any) -> "Linear":
        other = copy.copy(self)
        other._b = spread(paired(data) if self._paired else data, "data", self.count)
        return other

    def _values(self, x: Reals) -> Reals:
        return self._jacobian(x, Box.unbounded(x.size)) @ x - self._b

    def _jacobian(self, x: Reals, box: Box) -> sp.csr_array:
        return self._pattern(x, box).matrix(self._data.copy())

    def _pattern(self, x: Reals, box: Box) -> Pattern:
        if x.size != self._entries.n:
            raise ValueError(f"A has {self._entries.n} columns, but x has {x.size} entries")
        return self._entries

    def _source(self, pattern: Pattern, order: int, threads: int = 1) -> Source:
        rows = build_rows(self._entries, self._data)
        return Affine(
            a=rows, b=self._b, linear=True, whole=True, values=_values.address, **source_fields(self._entries)
        )


@kernel
def _values(s: Affine, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    multiply(s.a, x, out)
    add(out, -1.0, s.b)
