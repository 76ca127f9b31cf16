"""An independent check of a result, in plain NumPy. Of the solver it uses only the reading of the arguments, and the
elements' own `values` and `jacobian`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import vector
from .._native import Reals
from .._objective.objective import NAMED, Objective
from .posing import Posed, pose

ROUNDING = 1e-12
FEASIBLE = 1e-8


@dataclass(frozen=True)
class Verdict:
    """The outcome of `verify`. It is true if the result passes, and prints why if it does not."""

    faults: tuple[str, ...]
    fun: float
    gap: float
    optimality: float
    violation: float

    @property
    def ok(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return "; ".join(self.faults) or f"the optimality conditions hold: F = {self.fun:.10g}, gap {self.gap:.1e}"


def verify(
    fun: Any,
    result: Mapping[str, Any],
    objective: Any = "max",
    *,
    jac: Any = None,
    jac_sparsity: Any = None,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
) -> Verdict:
    """Recheck the first-order optimality conditions at ``result.x``, whatever the result's status says.

    Let A be `tol` |F|, plus a small part of F's size at the start and the rounding error in F. The multipliers must be
    admissible and leave a gap of at most A. Each component of the Lagrangian's gradient must be cancelled by a
    relative change `tol` of the multipliers, or by a move of its variable that gains less than A.

    Parameters
    ----------
    fun, objective, jac, jac_sparsity, args, bounds, constraints
        The problem, as it was given to `minimize`.
    result : Result
    tol : float, optional
        By default ``result.accuracy``.

    Returns
    -------
    Verdict
        With `ok`, `faults`, `fun`, `gap`, `optimality` and `violation`.
    """
    x = vector(result["x"], "result.x")
    posed = pose(fun, x, objective, jac, jac_sparsity, args, bounds, constraints)
    box, m, tol = posed.box, posed.count, tol or result.get("accuracy", 1e-6)
    if np.any(x < box.lower) or np.any(x > box.upper):
        return Verdict(("x is outside its bounds",), np.nan, np.nan, np.nan, np.nan)
    y = vector(
        np.concatenate([result["multipliers"], *result.get("constraint_multipliers", ())]),
        "the multipliers",
        posed.first[-1],
    )
    on_bounds = vector(result.get("bound_multipliers", np.zeros(x.size)), "bound_multipliers", x.size)

    def jacobian(at: Reals) -> sp.csr_array:
        return sp.csr_array(sp.vstack([elements._jacobian(at, box) for elements in posed.sets]))

    f, a = np.concatenate([elements.values(x) for elements in posed.sets]), jacobian(x)
    size, terms = abs(a), np.abs(f) + abs(a) @ np.abs(x)
    groups = _Groups(posed, f[:m], y[:m])
    rounding = abs(groups.value) + np.concatenate([groups.pull, np.abs(y[m:])]) @ terms + np.abs(on_bounds) @ np.abs(x)
    allowance = tol * (abs(groups.value) + 1e-2 * min(result.get("start_size", 1.0), 1.0)) + ROUNDING * rounding

    limits = (posed.limits.lower, posed.limits.upper) if posed.limits else (f[m:], f[m:])
    violations = np.maximum(np.maximum(limits[0] - f[m:], f[m:] - limits[1]), 0)
    row_slack, bound_slack = _slack(y[m:], f[m:], *limits), _slack(on_bounds, x, box.lower, box.upper)
    gap = groups.gap + np.abs(y[m:]) @ row_slack + np.abs(on_bounds) @ bound_slack
    g = a.T @ y + on_bounds

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        play = np.concatenate([groups.play(tol, allowance), np.zeros(f.size - m)])
        summed = tol * np.abs(y)
        summed[m:] += np.fmin(2 * np.abs(y[m:]), allowance / (row_slack + terms[m:] - np.abs(f[m:])))
        tolerance = size.T @ summed + size.multiply(play[:, None]).max(axis=0).toarray().ravel()
        tolerance += np.fmin(2 * np.abs(on_bounds), tol * np.abs(on_bounds) + allowance / (np.abs(x) + bound_slack))
        moved = x - allowance / g  # a variable that meets a bound on the way cannot gain the allowance
        doubtful = np.flatnonzero(~(np.abs(g) <= tolerance) & ~(moved <= box.lower) & ~(moved >= box.upper))
        steep = _still_steep(lambda at: jacobian(at).T @ y + on_bounds, x, moved, g, doubtful, a)

    faults = []
    if not abs(result["fun"] - groups.value) <= 1e-3 * allowance + ROUNDING * rounding:
        faults.append(f"fun is {result['fun']:.10g}, but F(x) is {groups.value:.10g}")
    if not groups.admissible(tol):
        faults.append("the multipliers are not admissible for this objective")
    if np.any(violations > FEASIBLE + ROUNDING * terms[m:]):
        faults.append(f"{posed.name_of(m + int(violations.argmax()))} is violated by {violations.max():.3g}")
    if not gap <= allowance:
        faults.append(f"the gap is {gap:.3g}, above {allowance:.3g}")
    if steep is not None:
        faults.append(f"the Lagrangian's derivative by variable {steep} is {g[steep]:.3g}")
    return Verdict(tuple(faults), groups.value, float(gap), float(np.abs(g).max()), float(violations.max(initial=0)))


def _slack(multipliers: Reals, values: Reals, lower: Reals, upper: Reals) -> Reals:
    """The distance to the limit that each multiplier's sign points at."""
    return np.abs(np.where(multipliers > 0, upper - values, np.where(multipliers < 0, values - lower, 0)))


