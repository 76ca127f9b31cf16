C     TEST15: 22 sparse residual problems, from L. Luksan and J. Vlcek,
C     Research Report V-767, ICS AS CR, 1998.
C     This code was written from their formulas.

C     The start and the pattern of problem NEXT. N comes back rounded
C     down to a size that the problem admits. IERR is 1 if N is too
C     small, and 2 if there is no such problem.
      SUBROUTINE TIUB15(N, NA, MA, X, IA, JA, FMIN, XMAX, NEXT, IERR)
      IMPLICIT NONE
      INTEGER N, NA, MA, IA(*), JA(*), NEXT, IERR
      DOUBLE PRECISION X(*), FMIN, XMAX, T, F, SLOPE(8)
      DOUBLE PRECISION POWELL(4), ZIGZAG(4)
      INTEGER LEAST(22), STRIDE(22), I, K, Q
      DATA LEAST /2,4,4,4,3,6,2,4,4,2,2,5,5,4,4,4,4,3,7,3,5,3/
      DATA STRIDE /2,2,2,2,1,1,1,4,2,1,2,3,3,2,2,2,2,1,1,1,3,1/
      DATA POWELL /3, -1, 0, 1/, ZIGZAG /-0.8D0, 1.2D0, -1.2D0, 0.8D0/
      IERR = 2
      IF (NEXT .LT. 1 .OR. NEXT .GT. 22) RETURN
      IERR = 1
      IF (N .LT. LEAST(NEXT)) RETURN
      IERR = 0
      N = N - MOD(N - LEAST(NEXT), STRIDE(NEXT))
      FMIN = 0
      XMAX = MERGE(1D1, 1D3, NEXT .EQ. 4)

      DO I = 1, N
        T = DBLE(I) / (N + 1)
        SELECT CASE (NEXT)
        CASE (1, 22); X(I) = MERGE(-1.2D0, 1D0, MOD(I, 2) .EQ. 1)
        CASE (2);     X(I) = -2 * MOD(I, 2) - MERGE(1, 0, I .LE. 4)
        CASE (3);     X(I) = POWELL(MOD(I - 1, 4) + 1)
        CASE (4);     X(I) = MIN(I, 2)
        CASE (7);     X(I) = MERGE(0.5D0, -2D0, I .LT. N)
        CASE (8);     X(I) = SIN(DBLE(I))**2
        CASE (9);     X(I) = 5
        CASE (10);    X(I) = 0.2D0
        CASE (11);    X(I) = -0.8D0
        CASE (14:16); X(I) = ZIGZAG(MOD(I - 1, 4) + 1)
        CASE (17);    X(I) = (5 - ABS(MOD(I - 1, 8) - 4)) / 1D1
        CASE (18);    X(I) = 12
        CASE (20);    X(I) = T * (T - 1)
        CASE DEFAULT; X(I) = -1
        END SELECT
      END DO

      SELECT CASE (NEXT)
      CASE (1, 7, 11, 22); NA = 2 * (N - 1)
      CASE (2, 9);         NA = 3 * (N - 2)
      CASE (3, 12, 14:16); NA = 2 * (N - 2)
      CASE (4);            NA = 5 * (N - 2) / 2
      CASE (8);            NA = 5 * N
      CASE (10);           NA = 2 * N - 1
      CASE (13, 21);       NA = 7 * (N - 2) / 3
      CASE DEFAULT;        NA = N
      END SELECT

      IA(1) = 1
      DO K = 1, NA
        CALL ELEM15(N, K, X, F, Q, JA(IA(K)), SLOPE, NEXT, .TRUE.)
        IA(K + 1) = IA(K) + Q
      END DO
      MA = IA(NA + 1) - 1
      END

      SUBROUTINE TAFU15(N, KA, X, FA, NEXT)
      INTEGER N, KA, NEXT, Q, COLUMN(8)
      DOUBLE PRECISION X(*), FA, SLOPE(8)
      CALL ELEM15(N, KA, X, FA, Q, COLUMN, SLOPE, NEXT, .FALSE.)
      END

      SUBROUTINE TAGU15(N, KA, X, GA, NEXT)
      INTEGER N, KA, NEXT, Q, COLUMN(8), I
      DOUBLE PRECISION X(*), GA(*), F, SLOPE(8)
      CALL ELEM15(N, KA, X, F, Q, COLUMN, SLOPE, NEXT, .TRUE.)
      DO I = 1, Q
        GA(COLUMN(I)) = SLOPE(I)
      END DO
      END

