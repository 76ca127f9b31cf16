"""Code and data never go stale or are freed, and no input from Python spoils memory."""

import gc
import tracemalloc
import warnings
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import nbminimax as nm
from nbminimax._elements.compiling import routines

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = np.ones((4, 2))[:, 0]
SHIFT = 1.0


@pytest.mark.parametrize("cache", [False, True])
def test_a_global_array_that_is_changed_loaded_again_and_freed(monkeypatch, cache):
    """Numba keeps the address of an array that is not contiguous, or above a megabyte."""

    def read():
        return nm.Elements(lambda k, x: x[0] * DATA[-1], 1, cache=cache).values([1])[0]

    for turn in range(3):
        monkeypatch.setitem(globals(), "DATA", np.full((200_000, 2), 2.0)[:, 0])
        assert read() == 2, turn
        DATA[:] = 5
        assert read() == 5
        monkeypatch.undo()
        gc.collect()


def test_old_snapshots_are_let_go(monkeypatch):
    monkeypatch.setattr(routines, "KEPT_BYTES", 0)
    sets = [nm.Elements(lambda k, x, y=y: x[0] * y[0], 1) for y in np.arange(2.0).repeat(200_000).reshape(2, -1)]
    assert [each.values([3])[0] for each in sets * 2] == [0, 3, 0, 3]
    assert sum(bool(program.snapshot.bytes) for program in routines._programs.values()) == 1


@numba.njit("float64(float64)")
def shifted(v):
    return v + SHIFT


@numba.njit("float64(float64)")
def scaled(v):
    return v * SHIFT


ALONE, TABLE = (shifted, 2.0), (shifted, scaled)


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda k, x: ALONE[0](x[0]), ()),
        (lambda k, x: TABLE[k](x[0]), ()),
        (lambda k, x, helper: helper(x[0]), (shifted,)),
    ],
)
def test_helpers_in_tuples_and_args_read_their_globals_again(monkeypatch, fun, args):
    elements = nm.Elements(fun, 1, args=args)
    assert elements.values([1]) == 2
    monkeypatch.setitem(globals(), "SHIFT", 5.0)
    assert elements.values([1]) == 6


NAMED = namedtuple("Helpers", "shift scale")(numba.njit(lambda v: v + 1), numba.njit(lambda v: 3 * v))
BY_KEY, LISTED = NAMED._asdict(), list(NAMED)


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda k, x: NAMED.scale(NAMED.shift(x[0])), ()),
        (lambda k, x, shift, scale: scale(shift(x[0])), tuple(NAMED)),
        (lambda k, x, helpers: helpers[1](helpers[0](x[0])), (tuple(NAMED),)),
    ],
)
def test_helpers_in_tuples_and_args_give_no_warning(fun, args):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = nm.minimize(nm.Elements(fun, 1, args=args), [1], "sum_squares")
    assert not caught and result.x == pytest.approx([-1])


@pytest.mark.parametrize(
    ("fun", "what"),
    [(lambda k, x: BY_KEY["shift"](x[0]), "dict BY_KEY"), (lambda k, x: LISTED[0](x[0]), "list LISTED")],
)
def test_helpers_in_a_dict_or_a_list_are_refused_with_a_remedy(fun, what):
    with pytest.raises(TypeError, match=rf"reads the {what} .* or a namedtuple \(.*test_staleness.py, line \d+\)"):
        nm.Elements(fun, 1).values([1])


@numba.njit
def chebyshev(n, t):
    if n < 2:
        return 1.0 if n == 0 else t
    return 2 * t * chebyshev(n - 1, t) - chebyshev(n - 2, t)


def test_recursion_works_and_cannot_overflow_the_stack():
    elements = nm.Elements(lambda k, x, n: chebyshev(n, x[0]), 1, args=(4,), cache=True)
    with pytest.warns(UserWarning, match="despite cache=True: it is recursive"):
        assert elements.jacobian([0.5])[0, 0] == pytest.approx(-4)
    with pytest.raises(RecursionError):
        elements._with_data((10**9,)).values([0.5])


def series(k, x, t, y, row):
    for j in range(row.size):
        row[j] = np.cos(j * t[k])
    return row @ x - y[k]


