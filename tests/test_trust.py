"""Truthful results, and a solver that behaves inside a larger program."""

import gc
import os
import shutil
import signal
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import stress
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds

import nbminimax as nm
from nbminimax import Status
from nbminimax._native import threads
from nbminimax._solver import derivatives

VALLEY = nm.problems.load("test15", 1, 200)  # takes hundreds of iterations


def valley(**more):
    return nm.minimize(VALLEY.elements, VALLEY.x0, "max_abs", **more)


@pytest.mark.parametrize("warm", [False, True])
def test_a_slice_of_the_stress_test(warm):
    outcomes = [stress.outcome(seed, warm) for seed in range(300)]
    assert set(outcomes) <= {"solved", "no reference"} and outcomes.count("solved") >= 298


@pytest.mark.parametrize("seed", [475, 1041])
def test_units_that_start_far_too_short_grow(seed):
    assert stress.outcome(seed) == "solved"


def minimum(p, factor=1.0, units=1.0):
    fun, x0, problem = stress.posed(p, factor, units)
    result = nm.minimize(fun, x0, **problem)
    assert result.success
    return result.fun / factor


@settings(deadline=None, max_examples=40, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.floats(-10, 10), st.randoms(use_true_random=False))
def test_a_convex_answer_survives_rewriting_the_problem(seed, exponent, random):
    p = stress.random_problem(seed)
    (m, n), expected = p.A.shape, minimum(p)
    order, shift = random.sample(range(m), m), np.array([random.uniform(-5, 5) for _ in range(n)])

    def rows(chosen):
        return replace(p, A=p.A[chosen], b=p.b[chosen], Q=p.Q[chosen], groups=p.groups[chosen])

    limits = {
        "lower": p.lower - shift,
        "upper": p.upper - shift,
        "least": p.least - p.C @ shift,
        "most": p.most - p.C @ shift,
    }
    shifted = replace(p, A=p.A + p.Q * shift, b=p.b - p.A @ shift - p.Q @ shift**2 / 2, x0=p.x0 - shift, **limits)
    units = np.array([10 ** random.uniform(-6, 6) for _ in range(n)])
    for value in (
        minimum(rows(order)),
        minimum(rows(2 * order)),
        minimum(p, 10**exponent),
        minimum(shifted),
        minimum(p, 1.0, units),
    ):
        assert stress.agrees(value, expected)


@pytest.mark.parametrize("factor", [1e-9, 1, 1e9])
def test_verify_rejects_what_is_not_optimal(factor):
    def fun(x):
        return factor * np.array([x[0] ** 2 + x[1] ** 2, (x[0] - 2) ** 2 + x[1] ** 2])

    def moved(x):
        return result | {"x": x, "fun": fun(x).max()}

    result = nm.minimize(fun, [3, 3])
    assert nm.verify(fun, result)
    assert "gap" in str(nm.verify(fun, moved([1.001, 0])))
    assert "variable 1" in str(nm.verify(fun, moved([1, 0.01])))
    assert "not admissible" in str(nm.verify(fun, result | {"multipliers": [0, 0]}))
    assert "but F(x) is" in str(nm.verify(fun, result | {"fun": 0.9 * result.fun}))
    assert "outside its bounds" in str(nm.verify(fun, result, bounds=Bounds(2, 3)))


def test_a_hidden_kink_is_not_called_a_success_away_from_the_minimum():
    result = nm.minimize(
        nm.Elements(lambda k, x: 10 * abs(x[1] - x[0] ** 2) + (x[0] - 1) ** 2, 1), [-1.2, 1], max_iter=500
    )
    assert result.fun < 1e-6 if result.success else result.status in (Status.STALLED, Status.ITERATION_LIMIT)


@pytest.mark.parametrize("method", ["primal-dual", "line-search", "bundle"])
def test_an_early_end_returns_the_best_point(method):
    seen = []
    result = valley(
        method=method, max_iter=40, callback=lambda intermediate_result: seen.append(intermediate_result.fun)
    )
    assert (result.status, result.nit, result.success) == (
        Status.ITERATION_LIMIT,
        40,
        False,
    ) and "max_iter" in result.message
    assert result.fun == min(seen) == abs(VALLEY.elements.values(result.x)).max()
    assert valley(method=method, time_limit=0).status == Status.TIME_LIMIT


