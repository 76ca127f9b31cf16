"""A pass over Numba's untyped code that puts the stand-ins in, in element functions alone."""

import operator
from types import ModuleType
from typing import Any

import numpy as np
from numba.core import inline_closurecall, ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.ir_utils import build_definitions, get_definition, guard
from numba.core.untyped_passes import InlineClosureLikes

from ..obstacles import FOREIGN, SINGLE, WRITE, foreign_name
from .building import JOINERS, as_array, operand
from .guards import (
    apart,
    check_depth,
    check_in_place,
    check_mask,
    check_power,
    masked,
    real_base,
    remainder,
    spread_mask,
)
from .registry import STAND_INS, takes

# These take sequences as they are. In all other functions of NumPy, a sequence of numbers means an array.
_TAKE_SEQUENCES = {
    *JOINERS, np.array, np.zeros, np.ones, np.empty, np.full, np.ndindex, np.indices, np.select, np.block, np.dstack,
}  # fmt: skip
_TAKE_SHAPES = {np.reshape, np.transpose, np.tile, np.broadcast_to, np.resize, np.moveaxis, np.flip, np.split}
_ARITHMETIC = {operator.add, operator.sub, operator.mul, operator.truediv, operator.pow, operator.matmul}
_LOGIC = {
    operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne, operator.and_, operator.or_,
    operator.xor, operator.invert,
}  # fmt: skip


