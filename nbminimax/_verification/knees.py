"""Terms with a knee, as squares and norms over more variables.

ρ(‖f‖) is the least ‖f - o‖² + 2δ ‖o‖, and max(f, 0)² the least (f - o)² with o ≤ 0. Both are least where o is the part
of f beyond the knee, and the elements' multipliers are then those of o too.
"""

from dataclasses import replace
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from .._elements.adapted import Adapted
from .._elements.base import ElementSet
from .._elements.linear import Linear
from .._elements.source import Box
from .._native import Reals
from .._objective.terms import Term
from .._solver.posing import Posed


def without_knees(posed: Posed, x: Reals, y: Reals, on_bounds: Reals) -> tuple[Posed, Reals, Reals, Reals]:
    """The problem, the point, and the multipliers of elements and bounds. Each element of the objective gets an o,
    which is fixed at zero if it has no knee. Elements and o are scaled by the roots of their weights."""
    m, n, own = posed.count, x.size, posed.own_sets
    f, root, o, box = np.concatenate([e._values(x) for e in own]), np.ones(m), np.zeros(m), Box(*np.zeros((2, m)))
    terms, norms, outliers = [], list[Term](), list[int]()
    for term in posed.terms:
        if not term.knee:
            terms.append(term)
            continue
        there, (sizes, weights) = slice(term.first, term.first + term.size), term.blocks
        root[there] = np.sqrt(weights).repeat(sizes)
        o[there], box.lower[there] = root[there] * term.beyond_knee(f[there]), -np.inf
        terms.append(Term(term.first, term.size, None, np.ones(term.size, int), np.ones(term.size), "squares"))
        if term.knee < np.inf:
            box.upper[there] = np.inf
            norms.append(Term(m + len(outliers), term.size, None, sizes, 2 * term.knee * np.sqrt(weights), "sum"))
            outliers += range(there.start, there.stop)
    sets: list[ElementSet] = [
        Adapted(e, n, root[k : k + e.count], n + k) for e, k in zip(own, posed.first, strict=False)
    ]
    sets += [Linear(sp.eye_array(m, n + m, k=n, format="csr")[outliers])] if outliers else []
    names, scaled = ["fun"] * len(sets) + posed.names[len(own) :], y[:m] / root
    sets += [Adapted(elements, n) for elements in posed.sets[len(own) :]]
    unfolded = replace(
        posed,
        sets=sets,
        names=names,
        terms=terms + norms,
        count=m + len(outliers),
        box=Box(np.r_[posed.box.lower, box.lower], np.r_[posed.box.upper, box.upper]),
        first=[0, *accumulate(elements.count for elements in sets)],
    )
    return unfolded, np.r_[x, o], np.r_[scaled, scaled[outliers], y[m:]], np.r_[on_bounds, scaled * (box.upper == 0)]
