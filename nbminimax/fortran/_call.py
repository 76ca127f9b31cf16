"""One call of an old solver, answered by ours."""

import ctypes
import math
import re
import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from .._elements.source import Box
from .._solver.minimize import minimize
from .._solver.result import Result
from .._solver.settings import LABELS
from .._sparse.rows import Pattern
from ._arguments import Arguments
from ._codes import OutOfRange, codes_at, limits_of, objective_for, one_based_pattern, rows_of
from ._elements import DFUN, FUN, FortranElements, pair_of
from ._entries import ENTRIES, LOW_ENOUGH, REFUSED

SOLVED_EQUATIONS = 1e-16  # the old solvers' own test on F, which their drivers look for
ON_BOUND, NEAR_BOUND = 1e-8, 1e-6  # relative distances; the second counts only if the bound pushes


def say(text: str) -> None:
    """Our own messages go to standard error."""
    print(f"nbminimax: {text}", file=sys.stderr, flush=True)


def _counted_from_one(text: str) -> str:
    text = re.sub(r"(?i)(element) (\d+)( \(KA = \d+\))?", lambda m: f"{m[1]} KA = {int(m[2]) + 1}", text)
    text = re.sub(r"row (\d+) of constraints\[0\]", lambda m: f"constraint {int(m[1]) + 1}", text)
    text = re.sub(r"derivative for variable (\d+)", lambda m: f"derivative GA({int(m[1]) + 1})", text)
    text = re.sub(r"variable (\d+)|x0\[(\d+)\]", lambda m: f"X({int(m[1] or m[2]) + 1})", text)
    return text.replace("x0", "the starting X").replace("; check_derivatives lists all such faults", "")