def test_a_callback_can_stop_the_run():
    def stop(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    assert [(r.status, r.nit) for r in (valley(callback=stop), valley(callback=lambda x: x.shape == (200,)))] == [
        (Status.STOPPED, 3),
        (Status.STOPPED, 1),
    ]


@pytest.mark.parametrize("plain", [False, True])
def test_ctrl_c(plain):
    problem = nm.problems.load("test14", 1, 20_000)  # would take minutes
    fun = problem.elements.values if plain else problem.elements
    nm.minimize(fun, problem.x0, "sum", max_iter=1)
    timer = threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            print(nm.minimize(fun, problem.x0, "sum", time_limit=60))
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)


def test_the_same_bits_from_any_threads(monkeypatch):
    monkeypatch.setattr(derivatives, "COSTLY_SWEEP", 0)
    problems = [nm.problems.load("test15", number, 1000) for number in (4, 16, 9, 4)]

    def solve(problem, threads=1):
        return nm.minimize(problem.elements, problem.x0, "sum_abs", threads=threads).x.tobytes()

    with ThreadPoolExecutor(4) as pool:
        assert (
            list(map(solve, problems)) == list(pool.map(solve, problems)) == [solve(problem, 3) for problem in problems]
        )


def test_threads_share_a_tall_dense_fit_and_change_no_bit(monkeypatch):
    shared, run_parts = [], threads.run_parts
    monkeypatch.setattr(threads, "run_parts", lambda *job: shared.append(job[1]) or run_parts(*job))
    random = np.random.default_rng(0)
    fit = nm.Linear(random.normal(size=(9001, 60)), random.normal(size=9001))
    one, three = (nm.minimize(fit, np.zeros(60), "sum_abs", threads=count) for count in (1, 3))
    assert set(shared) == {8} and one.x.tobytes() == three.x.tobytes()
    assert one.nit < 20 and nm.verify(fit, one, "sum_abs")


def test_threads_report_the_first_element_that_fails(monkeypatch):
    def fragile(k, x):
        if x[0] != 1 and k in (2999, 3000, 5000):
            raise ValueError("no value here")
        return x[0] ** 2

    monkeypatch.setattr(derivatives, "COSTLY_SWEEP", 0)
    for _ in range(20):
        with pytest.raises(ValueError, match="no value here") as raised:
            nm.minimize(nm.Elements(fragile, 6000), [1.0], threads=2)
        assert raised.value.__notes__ == ["raised by element 2999"]


def test_ten_thousand_solves_leak_nothing():
    def resident():
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    def solve(times):
        for i in range(times):
            fun = (
                nm.Elements(stress.quadratic, 3, args=(np.eye(3), np.full(3, i % 7), np.eye(3)))
                if i % 10
                else lambda x: (x - 1) ** 2
            )
            assert nm.minimize(fun, np.ones(3)).success

    solve(1000)
    before = resident()
    solve(10_000)
    assert resident() - before < 1e6


def test_a_dense_factor_is_refused_before_it_is_allocated():
    n = 200_000
    elements = nm.Elements(lambda k, x: x.sum() ** 2 if k == 7 else x[k], n)
    elements.values(np.ones(n))
    tracemalloc.start()
    with pytest.raises(MemoryError, match="element 7 depends on at least 200000 variables.*limit of 8 GB"):
        nm.minimize(elements, np.ones(n))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8


def test_the_cache_follows_edits_and_the_package_is_never_written(tmp_path):
    package = shutil.copytree(
        Path(nm.__file__).parent, tmp_path / "nbminimax", ignore=shutil.ignore_patterns("__pycache__")
    )
    files = sorted(package.rglob("*"))

    def logarithm_of_four(cache):
        code = "import numpy as np; from nbminimax._sparse.vectors import sum_logs; print(sum_logs(np.array([4.0])))"
        done = subprocess.run(
            [sys.executable, "-B", "-c", code],
            cwd=tmp_path,
            env=os.environ | {"NBMINIMAX_CACHE": cache},
            capture_output=True,
            text=True,
            check=True,
        )
        return round(float(done.stdout), 3), "compiling" in done.stderr

    cache, source = str(tmp_path / "cache"), package / "_sparse" / "vectors.py"
    assert [logarithm_of_four(cache) for _ in range(2)] == [(1.386, True), (1.386, False)]
    source.write_text(source.read_text().replace("math.log(2.0)", "1.0"))
    assert logarithm_of_four(cache) == (2.0, True)
    for stored in Path(cache).rglob("*.o"):
        stored.write_bytes(stored.read_bytes()[:100])
    assert logarithm_of_four(cache) == logarithm_of_four(str(source / "not a folder")) == (2.0, True)
    assert sorted(package.rglob("*")) == files
