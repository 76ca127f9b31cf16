"""Elements written as Numba-compilable Python."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import declared_pattern, fit_pattern, require_unmasked, warn, whole_number
from .._native import Aborted, Reals
from .._sparse.rows import Pattern
from .base import CannotCompile, ElementSet, FinalPattern
from .compiling import sweeps
from .compiling.obstacles import MEMORY, WRITE
from .compiling.routines import Routines
from .compiling.sweeps import WIDTH, Compiled, Trace
from .derivatives import tape
from .derivatives.probing import probe_pattern
from .source import GRADIENTS, HESSIANS, LINE, VALUES, Box, Source, failed_element, source_fields, sweep


class OutOfBounds(ValueError, IndexError):
    """An element function used an index outside an array."""


class Elements(ElementSet):
    """Element functions that Numba compiles. Derivatives and the pattern are found unless they are given.

    Parameters
    ----------
    fun : callable
        ``fun(k, x, *args)`` returns f_k(x), for k from 0: a real or complex number, or a tuple of them.
        It may be decorated with ``numba.njit`` or not.
    count : int
        The number of calls. A tuple of d numbers makes d elements of each.
    grad : callable, optional
        ``grad(k, x, g, *args)`` writes ∂f_k/∂x_j to ``g[j]``, which arrives zero on the element's pattern.
    hess : callable, optional
        ``hess(k, x, h, *args)`` fills the zeroed square ``h`` over the element's own variables, in increasing order.
        It needs `sparsity`, which says what those are.
    sparsity : sparse matrix or list of index lists, optional
        The variables of each call.
    args : tuple, optional
        Numbers, arrays and tuples of them. New data of the same types compiles nothing.
    cache : bool, optional
        Keep the compiled code on disk for later processes. It is compiled again when the functions change, or
        anything that they read or call.

    Examples
    --------
    >>> Elements(lambda k, x: x[k + 1] - x[k] ** 2, 2).values([1, 2, 3])
    array([ 1., -1.])
    """

    _thread_safe = True
    _cache = False
    _tape_fault: str | None = None  # why the tape cannot serve: "" if it can, None until that is known

    def __init__(
        self,
        fun: Callable[..., float],
        count: int,
        *,
        grad: Callable[..., None] | None = None,
        hess: Callable[..., None] | None = None,
        sparsity: Any = None,
        args: Any = (),
        cache: bool = False,
    ) -> None:
        self._cache, self._calls = bool(cache), whole_number(count, "count", 1)
        self._functions = {
            name: f for name, f in {"fun": fun, "grad": grad, "hess": hess}.items() if f or name == "fun"
        }
        self._args = tuple(
            _clean(arg, f"args[{i}]") for i, arg in enumerate(args if isinstance(args, tuple) else (args,))
        )
        for name, function in self._functions.items():
            _check_signature(name, function, len(self._args))
        if hess and sparsity is None:
            raise ValueError("hess needs sparsity, which says which variables its rows stand for")
        self._sparsity = None if sparsity is None else declared_pattern(sparsity, "sparsity", self._calls)
        self._given_gradients, self._given_hessians = grad is not None, hess is not None
        self._routines: Routines | None = None
        self._warned = False

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_routines": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {"count": "_calls", "_declared": "_sparsity"}  # from format 1
        self.__dict__ = {renamed.get(name, name): value for name, value in state.items()}

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of calls, times the numbers that each returns. Finding that out compiles `fun`."""
        return self._calls * self._compiled().outputs * (1 + self._paired)

    @property
    def _declared(self) -> Pattern | None:  # type: ignore[override]
        return self._sparsity and self._sparsity.repeated(self.count // self._calls)

    def _real(self) -> "Elements":
        if self._routines and self._routines.outdated():
            self._routines, self._tape_fault = None, None
        if self._paired or not self._compiled().complex:
            return self
        pairs = copy.copy(self)
        pairs._paired, pairs._routines = True, self._routines
        return pairs

    def _arguments(self) -> tuple[Any, ...]:
        return self._args

    def _with_data(self, data: tuple[Any, ...]) -> "Elements":
        other = copy.copy(self)
        other._args = tuple(_clean(arg, f"data[{i}]") for i, arg in enumerate(data))
        return other

    def _compiled(self) -> Routines:
        if self._routines is None:
            columns = [isinstance(arg, np.ndarray) and arg.shape[1:] == (1,) for arg in self._args]
            try:
                self._routines = self._try(self._args)
            except TypeError:
                if not any(columns):
                    raise
                self._routines = self._try(
                    tuple(a.ravel() if c else a for a, c in zip(self._args, columns, strict=True))
                )
        return self._routines

    def _try(self, args: tuple[Any, ...]) -> Routines:
        routines = Routines(self._functions, args, self._cache)
        _required(routines, sweeps.values, "fun")
        if (routines.outputs > 1 or routines.complex) and (self._given_gradients or self._given_hessians):
            raise ValueError("grad and hess are for a fun that returns one real number: leave them out")
        return routines

    def _pattern(self, x: Reals, box: Box) -> Pattern:
        declared = self._declared and fit_pattern(self._declared, "sparsity", x.size)
        try:
            used = self._traced(x, 0 if declared is None else declared.indices.size)
        except CannotCompile:
            if declared is not None and self._given_gradients:
                return declared  # the check of the derivatives notices what it lacks
            used = probe_pattern(self._values, x, box)
        if declared is None:
            return used
        if declared.union(used) is declared:
            return declared
        # A variable that only meets zeros of the data is rightly left out.
        return declared.union(probe_pattern(self._values, x, box))

    def _tracer(self, n: int, room: int) -> Trace:
        """A source whose sweep finds the pattern, as far as there is room."""
        routines, found = self._compiled(), Pattern(np.zeros(self._calls + 1, np.int32), np.empty(room, np.int32), n)
        log = np.zeros(2 * n + 3, np.int32)
        trace = Trace(data=routines.data, branched=log[:1], log=log[1:], **source_fields(found))
        if self._takes_jets():
            trace.fill(values=routines.address(sweeps.trace), collect=sweeps.collect.address)
        else:
            self._equip(trace, n, 0, 1, sweeps.trace_call.address)
            trace.values = tape.gradients.address
        return trace

    def _takes_jets(self) -> bool:
        """Scalar code does. Jets are the faster way for a few variables."""
        try:
            return not self._compiled().complex and bool(self._compiled().address(sweeps.trace))
        except CannotCompile:
            return False

    def _equip(self, source: Compiled, n: int, widest: int, threads: int, step: int) -> None:
        if self._tape_fault:
            raise CannotCompile(self._tape_fault)
        tape.equip(source, self._compiled().recorder(), self.count // self._calls, n, widest, threads, step)

    def _traced(self, x: Reals, expected: int) -> Pattern:
        room = max(expected, WIDTH * self._calls)
        while True:
            trace = self._tracer(x.size, room)
            if trace.recorder and self._tape_fault is None:
                self._tape_fault = self._vet(trace, x)
                if self._tape_fault:
                    raise CannotCompile(self._tape_fault)
            else:
                with self._evaluating(trace):
                    sweep(trace, VALUES, 0, self._calls, x, x)
            if (entries := trace.indptr.item(-1)) <= room:
                kind = Pattern if trace.branched.item() else FinalPattern
                return kind(trace.indptr, trace.indices[:entries], x.size).repeated(self.count // self._calls)
            room = entries

    def _vet(self, trace: Trace, x: Reals) -> str:
        """Trace by tape, and find out whether its handles go where they do not belong."""
        plain, handles = self._values(x).reshape(self._calls, -1).sum(1), trace.handles.tobytes()
        saved = [(array, array.copy()) for array in _arrays_in(self._args) if array.dtype.kind in "fc"]
        try:
            with self._evaluating(trace):
                sweep(trace, VALUES, 0, self._calls, x, x)
        finally:
            for array, before in saved:
                if tape.is_handle(array.reshape(-1)).any():
                    array[...], self._thread_safe = before, False  # it is work space, which threads cannot share
        if trace.handles.tobytes() != handles:
            return self._compiled().explain(WRITE)
        finite = np.isfinite(plain)
        if not np.allclose(trace.results[: self._calls][finite], plain[finite], 1e-6, 1e-6):
            return self._compiled().explain(MEMORY)
        return ""

    def _source(self, pattern: Pattern, order: int, threads: int = 1) -> Source:
        routines = self._compiled()
        source = Compiled(values=routines.address(sweeps.values), data=routines.data, **source_fields(pattern, threads))
        source.outputs = self.count // self._calls
        if order == VALUES:
            return source
        widest = pattern.widest
        given_hessians = self._given_hessians and order == HESSIANS
        given_hessians &= self._declared is not None and pattern.indices.size == self._declared.indices.size
        if self._given_gradients or given_hessians:
            room = max(pattern.n * self._given_gradients, widest**2 * given_hessians) + LINE
            source.fill(room=room, work=np.zeros(threads * room))
        if self._given_gradients:
            source.gradients = _required(routines, sweeps.given_gradients, "grad")
        else:
            self._differentiate(source, GRADIENTS if given_hessians else order, pattern, threads)
        if given_hessians and source.gradients:
            source.hessians = _required(routines, sweeps.given_hessians, "hess")
        return source

    def _differentiate(self, source: Compiled, order: int, pattern: Pattern, threads: int) -> None:
        routines, widest = self._compiled(), max(pattern.widest, 1)
        try:
            if widest > WIDTH or not self._takes_jets():
                self._equip(source, pattern.n, widest, threads, tape.differentiate_call.address)
                source.fill(gradients=tape.gradients.address, hessians=tape.hessians.address * (order == HESSIANS))
            elif order == GRADIENTS:
                source.gradients = routines.address(sweeps.jet_gradients, "fun", 1, widest)
            else:
                source.hessians = routines.address(sweeps.jet_hessians, "fun", 2, widest)
        except CannotCompile as reason:
            if not self._warned:
                self._warned = True
                warn(f"fun cannot be differentiated automatically, so differences are used: {reason}")

    def _evaluating(self, source: Source) -> "_NamingFailures":
        return _NamingFailures(source)

    def _blame_data(self) -> str:
        for position, arg in enumerate(self._args):
            if isinstance(arg, np.ndarray | float) and np.asarray(arg).dtype.kind == "f" and np.isnan(arg).any():
                return f"; args[{position}] holds NaN: remove or replace those entries"
        return ""


class _NamingFailures:
    """A context in which an exception from compiled code names its element."""

    def __init__(self, source: Source) -> None:
        self.source = source

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, raised: BaseException | None, traceback: Any) -> None:
        if not isinstance(raised, Aborted) or (element := failed_element(self.source)) is None:
            return
        if isinstance(raised.error, IndexError):
            raise OutOfBounds(
                f"element {element} uses an index outside x or another array: check count, and the sizes of x0 and args"
            ) from None
        raised.error.add_note(f"raised by element {element}")
        raise raised.error from None


def _arrays_in(args: tuple[Any, ...]) -> list[np.ndarray]:
    nested = [array for arg in args if isinstance(arg, tuple) for array in _arrays_in(arg)]
    return [arg for arg in args if isinstance(arg, np.ndarray)] + nested


def _required(routines: Routines, template: Callable[..., None], name: str) -> int:
    try:
        return routines.address(template, name)
    except CannotCompile as reason:
        raise TypeError(
            f"Numba cannot compile {name}: {reason}. Rewrite that line, "
            "or pass minimize a plain callable that returns all values"
        ) from None


def _check_signature(name: str, function: Any, extra: int) -> None:
    expected = {"fun": "k, x", "grad": "k, x, g", "hess": "k, x, h"}[name]
    if not inspect.isfunction(getattr(function, "py_func", function)):
        raise TypeError(f"{name} must be a function {name}({expected}, *args), not {type(function).__name__}")
    try:
        inspect.signature(getattr(function, "py_func", function)).bind(*range(expected.count(",") + 1 + extra))
    except TypeError:
        raise TypeError(f"{name} must take ({expected}) and then the {extra} in args") from None


def _clean(arg: Any, name: str) -> Any:
    """Bring data to the few types for which code is compiled: float64 and int64, in writable contiguous arrays."""
    if isinstance(arg, tuple):
        items = [_clean(item, name) for item in arg]
        return type(arg)(*items) if hasattr(arg, "_fields") else tuple(items)
    if sp.issparse(arg):
        raise TypeError(f"{name} is a sparse matrix: pass its data, indices and indptr, or use Linear")
    if isinstance(arg, np.floating | np.integer):
        return arg.item()
    if not isinstance(arg, list | range) and not hasattr(arg, "__array__"):
        return arg
    require_unmasked(arg, name)
    try:
        array = np.asarray(arg)
        kind = {"f": np.float64, "O": np.float64, "i": np.int64, "u": np.int64}.get(array.dtype.kind, array.dtype)
        return np.require(array, kind, ["C", "W", "A"])
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers in a regular shape") from None
