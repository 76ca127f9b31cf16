"""The BLAS and LAPACK routines that SciPy ships, by address."""

import ctypes
from functools import cache
from typing import Any

NORMAL, TRANSPOSED, LOWER, UPPER = b"NTLU"  # passed as integers, whose first byte is the letter


def capsule_of(name: str) -> Any:
    """None if SciPy has no such routine."""
    from scipy.linalg import cython_blas, cython_lapack

    return cython_blas.__pyx_capi__.get(name) or cython_lapack.__pyx_capi__.get(name)


def declaration(capsule: Any) -> bytes:
    """The routine's type, in C."""
    return ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)


@cache
def routine(name: str) -> int:
    if not declaration(capsule_of("dscal")).startswith(b"void (int *,"):
        raise RuntimeError(
            "this SciPy's BLAS does not take 32-bit integers, which nbminimax passes to it: "
            "upgrade nbminimax, or install one of SciPy's standard builds"
        )
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule_of(name), declaration(capsule_of(name)))
