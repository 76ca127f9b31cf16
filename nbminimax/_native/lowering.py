"""Numba types and LLVM code for records, the arrays of kernels, and the primitives."""

import ctypes
import operator
from collections.abc import Callable
from typing import Any, get_args, get_origin

from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    lower_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from .records import DTYPES

I32, I64, F64, BYTES = ir.IntType(32), ir.IntType(64), ir.DoubleType(), ir.IntType(8).as_pointer()


class RecordType(types.Type):
    def __init__(self, cls: Any) -> None:
        self.cls = cls
        super().__init__(f"{cls.__module__}.{cls.__name__}")

    def can_convert_to(self, typing: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, RecordType) and issubclass(self.cls, other.cls) else None


class Span(types.Type):
    """An array as address and length. It has no negative indices, whose test keeps loops from vectorising."""

    def __init__(self, stored: Any) -> None:
        self.stored = stored
        self.item = types.int64 if isinstance(stored, types.Integer) else stored
        super().__init__(f"span({stored})")


register_model(RecordType)(models.OpaqueModel)
lower_cast(RecordType, RecordType)(lambda context, builder, derived, base, value: value)


@register_model(Span)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, span: Span) -> None:
        super().__init__(manager, span, [("data", types.CPointer(span.stored)), ("size", types.int64)])


def numba_type(kind: Any) -> Any:
    """The Numba type for an annotation."""
    if kind in DTYPES:
        return Span(from_dtype(DTYPES[kind]))
    if get_origin(kind) is list:
        return Span(RecordType(get_args(kind)[0]))
    if get_origin(kind) is tuple:
        return types.Tuple([numba_type(item) for item in get_args(kind)])
    simple = {None: types.none, int: types.int64, bool: types.boolean, float: types.float64}
    return simple[kind] if kind in simple else RecordType(kind)


