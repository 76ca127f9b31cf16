"""The derivatives of the elementary functions, as formulas that emit LLVM code."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from ...._native.lowering import F64, I64

_INTRINSICS = {"sqrt", "sin", "cos", "exp", "exp2", "log", "log2", "log10", "pow", "fabs", "floor", "copysign"}


def _arithmetic(instruction: str, swapped: bool = False) -> Callable[["Real", Any], "Real"]:
    def apply(self: "Real", other: Any) -> "Real":
        operands = [self.value, self.code(other)]
        emit = getattr(self.builder, instruction)
        return Real(self.builder, emit(*(operands[::-1] if swapped else operands), flags=["contract"]))

    return apply


class Real:
    """A float in the code being emitted."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    @staticmethod
    def code(number: Any) -> Any:
        return number.value if isinstance(number, Real) else F64(float(number))

    __add__, __radd__ = _arithmetic("fadd"), _arithmetic("fadd", True)
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", True)
    __mul__, __rmul__ = _arithmetic("fmul"), _arithmetic("fmul", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", True)

    def __neg__(self) -> "Real":
        return Real(self.builder, self.builder.fneg(self.value))

    def call(self, name: str, *others: Any) -> "Real":
        """A function of the C library, declared pure so that an unused call is dropped."""
        symbol = f"llvm.{name}.f64" if name in _INTRINSICS else name
        args = [self.value, *map(self.code, others)]
        function = cgutils.get_or_insert_function(self.builder.module, ir.FunctionType(F64, [F64] * len(args)), symbol)
        function.attributes.add("readnone")
        function.attributes.add("nounwind")
        return Real(self.builder, self.builder.call(function, args))

    def when(self, comparison: str, other: Any, then: Any, otherwise: Any) -> "Real":
        holds = self.builder.fcmp_ordered(comparison, self.value, self.code(other))
        return Real(self.builder, self.builder.select(holds, self.code(then), self.code(otherwise)))


Rule = Callable[..., tuple[Any, ...]]
# A rule gives (f, f', f'') of one argument, or (f, f_a, f_b, f_aa, f_ab, f_bb) of two. None stands for zero.
RULES: dict[Any, Rule] = {}
SINGULAR: set[Rule] = set()  # rules whose derivatives can be infinite where the value is finite


def rule(*functions: Any, singular: bool = False) -> Callable[[Rule], Rule]:
    def register(formula: Rule) -> Rule:
        RULES.update(dict.fromkeys(functions, formula))
        if singular:
            SINGULAR.add(formula)
        return formula

    return register


def library(name: str, slopes: Rule, numpy_name: str = "", singular: bool = False) -> None:
    """Register a function of the C library, under its names in `math` and NumPy. `slopes(a, f)` gives f' and f''."""

    def formula(a: Real) -> tuple[Any, ...]:
        f = a.call(name)
        return f, *slopes(a, f)

    found = [getattr(math, name, None), getattr(np, numpy_name or name, None)]
    rule(*filter(None, found), singular=singular)(formula)


def _with_second(first: Any, factor: Any) -> tuple[Any, Any]:
    return first, first * factor


def _inverse_function(first: Real, factor: Any) -> tuple[Real, Real]:
    return first, first * first * first * factor


library("exp", lambda a, f: (f, f))
library("expm1", lambda a, f: (a.call("exp"), a.call("exp")))
library("exp2", lambda a, f: _with_second(f * math.log(2), math.log(2)))
library("log", lambda a, f: _with_second(1 / a, -(1 / a)))
library("log2", lambda a, f: _with_second(1 / a / math.log(2), -1 / a))
library("log10", lambda a, f: _with_second(1 / a / math.log(10), -1 / a))
library("log1p", lambda a, f: _with_second(1 / (1 + a), -1 / (1 + a)))
library("sqrt", lambda a, f: _inverse_function(0.5 / f, -2), singular=True)
library("cbrt", lambda a, f: _with_second(1 / (3 * f * f), -2 / (3 * a)), singular=True)
library("sin", lambda a, f: (a.call("cos"), -f))
library("cos", lambda a, f: (-a.call("sin"), -f))
library("tan", lambda a, f: _with_second(1 + f * f, 2 * f))
library("sinh", lambda a, f: (a.call("cosh"), f))
library("cosh", lambda a, f: (a.call("sinh"), f))
library("tanh", lambda a, f: _with_second(1 / (a.call("cosh") * a.call("cosh")), -2 * f))
library("asin", lambda a, f: _inverse_function(1 / (1 - a * a).call("sqrt"), a), "arcsin", singular=True)
library("acos", lambda a, f: _inverse_function(-1 / (1 - a * a).call("sqrt"), a), "arccos", singular=True)
library("atan", lambda a, f: _with_second(1 / (1 + a * a), -2 * a / (1 + a * a)), "arctan")
library("asinh", lambda a, f: _inverse_function(1 / (a * a + 1).call("sqrt"), -a), "arcsinh")
library("acosh", lambda a, f: _inverse_function(1 / (a * a - 1).call("sqrt"), -a), "arccosh", singular=True)
library("atanh", lambda a, f: _with_second(1 / (1 - a * a), 2 * a / (1 - a * a)), "arctanh")
library("erf", lambda a, f: _with_second(2 / math.sqrt(math.pi) * (-a * a).call("exp"), -2 * a))
library("erfc", lambda a, f: _with_second(-2 / math.sqrt(math.pi) * (-a * a).call("exp"), -2 * a))

rule(operator.neg, np.negative)(lambda a: (-a, -1, None))
rule(operator.pos, np.positive, np.conjugate, np.real, float)(lambda a: (a, 1, None))
# The slope at the kink is that of one side, so that a kink is never taken for a stationary point.
rule(abs, math.fabs, np.abs, np.fabs)(lambda a: (a.call("fabs"), a.when("<", 0, -1, 1), None))
rule(np.square)(lambda a: (a * a, 2 * a, 2))
rule(np.reciprocal)(lambda a: (1 / a, *_with_second(-1 / (a * a), -2 / a)))
rule(math.radians, np.radians, np.deg2rad)(lambda a: (a * (math.pi / 180), math.pi / 180, None))
rule(math.degrees, np.degrees, np.rad2deg)(lambda a: (a * (180 / math.pi), 180 / math.pi, None))

_LINEAR = (None, None, None)
rule(operator.add, operator.iadd, np.add)(lambda a, b: (a + b, 1, 1, *_LINEAR))
rule(operator.sub, operator.isub, np.subtract)(lambda a, b: (a - b, 1, -1, *_LINEAR))
rule(operator.mul, operator.imul, np.multiply)(lambda a, b: (a * b, b, a, None, 1, None))


def _choice(a: Real, b: Real, second: Real) -> tuple[Any, ...]:
    """`second` is 1 where b is chosen, and 0 where a is."""
    return second.when("==", 1, b, a), 1 - second, second, *_LINEAR


def _register_extremes(comparison: str, builtin: Any, keeping: Any, ignoring: Any) -> None:
    """Python's function keeps a NaN only if it comes first. Of NumPy's, one always keeps it, and one never."""
    rule(builtin)(lambda a, b: _choice(a, b, b.when(comparison, a, 1, 0)))
    rule(keeping)(lambda a, b: _choice(a, b, b.when("==", b, b.when(comparison, a, 1, 0), 1)))
    rule(ignoring)(lambda a, b: _choice(a, b, a.when("==", a, b.when(comparison, a, 1, 0), 1)))


_register_extremes(">", max, np.maximum, np.fmax)
_register_extremes("<", min, np.minimum, np.fmin)


@rule(operator.truediv, operator.itruediv, np.divide)
def _quotient(a: Real, b: Real) -> tuple[Any, ...]:
    f, inverse = a / b, 1 / b
    return f, inverse, -f * inverse, None, -inverse * inverse, 2 * f * inverse * inverse


@rule(operator.mod, operator.imod, np.mod)
def _remainder(a: Real, b: Real) -> tuple[Any, ...]:
    whole = (a / b).call("floor")
    return a - whole * b, 1, -whole, *_LINEAR


@rule(np.fmod)
def _truncated_remainder(a: Real, b: Real) -> tuple[Any, ...]:
    f = a.call("fmod", b)
    return f, 1, ((f - a) / b + 0.5).call("floor"), *_LINEAR


@rule(math.ldexp, np.ldexp)
def _ldexp(a: Real, b: Real) -> tuple[Any, ...]:
    return a * b.call("exp2"), b.call("exp2"), None, *_LINEAR


rule(np.nextafter, math.nextafter)(lambda a, b: (a.call("nextafter", b), 1, None, *_LINEAR))


@rule(math.copysign, np.copysign)
def _copysign(a: Real, b: Real) -> tuple[Any, ...]:
    one = Real(a.builder, F64(1.0))
    return a.call("copysign", b), one.call("copysign", a) * one.call("copysign", b), None, *_LINEAR


@rule(math.hypot, np.hypot, singular=True)
def _hypot(a: Real, b: Real) -> tuple[Any, ...]:
    f = a.call("hypot", b)
    c, s = f.when("==", 0, 1, a / f), f.when("==", 0, 0, b / f)
    return f, c, s, s * s / f, -c * s / f, c * c / f


@rule(math.atan2, np.arctan2, singular=True)
def _atan2(a: Real, b: Real) -> tuple[Any, ...]:
    fa, fb = b / (a * a + b * b), -a / (a * a + b * b)
    return a.call("atan2", b), fa, fb, 2 * fa * fb, fb * fb - fa * fa, -2 * fa * fb


def _log_of_sum(a: Real, b: Real, log_base: float) -> tuple[Any, ...]:
    f = b.when(">", a, b, a) + (-log_base * (a - b).call("fabs")).call("exp").call("log1p") / log_base
    fa, fb = (log_base * (a - f)).call("exp"), (log_base * (b - f)).call("exp")
    second = log_base * fa * fb
    return f, fa, fb, second, -second, second


rule(np.logaddexp)(lambda a, b: _log_of_sum(a, b, 1.0))
rule(np.logaddexp2)(lambda a, b: _log_of_sum(a, b, math.log(2)))


@rule(operator.pow, operator.ipow, pow, math.pow, np.power, np.float_power, singular=True)
def power(a: Real, b: Real) -> tuple[Any, ...]:
    """At a = 0 the derivatives take their limits."""
    f = a.call("pow", b)
    lowered = a.when("==", 0, b.when(">", 1, 0, b.when("==", 1, 1, math.inf)), f / a)
    twice_lowered = a.when("==", 0, b.when(">", 2, 0, b.when("==", 2, 1, math.inf)), lowered / a)
    log, pairs = a.when("==", 0, 0, a.call("log")), b * (b - 1)
    fa, faa = b.when("==", 0, 0, b * lowered), pairs.when("==", 0, 0, pairs * twice_lowered)
    return f, fa, f * log, faa, lowered * (1 + b * log), f * log * log


def integer_power(a: Real, n: Any) -> tuple[Any, ...]:
    """The rule for a^n with an integer n, by multiplications alone."""
    builder = a.builder
    exponent = Real(builder, builder.sitofp(n, F64))
    helper = _multiplier(builder.module)
    f, lowered, twice_lowered = (
        Real(builder, builder.call(helper, [a.value, builder.sub(n, I64(d))])) for d in range(3)
    )
    pairs = exponent * (exponent - 1)
    return f, exponent.when("==", 0, 0, exponent * lowered), pairs.when("==", 0, 0, pairs * twice_lowered)


def _multiplier(module: Any) -> Any:
    """a^n by repeated squaring. LLVM unrolls it for a constant n."""
    function = cgutils.get_or_insert_function(module, ir.FunctionType(F64, [F64, I64]), "nbminimax_power")
    if function.is_declaration:
        function.linkage = "internal"
        function.attributes.add("alwaysinline")
        builder, (a, n) = ir.IRBuilder(function.append_basic_block()), function.args
        negative = builder.icmp_signed("<", n, I64(0))
        starts = (
            F64(1.0),
            builder.select(negative, builder.fdiv(F64(1.0), a), a),
            builder.select(negative, builder.neg(n), n),
        )
        product, square, rest = (cgutils.alloca_once_value(builder, start) for start in starts)
        loop, done = function.append_basic_block(), function.append_basic_block()
        builder.branch(loop)
        builder.position_at_end(loop)
        p, s, r = builder.load(product), builder.load(square), builder.load(rest)
        builder.store(builder.select(builder.trunc(r, ir.IntType(1)), builder.fmul(p, s), p), product)
        builder.store(builder.fmul(s, s), square)
        builder.store(builder.lshr(r, I64(1)), rest)
        builder.cbranch(builder.icmp_unsigned(">", r, I64(1)), loop, done)
        builder.position_at_end(done)
        builder.ret(builder.load(product))
    return function


# Functions that are constant between their jumps: they act on the value alone.
STEP_FUNCTIONS = [
    operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne, operator.floordiv, operator.not_,
    bool, int, round, math.floor, math.ceil, math.trunc, math.isnan, math.isinf, math.isfinite,
    np.floor, np.ceil, np.trunc, np.rint, np.sign, np.signbit, np.isnan, np.isinf, np.isfinite,
    np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal, np.floor_divide,
    np.logical_and, np.logical_or, np.logical_xor, np.logical_not,
]  # fmt: skip
