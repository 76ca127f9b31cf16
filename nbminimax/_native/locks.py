"""Locks that a fork cannot leave held in the child, where the thread that held them does not exist."""

import os
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


def at_fork(**hooks: Callable[[], Any]) -> None:
    if hasattr(os, "register_at_fork"):  # Windows has no fork
        os.register_at_fork(**hooks)


def fork_proof_lock() -> threading.RLock:
    """A fork waits until other threads have released it."""
    lock = threading.RLock()
    at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock


compiling = fork_proof_lock()  # surrounds all our use of Numba and LLVM, and so their own locks


class lazy(Generic[T]):
    """`functools.cached_property` without the lock that it has in Python 3.11."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute

    def __get__(self, owner: Any, kind: Any = None) -> T:
        return owner.__dict__.setdefault(self.compute.__name__, self.compute(owner))
