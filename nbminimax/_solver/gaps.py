"""Missing readings: the objective's elements that are NaN at the start stay in the problem, as constant zeros.

So all problems of a batch share one structure. Only where a zero could be a group's maximum do the groups change.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._elements.adapted import Adapted
from .._native import Ints, Reals, kernel, short
from .._objective.objective import Objective, Outer
from .._objective.terms import Term, as_objective, extreme_slopes
from .._sparse.analysis import starts_of
from .._sparse.vectors import fill
from .posing import Posed

ALL_MISSING = "every element of the objective is NaN at x0, so nan_policy='omit' leaves nothing to fit"


def units_of(posed: Posed) -> Ints:
    """Where the runs of elements begin that are kept or left out together."""
    return starts_of(np.concatenate([np.ones(t.size, int) if t.plain else t.sizes for t in posed.terms]))


@kernel
def mark_gaps(f: Reals, units: Ints, kept: Reals) -> bool:
    """Set `kept` to 0 or 1. Returns whether anything is left."""
    anything = False
    for i in range(units.size - 1):
        whole = True
        for k in short(units[i], units[i + 1]):
            whole &= f[k] == f[k]
        fill(kept[units[i] : units[i + 1]], 1.0 * whole)
        anything |= whole
    return anything


def masked(posed: Posed, kept: Reals, always: bool = False) -> Posed:
    """A linear set is wrapped even without gaps, since its rows in a structure change from one solve to the next."""
    sets = list(posed.sets)
    for s, elements in enumerate(posed.own_sets):
        own = kept[posed.first[s] : posed.first[s + 1]]
        if always or not own.all() or elements._constant_jacobian() is not None:
            sets[s] = Adapted(elements, posed.x0.size, own)
    return replace(posed, sets=sets, kept=kept)


def without_gaps(posed: Posed) -> Posed:
    kept, f = np.empty(posed.count), np.concatenate([elements._values(posed.x0) for elements in posed.own_sets])
    if not mark_gaps(f, units_of(posed), kept):
        raise ValueError(ALL_MISSING)
    posed = masked(posed, kept)
    if kept.all() or all(map(ignores_zeros, posed.terms)):
        return posed
    return replace(posed, terms=[_regrouped(t, kept[t.first : t.first + t.size] != 0) for t in posed.terms])


def ignores_zeros(term: Term) -> bool:
    """Whether its groups have one element each, or no element can give them a negative maximum."""
    if term.groups == term.size or not isinstance(term.plain, Objective):
        return term.groups == term.size or term.never_negative
    return bool((extreme_slopes(term.plain).prod(axis=0) <= 0).all())


def _regrouped(term: Term, kept: np.ndarray) -> Term:
    """The zeros move to one more group, unless theirs has nothing else."""
    if ignores_zeros(term):
        return term
    objective = as_objective(term)
    groups, outer = objective.groups, objective.outer
    moved = ~kept & (np.bincount(groups, kept)[groups] > 0)
    if not moved.any():
        return term
    more: dict[str, Any] = {"outer": _with_one_more(outer)} if outer else {"weights": np.r_[objective.weights, 1]}
    return term._replace(plain=Objective(np.where(moved, term.groups, groups), slopes=objective.slopes, **more))


def _with_one_more(outer: Outer) -> Outer:
    return Outer(
        lambda z: outer.value(z[:-1]) + z[-1],
        lambda z: np.append(outer.gradient(z[:-1]), 1.0),
        lambda z: np.pad(np.atleast_1d(outer.hessian(z[:-1])), (0, 1)),
    )


def report_gaps(result: Any, posed: Posed) -> None:
    assert posed.kept is not None
    missing = posed.as_given(posed.kept) == 0
    result.element_values[missing], result.multipliers[missing] = np.nan, 0
    result.active = result.active[~missing[result.active]]
