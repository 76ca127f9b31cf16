"""Where Numba would silently differ from Python and NumPy: in shapes, overlaps, masks, powers and remainders.

A guard on two operands emits nothing unless their types are at risk. So scalar code does not wait for it.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing import signature as signature_of
from numba.extending import intrinsic

from ...._native.lowering import I64
from .. import scratch
from .registry import helper, is_array, stand_in


def _guard(code: Callable[..., Any], result: Callable[[Any, Any], Any], otherwise: int | None) -> Any:
    """`result` gives the type of `code` for operands at risk, or None. Others pass on the operand `otherwise`."""

    def choose(typing: Any, a: Any, b: Any) -> Any:
        a, b = types.unliteral(a), types.unliteral(b)
        guarded = result(a, b)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            if guarded is not None:
                return context.compile_internal(builder, code, signature, args)
            if otherwise is None:
                return context.get_dummy_value()
            context.nrt.incref(builder, signature.return_type, args[otherwise])
            return args[otherwise]

        passed = types.none if otherwise is None else (a, b)[otherwise]
        return signature_of(passed if guarded is None else guarded, a, b), emit

    return intrinsic(choose)


@intrinsic
def check_depth(typing: Any) -> Any:
    """An overflow of the stack would end the process."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        here = builder.ptrtoint(cgutils.alloca_once(builder, I64), I64)
        place = builder.inttoptr(I64(ctypes.addressof(scratch.stack_top)), I64.as_pointer())
        top = builder.select(builder.icmp_signed(">", here, builder.load(place)), here, builder.load(place))
        builder.store(top, place)
        with cgutils.if_unlikely(builder, builder.icmp_signed(">", builder.sub(top, here), I64(scratch.DEEPEST))):
            context.call_conv.return_user_exc(builder, RecursionError, ("the recursion is too deep",))
        return context.get_dummy_value()

    return types.none(), emit


def _fits(target: Any, given: Any) -> None:
    for axis in range(1, given.ndim + 1):
        if given.shape[-axis] != 1 and (axis > target.ndim or given.shape[-axis] != target.shape[-axis]):
            raise ValueError("the shapes in an operation in place do not match")


def _covers(target: Any, mask: Any) -> None:
    for axis in range(min(mask.ndim, target.ndim)):
        if mask.shape[axis] != target.shape[axis]:
            raise ValueError("the shapes of an array and its mask do not match")


@helper
def _extent(array: Any) -> tuple[Any, Any]:
    low = high = np.int64(array.ctypes.data)
    for axis in range(array.ndim):
        reach = array.strides[axis] * (array.shape[axis] - 1)
        low, high = low + min(reach, 0), high + max(reach, 0)
    return low, high + array.itemsize


def _apart(target: Any, given: Any) -> Any:
    (low, high), (given_low, given_high) = _extent(target), _extent(given)
    return np.copy(given) if given_low < high and low < given_high else given


def _merged(target: Any, mask: Any) -> Any:
    return target.reshape((mask.size,) + target.shape[mask.ndim :])  # noqa: RUF005 (Numba cannot unpack here)


def _whole_power(base: int, exponent: int) -> None:
    if abs(base) > 1 and (exponent < 0 or exponent * np.log2(abs(base)) >= 63):
        raise ValueError("a power of two integers is a fraction, or too large: make one a float, as in 2.0 ** k")


@stand_in()
def _sloped_zeros(result: Any, operands: Any) -> Any:
    def of_number(result: Any, operands: Any) -> Any:
        return np.fmod(operands[0], operands[1]) + 0.0 if result == 0 else result

    def of_array(result: Any, operands: Any) -> Any:
        zeros = np.fmod(operands[0], operands[1])
        for place in np.ndindex(result.shape):
            result[place] = zeros[place] + 0.0 if result[place] == 0 else result[place]
        return result

    return of_array if is_array(result) else of_number


def _arrays(a: Any, b: Any) -> bool:
    return is_array(a) and is_array(b) and a.ndim > 0 and b.ndim > 0


def _is_mask(target: Any, index: Any, axes: int) -> bool:
    return _arrays(target, index) and index.dtype == types.boolean and index.ndim >= axes


def _mergeable(target: Any, index: Any) -> bool:
    return _is_mask(target, index, 2) and target.layout == "C" and target.ndim >= index.ndim


def _integers(a: Any, b: Any) -> bool:
    return isinstance(a, types.Integer) and isinstance(b, types.Integer)


def _as_floats(a: Any, b: Any) -> Any:
    if not _integers(getattr(a, "dtype", a), getattr(b, "dtype", b)):
        return None
    return types.Array(types.float64, a.ndim, "A") if is_array(a) and a.ndim else types.float64


check_in_place = _guard(_fits, lambda a, b: types.none if is_array(a) and is_array(b) and b.ndim else None, None)
check_mask = _guard(_covers, lambda a, b: types.none if _is_mask(a, b, 1) else None, None)
check_power = _guard(_whole_power, lambda a, b: types.none if _integers(a, b) else None, None)
# The operand of an operation in place, copied if it shares memory with the target.
apart = _guard(_apart, lambda a, b: b if _arrays(a, b) and b.mutable else None, 1)
# An array with the axes of its mask merged, and that mask.
masked = _guard(_merged, lambda a, b: a.copy(ndim=a.ndim - b.ndim + 1) if _mergeable(a, b) else None, 0)
spread_mask = _guard(
    lambda target, mask: mask.flatten(), lambda a, b: types.boolean[::1] if _mergeable(a, b) else None, 1
)
# The base of an exponent that is written as negative.
real_base = _guard(lambda base, exponent: base * 1.0, _as_floats, 0)
# The result of %, and its operands. Where that of floats is zero, Numba returns a constant, which has no slope.
remainder = _guard(
    lambda a, b: _sloped_zeros(a, b), lambda a, b: a if getattr(a, "dtype", a) == types.float64 else None, 0
)
