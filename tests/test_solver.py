"""A prepared solver, and batches."""

import os
import pickle
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from stored_functions import decay, decay_gradient

import nbminimax as nm
from nbminimax import Status
from nbminimax._solver import solver as solver_module

T = np.linspace(0, 4, 20)
RANDOM = np.random.default_rng(0)
Y = RANDOM.uniform(1, 3, (40, 1)) * np.exp(-RANDOM.uniform(0.5, 2, (40, 1)) * T) + 0.02 * RANDOM.normal(size=(40, 20))
DESIGN = np.vander(T, 2)
# For each form: the arguments for data y, and those data as `solve` takes them.
FORMS = {
    "Elements": (lambda y: {"fun": nm.Elements(decay, 20, args=(T, y))}, lambda y: (T, y)),
    "given gradients": (lambda y: {"fun": nm.Elements(decay, 20, grad=decay_gradient, args=(T, y))}, lambda y: (T, y)),
    "callable": (lambda y: {"fun": lambda x, y: x[0] * np.exp(-x[1] * T) - y, "args": (y,)}, lambda y: y),
    "Linear": (lambda y: {"fun": nm.Linear(DESIGN, y)}, lambda y: y),
    "list": (
        lambda y: {"fun": [nm.Linear(np.eye(2), 1), nm.Elements(decay, 20, args=(T, y))]},
        lambda y: [None, (T, y)],
    ),
}
SETTINGS = {
    "plain": {},
    "limits": {"bounds": Bounds(0.9, 2), "constraints": LinearConstraint([1, 1], ub=3)},
    "quasi-Newton": {"hessian": "quasi-newton"},
    "published": {"method": "line-search"},
    "few iterations": {"max_iter": 9},
}


def fits(**settings):
    return nm.Solver(nm.Elements(decay, 20, args=(T, Y[0])), [1, 1], "sum_abs", **settings)


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
@pytest.mark.parametrize("form", FORMS)
def test_the_same_bits_as_minimize(form, settings):
    (posed, data), starts = FORMS[form], 1 + 0.1 * np.sin(np.arange(16.0)).reshape(8, 2)
    solver = nm.Solver(x0=[1, 1], objective="sum_abs", **posed(Y[-1]), **settings)
    batch = solver.solve_batch(starts, data=data(Y[:8]))
    for i, (x0, y) in enumerate(zip(starts, Y, strict=False)):
        alone = nm.minimize(x0=x0, objective="sum_abs", **posed(y), **settings)
        for x, *rest in (
            [(r := solver.solve(x0, data=data(y))).x, r.fun, r.success, r.status, r.nit, r.message],
            [batch.x[i], batch.fun[i], batch.success[i], batch.status[i], batch.nit[i], batch.message(i)],
        ):
            assert x.tolist() == alone.x.tolist()
            assert rest == [alone.fun, alone.success, alone.status, alone.nit, alone.message]
    assert solver.solve().fun == nm.minimize(x0=[1, 1], objective="sum_abs", **posed(Y[-1]), **settings).fun


def test_compiled_problems_need_no_python_and_no_particular_threads(monkeypatch):
    monkeypatch.setattr(solver_module, "Solve", None)
    one, three = (fits(threads=threads).solve_batch(data=(T, Y)) for threads in (1, 3))
    assert one.success.all() and one.x.tobytes() == three.x.tobytes() and "40 CONVERGED" in repr(one)


def test_numbers_masks_and_other_types_may_vary(monkeypatch):
    def element(k, x, shift, power, data):
        return (x[0] - shift) ** power - data[1][k] if data[0][k] else 0.0

    solver = nm.Solver(nm.Elements(element, 3, args=(0.0, 1, (np.ones(3, bool), np.zeros(3)))), [9], "max_abs")
    masks, values = [[1, 1, 0], [0, 1, 1]], np.asfortranarray([[0, 2, 50], [50, 7, 9]], np.float32)
    monkeypatch.setattr(solver_module, "Solve", None)
    batch = solver.solve_batch(data=([1, 2], [1, 3], (np.array(masks, bool), values)))
    np.testing.assert_allclose(batch.x, [[2], [4]])


def test_data_that_change_the_pattern():
    def element(k, x, A, b):
        f = -b[k]
        for j in range(len(x)):
            if A[k, j] != 0:
                f += A[k, j] * x[j]
        return f

    b, matrices = np.arange(1.0, 4), np.array([np.eye(3), np.tril(np.ones((3, 3))), np.eye(3)[::-1], 2 * np.eye(3)])
    solver = nm.Solver(nm.Elements(element, 3, args=(np.eye(3), b)), np.zeros(3), "sum_abs")
    expected = [np.linalg.solve(A, b) for A in matrices]
    np.testing.assert_allclose(solver.solve_batch(data=(matrices, b)).x, expected)
    np.testing.assert_allclose([solver.solve(data=(A, b)).x for A in matrices], expected)


