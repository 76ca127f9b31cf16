"""Sweeps over Fortran routines. They call them by address, so one compiled copy serves every problem."""

from .._elements.source import LINE, VALUES, Source, tally
from .._native import Reals, bits, call_fortran, invoke, kernel, record, short
from .._sparse.vectors import copy
from ._fenced import UNSET, Overrun

FA_ROOM = 512  # numbers for each thread, of which a routine may set the first
RESTORE_NOTHING, RESTORE_OWN, RESTORE_ALL = range(3)
# When a gradient may be asked for: at any time, once all values at its point are known, or right after its own value.
ANY_ORDER, AFTER_VALUES, IN_PAIRS = range(3)


@record
class Routines(Source):
    fun: int
    dfun: int
    hess: int
    number: int  # NEXT. Passing it to a routine that does not take it is harmless
    guard: int
    report: int
    unguarded_values: int
    unguarded_gradients: int
    unguarded_hessians: int
    restore: int  # what to put back after each call, for routines that write to X
    saved: Reals
    fa: Reals
    order: int
    backwards: bool
    valued: Reals  # for AFTER_VALUES: the point of the last sweep of values, by any source of these routines
    spare: Reals  # takes the values that are only evaluated for the sake of that order
    room: int  # each thread's share of `work`
    work: Reals


@kernel
def _put_back(s: Routines, k: int, x: Reals) -> None:
    if s.restore == RESTORE_ALL:
        copy(x, s.saved)
    for p in short(s.indptr[k], s.indptr[k + 1] if s.restore == RESTORE_OWN else 0):
        x[s.indices[p]] = s.saved[s.indices[p]]


@kernel
def values(s: Routines, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    fa = s.fa[FA_ROOM * part :]
    for turn in range(first, last):
        s.progress[LINE * part] = k = first + last - 1 - turn if s.backwards else turn
        fa[0] = 0.0
        call_fortran(s.fun, x.size, k + 1, x, fa, s.number)
        out[k] = fa[0]
        if bits(fa[1]) != UNSET:
            raise Overrun("the routine sets more than FA")
        if s.restore:
            _put_back(s, k, x)


@kernel
def gradients(s: Routines, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    g = s.work[part * s.room :]
    for turn in range(first, last):
        s.progress[LINE * part] = k = first + last - 1 - turn if s.backwards else turn
        for p in short(s.indptr[k], s.indptr[k + 1]):
            g[s.indices[p]] = 0.0
        if s.order == IN_PAIRS:
            call_fortran(s.fun, x.size, k + 1, x, s.fa[FA_ROOM * part :], s.number)
            _put_back(s, k, x)
        call_fortran(s.dfun, x.size, k + 1, x, g, s.number)
        for p in short(s.indptr[k], s.indptr[k + 1]):
            out[p] = g[s.indices[p]]
        if s.restore:
            _put_back(s, k, x)


@kernel
def hessians(s: Routines, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    """The routine fills a packed triangle over all variables."""
    gradients(s, first, last, part, x, out)
    h = s.work[part * s.room :]
    for k in range(first, last):
        s.progress[LINE * part] = k
        own = s.indices[s.indptr[k] : s.indptr[k + 1]]
        for b in short(0, own.size):
            for a in short(0, b + 1):
                h[own[b] * (own[b] + 1) // 2 + own[a]] = 0.0
        call_fortran(s.hess, x.size, k + 1, x, h, s.number)
        for b in short(0, own.size):
            for a in short(0, b + 1):
                s.curvature[s.offset[k] + b * (b + 1) // 2 + a] += s.y[k] * h[own[b] * (own[b] + 1) // 2 + own[a]]
        if s.restore:
            _put_back(s, k, x)


@kernel
def _guarded(s: Routines, sweep: int, repeatable: bool, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    """Run a sweep under the guard. If a whole sweep changes x, take more care from then on, and run it again."""
    whole = last - first == s.count
    if whole or s.restore == RESTORE_ALL:
        copy(s.saved, x)
    elif s.restore:
        for p in short(s.indptr[first], s.indptr[last]):
            s.saved[s.indices[p]] = x[s.indices[p]]
    while True:
        invoke(s.guard, s.report, sweep, s, first, last, part, x, out)
        changed = 0
        for j in range(x.size if whole else 0):
            changed |= bits(x[j]) ^ bits(s.saved[j])
        if not changed:
            return
        s.restore += 1
        copy(x, s.saved)
        if not repeatable:
            return


@kernel
def guarded_values(s: Routines, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    _guarded(s, s.unguarded_values, True, first, last, part, x, out)
    copy(s.valued, x)


@kernel
def guarded_gradients(s: Routines, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    moved = 0
    for j in range(s.valued.size):
        moved |= bits(x[j]) ^ bits(s.valued[j])
    if moved:
        guarded_values(s, first, last, part, x, s.spare)
    if moved or s.order == IN_PAIRS:
        tally(s, VALUES, last - first)
    _guarded(s, s.unguarded_gradients, True, first, last, part, x, out)


@kernel
def guarded_hessians(s: Routines, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    _guarded(s, s.unguarded_hessians, False, first, last, part, x, out)  # it adds to the curvature
