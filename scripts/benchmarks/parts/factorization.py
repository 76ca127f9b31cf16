"""The numeric factorization beside QDLDL."""

from collections.abc import Iterator

import numpy as np
import qdldl
import scipy.sparse as sp

from nbminimax._sparse.factor import factorize

from ..baselines import fastest
from ..figures import Figure, Minor
from ..matrices import grid_laplacian, prepare


def figures() -> Iterator[Figure]:
    for sides, target in (((256, 256), 4), ((30, 30, 30), 20)):
        matrix, name = grid_laplacian(*sides), " × ".join(map(str, sides))
        factor, upper = prepare(matrix), sp.triu(sp.csc_matrix(matrix), format="csc")
        peer = qdldl.Solver(upper, upper=True)
        ours, theirs = (
            fastest(lambda f=factor: factorize(f, False))[0],
            fastest(lambda p=peer, u=upper: p.update(u, upper=True), 2)[0],
        )
        widths, heights = np.diff(factor.first).astype(int), np.diff(factor.row_start)
        stored = (widths * heights - widths * (widths + 1) // 2).sum()
        yield Minor(f"speed over QDLDL, {name}", theirs / ours, f"≥ {target}", f"{ours:.3f} s and {theirs:.2f} s")
        yield Minor(
            f"fill over QDLDL's, {name}", stored / peer.factors()[0].nnz, "≤ 1.1", "with the zeros that pad supernodes"
        )
