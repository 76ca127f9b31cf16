"""Kernels whose short loops are written out, so that their numbers stay in registers."""

import linecache
from collections.abc import Iterable
from typing import Any

from .kernels import Kernel, kernel


def written_out(module: str, name: str, signature: str, body: list[str], **named: Any) -> Kernel:
    """The kernel with these lines, which see only what is `named`. Each variant needs a name of its own."""
    lines, path = [f"{line}\n" for line in (f"def {name}{signature}:", *indented(body))], f"<{module}.{name}>"
    linecache.cache[path] = 0, None, lines, path  # for tracebacks and the debugger
    scope: dict[str, Any] = named | {"__name__": module}
    exec(compile("".join(lines), path, "exec"), scope)
    return kernel(scope[name])


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]