class _Rewriter:
    def __init__(self, code: Any) -> None:
        self.code, self.may_recur = code, getattr(code.func_id.func, "may_recur", False)
        self.body: list[Any] = []
        self.obstacles: dict[str, str] = {}  # by kind: the first place that may keep a tape from serving

    def run(self) -> None:
        self.code._definitions = build_definitions(self.code.blocks)
        for block in self.code.blocks.values():
            self.body, self.scope = [], block.scope
            for statement in block.body:
                self.place = statement.loc
                if isinstance(statement, ir.SetItem):
                    self._note_write(statement.target)
                    statement.target, statement.index = self._indexed(statement.target, statement.index)
                elif isinstance(statement, ir.Assign) and isinstance(statement.value, ir.Expr):
                    statement.value = self._expression(statement.value)
                self.body.append(statement)
            block.body = self.body
        self._drop_unused_names()
        self.code._definitions = build_definitions(self.code.blocks)

    def _drop_unused_names(self) -> None:
        """Numba would refuse the mere name of a function that it lacks."""
        statements = [statement for block in self.code.blocks.values() for statement in block.body]
        used = {v.name for s in statements for v in s.list_vars() if not isinstance(s, ir.Assign) or v is not s.target}
        for s in statements:
            named = isinstance(s, ir.Assign) and s.target.is_temp and s.target.name not in used
            if named and (isinstance(s.value, ir.Global | ir.FreeVar) or getattr(s.value, "op", "") == "getattr"):
                s.value = ir.Const(None, s.loc)

    def _note(self, kind: str, what: str) -> None:
        self.obstacles.setdefault(kind, f"{what} ({self.place.filename}, line {self.place.line})")

    def _note_write(self, target: Any) -> None:
        if self._views_x(target, set()):
            self._note(WRITE, "it writes to x")

    def _views_x(self, variable: Any, seen: set[str]) -> bool:
        for found in [] if variable.name in seen else self.code._definitions.get(variable.name, []):
            seen.add(variable.name)
            operation, source = getattr(found, "op", ""), found
            if operation == "getitem" and self._origin(found.index, "call", "build_tuple"):  # a slice
                source = found.value
            elif operation == "call" and (method := self._origin(found.func, "getattr")):
                source = method.value if method.attr == "reshape" else None
            if (isinstance(found, ir.Arg) and found.index == 1) or (
                isinstance(source, ir.Var) and self._views_x(source, seen)
            ):
                return True
        return False

    def _new(self, value: Any) -> Any:
        variable = self.scope.redefine("$stand_in", self.place)
        self.body.append(ir.Assign(value, variable, self.place))
        return variable

    def _call(self, function: Any, *args: Any) -> Any:
        return ir.Expr.call(self._new(ir.Global("stand_in", function, self.place)), list(args), (), self.place)

    def _origin(self, variable: Any, *operations: str) -> Any:
        found = guard(get_definition, self.code, variable)
        return found if isinstance(found, ir.Expr) and found.op in operations else None

    def _object(self, variable: Any) -> Any:
        """What a global name stands for, or a dotted name in a module."""
        found = guard(get_definition, self.code, variable)
        if isinstance(found, ir.Global | ir.FreeVar):
            return found.value
        owner = self._object(found.value) if self._origin(variable, "getattr") else None
        return getattr(owner, found.attr, None) if isinstance(owner, ModuleType) else None

    def _frozen(self, variable: Any) -> Any:
        """A list that is written out in place becomes a tuple, which may mix types and needs no memory."""
        found = guard(get_definition, self.code, variable, lhs_only=True)
        written = self._origin(variable, "build_list", "build_tuple")
        if not (written and written.items and variable.is_temp and found.is_temp):
            return variable
        for item in written.items:
            self._frozen(item)
        written.op, written._kws = "build_tuple", {"items": written.items}
        return variable

    def _array(self, variable: Any, *kinds: str) -> Any:
        return self._new(self._call(as_array, self._frozen(variable))) if self._origin(variable, *kinds) else variable

    def _indexed(self, target: Any, index: Any) -> tuple[Any, Any]:
        """Numba takes masks of one axis only, so the axes of one that is computed in the function are merged."""
        index, made = self._index(target, index), self._origin(index, "binop", "unary", "call")
        if made and (isinstance(self._object(made.func), np.ufunc) if made.op == "call" else made.fn in _LOGIC):
            return self._new(self._call(masked, target, index)), self._new(self._call(spread_mask, target, index))
        return target, index

    def _index(self, target: Any, index: Any) -> Any:
        if several := self._origin(index, "build_tuple"):
            items = [self._array(item, "build_list") for item in several.items]
            return index if items == several.items else self._new(ir.Expr.build_tuple(items, self.place))
        index = self._array(index, "build_list")
        if not isinstance(guard(get_definition, self.code, index), ir.Const):
            self._new(self._call(check_mask, target, index))
        return index

    def _expression(self, found: Any) -> Any:
        if found.op == "getattr" and found.attr in ("float32", "float16", "complex64"):
            self._note(SINGLE, f"it rounds to {found.attr}")
        elif found.op == "call":
            if self.may_recur:
                self._new(self._call(check_depth))
            self._redirect(found)
        elif found.op == "getitem":
            owner = self._object(found.value)
            if owner is np.r_ or owner is np.c_:
                return self._call(STAND_INS["r_" if owner is np.r_ else "c_"], self._frozen(found.index))
            found.value, found.index = self._indexed(found.value, found.index)
        elif found.op in ("binop", "inplace_binop"):
            function = found.fn if found.op == "binop" else found.immutable_fn
            for own, other in (("lhs", "rhs"), ("rhs", "lhs")):
                if function in _ARITHMETIC and self._origin(getattr(found, own), "build_list", "build_tuple"):
                    setattr(found, own, self._operand(found, own, other))
            if function is operator.matmul:
                return self._call(STAND_INS[function], found.lhs, found.rhs)
            if function is operator.pow:
                found.lhs = self._base(found.lhs, found.rhs)
            if found.op == "inplace_binop":
                self._note_write(found.lhs)
                self._new(self._call(check_in_place, found.lhs, found.rhs))
                if not self._origin(found.rhs, "binop", "unary"):  # those make new arrays
                    found.rhs = self._new(self._call(apart, found.lhs, found.rhs))
            if function is operator.mod:
                operands = self._new(ir.Expr.build_tuple([found.lhs, found.rhs], self.place))
                return self._call(remainder, self._new(found), operands)
        return found

    def _base(self, base: Any, exponent: Any) -> Any:
        """Between integers, Numba's powers are integers: zero if the exponent is negative, and wrapped if large."""
        written = guard(get_definition, self.code, exponent)
        constant = isinstance(written, ir.Const | ir.Global | ir.FreeVar) and isinstance(written.value, int | float)
        if written.value < 0 if constant else getattr(self._origin(exponent, "unary"), "fn", None) is operator.neg:
            return self._new(self._call(real_base, base, exponent))
        if not constant:
            self._new(self._call(check_power, base, exponent))
        return base

    def _operand(self, found: Any, own: str, other: str) -> Any:
        return self._new(self._call(operand, getattr(found, own), getattr(found, other)))

    def _redirect(self, call: Any) -> None:
        function, method = self._object(call.func), self._origin(call.func, "getattr")
        has_arguments = call.args or call.kws or call.vararg
        if function is None and method and has_arguments and self._fits(method.attr, call, 1):
            function, call.args = getattr(np, method.attr, None), [method.value, *call.args]
        if method and method.attr == "astype":
            call.args = [self._dtype(arg) for arg in call.args]
        known = self._fits(function, call, 0)
        if isinstance(function, np.ufunc) and len(call.args) > function.nin:
            *inputs, out = call.args
            call.args = [*(self._new(self._call(apart, out, given)) for given in inputs), out]
        if function is pow and len(call.args) == 2:
            call.args = [self._base(*call.args), call.args[1]]
        if not known and (name := foreign_name(function)):
            self._note(FOREIGN, f"it calls {name}")
        if known or (getattr(function, "__module__", None) or "").startswith("numpy"):
            call.args = [self._argument(function, place, arg) for place, arg in enumerate(call.args)]
            call.kws = [(name, self._dtype(arg)) for name, arg in call.kws]
        if known:
            call.func = self._new(ir.Global("stand_in", STAND_INS[function], self.place))

    def _fits(self, original: Any, call: Any, more: int) -> bool:
        """Whether it has a stand-in. A call with an argument that the stand-in lacks is left to Numba."""
        same = operator.eq if isinstance(original, str) else operator.is_  # not all functions can be hashed
        if not any(same(original, each) for each in STAND_INS):
            return False
        return bool(call.vararg) or takes(STAND_INS[original], len(call.args) + more, [name for name, _ in call.kws])

    def _dtype(self, variable: Any) -> Any:
        """Numba takes Python's types of numbers in only some of the places where NumPy does."""
        kind = self._object(variable)
        if not any(kind is own for own in (float, int, complex, bool)):
            return variable
        return self._new(ir.Global("dtype", np.dtype(kind).type, self.place))

    def _argument(self, function: Any, place: int, variable: Any) -> Any:
        variable = self._dtype(variable)
        if function in _TAKE_SEQUENCES or (place and function in _TAKE_SHAPES):
            return self._frozen(variable)
        return self._array(variable, "build_list", *["build_tuple"] * (not place or isinstance(function, np.ufunc)))


@register_pass(mutates_CFG=True, analysis_only=False)
class _UseStandIns(InlineClosureLikes):
    """It extends the pass that inlines comprehensions, so as to see their insides."""

    _name = "nbminimax_stand_ins"

    def run_pass(self, state: Any) -> bool:
        # Numba's own treatment of np.array(comprehension) fails for rows. Its compiler lock is held here.
        usual, inline_closurecall.enable_inline_arraycall = inline_closurecall.enable_inline_arraycall, False
        try:
            super().run_pass(state)
        finally:
            inline_closurecall.enable_inline_arraycall = usual
        rewriter = _Rewriter(state.func_ir)
        rewriter.run()
        state.metadata["obstacles"] = rewriter.obstacles
        return True


class Compiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_UseStandIns if step is InlineClosureLikes else step, text) for step, text in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]
