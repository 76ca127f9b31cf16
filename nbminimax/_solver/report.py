"""From a finished run to its result, and from a result to a warm start."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._certificate.bound import mark_active
from .._elements.source import Box
from .._inputs import vector
from .._methods.default.state import PrimalDual
from .._methods.run import PLATEAU, RECEDING
from .._native import Reals
from .._sparse.rows import multiply_transposed
from .._sparse.vectors import max_abs
from .posing import Posed
from .result import ADVICE_IF_CURVED, ADVICE_IF_LINEAR, DEPENDENT, MESSAGES, SUCCESSES, Result, Status
from .structure import joined
from .watch import Watch

_NONE = np.empty(0)


class Multipliers(NamedTuple):
    elements: Reals  # the objective's, then the constraints'
    bounds: Reals
    x_size: float = np.inf


def earlier_multipliers(earlier: Mapping[str, Any], posed: Posed) -> Multipliers:
    """Those of a result, with zeros for elements or constraints that have changed in number."""
    y, first, n = np.zeros(posed.first[-1]), posed.first[len(posed.own_sets) :], posed.x0.size
    parts = [
        posed.as_real(earlier.get("multipliers", ()), "the multipliers of warm_start"),
        *earlier.get("constraint_multipliers", ()),
    ]
    for part, begin, end in zip(parts, [0, *first], first, strict=False):
        if len(part) == end - begin:
            y[begin:end] = vector(part, "the multipliers of warm_start")
    on_bounds = vector(earlier.get("bound_multipliers", np.zeros(n)), "warm_start.bound_multipliers", n)
    # A run that has not ended in success may be far down a valley, which the next must not take for its start.
    return Multipliers(y, on_bounds, np.inf if earlier.get("success", True) else earlier.get("start_extent", np.inf))


def net_multipliers(run: PrimalDual, posed: Posed) -> Multipliers:
    y, bounds = run.certificate.y.copy(), np.zeros(posed.x0.size)
    if posed.bounded:
        pieces, u = run.pieces, run.certificate.u
        y[posed.first[-1] :] = 0
        np.add.at(bounds, pieces.variable, (pieces.slope * u)[pieces.element.size :])
        multiply_transposed(run.stack.jacobian, y, run.work)
        bounds[run.system.fixed] = -run.work[run.system.fixed]
    return Multipliers(y[: posed.first[-1]], bounds)


def _violations(values: Reals, limits: Box) -> Reals:
    return np.maximum(np.maximum(limits.lower - values, values - limits.upper), 0)


def _variables(marks: Reals, singular: str, plural: str) -> str:
    *others, last = chosen = np.flatnonzero(marks).tolist()
    if len(chosen) > 12:
        return f"variables {', '.join(map(str, chosen[:12]))} and {len(chosen) - 12} more {plural}"
    return f"variables {', '.join(map(str, others))} and {last} {plural}" if others else f"variable {last} {singular}"


def _explain(run: PrimalDual, posed: Posed, status: Status, violations: Reals) -> str:
    if status == Status.INFEASIBLE:
        worst = int((violations * run.iterate.w[run.pieces.terms :]).argmax())
        return (
            "The constraints cannot be met near here: "
            f"{posed.name_of(posed.count + worst)} is violated by {violations[worst]:.6g}. "
            "Relax it or the bounds; if a constraint is nonlinear, another start may help."
        )
    if status != Status.STALLED:
        return MESSAGES[status] + (DEPENDENT if status in SUCCESSES and run.damping.singular else "")
    if run.progress.outcome == PLATEAU:
        return (
            f"The run ended on a plateau: {_variables(run.schedule.away, 'has', 'have')} lost all effect on F. "
            "Add bounds that keep them from there, or try another start."
        )
    if run.progress.outcome == RECEDING:
        return (
            f"F falls ever more slowly along a valley, while {_variables(run.schedule.away, 'runs', 'run')} away. "
            "There may be no minimum: add bounds, or a model for the limit."
        )
    gap = run.certificate.gap
    telling = gap < run.scales.size  # a larger one only shows that the model does not hold
    confirmed = f"F is within {gap:.3g} of one" if telling else "Nothing bounds how much lower F may go"
    if violations.any():
        confirmed += f", and the constraints are violated by {violations.max():.3g}"
    return f"{MESSAGES[status]} {confirmed}. {ADVICE_IF_CURVED if run.stack.curved else ADVICE_IF_LINEAR}"


def _accuracy(run: PrimalDual) -> float:
    """In single precision it is what the noise allows."""
    c, size = run.certificate, abs(run.iterate.objective)
    return min(max(c.accuracy, (c.allowance + c.earned) / size), 1.0) if run.stack.single and size else c.accuracy


def report(run: PrimalDual, posed: Posed, status: Status, message: str | None, watch: Watch, **counts: int) -> Result:
    iterate, certificate, (y, bound_multipliers, _) = run.iterate, run.certificate, net_multipliers(run, posed)
    violations = _violations(iterate.f[posed.count : posed.first[-1]], posed.limits) if posed.limits else _NONE
    history, first = joined(watch.history) if watch.history else np.empty(0), posed.first
    active = np.zeros(iterate.f.size, np.int32)
    mark_active(certificate, iterate, active)
    nfev, njev = watch.sweeps()
    return Result(
        x=iterate.x.copy(),
        fun=iterate.objective,
        element_values=posed.as_given(iterate.f[: posed.count]),
        success=status in SUCCESSES,
        status=status,
        message=message or _explain(run, posed, status, violations),
        multipliers=posed.as_given(y[: posed.count]),
        bound_multipliers=bound_multipliers,
        constraint_multipliers=[y[begin:end] for begin, end in pairwise(first[-1 - posed.constraints :])],
        constr_violation=float(violations.max()) if violations.size else 0.0,
        optimality=certificate.optimality,
        gap=certificate.gap,
        accuracy=_accuracy(run),
        start_size=run.scales.size,
        start_extent=max_abs(run.scales.first),
        active=posed.as_given(active[: posed.count]).nonzero()[0],
        nit=watch.nit,
        nfev=nfev,
        njev=njev,
        **counts,
        fun_history=history[::2],
        gap_history=history[1::2],
        seconds=watch.seconds,
    )
