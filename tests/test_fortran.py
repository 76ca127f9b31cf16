"""Fortran element routines, built with the real compiler."""

import multiprocessing
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import nbminimax as nm
from nbminimax.fortran import FortranError

# max |x_k² - k| is zero at x_k = √k.
ROOTS = """\
C     Square roots
      SUBROUTINE FUN(NF, KA, X, FA)
      DOUBLE PRECISION X(*), FA
      FA = X(KA) * X(KA)
     &     - KA
      END
      SUBROUTINE DFUN(NF, KA, X, GA)
      DOUBLE PRECISION X(*), GA(*)
      GA(KA) = 2 * X(KA)
      END
"""
FUN_ONLY = ROOTS[: ROOTS.index("      SUBROUTINE DFUN")]


@pytest.fixture
def write(tmp_path):
    def write(text, name="problem.f"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


def assert_finds_roots(elements):
    result = nm.minimize(elements, np.ones(5), "max_abs")
    assert result.success, result
    np.testing.assert_allclose(result.x, np.sqrt(np.arange(1, 6)), rtol=1e-9)


def with_body(*lines):
    return "      SUBROUTINE FUN(NF, KA, X, FA)\n      DOUBLE PRECISION X(*), FA\n" + "".join(
        f"      {line}\n" for line in (*lines, "END")
    )


def numbered(text):
    return "".join(f"{line:72}ROO{number:05d}\n" for number, line in enumerate(text.splitlines()))


SAVED_AS = {
    "plain": ROOTS,
    "lower case": ROOTS.lower(),
    "comments": "* star\n! bang\nc small\n" + ROOTS.replace("- KA", "- KA ! trailing"),
    "tabs": ROOTS.replace("     &", "\t1").replace("\n      ", "\n\t"),
    "sequence numbers": numbered(ROOTS),
    "long lines": ROOTS.replace("\n     &     - KA", " " * 50 + "- KA"),
    "CRLF and Ctrl-Z": ROOTS.replace("\n", "\r\n") + "\x1a",
    "CR": ROOTS.replace("\n", "\r"),
    "no last newline": ROOTS.rstrip(),
    "Latin-2": ("C Lukšan, Vlček /* \n" + ROOTS).encode("iso8859-2"),
    "Windows-1250": ("C Lukšan, Vlček …\n" + ROOTS).encode("cp1250"),
    "UTF-8 with a mark": ROOTS.encode("utf-8-sig"),
    "UTF-16": ROOTS.encode("utf-16"),
    "free form": "\n".join(line.strip() for line in ROOTS.replace("\n     &", " &\n").splitlines()[1:]),
    "implicit typing": ROOTS.replace(
        "DOUBLE PRECISION X(*), FA", "IMPLICIT DOUBLE PRECISION (A-H,O-Z)\n      DIMENSION X(1)"
    ),
    "REAL*8": ROOTS.replace("DOUBLE PRECISION", "REAL*8"),
    "DER": ROOTS.replace("DFUN", "DER"),
    "no gradient": FUN_ONLY,
    "computed GO TO": with_body("GO TO (1, 2), MIN(KA, 2)").replace(
        "      END", "    1 FA = X(1)**2 - 1\n      RETURN\n    2 FA = X(KA)**2 - KA\n      END"
    ),
    "DOUBLE COMPLEX": with_body("DOUBLE COMPLEX Z", "Z = DCMPLX(X(KA), SQRT(DBLE(KA)))", "FA = DBLE(Z * Z)"),
    "mismatched arguments": with_body("CALL IGNORE(KA)", "CALL IGNORE(FA)", "FA = X(KA)**2 - KA")
    + "      SUBROUTINE IGNORE(W)\n      END\n",
    "unreached missing routine": with_body("IF (KA .GT. 99) CALL MXVCOP(NF)", "FA = X(KA)**2 - KA"),
    "writes to its own X": ROOTS.replace("- KA\n", "- KA\n      X(KA) = -7\n").replace(
        "2 * X(KA)\n", "2 * X(KA)\n      X(KA) = 0\n"
    ),
    "writes to all of X": ROOTS.replace("- KA\n", "- KA\n      X(1:NF) = 0\n"),
    "stale GA": ROOTS.replace("      GA(KA) =", "      GA(1:NF) = 1D9\n      GA(KA) ="),
}


@pytest.mark.parametrize("kind", SAVED_AS)
def test_files_as_people_have_them(write, kind):
    path = write(SAVED_AS[kind], "my problems/ROOTS.FOR")
    assert_finds_roots(nm.fortran.elements(path, 5))
    assert list(path.parent.iterdir()) == [path]


def test_other_names_and_a_given_pattern(write):
    path = write(ROOTS.replace("DFUN", "SLOPE").replace("FUN", "VALUE"))
    elements = nm.fortran.elements([str(path)], 5, sparsity=[[k] for k in range(5)], fun="value", dfun="Slope")
    assert_finds_roots(elements)
    assert_finds_roots(pickle.loads(pickle.dumps(elements)))


def test_edits_of_a_source_and_of_an_include_are_seen(write):
    path = write(with_body("INCLUDE 'SHIFT.INC'", "FA = X(KA) + SHIFT"))
    for shift in (1, 2):
        write(f"      PARAMETER (SHIFT = {shift})\r\n\x1a", "shift.inc")
        assert nm.fortran.elements(path, 1).values([10]) == 10 + shift
    write(with_body("FA = -X(KA)"))
    assert nm.fortran.elements(path, 1).values([10]) == -10


def test_saved_data_and_data_files_are_not_shared(write, tmp_path, monkeypatch, capfd):
    body = [
        "SAVE",
        "DATA NEW /1/",
        "IF (NEW .EQ. 1) THEN",
        "OPEN (7, FILE='in.dat')",
        "READ (7, *) C",
        "PRINT *, 'READ IT'",
        "NEW = 0",
        "END IF",
    ]
    path = write(with_body(*body, "C = C + 1", "FA = C"))
    monkeypatch.chdir(tmp_path)
    write("40\n", "in.dat")
    first, second = nm.fortran.elements(path, 1), nm.fortran.elements(path, 1)
    assert [e.values([0])[0] for e in (first, first, second)] == [41, 42, 41]
    assert capfd.readouterr().out.count("READ IT") == 2


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("STOP", "STOP"),
        ("STOP 'NEGATIVE'", "STOP NEGATIVE"),
        ("STOP 3", "STOP 3"),
        ("ERROR STOP 'BAD'", "ERROR STOP BAD"),
        ("CALL EXIT(1)", "CALL EXIT"),
        ("CALL ABORT", "CALL ABORT"),
        ("CALL MXVCOP(NF)", "MXVCOP, which no supplied file defines"),
        ("OPEN (9, FILE='absent.dat', STATUS='OLD')", "absent.dat"),
        ("WRITE (*, '(I3)') FA", "I/O error"),
        ("FA = NF / (KA - 2)", "division by zero|arithmetic"),
        ("X(NF * 2000000000_8**2 / 16) = 1", "outside its arrays"),
    ],
)
def test_the_interpreter_outlives_a_failing_element(write, statement, message):
    elements = nm.fortran.elements(write(with_body("FA = X(KA)", f"IF (X(KA) .LT. 0)\n     & {statement}")), 2)
    with pytest.raises(FortranError, match=f"element 1 .*({message})"):
        nm.minimize(elements, [1, -1], "max_abs")
    np.testing.assert_array_equal(elements.values([1, 2]), [1, 2])


