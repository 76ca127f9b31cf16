"""`verify`: the conditions of a success, checked from the problem and the result alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._elements.source import Box
from .._inputs import read_point
from .._solver.posing import pose
from .._solver.verification import Verdict
from .correction import EPS, proved_gap
from .groups import Groups
from .local import Local
from .reading import Foreign, read_claim

ROUNDINGS, ZERO, FEASIBLE = 10, 1e-14, 1e-8
GRANTED = 4  # times the rounding error that every rival shares
MOST_LIMITS = 2e5 * EPS  # of the size of F at the start: the most that the multipliers of limits may add to that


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
    nan_policy: str = "raise",
    tol: float | None = None,
) -> Verdict:
    """Recheck that ``result.x`` is a minimum, whatever the result's status says.

    The multipliers must be admissible. Corrected until the Lagrangian is stationary in all directions, they must bound
    the problem's local model from below, to within `tol` |F| plus ten times the rounding error at any rival point.

    Parameters
    ----------
    fun, objective, jac, jac_sparsity, args, bounds, constraints, nan_policy
        The problem, as it was given to `minimize`.
    result : Result
    tol : float, optional
        By default ``result.accuracy``.

    Returns
    -------
    Verdict
        With `ok`, `faults`, `fun`, `gap`, `optimality` and `violation`.
    """
    x, tol = read_point(result["x"], "result.x")[0], tol or result.get("accuracy", 1e-6)
    posed = pose(fun, result["x"], objective, jac, jac_sparsity, args, bounds, constraints, nan_policy)
    if np.any(x < posed.box.lower) or np.any(x > posed.box.upper):
        return Verdict(("x is outside its bounds",), np.nan, np.nan, np.nan, np.nan)
    try:
        posed, x, y, on_bounds, faults, excess = read_claim(posed, x, result)
    except Foreign as fault:
        return Verdict((str(fault),), np.nan, np.nan, np.nan, np.nan)
    m = posed.count

    local = Local(posed, x)
    f, groups, limits = local.f, Groups(posed.terms, local.f[:m], y[:m]), posed.limits or Box.unbounded(0)
    size, zero = abs(groups.value), ZERO * min(result.get("start_size", 1.0), 1.0)
    limited = EPS * abs(on_bounds) @ abs(x) + abs(y[m:]) @ local.noise[m:]
    rounding = EPS * size + groups.rounding(local.noise[:m]) + limited
    allowance = (tol * size if size > zero else zero) + GRANTED * groups.rounding(local.shared_noise[:m])
    allowance += min(GRANTED * limited, MOST_LIMITS * result.get("start_size", 1.0))
    violations = np.maximum(np.maximum(limits.lower - f[m:], f[m:] - limits.upper), 0)
    g, gap = local.a.T @ y + on_bounds, max(groups.value, 0.0) if groups.never_negative else np.inf

    if not abs(result["fun"] - groups.value) <= 1e-3 * allowance + ROUNDINGS * rounding:
        faults.append(f"fun is {result['fun']:.10g}, but F(x) is {groups.value:.10g}")
    if np.any(violations > FEASIBLE + 100 * local.noise[m:]):
        faults.append(f"{posed.name_of(m + int(violations.argmax()))} is violated by {violations.max():.3g}")
    if not groups.admissible(tol):
        faults.append("the multipliers are not admissible for this objective")
    elif gap > allowance:
        with np.errstate(all="ignore"):
            gap = min(gap, proved_gap(*local.model(groups, y, on_bounds, size + allowance), allowance))
        if not gap <= allowance:
            steepest = int(abs(g).argmax())
            faults.append(
                f"the gap is {gap:.3g}, above {allowance:.3g}, "
                f"and the Lagrangian's derivative by variable {steepest} is {g[steepest]:.3g}"
            )
    return Verdict(tuple(faults), groups.value, float(gap), float(abs(g).max()), float(violations.max(initial=excess)))
