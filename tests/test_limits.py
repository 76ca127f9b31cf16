"""`Limit`, and new bounds and limits for a prepared `Solver`."""

import pickle

import losses
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from fits import FORTRAN, KINDS, X0, T, Y, readings, residuals
from losses import Loss
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import nbminimax as nm
from nbminimax._solver import solver as solver_module

A, B = readings()
ZERO, EYE, FIT = np.zeros(4), np.eye(4), Loss("sum_squares", A, B)


def reference(objective, *limits):
    return objective.value(losses.by_clarabel([objective], limits)())


def solve(objective, *limits, **more):
    fun, name = objective.posed()
    constraints = [nm.Limit(*loss.posed(), most) for loss, most in limits]
    result = nm.minimize(fun, np.zeros(objective.A.shape[1]), name, constraints=constraints, **more)
    assert result.success and nm.verify(fun, result, name, constraints=constraints)
    return result


def test_a_slice_of_the_stress_test():
    outcomes = [losses.outcome(seed, limited=True) for seed in range(91)]
    assert outcomes.count("solved") >= 82 and not any(kind.startswith(("false", "crash")) for kind in outcomes)


def test_a_squared_hinge_does_not_push_x_out_for_ever():
    assert losses.outcome(841, limited=True) == "solved"


def test_a_huge_x_does_not_excuse_a_violation():
    """A squared hinge pushes x out along directions that the limit leaves free, until rounding hides the limit."""
    assert not losses.outcome(4068, limited=True).startswith(("false", "crash"))


@pytest.mark.parametrize("kind", losses.KINDS)
def test_the_multiplier_is_the_rate_at_which_f_falls(kind):
    loss = Loss(kind, EYE, ZERO, 0.3, {"norm": 4}.get(kind, 1 + ("norms" in kind or "blocks" in kind)))
    result, (above, below) = solve(FIT, (loss, 1.0)), (solve(FIT, (loss, 1 + h)).fun for h in (1e-3, -1e-3))
    assert result.fun == pytest.approx(reference(FIT, (loss, 1.0)), rel=1e-6) and result.x.shape == (4,)
    assert result.constraint_multipliers == [pytest.approx((below - above) / 2e-3, rel=1e-3)]
    assert loss.value(result.x) == pytest.approx(1, rel=1e-7) and result.constr_violation < 1e-8


@pytest.mark.parametrize("kind", ["sum_abs", "huber", "sum_squares", "norm"])
@pytest.mark.parametrize("factor", [1e-16, 1e14])
def test_the_units_of_a_limit_do_not_matter(kind, factor):
    loss = Loss(kind, EYE, ZERO, 0.3, 4 if kind == "norm" else 1)
    (linear, objective), expected = loss.posed(factor), solve(FIT, (loss, 1.0))
    for fun in (linear, lambda x: linear.values(x)):
        result = nm.minimize(nm.Linear(A, B), ZERO, "sum_squares", constraints=nm.Limit(fun, objective, factor))
        assert result.success and result.fun == pytest.approx(expected.fun, rel=1e-7)
        assert factor * result.constraint_multipliers[0] == pytest.approx(expected.constraint_multipliers[0], rel=1e-4)


@pytest.mark.parametrize("most", [0, -0.5])
def test_nor_do_they_if_its_terms_cancel(most):
    def limit(factor):
        return nm.Limit([nm.Linear(factor * EYE)] * 2, ["sum", nm.Norms(4)], factor * most)

    results = {f: nm.minimize(nm.Linear(A, B), ZERO, "sum_abs", constraints=limit(f)) for f in (1, 1e-16, 1e14)}
    for factor, result in results.items():
        assert result.success and result.fun == pytest.approx(results[1].fun, rel=1e-7)
        assert nm.verify(nm.Linear(A, B), result, "sum_abs", constraints=limit(factor))


