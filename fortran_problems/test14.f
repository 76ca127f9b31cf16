C     TEST14: 22 partially separable problems, from L. Luksan and
C     J. Vlcek, Research Report V-767, ICS AS CR, 1998.
C     This code was written from their formulas.

C     The start and the pattern of problem NEXT. N comes back rounded
C     down to a size that the problem admits. IERR is 1 if N is too
C     small, and 2 if there is no such problem.
      SUBROUTINE TIUB14(N, NA, MA, X, IA, JA, FMIN, XMAX, NEXT, IERR)
      IMPLICIT NONE
      INTEGER N, NA, MA, IA(*), JA(*), NEXT, IERR
      DOUBLE PRECISION X(*), FMIN, XMAX, T, POWELL(4), LAGRAN(5)
      INTEGER LEAST(22), STRIDE(22), I, K, FIRST, LAST, FAR
      DATA LEAST /2, 4, 4, 4, 3, 7, 4, 3*6, 5, 2, 2, 3, 2, 7*3/
      DATA STRIDE /4*2, 1, 1, 2, 3*1, 5, 2, 2, 9*1/
      DATA POWELL /3, -1, 0, 1/, LAGRAN /-1, -1, 2, -1, -1/
      IERR = 2
      IF (NEXT .LT. 1 .OR. NEXT .GT. 22) RETURN
      IERR = 1
      IF (N .LT. LEAST(NEXT)) RETURN
      IERR = 0
      N = N - MOD(N, STRIDE(NEXT))
      XMAX = MERGE(1D1, 1D3, NEXT .EQ. 11 .OR. NEXT .EQ. 12)
      FMIN = 0
      IF (NEXT .EQ. 9 .OR. NEXT .EQ. 10 .OR. NEXT .GE. 15) FMIN = -1D60

      DO I = 1, N
        T = DBLE(I) / (N + 1)
        SELECT CASE (NEXT)
        CASE (1);      X(I) = MERGE(-1.2D0, 1D0, MOD(I, 2) .EQ. 1)
        CASE (2);      X(I) = -2 * MOD(I, 2) - MERGE(1, 0, I .LE. 4)
        CASE (3);      X(I) = POWELL(MOD(I - 1, 4) + 1)
        CASE (4);      X(I) = MIN(I, 2)
        CASE (5:7);    X(I) = -1
        CASE (8, 9);   X(I) = 1D0 / N
        CASE (10, 16); X(I) = 1
        CASE (11);     X(I) = LAGRAN(MOD(I - 1, 5) + 1)
                       IF (I .LE. 2) X(I) = 4 * I - 6
        CASE (12);     X(I) = MOD(I, 2) - 1
        CASE (13);     X(I) = 1 - 2 * MOD(I, 2)
        CASE (14);     X(I) = T * (T - 1)
        CASE (19);     X(I) = (EXP(2D0) * T + 1) / 3
        CASE (20);     X(I) = T
        CASE (21);     X(I) = T + 1
        CASE DEFAULT;  X(I) = T * (1 - T)
        END SELECT
      END DO

      SELECT CASE (NEXT)
      CASE (1, 12, 13, 15); NA = N - 1
      CASE (2:4);           NA = N / 2 - 1
      CASE (7);             NA = 3 * N / 2
      CASE (11);            NA = N / 5
      CASE DEFAULT;         NA = N
      END SELECT

C     Every element has a range of variables, and perhaps one far away.
      MA = 0
      DO K = 1, NA
        FIRST = K - 1
        LAST = K + 1
        FAR = 0
        SELECT CASE (NEXT)
        CASE (1, 12, 13, 15); FIRST = K
        CASE (2:4);  FIRST = 2 * K - 1; LAST = 2 * K + 2
        CASE (6);    FIRST = K - 5
        CASE (7)
          IF (K .GT. N) THEN
            FIRST = K - N; LAST = FIRST; FAR = FIRST + N / 2
          END IF
        CASE (8:10); FIRST = K - 2; LAST = K + 2
                     FAR = MERGE(K + N / 2, K - N / 2, K .LE. N / 2)
        CASE (11);   FIRST = 5 * K - 4; LAST = 5 * K
        END SELECT
        IA(K) = MA + 1
        IF (FAR .GT. 0 .AND. FAR .LT. FIRST) CALL APPEND(FAR)
        DO I = MAX(FIRST, 1), MIN(LAST, N)
          CALL APPEND(I)
        END DO
        IF (FAR .GT. LAST) CALL APPEND(FAR)
      END DO
      IA(NA + 1) = MA + 1

      CONTAINS
      SUBROUTINE APPEND(J)
      INTEGER J
      MA = MA + 1
      JA(MA) = J
      END SUBROUTINE
      END

      SUBROUTINE TAFU14(N, KA, X, FA, NEXT)
      INTEGER N, KA, NEXT
      DOUBLE PRECISION X(*), FA, UNUSED(1)
      CALL ELEM14(N, KA, X, FA, UNUSED, NEXT, .FALSE.)
      END

      SUBROUTINE TAGU14(N, KA, X, GA, NEXT)
      INTEGER N, KA, NEXT
      DOUBLE PRECISION X(*), GA(*), UNUSED
      CALL ELEM14(N, KA, X, UNUSED, GA, NEXT, .TRUE.)
      END

