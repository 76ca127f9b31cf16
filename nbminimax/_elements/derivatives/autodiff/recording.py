"""Turning compiled code for plain numbers into code that writes a tape (see `tape`).

It works on the LLVM text that Numba made, so it covers whatever Numba compiles. Each floating-point instruction
becomes a call of its counterpart in `notation`, and each function gains the tape and the true x as arguments.
"""

import itertools
import math
import re
from collections.abc import Iterator
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types

from ...._native.objects import Assembly, assembly_of
from ...base import CannotCompile
from ...compiling.obstacles import FOREIGN, SINGLE
from .notation import Notation, rule_for

EXTRA = ("tape.nodes", "tape.size", "tape.x", "tape.n")
_NAME = r'(?:"[^"]*"|[-\w.$]+)'
_REAL = r"double|<\d+ x double>"
_FLAGS = r"(?:(?:nnan|ninf|nsz|arcp|contract|afn|reassoc|fast) )*"
_ARITHMETIC = re.compile(rf"  (%{_NAME}) = (fadd|fsub|fmul|fdiv|frem|fneg) {_FLAGS}({_REAL}) (.*)")
_INSPECTION = re.compile(rf"  (%{_NAME}) = (fcmp {_FLAGS}\w+|fptosi|fptoui|bitcast|fptrunc) {_FLAGS}({_REAL}) (.*)")
_CALL = re.compile(rf"(  (?:(%{_NAME}) = )?(?:\w*tail )?call .*?)([@%]{_NAME})\((.*)")
_STEPS = re.compile(r"floor|ceil|trunc|l*rint|nearbyint|l*round(even)?|is|fpto[su]i")
# External routines that move or count numbers, and never look at them.
_HARMLESS = re.compile(r"NRT_|mem|bcmp|numba_(attempt_nocopy_reshape|list_|dict_|gettyperecord|get_PyUnicode)")
_PROMISES = re.compile(r"\b(memory\([^)]*\)|nofpclass\([^)]*\)|speculatable|readnone|readonly|argmemonly|nnan|ninf) ")


def recorder(values: Assembly) -> Assembly:
    """The same routine, with two more spans as arguments: the nodes and the true x.

    The text of a CannotCompile is a kind of obstacle.
    """
    text = values.text
    if "@numba_cpow(" in text:  # it is C, and so out of reach
        power, module = _complex_power(), llvm.parse_assembly(text)
        module.link_in(llvm.parse_assembly(power.text))
        call = rf"call i32 @{power.entry}(\3, ptr null, \1, \2)"
        text = re.sub(r"call void @numba_cpow\(([^,]+), ([^,]+), ([^,)]+)\)", rf"%tape.\\power = {call}", str(module))
        numbers = itertools.count()
        text = re.sub(r"%tape\.\\power", lambda _: f"%tape.power{next(numbers)}", text)
    rewriter = _Rewriter(text)
    lines = [new for line in text.splitlines() for new in rewriter.line(line)]
    module = llvm.parse_assembly("\n".join(lines + rewriter.notation.declarations()))
    module.link_in(rewriter.notation.optimised())
    module.verify()
    return Assembly(str(module), values.entry)


@cache
def _complex_power() -> Assembly:
    def power(base: Any, exponent: Any) -> complex:
        z, p = base[0], exponent[0]
        if p.imag == 0 and p.real == math.floor(p.real) and 0 <= p.real <= 100:
            result = 1 + 0j
            for _ in range(int(p.real)):
                result *= z
            if z != 0:  # a factor of 1, which carries the derivatives by p
                result *= _exp_of_product(p - math.floor(p.real), z)
            return result
        return _exp_of_product(p, z)

    pointer = types.CPointer(types.complex128)
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return assembly_of(numba.njit(types.complex128(pointer, pointer), **options)(power))


@numba.njit(error_model="numpy", inline="always")
def _exp_of_product(p: complex, z: complex) -> complex:
    w = p * complex(math.log(abs(z)), math.atan2(z.imag, z.real))
    return math.exp(w.real) * complex(math.cos(w.imag), math.sin(w.imag)) if z != 0 else 0j


def _items(text: str) -> tuple[list[str], str]:
    """The list with which the text begins, and what follows from its closing bracket on."""
    items: list[str] = []
    depth = begin = 0
    for mark in re.finditer(r'"[^"]*"|[][<>(){},]', text):
        depth += (mark[0] in "<([{") - (mark[0] in ">)]}")
        if depth < 0:
            return [*items, text[begin : mark.start()].strip()], text[mark.start() :]
        if depth == 0 and mark[0] == ",":
            items, begin = [*items, text[begin : mark.start()].strip()], mark.end()
    return [*items, text[begin:].strip()], ""


