"""The choices of method, checked in one place."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from .._elements.linear import MEMORY_LIMIT
from .._inputs import one_of, positive_number, whole_number

METHODS = ("primal-dual", "line-search", "trust-region", "smoothing", "bundle")
HESSIANS = ("auto", "exact", "differences", "quasi-newton")
BARRIERS = ("log", "positive", "bounded")

_FAMILIES = {
    "P1": ("line-search", "log"),
    "P2": ("line-search", "positive"),
    "P3": ("line-search", "bounded"),
    "PL": ("line-search", "log"),
    "PT": ("trust-region", "log"),
    "DI": ("primal-dual", "log"),
    "SM": ("smoothing", None),
    "BM": ("bundle", None),
}
LABELS = {
    f"{family}-{suffix}": (method, barrier, hessian)
    for family, (method, barrier) in _FAMILIES.items()
    for suffix, hessian in (("NM", "differences"), ("VM", "quasi-newton"))
    if (family, suffix) != ("BM", "NM")
}
_METHODS_AND_LABELS = (*METHODS, *LABELS)

_CHOICES = {
    "barrier": BARRIERS,
    "procedure": ("A", "B"),
    "z": ("direct", "iterative"),
    "elimination": ("auto", "schur", "condensed"),
}
_NUMBERS = ("max_step", "mu_start", "mu_min", "memory_limit")
# What each method cannot vary: the one value that it accepts, or None if the option means nothing to it.
_FIXED: dict[str, dict[str, str | None]] = {
    "primal-dual": {"barrier": "log", "procedure": None, "z": "direct"},
    "line-search": {},
    "trust-region": {"z": "direct"},
    "smoothing": {"barrier": None, "z": "direct"},
    "bundle": dict.fromkeys(("barrier", "procedure", "z", "mu_start", "mu_min")) | {"elimination": "auto"},
}


@dataclass(slots=True)
class Settings:
    method: str
    hessian: str
    tol: float
    max_iter: int | None
    time_limit: float
    threads: int | None
    barrier: str = "log"
    procedure: str | None = None
    z: str = "direct"
    elimination: str = "auto"
    max_step: float = math.inf
    mu_start: float = 0.0  # zero leaves the choice to the method
    mu_min: float = 0.0
    memory_limit: float = MEMORY_LIMIT

    def iteration_limit(self, n: int) -> int:
        return 10_000 + 10 * n if self.max_iter is None else self.max_iter

    @property
    def accuracy(self) -> float:
        """The relative accuracy that a success must prove."""
        return max(1e-4 if self.method == "bundle" else 1e-6, 10 * self.tol)


def _read_options(options: Any) -> dict[str, Any]:
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {type(options).__name__}")
    names = (*_CHOICES, *_NUMBERS)
    chosen = {name: value for name, value in options.items() if value is not None or name not in names}
    for name, value in chosen.items():
        if one_of(name, "option", names) in _CHOICES:
            one_of(value, name, _CHOICES[name])
        else:
            chosen[name] = positive_number(value, name)
    return chosen


def read_settings(*choices: Any) -> Settings:
    """Those of `_read`. Most programs make the same ones again and again."""
    try:
        return _remembered(*choices)
    except TypeError:  # which options cause, having no hash
        pass
    return _read(*choices)


def _read(method: Any, hessian: Any, tol: Any, max_iter: Any, time_limit: Any, threads: Any, options: Any) -> Settings:
    chosen = {} if options is None else _read_options(options)
    one_of(hessian, "hessian", HESSIANS)
    if one_of(method, "method", _METHODS_AND_LABELS) in LABELS:
        label, (method, barrier, implied) = method, LABELS[method]
        if hessian not in ("auto", implied):
            raise ValueError(f"method {label} means hessian={implied!r}, which contradicts hessian={hessian!r}")
        if barrier and chosen.setdefault("barrier", barrier) != barrier:
            raise ValueError(
                f"method {label} means barrier={barrier!r}, which contradicts barrier={chosen['barrier']!r}"
            )
        hessian = implied
    for name, only in _FIXED[method].items():
        if name in chosen and chosen[name] != only:
            raise ValueError(
                f"the {method} method " + (f"needs {name}={only!r}" if only else f"has no use for the option {name}")
            )
    if method == "bundle" and hessian not in ("auto", "quasi-newton"):
        raise ValueError("the bundle method needs hessian='quasi-newton'")
    if chosen.get("mu_min", 0) > chosen.get("mu_start", math.inf):
        raise ValueError("mu_min must not exceed mu_start")
    if positive_number(tol, "tol") >= 1:
        raise ValueError(f"tol is a relative accuracy, so it must be below 1, not {tol}")
    return Settings(
        method,
        hessian,
        float(tol),
        None if max_iter is None else whole_number(max_iter, "max_iter", 0),
        math.inf if time_limit is None else 0.0 if time_limit == 0 else positive_number(time_limit, "time_limit"),
        None if threads is None else whole_number(threads, "threads", 1),
        **chosen,
    )


_remembered = lru_cache(16, typed=True)(_read)
