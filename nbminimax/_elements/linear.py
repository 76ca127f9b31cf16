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
from .operators import is_operator, matrix_of
from .source import Box, Source, source_fields

MEMORY_LIMIT = 8e9  # bytes, unless a solve's options say otherwise
SPARSE = 0.25  # a dense array with a smaller share of non-zeros is stored sparsely


@record
class Affine(Source):
    a: Rows
    b: Reals


class Linear(ElementSet):
    """The elements f = A x − b. They need no curvature, and a few of them may touch every variable at little cost.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator of shape (count, n)
        It and `b` may be complex. It acts on a matrix x in C order.
        A vector stands for one column if `b` has as many entries, and otherwise for one row.
        An operator is probed into a matrix at its first use, within that solve's `memory_limit`.
    b : array_like of `count` entries, or float
        NaN marks a missing reading, for ``nan_policy="omit"``.
        A matrix B with a row for each of A holds several responses: the elements are then A X − B, for a matrix X.
    """

    _thread_safe = True
    _pairs: "Linear | None" = None
    _shape_of_b: tuple[int, ...] | None = None
    _rows: Rows | None = None  # kept from one solve to the next, unless they have work space
    _unprobed: tuple[Any, Any] | None = None  # an operator, and b

    def __init__(self, A: Any, b: Any = 0.0) -> None:
        if not is_operator(A):
            self._take(A, b)
            return
        if 0 in A.shape:
            raise ValueError(f"A is empty: its shape is {A.shape}")
        self.count = A.shape[0] * _responses(A.shape[0], b)
        _readings(np.abs(b) if is_complex(b) else b, "b", self.count)
        self._unprobed = A, np.array(b)

    def __getstate__(self) -> dict[str, Any]:
        """Most operators do not pickle."""
        self._probe(MEMORY_LIMIT)
        return self.__dict__ | {"_rows": None}

    def _probe(self, memory_limit: float) -> None:
        if unprobed := self._unprobed:
            self._take(matrix_of(unprobed[0], memory_limit), unprobed[1])
            self._unprobed = None

    def _take(self, A: Any, b: Any) -> None:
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
        b = real_array(b, "b")
        matrix = _for_responses(matrix, b)
        self.count = matrix.shape[0]
        self._b = _readings(b, "b", self.count)
        if sp.issparse(matrix):
            self._entries, self._data = Pattern.of(matrix), matrix.data
        else:
            self._entries, self._data = Pattern.full(*matrix.shape), matrix.flatten()
        if b.ndim > 1 and b.size > max(b.shape):
            self._shape_of_b = b.shape

    @staticmethod
    def _of_complex(A: Any, b: Any) -> "Linear":
        moduli = Linear(abs(A) if sp.issparse(A) else np.abs(A), np.abs(b))  # checks them, under the user's own indices
        if not sp.issparse(A) and np.ndim(A) < 2:
            A = np.reshape(A, (-1, 1) if np.size(b) == np.size(A) else (1, -1))
        rows = paired(_for_responses(A if sp.issparse(A) else np.asarray(A), b))
        pairs = Linear(rows, paired(np.broadcast_to(np.ravel(b), rows.shape[0] // 2)))
        pairs._paired, pairs._shape_of_b = True, moduli._shape_of_b
        return pairs

    def _real(self) -> "Linear":
        self._probe(MEMORY_LIMIT)
        return self._pairs or self

    def _constant_jacobian(self) -> Reals:
        return self._data

    def _arguments(self) -> Reals:
        b = self._b.view(complex) if self._paired else self._b
        return b.reshape(self._shape_of_b) if self._shape_of_b else b

    def _with_data(self, data: Any) -> "Linear":
        if data is self._b:
            return self
        other = copy.copy(self)
        other._b = _readings(paired(np.ravel(data)) if self._paired else data, "data", self.count)
        return other

    def _blame_data(self) -> str:
        if (k := first_not_finite(self._b)) is None:
            return ""
        return f"; b[{k // (1 + self._paired)}] is nan: remove or replace it"

    def _values(self, x: Reals) -> Reals:
        return self._jacobian(x, Box.unbounded(x.size)) @ x - self._b

    def _jacobian(self, x: Reals, box: Box) -> sp.csr_array:
        return self._pattern(x, box).matrix(self._data.copy())

    def _pattern(self, x: Reals, box: Box) -> Pattern:
        if x.size != self._entries.n:
            raise ValueError(f"A has {self._entries.n} columns, but x has {x.size} entries")
        return self._entries

    def _source(self, pattern: Pattern, order: int, threads: int = 1) -> Source:
        rows = self._rows or build_rows(self._entries, self._data)
        self._rows = None if rows.gemv else rows
        return Affine(
            a=rows, b=self._b, linear=True, whole=True, values=_values.address, **source_fields(self._entries)
        )


def _readings(b: Any, name: str, count: int) -> Reals:
    readings = spread(real_array(b, name).ravel(), name, count, finite=False)
    if first_not_finite(readings) is not None:
        require_finite(np.where(np.isnan(readings), 0, readings), name)
    return readings


def _responses(rows: int, b: Any) -> int:
    """The columns of b, if each holds a reading for every row."""
    return np.shape(b)[1] if np.ndim(b) == 2 and len(b) == rows and np.size(b) > rows else 1


def _for_responses(matrix: Any, b: Any) -> Any:
    if (responses := _responses(matrix.shape[0], b)) == 1:
        return matrix
    return sp.csr_array(sp.kron(sp.csr_array(matrix), sp.eye_array(responses, format="csr"), "coo"))


@kernel
def _values(s: Affine, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    multiply(s.a, x, out)
    add(out, -1.0, s.b)
