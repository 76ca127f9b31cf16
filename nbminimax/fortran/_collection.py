"""Collections of test problems in the conventions of ACM TOMS Algorithms 896 and 811."""

import re
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from .._elements.room import require_entries
from .._inputs import whole_number
from .._sparse.rows import Pattern
from ..problems import Problem
from ._build import REENTRANT
from ._codes import limits_of, objective_for, one_based_pattern, rows_of
from ._elements import FortranElements
from ._fenced import fenced
from ._library import FAULTED, Library, Recipe, shim
from ._text import read_sources
from ._toolchain import FortranError

INITIALISERS = {
    "TIUB": "N, NA, MA, X, IA, JA, FMIN, XMAX, NEXT, IERR",
    "TILD": "N, NA, NB, NC, X, IX, XL, XU, IC, CL, CU, CG, FMIN, XMAX, NEXT, IEXT, IERR",
    "TIUD": "N, NA, X, FMIN, XMAX, NEXT, IEXT, IERR",
}
ROUTINES = {"TAFU": "N, KA, X, FA, NEXT", "TAGU": "N, KA, X, GA, NEXT", "TAHD": "N, KA, X, HA, NEXT"}
MOST_PROBLEMS = 200
_OBJECTIVES = {"15": "sum_abs", "18": "max_abs"}  # a sparse collection does not say. These hold residuals and equations


class Unavailable(ValueError):
    """The collection has no such problem, or not at this size."""


