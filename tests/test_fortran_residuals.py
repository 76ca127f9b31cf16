"""Routines that fill all residuals in one call, and element routines that rely on the order of their calls."""

import pickle

import numpy as np
import pytest
from scipy.optimize import least_squares

import nbminimax as nm
from nbminimax.fortran import FortranError

pytestmark = pytest.mark.filterwarnings("error")

# DECAY fits X(1) EXP(-X(2) T) to data with a ripple. Its Jacobian reads FVEC, as MINPACK allows.
# CHAIN is Broyden's tridiagonal system, and sets only the non-zeros of its Jacobian.
LIBRARY = """\
      SUBROUTINE RESID(M, N, X, FVEC)
      DOUBLE PRECISION X(N), FVEC(M), Y
      DO I = 1, M
        FVEC(I) = X(1)*EXP(-X(2)*I/10) - Y(I)
      END DO
      END
      DOUBLE PRECISION FUNCTION Y(I)
      Y = 3*EXP(-0.15D0*I) + SIN(2D0*I)/50
      END
      SUBROUTINE FCN(M, N, X, FVEC, IFLAG)
      DOUBLE PRECISION X(N), FVEC(M)
      CALL RESID(M, N, X, FVEC)
      END
      SUBROUTINE DECAY(M, N, X, FVEC, FJAC, LDFJAC, IFLAG)
      DOUBLE PRECISION X(N), FVEC(M), FJAC(LDFJAC, N), Y
      IF (IFLAG .EQ. 1) CALL RESID(M, N, X, FVEC)
      DO I = 1, M*(IFLAG - 1)
        FJAC(I, 1) = (FVEC(I) + Y(I))/X(1)
        FJAC(I, 2) = -(FVEC(I) + Y(I))*I/10
      END DO
      END
      SUBROUTINE BOTH(X, FJAC, FVEC)
      DOUBLE PRECISION X(2), FVEC(20), FJAC(20, 2)
      CALL DECAY(20, 2, X, FVEC, FJAC, 20, 1)
      CALL DECAY(20, 2, X, FVEC, FJAC, 20, 2)
      END
      SUBROUTINE SWAP(N, M, X, FVEC, IFLAG)
      DOUBLE PRECISION X(N), FVEC(M)
      CALL RESID(M, N, X, FVEC)
      X(1) = 0
      END
      SUBROUTINE WRONG(M, N, X, FVEC, FJAC, LDFJAC, IFLAG)
      DOUBLE PRECISION X(N), FVEC(M), FJAC(LDFJAC, N)
      CALL DECAY(M, N, X, FVEC, FJAC, LDFJAC, IFLAG)
      FJAC(3, 2) = FJAC(3, 2)*1.5
      END
      SUBROUTINE TIRED(M, N, X, FVEC, IFLAG)
      DOUBLE PRECISION X(N), FVEC(M)
      IF (X(1) .GT. 2.9) IFLAG = -1
      IF (X(1) .LT. -9) STOP 'too low'
      IF (IFLAG .GT. 0) CALL RESID(M, N, X, FVEC)
      END
      SUBROUTINE CHAIN(N, X, FVEC, FJAC, LDFJAC, IFLAG)
      DOUBLE PRECISION X(N), FVEC(N), FJAC(LDFJAC, N)
      IF (IFLAG .EQ. 1) CALL SYSTM(N, X, FVEC, IFLAG)
      DO I = 1, N*(IFLAG - 1)
        FJAC(I, I) = 3 - 4*X(I)
        IF (I .GT. 1) FJAC(I, I - 1) = -1
        IF (I .LT. N) FJAC(I, I + 1) = -2
      END DO
      END
      SUBROUTINE SYSTM(N, X, FVEC, IFLAG)
      DOUBLE PRECISION X(N), FVEC(N)
      FVEC = (3 - 2*X)*X + 1 - EOSHIFT(X, -1) - 2*EOSHIFT(X, 1)
      END
      SUBROUTINE OTHER(N, M, X, F)
      DOUBLE PRECISION X(N), F(M)
      F = X(1) - 2
      END
      SUBROUTINE LEVEL(M, N, X, F)
      DOUBLE PRECISION X(N), F(M)
      F = (/ (X(1) - I, I = 1, M) /)
      END
      SUBROUTINE OWN(NF, KA, X, FA)
      DOUBLE PRECISION X(*), FA(*)
      FA(KA) = X(1) - KA
      END
      SUBROUTINE FIRST(NF, KA, X, FA)
      DOUBLE PRECISION X(*), FA(*)
      FA(1) = X(1) - KA
      END
"""
T = np.arange(1, 21) / 10
BAND = [[j for j in (k - 1, k, k + 1) if 0 <= j < 40] for k in range(40)]


