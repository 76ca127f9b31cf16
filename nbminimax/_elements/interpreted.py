"""An element function run as plain Python: the witness against its compiled form, and then its substitute."""

import time
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from .._native import Reals
from .compiling.obstacles import SINGLE
from .compiling.routines import Routines
from .derivatives.slopes import Function, irregular, room_to_move
from .source import Box

TOLERANCE, NOTHING = 1e-6, 1e-13  # relative and absolute
MOST_CALLS, FIRST_SECONDS = 64, 0.01  # compared when a function is first met
LATER_SECONDS = 1e-3  # a function whose call takes longer is compared only then
SLOWEST = 2e-3  # seconds for a compiled call. Plain Python would take a hundred times as long


def _as_stored(routines: Routines, returned: Any) -> Reals:
    """What one call returns, as the sweep for values would store it."""
    return np.array(returned, complex if routines.complex else float).reshape(routines.outputs).view(float)


def _call_original(routines: Routines, call: int, x: Reals) -> Any:
    return routines.functions["fun"](call, x, *routines.arguments.values)


def _call_snapshot(routines: Routines, call: int, x: Reals) -> Any:
    """Its helpers are plain too, so Numba has nothing more to compile."""
    program, arguments = routines.programs["fun"], routines.arguments
    return program.function(
        call, x, *(arguments.with_functions(program.passed) if program.passed else arguments.values)
    )


def all_values(routines: Routines, calls: int, x: Reals) -> Reals:
    point, found = x.copy(), []
    with np.errstate(all="ignore"):
        for call in range(calls):
            try:
                found.append(_as_stored(routines, _call_original(routines, call, point)))
            except Exception as error:
                error.add_note(f"raised by element {call * routines.outputs}")
                raise
    return np.concatenate(found)


def first_unlike(routines: Routines, compiled: Function, x: Reals, f: Reals, box: Box, again: bool) -> int | None:
    """An element, among a few, whose compiled value in f is not the one that Python gives.

    A function that has passed before is compared only if `again` is set, and then in one call.
    """
    program, outputs = routines.programs["fun"], routines.outputs * (1 + routines.complex)
    calls, started = f.size // outputs, time.perf_counter()
    if program.python_seconds is not None:
        chosen = [calls - 1] * (again and program.python_seconds <= LATER_SECONDS)
    else:
        compiled(x)
        quick, program.python_seconds = time.perf_counter() - started < SLOWEST * calls + FIRST_SECONDS, np.inf
        spread = range(calls) if calls <= MOST_CALLS else [int(i * 0.618034 % 1 * calls) for i in range(MOST_CALLS)]
        chosen, started = [calls - 1 - i for i in spread] * (quick and _plain_enough(routines)), time.perf_counter()
    for done, call in enumerate(chosen):
        before, alike = time.perf_counter(), _alike(routines, call, x, f[call * outputs : (call + 1) * outputs])
        program.python_seconds = min(program.python_seconds, (now := time.perf_counter()) - before)
        if not alike and (output := _confirmed(routines, compiled, call, x, box)) is not None:
            program.python_seconds = None  # so that the next solve looks as closely
            return call * outputs + output
        if done and now - started > FIRST_SECONDS:
            break
    return None


@np.errstate(all="ignore")
def _alike(routines: Routines, call: int, x: Reals, stored: Reals) -> bool:
    try:
        returned = _call_snapshot(routines, call, x.copy())
        if isinstance(returned, float) and stored.size == 1:
            return abs(returned - stored[0]) <= TOLERANCE * abs(returned) + NOTHING
        plain = _as_stored(routines, returned)
    except Exception:  # Python refuses much that compiled code takes, such as math.log(0)
        return True
    return bool((abs(plain - stored) <= TOLERANCE * abs(plain) + NOTHING).all())


def _plain_enough(routines: Routines) -> bool:
    """Not if a call leaves traces, rounds as only Numba does, or uses a meaning that the user has taught Numba."""
    identity = routines.programs["fun"].identity
    return not (routines.writes or SINGLE in routines.obstacles or (identity and identity.overloads()))


def _confirmed(routines: Routines, compiled: Function, call: int, x: Reals, box: Box) -> int | None:
    """The output in which Python differs by more than a tiny move of x changes either.

    The user's very function must do so too, since a helper under `numba.njit` may mean its integers to wrap.
    """
    near, size = room_to_move(x, np.maximum(np.abs(x), 1), box)
    move = TOLERANCE * size * irregular(x.size)
    points = x, x, near + move, near - move  # x twice, for a function that draws random numbers
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        everywhere, differs = np.array([compiled(point) for point in points]), np.True_
        floor = NOTHING * (1 + np.nan_to_num(abs(everywhere[0]), posinf=0).max())
        for run in _call_snapshot, _call_original:
            plain = np.array([_as_stored(routines, run(routines, call, point.copy())) for point in points])
            own = everywhere[:, call * plain.shape[1] : (call + 1) * plain.shape[1]]
            moves = np.nan_to_num([abs(plain[1:] - plain[0]), abs(own[1:] - own[0])], posinf=0).max(axis=(0, 1))
            allowed = TOLERANCE * abs(plain[0]) + 10 * moves + floor
            if not (differs := differs & np.isfinite(plain[0]) & ~(abs(plain[0] - own[0]) <= allowed)).any():
                return None
        return int(differs.argmax())
    return None