def typed(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register a rule from argument types to a signature (or None) for each of `functions`."""

    def register(rule: Callable[..., Any]) -> Callable[..., Any]:
        for function in functions:

            class Template(AbstractTemplate):
                key = function

                def generic(self, args: Any, kws: Any) -> Any:
                    return None if kws else rule(*args)

            infer_global(function, types.Function(Template))
        return rule

    return register


def _at(builder: Any, base: Any, offset: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(base, [I64(offset)], inbounds=True), kind.as_pointer())


def _bound(context: Any, builder: Any, base: Any, offset: int, kind: Any, readable: int = 0) -> Any:
    """Load what only a builder can change. Elsewhere say that it is fixed: LLVM then lifts the load out of loops."""
    value = builder.load(_at(builder, base, offset, kind))
    if getattr(context, "builds", False):
        return value
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    if readable:
        value.set_metadata("dereferenceable", builder.module.add_metadata([I64(readable)]))
        value.set_metadata("align", builder.module.add_metadata([I64(8)]))
    return value


def _hidden(builder: Any, value: Any) -> Any:
    """The value behind an empty instruction, so that LLVM knows nothing about it."""
    same = builder.asm(ir.FunctionType(value.type, [value.type]), "", "=r,0", [value], side_effect=False)
    same.attributes.add("readnone")
    same.attributes.add("nounwind")
    return same


@infer_getattr
class _RecordFields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        return numba_type(record.cls.kinds[name]) if name in record.cls.kinds else None


@lower_getattr_generic(RecordType)
def _get_field(context: Any, builder: Any, record: RecordType, base: Any, name: str) -> Any:
    kind, offset = numba_type(record.cls.kinds[name]), record.cls.offsets[name]
    if kind == types.boolean:
        return builder.icmp_signed("!=", builder.load(_at(builder, base, offset, I64)), I64(0))
    if isinstance(kind, types.Number):
        return builder.load(_at(builder, base, offset, context.get_value_type(kind)))
    if isinstance(kind, RecordType):
        return _bound(context, builder, base, offset, BYTES, readable=ctypes.sizeof(kind.cls))
    data = _bound(context, builder, base, offset, context.get_data_type(kind.stored).as_pointer())
    return cgutils.make_anonymous_struct(builder, [data, _bound(context, builder, base, offset + 8, I64)])


@lower_setattr_generic(RecordType)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    set_field(context, builder, signature.args[0].cls, args[0], name, signature.args[1], args[1])


def set_field(context: Any, builder: Any, cls: Any, base: Any, name: str, given: Any, value: Any) -> None:
    stored = types.int64 if cls.kinds[name] is bool else numba_type(cls.kinds[name])
    if not (isinstance(stored, types.Number) or getattr(context, "builds", False)):
        raise TypeError(f"only a builder may bind {name}")
    value = context.cast(builder, value, given, stored)
    builder.store(value, _at(builder, base, cls.offsets[name], value.type))


@infer_getattr
class _SpanFields(AttributeTemplate):
    key = Span

    def resolve_size(self, span: Span) -> Any:
        return types.int64


@lower_getattr(Span, "size")
def _size(context: Any, builder: Any, span: Span, value: Any) -> Any:
    return builder.extract_value(value, 1)


typed(len)(lambda span: types.int64(span) if isinstance(span, Span) else None)
lower_builtin(len, Span)(lambda context, builder, signature, args: builder.extract_value(args[0], 1))


@typed(operator.getitem)
def _type_getitem(span: Any, index: Any) -> Any:
    if isinstance(span, Span) and isinstance(index, types.Integer):
        return span.item(span, types.int64)
    return span(span, index) if isinstance(span, Span) and index == types.slice2_type else None


@typed(operator.setitem)
def _type_setitem(span: Any, index: Any, value: Any) -> Any:
    real = isinstance(value, types.Float | types.Integer | types.Boolean)
    return types.none(span, types.int64, span.item) if isinstance(span, Span) and real else None


def _item_address(context: Any, builder: Any, span: Any, index: Any, beyond: int = 0) -> Any:
    if context.enable_boundscheck:
        limit = builder.add(builder.extract_value(span, 1), I64(beyond))
        with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", index, limit)):
            context.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))
    return builder.gep(builder.extract_value(span, 0), [index], inbounds=True)


@lower_builtin(operator.getitem, Span, types.Integer)
def _get_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    span = signature.args[0]
    return context.cast(builder, builder.load(_item_address(context, builder, *args)), span.stored, span.item)


@lower_builtin(operator.setitem, Span, types.Integer, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    span = signature.args[0]
    value = context.cast(builder, args[2], span.item, span.stored)
    builder.store(value, _item_address(context, builder, args[0], args[1]))
    return context.get_dummy_value()


@lower_builtin(operator.getitem, Span, types.SliceType)
def _get_slice(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    bounds, size = context.make_helper(builder, signature.args[1], args[1]), builder.extract_value(args[0], 1)
    stop = builder.select(builder.icmp_signed("<", bounds.stop, size), bounds.stop, size)
    data = _item_address(context, builder, args[0], bounds.start, beyond=1)
    return cgutils.make_anonymous_struct(builder, [data, builder.sub(stop, bounds.start)])


@intrinsic
def invoke(typing: Any, address: Any, *args: Any) -> Any:
    kinds = [types.unliteral(kind) for kind in args]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        callee = builder.inttoptr(values[0], convention.get_function_type(types.none, kinds).as_pointer())
        words = context.get_arg_packer(kinds).as_arguments(builder, cgutils.unpack_tuple(builder, values[1]))
        # The room for the result holds a copy of the arguments, which is where a Callback reads them.
        result = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, [I64(0), *words]))
        status = builder.call(callee, [builder.bitcast(result, BYTES.as_pointer()), builder.function.args[1], *words])
        failed = builder.icmp_signed("!=", builder.and_(builder.neg(status), I32(~2)), I32(0))  # neither 0 nor -2
        with cgutils.if_unlikely(builder, failed):
            builder.ret(status)
        return builder.extract_value(builder.load(result), 0)

    return types.int64(types.int64, types.StarArgTuple.from_types(kinds)), emit


@intrinsic
def call_fortran(typing: Any, address: Any, *args: Any) -> Any:
    kinds = [types.unliteral(kind) for kind in args]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        references = [
            builder.extract_value(value, 0)
            if isinstance(kind, Span)
            else cgutils.alloca_once_value(builder, builder.trunc(value, I32) if kind == types.int64 else value)
            for kind, value in zip(kinds, cgutils.unpack_tuple(builder, values[1]), strict=True)
        ]
        subroutine = ir.FunctionType(ir.VoidType(), [reference.type for reference in references])
        builder.call(builder.inttoptr(values[0], subroutine.as_pointer()), references)
        return context.get_dummy_value()

    return types.none(types.int64, types.StarArgTuple.from_types(kinds)), emit


@intrinsic
def bits(typing: Any, value: Any) -> Any:
    return types.int64(types.float64), lambda context, builder, signature, args: builder.bitcast(args[0], I64)


@intrinsic
def from_bits(typing: Any, value: Any) -> Any:
    return types.float64(types.int64), lambda context, builder, signature, args: builder.bitcast(args[0], F64)


def _reinterpretation(stored: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = builder.bitcast(builder.extract_value(args[0], 0), context.get_data_type(stored).as_pointer())
        return cgutils.make_anonymous_struct(builder, [data, args[1]])

    return intrinsic(lambda typing, words, size: (Span(stored)(Span(types.int64), types.int64), emit))


as_reals, as_ints = _reinterpretation(types.float64), _reinterpretation(types.int32)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    return types.float64(*[types.float64] * 3), lambda context, builder, signature, args: builder.fma(*args)


def _chooser(comparison: str, flags: tuple[str, ...]) -> Any:
    """Python's `max` or `min` of two numbers as one compare and select."""

    def choose(typing: Any, a: Any, b: Any) -> Any:
        kind = types.float64 if types.float64 in (a, b) else types.int64

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first, second = args
            if kind == types.int64:
                return builder.select(builder.icmp_signed(comparison, second, first), second, first)
            return builder.select(
                builder.fcmp_ordered(comparison, second, first, flags=flags), second, first, flags=flags
            )

        return kind(kind, kind), emit

    return intrinsic(choose)


larger, smaller = _chooser(">", ()), _chooser("<", ())
any_larger, any_smaller = _chooser(">", ("nnan", "nsz")), _chooser("<", ("nnan", "nsz"))


class ShortRange(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("short_range", types.int64)


@register_model(ShortRange)
class _ShortRangeModel(models.StructModel):
    def __init__(self, manager: Any, kind: ShortRange) -> None:
        super().__init__(manager, kind, [("next", types.EphemeralPointer(types.int64)), ("stop", types.int64)])


@intrinsic
def short(typing: Any, start: Any, stop: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.make_anonymous_struct(builder, [cgutils.alloca_once_value(builder, args[0]), args[1]])

    return ShortRange()(types.int64, types.int64), emit


@lower_builtin("iternext", ShortRange)
@iternext_impl(RefType.UNTRACKED)
def _next_turn(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    counter, stop = cgutils.unpack_tuple(builder, args[0], 2)
    turn = builder.load(counter)
    result.set_valid(builder.icmp_signed("<", turn, stop))
    result.yield_(turn)
    # LLVM leaves a loop alone if it cannot count the turns.
    builder.store(_hidden(builder, builder.add(turn, I64(1))), counter)


class QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__("quad")


QUAD, LANES = QuadType(), ir.VectorType(F64, 4)


@register_model(QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: QuadType) -> None:
        super().__init__(manager, kind, LANES)


def _quad_address(context: Any, builder: Any, span: Any, index: Any) -> Any:
    _item_address(context, builder, span, builder.add(index, I64(3)))  # for its check of the bounds
    return builder.bitcast(_item_address(context, builder, span, index), LANES.as_pointer())


def _spread(builder: Any, value: Any) -> Any:
    if value.type == LANES:
        return value
    first = builder.insert_element(LANES(None), value, I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(I32, 4)(None))


@intrinsic
def quad(typing: Any, span: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_quad_address(context, builder, *args), align=8)

    return QUAD(Span(types.float64), types.int64), emit


@intrinsic
def set_quad(typing: Any, span: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _quad_address(context, builder, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.none(Span(types.float64), types.int64, QUAD), emit


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    return QUAD(types.float64), lambda context, builder, signature, args: _spread(builder, args[0])


@intrinsic
def quad_of(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = LANES(None)
        for lane, number in enumerate(args):
            value = builder.insert_element(value, number, I32(lane))
        return value

    return QUAD(*[types.float64] * 4), emit


@intrinsic
def quad_sum(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (builder.extract_element(args[0], I32(lane)) for lane in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(QUAD), emit


def _lane_by_lane(instruction: str, *operators: Any) -> None:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(args[0], _spread(builder, args[1]))

    typed(*operators)(lambda *kinds: QUAD(*kinds) if kinds in ((QUAD, QUAD), (QUAD, types.float64)) else None)
    for each in operators:
        lower_builtin(each, QuadType, QuadType)(emit)
        lower_builtin(each, QuadType, types.Float)(emit)


_lane_by_lane("fadd", operator.add, operator.iadd)
_lane_by_lane("fsub", operator.sub, operator.isub)
_lane_by_lane("fmul", operator.mul)