def decay(x):
    return x[0] * np.exp(-x[1] * T) - 3 * np.exp(-1.5 * T) - np.sin(20 * T) / 50


FIT = least_squares(decay, [1, 1], xtol=1e-15, ftol=1e-15, gtol=1e-15, jac="cs").x


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    (path := tmp_path_factory.mktemp("residuals") / "library.f").write_text(LIBRARY)
    return path


@pytest.mark.parametrize(
    ("fun", "arguments"),
    [("FCN", None), ("decay", None), ("RESID", "m n x f"), ("BOTH", ["x", "jac", "f"]), ("SWAP", "N, M, X, F, FLAG")],
)
def test_a_fit_in_every_convention(library, fun, arguments):
    elements = pickle.loads(pickle.dumps(nm.fortran.residuals(library, 20, fun=fun, arguments=arguments)))
    np.testing.assert_allclose(elements.values([2, 1]), decay([2, 1]), atol=1e-14)
    exact = fun in ("decay", "BOTH")
    np.testing.assert_allclose(elements.jacobian([2, 0.5]).toarray()[:, 0], np.exp(-T / 2), 1e-14 if exact else 1e-8)
    result = nm.minimize(elements, [1, 1], "sum_squares")
    assert result.success and result.x == pytest.approx(FIT, rel=1e-6)


@pytest.mark.parametrize("sparsity", [None, BAND])
@pytest.mark.parametrize("fun", ["CHAIN", "SYSTM"])
def test_sparse_equations(library, fun, sparsity):
    elements = nm.fortran.residuals(library, 40, fun=fun, sparsity=sparsity)
    x = nm.minimize(elements, -np.ones(40), "max_abs").x
    np.testing.assert_allclose((3 - 2 * x) * x + 1, np.r_[0, x[:-1]] + 2 * np.r_[x[1:], 0], atol=1e-10)
    assert elements.jacobian(x).nnz == 118


def test_a_wrong_jacobian_is_no_success(library):
    result = nm.minimize(nm.fortran.residuals(library, 20, fun="WRONG"), [1, 1], "sum_squares")
    assert result.status is nm.Status.BAD_DERIVATIVES and "Element 2 has a wrong derivative" in result.message


def test_a_negative_flag_stops_the_run(library):
    elements = nm.fortran.residuals(library, 20, fun="TIRED")
    result = nm.minimize(elements, [0.1, 1], "sum_squares", options={"max_step": 0.5})
    assert result.status is nm.Status.STOPPED and not result.success and "flag" in result.message
    assert 0.1 < result.x[0] <= 2.9 and result.fun == pytest.approx(np.sum(decay(result.x) ** 2))


@pytest.mark.parametrize(
    ("count", "keywords", "x", "error", "message"),
    [
        (20, {"fun": "TIRED"}, [3, 1], FortranError, "flag negative"),
        (20, {"fun": "TIRED"}, [-10, 1], FortranError, "TIRED ended with STOP too low"),
        (20, {"fun": "RESID"}, [1, 1], FortranError, "fit none of MINPACK's lists.*arguments="),
        (20, {"fun": "NONE"}, [1, 1], FortranError, "no routine NONE.*they define (?!.*SPEC).*fun="),
        (20, {"fun": "SWAP"}, [1, 1], FortranError, r"does not set FVEC\(3\).*in that order"),
        (19, {"fun": "BOTH", "arguments": "x jac f"}, [1, 1], FortranError, "more residuals than count"),
        (20, {"fun": "SYSTM"}, [1, 1], ValueError, "as many residuals as there are variables"),
        (20, {"arguments": "m n x f"}, [1, 1], FortranError, "FCN has 5 arguments"),
        (20, {"arguments": "m x n f flag"}, [1, 1], FortranError, r"argument 2 \(X\) of FCN is INTEGER"),
        (20, {"arguments": "m n x fvec flag"}, [1, 1], ValueError, "the word 'fvec'"),
        (20, {"arguments": "m n x x flag"}, [1, 1], ValueError, "must have x and f"),
        (20, {"sparsity": [[0, 2]] * 20}, [1, 1], ValueError, "index 2, outside"),
    ],
)
def test_what_does_not_fit_is_named(library, count, keywords, x, error, message):
    with pytest.raises(error, match=message):
        nm.minimize(nm.fortran.residuals(library, count, **keywords), x, "max_abs")


