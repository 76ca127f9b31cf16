"""The matrix of a linear operator, from its products."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .derivatives.probing import pattern_by_halving

BYTES_PER_ENTRY = 12  # a number and its column
SAMPLE = 16  # columns from which the size of the whole is foreseen
BLOCK_ENTRIES = 1 << 21  # of the products that are held at once
NOISE = 100  # times the precision and a product's largest entry: the most that a transform leaves in place of zero
AGREEMENT = 1e4  # times the precision


def is_operator(value: Any) -> bool:
    """SciPy's own test, which PyLops' operators pass too."""
    return hasattr(value, "matvec") and hasattr(value, "shape")


def matrix_of(operator: Any, memory_limit: float) -> sp.csr_array:
    (m, n), limit = operator.shape, memory_limit / BYTES_PER_ENTRY
    some = np.random.default_rng(0).choice(n, min(n, SAMPLE), replace=False)
    entries = n * float(np.median([np.count_nonzero(_column(operator, j)) for j in some]))
    _require_room(entries, limit, operator)
    sparse = 8 * (1 + entries / m) * np.log2(n + 1) < n
    matrix = _by_colours(operator, limit) if sparse else _by_columns(operator, limit)
    _require_linear(operator, matrix)
    return matrix


def _by_columns(operator: Any, limit: float) -> sp.csr_array:
    (m, n), parts, entries = operator.shape, [], 0
    for first in range(0, n, width := max(1, BLOCK_ENTRIES // m)):
        parts.append(sp.csr_array(np.array([_column(operator, j) for j in range(first, min(first + width, n))])))
        _require_room(entries := entries + parts[-1].nnz, limit, operator)
    return sp.csr_array(sp.vstack(parts).T)


def _by_colours(operator: Any, limit: float) -> sp.csr_array:
    """Find the pattern, and then take all columns that share no row in one product."""
    m, n = operator.shape
    irregular = np.random.default_rng(0).uniform(1, 2, n)  # so that no entries cancel
    pattern = pattern_by_halving(lambda chosen: _clean_product(operator, irregular * chosen) != 0, m, n)
    _require_room(pattern.indices.size, limit, operator)
    colour, rows = pattern.colours(), pattern.row_of_entry
    order = colour[pattern.indices].argsort(kind="stable")
    by_colour = np.split(rows[order], np.bincount(colour[pattern.indices]).cumsum()[:-1])
    entries = np.concatenate([_product(operator, 1.0 * (colour == c))[own] for c, own in enumerate(by_colour)])
    return pattern.matrix(entries[order.argsort()])


def _product(operator: Any, x: np.ndarray) -> np.ndarray:
    product = np.array(operator.matvec(x.copy())).ravel()
    return product if product.dtype.kind in "fc" else product.astype(float)


def _clean_product(operator: Any, x: np.ndarray) -> np.ndarray:
    """With zeros in place of rounding noise. A small entry that is no noise scales with x."""
    product = _product(operator, x)
    size = np.abs(product)
    if (small := (size > 0) & (size < NOISE * np.finfo(product.dtype).eps * size.max())).any():
        product[small & (np.abs(_product(operator, np.pi * x) / np.pi - product) > 1e-4 * size)] = 0
    return product


def _column(operator: Any, j: int) -> np.ndarray:
    unit = np.zeros(operator.shape[1])
    unit[j] = 1.0
    return _clean_product(operator, unit)


def _require_room(entries: float, limit: float, operator: Any) -> None:
    if entries > limit:
        m, n = operator.shape
        raise MemoryError(
            f"the matrix of this {m} × {n} operator needs about {entries * BYTES_PER_ENTRY / 1e9:.3g} GB or more, "
            f"above the memory_limit of {limit * BYTES_PER_ENTRY / 1e9:.3g} GB. The solver factors matrices, "
            "so an operator must be sparse or small: use a first-order method, or raise the limit"
        )


def _require_linear(operator: Any, matrix: sp.csr_array) -> None:
    x = np.random.default_rng(0).uniform(-2, 2, matrix.shape[1])
    product = _product(operator, x)
    eps = max(np.finfo(product.dtype).eps, np.finfo(np.result_type(getattr(operator, "dtype", float), 0.0)).eps)
    error, size = np.abs(matrix @ x - product).max(), (abs(matrix) @ np.abs(x)).max()
    if error > min(AGREEMENT * eps * matrix.shape[1] ** 0.5, 1e-3) * size:
        raise ValueError(
            f"the operator A is not linear: a product differs by {error:.3g} from the sum of its columns. "
            "Put constants into b, or pass a function"
        )
