"""Jets: numbers that carry their derivatives with respect to a few variables, in SIMD vectors.

A jet of order 0 carries a bit for each variable that it depends on, and the address of the log of reads. It
finds patterns.
Second derivatives are packed as 11, 12, 22, 13, ..., so those of fewer variables are a prefix.
"""

import re
from itertools import product
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model

from ...._native.lowering import F64, I32, I64, typed
from ...._native.objects import Assembly, keep_only, optimised
from . import special  # noqa: F401 (it adds to the rules)
from .rules import RULES, SINGULAR, STEP_FUNCTIONS, Real, Rule, integer_power, power

PLAIN = (types.Float, types.Integer, types.Boolean)
# By order. Those of second derivatives let LLVM drop the arithmetic on known zeros, which most of them are. A first
# derivative that is not finite has to be noticed, while such a second one is taken for zero anyway.
_LIBERTIES = {1: ["contract"], 2: ["contract", "nnan", "nsz"]}
_MARK = 0x5EC0DD  # the operand of the instruction behind which all second derivatives are stored


def _padded(length: int) -> int:
    """A power of two. Wherever the code branches, LLVM takes a vector of any other length apart."""
    return 1 << (length - 1).bit_length()


class Jet(types.Type):
    def __init__(self, order: int, width: int) -> None:
        self.order, self.width = order, width
        self.pairs = [(a, b) for b in range(width) for a in range(b + 1)]
        self.lanes = _padded(width)
        parts = [ir.VectorType(F64, self.lanes), ir.VectorType(F64, _padded(len(self.pairs)))][:order] or [I64, I64]
        self.layout = ir.LiteralStructType([F64, *parts], packed=True)  # packed: a list need not align it
        super().__init__(f"Jet{order}x{width}")

    def unify(self, typing: Any, other: Any) -> Any:
        return self if isinstance(other, PLAIN) else None

    def can_convert_from(self, typing: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, PLAIN) else None

    def pack(self, builder: Any, *parts: Any) -> Any:
        """A jet of the given leading parts; the others are zero."""
        jet = self.layout(None)
        for position, part in enumerate(parts):
            jet = builder.insert_value(jet, part, position)
        return jet


@register_model(Jet)
class _JetModel(models.PrimitiveModel):
    def __init__(self, manager: Any, jet: Jet) -> None:
        super().__init__(manager, jet, jet.layout)


def _constant(context: Any, builder: Any, plain: Any, jet: Jet, value: Any) -> Any:
    return jet.pack(builder, context.cast(builder, value, plain, types.float64))


for _plain in (*PLAIN, types.IntegerLiteral):
    lower_cast(_plain, Jet)(_constant)


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(I32, len(lanes)), lanes))


def broadcast(builder: Any, scalar: Any, width: int) -> Any:
    return _pick(builder, builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, I32(0)), [0] * width)


def _weighted_sum(builder: Any, terms: list[tuple[Any, Any]], layout: Any, order: int, singular: bool) -> Any:
    result, flags = None, _LIBERTIES[order]
    for coefficient, vector in terms:
        term = builder.fmul(broadcast(builder, Real.code(coefficient), layout.count), vector, flags=flags)
        if singular:  # an infinite slope times no dependence is no dependence
            term = builder.select(builder.fcmp_ordered("==", vector, layout(None)), layout(None), term)
        result = term if result is None else builder.fadd(result, term, flags=flags)
    return layout(None) if result is None else result


def align_stack(builder: Any) -> None:
    """Else a jet that is saved across a call may straddle two pages of the stack, and take three times as long."""
    builder.function.attributes.alignstack = 64
    builder.function.attributes.add("nounwind")  # llvmlite leaves out the alignment unless another attribute is set


def chain(builder: Any, kind: Jet, jets: list[Any], derivatives: tuple[Any, ...], singular: bool) -> Any:
    """The chain rule. `jets` has None for an argument that is a plain number."""
    value, *rest = derivatives
    slopes = [(slope, jet) for slope, jet in zip(rest, jets, strict=False) if slope is not None and jet is not None]
    if kind.order == 0:
        mask, log = I64(0), I64(0)
        for jet in filter(None, jets):
            mask, log = (
                builder.or_(mask, builder.extract_value(jet, 1)),
                builder.or_(log, builder.extract_value(jet, 2)),
            )
        return kind.pack(builder, value.value, mask, log)
    align_stack(builder)
    parts = [
        [(slope, builder.extract_value(jet, order)) for slope, jet in slopes] for order in range(1, kind.order + 1)
    ]
    if kind.order == 2:
        spare = [0] * (_padded(len(kind.pairs)) - len(kind.pairs))
        rows, columns = ([*lanes, *spare] for lanes in zip(*kind.pairs, strict=True))
        for i, j in product(range(len(jets)), repeat=2):
            curvature = rest[len(jets) + i + j]
            if curvature is not None and jets[i] is not None and jets[j] is not None:
                left = _pick(builder, builder.extract_value(jets[i], 1), rows)
                right = _pick(builder, builder.extract_value(jets[j], 1), columns)
                parts[1].append((curvature, builder.fmul(left, right, flags=_LIBERTIES[2])))
    sums = [
        _weighted_sum(builder, terms, kind.layout.elements[order], order, singular)
        for order, terms in enumerate(parts, 1)
    ]
    return kind.pack(builder, value.value, *sums)


def _jet_among(kinds: Any) -> Jet | None:
    if all(isinstance(kind, (Jet, *PLAIN)) for kind in kinds):
        return next((kind for kind in kinds if isinstance(kind, Jet)), None)
    return None


def _value(context: Any, builder: Any, kind: Any, number: Any) -> Any:
    return (
        builder.extract_value(number, 0)
        if isinstance(kind, Jet)
        else context.cast(builder, number, kind, types.float64)
    )


