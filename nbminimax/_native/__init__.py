"""How the core becomes machine code, and how Python shares memory with it. Nothing here knows about optimisation.

A `kernel` is a Numba function over numbers, flat arrays and `Record`s. It counts no references, and only a `builder`
allocates, so its machine code needs nothing from Numba at run time and is loaded from disk without importing it.
"""

from .deferred import seldom
from .kernels import Aborted, Callback, Service, builder, kernel, reduction, verbatim
from .memory import Memory, ints, longs, reals
from .primitives import bits, call_fortran, fma, from_bits, invoke, short
from .records import Ints, Longs, Reals, Record, filled, record

__all__ = [
    "Aborted", "Callback", "Ints", "Longs", "Memory", "Reals", "Record", "Service", "bits", "builder", "call_fortran",
    "filled", "fma", "from_bits", "ints", "invoke", "kernel", "longs", "reals", "record", "reduction", "seldom",
    "short", "verbatim",
]  # fmt: skip
