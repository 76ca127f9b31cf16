"""Solving one problem after another in compiled code, on one structure.

The element sets read their data from fixed places, into which each problem's are copied in turn.
"""

import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from .._elements.adapted import Adapted, Adapter, adapt_rows
from .._elements.base import CannotCompile, ElementSet
from .._elements.compiled import Elements
from .._elements.compiling.sweeps import Trace
from .._elements.derivatives.net import Net, new_net, refute
from .._elements.linear import Linear
from .._elements.room import Room
from .._elements.source import GRADIENTS, HESSIANS, VALUES, Box, sweep
from .._methods.default.ending import settle
from .._methods.default.stages import walk
from .._methods.default.start import begin
from .._methods.default.state import PrimalDual
from .._methods.run import ACCEPTABLE, CONVERGED, RUNNING, evaluate_point
from .._native import Aborted, Ints, Longs, Reals, Record, kernel, record
from .._sparse.rows import Pattern, first_outside
from .._sparse.vectors import copy, fill
from .data import Data, Varying
from .default import ready
from .derivatives import Derivatives
from .gaps import ignores_zeros, mark_gaps, masked, units_of
from .posing import Posed, inside
from .restating import Liftings
from .result import Status
from .settings import Settings
from .structure import Structure
from .watch import SLICE_SECONDS, abandoned

UNSOLVED = -1
SOLVED, ROUGHLY_SOLVED = int(Status.CONVERGED), int(Status.ACCEPTABLE)


@record
class Feed(Record):
    """A datum that varies, as words of 64 bits."""

    place: Longs
    rows: Longs  # one for each problem of the chunk


@record
class PatternCheck(Record):
    trace: Trace
    indptr: Ints  # the prepared pattern
    indices: Ints


@record
class LinearRows(Record):
    """A linear set with gaps, and its place in the Jacobian."""

    source: Adapter
    data: Reals


@record
class Chunk(Record):
    run: PrimalDual
    feeds: list[Feed]
    checks: list[PatternCheck]
    nets: list[Net]
    kept: Reals  # by element of the objective, if there may be gaps
    units: Ints
    linear: list[LinearRows]
    max_iter: int
    problem: int  # the one in progress
    begun: bool
    x: Reals  # by problem: its start, and then its solution
    fun: Reals
    status: Longs
    nit: Longs


@kernel
def _pattern_holds(chunk: Chunk, again: bool) -> bool:
    """At the iterate. Only elements that have branched on x need to be traced `again`."""
    x = chunk.run.work
    for c in range(len(chunk.checks)):
        check, trace = chunk.checks[c], chunk.checks[c].trace
        if trace.branched[0] or not again:
            trace.branched[0] = 0
            copy(x, chunk.run.iterate.x)
            sweep(trace, VALUES, 0, trace.count, x, x)
            if trace.indptr[trace.count] > trace.indices.size:
                return False
            if first_outside(trace.indptr, trace.indices, check.indptr, check.indices) >= 0:
                return False
    return True


@kernel
def _derivatives_hold(chunk: Chunk) -> bool:
    refuted = False
    for s in range(len(chunk.nets)):
        refuted |= refute(chunk.nets[s], chunk.run.iterate.x, 1) >= 0
    return not refuted


@kernel
def _find_gaps(chunk: Chunk) -> bool:
    """Returns whether any reading is left."""
    fill(chunk.kept, 1.0)
    evaluate_point(chunk.run.system, chunk.run.iterate)
    anything = mark_gaps(chunk.run.iterate.f, chunk.units, chunk.kept)
    for s in range(len(chunk.linear)):
        adapt_rows(chunk.linear[s].source, chunk.linear[s].data)
    return anything


@kernel
def _load(chunk: Chunk) -> bool:
    run, i = chunk.run, chunk.problem
    for f in range(len(chunk.feeds)):
        place, rows = chunk.feeds[f].place, chunk.feeds[f].rows
        for word in range(place.size):
            place[word] = rows[i * place.size + word]
    copy(run.iterate.x, chunk.x[i * run.work.size :])
    if chunk.kept.size and not _find_gaps(chunk):
        return False
    return evaluate_point(run.system, run.iterate) and _pattern_holds(chunk, False) and begin(run)


