"""From the problem as it was posed to the one that the methods take, and from their result back.

They know neither limits on objectives, nor missing readings, nor the shape of x.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, chain, repeat
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._elements.adapted import Adapted
from .._elements.source import Box
from .._native import Reals
from .._objective.terms import value_of
from .gaps import report_gaps
from .lifting import Lifting
from .posing import Budget, Posed, inside, joined_limits
from .result import Result, Status
from .watch import _with_result

FEASIBLE = 1e-8  # of a limit, or of 1 if that is more
ROUNDING = 100 * np.finfo(float).eps


class Liftings:
    """Those of all limits. Their rows follow the ordinary constraints."""

    def __init__(self, posed: Posed, scales: Sequence[float] = ()) -> None:
        """The `scales` are those of a result that is to be checked."""
        self.kinds, self.n = [Lifting.kind(budget) for budget in posed.budgets], posed.x0.size
        self.each: list[Lifting] = []
        for budget, scale in zip(posed.budgets, chain(scales, repeat(None)), strict=False):
            self.each.append(Lifting(budget, posed.x0, posed.box, self.n, scale))
            self.n = self.each[-1].n

    def suit(self, posed: Posed) -> bool:
        return self.kinds == [Lifting.kind(budget) for budget in posed.budgets]

    def lifted(self, posed: Posed, earlier: Mapping[str, Any] | None = None) -> Posed:
        """The auxiliary variables start as in an `earlier` result, if that has them."""
        n, v, box = posed.x0.size, np.zeros(self.n), Box.unbounded(self.n)
        v[:n], box.lower[:n], box.upper[:n] = posed.x0, posed.box.lower, posed.box.upper
        sets = [Adapted(elements, n) if self.n > n else elements for elements in posed.sets]
        names, sides, auxiliary = list(posed.names), [posed.limits] if posed.limits else [], self._of(earlier, n)
        for lifting, budget in zip(self.each, posed.budgets, strict=True):
            added = lifting.sets(budget)
            sets, names = sets + added, names + [budget.name] * len(added)
            sides += lifting.sides(budget, [elements.count for elements in added])
            lifting.bound(budget, box)
            if not auxiliary:
                lifting.start(budget, v)
        if auxiliary:
            v[n:] = inside(np.asarray(auxiliary["x"], float), Box(box.lower[n:], box.upper[n:]))
        return replace(
            posed,
            sets=sets,
            names=names,
            x0=v,
            box=box,
            bounded=posed.bounded or bool(np.isfinite(box.lower).any()),
            limits=joined_limits(sides),
            constraints=posed.constraints + len(sets) - len(posed.sets),
            first=[0, *accumulate(elements.count for elements in sets)],
            budgets=(),
        )

    def _of(self, result: Mapping[str, Any] | None, n: int) -> Mapping[str, Any] | None:
        auxiliary, sets = (result or {}).get("auxiliary"), sum(len(lifting.rows) for lifting in self.each)
        fits = auxiliary and len(auxiliary["x"]) == self.n - n and len(auxiliary["constraint_multipliers"]) == sets
        return auxiliary if auxiliary and fits and auxiliary["scales"] == [each.scale for each in self.each] else None

    def has_all(self, result: Mapping[str, Any], n: int) -> bool:
        return self._of(result, n) is not None

    def extended(self, result: Mapping[str, Any], n: int) -> dict[str, Any]:
        """A flattened result, with the multipliers of the lifted problem as far as it has them."""
        auxiliary = self._of(result, n) or {"constraint_multipliers": [], "bound_multipliers": np.zeros(self.n - n)}
        return {
            **result,
            "constraint_multipliers": [*result["constraint_multipliers"], *auxiliary["constraint_multipliers"]],
            "bound_multipliers": np.r_[result.get("bound_multipliers", np.zeros(n)), auxiliary["bound_multipliers"]],
        }

    def multipliers(self, by_set: list[Reals]) -> list[float]:
        """The one of each limit, from those of all their rows."""
        ends = list(accumulate(len(lifting.rows) for lifting in self.each))
        return [each.multiplier(by_set[end - len(each.rows) : end]) for each, end in zip(self.each, ends, strict=True)]

    def report(self, result: Result, posed: Posed) -> None:
        n, ordinary = posed.x0.size, posed.constraints
        result["auxiliary"] = {
            "x": result.x[n:],
            "scales": [each.scale for each in self.each],
            "bound_multipliers": result.bound_multipliers[n:],
            "constraint_multipliers": result.constraint_multipliers[ordinary:],
        }
        result.x, result.bound_multipliers = result.x[:n].copy(), result.bound_multipliers[:n].copy()
        del result.constraint_multipliers[ordinary:]
        for budget, y in zip(posed.budgets, self.multipliers(result.auxiliary["constraint_multipliers"]), strict=True):
            result.constraint_multipliers.insert(budget.place, y)
        result.constr_violation = _violation(posed, result.x)
        for budget in posed.budgets:
            value, exceeded = measure_limit(budget, result.x, posed.box)
            result.constr_violation = max(result.constr_violation, value - budget.at_most)
            if exceeded and (result.success or result.status == Status.INFEASIBLE):
                _blame(result, budget, value)


def _violation(posed: Posed, x: Reals) -> float:
    if posed.limits is None:
        return 0.0
    f = np.concatenate([elements._values(x) for elements in posed.sets[len(posed.own_sets) :]])
    return float(np.maximum(posed.limits.lower - f, f - posed.limits.upper).max(initial=0))


def measure_limit(budget: Budget, x: Reals, box: Box) -> tuple[float, bool]:
    """The limited objective at x, and whether it is too high by more than tolerance and rounding."""
    if budget.at_most == np.inf:
        return -np.inf, False
    f = np.concatenate([elements._values(x) for elements in budget.sets])
    value = value_of(budget.terms, f)
    excess = value - budget.at_most - FEASIBLE * max(abs(budget.at_most), 1.0)
    if excess > 0:
        noise = ROUNDING * (abs(f) + np.concatenate([abs(e._jacobian(x, box)) @ abs(x) for e in budget.sets]))
        excess -= max(abs(value_of(budget.terms, f + change) - value) for change in (noise, np.sign(f) * noise))
    return value, not excess <= 0


def _blame(result: Result, budget: Budget, value: float) -> None:
    fault = f"the objective of {budget.name} is {value:.9g}, above its limit of {budget.at_most:.9g}"
    if result.success:  # each of its rows holds within tolerance, but their errors add up
        result.update(success=False, status=Status.STALLED, message=f"The run has ended, but {fault}.")
    else:
        result.message = (
            f"The constraints cannot be met near here: {fault}. Raise it, or relax the others or the bounds."
        )


def flattened(result: Mapping[str, Any]) -> dict[str, Any]:
    """A result as if x had been flat, and there had been no limits on objectives."""
    flat = dict(result, constraint_multipliers=[y for y in result.get("constraint_multipliers", ()) if np.ndim(y)])
    return flat | {name: np.ravel(result[name]) for name in ("x", "bound_multipliers") if name in result}


def restore(result: Result, posed: Posed, liftings: Liftings | None) -> None:
    if liftings:
        liftings.report(result, posed)
    if posed.kept is not None:
        report_gaps(result, posed)
    if posed.shape:
        result.x, result.bound_multipliers = (
            result.x.reshape(posed.shape),
            result.bound_multipliers.reshape(posed.shape),
        )


def restoring(callback: Any, posed: Posed) -> Any:
    """The callback, for the user's own variables."""
    call, n, shape = _with_result(callback), posed.x0.size, posed.shape or -1
    return lambda intermediate_result: call(
        OptimizeResult(intermediate_result, x=intermediate_result.x[:n].reshape(shape))
    )
