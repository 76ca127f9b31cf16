"""Compiling, and starting from the cache."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..baselines import fastest
from ..figures import Figure, Minor
from ..timing import in_new_process


def figures() -> Iterator[Figure]:
    def command(*words: str, **environment: str) -> Callable[[], Any]:
        return lambda: subprocess.run(
            [sys.executable, "-m", "nbminimax", *words], env=os.environ | environment, capture_output=True, check=True
        )

    with tempfile.TemporaryDirectory() as empty:
        yield Figure(
            "first `solve test14:4`, on an empty cache, s",
            fastest(command("solve", "test14:4", NBMINIMAX_CACHE=empty), 1)[0],
        )
    yield Figure("cached `solve test14:4`, s", fastest(command("solve", "test14:4"))[0], "≤ 1.5")
    yield Minor("`--help`, s", fastest(command("--help"))[0], "≤ 0.3")
    example = re.search(r"```python\n(.*?)```", (Path(__file__).parents[3] / "README.md").read_text(), re.DOTALL)[1]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "example.py").write_text(example)
        scripts = [f"{folder}/example.py"], ["-c", "import scipy.optimize"]
        turns = [
            [fastest(partial(subprocess.run, [sys.executable, *words], check=True), 1)[0] for words in scripts]
            for _ in range(8)
        ]
    whole, imports = np.min(turns, axis=0)
    what = "the README's example as a cached script, s beyond importing `scipy.optimize`"
    yield Figure(what, whole - imports, "≤ 0.5", f"{whole:.2f} s and {imports:.2f} s")
    new = (
        "nm.minimize(nm.Elements(lambda k, x, t: x[0] * np.exp(x[1] * t[k]) - t[k], "
        "50, args=(np.linspace(0, 1, 50),)), [1, 0], 'sum_abs')"
    )
    seconds = min(
        in_new_process(f"t = time.perf_counter(); {new}; answer = time.perf_counter() - t")[0] for _ in range(2)
    )
    yield Figure("a new element function compiled and solved, s", seconds, "≤ 5")
