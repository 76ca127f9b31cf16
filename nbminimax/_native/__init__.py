"""How the core becomes machine code, and how Python shares memory with it. Nothing here knows about optimisation.

A `kernel` is a Numba function over numbers, flat arrays and `Record`s. It cannot allocate or count references,
so its machine code needs nothing from Numba at run time and is loaded from disk without importing it.
"""

from .kernels import Aborted, Callback, kernel, reduction, verbatim
from .primitives import bits, call_fortran, fma, from_bits, invoke, short
from .records import Ints, Longs, Reals, Record, filled, record

__all__ = [
    "Aborted", "Callback", "Ints", "Longs", "Reals", "Record", "bits", "call_fortran", "filled", "fma", "from_bits",
    "invoke", "kernel", "record", "reduction", "short", "verbatim",
]  # fmt: skip