class _Groups:
    """The objective at f, and whether y is a subgradient: y_k = c_k σ_k with σ_k between its slopes and Σ c_k = w."""

    def __init__(self, posed: Posed, f: Reals, y: Reals) -> None:
        objective = posed.objective
        if isinstance(objective, str):
            separate, slopes = NAMED[objective]
            objective = Objective(np.arange(f.size) * separate, slopes=slopes)
        self.group, self.y = objective.groups, y
        self.high, self.low = np.max(objective.slopes, axis=0), np.min(objective.slopes, axis=0)
        top = np.full(objective.weights.size, -np.inf)
        np.maximum.at(top, self.group, np.maximum(self.high * f, self.low * f))
        self.w = np.ravel(objective.outer.gradient(top)) if objective.outer else objective.weights
        self.value = float(np.ravel(objective.outer.value(top))[0]) if objective.outer else float(self.w @ top)
        self.slacks = [top[self.group] - slope * f for slope in (self.high, self.low)]
        self.gap = float(self.w @ top - y @ f)
        # How strongly rounding in f_k reaches F: by its multiplier, or by an even share of what the multipliers
        # leave unused.
        steepest = np.maximum(np.maximum(np.abs(self.high), np.abs(self.low)), 1e-300)
        unused = np.maximum(self.w - np.bincount(self.group, np.abs(y) / steepest), 0) / np.bincount(self.group)
        self.pull = np.abs(y) + steepest * unused[self.group]

    def admissible(self, tol: float) -> bool:
        steep, gentle = np.where(self.y >= 0, self.high, self.low), np.where(self.y >= 0, self.low, self.high)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            least = np.where(self.y == 0, 0, np.where(self.y * steep > 0, self.y / steep, np.inf))
            most = np.where(self.high * self.low <= 0, np.inf, self.y / gentle)
        return bool(
            np.all(
                (np.bincount(self.group, least) <= self.w * (1 + tol))
                & (np.bincount(self.group, most) >= self.w * (1 - tol))
            )
        )

    def play(self, tol: float, allowance: float) -> Reals:
        """How much each multiplier could change without widening the gap beyond the allowance."""
        rooms = [np.fmin(tol * self.w[self.group], allowance / np.abs(slack)) for slack in self.slacks]
        return np.maximum(np.abs(self.high) * rooms[0], np.abs(self.low) * rooms[1])


def _still_steep(
    gradient: Callable[[Reals], Reals], x: Reals, moved: Reals, g: Reals, doubtful: np.ndarray, a: sp.csr_array
) -> int | None:
    """A variable whose derivative stays as it is when the variable moves far enough to gain the allowance."""
    columns = sp.csc_array(a)
    while doubtful.size:
        taken, together = np.zeros(a.shape[0], bool), []
        for j in doubtful:  # variables that share no element can move at once
            rows = columns.indices[columns.indptr[j] : columns.indptr[j + 1]]
            if not taken[rows].any():
                taken[rows] = True
                together.append(j)
        point = x.copy()
        point[together] = np.where(np.isfinite(moved[together]), moved[together], x[together])
        unchanged = np.abs(gradient(point) - g)[together] < 0.5 * np.abs(g[together])
        if unchanged.any():
            return int(together[unchanged.argmax()])
        doubtful = np.setdiff1d(doubtful, together)
    return None
