"""From a kernel's Python source to LLVM code, by Numba."""

import dis
from functools import cache, partial
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import callconv, cgutils
from numba.core.codegen import CodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder, Flags, compile_extra
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import lower_builtin

from . import lowering
from .constructors import constructor
from .functions import with_globals
from .objects import keep_only, link_as_helper, optimised, processor
from .primitives import IMPLIED, Compilable, Primitive
from .records import is_record

SMALL = 120  # lines of LLVM code


def _check_numba() -> None:
    """Kernels are called as status = f(&result, &exception, arguments...), and `kernels` reads the exception."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "nbminimax cannot run with NUMBA_DISABLE_JIT set: its core passes addresses of machine code, and has no "
            "form in plain Python. Unset it. To debug an element function, call it yourself, or pass minimize a plain "
            "callable that returns all values"
        )
    try:
        convention = cpu_target.target_context.call_conv
        called = convention.get_function_type(numba.float64, [numba.int64])
        found = (
            [getattr(callconv, f"RETCODE_{name}").constant for name in ("OK", "EXC", "NONE")],
            [_word(kind) for kind in (called.return_type, *called.args)],
            [_word(kind) for kind in callconv.excinfo_t.elements],
        )
    except (AttributeError, TypeError):
        found = None
    if found != ([0, -1, -2], ["i32", "*", "*", "i64"], ["*", "i32", "*", "*", "i32"]):
        raise RuntimeError(
            f"Numba {numba.__version__} calls compiled functions in a way that this release of nbminimax does not "
            "know: upgrade nbminimax, or install an earlier Numba"
        )


def _word(kind: Any) -> str:
    return "*" if isinstance(kind, ir.PointerType) else str(kind)


_check_numba()
processor()  # readies LLVM for the inline assembly in `short`


class _Listing(CodeLibrary):
    """Takes the code of a kernel. Numba's own library would optimise it three times, and emit what we never run."""

    def __init__(self, name: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), name)
        self.texts: list[str] = []
        self.linked: list[Any] = []

    def create_ir_module(self, name: str) -> Any:
        return self.codegen.create_library(name).create_ir_module(name)

    def add_ir_module(self, module: Any) -> None:
        self.texts.append(str(module))

    def add_linking_library(self, library: Any) -> None:
        self.linked.append(library)

    def unused(self, *args: Any) -> None: ...

    finalize = get_function = get_llvm_str = get_asm_str = unused


class _Compiler(CompilerBase):
    """Without the passes for closures, generators and contexts, which kernels do not have."""

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        idle = "inline_closure_likes", "inline_inlinables", "inline_overloads", "with_lifting"
        pipeline.passes = [(step, text) for step, text in pipeline.passes if step.name() not in idle]
        pipeline.finalize()
        return [pipeline]


_size_of = cache(cpu_target.target_context.get_abi_sizeof)  # Numba has LLVM parse a module for every variable


def translate(kernel: Compilable, callees: list[str]) -> str:
    """Its optimised LLVM code, given that of the kernels that it calls. The large ones are left to be linked."""
    rebound, signature = _rebound(kernel.function, {}, kernel.liberties), _signature(kernel.function)
    listing, flags = _Listing(kernel.symbol), Flags()
    # Only Numba's rewrites see that an exception is a constant, which needs no memory.
    raises = dis.opmap["RAISE_VARARGS"] in kernel.function.__code__.co_code[::2]
    options = _options(kernel.liberties) | {"nopython": True, "_nrt": False, "no_rewrites": not raises}
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = True
    contexts = cpu_target.typing_context, cpu_target.target_context.subtarget(get_abi_sizeof=_size_of)
    contexts[1].builds = kernel.builds
    with global_compiler_lock:
        result = compile_extra(*contexts, rebound, signature.args, signature.return_type, flags, {}, listing, _Compiler)
    module = llvm.parse_assembly(listing.texts.pop())
    # Within a builder, the fields that other kernels take to be fixed are not.
    small = [code for code in callees if code.count("\n") < SMALL and not kernel.builds]
    for text in (*listing.texts, *small, *dict.fromkeys(library.get_llvm_str() for library in listing.linked)):
        link_as_helper(module, text)
    keep_only(module, result.fndesc.llvm_func_name, kernel.symbol)
    return optimised(module)


def _call(kernel: Compilable, context: Any, builder: Any, args: Any) -> Any:
    if kernel.builds and not getattr(context, "builds", False):
        raise TypeError(f"only a builder may call {kernel.symbol}")
    signature = _signature(kernel.function)
    convention, kinds = context.call_conv, (signature.return_type, signature.args)
    if kernel.slot:
        slot = builder.module.globals.get(kernel.slot) or ir.GlobalVariable(builder.module, lowering.I64, kernel.slot)
        address = _call(
            IMPLIED["address_in"], context, builder, [cgutils.make_anonymous_struct(builder, [slot, lowering.I64(3)])]
        )
        declared = builder.inttoptr(address, convention.get_function_type(*kinds).as_pointer())
    else:
        declared = cgutils.get_or_insert_function(builder.module, convention.get_function_type(*kinds), kernel.symbol)
    status, result = convention.call_function(builder, declared, *kinds, args)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


_allocate = partial(_call, IMPLIED["longs"])


@cache
def _callee(kernel: Compilable) -> Any:
    """What stands for it in the code of other kernels."""
    signature = _signature(kernel.function)

    def name() -> None: ...

    lowering.typed(name)(lambda *kinds: signature if len(kinds) == len(signature.args) else None)
    lower_builtin(name, *signature.args)(lambda context, builder, _, args: _call(kernel, context, builder, args))
    return name


def dispatcher(function: Any, primitives: dict[str, Any]) -> Any:
    """For a function like a kernel that calls the user's, and no kernels."""
    return numba.njit(_signature(function), **_options(("contract",)))(_rebound(function, primitives, ("contract",)))


def _options(liberties: tuple[str, ...]) -> dict[str, Any]:
    return {"error_model": "numpy", "fastmath": set(liberties), "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _rebound(function: Any, primitives: dict[str, Any], liberties: tuple[str, ...]) -> Any:
    """The function as Numba can take it. `primitives` gives code to those that `lowering` does not define."""

    def as_numba(value: Any) -> Any:
        if isinstance(value, Primitive):
            return primitives[value.name] if value.name in primitives else getattr(lowering, value.name)
        if is_record(value):
            return constructor(value, _allocate)
        return _callee(value) if isinstance(value, Compilable) else value

    extrema = {"max": lowering.larger, "min": lowering.smaller}
    if "reassoc" in liberties:
        extrema = {"max": lowering.any_larger, "min": lowering.any_smaller}
    return with_globals(function, as_numba, extrema)


@cache
def _signature(function: Any) -> Any:
    *kinds, returns = map(lowering.numba_type, function.__annotations__.values())
    return returns(*kinds)
