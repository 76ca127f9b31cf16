"""Gradients of a plain function from Im f(x + i h v) / h, which has no cancellation."""

import warnings
from typing import Any

import numpy as np

from .._inputs import warn
from .._native import Reals
from .._sparse.rows import Pattern
from .base import PatternGrew
from .callables import Vectorised
from .derivatives.slopes import Function, contradicted, room_to_move
from .source import Box

STEP = 2.0**-200


class _Rejected(Exception):
    """The function does not take a complex x."""


class ComplexStepped(Vectorised):
    """It holds only for code that is analytic as written: `abs`, `norm` and `.real` are not. Then it gives way."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._sound: list[bool] = []  # empty until it is checked. The copies for other data share it

    def _pattern(self, x: Reals, box: Box) -> Pattern:
        self._latest = super()._pattern(x, box)
        if not self._sound:
            self._sound.append(True)
            self._gives_up_gradients(x, box)
        return self._latest

    def _gives_up_gradients(self, x: Reals, box: Box) -> bool:
        if self._sound[0] and (fault := self._fault(x, box)):
            self._give_way(fault)
            return True
        return False

    def _fault(self, x: Reals, box: Box) -> str | None:
        if self._paired:
            return "is complex at a real x"
        x, size = room_to_move(x, np.maximum(np.abs(x), 1), box)
        try:
            with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
                entries = self._entries(x, self._latest, self._latest.colours())
        except _Rejected as reason:
            return str(reason)
        wrong = contradicted(self._values, x, self._values(x), size, self._latest, entries, box)
        return "has complex steps that disagree with differences, as those of abs and norm do" if wrong else None

    def _give_way(self, fault: str) -> None:
        self._sound[0] = False
        warn(f"{self._name} {fault}, so differences are used in place of jac='cs'")

    def _entries(self, x: Reals, pattern: Pattern, colour: np.ndarray) -> Reals:
        """One step moves all variables of a colour, of which each element has at most one."""
        slopes = np.empty((colour.max() + 1, self.count))
        for c, row in enumerate(slopes):
            self.calls += 1
            try:
                with np.errstate(all="ignore"):
                    row[:] = np.imag(np.ravel(self._fun(x + 1j * STEP * (colour == c), *self._args))) / STEP
            except Exception as error:
                raise _Rejected(f"rejects a complex x ({error!s:.100})") from None
        return slopes[colour[pattern.indices], pattern.row_of_entry]

    def _gradients(self, pattern: Pattern) -> Function | None:
        if not all(self._sound):
            return None
        colour = pattern.colours()

        def entries(x: Reals) -> Reals:
            try:
                return self._entries(x, pattern, colour)
            except _Rejected as reason:  # on a branch that x0 did not take
                self._give_way(str(reason))
                raise PatternGrew from None

        return entries


def plain_function(fun: Any, x: Reals, jac: Any, sparsity: Any, args: tuple[Any, ...], name: str) -> Vectorised:
    kind = ComplexStepped if isinstance(jac, str) and jac == "cs" else Vectorised
    return kind(fun, x, jac, sparsity, args, name)
