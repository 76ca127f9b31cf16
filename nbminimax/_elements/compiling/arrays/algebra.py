"""Small dense linear algebra. A singular matrix gives values that are not finite, from which a solve steps back."""

from typing import Any

import numpy as np

from .products import matmul
from .registry import helper, is_array, item_type, stand_in


@helper
def _order(a: Any) -> int:
    if a.shape[0] != a.shape[1]:
        raise ValueError("the matrix is not square")
    return a.shape[0]


@helper
def _eliminate(rows: Any) -> Any:
    """Gauss's elimination in place, with the largest pivots. Returns the sign of its permutation."""
    sign = 1.0
    for j in range(len(rows)):
        pivot = j
        for i in range(j + 1, len(rows)):
            if abs(rows[i, j]) > abs(rows[pivot, j]):
                pivot = i
        for c in range(rows.shape[1]):
            rows[j, c], rows[pivot, c] = rows[pivot, c], rows[j, c]
        sign = sign if pivot == j else -sign
        for i in range(j + 1, len(rows)):
            factor = np.divide(rows[i, j], rows[j, j])
            for c in range(j + 1, rows.shape[1]):
                rows[i, c] -= factor * rows[j, c]
    return sign


@helper
def _solved(a: Any, b: Any, kind: Any) -> Any:
    n, m = _order(a), b.shape[1]
    if len(b) != n:
        raise ValueError("the shapes of the matrix and the right-hand side do not match")
    rows, solution = np.empty((n, n + m), kind), np.empty((n, m), kind)
    for i in range(n):
        for j in range(n + m):
            rows[i, j] = a[i, j] if j < n else b[i, j - n]
    _eliminate(rows)
    for c in range(m):
        for i in range(n - 1, -1, -1):
            rest = rows[i, n + c]
            for j in range(i + 1, n):
                rest -= rows[i, j] * solution[j, c]
            solution[i, c] = np.divide(rest, rows[i, i])
    return solution


def _matrix(a: Any) -> bool:
    return is_array(a) and a.ndim == 2


@stand_in(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    kind = item_type(a, b, least=float)
    if _matrix(a) and is_array(b) and b.ndim == 1:
        return lambda a, b: _solved(a, b[:, None], kind).ravel()
    return (lambda a, b: _solved(a, b, kind)) if _matrix(a) and _matrix(b) else None


@stand_in(np.linalg.inv)
def _inv(a: Any) -> Any:
    kind = item_type(a, least=float)
    return (lambda a: _solved(a, np.eye(len(a)), kind)) if _matrix(a) else None


@helper
def _without_division(a: Any) -> Any:
    """The determinant by Bird's recurrence, whose derivatives hold at a singular matrix too."""
    n, power = len(a), a
    for _ in range(n - 1):
        upper = np.zeros_like(a)
        for i in range(n):
            for j in range(i + 1, n):
                upper[i, j] = power[i, j]
                upper[i, i] -= power[j, j]
        power = matmul(upper, a)
    return power[0, 0] if n % 2 else -power[0, 0]


@stand_in(np.linalg.det)
def _det(a: Any) -> Any:
    kind = item_type(a, least=float)

    def det(a: Any) -> Any:
        if _order(a) > 3:
            rows = a.astype(kind)
            determinant = kind(_eliminate(rows))
            for i in range(len(rows)):
                determinant *= rows[i, i]
            if abs(determinant) > 0:
                return determinant
        return _without_division(a.astype(kind).copy())

    return det if _matrix(a) else None


@stand_in(np.linalg.slogdet)
def _slogdet(a: Any) -> Any:
    kind = item_type(a, least=float)

    def slogdet(a: Any) -> Any:
        rows, n, logarithm = a.astype(kind), _order(a), 0.0
        sign = kind(_eliminate(rows))
        for i in range(n):
            if rows[i, i] == 0:
                return kind(0), -np.inf
            sign, logarithm = sign * (rows[i, i] / abs(rows[i, i])), logarithm + np.log(abs(rows[i, i]))
        return sign, logarithm

    return slogdet if _matrix(a) else None


@stand_in(np.linalg.cholesky)
def _cholesky(a: Any) -> Any:
    kind = item_type(a, least=float)

    def cholesky(a: Any) -> Any:
        lower = np.zeros((_order(a), len(a)), kind)
        for i in range(len(a)):
            for j in range(i + 1):
                rest = a[i, j]
                for c in range(j):
                    rest -= lower[i, c] * np.conj(lower[j, c])
                lower[i, j] = np.sqrt(rest) if i == j else np.divide(rest, lower[j, j])
        return lower

    return cholesky if _matrix(a) else None


@stand_in(np.linalg.matrix_power)
def _matrix_power(a: Any, n: Any) -> Any:
    kind = item_type(a, least=float)

    def matrix_power(a: Any, n: int) -> Any:
        result, factor = np.eye(_order(a), dtype=kind), _inv(a) if n < 0 else a.astype(kind).copy()
        for _ in range(abs(n)):
            result = matmul(result, factor)
        return result

    return matrix_power if _matrix(a) else None
