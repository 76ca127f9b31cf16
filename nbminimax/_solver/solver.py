"""A problem that is prepared once, and solved for many starts and data."""

import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._elements.base import NO_CONTEXT, ElementSet
from .._elements.room import Room
from .._inputs import read_point, vector
from .._native import Reals
from .data import Data
from .gaps import without_gaps
from .posing import Posed, inside, pose
from .relimiting import Sweep, move_limits, relimited, same_kinds
from .report import earlier_multipliers
from .restating import Liftings, flattened, restore, restoring
from .result import Result
from .settings import read_settings
from .solve import Solve
from .structure import Structure
from .watch import Watch

if TYPE_CHECKING:
    from .batch import Batch


class Solver:
    """A problem whose checking, pattern, ordering and memory are prepared once.

    It takes the arguments of `minimize`, less `warm_start`, `callback` and `verbose`. No solve depends on an earlier
    one. Threads may share it, and it pickles if its functions do.

    Examples
    --------
    >>> median = Solver(Linear([1, 1, 1], [0, 0, 0]), [0], "sum_abs")
    >>> median.solve_batch(data=[[1, 2, 9], [4, 3, 7]]).x.round(6)
    array([[2.],
           [4.]])
    """

    _x0: Reals | None = None  # as given, if there were bounds to move it into
    _liftings: Liftings | None = None

    def __init__(
        self,
        fun: Any,
        x0: Any,
        objective: Any = "max",
        *,
        jac: Any = None,
        jac_sparsity: Any = None,
        args: Any = (),
        bounds: Any = None,
        constraints: Any = (),
        nan_policy: str = "raise",
        method: str = "primal-dual",
        hessian: str = "auto",
        tol: float = 1e-9,
        max_iter: int | None = None,
        time_limit: float | None = None,
        threads: int | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._settings = settings = read_settings(method, hessian, tol, max_iter, time_limit, threads, options)
        self._posed = posed = pose(
            fun, x0, objective, jac, jac_sparsity, args, bounds, constraints, nan_policy, settings.memory_limit
        )
        if settings.method != "primal-dual":
            _require_suitable(settings.method, posed)
        self._listed = isinstance(fun, (list, tuple))
        if bounds is not None:
            self._x0 = read_point(x0, "x0")[0]
        if liftings := self._liftings_for(posed):
            posed = liftings.lifted(posed)
        self._patterns = self._patterns_for(posed, same_rows=False)
        # A solve takes a structure, and puts it back. Only a solve knows its gaps, on which the groups may depend.
        self._idle = [] if posed.omits else [Structure(posed, settings, self._patterns)]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_idle": [], "_liftings": None}

    def solve(
        self,
        x0: Any = None,
        *,
        data: Any = None,
        bounds: Any = None,
        limits: Any = None,
        warm_start: Mapping[str, Any] | None = None,
        callback: Any = None,
        verbose: int = 0,
    ) -> Result:
        """Solve one problem. What is left out is as it was given to `Solver`.

        Parameters
        ----------
        x0 : array_like, optional
        data : optional
            In place of `args` for `Elements` and callables, and of `b` for `Linear`, with the same shapes.
            If `fun` is a list, so is this, with None for a set that stays as it is.
        bounds : scipy.optimize.Bounds, optional
        limits : list, optional
            For each constraint: a pair (lower, upper), a number for a `Limit`, or None to leave it as it is.
            New bounds and limits need no new set-up, unless they change which are finite, or which are equal.
        warm_start, callback, verbose
            As in `minimize`.

        Returns
        -------
        Result
        """
        started, posed = time.perf_counter(), relimited(self._posed, bounds, limits)
        x0 = start_of(warm_start, self._first_start() if x0 is None else _like(x0, posed))
        posed = _with(posed, x0, Data(posed.own_sets, data, self._listed, batch=False).sets(0))
        return self._solve(posed, started, warm_start, callback, verbose)[0]

    def solve_batch(
        self, x0: Any = None, *, data: Any = None, bounds: Any = None, limits: Any = None, verbose: int = 0
    ) -> "Batch":
        """Solve many problems, on all threads. One that cannot be solved has the status ERROR, and loses no other.

        Parameters
        ----------
        x0, data, bounds, limits
            As in `solve`. `x0`, any number or array in `data`, a side of the bounds or of a pair in `limits`, and a
            `Limit`'s number may have one more, leading, axis, with an entry for each problem.
        verbose : {0, 1}
            1 shows a progress bar on standard error.

        Returns
        -------
        Batch
            With the arrays `x`, `fun`, `success`, `status` and `nit` along that axis, and `message(i)`.
        """
        from .batch import solve_batch, starts_for
        from .conveyor import Conveyor

        _check_verbose(verbose)
        serial = Solver.__new__(Solver)
        serial.__dict__ = self.__dict__ | {"_idle": [], "_settings": replace(self._settings, threads=1)}
        all_data, sweep = Data(self._posed.own_sets, data, self._listed, batch=True), Sweep(self._posed, bounds, limits)
        posed = self._posed if sweep.counts else relimited(self._posed, bounds, limits)
        starts = starts_for(self._first_start() if x0 is None else x0, posed, all_data.counts | sweep.counts)

        def solve_one(i: int) -> Result:
            started, own = time.perf_counter(), relimited(posed, *sweep.of(i)) if sweep.counts else posed
            return serial._solve(_with(own, vector(starts[i], "x0"), all_data.sets(i)), started, None, None, 0)[0]

        def conveyor(context: ExitStack) -> Conveyor | None:
            liftings = self._liftings_for(posed)
            if sweep.counts or liftings is not self._liftings:
                return None
            shared = _with(posed, posed.x0, posed.own_sets)
            return Conveyor.of(context, shared, liftings, serial._settings, self._patterns, all_data)

        return solve_batch(posed, self._settings, starts, conveyor, solve_one, verbose)

    def _first_start(self) -> Reals:
        return self._posed.x0 if self._x0 is None else self._x0

    def _liftings_for(self, posed: Posed) -> Liftings | None:
        if not posed.budgets:
            return None
        self._liftings = self._liftings or Liftings(self._posed)
        return self._liftings if self._liftings.suit(posed) else Liftings(posed)

    def _solve_as_prepared(self, started: float, warm_start: Any, callback: Any, verbose: int) -> tuple[Result, Solve]:
        return self._solve(self._posed, started, warm_start, callback, verbose)

    def _solve(
        self, given: Posed, started: float, warm_start: Any, callback: Any, verbose: int
    ) -> tuple[Result, Solve]:
        settings, liftings = self._settings, self._liftings_for(given)
        posed = stated = without_gaps(given) if given.omits else given
        warm_start = warm_start and flattened(warm_start)
        if liftings:
            posed = liftings.lifted(stated, warm_start)
            warm_start = warm_start and liftings.extended(warm_start, given.x0.size)
        same_rows = liftings is self._liftings
        patterns, reusable = self._patterns, same_rows and posed.terms is given.terms
        if given is not self._posed:
            patterns = self._patterns_for(posed, same_rows)
            reusable &= all(new.indices is old.indices for new, old in zip(patterns, self._patterns, strict=False))
        structure = self._structure_for(posed, patterns, reusable)
        if callback and (liftings or given.shape):
            callback = restoring(callback, given)
        with _display(verbose) as display:
            watch = Watch(started, settings.time_limit, settings.iteration_limit(posed.x0.size), callback, display)
            solve = Solve(posed, structure, watch)
            result = solve.result(earlier_multipliers(warm_start, posed) if warm_start else None)
            restore(result, stated, liftings)
            if display:
                display.finish(result)
        if reusable:
            self._idle.append(structure)
        return result, solve

    def _patterns_for(self, posed: Posed, same_rows: bool) -> list[Any]:
        """The prepared patterns, and whatever the new start and data add to them."""
        with Room(self._settings.memory_limit):
            found = [elements._first_pattern(posed.x0, posed.box) for elements in posed.sets]
        if not same_rows:
            return found
        return [
            old if old is new else type(new)(*old.union(new)) for old, new in zip(self._patterns, found, strict=True)
        ]

    def _structure_for(self, posed: Posed, patterns: list[Any], reusable: bool) -> Structure:
        try:
            structure = (self._idle if reusable else []).pop()
        except IndexError:
            return Structure(posed, self._settings, patterns)
        if structure.posed is posed and structure.patterns is patterns:  # nothing has changed
            return structure
        if not same_kinds(structure.posed, posed):
            return Structure(posed, self._settings, patterns)
        move_limits(structure, posed)
        structure.patterns, rows = patterns, structure.stack.jacobian
        for s, elements in enumerate(posed.own_sets if posed.omits else ()):
            if (entries := elements._constant_jacobian()) is not None:
                rows.data[rows.indptr[posed.first[s]] : rows.indptr[posed.first[s + 1]]] = entries
        return structure


def _require_suitable(method: str, posed: Posed) -> None:
    """For one of the published methods."""
    if posed.constraints or posed.budgets:
        raise ValueError(f"the {method} method cannot handle constraints: use method='primal-dual'")
    kinds = {term.combine for term in posed.terms}
    if kinds & {"sum", "max"}:
        raise ValueError(f"the {method} method cannot handle norms or moduli: use method='primal-dual'")
    if method == "bundle" and "squares" in kinds:
        raise ValueError("the bundle method cannot handle 'sum_squares': use method='primal-dual'")
    if method == "bundle" and np.isfinite([posed.box.lower, posed.box.upper]).any():
        raise ValueError("the bundle method cannot handle bounds: use method='primal-dual'")


def _with(posed: Posed, x0: Reals, sets: list[ElementSet]) -> Posed:
    """With this start and these sets for the objective. The others look again at the globals that they read."""

    def afresh(others: list[ElementSet]) -> list[ElementSet]:
        return [e._with_data(e._arguments()) for e in others]

    return replace(
        posed,
        x0=inside(x0, posed.box) if posed.bounded else x0,
        sets=sets + afresh(posed.sets[len(sets) :]),
        budgets=tuple(budget._replace(sets=afresh(budget.sets)) for budget in posed.budgets),
    )


def _like(x: Any, posed: Posed) -> Reals:
    point, shape = read_point(x, "x0")
    if shape and shape != posed.shape:
        raise ValueError(f"x0 must have the shape {posed.shape or posed.x0.shape}, but has {shape}")
    return point if point.size == posed.x0.size else vector(point, "x0", posed.x0.size)


def start_of(warm_start: Mapping[str, Any] | None, x0: Any) -> Any:
    """The x of the warm start, if there is one, in the shape of x0."""
    if warm_start is None:
        return x0
    if not isinstance(warm_start, Mapping) or warm_start.get("x") is None:
        raise TypeError("warm_start must be the result of an earlier solve")
    if x0 is None:
        return warm_start["x"]
    x, (point, shape) = read_point(warm_start["x"], "warm_start.x")[0], read_point(x0, "x0")
    return vector(x, "warm_start.x", point.size).reshape(shape or -1)


def _check_verbose(verbose: int) -> None:
    if verbose not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")


def _display(verbose: int) -> Any:
    _check_verbose(verbose)
    if not verbose:
        return NO_CONTEXT
    from .display import Display

    return Display(every_iteration=verbose == 2)
