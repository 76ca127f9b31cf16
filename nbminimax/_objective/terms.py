"""An objective as a sum of terms, each over a run of real elements. A complex element is two of those."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._inputs import one_of, spread
from .._native import Reals
from .objective import NAMED, Norms, Objective

NAMES = (*NAMED, "sum_squares")


class Term(NamedTuple):
    first: int
    size: int
    plain: str | Objective | None  # how it combines single elements. If it does not, it is made of blocks:
    sizes: np.ndarray = np.empty(0, int)
    weights: Reals = np.empty(0)
    combine: str = ""  # "sum" or "max" of their norms, or "squares"


def read_terms(objective: Any, parts: Sequence[np.ndarray]) -> list[Term]:
    """`parts` has, for each set, the number of real elements in each of its elements."""
    if not isinstance(objective, list | tuple):
        return [_term(objective, "objective", 0, parts[0] if len(parts) == 1 else np.concatenate(parts))]
    if len(objective) != len(parts):
        raise ValueError(
            f"objective is a list of {len(objective)}, but fun has {len(parts)} sets: give one entry for each"
        )
    terms, first = [], 0
    for s, (entry, own) in enumerate(zip(objective, parts, strict=True)):
        if isinstance(entry, Objective) and entry.outer:
            raise ValueError(f"objective[{s}] has an outer function, which cannot be a term: use one Objective for all")
        terms.append(_term(entry, f"objective[{s}]", first, own))
        first += terms[-1].size
    return terms


def _term(objective: Any, name: str, first: int, parts: np.ndarray) -> Term:
    count = int(parts.sum())
    if isinstance(objective, Norms):
        sizes = objective._sizes_for(parts.size, name)
        weights = spread(objective.weights, f"the weights of {name}", sizes.size)
        return Term(first, count, None, np.add.reduceat(parts, np.cumsum(sizes) - sizes), weights, objective.combine)
    if not isinstance(objective, Objective):
        one_of(objective, name, NAMES)
    elif objective.groups.size != parts.size:
        entries = objective.groups.size
        raise ValueError(f"the {name}'s groups has {entries} entries, but there are {parts.size} elements")
    if objective == "sum_squares":
        return Term(first, count, None, parts, np.ones(parts.size), "squares")
    if count == parts.size:
        return Term(first, count, objective)
    if objective not in ("max_abs", "sum_abs"):
        shown = "an Objective" if isinstance(objective, Objective) else repr(objective)
        raise TypeError(
            f"the elements are complex, so {shown} cannot order them: "
            "'max_abs', 'sum_abs', 'sum_squares' and Norms take their modulus"
        )
    return Term(first, count, None, parts, np.ones(parts.size), objective[:3])