def test_a_misfit_near_rounding_gives_no_false_success():
    M, sparse = np.random.default_rng(0).normal(size=(12, 30)), np.r_[1.0, -2, np.zeros(28)]
    limit = nm.Limit(nm.Linear(M, M @ sparse), nm.Huber(0.3), 1e-24)
    result = nm.minimize(nm.Linear(np.eye(30)), np.zeros(30), "sum_abs", constraints=limit, max_iter=300)
    assert result.fun == pytest.approx(3) or not result.success


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("objective", "most"), [("sum_abs", 3.0), ("max", 0.2), (nm.Norms(T.size), 1.2)])
def test_nonlinear_elements_under_a_limit(kind, objective, most):
    value = {"sum_abs": lambda f: abs(f).sum(), "max": lambda f: f}.get(objective, np.linalg.norm)
    holds = {"type": "ineq", "fun": lambda x: most - value(residuals(x))}
    peer = scipy.optimize.minimize(
        lambda x: x[1] - x[0] / 2, [3, 1.5], bounds=[(1, 9)] * 2, constraints=holds, tol=1e-12
    )
    problem = {"constraints": nm.Limit(**KINDS[kind](T, Y), objective=objective, at_most=most), "bounds": (1, 9)}
    result = nm.minimize(nm.Linear([-0.5, 1]), X0 + 1, **problem)
    assert result.success and result.fun == pytest.approx(peer.fun, rel=1e-6)
    assert nm.verify(nm.Linear([-0.5, 1]), result, **problem)


def test_sets_beside_a_limit_see_only_x(tmp_path):
    (tmp_path / "cubes.f").write_text(FORTRAN)
    cubes, seen = nm.fortran.elements(tmp_path / "cubes.f", 3), []

    def same(x):
        return x[:3] ** 3 + x[:3] - x[-1] - [1, 2, 3]

    for objective, limited in ((cubes, nm.Linear(EYE)), (nm.Linear(EYE, 2), cubes)):
        results = [
            nm.minimize(f, ZERO, "sum_squares", constraints=nm.Limit(c, "sum_abs", 1), callback=seen.append)
            for f, c in ((objective, limited), [same if each is cubes else each for each in (objective, limited)])
        ]
        assert results[0].success and results[0].fun == pytest.approx(results[1].fun, rel=1e-7)
    assert {x.shape for x in seen} == {(4,)}


def test_a_list_of_terms_with_complex_elements_among_other_constraints():
    limit = nm.Limit([nm.Linear([[1, 1j]]), nm.Linear(np.eye(2))], ["max_abs", "sum_squares"], 2)  # r + r² ≤ 2
    constraints = [LinearConstraint([1, 0], ub=9), limit, LinearConstraint([0, 1], ub=0.6)]
    result = nm.minimize(nm.Linear([-1, -1]), [0, 0], constraints=constraints)
    np.testing.assert_allclose(
        [*result.x, *map(np.sum, result.constraint_multipliers)], [0.8, 0.6, 0, 5 / 12, 0.25], atol=1e-6
    )


def test_norms_that_vanish_under_a_budget_come_back_in_a_warm_start():
    fit, groups = Loss("sum_squares", *readings(40, 12)), Loss("sum of norms", np.eye(12), np.zeros(12), size=3)
    tight = solve(fit, (groups, 3.0))
    assert (np.linalg.norm(tight.x.reshape(4, 3), axis=1) < 1e-6).sum() >= 2
    for most in (3.01, 30.0):
        warm = solve(fit, (groups, most), warm_start=tight)
        assert warm.fun == pytest.approx(reference(fit, (groups, most)), rel=1e-6)
    assert nm.minimize(nm.Linear(fit.A, fit.b), None, "sum_squares", warm_start=tight).success


@pytest.mark.parametrize("shape", ["wide", "tall", "sparse"])
def test_the_least_norm_within_a_large_misfit(shape):
    random, (m, n) = np.random.default_rng(0), {"wide": (30, 120), "tall": (900, 50), "sparse": (500, 500)}[shape]
    M = sp.csr_array(sp.eye_array(n) + 0.5 * sp.eye_array(n, k=1)) if shape == "sparse" else random.normal(size=(m, n))
    b = M @ (random.normal(size=n) * (random.random(n) < 0.1)) + 0.01 * random.normal(size=m)
    l1, misfit = Loss("sum_abs", sp.eye_array(n), np.zeros(n)), (Loss("norm", M, b, size=m), 0.015 * m**0.5)
    assert solve(l1, misfit).fun == pytest.approx(reference(l1, misfit), rel=1e-6)


