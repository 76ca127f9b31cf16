! Fitting a exp(-r t) + c to data that a Python script loads. See docs/fortran.md.
module decay
  use iso_fortran_env, only: dp => real64
  implicit none

  type :: settings
    real(dp) :: weight = 1  ! multiplies every residual
  end type

  real(dp), allocatable :: t(:), y(:)
  type(settings), target :: fit

contains

  subroutine load(times, values)
    real(dp), intent(in) :: times(:), values(:)
    if (size(times) /= size(values)) error stop "times and values differ in length"
    t = times
    y = values
  end subroutine

  subroutine fun(n, k, x, f)
    integer, intent(in) :: n, k
    real(dp), intent(in) :: x(:)
    real(dp), intent(out) :: f
    f = fit%weight * (x(1) * exp(-x(2) * t(k)) + x(3) - y(k))
  end subroutine

  subroutine dfun(n, k, x, g)
    integer, intent(in) :: n, k
    real(dp), intent(in) :: x(:)
    real(dp), intent(inout) :: g(:)
    g(1) = fit%weight * exp(-x(2) * t(k))
    g(2) = -x(1) * t(k) * g(1)
    g(3) = fit%weight
  end subroutine

end module