def test_threads_never_share_scratch_space():
    t, random = np.linspace(0, 3, 2000), np.random.default_rng(0)
    A = np.cos(np.outer(t, np.arange(8)))
    Y, row = random.normal(size=(12, 8)) @ A.T + random.normal(size=(12, t.size)), np.zeros(8)
    solver = nm.Solver(nm.Elements(series, t.size, args=(t, Y[0], row)), row, "sum_squares", threads=2, max_iter=30)
    right = np.linalg.lstsq(A, Y.T)[0].T
    np.testing.assert_allclose(solver.solve_batch(data=(t, Y, row)).x, right, atol=1e-6)
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(
            lambda y: nm.minimize(nm.Elements(series, t.size, args=(t, y, row)), 0 * row, "sum_squares"), Y
        )
        np.testing.assert_allclose([result.x for result in found], right, atol=1e-6)


def test_a_solver_refuses_elements_that_change_their_form(monkeypatch):
    solver = nm.Solver(nm.Elements(lambda k, x: (x[0], x[0] - 1) if SHIFT is None else x[0], 5), [1.0], "max_abs")
    monkeypatch.setitem(globals(), "SHIFT", None)
    with pytest.raises(ValueError, match="now returns 2 numbers"):
        solver.solve()
    real = nm.Solver(nm.Elements(lambda k, x, z: x[0] - z[k], 12, args=(np.zeros(12),)), [3.0], "max_abs")
    with pytest.raises((TypeError, ValueError), match="complex"):
        real.solve(data=(np.full(12, 1j),))


def long_loop(k, x, turns):
    v = x[:2].copy()
    for _ in range(turns):
        v[0] = np.sin(v[0]) + 1e-3 * v[1]
    return v[0]


def test_the_tape_keeps_within_the_memory_limit():
    def solve(turns):
        return nm.minimize(
            nm.Elements(long_loop, 1, args=(turns,)), [1, 1], bounds=(0, 2), options={"memory_limit": 2e7}
        )

    assert solve(1000).success
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match="tapes.*limit of 0.02 GB"):
            solve(10**6)
        assert tracemalloc.get_traced_memory()[1] < 3e7
    finally:
        tracemalloc.stop()


def test_tapes_grow_on_two_threads_at_once():
    elements = nm.Elements(long_loop, 512, args=(2000,))
    alone = nm.minimize(elements, [1, 1], "sum_squares", threads=1, max_iter=1)
    for _ in range(3):
        assert (nm.minimize(elements, [1, 1], "sum_squares", threads=2, max_iter=1).x == alone.x).all()


def test_what_is_too_large_is_refused_early():
    dense, calls = nm.Elements(lambda k, x: x[k] - x.sum(), 47_000), []
    with pytest.raises(MemoryError, match="element 0 depends on at least 47000 variables"):
        nm.minimize(dense, np.ones(47_000))
    with pytest.raises(MemoryError, match="Jacobian has at least"):
        nm.minimize(nm.Elements(lambda k, x: x[k % 900] - x.sum(), 47_000), np.ones(900), options={"memory_limit": 2e7})
    with pytest.raises(ValueError, match="must be at most 2,147,483,647"):
        nm.Elements(lambda k, x: x[k] - x.sum(), 2**31).values([1])
    with pytest.raises(MemoryError, match="element 1 depends on at least"):
        nm.minimize(lambda x: calls.append(0) or [x[0], np.sum(x**2)], np.ones(30_000))
    assert len(calls) < 1000


@pytest.mark.parametrize("data", [np.array([[1.0, 0], [2, 0], [3, 0]])[:, 0], np.array([1, 2, 3], np.float32)])
def test_args_that_had_to_be_converted_are_read_again(data):
    elements = nm.Elements(lambda k, x, data: x[0] - data[k], 3, args=(data,))
    solver = nm.Solver(elements, [0.0], "sum_squares")
    assert solver.solve().x == pytest.approx([2])
    data[0] = 4
    assert solver.solve().x == pytest.approx([3])
    data[0] = 7
    assert nm.minimize(elements, [0.0], "sum_squares").x == pytest.approx([4])


@pytest.mark.parametrize("span", [1, 86400, 1e6])
def test_a_special_branch_of_a_variable_in_small_units(span):
    def growth(k, x, t, y):
        return x[1] * (t[k] if x[0] == 0 else np.expm1(x[0] * t[k]) / x[0]) - y[k]

    u = np.linspace(0, 1, 15)
    with pytest.warns(UserWarning, match="disagree with its values"):
        result = nm.minimize(nm.Elements(growth, 15, args=(span * u, np.expm1(u))), [0, 1 / span], "sum_squares")
    assert result.success and result.x * span == pytest.approx([1, 1])
