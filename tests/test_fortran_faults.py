"""Ordinary Fortran files and builds that can give a wrong answer, hang, or end the process."""

import gc
import pickle
import subprocess
import threading

import numpy as np
import pytest

import nbminimax as nm
from nbminimax.fortran import FortranError, Module, elements

X = np.array([1.0, 2.0, 3.0])


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def written(name, text):
    with open(name, "w") as file:
        file.write("".join(line if line[0] == "#" else f"      {line}" for line in text.splitlines(True)) + "\n")
    return name


def fun(body, name="fun.f", after=""):
    return written(name, f"SUBROUTINE FUN(N, K, X, F)\nIMPLICIT REAL*8 (A-H,O-Z)\nDIMENSION X(*)\n{body}\nEND\n{after}")


def gfortran(*words):
    subprocess.run(["gfortran", "-fPIC", *words], check=True)


KEPT = "DIMENSION T(3)\nDATA J /0/\nIF (J == 0) THEN\nT = [5, 6, 7] * X(1)\nS = X(2)\nJ = 1\nEND IF\nF = S * T(K)"


def test_locals_keep_their_values():
    kept = elements(fun(KEPT), 3)
    assert kept.values(X).tolist() == kept.values(0 * X).tolist() == [10, 12, 14]
    beside = Module(
        [
            written(
                "data.f90", "module data\ninteger :: i\ncontains\nsubroutine reset()\ni = 0\nend subroutine\nend module"
            ),
            "fun.f",
        ]
    ).elements(3, thread_safe=True)
    assert beside.values(X).tolist() == beside.values(0 * X).tolist() == [10, 12, 14] and not beside._thread_safe


@pytest.mark.parametrize(
    "body",
    [
        "ALLOCATABLE W(:)\nALLOCATE (W(2))\nW = X(K)\nF = W(2)",
        "TYPE T\nREAL*8 :: S = 0\nEND TYPE\nTYPE(T) A\nA%S = A%S + X(K)\nF = A%S",
    ],
)
def test_modern_locals_do_not(body):
    assert elements(fun(body), 3).values(X).tolist() == X.tolist()


def test_threads_have_locals_of_their_own():
    shared = elements(
        fun(
            "DIMENSION W(20000)\nW = X(1)\nCALL ADD(W, F)",
            after="SUBROUTINE ADD(W, F)\nREAL*8 W(20000), F\nF = SUM(W)\nEND",
        ),
        300,
        thread_safe=True,
    )
    seen = {}
    threads = [threading.Thread(target=lambda v=v: seen.update({v: set(shared.values([v]))})) for v in range(6)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert seen == {v: {20000 * v} for v in range(6)}


def test_integers_wrap():
    generator = fun("I = K\nDO J = 1, 5\nI = I * 1103515245 + 12345\nIF (I < 0) I = I + 2147483647 + 1\nEND DO\nF = I")
    expected = [1, 2, 3]
    for _ in range(5):
        expected = [(i * 1103515245 + 12345) % 2**31 for i in expected]
    assert elements(generator, 3).values(X).tolist() == expected


@pytest.mark.parametrize(("name", "flags"), [("a.F", "-DGOAL=5"), ("a.f", "-cpp -D GOAL=5")])
def test_macros_hold_and_travel_with_a_pickle(monkeypatch, name, flags):
    monkeypatch.setenv("FFLAGS", flags)
    stored = pickle.dumps(elements(fun("F = X(K) - GOAL", name), 3))
    monkeypatch.delenv("FFLAGS")
    assert pickle.loads(stored).values(X).tolist() == [-4, -3, -2]


@pytest.mark.parametrize("kind", ["include", "#include", "module", "archive", "shared", "object"])
def test_an_edit_to_anything_that_the_build_reads_counts(here, monkeypatch, kind):
    (here / "my lib").mkdir()
    flags = {"archive": "-L 'my lib' -lown", "shared": "-L'my lib' -lown", "object": "own.o"}
    monkeypatch.setenv("FFLAGS", flags.get(kind, "-I 'my lib'" if kind == "module" else "-I'my lib'"))
    alive = []
    for value in 1, 2:
        written("my lib/c.h", f"C = {value}")
        gfortran("-c", "-Jmy lib", written("m.f90", f"module m\nreal(8), parameter :: c = {value}\nend"))
        gfortran("-c", written("own.f", f"REAL*8 FUNCTION OWN()\nOWN = {value}\nEND"))
        subprocess.run(["ar", "r", "my lib/libown.a", "own.o"], check=True, capture_output=True)
        if kind == "shared":
            gfortran("-shared", "own.o", "-o", "my lib/libown.so")
        body = {
            "include": "INCLUDE 'c.h'",
            "#include": "#include <c.h>",
            "module": "BLOCK\nUSE M\nF = C\nEND BLOCK\nC = F",
        }
        alive.append(elements(fun(body.get(kind, "C = OWN()") + "\nF = C"), 1))
        assert alive[-1].values(X) == value


@pytest.mark.parametrize("given", ["own.o", "libown.a", "libown.so"])
def test_compiled_files_are_linked_and_win_over_blas(here, given):
    gfortran("-c", written("own.f", "REAL*8 FUNCTION DDOT(N, X, I, Y, J)\nDDOT = 42\nEND"))
    gfortran("-shared", "own.o", "-Wl,-soname,libown.so", "-o", "libown.so")
    subprocess.run(["ar", "r", "libown.a", "own.o"], check=True, capture_output=True)
    linked = elements([given, fun("F = DDOT(3, X, 1, X, 1)")], 1)
    assert linked.values(X) == pickle.loads(pickle.dumps(linked)).values(X) == 42
    if given == "libown.so":  # the loader would go on with the old one
        gfortran("-shared", "own.o", "-Wl,-soname,libown.so", "-s", "-o", "new.so")
        (here / "new.so").replace("libown.so")
        with pytest.raises(FortranError, match="has changed since it was loaded"):
            elements([given, "fun.f"], 1)
    del linked
    gc.collect()


def test_blas_and_lapack_just_work():
    body = """DIMENSION A(2,2), B(2), IP(2)
COMPLEX*16 ZDOTC, Z
REAL SNRM2
A = RESHAPE([2, 1, 1, 3], [2, 2])
B = X(1:2)
Z = (1, 2)
CALL DGESV(2, 1, A, 2, IP, B, 2, INFO)
CALL DGEMV('T', 1, 1, 2D0, X(2), 1, X(3), 1, 0D0, G, 1)
IF (K == 1) F = DDOT(3, X, 1, X, 1) + IDAMAX(3, X, 1)
IF (K == 2) F = B(2) + G
IF (K == 3) F = ZDOTC(1, Z, 1, Z, 1) + SNRM2(2, [3., 4.], 1)"""
    assert elements(fun(body), 3).values(X) == pytest.approx([17, 12.6, 10])


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("WRITE (6, *) 'VALUE', G(X(K))", "STOP NEGATIVE"),
        ("WRITE (6, *) H(X(K))", "within other I/O"),
        ("IF (X(K) < 0) FLUSH (17)", "an I/O error"),
        ("IF (X(K) < 0) WRITE (2_8**40 * K, *) 1", "an I/O error"),
    ],
)
def test_a_statement_that_is_cut_short_leaves_its_unit_usable(statement, message):
    after = "REAL*8 FUNCTION G(V)\nREAL*8 V\nIF (V < 0) STOP 'NEGATIVE'\nG = V\nEND\n"
    after += "REAL*8 FUNCTION H(V)\nREAL*8 V\nIF (V < 0) PRINT *, V\nH = V\nEND"
    noisy = elements(fun(f"{statement}\nF = X(K)", after=after), 3)
    for _ in range(2):
        with pytest.raises(FortranError, match=message):
            noisy.values(-X)
        assert noisy.values(X).tolist() == X.tolist()


