"""Old main programs, with our solver behind their calls."""

import re

import numpy as np
import pytest

from nbminimax._ui.cli import main
from nbminimax.fortran import EXAMPLES

# f_k = x_k - c_k + (x_1 - c_1)² / 10 with c = (2, -3, 0.5), or its square. DFUN reads what FUN has left in COMMON.
PROGRAM = """\
      IMPLICIT DOUBLE PRECISION (A-H,O-Z)
      DIMENSION X(3), AF(3), IAG(9), JAG(9), IPAR(7), RPAR(9), IX(3),
     &  XL(3), XU(3), CF(2), IC(2), CL(2), CU(2), CG(6), IA(1), RA(1)
      COMMON /STAT/ NS(9) /KIND/ IPOWER
      DATA IAG /1, 2, 4, 6, 5*0/, JAG /1, 1, 2, 1, 3, 4*0/
      DATA IPAR /7*0/, RPAR /9*0D0/, X /3*0D0/
      DATA ISPAS, IPRNT, IDER, IEXT, NB, NC /2, 0, 1, 0, 1, 0/
      NS = 77
      IPOWER = 1
      CALL MXVINS(3, 3, IX)
      CALL MXVSET(3, 1D0, XU)
      CALL MXVNEG(3, XU, XL)
      {setting}
      CALL {call}
      PRINT *, 'ITERM', ITERM, 'F', F, 'X', X, 'AF', AF, 'IX', IX, 'XU',
     &  XU, 'NS', NS, 'MA', MA, 'IAG', IAG(:4), 'JAG', JAG(:5), 'CF',
     &  CF, 'CU', CU, 'IPAR', IPAR, 'RPAR', RPAR
      END
      SUBROUTINE FUN(NF, KA, X, FA)
      DOUBLE PRECISION X(*), FA, R, C(3)
      COMMON /LEFT/ R(3) /KIND/ IPOWER
      DATA C /2D0, -3D0, 0.5D0/
      R({slot}) = X(KA) - C(KA) + (X(1) - 2)**2 / 10
      FA = R({slot})**IPOWER
      END
      SUBROUTINE {gradient}(NF, KA, X, GA)
      DOUBLE PRECISION X(*), GA(*), R, S
      COMMON /LEFT/ R(3) /KIND/ IPOWER
      S = IPOWER * R({slot})**(IPOWER - 1)
      GA(1:3) = 0
      GA(1) = S * (X(1) - 2) / 5
      GA(KA) = GA(KA) + S
      END
      SUBROUTINE {unused}(NF, KA, X, GA)
      DOUBLE PRECISION X(*), GA(*)
      STOP 'THE WRONG GRADIENT'
      END
"""
FREE, BOUNDED = "(3,3,MA,X,AF,IAG,JAG,IPAR,RPAR,F,G,", "(3,3,MA,X,IX,XL,XU,AF,IAG,JAG,IPAR,RPAR,F,G,"
DENSE, END = "AF,IA,RA,IPAR,RPAR,F,G,IEXT,ITERM)", "ISPAS,IPRNT,ITERM)"
CALLS = {
    "PMINU": f"(3,3,X,{DENSE}",
    "PMINS": f"(3,3,NB,X,IX,XL,XU,{DENSE}",
    "PMINL": f"(3,3,NB,NC,X,IX,XL,XU,CF,IC,CL,CU,CG,{DENSE}",
    "PMAXU": f"{FREE}IEXT,{END}",
    "PSUMU": FREE + END,
    **{f"{name}U": FREE + END for name in ("PSED", "PSEC")},
    **{f"{name}S": BOUNDED + END for name in ("PSED", "PSEC")},
    **{f"{name}U": f"{FREE}IDER,{END}" for name in ("PGAD", "PGAC")},
    **{f"{name}S": f"{BOUNDED}IDER,{END}" for name in ("PGAD", "PGAC")},
    **{name: f"{FREE.replace('3,', '', 1)}IDER,{END}" for name in ("PEQNU", "PEQLU")},
}


class Ran(dict):
    """The numbers of the program's last line by their labels, with its `status`, `lines` and `err`."""