@pytest.mark.parametrize(
    ("fun", "n"), [("RESID", 2), ("RESID", 9000), ("OTHER", 2), ("OWN", 1), ("LEVEL", 1), ("FCN", 2)]
)
def test_they_do_not_pass_for_an_element_routine(library, fun, n):
    with pytest.raises(FortranError, match="nm.fortran.residuals"):
        nm.minimize(nm.fortran.elements(library, 20, fun=fun), np.ones(n), "max_abs")


def test_an_array_of_which_one_entry_is_set_does(library):
    assert nm.minimize(nm.fortran.elements(library, 3, fun="FIRST"), [0], "max_abs").x == pytest.approx([2])


MODULE = """\
module fit
contains
  subroutine fcn(m, n, x, f, flag)
    integer, intent(in) :: m, n
    integer, intent(inout) :: flag
    real(8), intent(in) :: x(:)
    real(8), intent(out) :: f(:)
    call resid(size(f), size(x), x, f)
  end subroutine
  subroutine resid(m, n, x, f)
    real(8) :: x(n), f(m)
    f = [(x(1) - i**2, i = 1, m)]
  end subroutine
end module
"""


def test_a_routine_in_a_module(tmp_path):
    (path := tmp_path / "fit.f90").write_bytes(MODULE.replace("\n", "\r\n").encode("utf-16"))
    assert nm.minimize(nm.fortran.residuals(path, 5), [0], "sum_abs").x == pytest.approx([9])
    with pytest.raises(FortranError, match="nm.fortran.residuals"):
        nm.fortran.elements(path, 5, fun="resid")


# Element K is X(K)**3 + X(K+1) - K. Each pair of routines shares its work in another way.
ORDERED = """\
      SUBROUTINE FUN(N, KA, X, FA)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      COMMON /KEPT/ Y(9), LAST
      DIMENSION X(N)
      IF (KA .EQ. 1) Y = X
      LAST = KA
      FA = Y(KA)**3 + Y(KA + 1) - KA
      END
      SUBROUTINE ALONE(N, KA, X, GA)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION X(N), GA(N), Y(9)
      SAVE Y
      IF (KA .EQ. 1) Y = X
      GA(KA:KA + 1) = (/ 3*Y(KA)**2, 1D0 /)
      END
      SUBROUTINE AFTER(N, KA, X, GA)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      COMMON /KEPT/ Y(9), LAST
      DIMENSION X(N), GA(N)
      GA(KA:KA + 1) = (/ 3*Y(KA)**2, 1D0 /)
      END
      SUBROUTINE PAIRED(N, KA, X, GA)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      COMMON /KEPT/ Y(9), LAST
      DIMENSION X(N), GA(N)
      GA(LAST:LAST + 1) = (/ 3*Y(LAST)**2, 1D0 /)
      END
"""


@pytest.mark.parametrize("dfun", [None, "ALONE", "AFTER", "PAIRED"])
def test_routines_that_rely_on_the_order_of_their_calls(tmp_path, dfun):
    (path := tmp_path / "ordered.f").write_text(ORDERED)
    elements, x0 = nm.fortran.elements(path, 8, dfun=dfun), np.linspace(1, 2, 9)
    np.testing.assert_allclose(elements.jacobian(x0).diagonal(), 3 * x0[:8] ** 2, rtol=1e-8)
    right = least_squares(lambda x: np.r_[x[:8] ** 3 + x[1:] - np.arange(1, 9), x], x0, xtol=1e-15, ftol=1e-15)
    result = nm.minimize([elements, nm.Linear(np.eye(9))], x0, "sum_squares")
    assert result.success and result.fun == pytest.approx(2 * right.cost, rel=1e-8) and result.nit < 30
