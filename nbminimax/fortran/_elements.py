"""Elements that Fortran routines evaluate."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from .._elements.base import ElementSet
from .._elements.derivatives.probing import probe_pattern
from .._elements.source import HESSIANS, VALUES, Box, Source, failed_element, source_fields
from .._inputs import declared_pattern, fit_pattern, whole_number
from .._native import Aborted, Reals
from .._sparse.rows import Pattern
from . import _sweeps
from ._build import REENTRANT
from ._library import Library, Recipe, address_of, guard, shim
from ._text import read_sources
from ._toolchain import FortranError

FUN, DFUN = "N, KA, X, FA", "N, KA, X, GA"
PACKED_VARIABLES = 3000  # beyond this, a Hessian over all variables takes too much room to use


class FortranElements(ElementSet):
    """`again()` makes an equal set in another process."""

    _order, _valued = _sweeps.ANY_ORDER, np.empty(0)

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

    def _keep_order(self, order: int, n: int) -> None:
        """Call the routines in the order of an old solver: a gradient may read what the values have left in COMMON."""
        self._order, self._valued = order, np.full(n * (order == _sweeps.AFTER_VALUES), np.nan)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._again, ()

    def _pattern(self, x: Reals, box: Box) -> Pattern:
        return (
            probe_pattern(self.values, x, box)
            if self._declared is None
            else fit_pattern(self._declared, "sparsity", x.size)
        )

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
            **source_fields(pattern, threads),
        )
        if self._order:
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
        guard().nbminimax_catch_faults()
        try:
            with nullcontext() if self._thread_safe else self._library.lock:
                yield
        except Aborted:
            if (k := failed_element(source)) is None:
                raise
            raise FortranError(f"element {k} (KA = {k + 1}) ended with {self._library.message}") from None
        finally:
            guard().nbminimax_flush()


def pair_signatures(fun: str, dfun: str | None) -> dict[str, str]:
    return {fun: FUN} | ({dfun: DFUN, "DER": DFUN} if dfun == "DFUN" else {dfun: DFUN} if dfun else {})


def pair_of(library: Library, fun: str, dfun: str | None) -> tuple[int, int, int]:
    """The default name of the gradient may be missing, or be DER as in Algorithm 811. Any other name must exist."""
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
    recipe = Recipe(texts + shim(texts, pair_signatures(fun, dfun)), (REENTRANT,) if thread_safe else ())
    try:
        return _from_recipe(recipe, count, sparsity, fun, dfun, thread_safe)
    except FortranError as error:
        if "nbminimax_" not in str(error) and "call routine(" not in str(error):
            raise
        pair_of(Recipe(texts).load(), fun, dfun)  # says better than the compiler why the shim does not fit
        raise


def _from_recipe(
    recipe: Recipe, count: int, sparsity: Any, fun: str, dfun: str | None, thread_safe: bool
) -> FortranElements:
    library = recipe.load()
    again = partial(_from_recipe, recipe, count, sparsity, fun, dfun, thread_safe)
    return FortranElements(library, count, sparsity, pair_of(library, fun, dfun), again, thread_safe=thread_safe)
