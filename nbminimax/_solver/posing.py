"""The problem in one form: element sets, a start inside the bounds, and limits on the last sets' values."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .._elements.base import ElementSet
from .._elements.complex_steps import plain_function
from .._elements.linear import Linear
from .._elements.source import Box
from .._inputs import first_not_finite, spread, vector, warn
from .._native import Reals
from .._objective.terms import Term, parts_of, read_terms

MARGIN = 1e-2  # how far a start on or outside a bound is moved in


@dataclass(slots=True)
class Posed:
    sets: list[ElementSet]  # the objective's, then one for each constraint
    names: list[str]
    terms: list[Term]
    parts: np.ndarray | None  # if any element of the objective is complex: how many real ones stand for each
    count: int  # the objective's elements
    x0: Reals
    box: Box
    bounded: bool
    limits: Box | None  # on the constraints' elements
    constraints: int
    first: list[int]  # set s holds the elements first[s] to first[s + 1]

    @property
    def own_sets(self) -> list[ElementSet]:
        """Those of the objective."""
        return self.sets[: len(self.sets) - self.constraints]

    def require_finite(self, s: int, f: Reals) -> Reals:
        """The values of set s at x0."""
        if (k := first_not_finite(f)) is not None:
            raise ValueError(
                f"{self.name_of(self.first[s] + k)} is {f[k]} at x0"
                + (self.sets[s]._blame_data() or ": start where all values are finite, and check the data for NaN")
            )
        return f

    def as_given(self, real: np.ndarray) -> np.ndarray:
        """Numbers by real element of the objective, as numbers by element."""
        if self.parts is None:
            return real.copy()
        last = self.parts.cumsum() - 1
        return np.where(self.parts == 2, real[last - 1] + 1j * real[last], real[last])

    def as_real(self, given: Any, name: str) -> Reals:
        """The reverse. It is empty if they do not fit."""
        if self.parts is None or len(given) != self.parts.size:
            return vector(given, name) if self.parts is None and not np.iscomplexobj(given) else np.empty(0)
        return vector(np.column_stack([np.real(given), np.imag(given)])[np.arange(2) < self.parts[:, None]], name)

    def name_of(self, k: int) -> str:
        """What a user calls element k."""
        if k < self.count:
            return f"element {k if self.parts is None else self.parts.cumsum().searchsorted(k, 'right')}"
        s = int(np.searchsorted(self.first, k, "right")) - 1
        return f"row {k - self.first[s]} of {self.names[s]}"


def pose(
    fun: Any, x0: Any, objective: Any, jac: Any, jac_sparsity: Any, args: Any, bounds: Any, constraints: Any
) -> Posed:
    x = vector(x0, "x0")
    if x.size == 0:
        raise ValueError("x0 is empty")
    box = read_bounds(bounds, x.size)
    if bounds is not None:
        _fix_tight(box)
        x = inside(x, box)
    sets = element_sets(fun, x, jac, jac_sparsity, args)
    names, count = ["fun"] * len(sets), sum(elements.count for elements in sets)
    runs = [(elements.count // (1 + elements._paired), 1 + elements._paired) for elements in sets]
    terms, paired = read_terms(objective, runs), any(elements._paired for elements in sets)
    if not isinstance(constraints, list | tuple) and (
        isinstance(constraints, Mapping) or not isinstance(constraints, Iterable)
    ):
        constraints = [] if constraints is None else [constraints]
    sides = []
    for i, constraint in enumerate(constraints):
        names.append(f"constraints[{i}]")
        elements, lower, upper = _constraint(constraint, x, names[-1])
        if elements._real()._paired:
            raise TypeError(f"{names[-1]} is complex: limit its real and imaginary parts as separate constraints")
        sets.append(elements)
        sides.append(_limits(lower, upper, elements.count, names[-1]))
    limits = (
        Box(np.concatenate([side.lower for side in sides]), np.concatenate([side.upper for side in sides]))
        if sides
        else None
    )
    first = [0, *accumulate(elements.count for elements in sets)]
    return Posed(
        sets,
        names,
        terms,
        parts_of(runs) if paired else None,
        count,
        x,
        box,
        bounds is not None,
        limits,
        len(sides),
        first,
    )


def element_sets(fun: Any, x: Reals, jac: Any, sparsity: Any, args: Any) -> list[ElementSet]:
    parts = list(fun) if isinstance(fun, list | tuple) else [fun]
    if not parts:
        raise ValueError("fun is an empty list")
    for part in parts:
        if not isinstance(part, ElementSet) and not callable(part):
            raise TypeError(f"fun must be Elements, Linear, a callable or a list of them, not {type(part).__name__}")
    args = args if isinstance(args, tuple) else (args,)
    plain = sum(not isinstance(part, ElementSet) for part in parts)
    if (jac is not None or sparsity is not None) and plain != 1:
        raise ValueError("jac and jac_sparsity describe one plain callable; Elements takes grad and sparsity itself")
    if args and not plain:
        raise ValueError("args is for a plain callable; Elements takes args itself")
    return [
        part._real() if isinstance(part, ElementSet) else plain_function(part, x, jac, sparsity, args, "fun")
        for part in parts
    ]


def read_bounds(bounds: Any, n: int) -> Box:
    if bounds is None:
        return Box.unbounded(n)
    if isinstance(bounds, Bounds):
        return _limits(bounds.lb, bounds.ub, n, "bounds")
    if not hasattr(bounds, "__len__"):
        raise TypeError(
            "bounds must be a scipy.optimize.Bounds, a pair (lower, upper), or a (low, high) pair for each variable"
        )
    pairs = len(bounds) == n and all(np.shape(pair) == (2,) for pair in bounds)
    if pairs and n == 2:
        return _either_reading(bounds)
    if not pairs and len(bounds) != 2:
        raise ValueError(
            f"bounds must be a pair (lower, upper), or {n} pairs (low, high), but has {len(bounds)} entries"
        )
    lower, upper = zip(*bounds, strict=True) if pairs else bounds
    return _limits(lower, upper, n, "bounds")


def _either_reading(bounds: Any) -> Box:
    """With two variables, SciPy's two conventions have the same shape. Its own examples use a list for pairs
    (low, high) and a tuple of lists or arrays for (lower, upper)."""
    sides, pairs = tuple(bounds), tuple(zip(*bounds, strict=True))
    by_sides, by_pairs = _open_box(*sides), _open_box(*pairs)
    differ = by_sides and by_pairs and by_sides != by_pairs
    if isinstance(bounds, tuple) and not any(isinstance(side, tuple) for side in bounds):
        reading, words = sides, "(lower, upper), as in least_squares"
    elif all(isinstance(side, tuple) for side in bounds):
        reading, words = pairs, "a pair (low, high) for each variable, as in scipy.optimize.minimize"
    elif differ or not (by_sides or by_pairs):
        raise ValueError("bounds is ambiguous for two variables: pass scipy.optimize.Bounds(lower, upper)")
    else:
        reading = sides if by_sides else pairs
    if differ:
        warn(f"bounds can be read in two ways, and is read as {words}. scipy.optimize.Bounds leaves no doubt")
    return _limits(reading[0], reading[1], 2, "bounds")


def _open_box(lower: Any, upper: Any) -> list[float] | None:
    """Its limits, if there is room between all of them."""
    try:
        box = _limits(lower, upper, 2, "bounds")
    except (TypeError, ValueError):
        return None
    return [*box.lower, *box.upper] if (box.lower < box.upper).all() else None


def _limits(lower: Any, upper: Any, size: int, name: str) -> Box:
    def side(values: Any, missing: float, label: str) -> Reals:
        if isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object):
            values = [missing if value is None else value for value in values]
        array = spread(missing if values is None else values, f"the {label} limits of {name}", size, finite=False)
        if (bad := np.flatnonzero(np.isnan(array) | (array == -missing))).size:
            raise ValueError(f"{name}: the {label} limit of entry {bad[0]} is {array[bad[0]]}; use {missing} for none")
        return array

    box = Box(side(lower, -np.inf, "lower"), side(upper, np.inf, "upper"))
    if (crossed := np.flatnonzero(box.lower > box.upper)).size:
        j = crossed[0]
        raise ValueError(
            f"{name} are crossed at entry {j}: the lower limit {box.lower[j]} is above the upper {box.upper[j]}"
        )
    return box


def _fix_tight(box: Box) -> None:
    """Limits with no number between them become equal."""
    tight = np.nextafter(box.lower, np.inf) >= box.upper
    box.upper[tight] = box.lower[tight]


def inside(x: Reals, box: Box) -> Reals:
    """The barrier needs a start strictly inside."""
    x = np.clip(x, box.lower, box.upper)
    margin = MARGIN * np.minimum(np.where(x == 0, 1, np.abs(x)), box.upper - box.lower)
    above = np.maximum(x + margin, np.nextafter(x, box.upper))
    below = np.minimum(x - margin, np.nextafter(x, box.lower))
    return np.where(x == box.lower, above, np.where(x == box.upper, below, x))


def _constraint(constraint: Any, x: Reals, name: str) -> tuple[ElementSet, Any, Any]:
    if isinstance(constraint, Mapping):
        if constraint.get("type") not in ("eq", "ineq") or "fun" not in constraint:
            raise ValueError(f"{name} needs a 'fun', and a 'type' that is 'eq' or 'ineq'")
        elements = plain_function(
            constraint["fun"], x, constraint.get("jac"), None, tuple(constraint.get("args", ())), name
        )
        return elements, 0.0, 0.0 if constraint["type"] == "eq" else np.inf
    if not isinstance(constraint, LinearConstraint | NonlinearConstraint):
        raise TypeError(f"{name} must be a LinearConstraint or a NonlinearConstraint, not {type(constraint).__name__}")
    if np.any(constraint.keep_feasible):
        raise ValueError(f"{name}: keep_feasible is not supported; only bounds hold at every point")
    if isinstance(constraint, LinearConstraint):
        matrix = constraint.A if sp.issparse(constraint.A) else np.atleast_2d(constraint.A)
        if matrix.shape[-1] != x.size:
            raise ValueError(f"{name} has {matrix.shape[-1]} columns, but x0 has {x.size} entries")
        try:
            return Linear(matrix), constraint.lb, constraint.ub
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: {error}") from None
    if isinstance(constraint.fun, ElementSet):
        return constraint.fun, constraint.lb, constraint.ub
    jac = constraint.jac if callable(constraint.jac) or str(constraint.jac) == "cs" else None
    return (
        plain_function(constraint.fun, x, jac, constraint.finite_diff_jac_sparsity, (), name),
        constraint.lb,
        constraint.ub,
    )