@pytest.fixture
def run(tmp_path, capfd):
    def run(name, setting="", *words, more="", edit=lambda text: text):
        dense, sums = name.startswith("PMIN"), name.startswith("PSE")
        text = PROGRAM.format(
            setting=f"IPOWER = {1 + sums}; {setting}",
            call=name + CALLS.get(name, "(3,X)"),
            slot=1 if name.startswith(("PSE", "PGA", "PEQ")) else "KA",
            gradient="DER" if dense else "DFUN",
            unused="DFUN" if dense else "DER",
        )
        (tmp_path / "main.f").write_text(edit(text) + more)
        status = main(["run", str(tmp_path / "main.f"), *words])
        out, err = capfd.readouterr()
        lines = out.splitlines()
        labelled = re.findall(r"([A-Z]+)((?: +(?:NaN|[-\d.][-+\d.E]*))+)", lines[-1]) if lines else []
        ran = Ran({label: np.array(numbers.split(), float).squeeze() for label, numbers in labelled})
        ran.status, ran.lines, ran.err = status, lines[:-1] if "NS" in ran else lines, err
        return ran

    return run


@pytest.mark.parametrize("name", [name for name in CALLS if name.endswith("U")])
def test_every_free_entry_finds_the_root(run, name):
    ran = run(name)
    assert ran.status == 0 and ran["ITERM"] == (3 if "PEQ" in name else 4) and "nbminimax: P" not in ran.err
    assert ran["X"] == pytest.approx([2, -3, 0.5], abs=1e-6) and ran["F"] < 1e-12
    assert not ran["IPAR"].any() and not ran["RPAR"].any()
    if name == "PMINU":  # nine words, of which some add up and some are never touched
        assert ran["NS"][[1, 3, 4, 8]].tolist() == [77] * 4 and 0 < ran["NS"][5] <= ran["NS"][6] < 77
    else:
        assert ran["MA"] == 5 and ran["NS"][6:].tolist() == [0, 77, 77] and 0 < ran["NS"][3] <= ran["NS"][4]


@pytest.mark.parametrize("name", ["PSEDS", "PSECS", "PGADS", "PGACS"])
def test_bounds_hold_and_their_codes_come_back(run, name):
    ran, squares = run(name, "IX(2) = -3"), 0.9**2 + 2.1**2
    assert ran.status == 0 and ran["F"] == pytest.approx(squares if "PSE" in name else squares / 2, rel=1e-9)
    assert ran["X"][:2].tolist() == [1, -1] and ran["IX"].tolist() == [-4, -3, 3]
    assert ran["AF"][:2] == pytest.approx([0.81, 4.41] if "PSE" in name else [-0.9, 2.1])


def test_fixed_variables(run):
    ran = run("PGADS", "IX = [0, 6, 4]; X(2) = 7; XL(3) = 4")
    assert ran["X"][1:].tolist() == ran["XU"][1:].tolist() == [7, 4] and ran["IX"].tolist() == [0, -5, -5]


def test_nb_switches_the_bounds(run):
    assert run("PMINS", "NB = 0")["F"] < 1e-12
    ran = run("PMINS")
    assert ran["F"] == pytest.approx(2.1) and ran["IX"][:2].tolist() == [-4, -3]


def test_linear_constraints(run):
    setting = "NB = 0; NC = 2; CG = [1, 0, 0, 0, 1, 1]; IC = [5, 1]; CL = [2D0, -0.5D0]; CU = 9"
    ran = run("PMINL", setting)
    assert ran["F"] == pytest.approx(1) and ran["CF"] == pytest.approx([2, -0.5]) and ran["CU"].tolist() == [2, 9]
    floored = run("PMINL", setting + "; X = [2D0, -3D0, 0.5D0]; RPAR(3) = 0.9")  # F is that low only outside them
    assert floored["ITERM"] == 4 and floored["F"] == pytest.approx(1)
    ran = run("PMINL", setting + "; NB = 1")
    assert ran.status == 1 and ran["ITERM"] < 0 and "constraint 1 is violated" in ran.err


@pytest.mark.parametrize("name", ["PGADU", "PEQLU"])
def test_ider_0_never_calls_dfun(run, name):
    ran = run(name, "IDER = 0", edit=lambda text: text.replace("      GA(1:3) = 0", "      STOP 'CALLED'"))
    assert ran.status == 0 and ran["F"] <= 1e-16 and ran["NS"][5] == 0 and ran["NS"][4] > 2 * ran["NS"][3]


def test_equations_without_a_root_are_no_success(run):
    ran = run("PEQNU", "IDER = 0", edit=lambda text: text.replace("**IPOWER", "**2 + 1"))
    assert ran.status == 1 and ran["ITERM"] != 3 and ran["F"] == pytest.approx(1.5) and "not solved" in ran.err


