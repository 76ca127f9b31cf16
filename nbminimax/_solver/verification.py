"""What `verify` returns. Stored verdicts name this module."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Verdict:
    """The outcome of `verify`. It is true if the result passes, and prints why if it does not."""

    faults: tuple[str, ...]
    fun: float
    gap: float
    optimality: float
    violation: float

    @property
    def ok(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return "; ".join(self.faults) or f"the optimality conditions hold: F = {self.fun:.10g}, gap {self.gap:.1e}"
