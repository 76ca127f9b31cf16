"""Modern Fortran modules, whose data and set-up routines f90wrap makes reachable from Python."""

import ctypes
import importlib.machinery
import importlib.metadata
import importlib.util
import inspect
import json
import re
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Iterator
from functools import partial, reduce, wraps
from itertools import filterfalse
from pathlib import Path
from typing import Any

import numpy as np

from ._build import REENTRANT, build_key, compile_sources, in_order_of_use, keeps_locals, modules_of
from ._elements import FortranElements, pair_of, pair_signatures
from ._library import Library, address_of, guard, open_library, private_copy, shim
from ._linking import link
from ._text import SourceText, read_sources
from ._toolchain import FortranError, Toolchain, cached_folder

_SINGLE = r"kind\(\d*\.\d*(e\d+)?\)|real32|c_float|4|selected_real_kind\((p=)?[1-6]\b.*"
_LONG = r"int64|c_long\w*|c_int64_t|8|selected_int_kind\(1\d\)"


class Module:
    """Fortran modules, with data of their own. Their variables, derived types and routines are its attributes.

    Assigning to an allocatable array allocates it. With several modules, ``m.name.variable`` picks one.

    Parameters
    ----------
    sources : path or list of paths
        Files without a module are compiled as they are, and not wrapped.
    fun, dfun : str
        The names of the element routines, as in `elements`.
    """

    _sources: tuple[SourceText, ...]
    _names: tuple[str, str | None]
    _library: Library
    _modules: dict[str, Any]
    _variables: dict[str, int]

    def __init__(self, sources: Any, *, fun: str = "FUN", dfun: str | None = "DFUN") -> None:
        self._open(read_sources(sources), (fun, dfun))

    def _open(self, sources: tuple[SourceText, ...], names: tuple[str, str | None]) -> None:
        tools = Toolchain.find()
        if importlib.util.find_spec("f90wrap") is None:
            raise FortranError(
                "Module needs f90wrap, which has no wheel for this Python and so was left out. With gfortran "
                "installed, pip install f90wrap builds it. The rest of nbminimax.fortran works without it"
            )
        versions = sys.version, np.__version__, importlib.metadata.version("f90wrap")
        key = sources, names, build_key(tools, sources), versions
        folder = cached_folder(key, partial(_build, tools, sources, names))
        with private_copy(folder) as path:
            library = Library(folder, True, open_library(path))
            loader = importlib.machinery.ExtensionFileLoader("_wrapped", path)
            extension = importlib.util.module_from_spec(importlib.machinery.ModuleSpec("_wrapped", loader, origin=path))
            sys.modules.pop("_wrapped", None)
        namespace = {"__name__": f"wrapped{library.report.identity}", "_wrapped": _Guarded(extension, library)}
        # f90wrap registers classes by name for the whole process, so each copy needs a name of its own.
        code = (folder / "wrapped.py").read_text().replace("import _wrapped\n", "")
        exec(re.sub(r"""(["'])wrapped\.""", rf"\g<1>{namespace['__name__']}.", code), namespace)
        modules = {name: namespace[name] for source in sources for name in modules_of(source) if name in namespace}
        variables = json.loads((folder / "variables.json").read_text())
        self.__dict__.update(_sources=sources, _names=names, _library=library, _modules=modules, _variables=variables)

    def elements(self, count: int, *, sparsity: Any = None, thread_safe: bool = False) -> FortranElements:
        """The element set of the routines. It always works on the module's current data.

        Parameters
        ----------
        count, sparsity, thread_safe
            As in `nbminimax.fortran.elements`.
        """
        thread_safe = thread_safe and not any(map(_is_legacy, self._sources))
        again = partial(Module.elements, self, count, sparsity=sparsity, thread_safe=thread_safe)
        return FortranElements(
            self._library, count, sparsity, pair_of(self._library, *self._names), again, thread_safe=thread_safe
        )

    def _home(self, name: str) -> str:
        for module, wrapped in self._modules.items():
            if hasattr(type(wrapped), name):
                return module
        raise AttributeError(f"the Fortran modules {', '.join(self._modules)} have nothing public called {name!r}")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._modules:
            return self._modules[name]
        found = getattr(self._modules[self._home(name)], name)
        return _taking_lists(found) if inspect.isfunction(found) else found

    def __setattr__(self, name: str, value: Any) -> None:
        self._assign(f"{self._home(name)}.{name}", value)

    def __dir__(self) -> list[str]:
        return [
            "elements",
            *self._modules,
            *(name for wrapped in self._modules.values() for name in dir(wrapped) if name[0] != "_"),
        ]

    def _owner(self, path: str) -> tuple[Any, str]:
        module, *middle, last = path.split(".")
        return reduce(getattr, middle, self._modules[module]), last

    def _assign(self, path: str, value: Any) -> None:
        if (rank := self._variables.get(path, 0)) > 0:
            if np.ndim(value) not in (0, rank):
                raise ValueError(f"{path} has {rank} dimensions, but the value has shape {np.shape(value)}")
            if np.ndim(value):
                value = np.array(value)  # it may be a view of the array that is about to go
                allocate = self._library.loaded[f"nbminimax_allocate_{list(self._variables).index(path)}"]
                if self._library.call(address_of(allocate), np.array(value.shape, np.int32)):
                    raise FortranError(f"allocating {path} ended with {self._library.message}")
        setattr(*self._owner(path), value)

    def __getstate__(self) -> dict[str, Any]:
        if hidden := [path for path, rank in self._variables.items() if rank < 0]:
            raise TypeError(f"this Module cannot be pickled, because Python cannot copy {', '.join(hidden)}")
        data = {path: getattr(*self._owner(path)) for path in self._variables}
        return {
            "sources": self._sources,
            "names": self._names,
            "data": {path: value for path, value in data.items() if value is not None},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._open(state["sources"], state["names"])
        for path, value in state["data"].items():
            self._assign(path, value)


def _taking_lists(routine: Callable[..., Any]) -> Callable[..., Any]:
    """f90wrap insists on NumPy arrays."""

    def as_array(value: Any) -> Any:
        return np.asarray(value) if isinstance(value, list | tuple | range) or np.ndim(value) else value

    @wraps(routine)
    def call(*args: Any, **kwargs: Any) -> Any:
        return routine(*map(as_array, args), **{name: as_array(value) for name, value in kwargs.items()})

    return call


class _Guarded:
    """The extension module, called under the guard so that a STOP in a set-up routine is an exception too."""

    def __init__(self, extension: Any, library: Library) -> None:
        self._extension, self._library = extension, library

    def __getattr__(self, name: str) -> Any:
        function, library = getattr(self._extension, name), self._library
        holding_the_gil = ctypes.PYFUNCTYPE(ctypes.c_void_p, *[ctypes.c_void_p] * 3)(address_of(guard().nbminimax_call))

        def call(*args: Any, **kwargs: Any) -> Any:
            words = (ctypes.c_void_p * 20)(id(function), id(args), id(kwargs))
            guard().nbminimax_catch_faults()
            with library.lock:
                address = holding_the_gil(
                    ctypes.addressof(library.report), address_of(ctypes.pythonapi.PyObject_Call), words
                )
            guard().nbminimax_flush()
            if not address:
                raise FortranError(f"{name.rpartition('__')[2].upper()} ended with {library.message}")
            result = ctypes.cast(address, ctypes.py_object).value
            ctypes.pythonapi.Py_DecRef(ctypes.c_void_p(address))
            return result

        return call


def _is_legacy(source: SourceText) -> bool:
    """Such a file keeps its locals between calls, as it would without the modules. So threads cannot share it."""
    return (
        source.fixed
        and not modules_of(source)
        and not re.search(r"(?im)^\s*use\b", source.text)
        and keeps_locals(source)
    )


def _build(tools: Toolchain, sources: tuple[SourceText, ...], names: tuple[str, str | None], folder: Path) -> None:
    modern = [source for source in in_order_of_use(sources) if modules_of(source)]
    if not modern:
        raise FortranError("the sources define no module: use nbminimax.fortran.elements for Fortran 77")
    signatures = pair_signatures(*names)
    legacy, others = tuple(filter(_is_legacy, sources)), tuple(filterfalse(_is_legacy, sources))
    objects = compile_sources(tools, folder, legacy, (), "legacy")
    objects += compile_sources(tools, folder, others + shim(sources, signatures), (REENTRANT,), "source")
    files = [f"module{number}.{'f' if source.fixed else 'f90'}" for number, source in enumerate(modern)]
    for name, source in zip(files, modern, strict=True):
        (folder / name).write_text(
            re.sub(r'(?m)^#( \d+ "|define ).*\n', "", source.text).encode("ascii", "replace").decode()
        )
    (folder / "kinds").write_text(repr(_kind_map([line for source in modern for line in source.statements()])))
    command = [
        sys.executable,
        "-c",
        "import sys; from f90wrap.scripts.main import main; sys.exit(main())",
        "-m",
        "wrapped",
        *files,
    ]
    done = subprocess.run(
        [*command, "-k", "kinds", "--direct-c"], cwd=folder, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise FortranError(f"f90wrap failed:\n{(done.stdout + done.stderr)[-2000:]}")
    variables = dict(_variables([str(folder / name) for name in files]))
    (folder / "variables.json").write_text(json.dumps(variables))
    glue = [path.read_text() for path in sorted(folder.glob("f90wrap_*.f90"))] + [_allocators(variables)]
    objects += compile_sources(
        tools, folder, tuple(SourceText("glue", text, False, False) for text in glue), ("-O0", REENTRANT), "glue"
    )
    if not (folder / "_wrapped.c").exists():
        raise FortranError("the modules hold no routine that Python could call: use nbminimax.fortran.elements")
    tools.run(
        folder, "-O1", "-fPIC", "-w", f"-I{sysconfig.get_path('include')}", f"-I{np.get_include()}", "-c", "_wrapped.c"
    )
    link(tools, folder, [*objects, "_wrapped.o"], sources, lenient=("Py", "_Py"))


def _kind_map(statements: list[str]) -> dict[str, dict[str, str]]:
    """f90wrap cannot evaluate kind parameters, so they are resolved from their definitions here."""
    text = "\n".join(statements)
    defined = dict(
        re.findall(
            r"(\w+)=>?((?:\w+\([^()]*\))|\w+)",
            "\n".join(s for s in statements if "parameter" in s or s.startswith("use")),
        )
    )
    kinds = {
        "real": {"": "float", "4": "float", "8": "double"},
        "integer": {"": "int", "4": "int", "8": "long_long"},
        "complex": {"": "complex_float", "4": "complex_float", "8": "complex_double"},
        "character": {"": "char"},
    }
    for base, kind in re.findall(r"\b(real|integer|complex)(?:\((?:kind=)?|\*)(\w+)", text):
        meaning = defined.get(defined.get(kind, kind), defined.get(kind, kind))
        if base == "integer":
            kinds[base][kind] = "long_long" if re.fullmatch(_LONG, meaning) else "int"
        else:
            kinds[base][kind] = ("complex_" if base == "complex" else "") + (
                "float" if re.fullmatch(_SINGLE, meaning) else "double"
            )
    return kinds


def _variables(files: list[str]) -> Iterator[tuple[str, int]]:
    """Every module variable down to its components: its rank if it is allocatable, -1 if it is out of reach, else 0."""
    from f90wrap import parser

    modules = parser.read_files(files).modules
    types = {kind.name.lower(): kind for module in modules for kind in module.types}

    def walk(path: str, declared: Any, hidden: bool) -> Iterator[tuple[str, int]]:
        attributes = [attribute.lower().replace(" ", "") for attribute in declared.attributes]
        shape = next((attribute for attribute in attributes if attribute.startswith("dimension")), "")
        derived = re.fullmatch(r"(?:type|class)\((\w+)\)", declared.type.lower().replace(" ", ""))
        if "parameter" in attributes:
            return
        if (
            hidden
            or {"private", "protected", "pointer"} & set(attributes)
            or (derived and (shape or "allocatable" in attributes or derived[1] not in types))
        ):
            yield path, -1
        elif derived:
            for part in types[derived[1]].elements:
                yield from walk(f"{path}.{part.name.lower()}", part, False)
        else:
            yield path, shape.count(":") if "allocatable" in attributes else 0

    for module in modules:
        public, private = (
            {name.lower() for name in listed} for listed in (module.public_symbols, module.private_symbols)
        )
        for declared in module.elements:
            name = declared.name.lower()
            shown = (
                name in public
                or "public" in declared.attributes
                or (module.default_access == "public" and name not in private)
            )
            yield from walk(f"{module.name.lower()}.{name}", declared, not shown)


def _allocators(variables: dict[str, int]) -> str:
    text = ""
    for number, (path, rank) in enumerate(variables.items()):
        if rank > 0:
            module, *parts = path.split(".")
            array, extents = "%".join(["variable", *parts[1:]]), ", ".join(f"n({axis + 1})" for axis in range(rank))
            text += _ALLOCATOR.format(
                number=number, module=module, name=parts[0], array=array, extents=extents, rank=rank
            )
    return text


_ALLOCATOR = """subroutine nbminimax_allocate_{number}(n) bind(C)
  use {module}, only: variable => {name}
  integer :: n({rank})
  if (allocated({array})) then
    if (all(shape({array}) == n)) return
    deallocate({array})
  end if
  allocate({array}({extents}))
end subroutine
"""
