"""Correcting multipliers until they prove a lower bound for the problem's local model.

The model is: minimise cᵀ d + dᵀ G d / 2 while every piece stays within its slack, B d ≤ s. Multipliers u ≥ 0 with
c + Bᵀ u + G d = 0 show that it cannot fall by more than uᵀ s + dᵀ G d / 2.
A residual r in that equation gains a rival x' no more than r (x - x'). Where it is within the last digits of its
column, r x' is the rival's own rounding error, which the claim leaves it, and r x is what x itself has earned.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._native import Reals

EPS = np.finfo(float).eps
FORGIVEN, RIDGE = 8 * EPS, 4.5 * EPS  # of a column: the residual that is forgiven, and the one that is aimed at
SHIFT = 1e-14  # of the diagonal, in the preconditioner only
WIDE = 2000  # rows with more entries would make the preconditioner dense, so each costs a direction instead
DIRECTIONS = 40
# A small spread of the weights suits degenerate problems, and a large one rough multipliers. Where F is level, the
# ridge can outweigh the pieces that have to balance. Whatever finds the multipliers, the same test judges them.
ATTEMPTS = (1e10, RIDGE), (np.inf, RIDGE), (1e10, 0.0)


class Model(NamedTuple):
    rows: sp.csr_array  # B
    cost: Reals  # c
    curvature: Callable[[], sp.csr_array]  # G, which is dear, and needless if u is exact
    unmodelled: Callable[[Reals, Reals], float]  # of d and u: what slopes that the model misses may gain
    slack: Reals
    reach: Reals  # by piece: how far it could fall, which is what a negative multiplier costs
    squared: Reals  # the values of the last rows of B, which are no pieces: their squares add to the objective
    resolution: float  # the relative error in B
    x: Reals  # and zero for each z, as are the next
    column: Reals  # F has the rounding error EPS Σ column |x|
    unit: Reals  # how far a nearby point may be
    size: float  # of F


def proved_gap(model: Model, u: Reals, allowance: float) -> float:
    """The least gap that corrections of u prove. It stops at one within the allowance."""
    count = model.slack.size
    share, gap, first_order, convex = 0.1 * allowance / count, np.inf, np.inf, False
    floor = u[:count] + share / model.reach
    weights = floor / (model.slack + share / floor)
    terms = abs(model.rows).T @ np.r_[floor, abs(u[count:])] + abs(model.cost)
    for spread, strength in ATTEMPTS:
        capped = np.r_[np.minimum(weights, spread * share / model.reach**2), np.full(model.squared.size, 2.0)]
        for corrected, d, residual, bend in _corrections(model, u, capped, strength):
            own, misfit = corrected[:count], model.squared - corrected[count:] / 2
            found = np.maximum(own, 0) @ model.slack - np.minimum(own, 0) @ model.reach + bend + misfit @ misfit
            gain, balanced = _unbalanced(model, residual, terms)
            gain += model.unmodelled(d, own)
            convex, first_order = convex or balanced, float(np.fmin(first_order, found + gain))
            gap = float(np.fmin(gap, found + gain)) if balanced else gap
            if gap <= allowance:
                return max(gap, 0.0)
    # Where the minimum is not isolated, G may be indefinite by a little, and no d balances. The slope then decides.
    return gap if convex or not model.curvature().count_nonzero() else max(float(first_order), 0.0)


def _unbalanced(model: Model, residual: Reals, terms: Reals) -> tuple[float, bool]:
    """What the residual may gain a rival beyond its rounding error, and what the values at x may be out by.

    Also whether errors in B explain it. If not, it may go on for any distance, as between nearly dependent columns.
    """
    own = np.clip(residual, -FORGIVEN * model.column, FORGIVEN * model.column)
    excess = np.maximum(abs(residual - own) - 4 * (model.resolution - EPS) * terms, 0) @ model.unit
    balanced = excess <= 4 * EPS * np.maximum(terms - 0.9 * model.column, 0) @ model.unit + EPS * model.size
    return float(own @ model.x + excess + 0.5 * EPS * model.column @ abs(model.x)), bool(balanced)


def _corrections(
    model: Model, u: Reals, weights: Reals, strength: float
) -> Iterator[tuple[Reals, Reals, Reals, float]]:
    """Ever better u + W B d, where (G + Bᵀ W B) d = -(c + Bᵀ u), each with d, its residual and |dᵀ G d|.

    The rounding error in F is part of the objective, as a ridge. The matrix squares the condition number of B, so it
    only preconditions. Conjugate directions are orthogonalised through their images √W B p, and residuals are summed
    in extended precision. That keeps the digits of a QR method.
    """
    B, root, n, c = model.rows, np.sqrt(weights), model.cost.size, model.column
    long_B, long_u = B.T.astype(np.longdouble), u.astype(np.longdouble)
    d, force, done = np.zeros(n), np.zeros(n), list[tuple[Reals, Reals, Reals, float]]()
    ridge = strength * c * np.nan_to_num(c / (c * abs(model.x) + 0.1 * (model.size + c @ abs(model.x)) / n))
    wide = np.diff(B.indptr) > WIDE
    for _ in range(DIRECTIONS + 2 * wide.sum()):
        residual = (long_B @ long_u + model.cost + force).astype(float)
        beyond_force = np.sign(residual) * np.maximum(abs(residual) - 8 * EPS * abs(force), 0)
        yield long_u.astype(float), d, beyond_force, float(abs(d @ force))
        if not done:
            G = model.curvature()
            precondition = _preconditioner(B, weights, wide, G + sp.diags_array(ridge), max(SHIFT, model.resolution))
        residual += ridge * (model.x + d)
        p = precondition(residual)
        image, pull = root * (B @ p), G @ p + ridge * p
        for earlier, its_image, its_pull, square in 2 * done:
            part = (image @ its_image + p @ its_pull) / square
            p, image, pull = p - part * earlier, image - part * its_image, pull - part * its_pull
        square = image @ image + p @ pull
        if not abs(square) > 0:  # a slope without any curvature
            return
        done.append((p, image, pull, square))
        length = -(residual @ p) / square
        long_u, d, force = long_u + length * root * image, d + length * p, force + length * (G @ p)


def _preconditioner(
    B: sp.csr_array, weights: Reals, wide: np.ndarray, G: sp.csr_array, shift: float
) -> Callable[[Reals], Reals]:
    narrow = B[~wide]
    matrix = G + narrow.T @ sp.diags_array(weights[~wide]) @ narrow
    own, others = abs(matrix.diagonal()), B[wide].power(2).T @ weights[wide]
    diagonal = np.where(own > 0, own, np.where(others > 0, others, 1))
    scale = sp.diags_array(diagonal**-0.5)
    scaled = scale @ matrix @ scale + sp.diags_array(np.where(own > 0, shift, 1))
    try:
        factor = splu(sp.csc_matrix(scaled), diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular: rounding has eaten the shift, or an entry is not finite
        return _preconditioner(B, weights, wide, G, 1e3 * shift) if shift < 1 else lambda residual: residual / diagonal
    return lambda residual: scale @ factor.solve(scale @ residual)
