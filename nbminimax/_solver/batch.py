"""Many problems of one structure, shared among threads in chunks."""

import threading
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._inputs import real_array, vector
from .._native import Reals, threads
from .conveyor import Conveyor
from .posing import Posed
from .result import MESSAGES, Result, Status
from .settings import Settings
from .watch import abandoned

MOST_IN_CHUNK = 128
CHUNKS_PER_THREAD = 8  # at least, so that threads end together


@dataclass(eq=False)
class Batch:
    """The results of `Solver.solve_batch`, with an entry for each problem.

    Attributes
    ----------
    x : ndarray of shape (problems, n), or (problems, *x0.shape) for a matrix
        NaN where the status is ERROR.
    fun, success, status, nit : ndarray of shape (problems,)
        `status` holds the numbers of `Status`, and compares with its members.
    """

    x: Reals
    fun: Reals
    status: np.ndarray
    nit: np.ndarray
    _messages: dict[int, str]  # those that the status does not imply

    @property
    def success(self) -> np.ndarray:
        return self.status <= Status.ACCEPTABLE

    def message(self, i: int) -> str:
        """What `minimize` would say about problem i, or the error that it would raise."""
        return self._messages.get(range(len(self))[i]) or MESSAGES[Status(self.status[i])]

    def __len__(self) -> int:
        return self.fun.size

    def __repr__(self) -> str:
        counts = [f"{count} {Status(status).name}" for status, count in enumerate(np.bincount(self.status)) if count]
        return f"Batch of {len(self)} problems" + "".join(f", {count}" for count in counts)

    def _record(self, i: int, solve: Callable[[], Result]) -> None:
        try:
            result = solve()
        except Exception as error:
            self.x[i], self.fun[i], self.status[i], self.nit[i] = np.nan, np.inf, Status.ERROR, 0
            self._messages[i] = f"{type(error).__name__}: {error}"
            return
        self.x[i], self.fun[i], self.status[i], self.nit[i] = result.x.ravel(), result.fun, result.status, result.nit
        if result.message != MESSAGES.get(result.status):
            self._messages[i] = result.message


def starts_for(x0: Any, posed: Posed, counts: dict[str, int]) -> Reals:
    """A flat one for each problem. `counts` are the lengths of the other leading axes."""
    starts, n, shape = real_array(x0, "x0"), posed.x0.size, posed.shape or posed.x0.shape
    if starts.shape == shape or (starts.ndim < 2 and starts.size == n):
        starts = vector(starts.ravel(), "x0")
    elif starts.shape[1:] in (shape, (n,)):
        starts, counts = starts.reshape(-1, n), counts | {"x0": len(starts)}
    else:
        raise ValueError(f"x0 must have the shape {shape}, or one more axis before that, but has {starts.shape}")
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"the leading axes must count the same problems, but {listed}")
    return np.broadcast_to(starts, (max(counts.values(), default=1), n))


def solve_batch(
    posed: Posed,
    settings: Settings,
    starts: Reals,
    new_conveyor: Callable[[ExitStack], Conveyor | None],
    solve_one: Callable[[int], Result],
    verbose: int,
) -> Batch:
    """A conveyor takes the problems that are compiled and succeed. `solve_one` takes all others, from their start."""
    count, stop = len(starts), list[bool]()
    batch = Batch(np.empty(starts.shape), np.empty(count), np.empty(count, np.int64), np.empty(count, np.int64), {})
    sets = [*posed.sets, *(elements for budget in posed.budgets for elements in budget.sets)]
    workers = (settings.threads or threads.available()) if all(e._thread_safe for e in sets) else 1
    size = max(1, min(count // (CHUNKS_PER_THREAD * workers), MOST_IN_CHUNK))
    conveyors: dict[int, Conveyor | None] = {}
    lock = threading.Lock()

    def solve_chunk(chunk: int, worker: int) -> None:
        problems = range(count)[chunk * size : (chunk + 1) * size]
        abandoned.signal = stop
        try:
            with lock:
                if worker not in conveyors:
                    conveyors[worker] = new_conveyor(context)
            conveyor, own = conveyors[worker], slice(problems.start, problems.stop)
            outputs = batch.x[own], batch.fun[own], batch.status[own], batch.nit[own]
            for i in conveyor.solve(problems, starts[own], *outputs) if conveyor else problems:
                if not stop:
                    batch._record(i, partial(solve_one, i))
            advance(len(problems))
        except BaseException:  # Ctrl-C
            stop.append(True)
            raise
        finally:
            del abandoned.signal

    with _progress(count, verbose) as advance, ExitStack() as context:
        try:
            threads.run_parts(solve_chunk, -(-count // size), workers)
        finally:
            stop.append(True)
    batch.x = batch.x.reshape(count, *posed.shape or posed.x0.shape)
    return batch


def _progress(count: int, verbose: int) -> Any:
    if not verbose:
        return nullcontext(lambda solved: None)
    from .display import progress_bar

    return progress_bar(count)


Batch.__module__ = "nbminimax"  # stored batches name it
