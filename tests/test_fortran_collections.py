"""Fortran collections and old driver programs."""

import functools
import pickle

import numpy as np
import pytest
from reference import PROBLEMS, check_problem

import nbminimax as nm
from nbminimax.fortran import EXAMPLES, Collection, FortranError


@functools.cache
def shipped(name):
    return Collection(EXAMPLES / f"{name}.f", name[-2:])


@pytest.mark.parametrize(("name", "number"), PROBLEMS)
def test_the_fortran_problems_match_the_reference(name, number):
    check_problem(shipped(name).load, name, number)


def test_sizes_and_numbers_that_do_not_exist():
    assert shipped("test15").numbers() == list(range(1, 23))
    with pytest.raises(ValueError, match="IERR = 1"):
        shipped("test14").load(6, n=3)


# Collection 07 is max_k ±(|x|² + k x_1 - C), with C = 10 NEXT in COMMON. Collection 08 has constraints.
DENSE = """\
      SUBROUTINE TIUD07(N, NA, X, FMIN, XMAX, NEXT, IEXT, IERR)
      IMPLICIT DOUBLE PRECISION (A-H,O-Z)
      DIMENSION X(*)
      COMMON /DATA/ C
      IERR = 0
      GO TO (1, 1,
     &       1), NEXT
    1 N = 2
      NA = 2
      X(1:2) = 1
      C = 10 * NEXT
      IEXT = NEXT - 2
      END
      SUBROUTINE TIUB07(N, X)
      END
      SUBROUTINE TAFU07(N, KA, X, FA, NEXT)
      IMPLICIT DOUBLE PRECISION (A-H,O-Z)
      DIMENSION X(*)
      COMMON /DATA/ C
      FA = (X(1)**2 + X(2)**2 + KA * X(1) - C) * MERGE(-1, 1, NEXT == 3)
      END
      SUBROUTINE TAGU07(N, KA, X, GA, NEXT)
      DOUBLE PRECISION X(*), GA(*)
      GA(1:2) = (2 * X(1:2) + (/KA, 0/)) * MERGE(-1, 1, NEXT == 3)
      END
      SUBROUTINE TAHD07(N, KA, X, HA, NEXT)
      DOUBLE PRECISION X(*), HA(*)
      HA(1:3) = (/2, 0, 2/) * MERGE(-1, 1, NEXT == 3)
      END
      SUBROUTINE TILD08(N, NA, NB, NC, X, IX, XL, XU, IC, CL, CU, CG,
     &                  FMIN, XMAX, NEXT, IEXT, IERR)
      IMPLICIT DOUBLE PRECISION (A-H,O-Z)
      DIMENSION X(*), IX(*), XL(*), XU(*), IC(*), CL(*), CU(*), CG(*)
      IERR = NEXT - 1
      N = 4; NA = 1; NB = 4; NC = 2; IEXT = -1
      X(1:4) = 7
      IX(1:4) = (/1, 5, 0, 0/); XL(1) = 2
      IC(1:2) = (/5, 2/); CL(1) = 6; CU(2) = -1
      CG(1:8) = (/0, 0, 1, 1, 0, 0, 1, -1/)
      END
      SUBROUTINE TAFU08(N, KA, X, FA, NEXT)
      DOUBLE PRECISION X(N), FA
      FA = SUM(X**2)
      END
"""


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    path = tmp_path_factory.mktemp("dense") / "TEST07.FOR"
    path.write_text(DENSE)
    return path


def solve(problem, **settings):
    return nm.minimize(
        problem.elements,
        problem.x0,
        problem.objective,
        bounds=problem.bounds,
        constraints=problem.constraints,
        **settings,
    )


def test_problems_alive_at_once_keep_their_common_data(dense):
    collection = Collection(dense, 7)
    problems = [collection.load(number) for number in collection.numbers()]
    problems.append(pickle.loads(pickle.dumps(problems[0])))
    results = [solve(problem, hessian="exact") for problem in problems]
    np.testing.assert_allclose([result.fun for result in results], [-10.25, 0, -30.25, -10.25], atol=1e-8)
    with pytest.raises(ValueError, match="problems 1 to 3"):
        collection.load(4)


def test_bounds_and_constraints(dense):
    result = solve(Collection(dense, "08").load(1))
    assert result.success
    np.testing.assert_allclose(result.x, [2, 7, 2.5, 3.5], atol=1e-6)


@pytest.mark.parametrize(
    ("body", "error", "message"),
    [
        ("DO I = 1, 2000000000\n      X(I * 1000_8) = 1\n      END DO", FortranError, "outside its arrays"),
        ("NA = 1; IA(1) = 1; IA(2) = 2; JA(1) = N + 1", ValueError, "variable 201, outside 1..200"),
        ("NA = 2; IA(1) = 1; IA(2) = 3; IA(3) = 2", ValueError, "never fall"),
        ("STOP 'NO DATA'", FortranError, "STOP NO DATA"),
    ],
)
def test_faulty_initialisers(tmp_path, body, error, message):
    head = (
        "      SUBROUTINE TIUB08(N,NA,MA,X,IA,JA,FMIN,XMAX,NEXT,IERR)\n      REAL*8 X(*), "
        "FMIN, XMAX\n      INTEGER IA(*), JA(*)\n"
    )
    (tmp_path / "bad.f").write_text(
        f"{head}      {body}\n      END\n" + DENSE[DENSE.index("      SUBROUTINE TAFU08") :]
    )
    with pytest.raises(error, match=message):
        Collection(tmp_path / "bad.f", 8).load(1)


def test_collection_18_holds_equations(tmp_path):
    (tmp_path / "test18.f").write_text((EXAMPLES / "test15.f").read_text().replace("15(", "18("))
    assert Collection(tmp_path / "test18.f", 18).load(5).objective == "max_abs"


def test_whole_functions_are_refused(tmp_path):
    (tmp_path / "whole.f").write_text(
        "      SUBROUTINE TIUD19(N,X,A,B,I,J)\n      END\n      SUBROUTINE TFFU19\n      END\n"
    )
    with pytest.raises(FortranError, match="whole functions .* without elements"):
        Collection(tmp_path / "whole.f", 19)


@pytest.mark.parametrize(("number", "least"), [(1, 3.98662385), (12, 994.2141)])
def test_a_smooth_minimum_beside_a_bound_is_no_plateau(number, least):
    problem = shipped("test14").load(number, 200)
    result = nm.minimize(problem.elements, problem.x0, "sum", bounds=(-1, 1))
    assert result.success and result.fun <= least * (1 + 1e-8)


def test_an_initialiser_may_begin_with_e(tmp_path):
    (tmp_path / "copy.f").write_text(DENSE.replace("TILD08", "EILD08"))
    problem = Collection(tmp_path / "copy.f", 8).load(1)
    assert problem.name.startswith("EILD08") and solve(problem).fun == pytest.approx(4 + 49 + 2.5**2 + 3.5**2)
