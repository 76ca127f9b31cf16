"""Small symmetric matrices, packed by columns: 11, 12, 22, 13, ..."""

from .._native import Reals, kernel, short


@kernel
def packed_identity(b: Reals, q: int, diagonal: float) -> None:
    for j in short(0, q):
        for i in short(0, j + 1):
            b[j * (j + 1) // 2 + i] = diagonal if i == j else 0.0


@kernel
def packed_times(b: Reals, s: Reals, product: Reals) -> None:
    t = 0
    for j in short(0, s.size):
        row = b[t + j] * s[j]
        for i in short(0, j):
            row += b[t + i] * s[i]
            product[i] += b[t + i] * s[j]
        product[j], t = row, t + j + 1


@kernel
def packed_update(b: Reals, keep: float, alpha: float, u: Reals, beta: float, v: Reals) -> None:
    """B ← keep B + α u uᵀ + β v vᵀ."""
    t = 0
    for j in short(0, u.size):
        for i in short(0, j + 1):
            b[t + i] = keep * b[t + i] + alpha * u[i] * u[j] + beta * v[i] * v[j]
        t += j + 1
