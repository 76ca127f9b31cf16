"""Kernels that most solves never call. Each is compiled when another kernel first calls it, and not with that one."""

import ctypes
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import llvmlite.binding as llvm

from .kernels import Kernel, Service, kernel
from .primitives import IMPLIED, invoke
from .records import Longs

P = ParamSpec("P")
T = TypeVar("T")

ADDRESS, COMPILER, NUMBER = range(3)  # the words of a slot
_deferred: list[tuple[Kernel, Any]] = []


def _compile(number: int) -> None:
    wanted, slot = _deferred[number]
    slot[ADDRESS] = wanted.address


_COMPILE = Service(_compile, 1)


def seldom(function: Callable[P, T]) -> Kernel[P, T]:
    """Its callers find it through a slot, which they link to by name."""
    wanted, slot = kernel(function), (ctypes.c_int64 * 3)(0, _COMPILE.address, len(_deferred))
    wanted.slot = f"{wanted.symbol}.slot"
    llvm.add_symbol(wanted.slot, ctypes.addressof(slot))
    _deferred.append((wanted, slot))
    return wanted


@kernel
def address_in(slot: Longs) -> int:
    if not slot[ADDRESS]:
        invoke(slot[COMPILER], slot[NUMBER])
    return slot[ADDRESS]


IMPLIED["address_in"] = address_in
