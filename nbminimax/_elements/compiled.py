"""Elements written as Numba-compilable Python."""

import copy
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._inputs import declared_pattern, fit_pattern, warn, whole_number
from .._native import Aborted, Reals
from .._sparse.rows import Pattern
from . import interpreted, room
from .base import CannotCompile, Doubt, ElementSet, FinalPattern, PatternGrew, no_pattern
from .compiling import scratch, sweeps
from .compiling.arguments import arrays_in, cleaned, conversions
from .compiling.obstacles import MEMORY, WRITE
from .compiling.routines import FIRST_ORDER, Routines
from .compiling.sweeps import WIDTH, Compiled, Trace
from .derivatives import tape
from .derivatives.net import first_refuted
from .derivatives.probing import probe_pattern
from .derivatives.screen import is_clear
from .shapes import with_shape
from .source import (
    GRADIENTS,
    HESSIANS,
    LINE,
    VALUES,
    Box,
    Source,
    failed_element,
    python_routine,
    source_fields,
    sweep,
)

SAMPLE, SAMPLE_WIDTH = 32, 40  # the calls that are examined at a start, and the widest whose Hessians are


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

    _cache = False
    _shape: tuple[int, ...] | None = None  # in which the functions get x
    _tape_fault: str | None = None  # why the tape cannot serve: "" if it can, None until that is known
    _doubted = HESSIANS + 1  # the least order at which its own routines have been found wrong
    _outputs: int | None = None  # of a call, in the set whose place it takes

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
        self._take(args if isinstance(args, tuple) else (args,), "args")
        for name, function in self._functions.items():
            _check_signature(name, function, len(self._args))
        if hess and sparsity is None:
            raise ValueError("hess needs sparsity, which says which variables its rows stand for")
        self._sparsity = None if sparsity is None else declared_pattern(sparsity, "sparsity", self._calls)
        self._given_gradients, self._given_hessians = grad is not None, hess is not None
        self._routines: Routines | None = None
        self._warned = False

    def _take(self, args: tuple[Any, ...], name: str) -> None:
        self._args = tuple(cleaned(arg, f"{name}[{i}]") for i, arg in enumerate(args))
        self._converted = conversions(args, self._args)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_routines": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {"count": "_calls", "_declared": "_sparsity"}  # from format 1
        state = {name: value for name, value in state.items() if name != "_thread_safe"}  # from format 2
        self.__dict__ = {"_converted": []} | {renamed.get(name, name): value for name, value in state.items()}

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of calls, times the numbers that each returns. Finding that out compiles `fun`."""
        return self._calls * self._per_call

    @property
    def _per_call(self) -> int:
        """The real elements that one call gives."""
        return self._compiled().outputs * (1 + self._paired)

    @property
    def _declared(self) -> Pattern | None:  # type: ignore[override]
        return self._sparsity and self._sparsity.repeated(self._per_call)

    @property
    def _thread_safe(self) -> bool:  # type: ignore[override]
        return not self._compiled().writes and self._doubted > VALUES

    def _in_shape(self, shape: tuple[int, ...] | None) -> "Elements":
        """Functions that compile only for a flat x get it flat."""
        if shape is None:
            return self
        shaped = copy.copy(self)
        shaped._shape, shaped._tape_fault = shape, None
        try:
            shaped._compiled()
        except TypeError:
            with suppress(TypeError):
                self._compiled()
                return self
            raise
        return shaped

    def _real(self) -> "Elements":
        if self._routines and self._routines.outdated():
            self._routines, self._tape_fault = None, None
        self._convert_again()
        if self._paired or not self._compiled().complex:
            return self
        return self._changed(_paired=True)

    def _changed(self, **fields: Any) -> "Elements":
        other = copy.copy(self)
        vars(other).update(fields, _routines=self._routines)
        return other

    def _doubting(self, order: int) -> "Elements":
        given = order > VALUES  # the user's derivatives are compiled too
        return self._changed(
            _doubted=order,
            _given_gradients=given and self._given_gradients,
            _given_hessians=given and self._given_hessians,
        )

    def _convert_again(self) -> None:
        """The user may have changed the args of which we hold copies. Functions that write own theirs."""
        for given, converted in () if self._routines and self._routines.writes else self._converted:
            converted[...] = given

    def _arguments(self) -> tuple[Any, ...]:
        self._convert_again()
        return self._args

    def _with_data(self, data: tuple[Any, ...]) -> "Elements":
        other = copy.copy(self)
        other._take(data, "data")
        other._outputs = self._compiled().outputs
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

    def _require_form(self, routines: Routines) -> None:
        """The patterns and the memory of a Solver are laid out for what fun returned when that was made."""
        if routines.complex != self._paired:
            now, before = ("complex", "real") if routines.complex else ("real", "complex")
            raise TypeError(f"fun now returns {now} numbers, but the Solver was made for {before} ones: make another")
        if routines.outputs != self._outputs:
            raise ValueError(
                f"fun now returns {routines.outputs} numbers, but the Solver was made for {self._outputs}: make another"
            )

    def _try(self, args: tuple[Any, ...]) -> Routines:
        routines = Routines(with_shape(self._functions, self._shape), args, self._cache)
        _required(routines, sweeps.values, "fun")
        if (routines.outputs > 1 or routines.complex) and (self._given_gradients or self._given_hessians):
            raise ValueError("grad and hess are for a fun that returns one real number: leave them out")
        if self._outputs is not None:
            self._require_form(routines)
        if self._calls * routines.outputs * (1 + routines.complex) > room.MOST_ENTRIES:
            raise ValueError(f"count, times the numbers that fun returns, must be at most {room.MOST_ENTRIES:,}")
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

    def _tracer(self, n: int, entries: int) -> Trace:
        """A source whose sweep finds the pattern, as far as there is room for its entries."""
        if self._doubted <= GRADIENTS:
            raise CannotCompile("a variable whose slope was lost may be missing from the trace too")
        routines, log = self._compiled(), np.zeros(2 * n + 3, np.int32)
        found = Pattern(np.zeros(self._calls + 1, np.int32), np.empty(entries, np.int32), n)
        trace = Trace(
            data=routines.data,
            branched=log[:1],
            log=log[1:],
            most_entries=room.most_entries() // self._per_call,
            most_variables=room.most_variables(),
            **source_fields(found),
        )
        trace.keep(routines)
        if sweep_of_jets := self._trace_by_jets():
            trace.values, trace.collect = sweep_of_jets, sweeps.collect.address
        else:
            self._equip(trace, n, 0, 1, sweeps.trace_call.address)
            trace.values = tape.gradients.address
        return trace

    def _takes_jets(self) -> bool:
        """Scalar code does. Jets are the faster way for a few variables."""
        return self._trace_by_jets() != 0

    def _trace_by_jets(self) -> int:
        """The address of that sweep, or 0."""
        routines = self._compiled()
        try:
            return 0 if routines.complex else routines.address(sweeps.trace)
        except CannotCompile:
            return 0

    def _equip(self, source: Compiled, n: int, widest: int, threads: int, step: int) -> None:
        if self._tape_fault:
            raise CannotCompile(self._tape_fault)
        tape.equip(source, self._compiled().recorder(), self._per_call, n, widest, threads, step)

    def _traced(self, x: Reals, expected: int) -> Pattern:
        entries = max(expected, min(WIDTH * self._calls, room.most_entries()))
        while True:
            trace = self._tracer(x.size, entries)
            if trace.recorder:
                self._trace_by_tape(trace, x)
            else:
                self._run(trace, x)
            if (needed := trace.indptr.item(-1)) <= entries:
                kind = Pattern if trace.branched.item() else FinalPattern
                found = kind(trace.indptr, trace.indices[:needed], x.size)
                return found.repeated(self._per_call)
            entries = needed

    def _run(self, trace: Trace, x: Reals) -> None:
        try:
            with self._evaluating(trace):
                sweep(trace, VALUES, 0, self._calls, x, x)
        except sweeps.TooLarge:
            call, outputs = trace.progress.item(0), self._per_call
            room.require_width(call * outputs // (1 + self._paired), trace.width)
            room.require_entries((trace.indptr.item(call) + trace.width) * outputs)
            raise

    def _trace_by_tape(self, trace: Trace, x: Reals) -> None:
        """Find out, too, whether its handles go where they do not belong."""
        routines, handles = self._compiled(), trace.handles.tobytes()
        with self._evaluating(trace):
            plain = self._values(x).reshape(self._calls, -1).sum(1) if self._tape_fault is None else None
            saved = [(a, a.copy()) for a in arrays_in(self._args) if routines.writes and a.dtype.kind in "fc"]
            try:
                self._run(trace, x)
            finally:
                for array, before in saved:
                    if tape.is_handle(array.reshape(-1)).any():
                        array[...] = before
        self._tape_fault = ""
        if trace.handles.tobytes() != handles:
            self._tape_fault = routines.explain(WRITE)
        elif plain is not None:
            finite = np.isfinite(plain)
            if not np.allclose(trace.results[: self._calls][finite], plain[finite], 1e-6, 1e-6):
                self._tape_fault = routines.explain(MEMORY)
        if self._tape_fault:
            raise CannotCompile(self._tape_fault)

    def _source(self, pattern: Pattern, order: int, threads: int = 1) -> Source:
        routines = self._compiled()
        source = Compiled(values=routines.address(sweeps.values), data=routines.data, **source_fields(pattern, threads))
        source.keep(routines)
        source.outputs = self._per_call
        if self._doubted == VALUES:
            source.values = python_routine(source, partial(interpreted.all_values, routines, self._calls))
        order = min(order, max(self._doubted - 1, VALUES))
        source.whole = routines.writes or self._doubted == VALUES  # one call may leave its work for the next
        if order == VALUES:
            return source
        widest = pattern.widest
        declared = self._declared if self._given_hessians and order == HESSIANS else None
        given_hessians = declared is not None and pattern.indices.size == declared.indices.size
        if self._given_gradients or given_hessians:
            room = max(pattern.n * self._given_gradients, widest**2 * given_hessians) + LINE
            source.fill(room=room, work=np.zeros(threads * room))
        if self._given_gradients:
            source.gradients = _required(routines, sweeps.given_gradients, "grad")
        else:
            self._differentiate(source, GRADIENTS if given_hessians else order, pattern, max(widest, 1), threads)
        if given_hessians and source.gradients:
            source.hessians = _required(routines, sweeps.given_hessians, "hess")
        source.whole |= routines.writes
        return source

    def _differentiate(self, source: Compiled, order: int, pattern: Pattern, widest: int, threads: int) -> None:
        routines = self._compiled()
        try:
            narrow = widest <= WIDTH
            jets = (narrow or pattern.indices.size <= WIDTH * pattern.m) and self._takes_jets()
            if jets and order == HESSIANS and narrow:
                source.hessians = routines.address(sweeps.jet_hessians, "fun", 2, widest)
                source.gradients = routines.address(sweeps.jet_hessians, "fun", FIRST_ORDER, widest)
                return
            if order == HESSIANS or not (jets and narrow):
                self._equip(source, pattern.n, widest, threads, tape.differentiate_call.address)
                source.fill(gradients=tape.gradients.address, hessians=tape.hessians.address * (order == HESSIANS))
            if jets:
                source.by_tape = source.gradients
                source.gradients = routines.address(sweeps.jet_gradients, "fun", 1, min(widest, WIDTH))
        except CannotCompile as reason:
            if not self._warned:
                self._warned = True
                warn(f"fun cannot be differentiated automatically, so differences are used: {reason}")

    def _unlike_python(self, source: Any, box: Box, x: Reals, f: Reals, again: bool) -> int | None:
        """Scalar code can differ only in its integers. Without args, those follow from the sizes."""
        program, sizes = self._compiled().programs["fun"], (self._calls, x.size)
        fixed = (
            not self._args and (source.gradients or source.hessians) and not (source.recorder or self._given_gradients)
        )
        if fixed and program.compared_at == sizes:
            return None
        element = interpreted.first_unlike(self._compiled(), self._values, x, f, box, again)
        program.compared_at = sizes if again and element is None else None
        return element

    def _cleared(self, source: Source, box: Box, x: Reals, f: Reals, every: bool, curved: bool) -> bool:
        if self._doubted <= GRADIENTS or self._given_gradients or self._given_hessians:
            return False
        if not (source.gradients or source.hessians) or source.whole:
            return False
        try:
            sound = is_clear(source, box, x, f, self._calls if every else SAMPLE, curved)
        except Aborted:
            source.progress[0], sound = -1, False
        return sound and self._unlike_python(source, box, x, f, every) is None

    def _doubt(self, source: Source, pattern: Pattern, box: Box, x: Reals, f: Reals, every: bool) -> Doubt | None:
        if self._doubted == VALUES:
            return None
        if (element := self._unlike_python(source, box, x, f, every)) is not None:
            return Doubt(VALUES, element)
        if self._given_gradients or not (source.gradients or source.hessians):
            return None
        dear = source.gradients and not every and pattern.widest > SAMPLE_WIDTH
        order = HESSIANS if source.hessians and not (self._given_hessians or dear) else GRADIENTS
        refuted = first_refuted(source, order, pattern, box, x, self._calls if every else SAMPLE)
        return refuted and Doubt(*refuted)

    def _sound_at(self, x: Reals, box: Box, order: int, f: Reals | None = None) -> "Elements":
        pattern = self._first_pattern(x, box) if order else no_pattern(self.count, x.size)
        source = self._source(pattern, order)
        with self._evaluating(source):
            doubt = self._doubt(source, pattern, box, x, self._values(x) if f is None else f, every=True)
        if not doubt:
            return self
        warn(doubt.describe(f"element {doubt.element // (1 + self._paired)}"))
        return self._doubting(doubt.order)

    def _evaluating(self, source: Source) -> "_Evaluating":
        return _Evaluating(self, source)

    def _blame_data(self) -> str:
        for position, arg in enumerate(self._args):
            if isinstance(arg, np.ndarray | float) and np.asarray(arg).dtype.kind == "f" and np.isnan(arg).any():
                return f"; args[{position}] holds NaN: remove or replace those entries"
        return ""


class _Evaluating:
    """A context in which no other thread shares the scratch space, and an exception from compiled code names its
    element."""

    def __init__(self, elements: Elements, source: Source) -> None:
        self.elements, self.source, self.locked = elements, source, elements._compiled().writes

    def __enter__(self) -> None:
        if self.locked:
            scratch.lock.acquire()
            scratch.stack_top.value = 0

    def __exit__(self, kind: Any, raised: BaseException | None, traceback: Any) -> None:
        if self.locked:
            scratch.lock.release()
        if not isinstance(raised, Aborted) or (element := failed_element(self.source)) is None:
            return
        if isinstance(raised.error, tape.WroteToX):
            self.elements._tape_fault = self.elements._compiled().explain(WRITE)
            raise PatternGrew from None
        if isinstance(raised.error, IndexError) and (outputs := self.elements._compiled().outputs) > 1:
            call, calls = element // self.source.outputs, self.elements._calls
            raise OutOfBounds(
                f"call {call} of fun uses an index outside x or another array. count is the number of calls, and each "
                f"returns {outputs} numbers: if there are {calls} elements in all, count must be {calls / outputs:g}. "
                "Otherwise check the sizes of x0 and args"
            ) from None
        if isinstance(raised.error, IndexError):
            raise OutOfBounds(
                f"element {element} uses an index outside x or another array: check count, and the sizes of x0 and args"
            ) from None
        raised.error.add_note(f"raised by element {element}")
        raise raised.error from None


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
