"""What keeps an element function from being differentiated, in its author's words, and the way around it."""

from typing import Any

FOREIGN, SINGLE, WRITE, MEMORY = "foreign", "single", "write", "memory"

_EXPLANATIONS = {
    FOREIGN: (
        "it calls a routine outside Python",
        "Write that step with arithmetic, loops and NumPy's elementary functions, or give grad",
    ),
    SINGLE: ("it rounds to single precision", "Use float64 throughout"),
    WRITE: ("it writes to x", "Work on a copy, as in v = x[:3].copy()"),
    MEMORY: ("its value depends on earlier calls, or on the bits of a number", "Compute it from x and args alone"),
}
_THROUGH_LAPACK = {"roots", "cov", "corrcoef", "polyfit"}


def foreign_name(function: Any) -> str | None:
    """The name of a function whose compiled form calls a library, which no tape can follow."""
    name = getattr(function, "__name__", type(function).__name__)
    module = getattr(function, "__module__", None) or type(getattr(function, "__self__", function)).__module__
    compiled = hasattr(function, "argtypes") or hasattr(function, "native_name")
    library = module.startswith(("numpy.linalg", "numpy.random", "random", "scipy", "cffi"))
    return name if compiled or library or (module.startswith("numpy") and name in _THROUGH_LAPACK) else None


def explain(kind: str, noted: dict[str, str], function: Any) -> str:
    """`noted` has the places that the compiler saw. Without one, the function's first line has to do."""
    code, (what, way) = getattr(function, "py_func", function).__code__, _EXPLANATIONS[kind]
    return f"{noted.get(kind) or f'{what} ({code.co_filename}, line {code.co_firstlineno})'}. {way}"