C     The value F of residual K and, if SLOPES, the derivatives SLOPE
C     by its Q variables COLUMN, in increasing order.
      SUBROUTINE ELEM15(N, K, X, F, Q, COLUMN, SLOPE, NEXT, SLOPES)
      IMPLICIT NONE
      INTEGER N, K, Q, COLUMN(*), NEXT, I, J, L, ROW, M
      LOGICAL SLOPES
      DOUBLE PRECISION X(*), F, SLOPE(*), A, B, C, D, E, R, S, T, U(4)
      DOUBLE PRECISION Y(4, 14:16), TAIL(5)
      DATA Y /14.4D0, 6.8D0, 4.2D0, 3.2D0, 35.8D0, 11.2D0, 6.2D0, 4.4D0,
     &        30.6D0, 72.2D0, 124.4D0, 187.4D0/
      DATA TAIL /3D0, -1D0, -1D0, 0.5D0, -1D0/
      Q = 0
      I = 0
      SELECT CASE (NEXT)

C     Chained Rosenbrock
      CASE (1)
        CALL LOCATE(2, 1, 2)
        IF (ROW .EQ. 1) CALL VALLEY(1D1, 1, 2)
        IF (ROW .EQ. 2) CALL LESS1(1)

C     Chained Wood
      CASE (2)
        CALL LOCATE(4, 2, 6)
        R = SQRT(1D1)
        SELECT CASE (ROW)
        CASE (1); CALL VALLEY(1D1, 1, 2)
        CASE (2); CALL LESS1(1)
        CASE (3); CALL VALLEY(SQRT(9D1), 3, 4)
        CASE (4); CALL LESS1(3)
        CASE (5); F = R * (B + D - 2); CALL TWO(2, R, 4, R)
        CASE (6); F = (B - D) / R; CALL TWO(2, 1 / R, 4, -1 / R)
        END SELECT

C     Chained Powell singular
      CASE (3)
        CALL LOCATE(4, 2, 4)
        SELECT CASE (ROW)
        CASE (1); F = A + 10 * B; CALL TWO(1, 1D0, 2, 1D1)
        CASE (2); R = SQRT(5D0); F = R * (C - D); CALL TWO(3, R, 4, -R)
        CASE (3); R = B - 2 * C; F = R**2; CALL TWO(2, 2*R, 3, -4*R)
        CASE (4); R = SQRT(1D1) * (A - D); F = R * (A - D)
                  CALL TWO(1, 2 * R, 4, -2 * R)
        END SELECT

C     Chained Cragg and Levy
      CASE (4)
        CALL LOCATE(4, 2, 5)
        SELECT CASE (ROW)
        CASE (1); E = EXP(A); R = E - B; F = R**2
                  CALL TWO(1, 2 * R * E, 2, -2 * R)
        CASE (2); R = B - C; F = 10 * R**3
                  CALL TWO(2, 30 * R**2, 3, -30 * R**2)
        CASE (3); T = TAN(C - D); F = T**2; R = 2 * T * (1 + F)
                  CALL TWO(3, R, 4, -R)
        CASE (4); F = A**4; CALL PUT(1, 4 * A**3)
        CASE (5); CALL LESS1(4)
        END SELECT

C     Broyden tridiagonal
      CASE (5)
        F = (3 - 2 * X(K)) * X(K) + 1 - AT(K - 1) - AT(K + 1)
        CALL BAND(-1D0, 3 - 4 * X(K), -1D0)

C     Broyden banded
      CASE (6)
        F = (2 + 5 * X(K)**2) * X(K) + 1
        DO J = MAX(K - 5, 1), MIN(K + 1, N)
          F = F + X(J) * (1 + X(J))
          CALL PUT(J, 1 + 2*X(J) + MERGE(2 + 15*X(K)**2, 0D0, J .EQ. K))
        END DO