@pytest.mark.parametrize(
    ("name", "setting", "iterm"),
    [
        ("PMAXU", "IPAR(5) = 1", 4),
        ("PMAXU", "IEXT = -1", 4),
        ("PMAXU", "IEXT = 1", -3),
        ("PMAXU", "IEXT = -1; RPAR(6) = -2", 3),
        ("PMAXU", "IEXT = 1; IPAR(4) = 1", 3),
        ("PMAXU", "RPAR(6) = 1", 4),
        ("PMAXU", "IPAR(1) = 2", 11),
        ("PMAXU", "IPAR(2) = 3", 12),
        ("PMAXU", "IPAR(3) = 3", 13),
        ("PMAXU", "RPAR(4) = 1", 3),
        ("PSEDU", "RPAR(6) = 1", 4),
        ("PSEDU", "RPAR(6) = 1; IPAR(4) = 1", 3),
        ("PGADU", "RPAR(6) = 1", 3),
        ("PMINU", "IPAR(5) = 2", 12),
        ("PMINU", "IPAR(6) = 3", 11),
        ("PMINU", "RPAR(3) = 1", 3),
    ],
)
def test_settings_and_their_codes(run, name, setting, iterm):
    ran = run(name, setting)
    assert ran["ITERM"] == iterm and ran.status == (not 1 <= iterm <= 10)


def test_a_published_method_serves_too(run):
    ran = run("PMAXU", "RPAR(1) = 0.5; IPRNT = 2", "--method", "P2-NM")
    assert ran.status == 0 and ran["F"] < 1e-8 and ran["NS"][3] >= 7


def test_coordinates_are_rewritten_by_rows(run):
    ran = run("PSUMU", "ISPAS = 0; MA = 6; IAG(:6) = [3, 2, 1, 2, 3, 2]; JAG(:6) = [3, 2, 1, 1, 1, 2]")
    assert ran["F"] < 1e-12 and ran["MA"] == 5
    assert ran["IAG"].tolist() == [1, 2, 4, 6] and ran["JAG"].tolist() == [1, 1, 2, 1, 3]
    assert run("PSEDS", "ISPAS = 3; JAG(2) = -1", edit=lambda text: text.replace("3,MA,X", "3,0,X")).status == 0
    ran = run("PSUMU", "ISPAS = 1; MA = 2; JAG(2) = 4")
    assert ran.status == 2 and ran.lines == ["INPUT ERROR : IER =   2"] and "variable 4, outside 1..3" in ran.err


COUNTS = r" NIT=[ \d]{5}  NFV=[ \d]{5}  NFG=[ \d]{5}  "


@pytest.mark.parametrize(
    ("name", "setting", "numbers", "x"),
    [
        (
            "PSEDS",
            "IPRNT = -2",
            r"F=  5.22000000      G= 0.\d{3}E[-+]\d\d",
            " X=  1.000000      -1.000000      0.4000000    ",
        ),
        (
            "PMINS",
            "IPAR(7) = -2; IX(3) = 5",
            r"F = 0.21000000D\+01  G = 0.\d{4}D[-+]\d\d",
            " X =  0.1000000D+01 -0.1000000D+01  0.0000000D+00",
        ),
        ("PEQNU", "IPRNT = -2", r"F=.{13}  G=.{13}", " X=  2.000000      -3.000000      0.5000000    "),
    ],
)
def test_the_printed_lines(run, name, setting, numbers, x):
    entry, *steps, leaving, final, point = run(name, setting).lines
    assert (entry, leaving, point) == (f" ENTRY TO {name[:4]} :", f" EXIT FROM {name[:4]} :", x)
    assert re.fullmatch(f"{COUNTS}{numbers}  ITERM=  [34]", final)
    assert [int(step[5:10]) for step in steps] == list(range(int(final[5:10]) + 1))
    assert {len(step) for step in steps} == {len(final) - len("  ITERM=  4")}


def test_messages_count_from_one_and_go_to_standard_error(run):
    ran = run("PGADS", "IPRNT = 1", edit=lambda text: text.replace("+ S\n", "+ S * MERGE(2, 1, KA == 2)\n"))
    assert ran.status == 1 and ran["ITERM"] == -4 and len(ran.lines) == 1
    assert "KA = 2 has a wrong derivative GA(2)" in ran.err
    ran = run("PSUMU", edit=lambda text: text.replace("**IPOWER", " / (KA - 3)"))
    assert ran.status == 1 and ran["ITERM"] < 0 and "KA = 3 is -inf" in ran.err


