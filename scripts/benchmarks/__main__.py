"""Measure nbminimax beside its peers and its targets, and write the table and the plot that the manual shows.

    python scripts/benchmarks [PART ...]

With no part, it runs all of them. All figures are printed. Those for users replace their part's earlier ones in
docs/measurements.md.
"""

import re
import sys
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_limits

HEAD = """# Measurements

`python scripts/benchmarks` writes this page. [Benchmarks](benchmarks.md) gives the method and the machine.
Of two times beside a peer, the first is that of nbminimax.

| part | figure | measured | detail |
|---|---|---:|---|
"""
PARTS = (
    "suites", "methods", "fortran", "large", "threads", "groups", "warm_start", "batches", "ipopt", "linear",
    "ill_conditioned", "norms", "arrays", "factorization", "start_up",
)  # fmt: skip
SCRIPTS = Path(__file__).resolve().parents[1]


def main(names: list[str]) -> None:
    if unknown := set(names) - set(PARTS):
        sys.exit(f"unknown part {unknown.pop()}: choose from {', '.join(PARTS)}")
    page, table = SCRIPTS.parent / "docs" / "measurements.md", {part: [] for part in PARTS}
    for line, part in re.findall(r"(?m)^(\| (\w+) \|.*)$", page.read_text()):
        table.get(part, []).append(line)
    for name in names or PARTS:
        table[name], part = [], import_module(f"benchmarks.parts.{name}")
        with threadpool_limits(1):
            for figure in part.figures():
                print(figure, flush=True)
                table[name] += [f"| {name} | {figure.what} | {figure.shown} | {figure.detail} |"] * figure.for_users
        page.write_text(HEAD + "".join(f"{line}\n" for lines in table.values() for line in lines))


if __name__ == "__main__":
    sys.path[0] = str(SCRIPTS)
    main(sys.argv[1:])
