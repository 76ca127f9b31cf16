"""A measured figure and its target."""

from functools import partial
from typing import NamedTuple


class Figure(NamedTuple):
    what: str
    measured: float
    target: str = ""  # such as "≥ 3"
    detail: str = ""
    for_users: bool = True

    @property
    def shown(self) -> str:
        if self.measured != self.measured:
            return "not counted"
        return f"{self.measured:,}" if isinstance(self.measured, int) else f"{self.measured:.3g}"

    def __str__(self) -> str:
        relation, _, bound = self.target.partition(" ")
        met = not self.target or (self.measured >= float(bound) if relation == "≥" else self.measured <= float(bound))
        return f"{self.what}: {self.shown}  {self.target}{'' if met else ' MISSED'}  {self.detail}"


Minor = partial(Figure, for_users=False)
