"""Routines that fill all residuals in one call, as MINPACK asks of its users."""

import ctypes
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from .._elements import room
from .._elements.base import ElementSet, Halted
from .._elements.callables import FEW
from .._elements.derivatives.probing import probe_pattern
from .._elements.source import VALUES, Box, Source, source_fields, tally
from .._inputs import declared_pattern, fit_pattern, warn, whole_number
from .._native import Aborted, Ints, Longs, Reals, Record, bits, from_bits, invoke, kernel, record, short
from .._native.records import data_address
from .._sparse.rows import Pattern
from .._sparse.vectors import copy, fill
from ._fenced import UNSET, Overrun, fenced
from ._library import MINPACK, Library, Recipe, address_of, guard, load_with_shims, shim
from ._text import read_sources
from ._toolchain import FortranError

# The words of `arguments`, as names whose first letter gives their type.
NAMES = {"m": "M", "n": "N", "x": "X", "f": "FVEC", "jac": "FJAC", "ld": "LDFJAC", "flag": "IFLAG"}
ALL = ", ".join(NAMES.values())
INTEGERS = M, N, LD, FLAG = range(4)
FOR_VALUES, FOR_JACOBIAN = 1, 2


class LeftUnset(Exception):
    """The routine has not set all residuals."""


@record
class Workspace(Record):
    """The routine's arguments. The arrays are fenced, and have room for it to mistake m for n."""

    routine: int
    guard: int
    report: int
    addresses: Longs  # of the arguments, in the routine's order
    integers: Ints
    x: Reals
    f: Reals
    jacobian: Reals  # by columns
    valued: Reals  # the point at which f holds the values


@record
class Residuals(Source):
    work: Workspace
    flagged: bool


@kernel
def _call(s: Residuals, flag: int, x: Reals) -> None:
    work, integers = s.work, s.work.integers
    integers[M], integers[N], integers[LD], integers[FLAG] = s.count, x.size, s.count, flag
    copy(work.x[: x.size], x)
    s.progress[0] = 0
    invoke(work.guard, work.report, work.routine, work.addresses)
    if integers[FLAG] < 0:
        raise Halted("the routine made its flag negative")


@kernel
def _evaluate(s: Residuals, x: Reals) -> None:
    f, s.work.valued[0] = s.work.f, from_bits(UNSET)
    fill(f[: s.count + 1], from_bits(UNSET))
    _call(s, FOR_VALUES, x)
    if bits(f[s.count]) != UNSET:
        raise Overrun("the routine sets too many residuals")
    for k in short(0, s.count):
        if bits(f[k]) == UNSET:
            s.progress[0] = k
            raise LeftUnset("the routine sets too few residuals")
    copy(s.work.valued, x)


