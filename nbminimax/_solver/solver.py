"""A problem that is prepared once, and solved for many starts and data."""

import time
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._inputs import vector
from .data import Data
from .posing import Posed, inside, pose
from .report import earlier_multipliers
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
        method: str = "primal-dual",
        hessian: str = "auto",
        tol: float = 1e-9,
        max_iter: int | None = None,
        time_limit: float | None = None,
        threads: int | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._settings = settings = read_settings(method, hessian, tol, max_iter, time_limit, threads, options)
        self._posed = posed = pose(fun, x0, objective, jac, jac_sparsity, args, bounds, constraints)
        if settings.method != "primal-dual" and posed.constraints:
            raise ValueError(f"the {settings.method} method cannot handle constraints: use method='primal-dual'")
        kinds = {term.combine for term in posed.terms}
        if settings.method != "primal-dual" and kinds & {"sum", "max"}:
            raise ValueError(f"the {settings.method} method cannot handle norms or moduli: use method='primal-dual'")
        if settings.method == "bundle" and "squares" in kinds:
            raise ValueError("the bundle method cannot handle 'sum_squares': use method='primal-dual'")
        if settings.method == "bundle" and np.isfinite([posed.box.lower, posed.box.upper]).any():
            raise ValueError("the bundle method cannot handle bounds: use method='primal-dual'")
        self._listed = isinstance(fun, list | tuple)
        self._patterns = [elements._first_pattern(posed.x0, posed.box) for elements in posed.sets]
        self._idle = [Structure(posed, settings, self._patterns)]  # a solve takes one, and puts it back

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_idle": []}

    def solve(
        self,
        x0: Any = None,
        *,
        data: Any = None,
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
        warm_start, callback, verbose
            As in `minimize`.

        Returns
        -------
        Result
        """
        started = time.perf_counter()
        x0 = start_of(warm_start, self._posed.x0 if x0 is None else vector(x0, "x0", self._posed.x0.size))
        posed = self._with(x0, Data(self._posed.own_sets, data, self._listed, batch=False).sets(0))
        return self._solve(posed, self._patterns_for(posed), started, warm_start, callback, verbose)[0]

    def solve_batch(self, x0: Any = None, *, data: Any = None, verbose: int = 0) -> "Batch":
        """Solve many problems, on all threads. One that cannot be solved has the status ERROR, and loses no other.

        Parameters
        ----------
        x0, data
            As in `solve`. `x0`, and any number or array in `data`, may have one more, leading, axis, with an entry for
            each problem.
        verbose : {0, 1}
            1 shows a progress bar on standard error.

        Returns
        -------
        Batch
            With the arrays `x`, `fun`, `success`, `status` and `nit` along that axis, and `message(i)`.
        """
        from .batch import solve_batch

        _check_verbose(verbose)
        serial = Solver.__new__(Solver)
        serial.__dict__ = self.__getstate__() | {"_settings": replace(self._settings, threads=1)}

        def solve_one(x: Any, sets: list[Any]) -> Result:
            started, posed = time.perf_counter(), self._with(vector(x, "x0"), sets)
            return serial._solve(posed, self._patterns_for(posed), started, None, None, 0)[0]

        all_data = Data(self._posed.own_sets, data, self._listed, batch=True)
        return solve_batch(self._posed, self._settings, self._patterns, x0, all_data, solve_one, verbose)

    def _with(self, x0: Any, sets: list[Any]) -> Posed:
        posed = self._posed
        limits = [elements._with_data(elements._arguments()) for elements in posed.sets[len(sets) :]]
        return replace(posed, x0=inside(x0, posed.box) if posed.bounded else x0, sets=sets + limits)

    def _patterns_for(self, posed: Posed) -> list[Any]:
        """The prepared patterns, and whatever the new start and data add to them."""
        found = [elements._first_pattern(posed.x0, posed.box) for elements in posed.sets]
        return [type(new)(*prepared.union(new)) for prepared, new in zip(self._patterns, found, strict=True)]

    def _solve_as_prepared(self, started: float, warm_start: Any, callback: Any, verbose: int) -> tuple[Result, Solve]:
        return self._solve(self._posed, self._patterns, started, warm_start, callback, verbose)

    def _solve(
        self, posed: Posed, patterns: list[Any], started: float, warm_start: Any, callback: Any, verbose: int
    ) -> tuple[Result, Solve]:
        settings = self._settings
        prepared = all(new.indices is old.indices for new, old in zip(patterns, self._patterns, strict=True))
        try:
            structure = (self._idle if prepared else []).pop()
        except IndexError:
            structure = Structure(posed, settings, patterns)
        structure.patterns = patterns
        with _display(verbose) as display:
            watch = Watch(started, settings.time_limit, settings.iteration_limit(posed.x0.size), callback, display)
            solve = Solve(posed, structure, watch)
            result = solve.result(None if warm_start is None else earlier_multipliers(warm_start, posed))
            if display:
                display.finish(result)
        if prepared:
            self._idle.append(structure)
        return result, solve


def start_of(warm_start: Mapping[str, Any] | None, x0: Any) -> Any:
    if warm_start is None:
        return x0
    if not isinstance(warm_start, Mapping) or warm_start.get("x") is None:
        raise TypeError("warm_start must be the result of an earlier solve")
    return vector(warm_start["x"], "warm_start.x", None if x0 is None else vector(x0, "x0").size)


def _check_verbose(verbose: int) -> None:
    if verbose not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")


def _display(verbose: int) -> Any:
    _check_verbose(verbose)
    if not verbose:
        return nullcontext()
    from .display import Display

    return Display(every_iteration=verbose == 2)
