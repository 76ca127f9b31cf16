"""The compiled sweeps of Numba elements, remembered so that the same function is never compiled twice."""

from collections.abc import Callable
from typing import Any

from ..._inputs import warn
from ..._native import cache, objects
from ..._native.locks import compiling
from ..base import CannotCompile
from .arguments import Arguments
from .identity import Identity
from .obstacles import explain
from .sweeps import values

RECORDING = -1  # in place of the order of jets
_known: dict[Any, cache.Loaded] = {}  # with no address, the notes are the reason why there is none
_pinned: list[Any] = []  # what a key knows by its address must live on, so that nothing else gets that address


class Routines:
    """The sweeps for one choice of functions and of types of args. With `on_disk`, other processes get them too."""

    def __init__(self, functions: dict[str, Any], args: tuple[Any, ...], on_disk: bool) -> None:
        self.functions, self.arguments = functions, Arguments(args)
        self.data, self.outputs, self.complex = self.arguments.words, 1, False  # the last two once it is compiled
        fun = functions["fun"]
        # The package's own functions are covered by the key of the disk cache.
        shipped = not args and len(functions) == 1 and (fun.__module__ or "").startswith("nbminimax.problems.")
        self._name = f"{fun.__module__}.{fun.__name__}" if shipped else None
        self._identities = {} if shipped else {name: Identity(function) for name, function in functions.items()}
        self._on_disk = on_disk

    def outdated(self) -> bool:
        return any(Identity(self.functions[name]).key != known.key for name, known in self._identities.items())

    def address(self, sweep: Callable[..., None], name: str = "fun", order: int = 0, width: int = 1) -> int:
        """The sweep around the function called `name`, for jets of the given order and width if it uses them."""
        key = sweep, self._name or self._identities[name].key, self.arguments.kinds, order, width, self._on_disk
        if (found := _known.get(key)) is None:
            with compiling:
                found = _known[key] = _known.get(key) or self._load(sweep, name, order, width)
        if not found.address:
            raise CannotCompile(found.notes)
        if sweep is values and not order:
            (self.outputs, self.complex), self._obstacles = found.notes
            self._values = found.owner
        return found.address

    def recorder(self) -> int:
        """The sweep for values, changed so that it writes a tape."""
        return self.address(values, "fun", RECORDING)

    def explain(self, obstacle: str) -> str:
        return explain(obstacle, self._obstacles, self.functions["fun"])

    def _load(self, sweep: Callable[..., None], name: str, order: int, width: int) -> cache.Loaded:
        def build() -> tuple[Any, Any]:
            from . import jit

            functions, args = {name: self.functions[name]}, self.arguments.values
            try:
                if order == RECORDING:
                    plain = self._values if hasattr(self._values, "form") else jit.build(values, functions, args, 0, 1)
                    return jit.recording_form(plain, self.functions[name]), None
                built = jit.build(sweep, functions, args, order, width)
            except CannotCompile as error:
                return None, str(error)
            return built, [built.form, built.obstacles]

        if label := self._label(name):
            return cache.machine_code(f"{label}.{sweep.__name__}.{order}.{width}", build, announce=bool(self._name))
        built, notes = build()
        address, owner = objects.in_memory(built) if built else (0, None)
        _pinned.append(self._identities[name].opaque)
        return cache.Loaded(address, notes, owner)

    def _label(self, name: str) -> str | None:
        """The name of the function's code on disk, if it is to be kept there."""
        if self._name or not self._on_disk:
            return self._name
        identity = self._identities[name]
        digest = identity.digest(self.arguments.kinds)
        if self.arguments.portable and not identity.opaque:
            return f"elements.{digest}"
        what = f"it uses {identity.opaque[0]!r:.60}" if identity.opaque else "its args are not numbers and arrays"
        warn(f"{name} is compiled in every process, despite cache=True: {what}, whose changes cannot be noticed")
        return None
