"""The problem in one form: element sets, a start inside the bounds, and limits on the last sets' values."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .._elements.base import ElementSet
from .._elements.complex_steps import plain_function
from .._elements.linear import MEMORY_LIMIT, Linear
from .._elements.operators import is_operator
from .._elements.shapes import Shape, reshaping
from .._elements.source import Box
from .._inputs import first_not_finite, one_of, read_point, real_array, spread, vector, warn
from .._native import Reals
from .._objective.limit import Limit, read_at_most
from .._objective.terms import Runs, Term, is_paired, parts_of, read_terms

MARGIN = 1e-2  # how far a start on or outside a bound is moved in


class Budget(NamedTuple):
    """A `Limit`, as read."""

    place: int  # among the user's constraints
    sets: list[ElementSet]
    terms: list[Term]
    at_most: float

    @property
    def name(self) -> str:
        return f"constraints[{self.place}]"

    def values(self, s: int, x0: Reals) -> Reals:
        f = self.sets[s]._values(x0)
        if (k := first_not_finite(f)) is not None:
            raise ValueError(
                f"element {k // (1 + self.sets[s]._paired)} of {self.name} is {f[k]} at x0: "
                "start where all values are finite, and leave missing readings out of a Limit"
            )
        return f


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
    # What `restating` keeps from the methods:
    shape: Shape = None  # of x
    budgets: tuple[Budget, ...] = ()  # they are not among the sets and constraints above
    omits: bool = False  # whether NaN at x0 marks a missing reading
    kept: Reals | None = None  # by element of the objective, once they are known: 0 for such readings, else 1

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        """One that an earlier release stored lacks the last fields."""
        self.__init__(**state[1])  # type: ignore[misc]

    @property
    def own_sets(self) -> list[ElementSet]:
        """Those of the objective."""
        return self.sets[: len(self.sets) - self.constraints]

    def require_finite(self, s: int, f: Reals) -> Reals:
        """The values of set s at x0."""
        if (k := first_not_finite(f)) is not None:
            missing = np.isnan(f[k]) and s < len(self.own_sets)
            raise ValueError(
                f"{self.name_of(self.first[s] + k)} is {f[k]} at x0"
                + (self.sets[s]._blame_data() or ": start where all values are finite, and check the data for NaN")
                + (". If readings are missing, pass nan_policy='omit'" if missing else "")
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
    fun: Any,
    x0: Any,
    objective: Any,
    jac: Any,
    jac_sparsity: Any,
    args: Any,
    bounds: Any,
    constraints: Any,
    nan_policy: str = "raise",
    memory_limit: float = MEMORY_LIMIT,
) -> Posed:
    omits = one_of(nan_policy, "nan_policy", ("raise", "omit")) == "omit"
    x, shape = read_point(x0, "x0")
    if x.size == 0:
        raise ValueError("x0 is empty")
    box = read_bounds(bounds, x.size, shape)
    if bounds is not None:
        x = inside(x, fix_tight(box))
    sets = element_sets(fun, x, jac, jac_sparsity, args, shape, memory_limit)
    names, (runs, first) = ["fun"] * len(sets), _runs(sets)
    terms, count = read_terms(objective, runs), first[-1]
    parts = parts_of(runs) if is_paired(runs) else None
    if not isinstance(constraints, (list, tuple)) and (
        isinstance(constraints, Mapping) or not isinstance(constraints, Iterable)
    ):
        constraints = [] if constraints is None else [constraints]
    sides, budgets = [], []
    for i, constraint in enumerate(constraints):
        if isinstance(constraint, Limit):
            budgets.append(_budget(constraint, i, x, shape, memory_limit))
            continue
        names.append(f"constraints[{i}]")
        elements, lower, upper = _constraint(constraint, x, shape, names[-1], memory_limit)
        if elements._paired:
            raise TypeError(f"{names[-1]} is complex: limit its real and imaginary parts, or its modulus with a Limit")
        sets.append(elements)
        sides.append(read_limits(lower, upper, elements.count, names[-1]))
        first.append(first[-1] + elements.count)
    limits, bounded = joined_limits(sides), bounds is not None
    return Posed(
        sets, names, terms, parts, count, x, box, bounded, limits, len(sides), first, shape, (*budgets,), omits
    )


def _runs(sets: list[ElementSet]) -> tuple[Runs, list[int]]:
    """Also where the real elements of each set begin, and where they end."""
    runs, first = [], [0]
    for elements in sets:
        count, parts = elements.count, 1 + elements._paired
        runs.append((count // parts, parts))
        first.append(first[-1] + count)
    return runs, first


def joined_limits(sides: list[Box]) -> Box | None:
    if len(sides) < 2:
        return sides[0] if sides else None
    return Box(np.concatenate([side.lower for side in sides]), np.concatenate([side.upper for side in sides]))


def element_sets(
    fun: Any,
    x: Reals,
    jac: Any,
    sparsity: Any,
    args: Any,
    shape: Shape = None,
    memory_limit: float = MEMORY_LIMIT,
    name: str = "fun",
) -> list[ElementSet]:
    parts, plain = fun if isinstance(fun, (list, tuple)) else (fun,), 0
    if not parts:
        raise ValueError(f"{name} is an empty list")
    for part in parts:
        if isinstance(part, Linear):
            part._probe(memory_limit)
        elif not isinstance(part, ElementSet):
            plain += 1
            if not callable(part) or is_operator(part):
                kind = type(part).__name__
                raise TypeError(f"{name} must be Elements, Linear, a callable or a list of them, not {kind}")
    args = args if isinstance(args, tuple) else (args,)
    if (jac is not None or sparsity is not None) and plain != 1:
        raise ValueError("jac and jac_sparsity describe one plain callable; Elements takes grad and sparsity itself")
    if args and not plain:
        raise ValueError("args is for a plain callable; Elements takes args itself")
    sets = []
    for part in parts:
        if isinstance(part, ElementSet):
            sets.append(part._in_shape(shape)._real())
        else:
            sets.append(plain_function(reshaping(part, shape), x, reshaping(jac, shape), sparsity, args, name))
    return sets


def _budget(limit: Limit, place: int, x: Reals, shape: Shape, memory_limit: float) -> Budget:
    name = f"constraints[{place}]"
    sets = element_sets(limit.fun, x, limit.jac, limit.jac_sparsity, limit.args, shape, memory_limit, name)
    terms = read_terms(limit.objective, _runs(sets)[0], f"objective of {name}")
    budget = Budget(place, sets, terms, read_at_most(limit.at_most, "at_most"))
    for s in range(len(sets)):
        budget.values(s, x)
    return require_possible(budget)


def require_possible(budget: Budget) -> Budget:
    if budget.at_most < 0 and all(term.never_negative for term in budget.terms):
        raise ValueError(
            f"{budget.name} cannot be met: its objective is never negative, but at_most is {budget.at_most:g}"
        )
    return budget


def read_bounds(bounds: Any, n: int, shape: Shape = None) -> Box:
    if bounds is None:
        return Box.unbounded(n)
    if shape and (isinstance(bounds, Bounds) or (hasattr(bounds, "__len__") and len(bounds) == 2)):
        lower, upper = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
        return read_limits(_broadcast(lower, shape), _broadcast(upper, shape), n, "bounds")
    if isinstance(bounds, Bounds):
        return read_limits(bounds.lb, bounds.ub, n, "bounds")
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
    return read_limits(lower, upper, n, "bounds")


def _broadcast(side: Any, shape: tuple[int, ...]) -> Any:
    """A side of the bounds of a matrix. It may also be flat."""
    if side is None or np.shape(side) == (np.prod(shape),):
        return side
    try:
        return np.broadcast_to(side, shape).ravel()
    except ValueError:
        raise ValueError(f"bounds of shape {np.shape(side)} do not broadcast to x, which has {shape}") from None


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
    return read_limits(reading[0], reading[1], 2, "bounds")


def _open_box(lower: Any, upper: Any) -> list[float] | None:
    """Its limits, if there is room between all of them."""
    try:
        box = read_limits(lower, upper, 2, "bounds")
    except (TypeError, ValueError):
        return None
    return [*box.lower, *box.upper] if (box.lower < box.upper).all() else None


def read_limits(lower: Any, upper: Any, size: int, name: str) -> Box:
    def side(values: Any, missing: float, label: str) -> Reals:
        if isinstance(values, (list, tuple)) or getattr(getattr(values, "dtype", None), "kind", None) == "O":
            values = [missing if value is None else value for value in values]
        what = f"the {label} limits of {name}"
        array = real_array(missing if values is None else values, what).flatten()
        array = array if array.size == size else spread(array, what, size, finite=False)
        valid = array > -np.inf if missing > 0 else array < np.inf
        if not valid.item(bad := valid.argmin()):
            raise ValueError(f"{name}: the {label} limit of entry {bad} is {array[bad]}; use {missing} for none")
        return array

    box = Box(side(lower, -np.inf, "lower"), side(upper, np.inf, "upper"))
    crossed = box.lower > box.upper
    if crossed.item(j := crossed.argmax()):
        raise ValueError(
            f"{name} are crossed at entry {j}: the lower limit {box.lower[j]} is above the upper {box.upper[j]}"
        )
    return box


def fix_tight(box: Box) -> Box:
    """Limits with no number between them become equal."""
    tight = np.nextafter(box.lower, np.inf) >= box.upper
    box.upper[tight] = box.lower[tight]
    return box


def inside(x: Reals, box: Box) -> Reals:
    """The barrier needs a start strictly inside."""
    if ((box.lower < x) & (x < box.upper)).all():
        return x
    x = np.clip(x, box.lower, box.upper)
    margin = MARGIN * np.minimum(np.where(x == 0, 1, np.abs(x)), box.upper - box.lower)
    above = np.maximum(x + margin, np.nextafter(x, box.upper))
    below = np.minimum(x - margin, np.nextafter(x, box.lower))
    return np.where(x == box.lower, above, np.where(x == box.upper, below, x))


def _constraint(constraint: Any, x: Reals, shape: Shape, name: str, memory: float) -> tuple[ElementSet, Any, Any]:
    if isinstance(constraint, Mapping):
        if constraint.get("type") not in ("eq", "ineq") or "fun" not in constraint:
            raise ValueError(f"{name} needs a 'fun', and a 'type' that is 'eq' or 'ineq'")
        fun, jac = reshaping(constraint["fun"], shape), reshaping(constraint.get("jac"), shape)
        elements = plain_function(fun, x, jac, None, tuple(constraint.get("args", ())), name)
        return elements, 0.0, 0.0 if constraint["type"] == "eq" else np.inf
    if not isinstance(constraint, LinearConstraint | NonlinearConstraint):
        kind = type(constraint).__name__
        raise TypeError(f"{name} must be a LinearConstraint or a NonlinearConstraint, or a Limit, not {kind}")
    if np.any(constraint.keep_feasible):
        raise ValueError(f"{name}: keep_feasible is not supported; only bounds hold at every point")
    if isinstance(constraint, LinearConstraint):
        matrix = constraint.A if sp.issparse(constraint.A) else np.atleast_2d(constraint.A)
        if matrix.shape[-1] != x.size:
            raise ValueError(f"{name} has {matrix.shape[-1]} columns, but x0 has {x.size} entries")
        try:
            return Linear(matrix)._real(), constraint.lb, constraint.ub
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: {error}") from None
    jac = sparsity = None
    if not isinstance(constraint.fun, ElementSet):
        jac = constraint.jac if callable(constraint.jac) or str(constraint.jac) == "cs" else None
        sparsity = constraint.finite_diff_jac_sparsity
    return element_sets([constraint.fun], x, jac, sparsity, (), shape, memory, name)[0], constraint.lb, constraint.ub
