"""Measure nbminimax beside its peers and its targets, and write the table and the plot that the manual shows.

    python scripts/benchmarks [--data FOLDER] [--write] [PART ...]

With no part, it runs all of them. All figures are printed. With --write, those for users replace their part's earlier
ones in docs/measurements.md. The part public_data reads the files in FOLDER.
"""

import argparse
import re
import sys
import time
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_limits

HEAD = """# Measurements

`python scripts/benchmarks --write` writes this page. [Benchmarks](benchmarks.md) gives the method and the machine.
Of two times beside a peer, the first is that of nbminimax.

| part | figure | measured | detail |
|---|---|---:|---|
"""
PARTS = (
    "suites", "methods", "fortran", "large", "threads", "groups", "warm_start", "batches", "ipopt", "control",
    "linear", "ill_conditioned", "norms", "everyday", "arrays", "public_data", "factorization", "start_up",
)  # fmt: skip
SCRIPTS = Path(__file__).resolve().parents[1]
PAGE = SCRIPTS.parent / "docs" / "measurements.md"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    parser.add_argument("--write", action="store_true")
    asked = parser.parse_args()
    if unknown := set(asked.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}: choose from {', '.join(PARTS)}")
    if "public_data" in asked.parts and not asked.data:
        parser.error("the part public_data needs --data")
    for name in asked.parts or [name for name in PARTS if asked.data or name != "public_data"]:
        started, lines = time.perf_counter(), []
        given = {"public_data": [asked.data], "suites": [PAGE.parent / "images" / "speed.png"] * asked.write}
        figures = import_module(f"benchmarks.parts.{name}").figures(*given.get(name, ()))
        with threadpool_limits(1):
            for figure in figures:
                print(figure, flush=True)
                lines += [f"| {name} | {figure.what} | {figure.shown} | {figure.detail} |"] * figure.for_users
        print(f"-- {name} took {time.perf_counter() - started:.0f} s", flush=True)
        if asked.write:
            replace_lines(name, lines)


def replace_lines(name: str, lines: list[str]) -> None:
    table: dict[str, list[str]] = {part: [] for part in PARTS}
    for line, part in re.findall(r"(?m)^(\| (\w+) \|.*)$", PAGE.read_text()):
        table.get(part, []).append(line)
    table[name] = lines
    PAGE.write_text(HEAD + "".join(f"{line}\n" for own in table.values() for line in own))


if __name__ == "__main__":
    sys.path[0] = str(SCRIPTS)
    main()
