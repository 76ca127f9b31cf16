"""From a kernel's Python source to LLVM code, by Numba."""

from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import callconv
from numba.core.codegen import CodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import lower_builtin

from . import lowering
from .functions import with_globals
from .objects import LINKED, Assembly, link_as_helper, optimised, processor
from .primitives import Compilable, Primitive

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


class Translation(NamedTuple):
    assembly: Assembly  # optimised, with the small kernels that it calls inlined
    name: Any  # by which other kernels call it


_SMALL_ONES: dict[str, str] = {}
_size_of = cache(cpu_target.target_context.get_abi_sizeof)  # Numba has LLVM parse a module for every variable


def translate(function: Any, liberties: tuple[str, ...]) -> Translation:
    """A kernel as LLVM code. Callers inline it if it is small, and otherwise leave it to be linked by its name."""
    rebound, signature = _rebound(function, {}, liberties)
    listing, flags = _Listing(function.__name__), Flags()
    options = _options(liberties) | {"nopython": True, "_nrt": False, "no_rewrites": True}
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = True
    contexts = cpu_target.typing_context, cpu_target.target_context.subtarget(get_abi_sizeof=_size_of)
    with global_compiler_lock:
        described = compile_extra(*contexts, rebound, signature.args, signature.return_type, flags, {}, listing).fndesc
    entry, module = described.llvm_func_name, llvm.parse_assembly(listing.texts[-1])
    small = [_SMALL_ONES[called.name] for called in module.functions if called.name in _SMALL_ONES]
    for text in (*listing.texts[:-1], *small, *dict.fromkeys(library.get_llvm_str() for library in listing.linked)):
        link_as_helper(module, text)
    LINKED[entry] = text = optimised(module)
    if text.count("\n") < SMALL:
        _SMALL_ONES[entry] = text

    def name() -> None: ...

    lowering.typed(name)(lambda *kinds: signature if len(kinds) == len(signature.args) else None)
    lower_builtin(name, *signature.args)(
        lambda context, builder, _, args: context.call_internal(builder, described, signature, args)
    )
    return Translation(Assembly(text, entry), name)


def dispatcher(function: Any, primitives: dict[str, Any]) -> Any:
    """For a function like a kernel that calls the user's, and no kernels."""
    rebound, signature = _rebound(function, primitives, ("contract",))
    return numba.njit(signature, **_options(("contract",)))(rebound)


def _options(liberties: tuple[str, ...]) -> dict[str, Any]:
    """`liberties` are LLVM's fast-math flags."""
    return {"error_model": "numpy", "fastmath": set(liberties), "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _rebound(function: Any, primitives: dict[str, Any], liberties: tuple[str, ...]) -> tuple[Any, Any]:
    """The function as Numba can take it, and the signature in its annotations.

    `primitives` gives code to those that `lowering` does not define.
    """

    def as_numba(value: Any) -> Any:
        if isinstance(value, Primitive):
            return primitives[value.name] if value.name in primitives else getattr(lowering, value.name)
        return value.compiled.name if isinstance(value, Compilable) else value

    *kinds, returns = map(lowering.numba_type, function.__annotations__.values())
    extrema = {"max": lowering.larger, "min": lowering.smaller}
    if "reassoc" in liberties:
        extrema = {"max": lowering.any_larger, "min": lowering.any_smaller}
    return with_globals(function, as_numba, extrema), returns(*kinds)
