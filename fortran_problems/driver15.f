C     Sums of absolute values on TEST15:
C     nbminimax run driver15.f test15.f
      PROGRAM DRIV15
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION X(200), AF(1000), IAG(1001), JAG(2400)
      DIMENSION IPAR(7), RPAR(9)
      COMMON /PROB/ NEXT
      COMMON /STAT/ NRES, NDEC, NIN, NIT, NFV, NFG, NFH
      DATA IPAR /7*0/, RPAR /9*0D0/, NITS, NGOOD /0, 0/
      DO 10 NEXT = 1, 22
        NF = 200
        CALL TIUB15(NF, NA, MA, X, IAG, JAG, FMIN, XMAX, NEXT, IERR)
        CALL PSUMU(NF, NA, MA, X, AF, IAG, JAG, IPAR, RPAR, F, GMAX,
     &             2, 1, ITERM)
        NITS = NITS + NIT
        IF (ITERM .GE. 1 .AND. ITERM .LE. 10) NGOOD = NGOOD + 1
   10 CONTINUE
      WRITE (*, '(1X, I0, A, I0, A)') NGOOD, ' of 22 solved in ', NITS,
     &  ' iterations'
      STOP
      END

      SUBROUTINE FUN(NF, KA, X, FA)
      DOUBLE PRECISION X(*), FA
      COMMON /PROB/ NEXT
      CALL TAFU15(NF, KA, X, FA, NEXT)
      END

      SUBROUTINE DFUN(NF, KA, X, GA)
      DOUBLE PRECISION X(*), GA(*)
      COMMON /PROB/ NEXT
      CALL TAGU15(NF, KA, X, GA, NEXT)
      END
