"""Worker threads for kernels, and control of the BLAS library's own."""

import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any

from .kernels import Callback
from .locks import at_fork, fork_proof_lock
from .processors import available
from .records import Record

_lock = fork_proof_lock()
_blas_users: dict[object, list[int]] = {}  # each knows the limits that the first of them found


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(available(), thread_name_prefix="nbminimax")


def run_parts(task: Callable[[int, int], None], parts: int, threads: int) -> None:
    """Call task(part, worker) for every part. Workers take the parts in order, so that a slow one delays nobody.

    All have ended when this returns or raises, and the exception is that of the first part that failed.
    """
    waiting = iter(range(parts))
    failures: dict[int, BaseException] = {}

    def work(worker: int) -> None:
        while not failures and (part := next(waiting, None)) is not None:
            try:
                task(part, worker)
            except BaseException as error:
                failures[part] = error

    others = [_pool().submit(work, worker) for worker in range(1, min(threads, parts))]
    try:
        work(0)
    finally:
        wait([other for other in others if not other.cancel()])
    if failures:
        raise failures[min(failures)]


def fork(routine: Callable[[Any, int, int], None], owner: Record, threads: int) -> int:
    """The address of a routine (job, parts) that shares the calls routine(owner, job, part) among threads."""
    weak = weakref.ref(owner)  # a cycle would hold the owner's memory until the next collection

    def share(job: int, parts: int) -> None:
        run_parts(lambda part, _: routine(weak(), job, part), parts, threads)

    return owner.keep(Callback(share, 2)).address


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (so that its library is among them)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_blas_threads(counts: list[int], shared_too: bool = True) -> None:
    """A library has one limit for the process, or under OpenMP one for each thread."""
    for library, count in zip(_blas_libraries(), counts, strict=True):
        if shared_too or getattr(library, "threading_layer", "") == "openmp":
            # From version 3.8, threadpoolctl's public setter obeys only the first thread that has used it.
            getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread while any solve uses it, so that the bits of a result never depend on its threads."""
    user = object()
    with _lock:
        found = [library.get_num_threads() for library in _blas_libraries()]
        _blas_users[user] = next(iter(_blas_users.values()), found)
        _set_blas_threads([1] * len(found))
    try:
        yield
    finally:
        with _lock:
            first_found = _blas_users.pop(user, found)
            _set_blas_threads(found if _blas_users else first_found, shared_too=not _blas_users)


def _forget_other_threads() -> None:
    _pool.cache_clear()
    if _blas_users:
        _set_blas_threads(_blas_users.popitem()[1])
        _blas_users.clear()


at_fork(after_in_child=_forget_other_threads)
