"""Worker threads for kernels, and control of the BLAS library's own."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_blas_users = 0
_blas_limit: Any = None


def available() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(available(), thread_name_prefix="nbminimax")


os.register_at_fork(after_in_child=_pool.cache_clear)


def run_parts(task: Callable[[int], None], parts: int) -> None:
    """Run task(0), ..., task(parts - 1) at once. All have ended when this returns or raises."""
    others = [_pool().submit(task, part) for part in range(1, parts)]
    try:
        task(0)
    finally:
        wait(others)
    for other in others:
        other.result()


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
