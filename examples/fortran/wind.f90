! Wind on a ring: u_t + u u_x = nu u_xx + (f(x, t) - u) / tau, with f a travelling wave.
! Reads settings.nml and input.nc, and writes output.nc. It knows nothing of assimilation.
program wind
  use, intrinsic :: iso_fortran_env, only: dp => real64, error_unit
  use netcdf
  implicit none

  real(dp), parameter :: pi = acos(-1.0_dp), dt = 600, nu = 2.0e4_dp, tau = 172800, day = 86400
  real(dp), allocatable :: x(:), u(:)
  real(dp) :: dx
  integer :: first_step, steps, step, unit, n
  namelist /settings/ first_step, steps

  open (newunit=unit, file='settings.nml', status='old', action='read')
  read (unit, nml=settings)
  close (unit)

  call read_input()
  dx = 1000 * (x(2) - x(1))
  do step = first_step, first_step + steps - 1
    u = u + dt * tendency(u + dt / 2 * tendency(u, step * dt), (step + 0.5_dp) * dt)
  end do
  call write_output()

contains

  function tendency(v, time) result(change)
    real(dp), intent(in) :: v(:), time
    real(dp) :: change(size(v)), east(size(v)), west(size(v)), f(size(v))

    east = cshift(v, 1)
    west = cshift(v, -1)
    f = 8 + 3 * sin(2 * pi * (1000 * x / (n * dx) - time / day))
    change = -v * (east - west) / (2 * dx) + nu * (east - 2 * v + west) / dx**2 + (f - v) / tau
  end function tendency

  subroutine read_input()
    integer :: file, id

    call check(nf90_open('input.nc', nf90_nowrite, file))
    call check(nf90_inq_dimid(file, 'x', id))
    call check(nf90_inquire_dimension(file, id, len=n))
    allocate (x(n), u(n))
    call check(nf90_inq_varid(file, 'x', id))
    call check(nf90_get_var(file, id, x))
    call check(nf90_inq_varid(file, 'u', id))
    call check(nf90_get_var(file, id, u))
    call check(nf90_close(file))
  end subroutine read_input

  subroutine write_output()
    integer :: file, along, x_id, u_id, pressure_id

    call check(nf90_create('output.nc', nf90_clobber, file))
    call check(nf90_def_dim(file, 'x', n, along))
    call check(nf90_def_var(file, 'x', nf90_double, along, x_id))
    call check(nf90_put_att(file, x_id, 'units', 'km'))
    call check(nf90_put_att(file, x_id, 'modulo', n * dx / 1000))
    call check(nf90_def_var(file, 'u', nf90_double, along, u_id))
    call check(nf90_def_var(file, 'pitot', nf90_double, along, pressure_id))
    call check(nf90_put_att(file, pressure_id, 'units', 'Pa'))
    call check(nf90_enddef(file))
    call check(nf90_put_var(file, x_id, x))
    call check(nf90_put_var(file, u_id, u))
    ! What a Pitot tube would read: an observation that the model simulates itself.
    call check(nf90_put_var(file, pressure_id, 0.6_dp * u**2))
    call check(nf90_close(file))
  end subroutine write_output

  subroutine check(status)
    integer, intent(in) :: status

    if (status /= nf90_noerr) then
      write (error_unit, '(a)') trim(nf90_strerror(status))
      error stop 1
    end if
  end subroutine check

end program wind
