C     Minimax under linear constraints:    nbminimax run driver_pminl.f
C     The smallest circle around a square's corners, with its centre in
C     X1 + X2 >= 2 and X1 <= 0.5. The centre is (0.5, 1.5), and F = 8.5.
      PROGRAM CIRCLE
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION X(2), IX(2), XL(2), XU(2), CF(1), IC(1), CL(1), CU(1),
     &  CG(2), AF(4), IA(1), RA(1), IPAR(7), RPAR(7)
      DATA X /0D0, 0D0/, IX /2, 0/, XU /0.5D0, 0D0/
      DATA IC /1/, CL /2D0/, CG /1D0, 1D0/
      DATA IPAR /6*0, -1/, RPAR /7*0D0/
      CALL PMINL(2, 4, 1, 1, X, IX, XL, XU, CF, IC, CL, CU, CG, AF, IA,
     &           RA, IPAR, RPAR, F, GMAX, -1, ITERM)
      END

      SUBROUTINE FUN(NF, KA, X, FA)
      DOUBLE PRECISION X(*), FA
      FA = (X(1) - (-1)**KA)**2 + (X(2) - (-1)**(KA / 2))**2
      END

      SUBROUTINE DER(NF, KA, X, GA)
      DOUBLE PRECISION X(*), GA(*)
      GA(1) = 2 * (X(1) - (-1)**KA)
      GA(2) = 2 * (X(2) - (-1)**(KA / 2))
      END
