"""From LLVM code to an object file, and from that to an address."""

import ctypes
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm

_ENTRY, PYTHON_ENTRY = "nbminimax_entry", "nbminimax_python_entry"


class Assembly(NamedTuple):
    """A module of LLVM code, and the name of its function."""

    text: str
    entry: str
    helpers: Sequence[str] = ()  # modules with what it calls, each before those that it calls in turn
    caller: str = ""  # a module with its PYTHON_ENTRY


class ObjectCode(NamedTuple):
    code: bytes
    needs_numba: bool  # for its memory, say
    environments: list[str]  # Numba's variables through which exceptions find their way to Python
    portable: bool  # whether it can run in another process


@cache
def processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def target_machine() -> Any:
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, codemodel="jitdefault", jit=True)


def link_as_helper(module: Any, text: str) -> None:
    """Add code that is dropped again unless something calls it."""
    other = llvm.parse_assembly(text)
    for function in other.functions:
        if not function.is_declaration and function.linkage == llvm.Linkage.external:
            function.linkage = "linkonce_odr"
    module.link_in(other)


def keep_only(module: Any, entry: str, new_name: str) -> None:
    """Hide all other functions."""
    for function in module.functions:
        if function.name == entry:
            function.name = new_name
        elif not function.is_declaration:
            function.linkage = "internal"


def optimised(module: Any) -> str:
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization, tuning.slp_vectorization, tuning.loop_unrolling = True, False, False
    builder = llvm.create_pass_builder(target_machine(), tuning)
    builder.getModulePassManager().run(module, builder)
    return str(module)


def assembly_of(built: Any) -> Assembly:
    """That of the one function that a dispatcher has compiled."""
    if isinstance(built, Assembly):
        return built
    (result,) = built.overloads.values()
    return Assembly(result.library.get_llvm_str(), result.fndesc.llvm_func_name)


def in_memory(built: Any) -> tuple[int, Any]:
    """The address of a dispatcher's function, or of an Assembly's, and the owner of the code."""
    if isinstance(built, Assembly):
        return load(object_code(built))
    (result,) = built.overloads.values()
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name), built


def _in_process(symbol: str) -> bool:
    with suppress(OSError, TypeError):  # Windows has no handle for the whole process
        return hasattr(ctypes.CDLL(None), symbol)
    return False


def object_code(assembly: Assembly) -> ObjectCode:
    module = llvm.parse_assembly(assembly.text)
    for text in assembly.helpers:
        link_as_helper(module, text)
    called = {f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")}
    keep_only(module, assembly.entry, _ENTRY)
    if assembly.caller:
        module.link_in(llvm.parse_assembly(assembly.caller.replace(assembly.entry, _ENTRY)))
    variables, boxes = [variable.name for variable in module.global_variables], "PyTuple_Pack" in called
    # Numba writes the addresses of large arrays and foreign routines into the code, and keeps Python objects in a list.
    portable = "PyList_GetItem" not in called and not any(v.startswith("numba.dynamic.globals") for v in variables)
    return ObjectCode(
        target_machine().emit_object(module),
        boxes or not all(map(_in_process, called)),
        [name for name in variables if boxes and name.startswith("_ZN08NumbaEnv")],
        portable,
    )


def load(found: ObjectCode) -> tuple[int, Any]:
    """The address, and what must live as long as it is used."""
    environments = _from_numba(found.environments) if found.needs_numba else {}
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(found.code))
    engine.finalize_object()
    for name, environment in environments.items():
        if variable := engine.get_global_value_address(name):
            ctypes.c_void_p.from_address(variable).value = id(environment)
    return engine.get_function_address(_ENTRY), (engine, environments)


def python_entry(owner: Any) -> int:
    return owner[0].get_function_address(PYTHON_ENTRY)


def _from_numba(names: list[str]) -> dict[str, Any]:
    """Make its run-time symbols known to LLVM, and find the environments of these names."""
    from numba.core.environment import Environment, lookup_environment
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys

    rtsys.initialize(cpu_target.target_context)
    return {name: lookup_environment(name) or Environment({}) for name in names}
