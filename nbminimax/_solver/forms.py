"""Affine forms over a list of variables that grows."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._native import Reals


class Forms(NamedTuple):
    """A v - b, for as many variables v as there were when it was made."""

    A: sp.csr_array
    b: Reals

    def __call__(self, v: Reals) -> Reals:
        return self.A @ v[: self.A.shape[1]] - self.b

    def rows(self, chosen: Any) -> "Forms":
        return Forms(self.A[chosen], self.b[chosen])

    def times(self, factors: Reals) -> "Forms":
        return Forms(sp.csr_array(sp.diags_array(factors) @ self.A), factors * self.b)

    def plus(self, other: "Forms", sign: float = 1.0) -> "Forms":
        n = max(self.A.shape[1], other.A.shape[1])
        return Forms(_widened(self.A, n) + sign * _widened(other.A, n), self.b + sign * other.b)

    def combined(self, matrix: Any) -> "Forms":
        return Forms(sp.csr_array(sp.csr_array(matrix) @ self.A), matrix @ self.b)


def _widened(A: sp.csr_array, n: int) -> sp.csr_array:
    return sp.csr_array((A.data, A.indices, A.indptr), shape=(A.shape[0], n))


def variables(indices: np.ndarray) -> Forms:
    """Each of these variables as a form."""
    return Forms(sp.csr_array((np.ones(indices.size), indices, np.arange(indices.size + 1))), np.zeros(indices.size))


def members(owner: np.ndarray) -> sp.csr_array:
    """The matrix that adds up the forms of each owner."""
    return sp.csr_array((np.ones(owner.size), (owner, np.arange(owner.size))))


def stacked(parts: list[Forms]) -> Forms:
    n = max(part.A.shape[1] for part in parts)
    return Forms(
        sp.csr_array(sp.vstack([_widened(part.A, n) for part in parts])), np.concatenate([part.b for part in parts])
    )