@pytest.mark.parametrize("objective", ["sum_abs", "sum_squares", nm.Norms(2), nm.Huber(1)])
def test_limits_of_zero_and_infinity(objective):
    solver = nm.Solver(nm.Linear(EYE, 1), ZERO, "sum_squares", constraints=nm.Limit(nm.Linear(EYE[:2]), objective, 0.5))
    none, free = solver.solve(limits=[0]), solver.solve(limits=[np.inf])
    np.testing.assert_allclose([none.x, free.x], [[0, 0, 1, 1], [1, 1, 1, 1]], atol=1e-7)
    assert none.success and free.success and free.constraint_multipliers == [0] and 0 < solver.solve().fun < 2


@pytest.mark.parametrize("objective", ["max_abs", "sum_abs", nm.Norms(60)])
def test_a_limit_that_cannot_be_met(objective):
    result = nm.minimize(nm.Linear(EYE), ZERO, "sum_abs", constraints=nm.Limit(nm.Linear(A, B), objective, 0.5))
    assert (
        result.status == nm.Status.INFEASIBLE
        and "constraints[0]" in result.message
        and "limit of 0.5" in result.message
    )


def test_verify_measures_the_limit_and_its_multiplier():
    result = solve(FIT, (Loss("sum_abs", EYE, ZERO), 2.0))

    def verdict(result, most):
        return nm.verify(nm.Linear(A, B), result, "sum_squares", constraints=nm.Limit(nm.Linear(EYE), "sum_abs", most))

    assert "constraints[0] is violated by 0.1" in str(verdict(result, 1.9)) and "the gap is" in str(
        verdict(result, 2.1)
    )
    assert "multiplier of constraints[0]" in str(verdict(result | {"constraint_multipliers": [1.0]}, 2))
    assert "no multipliers for these limits" in str(verdict(solve(FIT), 9))


def problem(bounds=(-1, 2), limits=((-1, 1), 3.0, (1, 1), 2.0)):
    constraints = [
        LinearConstraint(A[:3], *limits[0]),
        nm.Limit(nm.Linear(EYE), "sum_abs", limits[1]),
        NonlinearConstraint(nm.Linear([1, 1, 1, 1]), *limits[2]),
        nm.Limit(nm.Linear(EYE), nm.Norms(4), limits[3]),
    ]
    return {"fun": nm.Linear(A, B), "x0": ZERO, "objective": "sum_abs", "bounds": bounds, "constraints": constraints}


def test_new_bounds_and_limits_need_no_new_structure(monkeypatch):
    solver, bounds, limits = nm.Solver(**problem()), (0, 0.5), [([-2, -3, -4], 2), 2.0, (0.9, 0.9), 0.7]
    first, fresh = solver.solve(), nm.minimize(**problem(bounds, limits))
    monkeypatch.setattr(solver_module, "Structure", None)
    moved = solver.solve(bounds=bounds, limits=limits)
    assert moved.success and moved.x.tolist() == fresh.x.tolist() and moved.fun > first.fun
    assert solver.solve(limits=[None] * 4).x.tolist() == first.x.tolist()


def test_bounds_and_limits_may_change_their_kind():
    solver = pickle.loads(pickle.dumps(nm.Solver(**problem(None))))
    first, bounds, limits = (
        solver.solve(),
        Bounds([0.1, -9, -9, -9], [0.1, 9, 9, np.inf]),
        [(-np.inf, 0), np.inf, (0, 2), 1.0],
    )
    moved = solver.solve(bounds=bounds, limits=limits)
    assert moved.success and moved.x.tolist() == nm.minimize(**problem(bounds, limits)).x.tolist()
    assert solver.solve().x.tolist() == first.x.tolist()


