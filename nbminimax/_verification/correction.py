"""Correcting multipliers until they prove a lower bound for the problem's local model.

The model is: minimise cᵀ d + dᵀ G d / 2 while every piece stays within its slack, B d ≤ s. Multipliers u ≥ 0 with
c + Bᵀ u + G d = 0 show that it cannot fall by more than uᵀ s + dᵀ G d / 2.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._native import Reals

EPS = np.finfo(float).eps
SHIFT = 1e-14  # of the diagonal, in the preconditioner only
WIDE = 2000  # rows with more entries would make the preconditioner dense, so each costs a direction instead
DIRECTIONS = 40
SPREADS = 1e10, np.inf  # of the weights. A small one suits degenerate problems, a large one rough multipliers


class Model(NamedTuple):
    rows: sp.csr_array  # B
    cost: Reals  # c
    curvature: Callable[[], sp.csr_array]  # G, which is dear, and needless if u is exact
    slack: Reals
    reach: Reals  # by piece: how far it could fall, which is what a negative multiplier costs
    squared: Reals  # the values of the last rows of B, which are no pieces: their squares add to the objective
    resolution: float  # the relative error in B


def proved_gap(model: Model, u: Reals, allowance: float) -> float:
    """The least gap that corrections of u prove. It stops at one within the allowance."""
    count = model.slack.size
    share, gap = 0.1 * allowance / count, np.inf
    floor = u[:count] + share / model.reach
    weights = floor / (model.slack + share / floor)
    for spread in SPREADS:
        capped = np.r_[np.minimum(weights, spread * share / model.reach**2), np.full(model.squared.size, 2.0)]
        corrected, bend = _correct(model, u, np.r_[floor, abs(u[count:])], capped)
        own, misfit = corrected[:count], model.squared - corrected[count:] / 2
        own_gap = np.maximum(own, 0) @ model.slack - np.minimum(own, 0) @ model.reach + bend + misfit @ misfit
        gap = float(np.fmin(gap, own_gap))
        if gap <= allowance:
            break
    return gap


def _correct(model: Model, u: Reals, floor: Reals, weights: Reals) -> tuple[Reals, float]:
    """u + W B d and |dᵀ G d|, where (G + Bᵀ W B) d = -(c + Bᵀ u).

    That matrix squares the condition number of B, so it only preconditions. Conjugate directions are orthogonalised
    through their images √W B p, and residuals are summed in extended precision. That keeps the digits of a QR method.
    """
    B, root, n = model.rows, np.sqrt(weights), model.cost.size
    long_B, rounding = B.T.astype(np.longdouble), 4 * model.resolution * (abs(B).T @ floor + abs(model.cost))
    u, d, force, done = u.copy(), np.zeros(n), np.zeros(n), list[tuple[Reals, Reals, Reals, float]]()
    wide = np.diff(B.indptr) > WIDE
    for _ in range(DIRECTIONS + 2 * wide.sum()):
        residual = (long_B @ u.astype(np.longdouble) + model.cost + force).astype(float)
        tolerance = rounding + 4 * EPS * abs(force)
        if np.all(abs(residual) <= tolerance):
            break
        if not done:
            G = model.curvature()
            precondition = _preconditioner(B, weights, wide, G, max(SHIFT, model.resolution))
        p = precondition(residual)
        image, pull = root * (B @ p), G @ p
        for earlier, its_image, its_pull, square in 2 * done:
            part = (image @ its_image + p @ its_pull) / square
            p, image, pull = p - part * earlier, image - part * its_image, pull - part * its_pull
        square = image @ image + p @ pull
        if abs(residual @ p) <= tolerance @ abs(p):  # the slope in this direction is rounding
            break
        if not abs(square) > 0:
            return u, np.inf  # a slope without any curvature
        done.append((p, image, pull, square))
        length = -(residual @ p) / square
        u, d, force = u + length * root * image, d + length * p, force + length * pull
    return u, float(abs(d @ force))


def _preconditioner(
    B: sp.csr_array, weights: Reals, wide: np.ndarray, G: sp.csr_array, shift: float
) -> Callable[[Reals], Reals]:
    narrow = B[~wide]
    matrix = G + narrow.T @ sp.diags_array(weights[~wide]) @ narrow
    own, others = abs(matrix.diagonal()), B[wide].power(2).T @ weights[wide]
    diagonal = np.where(own > 0, own, np.where(others > 0, others, 1))
    scale = sp.diags_array(diagonal**-0.5)
    scaled = scale @ matrix @ scale + sp.diags_array(np.where(own > 0, shift, 1))
    factor = splu(sp.csc_matrix(scaled), diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda residual: scale @ factor.solve(scale @ residual)