C     The value F of element K and, if SLOPES, its gradient G.
      SUBROUTINE ELEM14(N, K, X, F, G, NEXT, SLOPES)
      IMPLICIT NONE
      INTEGER N, K, NEXT, I, J, TERM
      LOGICAL SLOPES
      DOUBLE PRECISION X(*), F, G(*), H, A, B, C, D, E, P, Q, R, S, T
      DOUBLE PRECISION ALPHA, BETA, LEFT, RIGHT
      H = 1D0 / (N + 1)
      SELECT CASE (NEXT)

C     Chained Rosenbrock
      CASE (1)
        R = X(K)**2 - X(K + 1)
        F = 100 * R**2 + (X(K) - 1)**2
        CALL SET(K, 400 * R * X(K) + 2 * (X(K) - 1))
        CALL SET(K + 1, -200 * R)

C     Chained Wood, Powell, and Cragg and Levy
      CASE (2:4)
        I = 2 * K - 1
        A = X(I); B = X(I + 1); C = X(I + 2); D = X(I + 3)
        IF (NEXT .EQ. 2) THEN
          P = A**2 - B; Q = C**2 - D; R = B + D - 2; S = B - D
          F = 100 * P**2 + (A - 1)**2 + 90 * Q**2 + (C - 1)**2
     &        + 10 * R**2 + 0.1D0 * S**2
          CALL SET(I, 400 * P * A + 2 * (A - 1))
          CALL SET(I + 1, -200 * P + 20 * R + 0.2D0 * S)
          CALL SET(I + 2, 360 * Q * C + 2 * (C - 1))
          CALL SET(I + 3, -180 * Q + 20 * R - 0.2D0 * S)
        ELSE IF (NEXT .EQ. 3) THEN
          P = A + 10 * B; Q = C - D; R = B - 2 * C; S = A - D
          F = P**2 + 5 * Q**2 + R**4 + 10 * S**4
          CALL SET(I, 2 * P + 40 * S**3)
          CALL SET(I + 1, 20 * P + 4 * R**3)
          CALL SET(I + 2, 10 * Q - 8 * R**3)
          CALL SET(I + 3, -10 * Q - 40 * S**3)
        ELSE
          E = EXP(A); P = E - B; Q = B - C; T = TAN(C - D)
          S = 4 * T**3 * (1 + T**2)
          F = P**4 + 100 * Q**6 + T**4 + A**8 + (D - 1)**2
          CALL SET(I, 4 * P**3 * E + 8 * A**7)
          CALL SET(I + 1, -4 * P**3 + 600 * Q**5)
          CALL SET(I + 2, -600 * Q**5 + S)
          CALL SET(I + 3, -S + 2 * (D - 1))
        END IF

C     Broyden tridiagonal and seven-diagonal
      CASE (5, 7)
        IF (K .LE. N) THEN
          CALL POWER((3 - 2 * X(K)) * X(K) + 1 - AT(K - 1) - AT(K + 1))
          CALL SET(K - 1, -S)
          CALL SET(K, S * (3 - 4 * X(K)))
          CALL SET(K + 1, -S)
        ELSE
          CALL POWER(X(K - N) + X(K - N + N / 2))
          CALL SET(K - N, S)
          CALL SET(K - N + N / 2, S)
        END IF

C     Broyden banded
      CASE (6)
        R = (2 + 5 * X(K)**2) * X(K) + 1
        DO J = MAX(K - 5, 1), MIN(K + 1, N)
          R = R + X(J) * (1 + X(J))
        END DO
        CALL POWER(R)
        DO J = MAX(K - 5, 1), MIN(K + 1, N)
          CALL SET(J, S * (1 + 2 * X(J)))
        END DO
        CALL ADD(K, S * (2 + 15 * X(K)**2))