def _apply(context: Any, builder: Any, formula: Rule, kinds: Any, args: Any) -> Any:
    kind = _jet_among(kinds)
    assert kind is not None
    values = [Real(builder, _value(context, builder, *pair)) for pair in zip(kinds, args, strict=True)]
    jets = [arg if isinstance(given, Jet) else None for given, arg in zip(kinds, args, strict=True)]
    if formula is power and isinstance(kinds[1], types.Integer):
        exponent = context.cast(builder, args[1], kinds[1], types.int64)
        return chain(builder, kind, jets[:1], integer_power(values[0], exponent), singular=False)
    return chain(builder, kind, jets, formula(*values), formula in SINGULAR)


def _lower_for_jets(function: Any, emit: Any, arities: tuple[int, ...]) -> None:
    for arity in arities:
        for kinds in product((Jet, *PLAIN), repeat=arity):
            if Jet in kinds:
                lower_builtin(function, *kinds)(emit)


def _register_smooth(function: Any, formula: Rule) -> None:
    arity = formula.__code__.co_argcount
    folds = function in (max, min)  # these take any number of arguments

    @typed(function)
    def signature_for(*kinds: Any) -> Any:
        jet = _jet_among(kinds)
        if jet is not None and folds and len(kinds) > 2:
            return jet(*[jet] * len(kinds))
        return jet(*map(types.unliteral, kinds)) if jet is not None and len(kinds) == arity else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = _apply(context, builder, formula, signature.args[:arity], args[:arity])
        for further in args[arity:]:
            result = _apply(context, builder, formula, signature.args[:2], [result, further])
        return result

    _lower_for_jets(function, emit, (arity,))
    if folds:
        lower_builtin(function, Jet, Jet, Jet, types.VarArg(Jet))(emit)


def _log_branch(builder: Any, log: Any) -> None:
    """Note, in the word before the log, that x may have decided which variables are read."""
    with builder.if_then(builder.icmp_signed("!=", log, I64(0))):
        builder.store(I32(1), builder.inttoptr(builder.sub(log, I64(4)), I32.as_pointer()))


def _register_step(function: Any) -> None:
    def on_values(arity: int) -> tuple[Any, Any]:
        from numba.core.registry import cpu_target

        callee = cpu_target.typing_context.resolve_value_type(function)
        return callee, callee.get_call_type(cpu_target.typing_context, (types.float64,) * arity, {})

    @typed(function)
    def signature_for(*kinds: Any) -> Any:
        return None if _jet_among(kinds) is None else on_values(len(kinds))[1].return_type(*map(types.unliteral, kinds))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [_value(context, builder, *pair) for pair in zip(signature.args, args, strict=True)]
        for kind, jet in zip(signature.args, args, strict=True):
            if isinstance(kind, Jet) and kind.order == 0:
                _log_branch(builder, builder.extract_value(jet, 2))
        return context.get_function(*on_values(len(args)))(builder, values)

    _lower_for_jets(function, emit, (1, 2))


for _function, _formula in RULES.items():
    _register_smooth(_function, _formula)
for _function in STEP_FUNCTIONS:
    _register_step(_function)


def deposit(builder: Any, kind: Jet, jet: Any, gradient: Any, weight: Any, curvature: Any) -> None:
    """Store as many first derivatives as the span `gradient` holds, and add their second ones times `weight`."""
    count, slopes = builder.extract_value(gradient, 1), builder.extract_value(jet, 1)
    _store(builder, slopes, gradient, count, list(range(1, kind.width + 1)), add=False)
    if kind.order == 2:
        mark = builder.asm(ir.FunctionType(I64, [I64]), "", "=r,0", [I64(_MARK)], side_effect=False)
        mark.attributes.add("readnone")
        mark.attributes.add("nounwind")
        with cgutils.if_likely(builder, builder.icmp_signed("!=", mark, I64(0))):
            weighted = [(Real(builder, weight), builder.extract_value(jet, 2))]
            second = _weighted_sum(builder, weighted, kind.layout.elements[2], 2, False)
            _store(builder, second, curvature, count, [b + 1 for _, b in kind.pairs], add=True)


def _store(builder: Any, lanes: Any, span: Any, count: Any, needed: list[int], add: bool) -> None:
    """Put each lane into the span, if there are as many variables as it has `needed`."""

    def put(value: Any, place: Any) -> None:
        place = builder.bitcast(place, value.type.as_pointer())
        builder.store(builder.fadd(builder.load(place, align=8), value) if add else value, place, align=8)

    start = builder.extract_value(span, 0)
    with builder.if_else(builder.icmp_signed(">=", count, I64(needed[-1])), likely=True) as (all_lanes, some):
        with all_lanes:
            done = 0
            while done < len(needed):
                size = _padded(len(needed) - done + 1) // 2
                put(_pick(builder, lanes, [*range(done, done + size)]), builder.gep(start, [I64(done)]))
                done += size
        with some:
            for variables in range(1, needed[-1]):
                with builder.if_then(builder.icmp_signed(">=", count, I64(variables))):
                    for lane in (lane for lane, least in enumerate(needed) if least == variables):
                        put(builder.extract_element(lanes, I32(lane)), builder.gep(start, [I64(lane)]))


def first_order(sweep: Assembly) -> Assembly:
    """A sweep with jets of order 2, without its second derivatives. That spares compiling the function again."""
    marked = rf'= (?:tail )?call i64 asm "", "=r,0"\(i64 {_MARK}\).*'
    module = llvm.parse_assembly(re.sub(marked, "= add i64 0, 0", sweep.text))
    keep_only(module, sweep.entry, sweep.entry)
    return Assembly(optimised(module), sweep.entry)
