"""nbminimax: minimise h(F_1(x), ..., F_m(x)), where each F_i is a maximum of smooth functions of a few variables."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = [
    "Batch", "Elements", "Huber", "Limit", "Linear", "Norms", "Objective", "Outer", "Quantile", "Result",
    "Solver", "Status", "check_derivatives", "fortran", "minimize", "minimize_many", "plot", "problems", "verify",
]  # fmt: skip

if TYPE_CHECKING:
    from . import fortran, plot, problems
    from ._elements.compiled import Elements
    from ._elements.linear import Linear
    from ._objective.limit import Limit
    from ._objective.objective import Huber, Norms, Objective, Outer, Quantile
    from ._solver.batch import Batch
    from ._solver.checking import check_derivatives
    from ._solver.many import minimize_many
    from ._solver.minimize import minimize
    from ._solver.result import Result, Status
    from ._solver.solver import Solver
    from ._verification.verify import verify

# Names load on first use, so that the command line answers --help without importing SciPy.
_HOMES = {
    "Batch": "_solver.batch",
    "Elements": "_elements.compiled",
    "Huber": "_objective.objective",
    "Limit": "_objective.limit",
    "Linear": "_elements.linear",
    "Norms": "_objective.objective",
    "Objective": "_objective.objective",
    "Outer": "_objective.objective",
    "Quantile": "_objective.objective",
    "Result": "_solver.result",
    "Solver": "_solver.solver",
    "Status": "_solver.result",
    "check_derivatives": "_solver.checking",
    "minimize": "_solver.minimize",
    "minimize_many": "_solver.many",
    "verify": "_verification.verify",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'nbminimax' has no attribute {name!r}")
    module = import_module(f".{_HOMES.get(name, name)}", __name__)
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