C     Three trigonometric problems. R is the sum over the pattern, and
C     P collects what its terms add to the derivative by X(K).
      CASE (8:10)
        R = 0; P = 0
        DO TERM = -2, 3
          J = PARTNR(TERM)
          IF (J .EQ. 0) CYCLE
          ALPHA = 5 * (1 + MOD(K, 5) + MOD(J, 5))
          BETA = (K + J) / 1D1
          IF (NEXT .EQ. 10) THEN
            T = (1 + K / 1D1) * X(K) + (1 + J / 1D1) * X(J) + BETA
            IF (SLOPES) THEN
              C = ALPHA * COS(T) / N
              G(J) = C * (1 + J / 1D1)
              P = P + C * (1 + K / 1D1)
            ELSE
              R = R + ALPHA * SIN(T)
            END IF
          ELSE
            S = SIN(X(J)); C = COS(X(J))
            R = R + ALPHA * S + BETA * C
            CALL SET(J, (ALPHA * C - BETA * S) / N)
          END IF
        END DO
        IF (NEXT .EQ. 8) THEN
          F = (N + K - R)**2 / N
          DO TERM = -2, MERGE(3, -3, SLOPES)
            J = PARTNR(TERM)
            IF (J .GT. 0) G(J) = -2 * (N + K - R) * G(J)
          END DO
        ELSE IF (NEXT .EQ. 9) THEN
          F = (K * (1 - COS(X(K))) + R) / N
          CALL ADD(K, K * SIN(X(K)) / N)
        ELSE
          F = R / N
          CALL ADD(K, P)
        END IF

C     Augmented Lagrangian
      CASE (11)
        I = 5 * K - 4
        A = X(I); B = X(I + 1); C = X(I + 2); D = X(I + 3); E = X(I + 4)
        T = EXP(A * B * C * D * E)
        P = A**2 + B**2 + C**2 + D**2 + E**2 - 10 + 0.002008D0
        Q = B * C - 5 * D * E + 0.0019D0
        R = A**3 + B**3 + 1.000261D0
        F = T + 10 * (P**2 + Q**2 + R**2)
        CALL SET(I, T*B*C*D*E + 40 * P * A + 60 * R * A**2)
        CALL SET(I + 1, T*A*C*D*E + 40*P*B + 20*Q*C + 60 * R * B**2)
        CALL SET(I + 2, T*A*B*D*E + 40 * P * C + 20 * Q * B)
        CALL SET(I + 3, T*A*B*C*E + 40 * P * D - 100 * Q * E)
        CALL SET(I + 4, T*A*B*C*D + 40 * P * E - 100 * Q * D)

C     Generalized Brown 1
      CASE (12)
        D = X(K) - X(K + 1); E = EXP(20 * D)
        F = (X(K) - 3)**2 + D**2 + E
        CALL SET(K, 2 * (X(K) - 3) + 2 * D + 20 * E)
        CALL SET(K + 1, -2 * D - 20 * E)

C     Generalized Brown 2. At zeros the derivatives take their limits.
      CASE (13)
        A = X(K)**2; B = X(K + 1)**2; P = A**B; Q = B**A
        F = A * P + B * Q
        IF (SLOPES) THEN
          G(K) = 2 * X(K) * ((B + 1) * P + B * Q * LOG(MAX(B, 1D-300)))
          G(K+1) = 2 * X(K+1) * ((A+1)*Q + A * P * LOG(MAX(A, 1D-300)))
        END IF

C     Discrete boundary value
      CASE (14)
        T = X(K) + K * H + 1
        R = 2 * X(K) + H**2 / 2 * T**3 - AT(K - 1) - AT(K + 1)
        F = R**2
        CALL SET(K - 1, -2 * R)
        CALL SET(K, 2 * R * (2 + 1.5D0 * H**2 * T**2))
        CALL SET(K + 1, -2 * R)

C     Discretized variational problem
      CASE (15)
        A = X(K); B = X(K + 1)
        CALL MEAN(A, B)
        F = 2 / H * A * (A - B) + 2 * H * E
        CALL SET(K, 2 / H * (2 * A - B) + 2 * H * P)
        CALL SET(K + 1, -2 / H * A + 2 * H * (E - P))
        IF (K .EQ. 1) THEN
          CALL MEAN(A, 0D0)
          F = F + 2 * H * E
          CALL ADD(1, 2 * H * P)
        ELSE IF (K .EQ. N - 1) THEN
          CALL MEAN(B, 0D0)
          F = F + 2 / H * B**2 + 2 * H * E
          CALL ADD(N, 4 / H * B + 2 * H * P)
        END IF

C     Banded trigonometric
      CASE (16)
        IF (SLOPES) THEN
          CALL SET(K - 1, K * COS(AT(K - 1)))
          CALL SET(K, K * SIN(X(K)))
          CALL SET(K + 1, -K * COS(AT(K + 1)))
        ELSE
          F = K * (1 - COS(X(K)) + SIN(AT(K - 1)) - SIN(AT(K + 1)))
        END IF

