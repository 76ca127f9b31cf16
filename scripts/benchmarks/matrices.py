"""Matrices for testing and timing the sparse factorization."""

import functools

import numpy as np
import scipy.sparse as sp

from nbminimax._sparse.analysis import analyse
from nbminimax._sparse.factor import Factor
from nbminimax._sparse.tree import FREE


def grid_laplacian(*sides: int) -> sp.csr_array:
    lines = [sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side)) for side in sides]
    return sp.csr_array(functools.reduce(sp.kronsum, lines))


def prepare(matrix: np.ndarray | sp.sparray, stage: np.ndarray | None = None, **settings: float) -> Factor:
    """Analyse a symmetric matrix, with a clique for each off-diagonal entry, and assemble it."""
    full = sp.csr_array(matrix)
    full.eliminate_zeros()
    upper = sp.triu(full, 1).tocoo()
    members = np.column_stack([upper.row, upper.col]).astype(np.int32).ravel()
    stage = np.full(full.shape[0], FREE, np.int32) if stage is None else stage
    factor = analyse(np.arange(0, members.size + 1, 2, dtype=np.int32), members, stage, **settings)
    factor.matrix[factor.slots[1::3]] = upper.data
    factor.matrix[factor.diagonal] = full.diagonal()
    return factor
