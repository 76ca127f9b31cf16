"""Numba's own form of the args that are neither numbers nor plain arrays."""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError
from numba.core.registry import cpu_target
from numba.extending import intrinsic


@intrinsic
def _put(typing: Any, address: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[1], builder.inttoptr(args[0], args[1].type.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(types.int64, value), emit


@numba.njit
def _store(address: int, arg: Any) -> None:
    _put(address, arg)


def words_in(kind: Any) -> int:
    context = cpu_target.target_context
    return -(-context.get_abi_sizeof(context.get_value_type(kind)) // 8)


def stored_form(arg: Any, position: int) -> tuple[Any, bytes]:
    """Numba's type for it, and its words."""
    try:
        kind = numba.typeof(arg)
    except (ValueError, NumbaError):
        raise TypeError(
            f"args[{position}] is a {type(arg).__name__}, which Numba cannot use: pass numbers, arrays and tuples"
        ) from None
    words = np.zeros(words_in(kind), np.int64)
    _store(words.ctypes.data, arg)
    return kind, words.tobytes()