@pytest.mark.parametrize("objective", ["max_abs", "sum_abs"])
def test_a_batch_shares_its_limits_or_has_one_for_each_problem(objective):
    constraints = [nm.Limit(nm.Linear(EYE), objective, 9), LinearConstraint([1, -1, 0, 0], -9, 9)]
    solver, data = nm.Solver(nm.Linear(A, B), ZERO, "sum_abs", constraints=constraints), np.outer([1, 2, 3], B)
    shared = solver.solve_batch(data=data, bounds=(-1, 1.5), limits=[2.0, (0.1, 1)])
    each = solver.solve_batch(bounds=(-1, np.outer([1, 2, 3], np.ones(4))), limits=[[1, -1, 3], ([0.1, 0.2, 0.3], 1)])
    assert shared.x[2].tolist() == solver.solve(data=data[2], bounds=(-1, 1.5), limits=[2.0, (0.1, 1)]).x.tolist()
    assert each.x[2].tolist() == solver.solve(bounds=(-1, 3), limits=[3, (0.3, 1)]).x.tolist()
    assert shared.success.all() and each.success.tolist() == [True, False, True] and "cannot be met" in each.message(1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: nm.Limit(nm.Linear(A), "max", np.nan), "at_most is nan"),
        (lambda: nm.Limit(nm.Linear(A), "max", [1, 2]), "at_most must be one real number"),
        (lambda: nm.Limit(nm.Linear(A), nm.Objective([0], outer=nm.Outer(sum, np.exp, np.exp)), 1), "outer"),
        (lambda: solve(FIT, (FIT, -1)), r"constraints\[0\] cannot be met: its objective is never negative"),
        (lambda: solve(FIT, (FIT._replace(kind="l2"), 1)), r"unknown objective of constraints\[0\] 'l2'"),
        (lambda: solve(FIT, (FIT._replace(b=np.nan * B), 1)), r"element 0 of constraints\[0\] is nan"),
        (lambda: solve(FIT, (FIT, 1), method="P1-NM"), "cannot handle constraints"),
        (lambda: nm.Solver(**problem()).solve(limits=[1]), "an entry for each of the 4 constraints"),
        (lambda: nm.Solver(**problem()).solve(limits=[1, 1, 1, 1]), r"limits\[0\] must be a pair"),
        (lambda: nm.Solver(**problem()).solve(limits=[None, (0, 1), None, 1]), r"limits\[1\] must be one real number"),
        (lambda: nm.Solver(**problem()).solve(limits=[(2, 1), 1, None, 1]), r"limits\[0\] are crossed"),
        (
            lambda: nm.Solver(**problem()).solve_batch([ZERO] * 2, limits=[None, [1, 2, 3], None, 1]),
            r"limits\[1\] has 3",
        ),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


@pytest.mark.parametrize("seed", [820, 1445])
def test_a_hinge_that_is_zero_at_the_start_and_a_huber_limit_that_jams_at_a_tip(seed):
    assert losses.outcome(seed, limited=True) == "solved"


@pytest.mark.parametrize("hessian", ["auto", "differences", "quasi-newton"])
def test_the_curvature_at_the_tip_of_a_cone_hides_no_slope(hessian):
    limit = nm.Limit(nm.Linear(EYE, ZERO), nm.Norms(2), 1.0)
    first, second = nm.Linear([[-2, 0, -1, 0]], [0]), nm.Linear([[-2, 0, -3, 0]], [0])
    at_tip = nm.minimize(first, ZERO, "sum", constraints=limit, hessian=hessian)
    assert at_tip.fun == pytest.approx(-2) and nm.verify(first, at_tip, "sum", constraints=limit)
    at_tip.fun = second.values(at_tip.x)[0]
    assert not nm.verify(second, at_tip, "sum", constraints=limit)
    again = nm.minimize(second, None, "sum", constraints=limit, hessian=hessian, warm_start=at_tip)
    assert again.success and again.fun == pytest.approx(-3)