class Collection:
    """A collection in Fortran: an initialiser TIUB, TILD or TIUD, and the routines TAFU, TAGU and perhaps TAHD.

    Parameters
    ----------
    sources : path or list of paths
    number : str or int
        The collection's number, which ends its routines' names: "14" for TIUB14.
    thread_safe : bool
        Whether the routines may run in several threads at once.
    """

    _lead = "T"  # the first letter of the initialiser's name

    def __init__(self, sources: Any, number: str | int, *, thread_safe: bool = False) -> None:
        texts = read_sources(sources)
        self.number = re.sub("^test", "", str(number).lower()).upper().zfill(2)
        shims = shim(texts, {stem + self.number: signature for stem, signature in ROUTINES.items()})
        self._recipe, self._thread_safe = Recipe(texts + shims, (REENTRANT,) if thread_safe else ()), thread_safe
        library = self._recipe.load()
        if library.has(f"TFFU{self.number}") and not library.has(f"TAFU{self.number}"):
            raise FortranError(
                f"collection {self.number} holds whole functions (TFFU{self.number}), without elements: "
                f"nbminimax needs those, from a routine TAFU{self.number}"
            )
        named = {lead + kind[1:] + self.number: kind for lead in "TE" for kind in INITIALISERS}  # copies differ in that
        present = [name for name in named if library.has(name)] or [f"TIUB{self.number}"]
        fitting = [name for name in present if not library.mismatch(name, INITIALISERS[named[name]])]
        self._kind, self._lead = named[(fitting or present)[0]], (fitting or present)[0][0]
        self._routines(library)
        self._size = self._listed_problems([statement for text in texts for statement in text.statements()])

    @property
    def _initialiser(self) -> str:
        return self._lead + self._kind[1:] + self.number

    def _routines(self, library: Library) -> list[int]:
        """The initialiser, the value, and the gradient and Hessian or 0."""
        return [library.routine(self._initialiser, INITIALISERS[self._kind])] + [
            library.routine(stem + self.number, signature) if stem == "TAFU" or library.has(stem + self.number) else 0
            for stem, signature in ROUTINES.items()
        ]

    def _listed_problems(self, statements: list[str]) -> int | None:
        """The length of the initialiser's computed GO TO, which silently falls into problem 1 for any other number."""
        inside, lengths = None, []
        for statement in statements:
            if heading := re.fullmatch(r"subroutine(\w+)\((.*)\)", statement):
                own = heading[1] == self._initialiser.lower()
                inside = heading[2].split(",")[INITIALISERS[self._kind].split(", ").index("NEXT")] if own else None
            elif inside and (jump := re.fullmatch(rf"goto\(([\d,]+)\),?{inside}", statement)):
                lengths.append(jump[1].count(",") + 1)
        return max(lengths, default=None)

    def load(self, number: int, n: int = 200) -> Problem:
        """One problem, with COMMON data of its own.

        Parameters
        ----------
        number : int
            NEXT, from 1.
        n : int
            The size wanted; for dense problems, the most variables allowed.

        Returns
        -------
        Problem
        """
        number, n, name = (
            whole_number(number, "the problem number", 1),
            whole_number(n, "n", 1),
            self._initialiser,
        )
        if self._size and number > self._size:
            raise Unavailable(f"{name} has problems 1 to {self._size}, not {number}")
        for room in (1, 16, 256):
            library = self._recipe.load()
            initialiser, fun, dfun, hess = self._routines(library)
            a = self._arguments(number, n, room)
            ending = library.call(initialiser, *(a[argument] for argument in INITIALISERS[self._kind].split(", ")))
            if ending != FAULTED or room * n > 2_000_000:
                break
        if ending:
            raise FortranError(f"{name} ended with {library.message}, on problem {number} with n = {n}")
        if a["IERR"][0]:
            raise Unavailable(f"{name} returned IERR = {a['IERR'][0]}: problem {number} cannot be had with n = {n}")
        if self._kind == "TIUB" and a["IA"][0] == 0 and a["MA"][0] == 0:
            raise Unavailable(f"{name} set up nothing for problem {number}")
        size, count = int(a["N"][0]), int(a["NA"][0])
        if not (1 <= size <= a["X"].size and 1 <= count < a["IA"].size):
            raise FortranError(
                f"{name} returned N = {size} and NA = {count}, which do not fit the arrays that it was given"
            )
        again = partial(_elements_of, self, number, n)
        elements = FortranElements(
            library, count, self._pattern(a, size, count), (fun, dfun, hess), again, number, self._thread_safe
        )
        x0, max_step = a["X"][:size].copy(), float(a["XMAX"][0])
        objective = _OBJECTIVES.get(self.number, "max") if self._kind == "TIUB" else objective_for(a["IEXT"][0], count)
        limits = _limits(a, x0) if self._kind == "TILD" else (None, ())
        return Problem(elements, x0, objective, *limits, max_step if max_step > 0 else None, f"{name} problem {number}")

    def numbers(self, n: int = 200) -> list[int]:
        """The numbers of the problems that can be had at size n."""
        found: list[int] = []
        seen: set[tuple[bytes, bytes]] = set()
        for number in range(1, (self._size or MOST_PROBLEMS) + 1):
            try:
                problem = self.load(number, n)
            except Unavailable:
                if not self._size and number > max(found, default=0) + 5:
                    break
                continue
            if not self._size:  # an initialiser that never says no ends by repeating itself
                look = problem.x0.tobytes(), problem.elements.values(problem.x0).tobytes()
                if look in seen:
                    break
                seen.add(look)
            found.append(number)
        return found

    def _arguments(self, number: int, n: int, room: int) -> dict[str, np.ndarray]:
        variables, rows = room * (2 * n + 1000), room * (16 * n + 20_000)
        constraints = 1000 if self._kind == "TILD" else 1
        scalars = {"N": n, "NA": rows - 1, "MA": 0, "NB": n, "NC": constraints, "NEXT": number, "IEXT": 0, "IERR": 0}
        sizes = dict.fromkeys(("X", "IX", "XL", "XU"), variables) | dict.fromkeys(
            ("IC", "CL", "CU"), room * constraints
        )
        sizes |= {"IA": rows, "JA": 8 * rows, "CG": room * constraints * n}
        arrays = {name: fenced(size, np.int32 if name[0] in "IJ" else np.float64) for name, size in sizes.items()}
        return (
            arrays
            | {name: np.array([value], np.int32) for name, value in scalars.items()}
            | {"FMIN": np.zeros(1), "XMAX": np.zeros(1)}
        )

    def _pattern(self, a: dict[str, np.ndarray], n: int, count: int) -> Pattern:
        if self._kind != "TIUB":
            require_entries(count * n)
            return Pattern.full(count, n)
        name, starts = self._initialiser, a["IA"][: count + 1]
        if starts[-1] > a["JA"].size + 1:
            raise ValueError(f"the pattern from {name} is out of range: IA(NA+1) is {starts[-1]}")
        rows = rows_of(starts, name)
        return one_based_pattern(rows, a["JA"][: rows.size], count, n, name)


def _elements_of(collection: Collection, number: int, n: int) -> Any:
    return collection.load(number, n).elements


def _limits(a: dict[str, np.ndarray], x0: np.ndarray) -> tuple[Bounds | None, tuple[LinearConstraint, ...]]:
    n, count = x0.size, int(a["NC"][0])
    if not 0 <= count <= min(a["IC"].size, a["CG"].size // n):
        raise FortranError(f"the initialiser returned NC = {count}, which does not fit the arrays that it was given")
    bounds = Bounds(*astuple(limits_of(a["IX"][:n], a["XL"], a["XU"], x0))) if a["NB"][0] > 0 else None
    normals, sides = (
        a["CG"][: count * n].reshape(count, n).copy(),
        limits_of(a["IC"][:count], a["CL"], a["CU"], a["CL"]),
    )
    return bounds, (LinearConstraint(normals, sides.lower, sides.upper),) if count else ()
