"""The BLAS and LAPACK routines that SciPy ships, by address."""

import ctypes
from functools import cache

NORMAL, TRANSPOSED, LOWER, UPPER = b"NTLU"  # passed as integers, whose first byte is the letter


@cache
def routine(name: str) -> int:
    from scipy.linalg import cython_blas, cython_lapack

    capsule = cython_blas.__pyx_capi__.get(name) or cython_lapack.__pyx_capi__[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, label(capsule))