C     Chained Freudenstein and Roth
      CASE (7)
        CALL LOCATE(2, 1, 2)
        IF (ROW .EQ. 1) THEN
          F = A + B * ((5 - B) * B - 2) - 13
          CALL TWO(1, 1D0, 2, (10 - 3 * B) * B - 2)
        ELSE
          F = A + B * ((1 + B) * B - 14) - 29
          CALL TWO(1, 1D0, 2, (2 + 3 * B) * B - 14)
        END IF

C     Wright and Holt: (A**L - B**M)**ROW
      CASE (8)
        J = MOD(K, N / 2) + 1
        L = MERGE(2, 1, K .GT. 5 * N / 2)
        M = 5 - 4 * K / (5 * N)
        ROW = MOD(K, 5) + 1
        A = X(J)**(L - 1); B = X(J + N / 2)**(M - 1)
        R = A * X(J) - B * X(J + N / 2); S = R**(ROW - 1)
        F = S * R
        CALL TWO(J, ROW * S * L * A, J + N / 2, -ROW * S * M * B)

C     Toint quadratic merging
      CASE (9)
        CALL LOCATE(4, 2, 6)
        SELECT CASE (ROW)
        CASE (1); F = A + 3 * B * (C - 1) + D**2 - 1
                  CALL FOUR(1D0, 3 * (C - 1), 3 * B, 2 * D)
        CASE (2); F = (A + B)**2 + (C - 1)**2 - D - 3
                  CALL FOUR(2 * (A + B), 2 * (A + B), 2 * (C - 1), -1D0)
        CASE (3); F = A * B - C * D; CALL FOUR(B, A, -D, -C)
        CASE (4); F = 2*A*C + B * D - 3; CALL FOUR(2 * C, D, 2 * A, B)
        CASE (5); S = A + B + C + D; F = S**2 + (A - 1)**2
                  CALL FOUR(2 * (S + A - 1), 2 * S, 2 * S, 2 * S)
        CASE (6); F = A * B * C * D + (D - 1)**2 - 1
                  CALL FOUR(B*C*D, A*C*D, A*B*D, A*B*C + 2 * (D - 1))
        END SELECT

C     Chained exponential
      CASE (10)
        J = (K + 1) / 2
        B = EXP(X(J)); C = EXP(AT(J + 1))
        IF (MOD(K, 2) .EQ. 0) THEN
          F = 6 - B**2 - C**2
          CALL TWO(J, -2 * B**2, J + 1, -2 * C**2)
        ELSE
          A = EXP(3 * AT(J - 1))
          R = MERGE(1, 0, J .GT. 1); S = MERGE(1, 0, J .LT. N)
          F = R * (8 - A - B**3) + S * (4 - B - C)
          CALL TWO(J - 1, -3 * A, J, -3 * R * B**3 - S * B)
          CALL PUT(J + 1, -C)
        END IF

C     Chained serpentine
      CASE (11)
        CALL LOCATE(2, 1, 2)
        IF (ROW .EQ. 1) THEN
          F = 10 * (2 * A / (1 + A**2) - B)
          CALL TWO(1, 20 * (1 - A**2) / (1 + A**2)**2, 2, -1D1)
        ELSE
          CALL LESS1(1)
        END IF

C     Chained modified Hock-Schittkowski, first
      CASE (12)
        CALL LOCATE(5, 3, 6)
        SELECT CASE (ROW)
        CASE (1); CALL VALLEY(1D1, 1, 2)
        CASE (2); CALL LESS1(3)
        CASE (3); F = (D - 1)**2; CALL PUT(4, 2 * (D - 1))
        CASE (4); F = (E - 1)**3; CALL PUT(5, 3 * (E - 1)**2)
        CASE (5); F = A**2 * D + SIN(D - E) - 10; R = COS(D - E)
                  CALL TWO(1, 2 * A * D, 4, A**2 + R); CALL PUT(5, -R)
        CASE (6); F = B + C**4 * D**2 - 20; CALL PUT(2, 1D0)
                  CALL TWO(3, 4 * C**3 * D**2, 4, 2 * C**4 * D)
        END SELECT