def test_fflags_reach_the_compiler(write, monkeypatch):
    monkeypatch.setenv("FFLAGS", "-fcheck=bounds")
    elements = nm.fortran.elements(write(with_body("DIMENSION W(2)", "DATA W /1, 2/", "FA = W(KA)")), 3)
    with pytest.raises(FortranError, match="above upper bound"):
        elements.values([0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROOTS.replace("- KA", "- * KA"), r"problem\.f:5"),
        (ROOTS.replace(" FUN", " VALUE"), "no routine FUN.*(VALUE, DFUN|DFUN, VALUE)"),
        (ROOTS.replace("FUN(NF, KA, X, FA)", "FUN(KA, X, FA)"), "FUN has 3 arguments, but must have 4"),
        (ROOTS.replace("DOUBLE PRECISION X(*), GA", "REAL X(*), GA"), r"argument 3 \(X\) of DFUN is single precision"),
        (ROOTS.replace("X(*), FA", "X(*)"), r"argument 4 \(FA\) of FUN is single precision"),
    ],
)
def test_sources_that_cannot_work(write, text, message):
    with pytest.raises(FortranError, match=message):
        nm.fortran.elements(write(text), 5)


def test_no_compiler(write, monkeypatch):
    monkeypatch.setenv("FC", "no-such-fortran")
    with pytest.raises(FortranError, match="apt-get install gfortran"):
        nm.fortran.elements(write(ROOTS), 5)


