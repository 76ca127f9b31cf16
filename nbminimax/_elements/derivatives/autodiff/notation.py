"""The arithmetic of handles: LLVM functions that compute an operation and note it on the tape (see `tape`)."""

import math
import operator
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from ...._native.lowering import F64, I32, I64
from ...._native.objects import optimised
from ..tape import BRANCHED, COUNT, FA, FAA, FAB, FB, FBB, FULL, NODE, TAG, TAG_SHIFT, VALUE, A, B
from . import special  # noqa: F401 (it adds to the rules)
from .rules import RULES, Real, Rule

_FUNCTIONS: dict[str, Any] = {
    "fadd": operator.add, "fsub": operator.sub, "fmul": operator.mul, "fdiv": operator.truediv, "fneg": operator.neg,
    "frem": np.fmod, "fmod": np.fmod, "powi": pow, "tgamma": math.gamma, "nextafter": np.nextafter,
    **dict.fromkeys(("maxnum", "maximumnum"), np.fmax), **dict.fromkeys(("minnum", "minimumnum"), np.fmin),
}  # fmt: skip


def rule_for(operation: str) -> Rule | None:
    """For an instruction of LLVM, or a function of the C library."""
    return RULES.get(_FUNCTIONS.get(operation) or getattr(math, operation, None) or getattr(np, operation, None))


class Notation:
    """A module of the functions that were asked for. Each takes its operands, and then the nodes and x as spans."""

    def __init__(self) -> None:
        self.module = ir.Module()
        self.module.triple = llvm.get_process_triple()
        self.asked: dict[str, Any] = {}

    def function(self, operation: str, kind: str, arity: int) -> str:
        """`kind` is a double or a vector of them. The operation "value" gives the plain number behind a handle."""
        function = self._function(operation, int(kind[1:].partition(" ")[0]) if kind[0] == "<" else 0, arity)
        self.asked[function.name] = function
        return function.get_reference()

    def declarations(self) -> list[str]:
        return [
            f"declare {f.ftype.return_type} {f.get_reference()}({', '.join(map(str, f.ftype.args))})"
            for f in self.asked.values()
        ]

    def optimised(self) -> Any:
        return llvm.parse_assembly(optimised(llvm.parse_assembly(str(self.module))))

    def _function(self, operation: str, lanes: int, arity: int) -> Any:
        kind = ir.VectorType(F64, lanes) if lanes else F64
        signature = ir.FunctionType(kind, [kind] * arity + [I64] * 4)
        function = cgutils.get_or_insert_function(self.module, signature, f"tape.{operation}.{lanes}")
        if not function.is_declaration:
            return function
        builder, operands, spans = (
            ir.IRBuilder(function.append_basic_block()),
            function.args[:arity],
            function.args[arity:],
        )
        if lanes:
            scalar, result = self._function(operation, 0, arity), kind(None)
            for lane in map(I32, range(lanes)):
                value = builder.call(scalar, [*(builder.extract_element(v, lane) for v in operands), *spans])
                result = builder.insert_element(result, value, lane)
            builder.ret(result)
        elif operation == "value":
            _Emitter(builder, *spans).inspect(operands[0])
        else:
            _Emitter(builder, *spans).note(rule_for(operation), operands)
        return function


class _Emitter:
    def __init__(self, builder: Any, nodes: Any, size: Any, x: Any, n: Any) -> None:
        self.builder, self.size, self.n = builder, size, n
        self.nodes, self.x = (builder.inttoptr(address, F64.as_pointer()) for address in (nodes, x))
        self.count = builder.bitcast(builder.load(self.word(I64(0), COUNT)), I64)

    def word(self, node: Any, place: int) -> Any:
        return self.builder.gep(self.nodes, [self.builder.add(self.builder.mul(node, I64(NODE)), I64(place))])

    def store(self, node: Any, place: int, value: Any) -> None:
        self.builder.store(self.builder.bitcast(value, F64), self.word(node, place))

    def open(self, number: Any) -> tuple[Any, Any, Any]:
        """Whether it is a handle, its name, and its value. A stale handle stays the NaN that it looks like."""
        builder = self.builder
        name = builder.sub(builder.bitcast(number, I64), I64(TAG << TAG_SHIFT))
        varies = builder.icmp_unsigned("<", name, builder.add(self.n, self.count))
        name = builder.select(varies, name, self.n)
        in_x, on_tape = builder.gep(self.x, [name]), self.word(builder.sub(name, self.n), VALUE)
        value = builder.load(builder.select(builder.icmp_unsigned("<", name, self.n), in_x, on_tape))
        return varies, name, builder.select(varies, value, number)

    def inspect(self, number: Any) -> None:
        varies, _, value = self.open(number)
        with self.builder.if_then(varies):
            self.store(I64(0), BRANCHED, I64(1))
        self.builder.ret(value)

    def note(self, rule: Any, operands: Any) -> None:
        builder, node = self.builder, self.count
        opened = [self.open(operand) for operand in operands]
        value, *slopes = rule(*(Real(builder, plain) for _, _, plain in opened))
        if len(operands) == 1:
            opened, slopes = [*opened, (cgutils.false_bit, self.n, None)], [slopes[0], None, slopes[1], None, None]
        (a_varies, a, _), (b_varies, b, _) = opened
        with builder.if_then(builder.not_(builder.or_(a_varies, b_varies))):
            builder.ret(value.value)
        with cgutils.if_unlikely(builder, builder.icmp_signed(">=", builder.mul(node, I64(NODE)), self.size)):
            self.store(I64(0), FULL, I64(1))
            builder.ret(value.value)
        needed = {FA: a_varies, FB: b_varies, FAA: a_varies, FAB: builder.and_(a_varies, b_varies), FBB: b_varies}
        for (place, matters), slope in zip(needed.items(), slopes, strict=True):
            self.store(node, place, builder.select(matters, Real.code(slope or 0), F64(0)))
        for place, word in ((VALUE, value.value), (A, a), (B, b)):
            self.store(node, place, word)
        self.store(I64(0), COUNT, builder.add(node, I64(1)))
        builder.ret(builder.bitcast(builder.add(builder.add(node, self.n), I64(TAG << TAG_SHIFT)), F64))
