C     Minimax on TEST14:    nbminimax run driver14.f test14.f
      PROGRAM DRIV14
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION X(200), AF(300), IAG(301), JAG(1400), IPAR(7), RPAR(9)
      COMMON /PROB/ NEXT
      COMMON /STAT/ NRES, NDEC, NIN, NIT, NFV, NFG, NFH
      DATA IPAR /7*0/, RPAR /9*0D0/, NITS, NGOOD /0, 0/
      DO 10 NEXT = 1, 22
        NF = 200
        CALL TIUB14(NF, NA, MA, X, IAG, JAG, FMIN, XMAX, NEXT, IERR)
        CALL PMAXU(NF, NA, MA, X, AF, IAG, JAG, IPAR, RPAR, F, GMAX,
     &             -1, 2, 1, ITERM)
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
      CALL TAFU14(NF, KA, X, FA, NEXT)
      END

      SUBROUTINE DFUN(NF, KA, X, GA)
      DOUBLE PRECISION X(*), GA(*)
      COMMON /PROB/ NEXT
      CALL TAGU14(NF, KA, X, GA, NEXT)
      END
