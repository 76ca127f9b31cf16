"""Elements that Fortran routines evaluate."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from .._elements.base import ElementSet, evaluate
from .._elements.derivatives.probing import moved_a_little, probe_pattern
from .._elements.source import GRADIENTS, HESSIANS, VALUES, Box, Source, failed_element, source_fields
from .._inputs import declared_pattern, fit_pattern, whole_number
from .._native import Aborted, Reals
from .._sparse.rows import Pattern
from . import _sweeps
from ._build import REENTRANT
from ._fenced import UNSET, fenced
from ._library import Library, Recipe, address_of, guard, load_with_shims, shim
from ._sweeps import AFTER_VALUES, ANY_ORDER, IN_PAIRS
from ._text import read_sources
from ._toolchain import FortranError

FUN, DFUN = "N, KA, X, FA", "N, KA, X, GA"
USE_RESIDUALS = "A routine that fills all residuals in one call is for nm.fortran.residuals"
PACKED_VARIABLES = 3000  # beyond this, a Hessian over all variables takes too much room to use


class FortranElements(ElementSet):
    """`again()` makes an equal set in another process."""

    _order: int | None = None  # in which the routines must be called, once that is known
    _valued = np.empty(0)
    _fills_array = False  # whether FA is declared as one

    def __init__(
        self,
        library: Library,
        count: int,
        sparsity: Any,
        routines: tuple[int, int, int],
        again: Callable[[], "FortranElements"] | None,
        number: int = 0,
        thread_safe: bool = False,
    ) -> None:
        self.count = whole_number(count, "count", 1)
        self._declared = None if sparsity is None else declared_pattern(sparsity, "sparsity", self.count)
        self._library, self._routines, self._again, self._number, self._thread_safe = (
            library,
            routines,
            again,
            number,
            thread_safe,
        )
        self._given_gradients = bool(routines[1]) or sparsity is not None  # a wrong pattern spoils differences too
        self._given_hessians = bool(routines[2])
        self._fa = _room_for_values(1)

    def _keep_order(self, order: int, n: int) -> None:
        """Call the routines in the order of an old solver: a gradient may read what the values have left in COMMON."""
        self._order, self._valued = order, np.full(n * (order == AFTER_VALUES), np.nan)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._again, ()

    def _pattern(self, x: Reals, box: Box) -> Pattern:
        if self._declared is None:
            pattern = probe_pattern(self._values, x, box)
        else:
            pattern = fit_pattern(self._declared, "sparsity", x.size)
        if self._order is None:
            self._keep_order(self._needed_order(pattern, x, box), x.size)
        return pattern

    def _needed_order(self, pattern: Pattern, x: Reals, box: Box) -> int:
        """Whether any call relies on an earlier one, as when all the work is done at KA = 1.

        Each way of calling them is tried at x after calls elsewhere, and must give what calls in pairs give.
        """
        source, elsewhere = self._source(pattern, GRADIENTS), moved_a_little(x, box)

        def swept(order: int, at: Reals, calls: int, backwards: bool = False) -> Reals:
            source.fill(order=calls, backwards=backwards)
            return evaluate(source, order, at) if order == VALUES or source.gradients else np.empty(0)

        with self._evaluating(source):
            f, g = swept(VALUES, x, ANY_ORDER), swept(GRADIENTS, x, IN_PAIRS)
            f_elsewhere = swept(VALUES, elsewhere, ANY_ORDER)
            if self._fills_array and x.size == 1 < self.count and np.ptp(f) == np.ptp(f_elsewhere) == 0:
                raise FortranError(f"FA is an array, and its first entry is the same for every KA. {USE_RESIDUALS}")
            independent = swept(VALUES, x, ANY_ORDER, backwards=True).tobytes() == f.tobytes()
            swept(GRADIENTS, elsewhere, IN_PAIRS)
            if independent and swept(GRADIENTS, x, ANY_ORDER, backwards=True).tobytes() == g.tobytes():
                return ANY_ORDER
            swept(GRADIENTS, elsewhere, IN_PAIRS), swept(VALUES, x, ANY_ORDER)
            return AFTER_VALUES if swept(GRADIENTS, x, ANY_ORDER).tobytes() == g.tobytes() else IN_PAIRS

    def _source(self, pattern: Pattern, order: int, threads: int = 1) -> Source:
        if self._declared is not None:
            fit_pattern(self._declared, "sparsity", pattern.n)
        (fun, dfun, hess), n = self._routines, pattern.n
        source = _sweeps.Routines(
            fun=fun,
            dfun=dfun,
            hess=hess,
            number=self._number,
            guard=address_of(guard().nbminimax_sweep),
            report=ctypes.addressof(self._library.report),
            values=_sweeps.guarded_values.address,
            unguarded_values=_sweeps.values.address,
            saved=np.empty(n),
            fa=_room_for_values(threads) if self._thread_safe else self._fa,
            **source_fields(pattern, threads),
        )
        if self._order:
            if self._valued.size not in (0, n):
                self._keep_order(self._order, n)
            source.fill(order=self._order, valued=self._valued, spare=np.empty(self.count), whole=True)
        if dfun and order != VALUES:
            source.gradients, source.unguarded_gradients = _sweeps.guarded_gradients.address, _sweeps.gradients.address
            source.room = 2 * n + 64  # with a margin for routines that clear more of GA than they were given
            if hess and order == HESSIANS and n <= PACKED_VARIABLES:
                source.hessians, source.unguarded_hessians = _sweeps.guarded_hessians.address, _sweeps.hessians.address
                source.room += n * (n + 1) // 2
            source.work = np.zeros(source.room * (threads if self._thread_safe else 1))
        return source

    @contextmanager
    def _evaluating(self, source: Source) -> Iterator[None]:
        try:
            with self._library.running(alone=not self._thread_safe or bool(self._order)):
                yield
        except Aborted:
            if (k := failed_element(source)) is None:
                raise
            assert isinstance(source, _sweeps.Routines)
            if (beyond := source.fa.view(np.int64)[1 :: _sweeps.FA_ROOM] != UNSET).any():
                source.fa.view(np.int64)[1 :: _sweeps.FA_ROOM][beyond] = UNSET
                raise FortranError(
                    f"the call with KA = {k + 1} set FA(2), but FA is one number. {USE_RESIDUALS}"
                ) from None
            raise FortranError(f"element {k} (KA = {k + 1}) ended with {self._library.message}") from None


def _room_for_values(threads: int) -> Reals:
    """Where each thread's routine sets FA. One that sets more spoils only this, or meets the fence."""
    fa = fenced(_sweeps.FA_ROOM * threads, float)
    fa.view(np.int64)[1 :: _sweeps.FA_ROOM] = UNSET
    return fa


