"""Elements and whole collections from Fortran files, unedited. They need gfortran."""

from pathlib import Path

from ._collection import Collection
from ._elements import elements
from ._module import Module
from ._residuals import residuals
from ._toolchain import FortranError

__all__ = ["EXAMPLES", "Collection", "FortranError", "Module", "elements", "residuals"]

#: The folder with TEST14, TEST15, their drivers and a module example: inside an installed package, or beside a
#: checkout.
EXAMPLES = next(
    (p for p in (parent / "fortran_problems" for parent in Path(__file__).parents[1:3]) if p.is_dir()),
    Path("fortran_problems"),
)
