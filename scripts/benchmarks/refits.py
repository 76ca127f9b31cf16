"""Problems that are solved again after every datum has changed by about 1% of itself."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import BSpline
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import nbminimax as nm


def _at_random(random: np.random.Generator, size: int) -> np.ndarray:
    return random.normal(size=size)


def _alike(random: np.random.Generator, size: int) -> np.ndarray:
    return np.full(size, random.choice([-1, 1]))


def _smoothly(random: np.random.Generator, size: int) -> np.ndarray:
    return np.sin(np.linspace(0, 4, size) + random.uniform(0, 2 * np.pi))


class Family(NamedTuple):
    """Its data are a signal plus normal noise of the given size."""

    elements: Callable[[np.ndarray], Any]
    x0: Any
    signal: np.ndarray
    noise: float
    bounds: Any = None
    constraints: Any = ()
    change: Callable[[np.random.Generator, int], np.ndarray] = _at_random  # in percent


def _chain(k: int, x: Any, y: np.ndarray) -> float:
    i = k // 2
    return (x[i] + 0.1 * x[i] ** 3 if k % 2 else x[i + 1] - 0.5 * np.sin(x[i])) - y[k]


def _decay(k: int, x: Any, y: np.ndarray) -> float:
    return x[0] * np.exp(-x[1] * 3 * k / y.size) + x[2] - y[k]


def _rational(k: int, x: Any, y: np.ndarray) -> float:
    t = 2 * k / (y.size - 1) - 1
    return (x[0] + x[1] * t + x[2] * t * t) / (1 + x[3] * t + x[4] * t * t) - y[k]


def _broyden(k: int, x: Any, y: np.ndarray) -> float:
    return (3 - 2 * x[k]) * x[k] - (x[k - 1] if k else 0) - 2 * (x[k + 1] if k + 1 < x.size else 0) + y[k]


def _of(function: Callable[..., float]) -> Callable[[np.ndarray], nm.Elements]:
    return lambda y: nm.Elements(function, y.size, args=(y,))


def _families() -> dict[str, Family]:
    random = np.random.default_rng(0)
    design = random.normal(size=(500, 10))
    linear = Family(partial(nm.Linear, design), np.zeros(10), design @ random.normal(size=10), 1)
    chain = Family(_of(_chain), np.zeros(201), np.zeros(400), 1)
    curve = Family(_of(_decay), [1, 1, 0], 2 * np.exp(-1.3 * np.linspace(0, 3, 200)) + 0.5, 0.05)
    disc = NonlinearConstraint(nm.Elements(lambda k, x: x[0] ** 2 + x[1] ** 2, 1), 0, 5)
    jumps = nm.Linear(sp.diags_array([-1.3, 1.3], offsets=[0, 1], shape=(299, 300)))
    levels = np.repeat(random.normal(size=10), 30)
    t = np.linspace(-1, 1, 501)
    polynomial = Family(partial(nm.Linear, np.polynomial.chebyshev.chebvander(t, 10)), np.zeros(11), abs(t), 0)
    taylor = [1, 1, 0.5, 0, 0]  # from further off, a cold start may end at a local minimum with a pole
    rational = Family(_of(_rational), taylor, np.exp(t), 0)
    wide, tall = random.normal(size=(1000, 100)), random.normal(size=(20_000, 10))
    return {
        "sparse nonlinear chain": chain,
        "the chain within bounds": chain._replace(bounds=Bounds(-1, 1)),
        "curve fit": curve,
        "the curve under a constraint": curve._replace(constraints=disc),
        "linear fit": linear,
        "a linear fit with little noise": linear._replace(noise=0.1),
        "such a fit of 100 variables": Family(partial(nm.Linear, wide), np.zeros(100), wide @ np.ones(100), 0.1),
        "such a fit of 20,000 data": Family(partial(nm.Linear, tall), np.zeros(10), tall @ np.ones(10), 0.1),
        "the linear fit under an equality": linear._replace(constraints=LinearConstraint(np.ones(10), 1, 1)),
        "denoising a signal": Family(lambda y: [nm.Linear(sp.eye_array(300), y), jumps], np.zeros(300), levels, 0.2),
        "a polynomial for abs(t), scaled": polynomial._replace(change=_alike),
        "a polynomial for abs(t), bent": polynomial._replace(change=_smoothly),
        "a polynomial for abs(t), made noisy": polynomial,
        "a rational function for exp, scaled": rational._replace(change=_alike),
        "a rational function for exp, bent": rational._replace(change=_smoothly),
        "square system of equations": Family(_of(_broyden), -np.ones(200), np.ones(200), 0.1),
    }


def _stubborn_families() -> dict[str, Family]:
    knots = np.r_[0, 0, 0, np.linspace(0, 1, 198), 1, 1, 1]
    t = np.linspace(0, 1, 2000)
    spline = partial(nm.Linear, BSpline.design_matrix(t, knots, 3))
    return {
        # The change picks the active pieces anew, and the variables are too many for exchanges.
        "a spline with 200 coefficients and little noise": Family(spline, np.zeros(200), 2 + np.sin(9 * t), 0.02),
        # The coefficients of the best approximation change by as much as their own size.
        "a rational function for exp, made noisy": FAMILIES["a rational function for exp, scaled"]._replace(
            change=_at_random
        ),
    }


FAMILIES = _families()
STUBBORN_FAMILIES = _stubborn_families()


def prepared(family: Family, objective: str, count: int) -> Iterator[tuple[Callable[..., nm.Result], nm.Result]]:
    """For several sets of data: a call that solves for them, and the result for the data before the change."""
    random, fun = np.random.default_rng(1), family.elements(family.signal)
    solver = nm.Solver(fun, family.x0, objective, bounds=family.bounds, constraints=family.constraints, threads=1)
    for _ in range(count):
        y = family.signal + family.noise * random.normal(size=family.signal.size)
        changed = y * (1 + 0.01 * family.change(random, y.size))
        before, after = ([data, None] if isinstance(fun, list) else data for data in (y, changed))
        yield partial(solver.solve, data=after), solver.solve(data=before)


def refits(family: Family, objective: str, count: int) -> list[tuple[nm.Result, nm.Result]]:
    """The results from a warm and from a cold start."""
    return [(solve(warm_start=earlier), solve()) for solve, earlier in prepared(family, objective, count)]


def time_ratio(family: Family, objective: str, count: int) -> tuple[float, float]:
    """Warm over cold, and the cold seconds. The two take turns, so that both meet the same load on the machine."""
    least = [
        np.min([(solve(warm_start=earlier).seconds, solve().seconds) for _ in range(5)], axis=0)
        for solve, earlier in prepared(family, objective, count)
    ]
    warm, cold = np.mean(least, axis=0)
    return warm / cold, cold
