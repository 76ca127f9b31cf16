"""New bounds and limits for a prepared problem and its structure."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._elements.source import Box
from .._objective.limit import read_at_most
from .posing import Posed, fix_tight, joined_limits, read_bounds, read_limits, require_possible
from .structure import Structure


def relimited(posed: Posed, bounds: Any, limits: Any) -> Posed:
    """None leaves the bounds, or a constraint's limits, as they are."""
    if bounds is not None:
        posed = replace(posed, box=fix_tight(read_bounds(bounds, posed.x0.size, posed.shape)), bounded=True)
    if limits is None:
        return posed
    budgets, sides, ends = (
        {budget.place: budget for budget in posed.budgets},
        list[Box](),
        posed.first[len(posed.own_sets) :],
    )
    for i, entry in enumerate(_entries(limits, posed)):
        if i in budgets:
            if entry is not None:
                budgets[i] = require_possible(budgets[i]._replace(at_most=read_at_most(entry, f"limits[{i}]")))
            continue
        assert posed.limits is not None
        first, last = ends[len(sides)] - posed.count, ends[len(sides) + 1] - posed.count
        if entry is None:
            sides.append(Box(posed.limits.lower[first:last], posed.limits.upper[first:last]))
        elif _is_pair(entry):
            sides.append(read_limits(entry[0], entry[1], last - first, f"limits[{i}]"))
        else:
            raise TypeError(f"limits[{i}] must be a pair (lower, upper) or None, since constraints[{i}] is no Limit")
    return replace(posed, limits=joined_limits(sides), budgets=tuple(budgets.values()))


def _entries(limits: Any, posed: Posed) -> Any:
    count = posed.constraints + len(posed.budgets)
    if not (isinstance(limits, list | tuple) or np.ndim(limits)) or len(limits) != count:
        raise ValueError(
            f"limits must be a list with an entry for each of the {count} constraints: "
            "a pair (lower, upper), a number for a Limit, or None"
        )
    return limits


def _is_pair(entry: Any) -> bool:
    return (isinstance(entry, list | tuple) or np.ndim(entry) > 0) and len(entry) == 2


class Sweep:
    """The bounds and limits of a batch. A side or a `Limit`'s number may have one more, leading, axis."""

    def __init__(self, posed: Posed, bounds: Any, limits: Any) -> None:
        self.counts: dict[str, int] = {}
        self._bounds, self._limits, self._sides = bounds, limits, None
        sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
        if bounds is not None and _is_pair(sides):
            marked = [self._mark(side, posed.shape or posed.x0.shape, "bounds") for side in sides]
            self._sides = marked if self.counts else None
        if limits is not None:
            places, sizes = [b.place for b in posed.budgets], iter(np.diff(posed.first[len(posed.own_sets) :]))
            self._limits = [
                self._mark_entry(entry, () if i in places else (int(next(sizes)),), f"limits[{i}]")
                for i, entry in enumerate(_entries(limits, posed))
            ]

    def _mark_entry(self, entry: Any, shape: tuple[int, ...], name: str) -> Any:
        if not shape:
            return self._mark(entry, shape, name)
        return tuple(self._mark(side, shape, name) for side in entry) if _is_pair(entry) else entry

    def _mark(self, side: Any, shape: tuple[int, ...], name: str) -> Any:
        given = np.shape(side)
        if given and (given[1:] == shape or (shape == (1,) and len(given) == 1 and given[0] > 1)):
            self.counts[name if self.counts.get(name, given[0]) == given[0] else f"the other side of {name}"] = given[0]
            return _ByProblem(np.asarray(side))
        return side

    def of(self, i: int) -> tuple[Any, Any]:
        """The bounds and limits of problem i."""

        def pick(entry: Any) -> Any:
            return entry.rows[i] if isinstance(entry, _ByProblem) else entry

        bounds = Bounds(*map(pick, self._sides)) if self._sides else self._bounds
        if self._limits is None:
            return bounds, None
        return bounds, [tuple(map(pick, e)) if isinstance(e, tuple) else pick(e) for e in self._limits]


class _ByProblem:
    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows


def same_kinds(one: Posed, other: Posed) -> bool:
    """Whether the same bounds and limits are finite, and the same ones equal."""
    return one.bounded == other.bounded and _alike(one.box, other.box) and _alike(one.limits, other.limits)


def _alike(one: Box | None, other: Box | None) -> bool:
    return one is other or (one is not None and other is not None and _kinds(one) == _kinds(other))


def _kinds(box: Box) -> tuple[bytes, bytes, bytes]:
    return np.isinf(box.lower).tobytes(), np.isinf(box.upper).tobytes(), (box.lower == box.upper).tobytes()


def move_limits(structure: Structure, posed: Posed) -> None:
    """Give the structure those of a problem with the `same_kinds`."""
    pieces, before, structure.posed = structure.pieces, structure.posed, posed
    if posed.box is not before.box:
        own = slice(pieces.element.size, None)
        pieces.offset[own] = _offsets(pieces.slope[own], pieces.variable, posed.box)
    if posed.limits is not None and posed.limits is not before.limits:
        own = slice(pieces.start[pieces.terms], pieces.element.size)
        pieces.offset[own] = _offsets(pieces.slope[own], pieces.element[own] - posed.count, posed.limits)


def _offsets(slope: np.ndarray, limited: np.ndarray, box: Box) -> np.ndarray:
    return np.where(slope > 0, -box.upper[limited], np.where(slope < 0, box.lower[limited], 0.0))
