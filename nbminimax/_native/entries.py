"""The LLVM code that makes a kernel a built-in function of Python's. That spares each call the work of ctypes.

It uses only the stable part of Python's C interface. Its `self` is a tuple: the Kernel, then the types that it names.
"""

from typing import Any

from llvmlite import ir

from .records import DTYPES, is_record

BYTE, INT, WORD, REAL = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.DoubleType()
POINTER = BYTE.as_pointer()
# Py_buffer: the data, its owner, its bytes, those of an item, a flag, the axes, the format, and four pointers.
BUFFER = ir.LiteralStructType([POINTER, POINTER, WORD, WORD, INT, INT, POINTER, ir.ArrayType(WORD, 4)])
SIMPLE, CONTIGUOUS_WITH_FORMAT = 0, 0x3C


class _Entry(ir.IRBuilder):
    def __init__(self, name: str) -> None:
        kind = ir.FunctionType(POINTER, [POINTER, POINTER.as_pointer(), WORD])
        super().__init__(ir.Function(ir.Module(), kind, name).append_basic_block())
        self.view, self.returned, self.raised = self.alloca(BUFFER), self.alloca(WORD), self.alloca(WORD)
        self.pending = [self.alloca(POINTER) for _ in range(3)]
        self.refused = self.append_basic_block()
        with self.goto_block(self.refused):
            self.c("PyErr_Clear", ir.VoidType())
            self.ret(self.method(self.own(0), "refuse", ""))

    def c(self, name: str, returns: Any, *args: Any, fixed: int | None = None) -> Any:
        """Call a function of C, which may take any arguments after the `fixed` ones."""
        kind = ir.FunctionType(returns, [arg.type for arg in args[:fixed]], var_arg=fixed is not None)
        return self.call(self.module.globals.get(name) or ir.Function(self.module, kind, name), args)

    def text(self, words: str) -> Any:
        content = ir.ArrayType(BYTE, len(words) + 1)(bytearray(words.encode() + b"\0"))
        stored = ir.GlobalVariable(self.module, content.type, self.module.get_unique_name("text"))
        stored.initializer, stored.global_constant, stored.linkage = content, True, "private"
        return self.bitcast(stored, POINTER)

    def method(self, owner: Any, name: str, codes: str, *args: Any) -> Any:
        return self.c("PyObject_CallMethod", POINTER, owner, self.text(name), self.text(codes), *args, fixed=3)

    def own(self, place: int) -> Any:
        return self.c("PyTuple_GetItem", POINTER, self.function.args[0], WORD(place))

    def require(self, found: Any, comparison: str, wanted: Any) -> None:
        holds = self.append_basic_block()
        self.cbranch(self.icmp_signed(comparison, found, found.type(wanted)), holds, self.refused)
        self.position_at_end(holds)

    def buffer(self, given: Any, flags: int) -> list[Any]:
        """The caller keeps the object alive, so the view can go at once."""
        self.require(self.c("PyObject_GetBuffer", INT, given, self.view, INT(flags)), "==", 0)
        fields = [self.load(self.gep(self.view, [INT(0), INT(field)])) for field in range(7)]
        self.c("PyBuffer_Release", ir.VoidType(), self.view)
        return fields

    def words(self, place: int, kind: Any) -> list[Any]:
        given = self.load(self.gep(self.function.args[1], [WORD(place)]))
        if is_record(kind):
            self.require(self.c("PyObject_IsInstance", INT, given, self.own(1 + place)), ">", 0)
            return self.buffer(given, SIMPLE)[:1]
        if kind in DTYPES:
            data, _, size, item, _, axes, form = self.buffer(given, CONTIGUOUS_WITH_FORMAT)
            self.require(axes, "==", 1)
            self.require(item, "==", DTYPES[kind].itemsize)
            ordered = self.or_(*(self.icmp_signed("==", self.load(form), BYTE(ord(mark))) for mark in "<="))
            letter = self.load(self.gep(form, [self.zext(ordered, WORD)]))
            self.require(letter, *(("==", ord("d")) if DTYPES[kind].kind == "f" else (">=", ord("i"))))
            return [data, self.udiv(size, WORD(DTYPES[kind].itemsize))]
        name, returns = {
            bool: ("PyObject_IsTrue", INT),
            int: ("PyLong_AsLongLong", WORD),
            float: ("PyFloat_AsDouble", REAL),
        }[kind]
        number = self.c(name, returns, given)
        self.require(self.c("PyErr_Occurred", POINTER), "==", None)
        return [self.trunc(number, BYTE) if kind is bool else number]

    def run(self, symbol: str, words: list[Any]) -> None:
        """Without the GIL. Code in Numba's `objmode` may leave its exception with the interpreter."""
        self.store(WORD(0), self.returned)
        self.store(WORD(0), self.raised)
        thread = self.c("PyEval_SaveThread", POINTER)
        status = self.c(symbol, INT, self.returned, self.raised, *words)
        self.c("PyEval_RestoreThread", ir.VoidType(), thread)
        with self.if_then(self.icmp_signed("!=", self.and_(self.neg(status), INT(~2)), INT(0))):  # neither 0 nor -2
            self.c("PyErr_Fetch", ir.VoidType(), *self.pending)
            self.c("PyErr_NormalizeException", ir.VoidType(), *self.pending)
            error, trace = (self.ptrtoint(self.load(part), WORD) for part in self.pending[1:])
            failure = self.method(self.own(0), "fail", "LLL", self.load(self.raised), error, trace)
            for part in self.pending:
                self.c("Py_DecRef", ir.VoidType(), self.load(part))
            self.ret(failure)

    def result(self, kind: Any, place: int) -> Any:
        word = self.load(self.returned)
        if is_record(kind):
            return self.method(self.load(self.function.args[1]), "record_at", "LO", word, self.own(1 + place))
        if kind is float:
            return self.c("PyFloat_FromDouble", POINTER, self.bitcast(word, REAL))
        return self.c("PyLong_FromLongLong", POINTER, word)


def entry_code(name: str, symbol: str, kinds: list[Any], returns: Any) -> str:
    entry = _Entry(name)
    entry.require(entry.function.args[2], "==", len(kinds))
    entry.run(symbol, [word for place, kind in enumerate(kinds) for word in entry.words(place, kind)])
    entry.ret(entry.result(returns, len(kinds)))
    return str(entry.module)