def test_faulty_patterns(write):
    with pytest.raises(ValueError, match="index 5, outside 0..4"):
        nm.minimize(nm.fortran.elements(write(ROOTS), 5, sparsity=[[k + 1] for k in range(5)]), np.ones(5))
    result = nm.minimize(nm.fortran.elements(write(ROOTS), 5, sparsity=[[0]] * 5), np.ones(5), "max_abs")
    assert result.status == nm.Status.BAD_DERIVATIVES and "Element 1 depends on variable 1" in result.message


def value_at_two(path):
    return nm.fortran.elements(path, 1).values([2])[0]


def test_processes_may_build_at_once(write):
    with ProcessPoolExecutor(3, multiprocessing.get_context("spawn")) as pool:
        assert list(pool.map(value_at_two, [write(ROOTS)] * 3)) == [3, 3, 3]


def test_a_module_takes_new_data_without_a_rebuild():
    module, other = (nm.fortran.Module(nm.fortran.EXAMPLES / "decay.f90") for _ in range(2))
    t, elements = np.linspace(0, 3, 30), module.elements(30)
    other.t, other.y = [0.0], [5.0]
    for truth in ([2, 1.5, 0.3], [1, 0.5, -1]):
        module.load(t, truth[0] * np.exp(-truth[1] * t) + truth[2])
        np.testing.assert_allclose(nm.minimize(elements, [1, 1, 0], "sum_abs").x, truth, rtol=1e-7)
    module.y += 1
    module.fit.weight = 2
    for each in (elements, pickle.loads(pickle.dumps(elements))):
        np.testing.assert_allclose(each.values(truth), -2)
    assert other.elements(1).values([0, 0, 0]) == -5
    with pytest.raises(FortranError, match="differ in length"):
        module.load(t, t[1:])


def test_a_module_serves_as_plain_elements(write):
    text = (
        "module m\ncontains\nsubroutine fun(n, k, x, f)\nreal(8) :: x(:), "
        "f\nf = x(k)**2 - k + 0 * size(x)\nend subroutine\nend module\n"
    )
    assert_finds_roots(nm.fortran.elements(write(text, "m.f90"), 5))
    with pytest.raises(FortranError, match="single precision"):
        nm.fortran.elements(write(text.replace("real(8)", "real"), "m.f90"), 5)


def test_a_module_may_call_its_gradient_der(tmp_path):
    (tmp_path / "squares.f90").write_text(
        """module squares
contains
  subroutine fun(n, ka, x, fa)
    integer :: n, ka
    double precision :: x(:), fa
    fa = (x(1) - ka)**2
  end subroutine
  subroutine der(n, ka, x, ga)
    integer :: n, ka
    double precision :: x(:), ga(:)
    ga(1) = 2 * (x(1) - ka)
  end subroutine
end module
"""
    )
    elements = nm.fortran.Module(tmp_path / "squares.f90").elements(2)
    assert elements._given_gradients and elements.jacobian([0.0]).toarray().tolist() == [[-2.0], [-4.0]]


def test_a_module_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "f90wrap", None)
    with pytest.raises(FortranError, match="pip install f90wrap"):
        nm.fortran.Module(nm.fortran.EXAMPLES / "decay.f90")