class _Rewriter:
    def __init__(self, text: str) -> None:
        self.text, self.notation, self.names = text, Notation(), (f"%tape.{i}" for i in itertools.count())
        self.defined = set(re.findall(rf"(?m)^define .*?(@{_NAME})\(", text))
        # A function whose address is taken is a destructor, or builds an exception.
        self.changed = {name for name in self.defined if not re.search(re.escape(name) + r"(?![-\w.$(])", text)}
        self.changed -= {name for name in self.defined if name.startswith(("@NRT_", '@"NRT_', "@nrt_"))}
        self.inside = False

    @property
    def extra(self) -> list[str]:
        return [f"i64 %{name}" if self.inside else "i64 0" for name in EXTRA]

    def line(self, line: str) -> Iterator[str]:
        if line.startswith("attributes") or re.match(r"  \S+ = (select|phi) |define ", line):
            line = _PROMISES.sub("", line)
        if heading := re.match(rf"(define .*?(@{_NAME})\()(.*)", line):
            self.inside = heading[2] in self.changed
            yield self._extended(heading[1], heading[3]) if self.inside else line
        elif call := _CALL.match(line):
            yield from self._call(line, *call.groups())
        elif self.inside and (found := _ARITHMETIC.match(line)):
            result, operation, kind, rest = found.groups()
            yield self._noted(result, operation, kind, [item for item in _items(rest)[0] if item[0] != "!"])
        elif self.inside and (found := _INSPECTION.match(line)):
            yield from self._inspection(line, *found.groups())
        else:
            yield line

    def _extended(self, head: str, rest: str) -> str:
        items, tail = _items(rest)
        return head + ", ".join([*filter(None, items), *self.extra]) + tail

    def _noted(self, result: str, operation: str, kind: str, operands: list[str]) -> str:
        listed = ", ".join([f"{kind} {operand}" for operand in operands] + self.extra)
        return f"  {result} = call {kind} {self.notation.function(operation, kind, len(operands))}({listed})"

    def _inspection(self, line: str, result: str, operation: str, kind: str, rest: str) -> Iterator[str]:
        if operation == "fptrunc":
            raise CannotCompile(SINGLE)
        # The bits of a number are mostly taken to move it, and only sometimes to read its sign or exponent.
        read = rf"= (icmp|and|lshr|ashr) [^,]*{re.escape(result)},"
        if operation == "bitcast" and not re.search(read, self.text):
            yield line
            return
        operands, _, target = rest.partition(" to ")
        plain = [(next(self.names), operand) for operand in _items(operands)[0] if operand[0] != "!"]
        yield from (self._noted(name, "value", kind, [operand]) for name, operand in plain)
        yield f"  {result} = {operation} {kind} {', '.join(name for name, _ in plain)}{' to ' * bool(target)}{target}"

    def _call(self, line: str, head: str, result: str, callee: str, rest: str) -> Iterator[str]:
        if callee in self.changed:
            yield self._extended(_PROMISES.sub("", head) + callee + "(", rest)
            return
        name, real = callee[1:].strip('"'), re.search(r"\bdouble\b", line)
        moves = re.match(r"llvm\.(masked|x86\.avx2?\.(gather|mask))", name) or (name.startswith("llvm.") and not real)
        if not self.inside or moves or callee in self.defined or _HARMLESS.match(name):
            yield line
            return
        items, tail = _items(rest)
        typed = [re.fullmatch(rf"({_REAL}|i\d+|<\d+ x i\d+>) (?:noundef |signext |immarg )*(.*)", i) for i in items]
        kind = next((found[1] for found in typed if found and "double" in found[1]), None)
        if callee[0] == "%" or kind is None or not all(typed):
            raise CannotCompile(FOREIGN)
        operation = re.sub(r"^llvm\.|^numba_|(\.v?\d*[fi]\d+)+$", "", name)
        operands = []
        for found in filter(None, typed):
            operands.append(found[2])
            if _STEPS.fullmatch(operation.partition(".")[0]):
                operands[-1] = found[0]
                if "double" in found[1]:
                    operands[-1] = f"{found[1]} {(plain := next(self.names))}"
                    yield self._noted(plain, "value", found[1], [found[2]])
            elif "double" not in found[1]:  # the exponent of powi or ldexp
                operands[-1] = next(self.names)
                yield from self._as_real(operands[-1], found[0], kind)
        yield from self._function(head + callee, tail, result, operation, kind, operands, typed[-1])

    def _as_real(self, name: str, integer: str, kind: str) -> Iterator[str]:
        if kind == "double" or integer.startswith("<"):
            yield f"  {name} = sitofp {integer} to {kind}"
        else:
            yield f"  {name}.0 = sitofp {integer} to double"
            yield f"  {name}.1 = insertelement {kind} undef, double {name}.0, i32 0"
            mask = kind.replace("double", "i32")
            yield f"  {name} = shufflevector {kind} {name}.1, {kind} undef, {mask} zeroinitializer"

    def _function(
        self, head: str, tail: str, result: str, operation: str, kind: str, operands: list[str], last: Any
    ) -> Iterator[str]:
        if _STEPS.fullmatch(operation.partition(".")[0]):
            yield f"{head}({', '.join(operands)}{tail}"
        elif operation in ("fma", "fmuladd"):
            yield self._noted(product := next(self.names), "fmul", kind, operands[:2])
            yield self._noted(result, "fadd", kind, [product, operands[2]])
        elif operation == "vector.reduce.fadd":
            total, lanes = operands[0], int(last[1][1:].partition(" ")[0])
            for lane in range(lanes):
                term, following = next(self.names), result if lane == lanes - 1 else next(self.names)
                yield f"  {term} = extractelement {last[1]} {operands[1]}, i32 {lane}"
                yield self._noted(following, "fadd", "double", [total, term])
                total = following
        elif rule_for(operation):
            yield self._noted(result, operation, kind, operands)
        else:
            raise CannotCompile(FOREIGN)
