"""The memory that a solve allows its element sets. They refuse what would outgrow it before they have built it."""

import math
from contextvars import ContextVar
from typing import Any

from .._sparse.cliques import BYTES_PER_SLOT

USUAL_LIMIT = 8e9  # bytes, for calls of `values` and `jacobian`
MOST_ENTRIES = 2**31 - 1  # of a pattern, whose indices have 32 bits
BYTES_PER_SLOPE = 12  # a number and its index

_limit: ContextVar[float | None] = ContextVar("memory_limit", default=None)


class Room:
    """A context in which element sets work for a solve with this `memory_limit`."""

    def __init__(self, limit: float) -> None:
        self.limit = limit

    def __enter__(self) -> None:
        self.token = _limit.set(self.limit)

    def __exit__(self, *raised: Any) -> None:
        _limit.reset(self.token)


def limit() -> float:
    return _limit.get() or USUAL_LIMIT


def most_entries() -> int:
    return int(min(limit() / BYTES_PER_SLOPE, MOST_ENTRIES))


def most_variables() -> int:
    """Of one element. Only a solve needs a dense block over them."""
    return int(min(math.sqrt(2 * (_limit.get() or math.inf) / BYTES_PER_SLOT), MOST_ENTRIES))


def refusal(what: str, advice: str) -> MemoryError:
    return MemoryError(
        f"{what} more than the limit of {limit() / 1e9:.3g} GB. {advice}, or raise options['memory_limit']"
    )


def require_entries(entries: int, bytes_each: int = BYTES_PER_SLOPE) -> None:
    if entries > MOST_ENTRIES:
        raise MemoryError(f"the Jacobian has at least {entries:,} entries, but can have only {MOST_ENTRIES:,}")
    if entries * bytes_each > limit():
        raise refusal(
            f"the Jacobian has at least {entries:,} entries, which take",
            "If many elements share a sum, make that a variable, with a constraint that defines it",
        )


def require_width(element: int, variables: int) -> None:
    if variables > most_variables():
        raise refusal(
            f"element {element} depends on at least {variables} variables, and a dense block over them takes",
            "Split it, give its linear part as Linear",
        )