C     Chained modified Hock-Schittkowski, second
      CASE (13)
        CALL LOCATE(5, 3, 7)
        SELECT CASE (ROW)
        CASE (1, 2); CALL VALLEY(1D1, ROW, ROW + 1)
        CASE (3, 4); R = X(I + ROW) - X(I + ROW + 1); F = R**2
                     CALL TWO(ROW, 2 * R, ROW + 1, -2 * R)
        CASE (5);    F = A + B**2 + C - 30
                     CALL TWO(1, 1D0, 2, 2 * B); CALL PUT(3, 1D0)
        CASE (6);    F = B - C**2 + D - 10
                     CALL TWO(2, 1D0, 3, -2 * C); CALL PUT(4, 1D0)
        CASE (7);    F = A * E - 10; CALL TWO(1, E, 5, A)
        END SELECT

C     Sparse signomial and exponential: three powers of exp(S)
      CASE (14, 15)
        CALL LOCATE(4, 2, 4)
        S = 0; T = 1
        DO J = 1, 4
          IF (NEXT .EQ. 14) THEN
            U(J) = MERGE(1D-16, X(I + J), X(I + J) .EQ. 0)
            S = S + J * LOG(ABS(U(J)))
            T = T * SIGN(1D0, U(J))
          ELSE
            U(J) = 1
            S = S + J * X(I + J)
          END IF
        END DO
        F = -Y(ROW, NEXT); R = 0
        DO L = 1, 3
          E = T * L * EXP(S / (L * ROW)) / ROW
          F = F + L * E
          R = R + E / ROW
        END DO
        CALL FOUR(R / U(1), 2 * R / U(2), 3 * R / U(3), 4 * R / U(4))

C     Sparse trigonometric
      CASE (16)
        CALL LOCATE(4, 2, 4)
        F = -Y(ROW, 16)
        DO J = 1, 4
          R = (-1)**J * ROW * J**2; T = ROW**2 * J
          S = SIN(X(I + J)); C = COS(X(I + J))
          F = F + R * S + T * C
          CALL PUT(J, R * C - T * S)
        END DO

C     Countercurrent reactors
      CASE (17)
        A = MERGE(1D0, AT(K - 2), K .EQ. 1)
        B = MERGE(1D0, AT(K + 2), K .EQ. N)
        CALL PUT(K - 2, 0.5D0)
        IF (MOD(K, 2) .EQ. 1) THEN
          F = 0.5D0 * (A - B) - X(K) * (1 + 4 * X(K + 1))
          CALL TWO(K, -1 - 4 * X(K + 1), K + 1, -4 * X(K))
          CALL PUT(K + 2, -0.5D0)
        ELSE
          F = 0.5D0 * A - 1.5D0 * B - X(K) * (1 + 4 * X(K - 1))
          CALL TWO(K - 1, -4 * X(K), K, -1 - 4 * X(K - 1))
          CALL PUT(K + 2, -1.5D0)
        END IF

C     Tridiagonal system
      CASE (18)
        A = AT(K - 1); B = X(K); C = AT(K + 1)
        R = MERGE(1, 0, K .GT. 1); S = MERGE(4, 0, K .LT. N)
        F = R * (8 * B * (B**2 - A) - 2 * (1 - B)) + S * (B - C**2)
        CALL BAND(-8 * B, R * (24 * B**2 - 8 * A + 2) + S, -8 * C)

C     Structured Jacobian: a band, and five dense columns
      CASE (19)
        F = (3 - 2 * X(K)) * X(K) - AT(K - 1) - 2 * AT(K + 1) + 1
        U(1) = -1; U(2) = 3 - 4 * X(K); U(3) = -2
        DO J = K - 1, MIN(K + 1, N - 5)
          CALL PUT(J, U(J - K + 2))
        END DO
        DO J = N - 4, N
          R = TAIL(J - N + 5)
          F = F + R * X(J)
          IF (ABS(J - K) .LE. 1) R = R + U(J - K + 2)
          CALL PUT(J, R)
        END DO

