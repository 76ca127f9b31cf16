"""Reading the data, packed or not."""

import gzip
from pathlib import Path


def find(folder: Path, name: str) -> Path | None:
    return next((path for path in (folder / name, folder / f"{name}.gz") if path.is_file()), None)


def lines_of(path: Path) -> list[list[str]]:
    """Each as its words."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as text:
        return [words for line in text if (words := line.split())]