class Call:
    def __init__(self, name: str, given: Arguments, method: str) -> None:
        self.name, self.given, self.method, self.family = name, given, method, ENTRIES[name][0]
        self.conventions = self.family.conventions
        self.n, self.m = given["NF"], given["NA" if "NA" in given else "NF"]
        if self.n < 1 or self.m < 1:
            raise ValueError(f"{name} was called with NF = {self.n} and NA = {self.m}")
        self.settings = {key: given[at] for key, at in (self.conventions.settings | self.family.settings).items()}
        self.x0, self.printing = given.array("X", self.n), self.settings["printing"]
        self.objective, self.scale = self.family.objective, 0.5 if self.family.objective == "sum_squares" else 1.0
        if self.objective == "IEXT":
            self.objective = objective_for(given["IEXT"], self.m)
        self.elements, self.box, self.constraints = self._elements(), self._bounds(), self._constraints()
        self.floor, self.stopped_by = self._floor(), 0

    def _elements(self) -> FortranElements:
        """Drivers hold empty routines for the solvers that they do not call, so the solver says which to take."""
        library, gradient = self.given.library, self.family.gradient
        if "IDER" in self.given and self.given["IDER"] <= 0:
            routines = pair_of(library, "FUN", None)
        elif gradient == "DFUN":
            routines = pair_of(library, "FUN", gradient)
        else:
            routines = library.routine("FUN", FUN), library.routine(gradient, DFUN) if library.has(gradient) else 0, 0
        elements = FortranElements(library, self.m, self._pattern(), routines, None)
        elements._keep_order(self.family.order, self.n)
        return elements

    def _pattern(self) -> Pattern:
        given = self.given
        if "IAG" not in given:
            return Pattern.full(self.m, self.n)
        if given["ISPAS"] >= 2:
            rows = rows_of(given.array("IAG", self.m + 1), "the driver")
            given.store("MA", rows.size)
            return one_based_pattern(rows, np.abs(given.array("JAG", rows.size)), self.m, self.n, "the driver")
        if (size := given["MA"]) < 1:
            raise ValueError(f"{self.name} was called with ISPAS = {given['ISPAS']} and MA = {size}")
        try:
            pattern = one_based_pattern(
                given.array("IAG", size), given.array("JAG", size), self.m, self.n, "the driver"
            )
        except OutOfRange as error:
            given.print("('INPUT ERROR : IER = ',I3)", [error.code])
            raise
        for name, values in ("IAG", pattern.indptr + 1), ("JAG", pattern.indices + 1), ("MA", pattern.indices.size):
            given.store(name, values)
        return pattern

    def _limits(self, kinds: str, lower: str, upper: str, held: str, size: int) -> Box:
        """Equal limits are written back, as the old solvers do. Where no kind needs a side, it may be a dummy."""
        codes = self.given.array(kinds, size)
        reach = int(np.flatnonzero(codes).max(initial=-1)) + 1
        low, high = (np.resize(self.given.array(name, reach), size) for name in (lower, upper))
        box = limits_of(codes, low, high, self.x0 if held == "X" else low)
        equal = box.lower == box.upper
        for name, side in (lower, low), (upper, high):
            self.given.store(name, np.where(equal, box.lower, side)[:reach])
        return box

    def _bounds(self) -> Box | None:
        bounded = "IX" in self.given and ("NB" not in self.given or self.given["NB"] > 0)
        return self._limits("IX", "XL", "XU", "X", self.n) if bounded else None

    def _constraints(self) -> list[LinearConstraint]:
        if "NC" not in self.given or (count := self.given["NC"]) <= 0:
            return []
        sides = self._limits("IC", "CL", "CU", "CL", count)
        return [LinearConstraint(self.given.array("CG", count * self.n).reshape(count, -1), sides.lower, sides.upper)]

    def _floor(self) -> float:
        """The value of F at which to stop. A lower bound of zero on what cannot be negative is no reason to."""
        settings, signed = self.settings, self.objective not in ("max_abs", "sum_abs", "sum_squares")
        if settings["floor"] > 0 or self.family.equations:
            return settings["floor"] if settings["floor"] > 0 else SOLVED_EQUATIONS
        bound, flag = settings.get("bound", 0.0), settings.get("bound_given", 1)
        counts = "bound" in settings and (flag > 0 or (signed and bound != 0 and self.family.objective == "IEXT"))
        return bound + SOLVED_EQUATIONS if counts and (signed or bound > 0) else -math.inf

    def _minimize(self) -> Any:
        settings, free = self.settings, self.method not in LABELS and self.method != "bundle"
        options = {"max_step": settings["max_step"]}
        options |= {} if self.method in ("bundle", "BM-VM") else {"mu_min": settings.get("mu_min", 0)}
        return partial(
            minimize,
            self.elements,
            self.x0,
            self.objective,
            bounds=self.box and Bounds(self.box.lower, self.box.upper),
            constraints=self.constraints,
            method=self.method,
            hessian={1: "quasi-newton", 2: "differences"}.get(settings.get("hessian", 0) * free, "auto"),
            tol=min(max(settings["tol"], 1e-9), 0.1),
            max_iter=max(settings["max_iter"], 0) or None,
            threads=1,
            options={name: value for name, value in options.items() if value > 0},
        )

    def solve(self) -> bool:
        """Returns whether the problem was solved."""
        solve, limited = self._minimize(), any(self.settings.get(count, 0) > 0 for count in ("nfev", "njev"))
        watched = abs(self.printing) >= 2 or limited or self.floor > -math.inf
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                if abs(self.printing) >= 2:
                    self.given.print(f"(1X,'ENTRY TO {self.name[:4]} :')")
                    self._print_line(Result(solve(max_iter=0), nfev=1, njev=1))
                result = solve(callback=self._watch if watched else None)
            except RuntimeError as error:
                raise type(error)(_counted_from_one(str(error))) from None
            except ValueError as error:
                if self.method != "primal-dual" and "cannot handle" in str(error):
                    raise
                return self._refuse(error)
        for warning in caught:
            say(f"{self.name}: {_counted_from_one(str(warning.message))}")
        iterm = self.stopped_by or self.conventions.iterm[result.status]
        if self._low_enough(result) and (self.family.equations or not result.success):
            iterm = LOW_ENOUGH
        self._hand_back(result, iterm)
        if iterm < 0:
            say(f"{self.name}: {_counted_from_one(result.message)}")
        elif self.family.equations and iterm != LOW_ENOUGH:
            say(f"{self.name}: the equations are not solved: half their sum of squares is {self.given['F']:.3g}")
        return iterm == LOW_ENOUGH if self.family.equations else 1 <= iterm <= 10

    def _refuse(self, error: ValueError) -> bool:
        """The program goes on to its next problem."""
        say(f"{self.name}: {_counted_from_one(str(error))}")
        nothing = Result(x=self.x0, fun=math.nan, optimality=math.nan, nit=0, nfev=0, njev=0, ndec=0, restarts=0)
        self._report(nothing, REFUSED)
        return False

    def _low_enough(self, state: Any) -> bool:
        return self.scale * state.fun <= self.floor and all(
            np.min(c.residual(state.x)) >= -ON_BOUND * np.max(np.abs(c.A) @ np.abs(state.x)) for c in self.constraints
        )

    def _watch(self, intermediate_result: Any) -> bool:
        now = intermediate_result
        if abs(self.printing) >= 2:
            self._print_line(now)
        over = [self.conventions.iterm[key] for key in ("nfev", "njev") if 0 < self.settings.get(key, 0) <= now[key]]
        self.stopped_by = LOW_ENOUGH if self._low_enough(now) else over[0] if over else 0
        return bool(self.stopped_by)

    def _hand_back(self, result: Result, iterm: int) -> None:
        if self.box:
            self._settle_on_bounds(result, self.box)
        self.given.store("X", result.x)
        self.given.store("AF", self.elements.values(result.x))  # which also leaves COMMON as it is at the solution
        for constraint in self.constraints:
            self.given.store("CF", constraint.A @ result.x)
        self._report(result, iterm)

    def _settle_on_bounds(self, result: Result, box: Box) -> None:
        """A barrier ends just inside its bounds, where old programs expect X to be on them."""
        nearest = np.where(result.x - box.lower < box.upper - result.x, box.lower, box.upper)
        distance, size = np.abs(result.x - nearest), np.maximum(np.abs(result.x), 1)
        on_bound = distance <= np.clip(np.abs(result.bound_multipliers), ON_BOUND * size, NEAR_BOUND * size)
        self.given.store("IX", codes_at(result.x, box, on_bound))
        x = np.where(on_bound, nearest, result.x)
        value = _value_of(self.objective, self.elements.values(x))
        if value <= result.fun + 1e-9 * abs(result.fun):
            result.x, result.fun = x, value

    def _report(self, result: Result, iterm: int) -> None:
        for name, value in ("F", self.scale * result.fun), ("GMAX", self.scale * result.optimality), ("ITERM", iterm):
            self.given.store(name, value)
        words = (ctypes.c_int32 * len(self.conventions.counters)).in_dll(self.given.library.loaded, "stat_")
        for place, name in enumerate(self.conventions.counters):
            if name:
                words[place] = self._count(result, name.lstrip("+")) + words[place] * name.startswith("+")
        if self.printing >= 2 or self.printing < 0:
            self.given.print(f"(1X,'EXIT FROM {self.name[:4]} :')")
        if self.printing:
            self._print_line(result, iterm)
        if self.printing < 0:
            self.given.print(self.conventions.x, reals=result.x)

    def _count(self, state: Any, name: str) -> int:
        return 0 if name == "0" or (name == "njev" and not self.elements._routines[1]) else state[name]

    def _print_line(self, state: Any, *iterm: int) -> None:
        form = f"(1X,'NIT=',I5,2X,'NFV=',I5,2X,'NFG=',I5,2X,{self.conventions.numbers}:2X,'ITERM=',I3)"
        counts = [self._count(state, name) for name in ("nit", "nfev", "njev")]
        self.given.print(form, counts, [self.scale * state.fun, self.scale * state.optimality], iterm)


def _value_of(objective: Any, f: np.ndarray) -> float:
    values = {"max": f.max(), "max_abs": np.abs(f).max(), "sum": f.sum(), "sum_squares": f @ f}
    return float(values[objective] if isinstance(objective, str) else -f.min())