def test_zero_proves_itself_whatever_the_derivatives(run):
    ran = run("PSUMU", edit=lambda text: text.replace("+ S\n", "+ S * MERGE(1.3, 1., KA == 2)\n"))
    assert ran.status == 0 and ran["F"] < 1e-12 and "wrong derivative GA(2)" in ran.err


def test_other_solvers_and_old_sources(run):
    old = "      SUBROUTINE {}\n      CALL PSUM(1)\n      PRINT *, 'OLD'\n      END\n"
    old += "      SUBROUTINE PSUM(I)\n      END\n"
    twice = run("PSUMU", f"CALL PSUMU{CALLS['PSUMU']}", more=old.format("PSUMU(A,B,C,D,E,F,G,H,I,J,K,L,M,N)"))
    assert (
        twice.status == 0 and not twice.lines and twice.err.count("takes its calls") == 1 and "PSUM " not in twice.err
    )
    ran = run("PBUNU")
    assert ran.status == 2 and "PBUNU, a solver that nbminimax does not stand in for" in ran.err
    ran = run("PBUNU", more=old.format("PBUNU(N,X)"))
    assert ran.status == 0 and ran.lines == [" OLD"] and "runs as it is" in ran.err


def test_arguments_reach_the_program(run):
    declare = lambda text: text.replace("      COMMON /STAT/", "      CHARACTER*9 WORD\n      COMMON /STAT/")  # noqa: E731
    ran = run("PSUMU", "CALL GETARG(2, WORD); PRINT '(I1,A)', IARGC(), WORD", "--", "a", "--b c", edit=declare)
    assert ran.lines == ["2--b c    "]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("IEXT,ISPAS", "ISPAS", "with 14 arguments"),
        ("      FA = R", "      IF (X(1) > 1) STOP 'FAR'\n      FA = R", "STOP FAR"),
    ],
)
def test_faulty_programs(run, old, new, message):
    ran = run("PMAXU", edit=lambda text: text.replace(old, new))
    assert ran.status == 2 and message in ran.err


@pytest.mark.parametrize("number", ["14", "15"])
def test_the_shipped_drivers(number, capfd):
    assert main(["run", str(EXAMPLES / f"driver{number}.f"), str(EXAMPLES / f"test{number}.f")]) == 0
    lines = capfd.readouterr().out.splitlines()
    assert all(re.fullmatch(COUNTS + r"F=.{16}  G= 0\.\d{3}E[-+]\d+  ITERM=  [46]", line) for line in lines[:-1])
    assert lines[-1] == f" 22 of 22 solved in {sum(int(line[5:10]) for line in lines[:-1])} iterations"


def test_the_shipped_driver_with_constraints(capfd):
    assert main(["run", str(EXAMPLES / "driver_pminl.f")]) == 0
    assert "F = 0.85000000D+01" in capfd.readouterr().out


TRIDIAGONAL = """\
      IMPLICIT DOUBLE PRECISION (A-H,O-Z)
      DIMENSION X(300), AF(300), IAG(1200), JAG(900), IPAR(7), RPAR(9)
      X = 12
      MA = 900
      IAG(:MA) = [((K, J = -1, 1), K = 1, 300)]
      JAG = [((MIN(MAX(K + J, 1), 300), J = -1, 1), K = 1, 300)]
      CALL PEQNU(300,MA,X,AF,IAG,JAG,IPAR,RPAR,F,G,0,1,0,ITERM)
      PRINT *, ITERM, MAXVAL(ABS(X - 1)) < 1D-7
      END
      SUBROUTINE FUN(N, K, X, F)
      DOUBLE PRECISION X(*), F
      F = 0
      IF (K > 1) F = 8 * X(K) * (X(K)**2 - X(K - 1)) - 2 * (1 - X(K))
      IF (K < N) F = F + 4 * (X(K) - X(K + 1)**2)
      END
"""


def test_equations_are_not_led_into_a_minimum_that_is_no_root(run):
    ran = run("PEQNU", edit=lambda _: TRIDIAGONAL)
    assert ran.status == 0 and ran.lines[-1].split() == ["3", "T"]