@kernel
def _unload(chunk: Chunk) -> None:
    run, i, n = chunk.run, chunk.problem, chunk.run.work.size
    if run.progress.outcome in (CONVERGED, ACCEPTABLE):
        settle(run)
    if run.progress.outcome in (CONVERGED, ACCEPTABLE) and _pattern_holds(chunk, True) and _derivatives_hold(chunk):
        copy(chunk.x[i * n : (i + 1) * n], run.iterate.x)
        chunk.fun[i], chunk.nit[i] = run.iterate.objective, run.progress.nit
        chunk.status[i] = SOLVED if run.progress.outcome == CONVERGED else ROUGHLY_SOLVED


@kernel
def _convey(chunk: Chunk, turns: int) -> None:
    progress = chunk.run.progress
    for _ in range(turns):
        if chunk.problem == chunk.fun.size:
            return
        if not chunk.begun:
            chunk.begun = _load(chunk)
        elif progress.outcome == RUNNING and progress.nit < chunk.max_iter:
            walk(chunk.run, 1)
        else:
            _unload(chunk)
            chunk.begun = False
        if not chunk.begun:
            chunk.problem += 1


class Conveyor:
    @classmethod
    def of(
        cls,
        context: ExitStack,
        posed: Posed,
        liftings: Liftings | None,
        settings: Settings,
        patterns: list[Pattern],
        data: Data,
    ) -> "Conveyor | None":
        """None if the problems need Python: to be evaluated, to be restated, or to have their derivatives checked."""
        if (liftings and liftings.n > posed.x0.size) or (posed.omits and not all(map(ignores_zeros, posed.terms))):
            return None
        sets = [*posed.sets, *(elements for budget in posed.budgets for elements in budget.sets)]
        automatic = all(
            isinstance(e, Elements | Linear) and not (e._given_gradients or e._given_hessians) for e in sets
        )
        plain_data = all(v.dtype in (float, int) or (v.dtype in (bool, complex) and not v.number) for v in data.varying)
        if not (automatic and plain_data and settings.method == "primal-dual" and settings.time_limit > SLICE_SECONDS):
            return None
        try:
            with Room(settings.memory_limit):
                return cls(context, posed, liftings, settings, patterns, data)
        except (CannotCompile, TypeError, ValueError):  # each problem then tells what is wrong with it
            return None

    def __init__(
        self,
        context: ExitStack,
        posed: Posed,
        liftings: Liftings | None,
        settings: Settings,
        patterns: list[Pattern],
        data: Data,
    ) -> None:
        self.posed, self.data, self.time_limit, self.turns = posed, data, settings.time_limit, 1
        (fed, places), kept = _fed_sets(data), np.ones(posed.count * posed.omits)

        def restated(own: list[ElementSet]) -> Posed:
            stated = replace(posed, sets=own + posed.sets[len(own) :])
            stated = masked(stated, kept, always=True) if posed.omits else stated
            return liftings.lifted(stated) if liftings else stated

        structure, posed = Structure(restated(posed.own_sets), settings, patterns), restated(fed)
        sets = [e.inner if isinstance(e, Adapted) else e for e in posed.sets]
        compiled = {s: (e, patterns[s]) for s, e in enumerate(sets) if isinstance(e, Elements)}
        checks = [_check_of(*pair) for pair in compiled.values()]
        order = HESSIANS if settings.hessian in ("auto", "exact") else GRADIENTS
        self.nets = {s: _net_for(*pair, order, posed.box) for s, pair in compiled.items()}
        tallies = np.zeros((len(sets), 2), np.int64)
        derivatives = Derivatives(context, posed, structure, settings.hessian, tallies, {})
        derivatives.install_for_default_method()
        if derivatives.differenced:
            raise CannotCompile("the steps of differences are chosen in Python")
        self.feeds = [Feed(place=place) for place in places]
        limit = min(settings.iteration_limit(posed.x0.size), sys.maxsize)  # it must fit a word
        self.chunk = Chunk(run=ready(structure), feeds=self.feeds, checks=checks, max_iter=limit)
        self.chunk.nets = list(self.nets.values())
        self.sets: list[Any] = sets
        if posed.omits:
            rows, ends = structure.stack.jacobian.data, structure.stack.jacobian.indptr[posed.first]
            own = enumerate(derivatives.sources[: len(fed)])
            linear = [LinearRows(source=source, data=rows[ends[s] : ends[s + 1]]) for s, source in own if source.linear]
            self.chunk.fill(kept=kept, units=units_of(posed), linear=linear)

    def solve(self, problems: range, starts: Reals, x: Reals, fun: Reals, status: Longs, nit: Longs) -> list[int]:
        """Fill in the outputs for the problems that succeed. Returns the others."""
        chunk, posed = self.chunk, self.posed
        for feed, varying in zip(self.feeds, self.data.varying, strict=True):
            feed.rows = _as_words(varying.rows[problems.start : problems.stop].astype(varying.dtype)).ravel()
        x[:], status[:] = inside(starts, posed.box) if posed.bounded else starts, UNSOLVED
        x[~np.isfinite(starts)] = np.nan
        chunk.fill(x=x.reshape(-1), fun=fun, status=status, nit=nit, problem=0, begun=False)
        spent = 0.0  # on the problem in progress
        while chunk.problem < fun.size and not abandoned.signal:
            problem, started = chunk.problem, time.perf_counter()
            try:
                _convey(chunk, self.turns)
            except Aborted:
                spent, problem = np.inf, chunk.problem
            seconds = time.perf_counter() - started
            self.turns = max(1, min(4 * self.turns, int(self.turns * SLICE_SECONDS / seconds), 1 << 16))
            spent = spent + seconds if chunk.problem == problem else 0.0
            if spent >= self.time_limit:
                chunk.problem, chunk.begun, spent = problem + 1, False, 0.0
        solved = np.flatnonzero(status != UNSOLVED)
        if solved.size and not self._agrees_with_python(problems, solved[-1], x[solved[-1]]):
            status[:] = UNSOLVED
        return [problems[i] for i in np.flatnonzero(status == UNSOLVED)]

    def _agrees_with_python(self, problems: range, i: int, x: Reals) -> bool:
        """The sets that are fed hold the last problem's data, but Python sees only the arrays among those."""
        in_place = i == len(problems) - 1 and not any(varying.number for varying in self.data.varying)
        own = [] if in_place or not self.nets else self.data.sets(problems[i])
        sets: list[Any] = own + self.sets[len(own) :]
        return all(
            sets[s]._unlike_python(net.source, self.posed.box, x, sets[s]._values(x), True) is None
            for s, net in self.nets.items()
        )


