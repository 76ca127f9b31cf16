"""NumPy inside element functions: stand-ins for what Numba lacks, or hands to BLAS, where a tape cannot follow.

They are plain loops, compiled like the user's own code, so none of them needs a rule for its derivatives.
"""

from . import algebra, building, functions, products, reductions  # noqa: F401 (they register their stand-ins)
from .rewriting import Compiler

__all__ = ["Compiler"]
