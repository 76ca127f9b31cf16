"""Fortran collections and old driver programs."""

import functools
import pickle
import re

import numpy as np
import pytest
from reference import PROBLEMS, check_problem

import nbminimax as nm
from nbminimax._ui.cli import main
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


@pytest.mark.parametrize("number", ["14", "15"])
def test_the_shipped_drivers(number, capfd):
    assert main(["run", str(EXAMPLES / f"driver{number}.f"), str(EXAMPLES / f"test{number}.f")]) == 0
    lines = capfd.readouterr().out.splitlines()
    line = r" NIT=([ \d]{5})  NFV=[ \d]{5}  NFG=[ \d]{5}  F=[ -]0\.\d{9}E[-+]\d+  G= 0\.\d{3}E[-+]\d+  ITERM=  [46]"
    iterations = sum(int(re.fullmatch(line, text)[1]) for text in lines[:-1])
    assert lines[-1] == f" 22 of 22 solved in {iterations} iterations"


# f_1 = (x_1 - 1)² + x_2² - 4 and f_2 = (x_1 + 1)² + x_2² - 4, with the pattern as shuffled coordinates.
DRIVER = """\
      IMPLICIT DOUBLE PRECISION (A-H,O-Z)
      DIMENSION X(2), AF(2), IAG(4), JAG(4), IPAR(7), RPAR(9)
      COMMON /STAT/ NRES, NDEC, NIN, NIT, NFV, NFG, NFH
      DATA X /5, 3/, IAG /2, 1, 2, 1/, JAG /2, 2, 1, 1/
      DATA IPAR /7*0/, RPAR /9*0/, IEXT, IPRNT /-1, 0/
      {}
      CALL PMAXU(2,2,4,X,AF,IAG,JAG,IPAR,RPAR,F,GMAX,IEXT,1,IPRNT,ITERM)
      PRINT *, ITERM, NIT, F, AF(1), X(1)
      STOP
      END
      SUBROUTINE FUN(NF, KA, X, FA)
      DOUBLE PRECISION X(*), FA
      FA = (X(1) + 2 * KA - 3)**2 + X(2)**2 - 4
      END
      SUBROUTINE DFUN(NF, KA, X, GA)
      DOUBLE PRECISION X(*), GA(*)
      GA(1) = 2 * (X(1) + 2 * KA - 3)
      GA(2) = 2 * X(2)
      END
"""


@pytest.fixture
def run(tmp_path, capfd):
    def run(setting, *options, text=DRIVER):
        (tmp_path / "main.f").write_text(text.format(setting))
        status = main(["run", str(tmp_path / "main.f"), *options])
        out, err = capfd.readouterr()
        return status, out.splitlines(), err

    return run


@pytest.mark.parametrize(
    ("setting", "options", "iterm", "value"),
    [
        ("IPAR(5) = 1", (), 4, -3),
        ("RPAR(1) = 0.5", ("--method", "P2-NM"), 4, -3),
        ("IEXT = 0", (), 4, 0),
        ("IEXT = 1", (), -3, None),
        ("IPAR(1) = 2", (), 11, None),
        ("IPAR(2) = 3", (), 12, None),
        ("IPAR(3) = 3", (), 13, None),
        ("RPAR(4) = 10", (), 3, None),
    ],
)
def test_a_driver_sets_parameters(run, setting, options, iterm, value):
    status, lines, _ = run(setting, *options)
    numbers = [float(word) for word in lines[-1].split()]
    assert numbers[0] == iterm and status == (not 1 <= iterm <= 10)
    assert iterm != 11 or numbers[1] == 2
    assert value is None or numbers[2:] == pytest.approx([value, value, 0], abs=1e-6)


def test_a_driver_prints_iterations_and_x(run):
    _, lines, _ = run("IPRNT = -2")
    assert (
        len(lines) == int(lines[-1].split()[1]) + 3
        and lines[-2].startswith(" X=")
        and "F=-0.300000000E+01" in lines[-3]
    )


@pytest.mark.parametrize(
    ("setting", "text", "message"),
    [
        ("JAG(1) = 3", DRIVER, "variable 3, outside 1..2"),
        ("", DRIVER.replace("IEXT,1,", "1,"), "with 14 arguments"),
        ("", DRIVER.replace("      FA = (", "      IF (X(1) < 4) STOP 'LOW'\n      FA = ("), "STOP LOW"),
    ],
)
def test_faulty_drivers(run, setting, text, message):
    status, _, err = run(setting, text=text)
    assert status == 2 and message in err