def _net_for(elements: Elements, pattern: Pattern, order: int, box: Box) -> Net:
    source = elements._source(pattern, order)
    return new_net(source, HESSIANS if source.hessians else GRADIENTS, pattern, box)


def _check_of(elements: Elements, pattern: Pattern) -> PatternCheck:
    by_call = Pattern.of(pattern.matrix()[:: elements.count // elements._calls])
    return PatternCheck(
        trace=elements._tracer(pattern.n, by_call.indices.size), indptr=by_call.indptr, indices=by_call.indices
    )


def _as_words(rows: np.ndarray) -> np.ndarray:
    """Each row's bytes, padded to whole words."""
    raw = np.ascontiguousarray(rows).reshape(len(rows), -1).view(np.uint8)
    return np.ascontiguousarray(np.pad(raw, ((0, 0), (0, -raw.shape[1] % 8)))).view(np.int64)


def _fed_sets(data: Data) -> tuple[list[ElementSet], list[Longs]]:
    """The sets, and for each datum that varies, the words from which they read it."""
    places = {v: _as_words(np.zeros((1, *v.rows.shape[1:]), v.dtype))[0] for v in data.varying}

    def entry(varying: Varying, marked: Varying | None = None) -> Any:
        if varying.number:
            return varying.dtype.type(varying is marked)
        return np.ndarray(varying.rows.shape[1:], varying.dtype, places[varying])

    sets = data.sets_with(entry)
    for elements, tree in zip(sets, data.trees, strict=True):
        if isinstance(elements, Linear) and isinstance(tree, Varying):
            places[tree] = elements._b.view(np.int64)
    for number in (varying for varying in data.varying if varying.number):
        # A number lies among the stored args. Its word is the one that changes from 0 to 1 with it.
        one = np.ones(1, number.dtype).view(np.int64)
        for elements, other in zip(sets, data.sets_with(lambda v, n=number: entry(v, n)), strict=True):  # type: ignore[misc]
            if isinstance(elements, Elements) and isinstance(other, Elements):
                words = elements._compiled().data
                for word in np.flatnonzero((words == 0) & (other._compiled().data == one)):
                    places[number] = words[word : word + 1]
    return sets, list(places.values())