def pair_signatures(fun: str, dfun: str | None) -> dict[str, str]:
    return {fun: FUN} | ({dfun: DFUN, "DER": DFUN} if dfun == "DFUN" else {dfun: DFUN} if dfun else {})


def pair_of(library: Library, fun: str, dfun: str | None) -> tuple[int, int, int]:
    """The default name of the gradient may be missing, or be DER as in Algorithm 811. Any other name must exist."""
    if fault := library.mismatch(fun, FUN):
        raise FortranError(f"{fault}. {USE_RESIDUALS}")
    reachable = library.is_shimmed(fun) or any(hasattr(library.loaded, fun.lower() + end) for end in ("_", "__", ""))
    if library.takes_array(fun, 4) and not reachable:  # it is in a module, and its shim did not compile
        raise FortranError(f"argument 4 (FA) of {fun.upper()} is an array, but must be one number. {USE_RESIDUALS}")
    if dfun == "DFUN" and not library.has(dfun):
        dfun = "DER" if library.mismatch("DER", DFUN) is None else None
    return library.routine(fun, FUN), library.routine(dfun, DFUN) if dfun else 0, 0


def elements(
    sources: Any,
    count: int,
    *,
    sparsity: Any = None,
    fun: str = "FUN",
    dfun: str | None = "DFUN",
    thread_safe: bool = False,
) -> FortranElements:
    """Elements from the routines ``FUN(NF, KA, X, FA)`` and ``DFUN(NF, KA, X, GA)``, with COMMON data of their own.

    Parameters
    ----------
    sources : path or list of paths
    count : int
        The number of elements.
    sparsity : sparse matrix or list of index lists, optional
        The variables of each element, counted from 0. By default they are detected.
    fun, dfun : str
        The routines' names. If there is no DFUN or DER, or `dfun` is None, gradients come from differences.
    thread_safe : bool
        Whether the routines may run in several threads at once.

    Returns
    -------
    element set
    """
    texts = read_sources(sources)

    def made(recipe: Recipe) -> FortranElements:
        return _from_recipe(recipe, count, sparsity, fun, dfun, thread_safe)

    return load_with_shims(texts, shim(texts, pair_signatures(fun, dfun)), (REENTRANT,) if thread_safe else (), made)


def _from_recipe(
    recipe: Recipe, count: int, sparsity: Any, fun: str, dfun: str | None, thread_safe: bool
) -> FortranElements:
    library = recipe.load()
    again = partial(_from_recipe, recipe, count, sparsity, fun, dfun, thread_safe)
    found = FortranElements(library, count, sparsity, pair_of(library, fun, dfun), again, thread_safe=thread_safe)
    found._fills_array = library.takes_array(fun, 4)
    return found
