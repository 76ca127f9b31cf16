"""Kernels: compiled on first use, called through Numba's own convention.

That convention is `status = f(&result, &exception, arguments...)`, with an array passed as address and length.
Using it for callbacks and Fortran too lets a failure anywhere unwind the whole core, with no flags to check.
"""

import ctypes
import pickle
import threading
from collections.abc import Callable, Generator
from functools import update_wrapper
from operator import attrgetter
from typing import Any, Generic, ParamSpec, TypeVar

from . import cache
from .locks import lazy
from .objects import python_entry
from .primitives import Compilable

P = ParamSpec("P")
T = TypeVar("T")

_FAST_CALL = 0x80  # the flag of a built-in function that takes an array of arguments
_pending = threading.local()
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p)


class Aborted(RuntimeError):
    """Compiled code raised an exception, which is `error`."""

    def __init__(self, error: BaseException) -> None:
        super().__init__(f"compiled code raised {error!r}")
        self.error = error


class _Raised(ctypes.Structure):
    """Numba's description of an exception. Arguments that were not constant are held apart, in native form."""

    _fields_ = [
        ("pickled", ctypes.c_void_p),
        ("size", ctypes.c_int32),
        ("native", ctypes.c_void_p),
        ("to_python", ctypes.c_void_p),
        ("count", ctypes.c_int32),
    ]


def _decode(exception: int) -> BaseException:
    if not exception:
        return RuntimeError("the routine gave up")
    raised = _Raised.from_address(exception)
    pickled = ctypes.string_at(raised.pickled, raised.size)
    if raised.count:
        from numba.core.serialize import runtime_build_excinfo_struct

        computed = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p)(raised.to_python)(raised.native)
        kind, args, _ = runtime_build_excinfo_struct(pickled, computed)
    else:
        kind, args, _ = pickle.loads(pickled)
    return kind(*args or ())


def callback_error() -> BaseException | None:
    """The exception with which a Callback failed in this thread. Whoever called the machine code must collect it."""
    return _pending.__dict__.pop("error", None)


class _Definition(ctypes.Structure):
    """Python's PyMethodDef."""

    _fields_ = [("name", ctypes.c_char_p), ("code", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p)]


_new_function = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)(
    ("PyCFunction_NewEx", ctypes.pythonapi)
)


class Kernel(Compilable, Generic[P, T]):
    """A function compiled for the types in its annotations. Calling it from Python releases the GIL."""

    __call__: Callable[P, T] = property(attrgetter("_entry"))  # type: ignore[assignment]

    def __init__(self, function: Callable[P, T], liberties: tuple[str, ...], builds: bool = False) -> None:
        update_wrapper(self, function)
        self.function, self.liberties, self.builds = function, liberties, builds
        self.symbol = f"{function.__module__}.{function.__name__}"

    @lazy
    def _loaded(self) -> cache.Loaded:
        def build() -> tuple[Any, None]:
            from .linking import assembly

            return assembly(self), None

        return cache.machine_code(self.symbol, build)

    @lazy
    def address(self) -> int:
        return self._loaded.address

    @lazy
    def _entry(self) -> Any:
        definition = _Definition(self.symbol.encode(), python_entry(self._loaded.owner), _FAST_CALL)
        own = self, *self.function.__annotations__.values(), definition
        return _new_function(ctypes.addressof(definition), own, None)

    def refuse(self) -> None:
        """The entry calls this and `fail`."""
        raise TypeError(
            f"{self.symbol} takes {self.function.__annotations__}, with arrays that are flat and contiguous"
        )

    def fail(self, exception: int, *pending: int) -> None:
        if not pending[0]:
            raise callback_error() or Aborted(_decode(exception))
        error, trace = (ctypes.cast(part, ctypes.py_object).value if part else None for part in pending)
        raise Aborted(error.with_traceback(trace))  # type: ignore[union-attr]


def kernel(function: Callable[P, T]) -> Kernel[P, T]:
    return Kernel(function, ("contract",))


def verbatim(function: Callable[P, T]) -> Kernel[P, T]:
    """A kernel that rounds after every operation as written, so that it can compute its own rounding errors."""
    return Kernel(function, ())


def reduction(function: Callable[P, T]) -> Kernel[P, T]:
    """A kernel whose sums, products and maxima may be reordered, so that they vectorise.

    Formulas arranged to avoid cancellation do not belong in one, and its `max` and `min` may drop a NaN.
    """
    return Kernel(function, ("contract", "reassoc", "nsz"))


def builder(function: Callable[P, T]) -> Kernel[P, T]:
    """A kernel that may bind fields, and make arrays and records in a `Memory`. If it returns a record, that memory is
    its first argument."""
    return Kernel(function, (), builds=True)


class Callback:
    """A Python function that kernels can `invoke`. Its exception reaches whoever called the kernel, unchanged.

    It gets `words` integers: the address and length of each array, the address of each record, and the integers.
    Only one thread at a time may be inside it.
    """

    def __init__(self, function: Callable[..., None], words: int) -> None:
        self._pointer = _CALLBACK(self._server(function, words))
        self.address = int.from_bytes(self._pointer, "little")

    @staticmethod
    def _server(function: Callable[..., None], words: int) -> Any:
        server = _serve(function, ctypes.c_int64 * words)
        next(server)
        return server.send


class Service(Callback):
    """One for all threads at once."""

    class _server(threading.local):  # type: ignore[no-redef]
        def __init__(self, function: Callable[..., None], words: int) -> None:
            self.send = Callback._server(function, words)

        __call__ = property(attrgetter("send"))  # no function of ours is entered on the way: see `_serve`


def _serve(function: Callable[..., None], words: Any) -> Generator[int, int, None]:
    """Python takes a pending Ctrl-C on entering a function, before any `try`, and ctypes would swallow it there.
    A generator is entered inside its `try`."""
    status = 0
    while True:
        try:
            while True:
                address = yield status
                function(*words.from_address(address + 8))
                status = 0
        except GeneratorExit:
            return
        except BaseException as error:
            _pending.error, status = error, 1
