"""Sums, extremes and norms: of a whole array, or along an axis."""

from typing import Any

import numpy as np
import scipy.special
from numba import types
from numba.cpython.unsafe.tuple import tuple_setitem

from .registry import absent, helper, is_array, item_type, stand_in


@helper
def _lines(a: Any, axis: int) -> Any:
    """A view or copy with three axes, of which `axis` is the middle one."""
    if not -a.ndim <= axis < a.ndim:
        raise ValueError("the array has no such axis")
    before = after = 1
    for other in range(a.ndim):
        before *= a.shape[other] if other < axis % a.ndim else 1
        after *= a.shape[other] if other > axis % a.ndim else 1
    return np.ascontiguousarray(a).reshape(before, a.shape[axis], after)


@stand_in(literal=True)
def _shape_after(a: Any, axis: Any, keepdims: Any) -> Any:
    def without(a: Any, axis: int, keepdims: bool) -> Any:
        shape = a.shape[1:]
        for other in range(axis % a.ndim):
            shape = tuple_setitem(shape, other, a.shape[other])
        return shape

    return (lambda a, axis, keepdims: tuple_setitem(a.shape, axis % a.ndim, 1)) if keepdims != types.none else without


def _reducer(whole: Any, a: Any, axis: Any, keepdims: Any, kind: Any) -> Any:
    """Code for (a, option, axis) from `whole(a, option)`."""
    keep = getattr(keepdims, "literal_value", getattr(keepdims, "value", keepdims))
    if not isinstance(keep, bool):
        return None
    if absent(axis) or (is_array(a) and a.ndim == 1):
        ones = (1,) * getattr(a, "ndim", 1)
        if keep:
            return helper(lambda a, option, axis: np.full(ones, whole(a, option)))
        return helper(lambda a, option, axis: whole(a, option))
    marker = keep or None

    def along(a: Any, option: Any, axis: int) -> Any:
        lines = _lines(a, axis)
        out = np.empty((lines.shape[0], lines.shape[2]), kind)
        for i in range(lines.shape[0]):
            for j in range(lines.shape[2]):
                out[i, j] = whole(lines[i, :, j], option)
        return out.reshape(_shape_after(a, axis, marker))

    return helper(along)


def _register(function: Any, least: Any, whole: Any = None) -> None:
    whole = whole or helper(lambda a, option: function(a))

    def choose(a: Any, axis: Any = None, ddof: Any = 0, keepdims: Any = False) -> Any:
        if isinstance(ddof, types.DTypeSpec):  # NumPy's third argument
            return None
        reduce = _reducer(whole, a, axis, keepdims, item_type(a, least=least))
        return reduce and (lambda a, axis=None, ddof=0, keepdims=False: reduce(a, ddof, axis))

    aliases = {np.max: [np.amax], np.min: [np.amin]}.get(function, [])
    stand_in(function, function.__name__, *aliases, literal=True)(choose)


@helper
def _variance(a: Any, ddof: int) -> float:
    return np.var(a) * (a.size / (a.size - ddof))


@helper
def _log_sum_exp(a: Any, option: Any) -> float:
    largest, total = np.max(a), 0.0
    if np.isinf(largest):
        return float(largest)
    for item in a.flat:
        total += np.exp(item - largest)
    return largest + np.log(total)


for _function, _least in {np.sum: int, np.prod: int, np.max: bool, np.min: bool, np.mean: float}.items():
    _register(_function, _least)
_register(np.var, float, _variance)
_register(np.std, float, helper(lambda a, ddof: np.sqrt(_variance(a, ddof))))
_register(scipy.special.logsumexp, float, _log_sum_exp)
stand_in(scipy.special.softmax)(lambda x: lambda x: np.exp(x - _log_sum_exp(x, None)))


@stand_in(np.cumsum, "cumsum")
def _cumsum(a: Any, axis: Any = None) -> Any:
    kind = item_type(a)

    def along(a: Any, axis: Any = None) -> Any:
        lines = _lines(a, axis).astype(kind)
        for i, place, j in np.ndindex(lines.shape):
            lines[i, place, j] += lines[i, place - 1, j] if place else 0
        return lines.reshape(a.shape)

    return (lambda a, axis=None: np.cumsum(a)) if absent(axis) else along


@helper
def _length(a: Any, option: Any) -> float:
    total = last = 0.0
    for item in a.flat:
        total, last = total + (item * item.conjugate()).real, item.real
    # The slope at zero is that of one side, so that the tip of the cone is never taken for a stationary point.
    return np.sqrt(total) if total != 0 else abs(last) + total


@helper
def _vector_norm(a: Any, p: float) -> float:
    if p == 2:
        return _length(a, None)
    total = np.inf if p == -np.inf else 0.0
    for item in a.flat:
        size = float(abs(item))
        if np.isinf(p):
            total = max(total, size) if p > 0 else min(total, size)
        else:
            total += size**p if p != 0 else 1.0 * (size != 0)
    return total if np.isinf(p) or p == 0 else total ** (1 / p)


@stand_in(np.linalg.norm, literal=True)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: Any = False) -> Any:
    if isinstance(x, types.Number):
        return lambda x, ord=None, axis=None, keepdims=False: abs(x)
    if not is_array(x):
        return None
    euclidean = absent(ord) or getattr(ord, "literal_value", None) == "fro"
    if not euclidean and x.ndim > 1 and absent(axis):
        return lambda x, ord=None, axis=None, keepdims=False: np.linalg.norm(x, ord)
    reduce = _reducer(_length if euclidean else _vector_norm, x, axis, keepdims, np.float64)
    return reduce and (lambda x, ord=None, axis=None, keepdims=False: reduce(x, ord, axis))
