"""Running an old main program, with our solver behind its calls of PMAXU and PSUMU."""

import ctypes
import math
import re
from typing import Any

import numpy as np

from .._native.kernels import Callback, callback_error
from .._solver.minimize import minimize
from .._solver.result import Result, Status
from .._solver.settings import LABELS, read_settings
from ._build import HERE, FortranError
from ._elements import FortranElements, objective_for, one_based_pattern, pair_of, pair_signatures, rows_of
from ._library import STOPPED, Library, Recipe, address_of, guard, shim
from ._text import SourceText, read_sources

ARGUMENTS = ["NF", "NA", "MA", "X", "AF", "IAG", "JAG", "IPAR", "RPAR", "F", "GMAX", "IEXT", "ISPAS", "IPRNT", "ITERM"]
ITERM = {
    Status.CONVERGED: 4,
    Status.ACCEPTABLE: 6,
    Status.ITERATION_LIMIT: 11,
    Status.STALLED: -2,
    Status.UNBOUNDED: -3,
    Status.BAD_DERIVATIVES: -4,
}
LOW_ENOUGH, TOO_MANY_VALUES, TOO_MANY_GRADIENTS = 3, 12, 13


def run_driver(sources: Any, method: str = "primal-dual") -> tuple[list[int], int]:
    """Returns ITERM of every call of a solver, and the program's own exit status."""
    read_settings(method, "auto", 1e-9, None, None, None, None)
    texts = read_sources(sources)
    _check_calls(texts)
    # Our solvers win if the files bring their own.
    extra = str(HERE / "_solvers.c"), "-Wl,--allow-multiple-definition"
    library = Library(Recipe(texts + shim(texts, pair_signatures("FUN", "DFUN")), extra=extra).build())
    if not library.has("main"):
        raise FortranError("none of the files holds a main program")
    outcomes: list[int] = []

    def solver(*addresses: int) -> None:
        outcomes.append(_Call(library, dict(zip(ARGUMENTS, addresses, strict=True)), method).solve())

    callback = Callback(solver, len(ARGUMENTS))
    ctypes.c_void_p.in_dll(library.loaded, "nbminimax_solver").value = callback.address
    ending = library.call(address_of(library.loaded.main), None, None)
    if error := callback_error():
        raise error
    if ending not in (0, STOPPED):
        raise FortranError(f"the program ended with {library.message}")
    if ending and library.message != "STOP":
        print(library.message, flush=True)
    return outcomes, library.report.code if ending else 0


def _check_calls(texts: tuple[SourceText, ...]) -> None:
    for text in texts:
        for statement in text.statements():
            if called := re.search(r"call(pmaxu|psumu)\((.*)\)$", statement):
                listed, wanted = called[2], len(ARGUMENTS) - (called[1] == "psumu")
                while "(" in listed and (flatter := re.sub(r"\([^()]*\)", "", listed)) != listed:
                    listed = flatter
                if listed.count(",") + 1 != wanted:
                    raise FortranError(
                        f"{text.name} calls {called[1].upper()} with {listed.count(',') + 1} arguments, "
                        f"but it takes {wanted}"
                    )


