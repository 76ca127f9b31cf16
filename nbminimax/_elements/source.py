"""What the core sees of an element set: routines that sweep over a range of elements, called by address."""

import ctypes
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from .._native import Callback, Ints, Longs, Reals, Record, invoke, kernel, record
from .._native.threads import run_parts
from .._sparse.rows import Pattern

VALUES, GRADIENTS, HESSIANS = range(3)
LINE = 32  # integers that fill two cache lines, which keeps the threads' entries in `progress` apart
THREADED_ELEMENTS = 256
PART_SECONDS, MOST_TURNS = 5e-4, 16  # a thread takes a sweep in turns of about this length
_IDLE, _BELOW, _ABOVE = np.array([-1], np.int32), np.array([-np.inf]), np.array([np.inf])

ByVariable = Annotated[Reals, "by_variable"]
ByElement = Annotated[Reals, "by_element"]


@dataclass(slots=True)
class Box:
    """The bounds outside which nothing is evaluated."""

    lower: Reals
    upper: Reals

    @classmethod
    def unbounded(cls, n: int) -> "Box":
        return cls(_BELOW.repeat(n), _ABOVE.repeat(n))


@record
class Source(Record):
    """Every routine takes (source, first, last, part, x, out), where `part` numbers the thread that runs it.

    `values` writes f_k to out[k]. `gradients` writes the rows of the Jacobian to out, in the order of the pattern.
    `hessians` does so too, and adds y[k] times element k's packed Hessian to `curvature` from offset[k] on.
    `unmodelled` alone takes (source, x, d, out), and adds to out the slopes of Σ y f at x + d that its quadratic model
    misses. A routine that a set does not have is 0.
    """

    count: int
    indptr: Ints
    indices: Ints
    values: int
    gradients: int
    hessians: int
    unmodelled: int
    outputs: int  # so many elements come from one call, and are swept together. They have the same variables
    linear: bool  # the Jacobian is constant, and in place from the start
    whole: bool  # the routines cannot sweep less than all elements
    calls: int  # of `hessians`, in a source that learns from one to the next
    stale: bool  # whether such a source has kept curvature that is no longer quite right
    y: Reals
    offset: Ints
    curvature: Reals
    slopes: Reals  # its rows of the Jacobian that a run holds
    progress: Ints  # progress[LINE * part] is the element being evaluated, or -1; for error messages
    swept: Longs  # how many elements' values, and how many elements' derivatives, were evaluated; or empty
    fork: int  # the routine that shares a sweep among threads, or 0


def source_fields(pattern: Pattern, threads: int = 1) -> dict[str, Any]:
    return {
        "count": pattern.m,
        "outputs": 1,
        "indptr": pattern.indptr,
        "indices": pattern.indices,
        "progress": _IDLE.repeat(LINE * threads),
    }


@kernel
def sweep_part(source: Source, order: int, first: int, last: int, part: int, x: Reals, out: Reals) -> None:
    routine = source.values if order == VALUES else source.gradients if order == GRADIENTS else source.hessians
    invoke(routine, source, first, last, part, x, out)
    source.progress[LINE * part] = -1


@kernel
def tally(source: Source, order: int, count: int) -> None:
    if source.swept.size:
        source.swept[min(order, 1)] += count


@kernel
def sweep(source: Source, order: int, first: int, last: int, x: Reals, out: Reals) -> None:
    """Evaluate elements first to last. A careless routine may write to x, so pass a copy."""
    tally(source, order, last - first)
    if source.fork and last - first >= THREADED_ELEMENTS:
        invoke(source.fork, order, first, last, x, out)
    else:
        sweep_part(source, order, first, last, 0, x, out)


def view(address: int, size: int) -> Reals:
    """An array that a kernel passed to a callback."""
    return np.asarray((ctypes.c_double * size).from_address(address)) if size else np.empty(0)


def python_routine(source: Source, function: Callable[[Reals], Reals]) -> int:
    """The address of a routine for a `whole` source, which stores all that a function of x returns."""

    def run(_source: int, _first: int, _last: int, _part: int, x: int, n: int, out: int, size: int) -> None:
        view(out, size)[:] = function(view(x, n))

    return source.keep(Callback(run, 8)).address


def share_among_threads(source: Source, threads: int, seconds: float) -> None:
    """Cut sweeps into parts, given the time of one for the values. Where the cuts fall changes no bit."""
    weak, parts = weakref.ref(source), threads * min(1 + int(seconds / (threads * PART_SECONDS)), MOST_TURNS)

    def fork(order: int, first: int, last: int, x_address: int, n: int, out_address: int, size: int) -> None:
        own, x, out = weak(), view(x_address, n), view(out_address, size)
        assert own is not None
        calls = (last - first) // own.outputs
        cuts = [first + calls * part // parts * own.outputs for part in range(parts)] + [last]
        if order == HESSIANS:  # elements that add to the same Hessian stay in one thread, and in order
            cuts[:-1] = own.offset.searchsorted(own.offset[cuts[:-1]]).clip(first).tolist()
        run_parts(lambda p, worker: sweep_part(own, order, cuts[p], cuts[p + 1], worker, x, out), parts, threads)

    source.fork = source.keep(Callback(fork, 7)).address


def failed_element(source: Source) -> int | None:
    """After a sweep has failed: the first element at which a thread stopped."""
    stopped = source.progress[source.progress >= 0]
    return int(stopped.min()) if stopped.size else None