C     Modified discrete boundary value
      CASE (20)
        R = 1D0 / (N + 1); T = X(K) + K * R + 1
        F = 2 * X(K) + R**2 / 2 * T**3 + 1 - AT(K - 1) - AT(K + 1)
        CALL BAND(-1D0, 2 + 1.5D0 * R**2 * T**2, -1D0)

C     Chained modified Hock-Schittkowski, third
      CASE (21)
        CALL LOCATE(5, 3, 7)
        SELECT CASE (ROW)
        CASE (1);    CALL VALLEY(1D1, 1, 2)
        CASE (2);    F = B + C - 2; CALL TWO(2, 1D0, 3, 1D0)
        CASE (3, 4); CALL LESS1(ROW + 1)
        CASE (5);    F = A + 3 * B; CALL TWO(1, 1D0, 2, 3D0)
        CASE (6);    F = C + D - 2 * E
                     CALL TWO(3, 1D0, 4, 1D0); CALL PUT(5, -2D0)
        CASE (7);    CALL VALLEY(1D1, 2, 5)
        END SELECT

C     Attracting-repelling
      CASE (22)
        J = K / 2
        IF (K .EQ. 1) THEN
          CALL LESS1(1)
        ELSE IF (MOD(K, 2) .EQ. 0) THEN
          CALL VALLEY(1D1, J, J + 1)
        ELSE
          A = X(J) - X(J + 1); B = X(J + 1) - X(J + 2)
          R = 2 * EXP(-A**2); S = EXP(-2 * B**2)
          F = R + S
          CALL TWO(J, -2 * A * R, J + 1, 2 * A * R - 4 * B * S)
          CALL PUT(J + 2, 4 * B * S)
        END IF
      END SELECT

      CONTAINS
C     Find the ROW of residual K in its block, whose variables follow
C     X(I), and name them A, B, ...
      SUBROUTINE LOCATE(WIDTH, STRIDE, ROWS)
      INTEGER WIDTH, STRIDE, ROWS
      I = STRIDE * ((K - 1) / ROWS)
      ROW = MOD(K - 1, ROWS) + 1
      A = X(I + 1); B = X(I + 2)
      IF (WIDTH .GE. 4) C = X(I + 3)
      IF (WIDTH .GE. 4) D = X(I + 4)
      IF (WIDTH .GE. 5) E = X(I + 5)
      END SUBROUTINE

      DOUBLE PRECISION FUNCTION AT(J)
      INTEGER J
      AT = 0
      IF (J .GE. 1 .AND. J .LE. N) AT = X(J)
      END FUNCTION

C     The derivative by X(I + J), if that is a variable.
      SUBROUTINE PUT(J, V)
      INTEGER J
      DOUBLE PRECISION V
      IF (.NOT. SLOPES .OR. I + J .LT. 1 .OR. I + J .GT. N) RETURN
      Q = Q + 1
      COLUMN(Q) = I + J
      SLOPE(Q) = V
      END SUBROUTINE

      SUBROUTINE TWO(J1, V1, J2, V2)
      INTEGER J1, J2
      DOUBLE PRECISION V1, V2
      CALL PUT(J1, V1); CALL PUT(J2, V2)
      END SUBROUTINE

      SUBROUTINE BAND(V1, V2, V3)
      DOUBLE PRECISION V1, V2, V3
      CALL TWO(K - 1, V1, K, V2); CALL PUT(K + 1, V3)
      END SUBROUTINE

      SUBROUTINE FOUR(V1, V2, V3, V4)
      DOUBLE PRECISION V1, V2, V3, V4
      CALL TWO(1, V1, 2, V2); CALL TWO(3, V3, 4, V4)
      END SUBROUTINE

C     Two residuals that many problems share.
      SUBROUTINE VALLEY(W, J1, J2)
      DOUBLE PRECISION W
      INTEGER J1, J2
      F = W * (X(I + J1)**2 - X(I + J2))
      CALL TWO(J1, 2 * W * X(I + J1), J2, -W)
      END SUBROUTINE

      SUBROUTINE LESS1(J)
      INTEGER J
      F = X(I + J) - 1
      CALL PUT(J, 1D0)
      END SUBROUTINE
      END
