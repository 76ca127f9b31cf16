"""A problem and a result, in the plain form that `verify` tests: no gaps, limits on objectives or knees."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._inputs import first_not_finite, vector
from .._native import Reals
from .._objective.terms import Term, as_objective
from .._solver.gaps import without_gaps
from .._solver.posing import Posed
from .._solver.restating import Liftings, flattened, measure_limit
from .knees import without_knees


class Foreign(Exception):
    """The result is that of another problem. The text is the fault."""


class Claim(NamedTuple):
    posed: Posed
    x: Reals
    y: Reals  # the multipliers of all elements
    on_bounds: Reals
    faults: list[str]  # of the limits on objectives, which are measured from x alone
    violation: float


def _level_at_gaps(term: Term, kept: Any) -> Term:
    """A slope of zero admits the multiplier zero, which a missing reading has."""
    if not term.plain:
        return term
    objective = copy.copy(as_objective(term))
    objective.slopes = tuple(slope * kept[term.first : term.first + term.size] for slope in objective.slopes)
    return term._replace(plain=objective)


def _require_values(posed: Posed, result: Mapping[str, Any]) -> None:
    """Nothing can be tested where an element of the objective has no value."""
    f = np.concatenate([elements._values(posed.x0) for elements in posed.own_sets])
    if (k := first_not_finite(f)) is None:
        return
    fault = f"{posed.name_of(k)} is {f[k]} at x"
    if np.isnan(f[k]) and np.isnan(result.get("element_values", ())).any():
        fault += ", and the result leaves out missing readings: pass nan_policy='omit' to verify, as to minimize"
    raise Foreign(fault)


def read_claim(posed: Posed, x: Reals, result: Mapping[str, Any]) -> Claim:
    posed, flat, faults, violation = replace(posed, x0=x), flattened(result), [], 0.0
    if posed.omits:
        posed = without_gaps(posed)
        posed.terms = [_level_at_gaps(term, posed.kept) for term in posed.terms]
    _require_values(posed, result)
    for budget in posed.budgets:
        value, exceeded = measure_limit(budget, x, posed.box)
        violation = max(violation, value - budget.at_most)
        faults += [f"{budget.name} is violated by {value - budget.at_most:.3g}"] if exceeded else []
    if posed.budgets:
        liftings = Liftings(posed, result.get("auxiliary", {}).get("scales", ()))
        if not liftings.has_all(result, x.size):
            raise Foreign("; ".join([*faults, "the result has no multipliers for these limits"]))
        given, implied = result["constraint_multipliers"], result["auxiliary"]["constraint_multipliers"]
        for budget, rate in zip(posed.budgets, liftings.multipliers(implied), strict=True):
            if not abs(given[budget.place] - rate) <= 1e-6 * abs(rate):
                faults.append(f"the multiplier of {budget.name} is {given[budget.place]:.6g}, but should be {rate:.6g}")
        flat, posed = liftings.extended(flat, x.size), liftings.lifted(posed, result)
        x = np.r_[x, np.clip(result["auxiliary"]["x"], posed.box.lower[x.size :], posed.box.upper[x.size :])]
    own = posed.as_real(result["multipliers"], "the multipliers")
    y = vector(np.concatenate([own, *flat["constraint_multipliers"]]), "the multipliers", posed.first[-1])
    on_bounds = vector(flat.get("bound_multipliers", np.zeros(x.size)), "bound_multipliers", x.size)
    if any(term.knee for term in posed.terms):
        posed, x, y, on_bounds = without_knees(posed, x, y, on_bounds)
    return Claim(posed, x, y, on_bounds, faults, violation)
