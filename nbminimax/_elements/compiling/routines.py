"""The compiled sweeps of Numba elements, remembered so that the same function is not compiled twice."""

from collections.abc import Callable
from typing import Any

from ..._inputs import warn
from ..._native import cache, objects
from ..._native.locks import compiling
from ..base import CannotCompile
from .arguments import Arguments
from .identity import Identity
from .obstacles import explain
from .snapshot import Snapshot
from .sweeps import values

RECORDING, FIRST_ORDER = -1, -2  # in place of the order of jets: two sweeps that are derived from the code of others
KEPT_BYTES = 2**28  # of the arrays in snapshots. Beyond that, the oldest last only while an element set uses them


class Program:
    """One state of a function, and of the functions among its args, with all the code that was made from it."""

    def __init__(self, functions: tuple[Any, ...], identity: Identity | None) -> None:
        self.snapshot, self.identity = Snapshot(functions), identity  # that keeps alive what it knows by address
        self.function, *self.passed = self.snapshot.taken
        self.code: dict[Any, cache.Loaded] = {}  # with no address, the notes are the reason why there is none
        self.built: dict[Any, Any] = {}  # Numba's dispatchers. The code may hold the addresses of their helpers
        self.python_seconds: float | None = None  # for one call as plain Python, once that has been tried
        self.compared_at: tuple[int, int] | None = None  # the calls and variables with which it last agreed


_programs: dict[Any, Program] = {}


def _program(key: Any, functions: tuple[Any, ...], identity: Identity | None) -> Program:
    if (found := _programs.get(key)) is None:
        with compiling:
            found = _programs[key] = _programs.get(key) or Program(functions, identity)
            heavy = [other for other, program in _programs.items() if program.snapshot.bytes and program is not found]
            while sum(_programs[other].snapshot.bytes for other in heavy) > KEPT_BYTES:
                del _programs[heavy.pop(0)]
    return found


class Routines:
    """The sweeps for one choice of functions and of types of args. With `on_disk`, other processes get them too."""

    def __init__(self, functions: dict[str, Any], args: tuple[Any, ...], on_disk: bool) -> None:
        self.functions, self.arguments, self._on_disk = functions, Arguments(args), on_disk
        self.data, self.outputs, self.complex = self.arguments.words, 1, False  # the last two once it is compiled
        self.writes = self.arguments.opaque  # whether a sweep that was asked for may write to the args, or to `scratch`
        self.obstacles: dict[str, str] = {}
        self._addresses: dict[Any, int] = {}
        fun = functions["fun"]
        # The package's own functions never change, and are covered by the key of the disk cache.
        shipped = not args and len(functions) == 1 and (fun.__module__ or "").startswith("nbminimax.problems.")
        self._name = f"{fun.__module__}.{fun.__name__}" if shipped else None
        self._keys, self.programs = {}, {"fun": _program(self._name, (fun,), None)} if shipped else {}
        for name in () if shipped else functions:
            identity = Identity(subject := self._with_passed(name))
            self._keys[name], self.programs[name] = identity.key, _program(identity.key, subject, identity)
            self.writes |= self.programs[name].snapshot.recursive

    def _with_passed(self, name: str) -> tuple[Any, ...]:
        return self.functions[name], *self.arguments.functions

    def outdated(self) -> bool:
        return any(Identity(self._with_passed(name)).key != key for name, key in self._keys.items())

    def address(self, sweep: Callable[..., None], name: str = "fun", order: int = 0, width: int = 1) -> int:
        """The sweep around the function called `name`, for jets of the given order and width if it uses them."""
        if address := self._addresses.get((sweep, order, width)):
            return address
        known, key = self.programs[name].code, (sweep, self.arguments.kinds, order, width, self._on_disk)
        if (found := known.get(key)) is None:
            with compiling:
                found = known[key] = known.get(key) or self._load(sweep, name, order, width)
        if not found.address:
            raise CannotCompile(found.notes)
        if order >= 0:
            self.writes |= found.notes["writes"]
        if sweep is values and not order:
            (self.outputs, self.complex), self.obstacles = found.notes["form"], found.notes["obstacles"]
        self._addresses[sweep, order, width] = found.address
        return found.address

    def recorder(self) -> int:
        """The sweep for values, changed so that it writes a tape."""
        return self.address(values, "fun", RECORDING)

    def explain(self, obstacle: str) -> str:
        return explain(obstacle, self.obstacles, self.functions["fun"])

    def _load(self, sweep: Callable[..., None], name: str, order: int, width: int) -> cache.Loaded:
        program = self.programs[name]

        def build() -> tuple[Any, Any]:
            from . import jit

            def compiled(own_order: int) -> Any:
                if (key := (sweep, self.arguments.kinds, own_order, width)) not in program.built:
                    args = self.arguments.with_functions(program.passed)
                    program.built[key] = jit.build(sweep, {name: program.function}, args, own_order, width, self.writes)
                return program.built[key]

            try:
                if order == RECORDING:
                    return jit.recording_form(compiled(0), program.function), None
                if order == FIRST_ORDER:
                    return jit.first_order_form(compiled(2)), None
                built = compiled(order)
            except CannotCompile as error:
                return None, str(error)
            return built, built.notes

        if label := self._label(name):
            return cache.load(f"{label}.{sweep.__name__}.{order}.{width}", build, announce=bool(self._name))
        built, notes = build()
        address, owner = objects.in_memory(built) if built else (0, None)
        return cache.Loaded(address, notes, owner)

    def _label(self, name: str) -> str | None:
        """The name of the function's code on disk, if it is to be kept there."""
        program = self.programs[name]
        if program.identity is None or not self._on_disk:
            return self._name
        digest = program.identity.digest(self.arguments.kinds)
        if program.snapshot.recursive:
            why = "it is recursive, and Numba links such code only in memory"
        elif program.identity.opaque:
            why = f"it uses {program.identity.opaque[0]!r:.60}, whose changes cannot be noticed"
        elif not self.arguments.portable:
            why = "its args are not numbers and arrays, whose changes cannot be noticed"
        else:
            return f"elements.{digest}"
        warn(f"{name} is compiled in every process, despite cache=True: {why}")
        return None
