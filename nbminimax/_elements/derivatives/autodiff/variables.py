"""The x that an element function sees while it is differentiated: indexing it gives jets."""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.cpython import slicing
from numba.extending import (
    box,
    intrinsic,
    lower_builtin,
    models,
    overload,
    overload_attribute,
    overload_method,
    register_model,
)

from ...._native.lowering import F64, I32, I64, typed
from .jets import Jet, align_stack, broadcast, deposit

_FIELDS = _DATA, _START, _STEP, _SIZE, _SEEDS = range(5)


class Variables(types.IterableType):
    """A strided view of x. Its seeds are the variables to differentiate by or, at order 0, a log of the reads."""

    def __init__(self, jet: Jet) -> None:
        self.jet = jet
        seeds = ir.VectorType(I32, jet.lanes) if jet.order else I32.as_pointer()
        self.layout = ir.LiteralStructType([F64.as_pointer(), I64, I64, I64, seeds], packed=True)
        super().__init__(f"Variables({jet})")

    @property
    def iterator_type(self) -> Any:
        return _Iterator(self)


class _Iterator(types.SimpleIteratorType):
    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        super().__init__(f"iter({variables})", variables.jet)


@register_model(Variables)
class _VariablesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Variables) -> None:
        super().__init__(manager, kind, kind.layout)


@box(Jet)
@box(Variables)
def _stay_native(kind: Any, value: Any, boxing: Any) -> Any:
    raise TypeError("Python cannot carry derivatives")  # Numba itself would only fail at run time


@register_model(_Iterator)
class _IteratorModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Iterator) -> None:
        super().__init__(manager, kind, [("next", types.EphemeralPointer(types.int64)), ("view", kind.variables)])


def _log_read(builder: Any, log: Any, j: Any) -> Any:
    """Note that variable j was read, and return its bit.

    log[0] counts the distinct reads, log[2 j + 1] is the rank of variable j among them, and log[2 r] the r-th one.
    """
    rank = builder.gep(log, [builder.add(builder.shl(j, I64(1)), I64(1))])
    with builder.if_then(builder.icmp_signed("==", builder.load(rank), I32(0))):
        count = builder.add(builder.load(log), I32(1))
        builder.store(count, log)
        builder.store(count, rank)
        builder.store(builder.trunc(j, I32), builder.gep(log, [builder.shl(count, I32(1))]))
    place = builder.sext(builder.load(rank), I64)
    return builder.shl(I64(1), builder.select(builder.icmp_signed("<", place, I64(63)), place, I64(63)))


def _read(builder: Any, jet: Jet, view: Any, index: Any) -> Any:
    data, start, step, _, seeds = (builder.extract_value(view, field) for field in _FIELDS)
    j = builder.add(start, builder.mul(step, index))
    value = builder.load(builder.gep(data, [j]))
    if jet.order == 0:
        return jet.pack(builder, value, _log_read(builder, seeds, j), builder.ptrtoint(seeds, I64))
    matches = builder.icmp_signed("==", seeds, broadcast(builder, builder.trunc(j, I32), jet.lanes))
    lanes = ir.VectorType(F64, jet.lanes)
    return jet.pack(builder, value, builder.select(matches, lanes([1.0] * jet.lanes), lanes(None)))


@typed(operator.getitem)
def _type_getitem(x: Any, index: Any) -> Any:
    if isinstance(x, Variables) and isinstance(index, types.Integer):
        return x.jet(x, types.int64)
    return x(x, index) if isinstance(x, Variables) and isinstance(index, types.SliceType) else None


@lower_builtin(operator.getitem, Variables, types.Integer)
def _get_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    size = builder.extract_value(args[0], _SIZE)
    index = slicing.fix_index(builder, args[1], size)
    with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", index, size)):
        context.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))
    return _read(builder, signature.return_type, args[0], index)


@lower_builtin(operator.getitem, Variables, types.SliceType)
def _get_slice(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    view, part = args[0], context.make_helper(builder, signature.args[1], args[1])
    _, start, step, size, _ = (builder.extract_value(view, field) for field in _FIELDS)
    slicing.guard_invalid_slice(context, builder, signature.args[1], part)
    slicing.fix_slice(builder, part, size)
    view = builder.insert_value(view, builder.add(start, builder.mul(step, part.start)), _START)
    view = builder.insert_value(view, builder.mul(step, part.step), _STEP)
    return builder.insert_value(view, slicing.get_slice_length(builder, part), _SIZE)


typed(len)(lambda x: types.int64(x) if isinstance(x, Variables) else None)
lower_builtin(len, Variables)(lambda context, builder, signature, args: builder.extract_value(args[0], _SIZE))
overload_attribute(Variables, "size")(lambda x: lambda x: len(x))
overload_attribute(Variables, "shape")(lambda x: lambda x: (len(x),))


@lower_builtin("getiter", Variables)
def _iterate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, [cgutils.alloca_once_value(builder, I64(0)), args[0]])


@lower_builtin("iternext", _Iterator)
@iternext_impl(RefType.UNTRACKED)
def _next(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    counter, view = cgutils.unpack_tuple(builder, args[0], 2)
    index = builder.load(counter)
    more = builder.icmp_signed("<", index, builder.extract_value(view, _SIZE))
    result.set_valid(more)
    with builder.if_then(more):
        result.yield_(_read(builder, signature.args[0].yield_type, view, index))
        builder.store(builder.add(index, I64(1)), counter)


@overload(np.sum)
@overload_method(Variables, "sum")
def _sum(x: Any) -> Any:
    def implementation(x: Any) -> Any:
        total = 0.0
        for i in range(len(x)):
            total += x[i]
        return total

    return implementation if isinstance(x, Variables) else None


def _first_of(builder: Any, listed: Any, count: Any, lanes: int) -> Any:
    """A vector of `count` integers from memory, and -1 in its spare lanes."""
    kind = ir.VectorType(I32, lanes)
    used = builder.icmp_signed("<", kind([*range(lanes)]), broadcast(builder, builder.trunc(count, I32), lanes))
    args = builder.bitcast(listed, kind.as_pointer()), I32(4), used, kind([-1] * lanes)
    load = ir.FunctionType(kind, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, load, f"llvm.masked.load.v{lanes}i32.p0"), args)


def primitives(order: int, width: int) -> dict[str, Any]:
    """The code for the primitives through which a sweep uses jets of one kind."""
    jet = Jet(order, width)
    view = Variables(jet)

    @intrinsic
    def seeded(typing: Any, x: Any, columns: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            (data, size), (seeds, count) = (cgutils.unpack_tuple(builder, arg, 2) for arg in args)
            if order:
                align_stack(builder)
                seeds = _first_of(builder, seeds, count, jet.lanes)
            return cgutils.make_anonymous_struct(builder, [data, I64(0), I64(1), size, seeds], view.layout)

        return view(x, columns), emit

    @intrinsic
    def store(typing: Any, result: Any, gradient: Any, weight: Any, curvature: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            deposit(builder, jet, *args)
            return context.get_dummy_value()

        return types.none(jet, gradient, types.float64, curvature), emit

    @intrinsic
    def dependence(typing: Any, result: Any) -> Any:
        return types.int64(jet), lambda context, builder, signature, args: builder.extract_value(args[0], 1)

    return {"seeded": seeded, "store": store, "dependence": dependence}
