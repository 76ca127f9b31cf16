"""Any objective as one `Objective` over linear combinations of the elements, plus squares.

A norm is no less than any of its elements, nor than its part along its multiplier. Those are its pieces here.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._native import Reals
from .._objective.objective import Objective
from .._objective.terms import Term, as_objective


class Polyhedral(NamedTuple):
    objective: Objective
    combinations: sp.csr_array  # its elements, from the problem's
    y: Reals
    top: Reals  # by group: a norm that no piece attains, or -inf
    squared: np.ndarray  # the problem's elements whose squares add to F


def _of_term(term: Term, f: Reals, y: Reals) -> Polyhedral:
    own, none = term.first + np.arange(term.size), np.empty(0, int)
    rows = sp.eye_array(f.size, format="csr")[own]
    if term.plain is not None:
        objective = as_objective(term)
        return Polyhedral(objective, rows, y[own], np.full(objective.weights.size, -np.inf), none)
    if term.combine == "squares":  # with one group that is always zero
        return Polyhedral(Objective([0], slopes=(1, -1)), sp.csr_array((1, f.size)), np.zeros(1), np.zeros(1), own)
    count, block = term.sizes.size, np.arange(term.sizes.size).repeat(term.sizes)
    length, norms = (np.sqrt(np.bincount(block, v[own] ** 2)) for v in (y, f))
    along = sp.csr_array((y[own] / np.maximum(length, 1e-300)[block], (block, own)), shape=(count, f.size))
    member, norms = np.r_[np.arange(count), block], term.weights * norms
    slopes, summed = (term.weights[member], -term.weights[member]), term.combine == "sum"
    top = norms if summed else norms.max(keepdims=True)
    return Polyhedral(
        Objective(member * summed, slopes=slopes), sp.vstack([along, rows]), np.r_[length, 0 * block], top, none
    )


def polyhedral(terms: list[Term], f: Reals, y: Reals) -> Polyhedral:
    objectives, combinations, *vectors = zip(*(_of_term(term, f, y) for term in terms), strict=True)
    objective = objectives[0]
    if len(terms) > 1:
        first = np.cumsum([0, *(own.weights.size for own in objectives)])
        objective = Objective(
            np.concatenate([own.groups + offset for own, offset in zip(objectives, first, strict=False)]),
            slopes=tuple(np.concatenate([pick(own.slopes, axis=0) for own in objectives]) for pick in (np.max, np.min)),
            weights=np.concatenate([own.weights for own in objectives]),
        )
    return Polyhedral(objective, sp.csr_array(sp.vstack(combinations)), *map(np.concatenate, vectors))
