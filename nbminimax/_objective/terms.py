"""An objective as a sum of terms, each over a run of real elements. A complex element is two of those."""

from collections.abc import Sequence
from itertools import starmap
from operator import itemgetter, mul
from typing import Any, NamedTuple

import numpy as np

from .._inputs import one_of, spread
from .._native import Reals
from .objective import NAMED, Huber, Norms, Objective, Quantile

NAMES = (*NAMED, "sum_squares", "sum_pos_squares")


class Term(NamedTuple):
    first: int
    size: int
    plain: str | Objective | None  # how it combines single elements. If it does not, it is made of blocks:
    sizes: np.ndarray = np.empty(0, int)
    weights: Reals = np.empty(0)
    combine: str = ""  # "sum" or "max" of their norms, or "squares"
    knee: float = 0.0  # unless it is zero, each group's maximum passes through Huber's function with this δ

    @property
    def groups(self) -> int:
        if isinstance(self.plain, Objective):
            return self.plain.weights.size
        if self.plain is None:
            return 1 if self.combine == "max" else self.sizes.size
        return self.size if NAMED[self.plain][0] else 1

    @property
    def never_negative(self) -> bool:
        """Whether every group has an element with slopes of both signs, or a zero slope."""
        if self.plain is None or self.knee:
            return True
        if isinstance(self.plain, str):
            return min(NAMED[self.plain][1]) <= 0
        return bool(np.bincount(self.plain.groups, extreme_slopes(self.plain).prod(axis=0) <= 0).all())

    @property
    def blocks(self) -> tuple[np.ndarray, Reals]:
        """The sizes and weights of its blocks, or of its single elements."""
        return (np.ones(self.size, int), as_objective(self).weights) if self.plain else (self.sizes, self.weights)

    def beyond_knee(self, f: Reals) -> Reals:
        """The part of its elements that Huber's function does not square."""
        if self.knee == np.inf:
            return np.minimum(f, 0)
        sizes = self.blocks[0]
        return f * (1 - self.knee / np.maximum(block_norms(f, sizes), self.knee)).repeat(sizes)


def as_objective(term: Term) -> Objective:
    """That of a term which is not made of blocks."""
    if isinstance(term.plain, Objective):
        return term.plain
    separate, slopes = NAMED[str(term.plain)]
    return Objective(np.arange(term.size) * separate, slopes=slopes)


def extreme_slopes(objective: Objective) -> Reals:
    """The largest and the smallest of each element. No other can attain the maximum."""
    return np.stack([np.max(objective.slopes, axis=0), np.min(objective.slopes, axis=0)])


def maxima(objective: Objective, f: Reals) -> Reals:
    top = np.full(objective.weights.size, -np.inf)
    np.maximum.at(top, objective.groups, (extreme_slopes(objective) * f).max(axis=0))
    return top


def block_norms(f: Reals, sizes: np.ndarray) -> Reals:
    return np.sqrt(np.add.reduceat(f * f, sizes.cumsum() - sizes))


def value_of(terms: list[Term], f: Reals) -> float:
    """The sum of terms that have no outer function."""
    total: Any = 0.0
    for term in terms:
        own = f[term.first : term.first + term.size]
        objective = as_objective(term) if term.plain else None
        z, w = (
            (maxima(objective, own), objective.weights) if objective else (block_norms(own, term.sizes), term.weights)
        )
        if term.knee or term.combine == "squares":
            inner = np.clip(z, 0, term.knee or np.inf)
            z = inner * (2 * z - inner)
        total += (w * z).max() if term.combine == "max" else w @ z
    return float(total)


Runs = Sequence[tuple[int, int]]  # for each set: its elements, and the real elements in each of them


def is_paired(runs: Runs) -> bool:
    return max(map(itemgetter(1), runs)) > 1


def parts_of(runs: Runs) -> np.ndarray:
    return np.repeat([parts for _, parts in runs], [count for count, _ in runs])


def read_terms(objective: Any, runs: Runs, name: str = "objective") -> list[Term]:
    if not isinstance(objective, (list, tuple)):
        return [_term(objective, name, 0, runs)]
    if len(objective) != len(runs):
        raise ValueError(f"{name} is a list of {len(objective)}, but fun has {len(runs)} sets: give one entry for each")
    terms, first = [], 0
    for s, (entry, own) in enumerate(zip(objective, runs, strict=True)):
        if isinstance(entry, Objective) and entry.outer:
            raise ValueError(f"{name}[{s}] has an outer function, which cannot be a term: use one Objective for all")
        terms.append(_term(entry, f"{name}[{s}]", first, [own]))
        first += terms[-1].size
    return terms


def _term(objective: Any, name: str, first: int, runs: Runs) -> Term:
    count = sum(starmap(mul, runs))
    if isinstance(objective, str) and objective in NAMED and not is_paired(runs):
        return Term(first, count, objective)
    parts = parts_of(runs)
    if isinstance(objective, Norms | Huber):
        return _of_blocks(objective, name, first, parts)
    if not isinstance(objective, Objective | Quantile):
        one_of(objective, name, NAMES)
    elif isinstance(objective, Objective) and objective.groups.size != parts.size:
        entries = objective.groups.size
        raise ValueError(f"the {name}'s groups has {entries} entries, but there are {parts.size} elements")
    if objective == "sum_squares":
        return Term(first, count, None, parts, np.ones(parts.size), "squares")
    if count == parts.size and isinstance(objective, Quantile):
        weights, slopes = (
            spread(objective.weights, f"the weights of {name}", count),
            (1 - objective.tau, -objective.tau),
        )
        return Term(first, count, Objective(np.arange(count), slopes=slopes, weights=weights))
    if count == parts.size and objective == "sum_pos_squares":
        return Term(first, count, "sum", knee=np.inf)
    if count == parts.size:
        return Term(first, count, objective)
    if objective not in ("max_abs", "sum_abs"):
        shown = {Objective: "an Objective", Quantile: "a Quantile"}.get(type(objective), repr(objective))
        raise TypeError(
            f"the elements are complex, so {shown} cannot order them: "
            "'max_abs', 'sum_abs', 'sum_squares', Norms and Huber take their modulus"
        )
    return Term(first, count, None, parts, np.ones(parts.size), objective[:3])


def _of_blocks(objective: Norms | Huber, name: str, first: int, parts: np.ndarray) -> Term:
    sizes = _sizes_of_blocks(objective.size, parts.size, name)
    weights = spread(objective.weights, f"the weights of {name}", sizes.size)
    sizes, count = np.add.reduceat(parts, np.cumsum(sizes) - sizes), int(parts.sum())
    if isinstance(objective, Norms):
        return Term(first, count, None, sizes, weights, objective.combine)
    if sizes.size < count:
        return Term(first, count, None, sizes, weights, "sum", objective.delta)
    moduli = "sum_abs" if (weights == 1).all() else Objective(np.arange(count), slopes=(1, -1), weights=weights)
    return Term(first, count, moduli, knee=objective.delta)


def _sizes_of_blocks(size: int | np.ndarray, count: int, name: str) -> np.ndarray:
    if isinstance(size, int):
        if count % size:
            raise ValueError(
                f"{name} has blocks of {size}, which do not divide the {count} elements: give a size for each"
            )
        return np.full(count // size, size)
    if size.sum() != count:
        raise ValueError(f"the sizes of {name} add up to {size.sum()}, but there are {count} elements")
    return size