C     Six variational problems, by the trapezoidal rule
      CASE (17:22)
        LEFT = 0; RIGHT = 0
        IF (NEXT .EQ. 19) THEN
          LEFT = 1D0 / 3; RIGHT = EXP(2D0) / 3
        ELSE IF (NEXT .EQ. 21) THEN
          LEFT = 1; RIGHT = 2
        END IF
        A = MERGE(LEFT, AT(K - 1), K .EQ. 1)
        B = MERGE(RIGHT, AT(K + 1), K .EQ. N)
        CALL LAGR(K * H, X(K), (B - A) / (2 * H), .FALSE.)
        F = H * E
        CALL SET(K - 1, -Q / 2)
        CALL SET(K, H * P)
        CALL SET(K + 1, Q / 2)
        IF (K .EQ. 1) THEN
          CALL LAGR(0D0, LEFT, (X(1) - LEFT) / H, .TRUE.)
          F = F + H / 2 * E
          CALL ADD(1, Q / 2)
        ELSE IF (K .EQ. N) THEN
          CALL LAGR(1D0, RIGHT, (RIGHT - X(N)) / H, .TRUE.)
          F = F + H / 2 * E
          CALL ADD(N, -Q / 2)
        END IF
      END SELECT

      CONTAINS
      DOUBLE PRECISION FUNCTION AT(J)
      INTEGER J
      AT = 0
      IF (J .GE. 1 .AND. J .LE. N) AT = X(J)
      END FUNCTION

      SUBROUTINE SET(J, SLOPE)
      INTEGER J
      DOUBLE PRECISION SLOPE
      IF (SLOPES .AND. J .GE. 1 .AND. J .LE. N) G(J) = SLOPE
      END SUBROUTINE

      SUBROUTINE ADD(J, SLOPE)
      INTEGER J
      DOUBLE PRECISION SLOPE
      IF (SLOPES) G(J) = G(J) + SLOPE
      END SUBROUTINE

C     F = |R|**(7/3), and its derivative S.
      SUBROUTINE POWER(R)
      DOUBLE PRECISION R
      S = R * ABS(R)**(1D0 / 3)
      F = S * R
      S = 7 * S / 3
      END SUBROUTINE

C     The variable of a term of a trigonometric element, or 0 for none.
      INTEGER FUNCTION PARTNR(TERM)
      INTEGER TERM
      PARTNR = K + TERM
      IF (TERM .EQ. 3) THEN
        PARTNR = MERGE(K + N / 2, K - N / 2, K .LE. N / 2)
      ELSE IF (PARTNR .LT. 1 .OR. PARTNR .GT. N) THEN
        PARTNR = 0
      END IF
      END FUNCTION

C     E = (exp(U) - exp(V)) / (U - V), and P its derivative by U.
C     A series takes over where the quotient cancels.
      SUBROUTINE MEAN(U, V)
      DOUBLE PRECISION U, V, W
      INTEGER L
      W = U - V
      IF (ABS(W) .GT. 0.1D0) THEN
        E = (EXP(U) - EXP(V)) / W
        P = (EXP(U) - E) / W
      ELSE
        E = 1; P = 0
        DO L = 11, 2, -1
          P = (E + P * W) * (1D0 / L)
          E = 1 + E * W * (1D0 / L)
        END DO
        E = E * EXP(V); P = P * EXP(V)
      END IF
      END SUBROUTINE

C     The integrand E(T, U, V), with its derivatives P by U and Q by V.
C     Two problems have another integrand at the ENDS.
      SUBROUTINE LAGR(T, U, V, ENDS)
      DOUBLE PRECISION T, U, V, W
      LOGICAL ENDS
      SELECT CASE (NEXT)
      CASE (17)
        P = EXP(U); Q = V; E = V**2 / 2 + P - 1
      CASE (18)
        P = -2 * (U + T); Q = 2 * V; E = V**2 - U**2 - 2 * T * U
      CASE (19)
        W = EXP(2 * T); P = 2 * (U + W); Q = 2 * V
        E = V**2 + MERGE(14 * U**2 / H, U**2 + 2 * U * W, ENDS)
      CASE (20)
        W = EXP(-2 * MERGE(T, U**2, ENDS))
        E = (V**2 - MERGE(2, 1, ENDS)) * W
        P = -4 * U * E; Q = 2 * V * W
      CASE (21)
        P = 2 * U; Q = ATAN(V); E = U**2 + V * Q - LOG(1 + V**2) / 2
      CASE (22)
        W = U - V**2; P = 200 * W; Q = -400 * W * V - 2 * (1 - V)
        E = 100 * W**2 + (1 - V)**2
      END SELECT
      END SUBROUTINE
      END
