"""Complex numbers whose two parts are jets. Their functions are written in real arithmetic, which does the rest."""

import cmath
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_cast,
    make_attribute_wrapper,
    models,
    overload,
    overload_attribute,
    overload_method,
    register_model,
)

from .jets import PLAIN, Jet

NUMBERS = (*PLAIN, Jet, types.Complex)


class ComplexJet(types.Type):
    def __init__(self, jet: Jet) -> None:
        self.underlying_float = jet
        super().__init__(f"Complex{jet}")

    def unify(self, typing: Any, other: Any) -> Any:
        return self if isinstance(other, NUMBERS) else None

    def can_convert_from(self, typing: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, NUMBERS) else None


@register_model(ComplexJet)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: ComplexJet) -> None:
        super().__init__(manager, kind, [("real", kind.underlying_float), ("imag", kind.underlying_float)])


make_attribute_wrapper(ComplexJet, "real", "real")
make_attribute_wrapper(ComplexJet, "imag", "imag")
overload_attribute(Jet, "real")(lambda a: lambda a: a)
overload_attribute(Jet, "imag")(lambda a: lambda a: 0.0)


def _promote(context: Any, builder: Any, given: Any, kind: ComplexJet, value: Any) -> Any:
    parts = [(value, given), (context.get_constant(types.float64, 0.0), types.float64)]
    if isinstance(given, types.Complex):
        parts = [(builder.extract_value(value, i), given.underlying_float) for i in range(2)]
    return cgutils.make_anonymous_struct(
        builder, [context.cast(builder, *part, kind.underlying_float) for part in parts]
    )


for _given in (*NUMBERS, types.IntegerLiteral):
    lower_cast(_given, ComplexJet)(_promote)


@intrinsic
def pair(typing: Any, real: Any, imag: Any) -> Any:
    jet = real if isinstance(real, Jet) else imag
    return ComplexJet(jet)(jet, jet), lambda context, builder, _, args: cgutils.make_anonymous_struct(builder, args)


def is_complex_jet(*kinds: Any) -> bool:
    """Whether an operation on these gives one."""
    numbers = all(isinstance(kind, (*NUMBERS, ComplexJet)) for kind in kinds)
    varies = any(isinstance(kind, Jet | ComplexJet) for kind in kinds)
    return numbers and varies and any(isinstance(kind, types.Complex | ComplexJet) for kind in kinds)


def rule(*functions: Any) -> Callable[[Any], Any]:
    def register(formula: Any) -> Any:
        def unary(a: Any) -> Any:
            return formula if is_complex_jet(a) else None

        def binary(a: Any, b: Any) -> Any:
            return formula if is_complex_jet(a, b) else None

        for function in functions:
            overload(function, strict=False)(unary if formula.__code__.co_argcount == 1 else binary)
        return formula

    return register


@overload(complex)
def _from_parts(a: Any, b: Any) -> Any:
    real = all(isinstance(kind, (*PLAIN, Jet)) for kind in (a, b))
    return (lambda a, b: pair(a, b)) if real and (isinstance(a, Jet) or isinstance(b, Jet)) else None


rule(operator.add, operator.iadd, np.add)(lambda a, b: pair(a.real + b.real, a.imag + b.imag))
rule(operator.sub, operator.isub, np.subtract)(lambda a, b: pair(a.real - b.real, a.imag - b.imag))
rule(operator.mul, operator.imul, np.multiply)(
    lambda a, b: pair(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)
)
rule(operator.neg, np.negative)(lambda a: pair(-a.real, -a.imag))
rule(operator.pos, complex)(lambda a: a)
rule(np.real)(lambda a: a.real)
rule(np.imag)(lambda a: a.imag)
rule(np.conjugate)(lambda a: pair(a.real, -a.imag))
overload_method(ComplexJet, "conjugate")(lambda a: lambda a: np.conjugate(a))
rule(abs, np.abs)(lambda a: math.hypot(a.real, a.imag))
rule(cmath.phase, np.angle)(lambda a: math.atan2(a.imag, a.real))
rule(np.square)(lambda a: a * a)
rule(cmath.exp, np.exp)(lambda a: math.exp(a.real) * pair(math.cos(a.imag), math.sin(a.imag)))
rule(cmath.log, np.log)(lambda a: pair(math.log(abs(a)), cmath.phase(a)))
rule(cmath.sqrt, np.sqrt)(lambda a: cmath.exp(0.5 * cmath.log(a)))
rule(cmath.sin, np.sin)(lambda a: pair(math.sin(a.real) * math.cosh(a.imag), math.cos(a.real) * math.sinh(a.imag)))
rule(cmath.cos, np.cos)(lambda a: pair(math.cos(a.real) * math.cosh(a.imag), -math.sin(a.real) * math.sinh(a.imag)))
rule(cmath.tan, np.tan)(lambda a: cmath.sin(a) / cmath.cos(a))
rule(cmath.sinh, np.sinh)(lambda a: -1j * cmath.sin(1j * a))
rule(cmath.cosh, np.cosh)(lambda a: cmath.cos(1j * a))
rule(cmath.tanh, np.tanh)(lambda a: -1j * cmath.tan(1j * a))


@rule(operator.truediv, operator.itruediv, np.divide)
def _quotient(a: Any, b: Any) -> Any:
    square = b.real * b.real + b.imag * b.imag
    return pair((a.real * b.real + a.imag * b.imag) / square, (a.imag * b.real - a.real * b.imag) / square)


def _power(a: Any, b: Any) -> Any:
    def by_products(a: Any, b: Any) -> Any:
        result = 1 + 0 * a
        for _ in range(abs(b)):
            result = result * a
        return result if b >= 0 else 1 / result

    if not is_complex_jet(a, b):
        return None
    return by_products if isinstance(b, types.Integer) else lambda a, b: cmath.exp(b * cmath.log(a + 0j))


for _function in (operator.pow, operator.ipow, pow, np.power):
    overload(_function, strict=False)(_power)