@kernel
def _values(s: Residuals, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    _evaluate(s, x)
    copy(out[: s.count], s.work.f)


@kernel
def _gradients(s: Residuals, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    """As in MINPACK, the call for the Jacobian finds the values in f, and whatever their call has left in COMMON."""
    moved = 0
    for j in range(x.size):
        moved |= bits(x[j]) ^ bits(s.work.valued[j])
    if moved and s.flagged:
        _evaluate(s, x)
        tally(s, VALUES, s.count)
    for k in short(0, s.count):
        for p in short(s.indptr[k], s.indptr[k + 1]):
            s.work.jacobian[s.indices[p] * s.count + k] = 0.0
    s.work.valued[0] = from_bits(UNSET)  # this call may change f
    _call(s, FOR_JACOBIAN, x)
    for k in short(0, s.count):
        for p in short(s.indptr[k], s.indptr[k + 1]):
            out[p] = s.work.jacobian[s.indices[p] * s.count + k]


class FortranResiduals(ElementSet):
    def __init__(self, recipe: Recipe, library: Library, count: int, fun: str, arguments: Any, sparsity: Any) -> None:
        self.count = whole_number(count, "count", 1)
        self._declared = None if sparsity is None else declared_pattern(sparsity, "sparsity", self.count)
        self._again = partial(_from_recipe, recipe, count, fun, arguments, sparsity)
        self._library, self._name = library, fun.upper()
        self._signature = _signature(arguments) or _minpack_signature(library, fun)
        self._routine, self._names = library.routine(fun, self._signature), self._signature.split(", ")
        self._square = arguments is None and "M" not in self._names
        self._given_gradients = "FJAC" in self._names or sparsity is not None  # a wrong pattern spoils differences too
        self._workspaces: dict[int, Workspace] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return self._again, ()

    def _pattern(self, x: Reals, box: Box) -> Pattern:
        if self._declared is not None:
            return fit_pattern(self._declared, "sparsity", x.size)
        if x.size > FEW:
            return probe_pattern(self._values, x, box)
        room.require_entries(self.count * x.size)
        return Pattern.full(self.count, x.size)

    def _new_workspace(self, n: int) -> Workspace:
        if self._square and n != self.count:
            raise ValueError(
                f"{self._name}({self._signature}) fills as many residuals as there are variables, but count is "
                f"{self.count} and x has {n} entries. If it does not, say so with arguments="
            )
        entries, longer = self.count * n * ("FJAC" in self._names), max(self.count, n)
        if 8 * entries > room.limit():
            refusal = room.refusal(f"the dense Jacobian of {self._name} takes", "Write DFUN for nm.fortran.elements")
            if "IFLAG" not in self._names:
                raise refusal
            warn(f"differences are used, because {refusal}")
            entries = 0
        work = Workspace(
            routine=self._routine,
            guard=address_of(guard().nbminimax_invoke),
            report=ctypes.addressof(self._library.report),
            integers=np.zeros(len(INTEGERS), np.int32),
            x=fenced(longer, float),
            f=fenced(longer + 1, float),
            jacobian=fenced(entries, float),
            valued=np.full(n, UNSET).view(float),
        )
        arrays: dict[str, np.ndarray] = {"X": work.x, "FVEC": work.f, "FJAC": work.jacobian}
        arrays |= {name: work.integers[at:] for name, at in {"M": M, "N": N, "LDFJAC": LD, "IFLAG": FLAG}.items()}
        names = NAMES.values() if self._library.is_shimmed(self._name) else self._names
        work.addresses = np.resize([data_address(arrays[name]) for name in names], 20)  # the guard passes so many
        return work

    def _source(self, pattern: Pattern, order: int, threads: int = 1) -> Source:
        if self._declared is not None:
            fit_pattern(self._declared, "sparsity", pattern.n)
        if (work := self._workspaces.get(pattern.n)) is None:
            work = self._workspaces[pattern.n] = self._new_workspace(pattern.n)
        source = Residuals(work=work, flagged="IFLAG" in self._names, whole=True, **source_fields(pattern))
        source.fill(
            values=_values.address, gradients=_gradients.address if order != VALUES and work.jacobian.size else 0
        )
        return source

    @contextmanager
    def _evaluating(self, source: Source) -> Iterator[None]:
        try:
            with self._library.running():
                yield
        except Aborted as raised:
            if source.progress[0] < 0:
                raise
            raise FortranError(self._explain(raised.error, source.progress[0])) from None

    def _explain(self, error: BaseException, k: int) -> str:
        advice = f"Check count, and that its arguments are ({self._signature}), in that order"
        if isinstance(error, Halted):
            return f"{self._name} made its flag negative, which stops the run"
        if isinstance(error, Overrun):
            return f"{self._name} sets more residuals than count, which is {self.count}. {advice}"
        if isinstance(error, LeftUnset):
            return f"{self._name} does not set FVEC({k + 1}), and count is {self.count}. {advice}"
        return f"{self._name} ended with {self._library.message}"


def _signature(arguments: Any) -> str | None:
    if arguments is None:
        return None
    words = re.findall(r"[^\s,()]+", arguments if isinstance(arguments, str) else " ".join(map(str, arguments)))
    words = [word.lower() for word in words]
    if unknown := [word for word in words if word not in NAMES]:
        raise ValueError(f"arguments has the word {unknown[0]!r}: choose from {' '.join(NAMES)}")
    if len(set(words)) < len(words) or not {"x", "f"} <= set(words) or ("ld" in words and "jac" not in words):
        raise ValueError(f"arguments must have x and f, no word twice, and ld only with jac, but is {arguments!r}")
    return ", ".join(NAMES[word] for word in words)


def _minpack_signature(library: Library, fun: str) -> str:
    if not library.has(fun):
        raise FortranError(f"{library.mismatch(fun, ALL)}. Name yours with fun=")
    if (given := library.routines.get(fun.lower())) is None:
        raise FortranError(f"{fun.upper()} came compiled, so its arguments cannot be seen: name them with arguments=")
    faults = {listed: library.mismatch(fun, listed) for listed in MINPACK if listed.count(",") + 2 == len(given)}
    if fitting := [listed for listed, fault in faults.items() if not fault]:
        return fitting[0]
    reason = next(iter(faults.values()), f"it has {len(given) - 1}")
    raise FortranError(
        f"the arguments of {fun.upper()} fit none of MINPACK's lists: {reason}. "
        f"Name them in order from the words {' '.join(NAMES)}, as in arguments='m n x f'"
    )


def residuals(
    sources: Any, count: int, *, fun: str = "FCN", arguments: Any = None, sparsity: Any = None
) -> FortranResiduals:
    """Elements from a routine that fills all residuals in one call, with COMMON data of its own.

    Parameters
    ----------
    sources : path or list of paths
    count : int
        The number of residuals.
    fun : str
        The routine's name.
    arguments : str, optional
        Its arguments in order, from the words ``m n x f jac ld flag``. By default, whichever of MINPACK's lists fits:
        ``m n x f flag``, ``n x f flag``, ``m n x f jac ld flag`` or ``n x f jac ld flag``. `flag` is 1 for values and
        2 for the Jacobian, and a routine that makes it negative stops the run. Without `jac`, differences are used.
    sparsity : sparse matrix or list of index lists, optional
        The variables of each residual, counted from 0. By default they are detected.

    Returns
    -------
    element set
    """
    texts, given = read_sources(sources), _signature(arguments)
    shims = [each for listed in ([given] if given else MINPACK) for each in shim(texts, {fun: listed}, ALL)]

    def made(recipe: Recipe) -> FortranResiduals:
        return _from_recipe(recipe, count, fun, arguments, sparsity)

    return load_with_shims(texts, tuple(shims), (), made)


def _from_recipe(recipe: Recipe, count: int, fun: str, arguments: Any, sparsity: Any) -> FortranResiduals:
    return FortranResiduals(recipe, recipe.load(), count, fun, arguments, sparsity)
