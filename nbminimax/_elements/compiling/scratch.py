"""What functions share that cannot run in two threads at once: those that write to their args, and recursive ones."""

import ctypes
import sys

from ..._native.locks import fork_proof_lock

DEEPEST = 2**19 if sys.platform == "win32" else 2**22  # bytes of stack that a recursion may take: half of the usual

lock = fork_proof_lock()  # one for all, since sets may share their arrays
stack_top = ctypes.c_int64()  # the highest address at which a recursive function has run since the lock was taken
