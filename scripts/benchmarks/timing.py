"""Timing the collections beside LSA, a problem beside a peer, and work in a process of its own."""

import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import nbminimax as nm

from .baselines import fastest, geometric_mean, reaches, slowness
from .figures import Figure

ROUNDS = {200: 10, 1000: 3}
REPEATS = 3


class Timed(NamedTuple):
    row: dict[str, Any]
    result: Any
    seconds: float
    lsa: float  # its recorded time, carried over to this machine
    ratios: np.ndarray  # its time over ours, from each round alone

    @property
    def counts(self) -> bool:
        return reaches(self.result.fun, self.row["lsa"]["f"])


def built_in(row: dict[str, Any]) -> nm.problems.Problem:
    return nm.problems.load(row["collection"], row["problem"], row["n"])


def timed(chosen: list[dict[str, Any]], load: Callable[..., Any] = built_in, rounds: int = 1) -> list[Timed]:
    """Load on the host slows a solve more than the calibration, so both take their least time over all rounds."""
    solves = [
        partial(nm.minimize, (problem := load(row)).elements, problem.x0, row["objective"], threads=1) for row in chosen
    ]
    for solve in solves:
        solve(max_iter=1)  # compiles
    factors, seconds = [slowness()], []
    for _ in range(rounds):
        times, results = zip(*map(fastest, solves), strict=True)
        seconds.append(times)
        factors.append(slowness())
    by_round = np.minimum(factors[:-1], factors[1:])
    return [
        Timed(row, result, min(times), min(factors) * row["lsa"]["seconds"], by_round * row["lsa"]["seconds"] / times)
        for row, result, times in zip(chosen, results, np.transpose(seconds), strict=True)
    ]


def over_lsa(what: str, runs: list[Timed], target: str) -> Figure:
    counted = [run for run in runs if run.counts]
    detail = f"on {len(counted)} of {len(runs)}"
    if len(rounds := [geometric_mean(ratios) for ratios in zip(*(run.ratios for run in counted), strict=True)]) > 1:
        detail += f"; single rounds {min(rounds):.2f} to {max(rounds):.2f}, median {np.median(rounds):.2f}"
    return Figure(f"speed over LSA, {what}", geometric_mean([run.lsa / run.seconds for run in counted]), target, detail)


def best_known(runs: list[Timed]) -> int:
    return sum(reaches(run.result.fun, run.row["best_known"]) for run in runs)


class Contest(NamedTuple):
    posed: dict[str, Any]  # the arguments of `minimize`
    peer: Callable[[], Any]  # solves a model that is already built
    value: Callable[[Any], float]  # F, from what that returns


def our_time(posed: dict[str, Any], threads: int = 1) -> tuple[float, nm.Result]:
    nm.minimize(**posed, threads=threads, max_iter=1)  # compiles
    return fastest(lambda: nm.minimize(**posed, threads=threads), REPEATS)


def beside(peer: str, name: str, contest: Contest, target: str = "") -> Figure:
    """The peer's time over ours. That is NaN unless we succeed with an F as low as the peer's."""
    (ours, result), (theirs, found) = our_time(contest.posed), fastest(contest.peer, REPEATS)
    value, detail = contest.value(found), f"{ours:.3g} s and {theirs:.3g} s"
    counts = result.success and reaches(result.fun, value)
    if not (counts and reaches(value, result.fun)):
        detail += f"; F = {result.fun:.7g} and {value:.7g}{'' if result.success else f'; {result.status.name}'}"
    return Figure(f"speed over {peer}, {name}", theirs / ours if counts else np.nan, target, detail)


def linear_fit(A: Any, b: np.ndarray, objective: str, peer: Callable[[], np.ndarray]) -> Contest:
    posed = {"fun": nm.Linear(A, b), "x0": np.zeros(A.shape[1]), "objective": objective}
    return Contest(posed, peer, lambda x: np.linalg.norm(A @ x - b, 1 if objective == "sum_abs" else np.inf))


def in_new_process(code: str) -> Any:
    """What the code assigns to `answer`, and the peak memory in GB."""
    peak = "int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) * 1024e-9"
    script = f"import json, time, numpy as np, nbminimax as nm\n{code}\nprint(json.dumps([answer, {peak}]))"
    return json.loads(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout)
