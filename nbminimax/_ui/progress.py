"""Progress on standard error, and tables on standard output."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from rich import box
from rich.console import Console
from rich.markup import escape
from rich.progress import track
from rich.table import Table

T = TypeVar("T")


def tracked(items: Sequence[T], description: str) -> Iterable[T]:
    console = Console(stderr=True)
    return track(items, escape(description), console=console, transient=True) if console.is_terminal else items


def print_table(title: str, header: list[str], rows: list[list[Any]]) -> None:
    table = Table(title=title or None, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(name, justify="left" if name in ("problem", "status", "method") else "right", no_wrap=True)
    for row in rows:
        table.add_row(*map(str, row))
    Console(width=200, highlight=False, markup=False, emoji=False).print(
        table
    )  # wide enough that no number is ever cut
