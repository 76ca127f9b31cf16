"""What a success claims, on problems where a run can mislead itself."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import nbminimax as nm

DEGENERATE = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "degenerate.py"))


@pytest.mark.parametrize(
    ("family", "seeds"), [("singular", range(0, 45, 2)), ("no_interior", range(12)), ("not_isolated", range(0, 45, 2))]
)
def test_degenerate_problems_are_solved_without_false_claims(family, seeds):
    outcomes = {seed: DEGENERATE["outcome"](DEGENERATE[family], seed) for seed in seeds}
    assert not {seed: said for seed, said in outcomes.items() if said.startswith(("false", "crash"))}
    others = {seed: said for seed, said in outcomes.items() if said != "solved"}
    assert len(others) <= 1, others


def test_a_singular_fit_says_that_columns_are_dependent():
    s, t = np.linspace(0, 1, 90), np.linspace(0, 1, 30)
    A = np.exp(-((s[:, None] - t) ** 2) / 0.2)
    b = np.sin(3 * s) + 1e-3 * np.random.default_rng(0).normal(size=s.size)
    result = nm.minimize(nm.Linear(A, b), np.zeros(t.size), objective="max_abs")
    assert result.success
    assert "dependent" in result.message


@pytest.mark.parametrize("rate", [900, 3000])
def test_a_rate_that_differences_find_dead_at_the_start(rate):
    t = np.linspace(0, 1, 30)
    y = 2 * np.exp(-t) + np.exp(-8 * t)
    result = nm.minimize(
        lambda x: x[0] * np.exp(-x[1] * t) + x[2] * np.exp(-x[3] * t) - y,
        [1, 0.1, 1, rate],
        "max_abs",
        bounds=(0, np.inf),
    )
    assert result.success and result.fun < 1e-9
