"""The progress of a solve or a batch, on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.progress import MofNCompleteColumn, Progress

LOG_SECONDS = 2.0  # between the lines in a log


class Display:
    """One live line on a terminal, or a line now and then in a log; or else a row for every iteration."""

    def __init__(self, every_iteration: bool) -> None:
        self.every_iteration, self.console, self.due = (
            every_iteration,
            Console(stderr=True, highlight=False, markup=False, soft_wrap=True),
            0.0,
        )
        on_terminal = self.console.is_terminal and not every_iteration
        self.live = (
            Live("starting", console=self.console, transient=True, redirect_stdout=False) if on_terminal else None
        )

    def __enter__(self) -> "Display":
        if self.live:
            self.live.start()
        elif self.every_iteration:
            self.console.print(f"{'iteration':>9} {'F':>18} {'gap':>9} {'mu':>9} {'seconds':>9}")
        return self

    def __exit__(self, *error: object) -> None:
        if self.live:
            self.live.stop()

    def show(self, nit: int, fun: float, gap: float, mu: float, seconds: float) -> None:
        line = f"iteration {nit}: F = {fun:.10g}, gap {gap:.1e}, {seconds:.2f} s"
        if self.every_iteration:
            self.console.print(f"{nit:9d} {fun:18.10e} {gap:9.1e} {mu:9.1e} {seconds:9.3f}")
        elif self.live:
            self.live.update(line)
        elif time.monotonic() >= self.due:
            self.due = time.monotonic() + LOG_SECONDS
            self.console.print(line)

    def finish(self, result: Any) -> None:
        self.console.print(
            f"{result.status} after {result.nit} iterations: F = {result.fun:.10g}, "
            f"gap {result.gap:.1e}, {result.seconds:.2f} s"
        )


@contextmanager
def progress_bar(total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function that counts solved problems. A log gets the bar once, at the end."""
    with Progress(
        *Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True), redirect_stdout=False
    ) as bar:
        task = bar.add_task("solving", total=total)
        yield lambda count: bar.advance(task, count)
