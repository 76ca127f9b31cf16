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


Runs = Sequence[tuple[int, int]]  # for each set: its elements, and the real elements in each of them


def parts_of(runs: Runs) -> np.ndarray:
    return np.repeat([parts for _, parts in runs], [count for count, _ in runs])


def read_terms(objective: Any, runs: Runs) -> list[Term]:
    if not isinstance(objective, list | tuple):
        return [_term(objective, "objective", 0, runs)]
    if len(objective) != len(runs):
        raise ValueError(
            f"objective is a list of {len(objective)}, but fun has {len(runs)} sets: give one entry for each"
        )
    terms, first = [], 0
    for s, (entry, own) in enumerate(zip(objective, runs, strict=True)):
        if isinstance(entry, Objective) and entry.outer:
            raise ValueError(f"objective[{s}] has an outer function, which cannot be a term: use one Objective for all")
        terms.append(_term(entry, f"objective[{s}]", first, [own]))
        first += terms[-1].size
    return terms


def _term(objective: Any, name: str, first: int, runs: Runs) -> Term:
    count = sum(size * parts for size, parts in runs)
    if isinstance(objective, str) and objective in NAMED and all(parts == 1 for _, parts in runs):
        return Term(first, count, objective)
    parts = parts_of(runs)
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
