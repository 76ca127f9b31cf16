"""Worker threads for kernels, and control of the BLAS library's own."""

import os
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any

from .kernels import Callback
from .records import Record

_lock = threading.Lock()
_blas_users = 0
_blas_limit: Any = None


def available() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(available(), thread_name_prefix="nbminimax")


os.register_at_fork(after_in_child=_pool.cache_clear)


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
def _blas_controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread while any solve uses it, so that the bits of a result never depend on its threads."""
    global _blas_users, _blas_limit
    with _lock:
        if _blas_users == 0:
            _blas_limit = _blas_controller().limit(limits=1, user_api="blas")
        _blas_users += 1
    try:
        yield
    finally:
        with _lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.restore_original_limits()