class _Call:
    """One call of PMAXU, or of PSUMU, which has no IEXT."""

    def __init__(self, library: Library, addresses: dict[str, int], method: str) -> None:
        self.library, self.addresses, self.method = library, addresses, method
        self.name = "PMAXU" if addresses["IEXT"] else "PSUMU"
        self.ipar, self.rpar, self.printing = self.array("IPAR", 7), self.array("RPAR", 9), int(self.array("IPRNT")[0])
        self.stopped_by = 0

    def array(self, name: str, size: int = 1) -> np.ndarray:
        kind = ctypes.c_int32 if "I" <= name[0] <= "N" else ctypes.c_double
        return np.ctypeslib.as_array((kind * size).from_address(self.addresses[name]))

    def pattern(self, m: int, n: int) -> Any:
        form = self.array("ISPAS")[0]
        if form not in (1, 2):
            raise ValueError(f"{self.name} was called with ISPAS = {form}, which must be 1 or 2")
        if form == 1 and self.array("MA")[0] < 1:
            raise ValueError(f"{self.name} was called with ISPAS = 1 and MA = {self.array('MA')[0]}")
        rows = self.array("IAG", self.array("MA")[0]) if form == 1 else rows_of(self.array("IAG", m + 1), "the driver")
        return one_based_pattern(rows, self.array("JAG", rows.size), m, n, "the driver")

    def solve(self) -> int:
        n, m = int(self.array("NF")[0]), int(self.array("NA")[0])
        if n < 1 or m < 1:
            raise ValueError(f"{self.name} was called with NF = {n} and NA = {m}")
        guard().nbminimax_flush()
        elements = FortranElements(self.library, m, self.pattern(m, n), pair_of(self.library, "FUN", "DFUN"), None)
        objective = objective_for(self.array("IEXT")[0], m) if self.name == "PMAXU" else "sum_abs"
        watched = abs(self.printing) >= 2 or self.ipar[1] > 0 or self.ipar[2] > 0 or self.rpar[3] != 0
        result = minimize(
            elements, self.array("X", n), objective, callback=self.watch if watched else None, **self.settings()
        )
        iterm = self.stopped_by or ITERM[result.status]
        self.array("X", n)[:], self.array("AF", m)[:] = result.x, result.element_values
        self.array("F")[0], self.array("GMAX")[0], self.array("ITERM")[0] = result.fun, result.optimality, iterm
        counters = (ctypes.c_int32 * 7).in_dll(self.library.loaded, "stat_")
        counters[:] = [result.restarts, result.ndec, 0, result.nit, result.nfev, result.njev, 0]
        self.report(result, iterm)
        return iterm

    def settings(self) -> dict[str, Any]:
        free = self.method not in LABELS and self.method != "bundle"
        hessian = {1: "quasi-newton", 2: "differences"}.get(self.ipar[4] * free, "auto")
        options = {"max_step": self.rpar[0], "mu_min": 0 if self.method in ("bundle", "BM-VM") else self.rpar[8]}
        return {
            "method": self.method,
            "hessian": hessian,
            "tol": min(max(self.rpar[2], 1e-9), 0.1),
            "max_iter": max(self.ipar[0], 0) or None,
            "threads": 1,
            "options": {name: value for name, value in options.items() if value > 0},
        }

    def watch(self, intermediate_result: Any) -> bool:
        now = intermediate_result
        if abs(self.printing) >= 2:
            _print(f"{_counters(now)}  GAP={_exponential(now.gap, 3)}")
        tests = {
            LOW_ENOUGH: self.rpar[3] != 0 and now.fun <= self.rpar[3],
            TOO_MANY_VALUES: 0 < self.ipar[1] <= now.nfev,
            TOO_MANY_GRADIENTS: 0 < self.ipar[2] <= now.njev,
        }
        self.stopped_by = next((code for code, holds in tests.items() if holds), 0)
        return bool(self.stopped_by)

    def report(self, result: Result, iterm: int) -> None:
        if self.printing:
            _print(f"{_counters(result)}  G={_exponential(result.optimality, 3)}  ITERM={iterm:3d}")
        if self.printing and iterm < 0:
            _print(f" {result.message}")
        for first in range(0, result.x.size if self.printing < 0 else 0, 5):
            _print(
                (" X=" if first == 0 else "   ")
                + " ".join(_exponential(value, 7) for value in result.x[first : first + 5])
            )


def _print(line: str) -> None:
    guard().nbminimax_flush()
    print(line, flush=True)


def _counters(state: Any) -> str:
    return f" NIT={state.nit:5d}  NFV={state.nfev:5d}  NFG={state.njev:5d}  F={_exponential(state.fun, 9)}"


def _exponential(value: float, digits: int) -> str:
    """Fortran's E format, whose mantissa starts with 0."""
    if not math.isfinite(value):
        return str(value).rjust(digits + 7)
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    return f"{'-' if value < 0 else ' '}0.{mantissa.replace('.', '')}E{int(exponent) + (value != 0):+03d}"
