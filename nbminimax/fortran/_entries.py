"""The old solvers that we stand in for, as data. They are those of ACM TOMS Algorithms 811 (NDA) and 896 (LSA)."""

import re
from typing import NamedTuple

from .._solver.result import Status
from ._sweeps import AFTER_VALUES, IN_PAIRS
from ._text import SourceText

LOW_ENOUGH = 3
REFUSED = -6  # the problem cannot be started, as when an element is not finite at X
_ITERM: dict[Status | str, int] = {
    Status.CONVERGED: 4,
    Status.STALLED: -2,
    Status.UNBOUNDED: -3,
    Status.BAD_DERIVATIVES: -4,
    Status.INFEASIBLE: -5,
}


class Conventions(NamedTuple):
    settings: dict[str, str]  # where the caller keeps each one
    iterm: dict[Status | str, int]  # for a status, or for the setting whose limit was reached
    counters: tuple[str, ...]  # the words of /STAT/: a field of the result, "0", or "" to leave it; "+" adds to it
    numbers: str  # the format of F and G
    x: str  # and of X


NDA = Conventions(
    {"tol": "RPAR(2)", "floor": "RPAR(3)", "max_step": "RPAR(7)", "max_iter": "IPAR(5)", "nfev": "IPAR(6)"}
    | {"printing": "IPAR(7)"},
    {**_ITERM, Status.ACCEPTABLE: 2, "nfev": 11, Status.ITERATION_LIMIT: 12},
    ("ndec", "+restarts", "0", "", "", "nit", "nfev", "njev", ""),
    "'F =',D15.8,2X,'G =',D11.4",
    "(1X,'X =',5D15.7:/(4X,5D15.7))",
)
LSA = Conventions(
    {"max_step": "RPAR(1)", "tol": "RPAR(3)", "floor": "RPAR(4)", "max_iter": "IPAR(1)", "nfev": "IPAR(2)"}
    | {"printing": "IPRNT(1)"},
    {**_ITERM, Status.ACCEPTABLE: 6, Status.ITERATION_LIMIT: 11, "nfev": 12, "njev": 13},
    ("restarts", "ndec", "0", "nit", "nfev", "njev", "0"),
    "'F=',G16.9,2X,'G=',E10.3",
    "(1X,'X=',5(G14.7,1X):/(3X,5(G14.7,1X)))",
)


class Family(NamedTuple):
    conventions: Conventions
    objective: str  # or "IEXT", which then says it. The old solvers halve a sum of squares
    gradient: str
    order: int
    settings: dict[str, str]  # beyond the conventions'. A lower bound on F counts if "bound_given" is absent or set
    equations: bool = False  # they are solved only if F reaches the floor


_BOUND = {"bound": "RPAR(6)", "bound_given": "IPAR(4)"}
_BARRIER = _BOUND | {"njev": "IPAR(3)", "hessian": "IPAR(5)", "mu_min": "RPAR(9)"}
_SUMS = Family(LSA, "sum", "DFUN", IN_PAIRS, _BOUND)
_SQUARES = Family(LSA, "sum_squares", "DFUN", IN_PAIRS, {"njev": "IPAR(3)", "bound": "RPAR(6)"})
_EQUATIONS = Family(LSA._replace(numbers="'F=',G13.6,2X,'G=',G13.6"), "sum_squares", "DFUN", IN_PAIRS, {}, True)
_MINIMAX = Family(NDA, "IEXT", "DER", AFTER_VALUES, {})

_FREE, _BOUNDED = "NF NA MA X AF IAG JAG IPAR RPAR F GMAX", "NF NA MA X IX XL XU AF IAG JAG IPAR RPAR F GMAX"
_DENSE, _END = "AF IA RA IPAR RPAR F GMAX IEXT ITERM", "ISPAS IPRNT ITERM"
ENTRIES = {
    "PMINU": (_MINIMAX, f"NF NA X {_DENSE}"),
    "PMINS": (_MINIMAX, f"NF NA NB X IX XL XU {_DENSE}"),
    "PMINL": (_MINIMAX, f"NF NA NB NC X IX XL XU CF IC CL CU CG {_DENSE}"),
    "PMAXU": (Family(LSA, "IEXT", "DFUN", AFTER_VALUES, _BARRIER), f"{_FREE} IEXT {_END}"),
    "PSUMU": (Family(LSA, "sum_abs", "DFUN", AFTER_VALUES, _BARRIER), f"{_FREE} {_END}"),
    "PSEDU": (_SUMS, f"{_FREE} {_END}"),
    "PSEDS": (_SUMS, f"{_BOUNDED} {_END}"),
    "PSECU": (_SUMS, f"{_FREE} {_END}"),
    "PSECS": (_SUMS, f"{_BOUNDED} {_END}"),
    "PGADU": (_SQUARES, f"{_FREE} IDER {_END}"),
    "PGADS": (_SQUARES, f"{_BOUNDED} IDER {_END}"),
    "PGACU": (_SQUARES, f"{_FREE} IDER {_END}"),
    "PGACS": (_SQUARES, f"{_BOUNDED} IDER {_END}"),
    "PEQNU": (_EQUATIONS, f"NF MA X AF IAG JAG IPAR RPAR F GMAX IDER {_END}"),
    "PEQLU": (_EQUATIONS, f"NF MA X AF IAG JAG IPAR RPAR F GMAX IDER {_END}"),
}
MOST_ARGUMENTS = max(len(listed.split()) for _, listed in ENTRIES.values())
# Those that see no elements, or elements with kinks, and the general routine of each family.
OTHER_SOLVERS = re.compile(r"P(BUN|NEW|VAR|LIS|LIP|NET|NED|NEC|SEN)[USL]?|P(MIN|MAX|SUM|SED|SEC|GAD|GAC|EQN|EQL)")

_ENTRY = """subroutine {name}({listed})
  integer(8) :: words({size})
  words = 0
  words(2:{last}) = [{number}_8, {addresses}]
  call nbminimax_enter(words)
end
"""
# Fortran's own WRITE gives the old programs' columns, and goes wherever they have opened unit 6.
_SHARED = """subroutine nbminimax_print(form, length, integers, first, reals, count, last) bind(C)
  character :: form(*)
  integer(8), value :: length, first, count, last
  integer :: integers(*)
  double precision :: reals(*)
  common /stat/ nine(9)
  write (6, form(:length)) integers(:first), reals(:count), integers(first + 1:last)
end
"""


def stand_ins() -> SourceText:
    """Each entry hands its number and the addresses of its arguments to Python."""
    text = _SHARED
    for number, (name, (_, listed)) in enumerate(ENTRIES.items()):
        names = listed.split()
        addresses, size = ", ".join(f"loc({argument})" for argument in names), MOST_ARGUMENTS + 2
        text += _ENTRY.format(
            name=name, listed=", ".join(names), size=size, last=len(names) + 2, number=number, addresses=addresses
        )
    return SourceText("nbminimax.f90", text, False, False)