@pytest.mark.parametrize("form", ["Elements", "Linear", "callable"])
def test_one_bad_problem_loses_no_other(form):
    (posed, data), spoilt, starts = FORMS[form], Y.copy(), np.ones((40, 2))
    spoilt[3, 5], starts[20, 1] = np.nan, np.inf
    solver = nm.Solver(x0=[1, 1], objective="sum_abs", bounds=Bounds(-9, 9), **posed(Y[0]))
    batch, clean = solver.solve_batch(starts, data=data(spoilt)), solver.solve_batch(data=data(Y))
    assert np.flatnonzero(batch.status == Status.ERROR).tolist() == [3, 20] and np.isnan(batch.x[3]).all()
    assert "nan" in batch.message(3) and "x0[1] is inf" in batch.message(20)
    assert np.array_equal(batch.x[batch.success], clean.x[batch.success]) and batch.success.sum() == 38


def test_an_element_that_raises_in_one_problem():
    def element(k, x, limit):
        if x[0] > limit:
            raise ValueError("too far")
        return (x[0] - 2) ** 2

    batch = nm.Solver(nm.Elements(element, 1, args=(9.0,)), [0]).solve_batch(data=[9, 1, 9])
    assert batch.success.tolist() == [True, False, True] and "too far" in batch.message(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.solve([1, 2, 3]), "x0 must have 2 entries"),
        (lambda s: s.solve(data=(T, Y)), r"data\[1\] must have the shape \(20,\), but has \(40, 20\)"),
        (lambda s: s.solve(data=Y[0]), "tuple of 2"),
        (lambda s: s.solve(data=[T, Y[0]]), "tuple of 2"),
        (lambda s: s.solve(data=(T, "text")), r"data\[1\] must hold numbers"),
        (lambda s: s.solve_batch(data=(T, Y.T)), r"data\[1\] must have the shape \(20,\), or one more axis"),
        (lambda s: s.solve_batch(np.ones((3, 2)), data=(T, Y)), r"data\[1\] has 40, x0 has 3"),
        (lambda s: s.solve_batch(np.ones((2, 3))), r"x0 must have the shape \(2,\)"),
        (lambda s: nm.Solver(lambda x: x**2, [1]).solve(data=1), "no args"),
        (lambda s: nm.Solver([nm.Linear([1, 1], [0, 1])], [1]).solve(data=np.ones(2)), "must be a list"),
    ],
)
def test_a_wrong_shape_names_the_argument(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(fits())


def test_batches_of_none_and_of_one():
    assert fits().solve_batch(data=(T, Y[:0])).x.shape == (0, 2)
    assert fits().solve_batch().fun.tolist() == [fits().solve().fun]


def test_a_solver_pickles_and_threads_may_share_it():
    solver = pickle.loads(pickle.dumps(fits()))
    batch = pickle.loads(pickle.dumps(solver.solve_batch(data=(T, Y))))
    with ThreadPoolExecutor(4) as pool:
        assert [r.fun for r in pool.map(lambda y: solver.solve(data=(T, y)), Y)] == batch.fun.tolist()


def test_the_progress_bar(capfd):
    fits().solve_batch(data=(T, Y), verbose=1)
    out, err = capfd.readouterr()
    assert not out and "40/40" in err


def test_memory_beyond_the_results_does_not_grow():
    def extra(count):
        data, solver = np.broadcast_to(Y[0], (count, 20)), fits(threads=1)
        tracemalloc.start()
        solver.solve_batch(data=(T, data))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - 5 * 8 * count

    extra(10)
    assert extra(20_000) < extra(2000) + 50_000


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c(threads):
    problem = nm.problems.load("test14", 1, 20_000)  # would take minutes
    nm.Solver(problem.elements, problem.x0, "sum", max_iter=1).solve_batch()
    solver = nm.Solver(problem.elements, problem.x0, "sum", threads=threads)
    timer = threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            solver.solve_batch(np.tile(problem.x0, (50, 1)))
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)


RADIUS = 4.0


def test_a_batch_reads_the_globals_of_constraints_again(monkeypatch):
    inside = NonlinearConstraint(nm.Elements(lambda k, x: x[0] ** 2 - RADIUS**2, 1), -np.inf, 0)
    solver = nm.Solver(nm.Linear([[1.0]], [5.0]), [0.5], "max_abs", constraints=inside)
    monkeypatch.setitem(globals(), "RADIUS", 1.0)
    np.testing.assert_allclose(solver.solve_batch(data=[[6.0], [7.0]]).x, 1, rtol=1e-7)


def test_data_that_make_real_elements_complex_are_refused():
    solver, z = nm.Solver(nm.Elements(lambda k, x, z: x[0] - z[k], 4, args=(np.zeros(4),)), [3], "max_abs"), [1j] * 4
    with pytest.raises(TypeError, match="now returns complex numbers"):
        solver.solve(data=z)
    assert "complex" in solver.solve_batch(data=[z, z]).message(1)