def test_large_locals_fit_and_a_true_overflow_raises():
    large = "module large\ncontains\nsubroutine fun(n, k, x, f)\nreal(8) x(n), f, w(1500, 1500)\n"
    large += "call random_number(w)\nf = x(k) + 1d-30 * sum(w)\nend subroutine\nend module"
    written("large.f90", large)
    for fitting in Module("large.f90").elements(3), elements("large.f90", 3, thread_safe=True):
        assert fitting.values(X) == pytest.approx(X)
    endless = (
        "RECURSIVE SUBROUTINE DOWN(V)\nREAL*8 V(1), W(9999)\nW = V(1)\nIF (V(1) < 0) CALL DOWN(W)\nV = SUM(W)\nEND"
    )
    for thread_safe in False, True:
        deep = elements(fun("F = X(K)\nCALL DOWN(F)", after=endless), 1, thread_safe=thread_safe)
        with pytest.raises(FortranError, match="stack overflow"):
            deep.values(-X)
        assert deep.values(X) == 9999


def test_every_form_of_use_orders_the_files():
    files = [
        fun("BLOCK\nUSE :: B\nF = TWO\nEND BLOCK"),
        written(
            "b.f90", "module b; use, non_intrinsic :: &\n a, only: one\nreal, parameter :: two = 2 * one\nend module"
        ),
        written("a.f90", "module a\nreal, parameter :: one = 1\nend module"),
    ]
    assert elements(files, 1).values(X) == 2


@pytest.mark.parametrize(
    "damage", [lambda path: path.write_bytes(path.read_bytes()[:5000]), lambda path: path.unlink()]
)
def test_a_damaged_cache_is_built_again(here, monkeypatch, damage):
    monkeypatch.setenv("NBMINIMAX_CACHE", str(here / "cache"))
    elements(fun("F = X(K)"), 3)
    libraries = list(here.glob("cache/fortran/*/library.so"))
    for library in libraries:
        damage(library)
    assert libraries and elements("fun.f", 3).values(X).tolist() == X.tolist()


def test_other_systems_are_told_so(monkeypatch):
    monkeypatch.setattr("sys.platform", "darwin")
    with pytest.raises(FortranError, match="works only on Linux"):
        elements(fun("F = 0"), 1)


@pytest.mark.parametrize(("factor", "sound"), [(1, True), (50, False)])
def test_a_step_that_rounding_swallows_is_no_proof(factor, sound):
    def power(x):
        return [(1 + 1e-12 * x[0]) ** 100_000]

    assert nm.check_derivatives(power, [2.0], jac=lambda x: [[factor * 1e-7]]).ok == sound
    assert not nm.check_derivatives(lambda x: [1.0 + 0 * x[0]], [2.0], jac=lambda x: [[1e-3]])
